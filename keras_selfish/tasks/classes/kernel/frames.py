"""What a cube holds: a score for each class, in each of these frames."""

import numpy as np

# These come from models that never saw the row: fitted to the model's own settled opinion, to trusted labels alone,
# and to the given labels.
SETTLED, SUPPORT, UNSEEN = range(3)
TRAINED, OVERFITTED = 3, 4  # the last of those models, as it overfits to the row
OUTSIDE = 5  # the logarithm of the user's own predictions, or zeros
FRAMES = 6
_LEAST_SCALE = 0.02


def scale_of(scores: np.ndarray) -> float:
    """The usual top score."""
    return max(float(scores.max(axis=1).mean()), _LEAST_SCALE)


def one_hot(labels: np.ndarray, classes: int) -> np.ndarray:
    """All zero for an unlabelled row."""
    return (labels[:, None] == np.arange(classes)).astype(np.float32)


def normalise(logits: np.ndarray, axis: int = -1) -> tuple[np.ndarray, np.ndarray]:
    """Softmax, and the log of its denominator."""
    top = logits.max(axis=axis, keepdims=True)
    values = np.exp(logits - top)
    total = values.sum(axis=axis, keepdims=True)
    return values / total, np.log(total) + top
