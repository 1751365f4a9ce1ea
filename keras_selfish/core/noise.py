"""The noise model of class labels.

A row's true class t has the chance softmax(weights · scores + bias), where the scores come from models that never saw
the row. Its label j then has a chance in proportion to transition[t, j] · exp(likeness · first score[j]). The last
factor says that people choose wrong labels that fit what they see. Without it, the mistakes that they share with the
model pass for truth.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize

from keras_selfish.core.frames import UNLABELLED, normalise, one_hot

MATRIX_CLASSES = 128  # with more, every wrong label is alike
_FIT_ROWS, _FIT_VALUES = 10_000, 1_000_000
_STEPS = 150
_SHARP = 8  # the sum of weights that two well separated classes need
_BLUNTNESS, _EVENNESS = 0.02, 0.1
_PAIR_WIDTH = 0.7


@dataclass(frozen=True)
class NoiseModel:
    weights: np.ndarray  # (scores,)
    bias: np.ndarray  # (classes,)
    stay: float  # the log of how much likelier the right label is than any one wrong label
    pairs: np.ndarray  # (classes, classes), added to the log of the transition matrix; empty for even noise
    likeness: float
    # (classes,) the chance of each class even where the scores do not expect it, or empty
    anywhere: np.ndarray = field(default_factory=lambda: np.empty(0))

    def belief(self, scores: np.ndarray) -> np.ndarray:
        """(N, classes) log chances of the true class, from (N, scores, classes) alone."""
        logits = np.einsum("nsc,s->nc", scores, self.weights) + self.bias
        logs = logits - normalise(logits)[1]
        if not self.anywhere.size:
            return logs
        return np.logaddexp(logs + np.log1p(-self.anywhere.sum()), np.log(self.anywhere + 1e-30))

    def evidence(self, scores: np.ndarray, given: np.ndarray) -> np.ndarray:
        """The log chance of each row's label under each true class. Zeros for an unlabelled row."""
        pull, labels = np.exp(self.likeness * scores[:, 0].T), one_hot(given, len(self.bias)).T
        logs = self.stay * labels + (self.pairs[:, given] if self.pairs.size else 0) - np.log(self.times(pull))
        return ((logs + np.sum(np.log(pull) * labels, axis=0)) * (given != UNLABELLED)).T

    def posterior(self, scores: np.ndarray, given: np.ndarray) -> np.ndarray:
        return normalise(self.belief(scores) + self.evidence(scores, given))[0]

    def log_likelihood(self, scores: np.ndarray, given: np.ndarray) -> float:
        return float(normalise(self.belief(scores) + self.evidence(scores, given))[1].sum())

    def transition(self) -> np.ndarray:
        """With rows that are not normalised."""
        return np.exp(self.pairs + self.stay * np.eye(len(self.pairs)))

    def times(self, values: np.ndarray, transposed: bool = False) -> np.ndarray:
        """That matrix times (classes, N) values."""
        if not self.pairs.size:
            return values.sum(axis=0) + np.expm1(self.stay) * values
        return (self.transition().T if transposed else self.transition()) @ values


def most_rows(classes: int) -> int:
    """More would only cost time."""
    return min(_FIT_ROWS, max(500, _FIT_VALUES // classes))


def stay_at(rate: float, classes: int) -> float:
    """Of even noise that makes this share of the labels wrong."""
    return float(np.log((1 - rate) * (classes - 1) / rate))


def fit_noise(
    scores: np.ndarray,
    given: np.ndarray,
    *,
    rate: float | None = None,
    by_pair: bool = False,
    most_likeness: float = 0.0,
    start: NoiseModel | None = None,
) -> NoiseModel:
    """The most probable model, for labelled rows whose `scores` are as `Scores` gives them.

    The noise is even, and of this `rate` if one is given; or with `by_pair`, each pair of classes has its own rate.
    """
    count, depth, classes = scores.shape
    side = classes if by_pair and classes <= MATRIX_CLASSES and count >= 2 * classes**2 else 0
    flat, labels = np.ascontiguousarray(scores.transpose(1, 2, 0), float), one_hot(given, classes).T.astype(float)
    score_of_labels, sizes = np.vdot(flat[0], labels), [depth, 1, 1, classes, side**2]
    centre, log_sizes = np.repeat([0, np.log(classes - 1) + 2, 0.5, 0, 0], sizes), np.log(labels.sum(axis=1) + 1)
    centre[depth + 2 : depth + 2 + classes] = log_sizes - log_sizes.mean()
    # Likeness explains most of what people confuse, so with it the biases and the pairs are held more firmly.
    firmness = np.repeat([0.002, 0.02, 0.1, *((1.0, 0.3) if most_likeness else (0.2, 0.02))], sizes)
    # Steps of one unit change the cost about alike, which L-BFGS needs.
    unit = 1 / np.sqrt(
        2 * firmness
        + np.repeat([0, 0, 0, 0, 2], sizes)
        + count * np.repeat([0.005, 0.1, 0.02, 0.1 / classes, 0.05 / classes**2], sizes)
    )

    def unpack(point: np.ndarray) -> NoiseModel:
        weights, stay, likeness, bias, pairs = np.split(point, np.cumsum(sizes[:-1]))
        return NoiseModel(weights, bias, stay.item(), pairs.reshape(side, side), likeness.item())

    def cost(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        point = scaled * unit
        model = unpack(point)
        logits = np.tensordot(model.weights, flat, 1) + model.bias[:, None]
        pull = np.exp(model.likeness * flat[0]) if most_likeness else np.ones((classes, 1))
        totals, (belief, of_belief) = model.times(pull), normalise(logits, axis=0)
        logs = model.stay * labels + (model.pairs[:, given] if side else 0)
        posterior, of_joint = normalise(logits + logs - np.log(totals), axis=0)
        excess = belief - posterior
        shares = (posterior if most_likeness else posterior.sum(axis=1, keepdims=True)) / totals
        if side:
            of_pairs = model.transition() * (shares @ pull.T) - posterior @ labels.T
            of_stay = np.trace(of_pairs)
        else:
            of_pairs, of_stay = np.empty(0), np.exp(model.stay) * np.vdot(shares, pull) - np.vdot(posterior, labels)
        of_likeness = most_likeness and np.vdot(model.times(shares, True), pull * flat[0]) - score_of_labels
        slope = np.r_[np.tensordot(flat, excess, 2), of_stay + 1, of_likeness, excess.sum(axis=1), of_pairs.ravel()]
        value = np.sum(of_belief - of_joint) - model.likeness * score_of_labels
        value += model.stay  # all rates of noise are alike beforehand, and not all their logarithms
        for part, (penalty, its_slope) in (
            (slice(depth), _of_weights(model.weights, classes)),
            (slice(len(point) - side**2, None), _of_pairs(model.pairs)),
        ):
            value, slope[part] = value + penalty, slope[part] + its_slope
        return value + firmness @ (point - centre) ** 2, (slope + 2 * firmness * (point - centre)) * unit

    stays = (0.0, 25.0) if rate is None else (stay_at(rate, classes),) * 2
    low, high = (
        np.repeat(ends, sizes) for ends in ([0, stays[0], 0, -10, -10], [200, stays[1], most_likeness, 10, 10])
    )
    first = np.r_[np.full(depth, 7 / depth), centre[depth:]]
    if start:
        first[: depth + 2 + classes] = np.r_[start.weights, start.stay, start.likeness, start.bias]
        first[len(first) - min(side**2, start.pairs.size) :] = start.pairs.ravel()[: side**2]
    bounds, options = np.c_[low, high] / unit[:, None], {"maxiter": _STEPS, "ftol": 1e-7}
    found = minimize(cost, first.clip(low, high) / unit, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return unpack(found.x * unit)


def _of_weights(weights: np.ndarray, classes: int) -> tuple[float, np.ndarray]:
    """A penalty and its slope. A step between two flat levels of noise would fit any weak model, and a few hundred
    rows would pick one score by chance.
    """
    total, apart = max(0.0, weights.sum() - _SHARP), weights - weights.mean()
    evenness = _EVENNESS * min(1, 10 / classes) ** 2  # many classes have small scores, and so large weights
    return _BLUNTNESS * total**2 + evenness * apart @ apart, 2 * _BLUNTNESS * total + 2 * evenness * apart


def _of_pairs(pairs: np.ndarray) -> tuple[float, np.ndarray]:
    """The same, of a Cauchy prior: most pairs of classes are alike in their noise, and a few are far from that."""
    spikes = 1 + np.square(pairs.ravel() / _PAIR_WIDTH)
    return np.log(spikes).sum(), 2 * pairs.ravel() / _PAIR_WIDTH**2 / spikes
