"""Ridge regression, and the exact course of overfitting it to one row.

Raising a row's weight w moves its output along f(w) = (f₀ + w·k·y) / (1 + w·k), where y is its target and k its
leverage in a model that never saw it. Training left it at w = 1, and w = 0 gives its leave-one-out output.
"""

from dataclasses import dataclass

import numpy as np

from keras_selfish.core.kernel import orthogonalise

PENALTIES = 10 ** np.arange(-2.5, 2.1, 0.5)
_BLOCK_VALUES = 2**22
_TRIAL_VALUES = 2**17  # rows × width on which penalties are compared


@dataclass(frozen=True)
class Head:
    """A linear map from features to scores."""

    weights: np.ndarray  # (M, width)
    bias: np.ndarray  # (width,)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return features @ self.weights + self.bias


class Ridge:
    """Regressions on one set of rows. Rows that share a group are forgotten together.

    Args:
        features: (N, M).
        groups: (N,) numbers.
        orthogonal: Whether the columns of `features` are centred and orthogonal already.
    """

    def __init__(self, features: np.ndarray, groups: np.ndarray, orthogonal: bool = False) -> None:
        self._turn = None
        if not orthogonal:
            mean = features.mean(axis=0)
            features, rotation = orthogonalise(features - mean)
            self._turn = mean, rotation
        self.features = features
        self.spectrum = np.einsum("nm,nm->m", features, features)
        _, group_of, sizes = np.unique(groups, return_inverse=True, return_counts=True)
        order, size_of = np.argsort(group_of, kind="stable"), sizes[group_of]
        # Groups of one size are solved as one batch.
        self._batches = [order[size_of[order] == size].reshape(-1, size) for size in np.unique(sizes)]

    def fit(self, targets: np.ndarray, penalty: float) -> tuple[Head, np.ndarray]:
        """The head, and each row's output at w = 0."""
        head = self._head(self.features.T @ targets, targets.mean(axis=0), penalty)
        left_out = np.empty_like(targets)
        for batch in self._batches:
            step = max(1, _BLOCK_VALUES // (batch.shape[1] * max(head.weights.shape)))
            for start in range(0, len(batch), step):
                rows = batch[start : start + step]
                left_out[rows] = self._forget(head, self.features[rows], targets[rows], penalty)
        if self._turn:
            weights = self._turn[1] @ head.weights
            head = Head(weights, head.bias - self._turn[0] @ weights)
        return head, left_out

    def choose_penalty(self, targets: np.ndarray) -> tuple[float, float]:
        """The penalty under which a model that never saw a row predicts its target best, and that squared error."""
        share = min(1, max(500, min(4000, _TRIAL_VALUES // targets.shape[1])) / len(targets))
        moments, mean = self.features.T @ targets, targets.mean(axis=0)
        trials = [batch[:: round(1 / share)] for batch in self._batches]
        errors = np.zeros(len(PENALTIES))
        for rows in trials:
            features, wanted = self.features[rows], targets[rows]
            for at, penalty in enumerate(PENALTIES):
                left_out = self._forget(self._head(moments, mean, penalty), features, wanted, penalty)
                errors[at] += np.square(left_out - wanted).sum(dtype=float)
        return float(PENALTIES[errors.argmin()]), float(errors.min() / sum(rows.size for rows in trials))

    def inverse(self, penalty: float) -> np.ndarray:
        """(M,) the diagonal of (FᵀF + penalty)⁻¹. A row's leverage is its squared features times this."""
        return (1 / (self.spectrum + penalty)).astype(np.float32)

    def _head(self, moments: np.ndarray, mean: np.ndarray, penalty: float) -> Head:
        return Head(moments * self.inverse(penalty)[:, None], mean)

    def _forget(self, head: Head, features: np.ndarray, targets: np.ndarray, penalty: float) -> np.ndarray:
        """Outputs at w = 0, for `features` of shape (groups, rows of a group, M)."""
        count, size, width = features.shape
        residuals = targets - head(features.reshape(-1, width)).reshape(targets.shape)
        # The mean is shrunk a little, so that a group that holds every row can still be forgotten.
        inverse, of_mean = self.inverse(penalty), 1 / (len(self.features) + 1e-2)
        if size == 1:
            leverage = np.square(features) @ inverse + of_mean
            return targets - residuals / np.maximum(1 - leverage, 1e-4)[..., None]
        roots = np.concatenate([features * np.sqrt(inverse), np.full((count, size, 1), of_mean**0.5)], axis=2)
        turned = roots.swapaxes(1, 2)
        if size <= width:
            return targets - np.linalg.solve(np.eye(size) - roots @ turned, residuals)
        return targets - residuals - roots @ np.linalg.solve(np.eye(width + 1) - turned @ roots, turned @ residuals)


def evolution(left_out: np.ndarray, targets: np.ndarray, leverage: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(N, weights, width): each row's output as its weight grows."""
    pull = (leverage[:, None] * weights)[..., None]
    return (left_out[:, None] + pull * targets[:, None]) / (1 + pull)
