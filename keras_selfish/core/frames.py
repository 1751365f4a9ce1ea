"""What a row's cube holds: a score for each class, tag or number, in each of these frames."""

import numpy as np

# These come from models that never saw the row.
OWN = 0  # the primary's best guess: the self-trained ridge, or without one the mean of the ridge and the forests
SUPPORT = 1  # a ridge fitted to trusted labels alone
LEFT_OUT = 2  # a ridge fitted to the given labels
TRAINED, OVERFITTED = 3, 4  # that ridge as it overfits to the row
OUTSIDE = 5  # the user's own predictions, or zeros
FOREST, EXTRA_TREES = 6, 7  # fitted to the given labels; zeros where no trees were grown
SMOOTH = 8  # the ridge on the given labels under a heavier penalty, which suits many classes of few rows
FRAMES = 9

UNLABELLED = -1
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


def blocks(count: int, width: int, values: int = 2**22) -> list[slice]:
    """Slices of `count` rows, each small enough to hold `width` values a row."""
    step = max(1, values // max(1, width))
    return [slice(start, start + step) for start in range(0, count, step)]
