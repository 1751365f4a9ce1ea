"""Self-training: a head learns from its own sharpened outputs, which moves the borders between classes into the gaps.

It assumes that classes are clusters. That holds for embeddings of text and pictures, and fails for most tables.
"""

from collections.abc import Callable

import numpy as np

from keras_selfish.core.frames import UNLABELLED, blocks, normalise, one_hot, scale_of

LeaveOut = Callable[[np.ndarray], np.ndarray]  # targets for all rows -> each row's output from a head that never saw it

_ROUNDS = 3
_SHARPNESS = 15
_OWN_LABEL = 0.15  # of the usual top score: enough to break near ties
FEW_CLASSES = 16
_QUOTA_OF_FEW, _QUOTA_OF_MANY = 0.5, 0.9  # of its share of the labels, that each class keeps
_KEPT_AGREEMENT = 0.97


def self_train(leave_out: LeaveOut, scores: np.ndarray, given: np.ndarray) -> np.ndarray | None:
    """The last targets, beginning from the leave-one-out `scores`; None if even the first round did harm."""
    least_agreement, targets = _KEPT_AGREEMENT * np.sum(scores.argmax(axis=1) == given), None
    for _ in range(_ROUNDS):
        sharpened = _pseudo_labels(scores, given)
        scores = leave_out(sharpened)
        # With many classes of few rows each, the larger ones can swallow the others.
        if scores.shape[1] > FEW_CLASSES and np.sum(scores.argmax(axis=1) == given) < least_agreement:
            break
        targets = sharpened
    return targets


def _pseudo_labels(scores: np.ndarray, given: np.ndarray) -> np.ndarray:
    (count, classes), scale = scores.shape, scale_of(scores)

    def logits(rows: slice) -> np.ndarray:
        return _SHARPNESS * (scores[rows] / scale + _OWN_LABEL * one_hot(given[rows], classes))

    # A rare class would die out, so its scores are lifted until it has its quota.
    labels, sample = (
        given[given != UNLABELLED],
        logits(slice(0, count, max(1, count // 5000, count * classes // 2**22))),
    )
    quota = (_QUOTA_OF_FEW if classes <= FEW_CLASSES else _QUOTA_OF_MANY) * np.bincount(labels, minlength=classes)
    lift = np.zeros(classes, np.float32)
    for _ in range(20):
        short = np.log((quota / len(labels) + 1e-12) / (normalise(sample + lift)[0].mean(axis=0) + 1e-12))
        if short.max() < 0.05:
            break
        lift += np.clip(short, 0, 3)
    return np.concatenate([normalise(logits(rows) + lift)[0] for rows in blocks(count, classes)], dtype=np.float32)
