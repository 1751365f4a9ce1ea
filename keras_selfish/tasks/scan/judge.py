"""Which detections are real: a forest that learns from injected sources, and probabilities from any such ranking."""

import numpy as np
from scipy import optimize
from scipy.special import expit, log_expit, logit
from sklearn.ensemble import RandomForestClassifier

_TREES = 150
_DOUBT = 0.02


def rank_by_forest(
    injected: np.ndarray, false: np.ndarray, own: np.ndarray, others: np.ndarray, seed: int
) -> list[np.ndarray]:
    """Log odds for each of the four sets of features, from trees that never trained on the row in question.

    The frame's `own` detections are mostly false, and show its own faults. A second forest also learns from those
    that the first takes for plainly false, so that no real source is learnt as false.
    """
    parts, suspect = [injected, false, own], np.zeros(len(own), bool)
    for trees in (_TREES // 3, _TREES):
        features = np.concatenate([injected, false, own[suspect]])
        forest = RandomForestClassifier(trees, min_samples_leaf=2, max_features=4, oob_score=True, random_state=seed)
        forest.fit(features, np.arange(len(features)) < len(injected))
        *chances, unseen = np.split(forest.oob_decision_function_[:, 1], np.cumsum([len(part) for part in parts[:2]]))
        of_own = _predict(forest, own)
        of_own[suspect] = unseen
        suspect = of_own < 0.15
    return [logit(0.003 + 0.994 * one) for one in (*chances, of_own, _predict(forest, others))]


def calibrate(injected: np.ndarray, swapped: np.ndarray, own: np.ndarray) -> tuple[float, float]:
    """The slope and offset that turn a rank into the log odds that a detection is real.

    Dips of the difference, which are the detections of the swapped pair, show what false ones are like. The share of
    real ones is then that which explains the frame's own ranks best.
    """
    ranks, real = np.concatenate([injected, swapped]), np.arange(len(injected) + len(swapped)) < len(injected)
    # Platt's doubt of a whole false case would cap a frame's only real source at even odds.
    targets = np.where(real, 1 - _DOUBT / (len(injected) + 2), _DOUBT / (len(swapped) + 2))

    def cost(line: np.ndarray) -> float:
        odds = line[0] * ranks + line[1]
        return float(0.3 * (line[0] - 1.5) ** 2 - np.sum(targets * log_expit(odds) + (1 - targets) * log_expit(-odds)))

    slope, offset = optimize.minimize(cost, [1.0, 0.0], bounds=[(0.1, 5), (None, None)]).x
    offset -= np.log((len(injected) + 1) / (len(swapped) + 1))
    share = 0.1
    for _ in range(100):
        share = (expit(slope * own + offset + logit(share)).sum() + 1) / (len(own) + 2)
    return float(slope), float(offset + logit(share))


def accept(scores: np.ndarray, purity: float) -> np.ndarray:
    """The longest head of descending `scores` whose mean is at least `purity`.

    A long list of clear sources must not make room for detections that are likelier false than real.
    """
    return (np.cumsum(scores) >= purity * np.arange(1, len(scores) + 1)) & (scores >= min(purity, 0.5))


def _predict(forest: RandomForestClassifier, features: np.ndarray) -> np.ndarray:
    return forest.predict_proba(features)[:, 1] if len(features) else np.empty(0)
