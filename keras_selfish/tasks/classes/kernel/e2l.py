"""Steps 3 and 4: a softmax regression from a row's cube and given label to its true class.

Its weights are shared by the classes, beside one class-by-class term. Untrained, it is Bayes' rule under the noise that
was learnt without gold. Gold moves it from there.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from keras_selfish.labels.classes import UNLABELLED
from keras_selfish.tasks.classes.kernel.frames import SUPPORT, UNSEEN, normalise, one_hot
from keras_selfish.tasks.classes.kernel.noise import MATRIX_CLASSES, Noise

# For each clue, the mean and width of its weight's prior.
_PRIOR = np.array([(1, 0.4), (0, 2.5), (0, 1.5), (0, 0.7), (1, 0.4), (0, 0.2), *[(0, 1.5)] * 4])
CLUES, GIVEN = len(_PRIOR), 3
_MOST_VALUES = 1_000_000  # examples × classes
_BIAS_WIDTH, _PAIR_WIDTH = 0.5, 0.45


def clues_of(cubes: np.ndarray, given: np.ndarray, noise: Noise) -> np.ndarray:
    """(N, CLUES, classes). From GIVEN on they are zero for an unlabelled row, so only pairs can teach their weights."""
    scores = noise.scores(cubes)
    belief, support, unseen = noise.belief(scores), cubes[:, SUPPORT], cubes[:, UNSEEN]
    label, labelled = one_hot(given, cubes.shape[2]), (given != UNLABELLED)[:, None]
    evidence = noise.evidence(scores, given)
    beside_label = [labelled * belief, labelled * support, labelled * unseen, label * support, label * unseen]
    return np.stack([belief, support, unseen, label, evidence, *beside_label], axis=1, dtype=np.float32)


@dataclass(frozen=True)
class E2L:
    weights: np.ndarray  # (CLUES,)
    bias: np.ndarray  # (classes,)
    pairs: np.ndarray  # (classes, classes) by given label, then true class; empty above MATRIX_CLASSES

    def logits(self, clues: np.ndarray) -> np.ndarray:
        logits = np.einsum("nkc,k->nc", clues, self.weights) + self.bias
        return logits + clues[:, GIVEN] @ self.pairs if self.pairs.size else logits

    def __call__(self, clues: np.ndarray) -> np.ndarray:
        return normalise(self.logits(clues))[0]


def most_examples(classes: int) -> int:
    return max(500, _MOST_VALUES // classes)


def train_e2l(clues: np.ndarray, truth: np.ndarray) -> E2L:
    """From any number of gold examples, or none."""
    classes = clues.shape[2]
    side = classes if classes <= MATRIX_CLASSES else 0
    centre = np.r_[_PRIOR[:, 0], np.zeros(classes + side**2)]
    width = np.r_[_PRIOR[:, 1], np.full(classes, _BIAS_WIDTH), np.full(side**2, _PAIR_WIDTH)]
    flat = np.ascontiguousarray(clues.transpose(1, 2, 0), float)  # (CLUES, classes, N)
    labels, wanted = flat[GIVEN, :side], one_hot(truth, classes).T
    # Steps of one unit change the cost about alike, which L-BFGS needs.
    steepness = np.r_[flat.var(axis=1).sum(axis=1) * 0.3, np.zeros(classes + side**2)]
    unit = 1 / np.sqrt(width**-2 + steepness)

    def unpack(point: np.ndarray) -> E2L:
        weights, bias, pairs = np.split(centre + unit * point, [CLUES, CLUES + classes])
        return E2L(weights, bias, pairs.reshape(side, side))

    def cost(point: np.ndarray) -> tuple[float, np.ndarray]:
        e2l, strain = unpack(point), unit * point / width
        logits = np.tensordot(e2l.weights, flat, 1) + e2l.bias[:, None] + (e2l.pairs.T @ labels if side else 0)
        posterior, of_all = normalise(logits, axis=0)
        excess = posterior - wanted
        slope = np.r_[np.tensordot(flat, excess, 2), excess.sum(axis=1), (labels @ excess.T).ravel()]
        return of_all.sum() - np.vdot(logits, wanted) + strain @ strain / 2, (slope + strain / width) * unit

    options = {"maxiter": 100, "ftol": 1e-6}
    return unpack(minimize(cost, np.zeros(len(centre)), jac=True, method="L-BFGS-B", options=options).x)
