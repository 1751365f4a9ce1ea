"""Other ways to repair labels on the same features. Each gives labels, and the chance that each given one is right."""

import warnings

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict
from sklearn.preprocessing import normalize

from benchmarks.feature_cases import Case
from keras_selfish.labels.classes import UNLABELLED
from keras_selfish.tasks.classes.kernel.e2l import clues_of, train_e2l
from keras_selfish.tasks.classes.kernel.frames import SETTLED, TRAINED, UNSEEN, scale_of
from keras_selfish.tasks.classes.kernel.noise import learn_noise, most_rows
from keras_selfish.tasks.classes.kernel.primary import complete, train_primary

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


def frame_zero(case: Case, gold: np.ndarray) -> Answer:
    """Our E2L on the trained model's own output, with nothing evolved. It has the pairs of `gold`, if any."""
    x, given, rows, classes = case.x.astype(np.float32), case.given, np.arange(len(case.x)), case.truth.max() + 1
    primary, memory = train_primary(x, given, np.full(len(x), UNLABELLED), rows, classes, np.random.default_rng(0))
    outputs, pace = primary.look(x)
    memory.undo(rows, outputs, pace)
    cubes = complete(outputs, given, pace)
    cubes[:, UNSEEN], cubes[:, SETTLED] = cubes[:, TRAINED], cubes[:, TRAINED] / scale_of(cubes[:, TRAINED])
    clues = clues_of(cubes, given, learn_noise(cubes[: most_rows(classes)], given[: most_rows(classes)]))
    return _answer(train_e2l(clues[gold], case.truth[gold])(clues), given)


def _answer(chances: np.ndarray, given: np.ndarray) -> Answer:
    return chances.argmax(axis=1), chances[np.arange(len(given)), given]
