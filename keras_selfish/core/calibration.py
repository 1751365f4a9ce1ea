"""The one calibrator: a softmax regression from clues to chances, whose weights begin at a prior."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from keras_selfish.core.frames import normalise

_TINY = 1e-30


@dataclass(frozen=True)
class Calibrator:
    """Its weights are shared by the classes, beside a bias for each, and a term for each given label and true class."""

    weights: np.ndarray  # (clues,)
    bias: np.ndarray  # (classes,)
    pairs: np.ndarray  # (classes, classes), or empty

    def __call__(self, clues: np.ndarray, labels: np.ndarray | None = None) -> np.ndarray:
        """From (N, clues, classes) and one-hot `labels` to (N, classes) chances."""
        logits = np.einsum("nkc,k->nc", clues, self.weights) + self.bias
        return normalise(logits + labels @ self.pairs if self.pairs.size else logits)[0]


def fit_calibrator(
    clues: np.ndarray,
    targets: np.ndarray,
    prior: np.ndarray,
    bias_width: float = 0.5,
    labels: np.ndarray | None = None,
    pair_width: float = 0.45,
    slip: float = 0.0,
) -> Calibrator:
    """The most probable weights, from any number of examples or none.

    Args:
        clues: (N, clues, classes).
        targets: (N, classes) shares of the true class. A row's sum is its weight.
        prior: (clues, 2), the mean and the width of each weight's normal prior.
        bias_width: That of each class's bias, around zero.
        labels: (N, classes) one-hot given labels, to fit a term for each pair of classes.
        pair_width: That of those terms.
        slip: How often a target is itself a random class. One that is far from all else then counts for little.
    """
    _, count, classes = clues.shape
    side = 0 if labels is None else classes
    centre = np.r_[prior[:, 0], np.zeros(classes + side**2)]
    width = np.r_[prior[:, 1], np.full(classes, bias_width), np.full(side**2, pair_width)]
    flat, wanted, shares = np.ascontiguousarray(clues.transpose(1, 2, 0), float), targets.T, targets.sum(axis=1)
    given = np.empty((0, len(clues))) if labels is None else labels.T
    # Steps of one unit change the cost about alike, which L-BFGS needs.
    unit = 1 / np.sqrt(width**-2 + np.r_[0.3 * flat.var(axis=1) @ shares, np.zeros(classes + side**2)])

    def unpack(point: np.ndarray) -> Calibrator:
        weights, bias, pairs = np.split(centre + unit * point, [count, count + classes])
        return Calibrator(weights, bias, pairs.reshape(side, side))

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        fit, strain = unpack(point), unit * point / width
        logits = np.tensordot(fit.weights, flat, 1) + fit.bias[:, None] + (fit.pairs.T @ given if side else 0)
        chances, of_all = normalise(logits, axis=0)
        logs, believed = logits - of_all, wanted
        if slip:
            allowed = np.logaddexp(np.log1p(-slip) + logs, np.log(slip / classes))
            logs, believed = allowed, wanted * np.exp(np.log1p(-slip) + logs - allowed)
        excess = chances * believed.sum(axis=0) - believed
        slope = np.r_[np.tensordot(flat, excess, 2), excess.sum(axis=1), (given @ excess.T).ravel()]
        return strain @ strain / 2 - np.vdot(logs, wanted), (slope + strain / width) * unit

    options = {"maxiter": 100, "ftol": 1e-6}
    return unpack(minimize(cost, np.zeros(len(centre)), jac=True, method="L-BFGS-B", options=options).x)


def fit_power(chances: np.ndarray, targets: np.ndarray, width: float = 0.25) -> float:
    """The calibrator with one clue and no bias: an inverse temperature. It is near 1 for few `targets`."""
    logs = np.log(np.maximum(chances, 1e-12))[:, None]
    return float(np.clip(fit_calibrator(logs, targets, np.array([[1, width]]), bias_width=1e-6).weights[0], 0.2, 5))


def temper(chances: np.ndarray, power: float) -> np.ndarray:
    raised = np.maximum(chances.astype(np.float64), _TINY) ** power
    return raised / raised.sum(axis=-1, keepdims=True)
