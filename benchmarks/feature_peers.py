"""Other ways to repair labels on the same features. Each gives labels, and the chance that each given one is right."""

import warnings

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict
from sklearn.preprocessing import normalize

from benchmarks.feature_cases import Case
from keras_selfish.core import e2l
from keras_selfish.core.frames import TRAINED, one_hot
from keras_selfish.core.noise import most_rows
from keras_selfish.core.primary import evolve, train_primary
from keras_selfish.core.readings import fit_readings

Answer = tuple[np.ndarray, np.ndarray]


def scalings(x: np.ndarray) -> list[np.ndarray]:
    """Logistic regression depends on the scale, so peers get the features as they are, and as centred unit rows."""
    x = x / np.float32(255) if x.dtype == np.uint8 else x
    return [x, normalize(x - x.mean(axis=0))]


def out_of_fold(x: np.ndarray, given: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        return cross_val_predict(LogisticRegression(), x, given, cv=5, method="predict_proba")


def cleanlab(x: np.ndarray, given: np.ndarray) -> Answer:
    """Five folds of logistic regression, whose answer replaces each flagged label. It uses no gold."""
    from cleanlab.filter import find_label_issues

    classes, labels = np.unique(given, return_inverse=True)
    chances = out_of_fold(x, labels)
    with warnings.catch_warnings(action="ignore"):
        flagged = find_label_issues(labels, chances, n_jobs=1)
    return np.where(flagged, classes[chances.argmax(axis=1)], given), chances[np.arange(len(x)), labels]


def gold_alone(x: np.ndarray, case: Case, gold: np.ndarray) -> Answer:
    with warnings.catch_warnings(action="ignore"):
        model = LogisticRegression(max_iter=300).fit(x[gold], case.truth[gold])
    chances = np.zeros((len(x), case.truth.max() + 1))
    chances[:, model.classes_] = model.predict_proba(x)
    return _answer(chances, case.given)


def frame_zero(case: Case, gold: np.ndarray) -> list[Answer]:
    """Our E2L on the trained model's own output, with nothing evolved: without gold, and with the pairs of `gold`."""
    x, given, rows = case.x.astype(np.float32), case.given, np.arange(len(case.x))
    targets = one_hot(given, case.truth.max() + 1)
    primary, frames = train_primary(x, targets, np.full_like(targets, np.nan), rows, np.random.default_rng(0))
    trained = evolve(frames, targets, primary.leverage_once_forgotten(x))[:, TRAINED]
    scores, sample = (trained - trained.mean(axis=0))[:, None], rows[: most_rows(targets.shape[1])]
    readings = fit_readings(scores[sample], given[sample], content=1.0, self_trained=True)
    inputs = e2l.inputs_of(readings, scores, given, np.zeros_like(trained), trained)
    fits = (e2l.train_e2l(inputs[known], case.truth[known], readings.boldness) for known in (rows[:0], gold))
    return [_answer(fit(inputs), given) for fit in fits]


def _answer(chances: np.ndarray, given: np.ndarray) -> Answer:
    return chances.argmax(axis=1), chances[np.arange(len(given)), given]
