"""How labels go wrong, learnt from the given labels alone.

A row's true class t has chance softmax(sharpness · scores + bias). Its label j then has a chance in proportion to
matrix[t, j] · exp(attraction · scores[j]): people choose wrong labels that fit what they see. Without that last term,
the mistakes that people share with the model pass for truth.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import minimize

from keras_selfish.labels.classes import UNLABELLED
from keras_selfish.tasks.classes.kernel.frames import FRAMES, OUTSIDE, SETTLED, UNSEEN, normalise, one_hot, scale_of

MATRIX_CLASSES = 128  # with more, every wrong label is alike but for its looks
_FIT_ROWS, _FIT_VALUES = 10_000, 1_000_000
_STEPS = 60
_LEAST_ROWS = 10
_BOLDNESS = 0.6
_CLEARLY = 1.15
_KEEPING = 15.0  # a caution that keeps the label
_MOST_ATTRACTION, _MOST_CAUTION = 3.0, 4.0
# By a model's error rate, the share of its disagreements with clean labels that can pass for noise, as measured.
_EXPLAINED_BY_CHANCE = (0.05, 0.1, 0.15, 0.25), (0.1, 0.14, 0.28, 0.47)
_MOST_DRIFT = (2, 4, 8, 100), (0.085, 0.18, 0.23, 0.4)  # by classes, the share of rows whose answer settling changes
_EXPLAINED_OF_TWO = 0.25  # the most, with two classes


@dataclass(frozen=True)
class Noise:
    sharpness: float
    bias: np.ndarray  # (classes,)
    stay: float  # the log of how much likelier the right label is than any one wrong label
    pairs: np.ndarray  # (classes, classes), added to the log of the matrix; empty with too many classes or few rows
    attraction: float
    # Log odds added for each given label, where the noise may be no more than the model's errors.
    caution: np.ndarray | float = 0.0
    mix: np.ndarray = field(default_factory=lambda: np.eye(FRAMES)[SETTLED])  # the weight of each frame in the scores

    def scores(self, cubes: np.ndarray) -> np.ndarray:
        return np.einsum("nfc,f->nc", cubes, self.mix)

    def belief(self, scores: np.ndarray) -> np.ndarray:
        """Logits of the true class, from the features alone."""
        return self.sharpness * scores + self.bias

    def evidence(self, scores: np.ndarray, given: np.ndarray) -> np.ndarray:
        """The log chance of each row's label under each true class, up to a constant. Zeros for an unlabelled row."""
        pull = np.exp(self.attraction * scores.T)
        logs = self._log_matrix_at(given) - np.log(self._through(pull))
        return ((logs + (self.caution * one_hot(given, len(pull))).T) * (given != UNLABELLED)).T

    def _log_matrix_at(self, given: np.ndarray) -> np.ndarray:
        logs = self.stay * one_hot(given, len(self.bias)).T
        return logs + self.pairs[:, given] if self.pairs.size else logs

    def _matrix(self) -> np.ndarray:
        return np.exp(self.pairs + self.stay * np.eye(len(self.pairs)))

    def _through(self, values: np.ndarray, backwards: bool = False) -> np.ndarray:
        """The matrix times (classes, N) values."""
        if not self.pairs.size:
            return values.sum(axis=0) + np.expm1(self.stay) * values
        return (self._matrix().T if backwards else self._matrix()) @ values


def most_rows(classes: int) -> int:
    """More would only cost time."""
    return min(_FIT_ROWS, max(500, _FIT_VALUES // classes))


def learn_noise(cubes: np.ndarray, given: np.ndarray, outside_share: float = 0.0) -> Noise:
    """Fit to the cubes of labelled rows. `outside_share` is the weight of the user's own predictions.

    A model's own errors look like noise too, and attraction can explain them all away. So the fit is believed only as
    far as the noise that shows without attraction exceeds what a model this weak would find among clean labels.
    """
    scores, classes = cubes[:, SETTLED], cubes.shape[2]
    if len(given) < _LEAST_ROWS:
        return Noise(np.exp(2), np.zeros(classes), np.log(classes), np.empty((0, 0)), 0, _KEEPING)
    if outside_share and _fit(cubes[:, OUTSIDE], given).mean() > _CLEARLY * _fit(cubes[:, UNSEEN], given).mean():
        cubes, outside_share = cubes.copy(), 1.0  # the features would only blur those predictions
        scores = cubes[:, SETTLED] = cubes[:, UNSEEN] = cubes[:, OUTSIDE] / scale_of(cubes[:, OUTSIDE])
    plain = fit_noise(scores, given, most_attraction=0)
    belief = normalise(plain.belief(scores))[0]
    posterior = normalise(plain.belief(scores) + plain.evidence(scores, given))[0]
    wrong = np.sum(1 - posterior[np.arange(len(given)), given])
    explained = wrong / (np.sum(scores.argmax(axis=1) != given) + 1)  # of the disagreements with the model
    # Each class counts alike, or a rare one that the model cannot find would pass for noise.
    found = np.bincount(belief.argmax(axis=1), belief.max(axis=1), classes) / (belief.sum(axis=0) + 1e-30)
    weakness = 1 - found[np.unique(given)].mean()
    by_chance = min(np.interp(weakness, *_EXPLAINED_BY_CHANCE), _EXPLAINED_OF_TWO if classes == 2 else 1)
    trust = np.clip((explained - by_chance - 1.2 / np.sqrt(len(given))) / 0.1, 0, 1) * _soundness(cubes, given)
    caution = _MOST_CAUTION * (1 - trust)
    allowed = _MOST_ATTRACTION * trust * np.interp(weakness, (0.1, 0.15), (1, 0))
    if classes == 2:  # attraction cannot be told from sharpness, and a weak model leaves about half of the noise unseen
        allowed, caution = 0, caution - trust * min(_BOLDNESS, _BOLDNESS * weakness / 0.17)
    # The cleaner the labels, the more they know that the model's own opinion has lost.
    of_labels = 0.7 * max(0, 1 - wrong / len(given) / 0.06)
    mix = np.zeros(FRAMES)
    for frame, share in {SETTLED: 1 - of_labels, UNSEEN: of_labels}.items():
        mix[frame] = share * (1 - outside_share) / scale_of(cubes[:, frame])
    mix[OUTSIDE] = outside_share / scale_of(cubes[:, OUTSIDE])
    least_stay = (1 - trust) * (np.log(classes - 1) + 4)
    noise = fit_noise(np.einsum("nfc,f->nc", cubes, mix), given, allowed, least_stay, plain)
    return replace(noise, caution=np.where(_recognised(cubes, given), caution, _KEEPING), mix=mix)


def _fit(scores: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Each row's score for its own label, in spreads above that class's mean score."""
    return (scores[np.arange(len(given)), given] - scores.mean(axis=0)[given]) / (scores.std(axis=0)[given] + 1e-9)


def _recognised(cubes: np.ndarray, given: np.ndarray) -> np.ndarray:
    """The classes whose rows the model scores higher than by chance. Labels of any other would all look wrong."""
    own, classes = _fit(cubes[:, UNSEEN], given), cubes.shape[2]
    sizes = np.bincount(given, minlength=classes)
    return np.bincount(given, own, classes) >= np.minimum(4.5 * np.sqrt(sizes), own.mean() * sizes / 2.5)


def _soundness(cubes: np.ndarray, given: np.ndarray) -> float:
    """From 0 to 1. A model settles on some opinion even where the features say little, but not on one of the labels."""
    unseen, labels = cubes[:, UNSEEN], one_hot(given, cubes.shape[2])
    products = np.sum((unseen - unseen.mean(axis=0)) * (labels - labels.mean(axis=0)), axis=1)
    skill = products.sum() / (np.linalg.norm(products) + 1e-30)  # in standard errors
    drift = np.mean(unseen.argmax(axis=1) != cubes[:, SETTLED].argmax(axis=1))
    most_drift = np.interp(cubes.shape[2], *_MOST_DRIFT)
    return float(np.interp(skill, (4.5, 5.5), (0, 1)) * np.interp(drift / most_drift, (0.8, 1), (1, 0)))


def fit_noise(
    scores: np.ndarray, given: np.ndarray, most_attraction: float, least_stay: float = 0, start: Noise | None = None
) -> Noise:
    """The most probable noise."""
    count, classes = scores.shape
    side = classes if classes <= MATRIX_CLASSES and count >= classes**2 else 0
    scores, labels = (np.ascontiguousarray(part.T, float) for part in (scores, one_hot(given, classes)))
    score_of_labels = np.sum(scores * labels)
    # The prior, for the log of sharpness, stay, attraction, the biases and the pairs.
    centre = np.r_[2, np.log(classes - 1) + 2.5, 0.5, np.zeros(classes + side**2)]
    firmness = np.r_[0.5, 0.02, 0.1, np.full(classes, 1.0), np.full(side**2, 1.0)]
    # Steps of one unit change the cost about alike, which L-BFGS needs.
    unit = 1 / np.sqrt(
        2 * firmness
        + count * np.r_[0.3, 0.1, 0.02, np.full(classes, 0.1 / classes), np.full(side**2, 0.05 / classes**2)]
    )

    def unpack(point: np.ndarray) -> Noise:
        bias, pairs = np.split(point[3:], [classes])
        return Noise(float(np.exp(point[0])), bias, float(point[1]), pairs.reshape(side, side), float(point[2]))

    def cost(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        point = scaled * unit
        noise = unpack(point)
        logits, pull = noise.sharpness * scores + noise.bias[:, None], np.exp(noise.attraction * scores)
        totals = noise._through(pull)
        belief, of_belief = normalise(logits, axis=0)
        logs = noise.stay * labels + (noise.pairs @ labels if side else 0)
        posterior, of_joint = normalise(logits + logs - np.log(totals), axis=0)
        value = np.sum(of_belief - of_joint) - noise.attraction * score_of_labels
        excess, shares = belief - posterior, posterior / totals
        if side:
            by_pair = noise._matrix() * (shares @ pull.T) - posterior @ labels.T
            by_stay = np.trace(by_pair)
        else:
            by_pair, by_stay = np.empty(0), np.exp(noise.stay) * np.vdot(shares, pull) - np.vdot(posterior, labels)
        by_attraction = np.vdot(noise._through(shares, backwards=True), pull * scores) - score_of_labels
        slope = np.r_[noise.sharpness * np.vdot(excess, scores), by_stay, by_attraction, excess.sum(1), by_pair.ravel()]
        return value + firmness @ (point - centre) ** 2, (slope + 2 * firmness * (point - centre)) * unit

    low, high = np.full(len(centre), -10.0), np.full(len(centre), 10.0)
    low[:3], high[:3] = (-2, least_stay, 0), (4.5, 25, most_attraction)
    first = centre if start is None else np.r_[np.log(start.sharpness), start.stay, 0, start.bias, start.pairs.ravel()]
    bounds = np.stack([low, high], axis=1) / unit[:, None]
    options = {"maxiter": _STEPS, "ftol": 1e-6}
    found = minimize(cost, first.clip(low, high) / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return unpack(found.x * unit)
