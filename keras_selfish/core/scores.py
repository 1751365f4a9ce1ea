"""From the frames of a cube to the scores that the noise model of classes weighs."""

from dataclasses import dataclass

import numpy as np

from keras_selfish.core.frames import EXTRA_TREES, FOREST, LEFT_OUT, OUTSIDE, OWN, SMOOTH

_OWN, _OUTSIDE, _LEFT_OUT, _BY_SIZE = range(4)


@dataclass(frozen=True)
class Scores:
    """Each is in the units of a chance, and says how much likelier a class is for this row than for most."""

    shares: np.ndarray  # (classes,) of the given labels
    used: np.ndarray  # (scores,) which of the candidates
    centres: np.ndarray  # (scores, classes)
    scales: np.ndarray  # (scores,)

    @classmethod
    def fit(cls, frames: np.ndarray, given: np.ndarray, outside_alone: bool = False) -> "Scores":
        """On labelled rows. The first score is that of the OWN frame, unless there are only the user's predictions."""
        shares = (np.bincount(given, minlength=frames.shape[2]) + 2) / (len(given) + 2)
        candidates = _candidates(frames if len(frames) else np.zeros((1, *frames.shape[1:])), shares)
        centres = candidates.mean(axis=0)
        spreads, scales = (candidates - centres).std(axis=(0, 2)), np.ones(len(centres))
        chances = np.exp(frames[:, OUTSIDE]) / np.exp(frames[:, OUTSIDE]).sum(axis=1, keepdims=True)
        scales[_OUTSIDE] = chances.std(axis=0).mean() / (spreads[_OUTSIDE] + 1e-9) if len(frames) else 1
        scales[_BY_SIZE] = spreads[_LEFT_OUT] / (spreads[_BY_SIZE] + 1e-9)
        used = np.array([_OUTSIDE]) if outside_alone else np.union1d(np.flatnonzero(spreads), [_OWN])
        return cls(shares, used, centres[used], scales[used].astype(np.float32))

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        """(N, scores, classes)"""
        return (_candidates(frames, self.shares)[:, self.used] - self.centres) * self.scales[:, None]


def _candidates(frames: np.ndarray, shares: np.ndarray) -> np.ndarray:
    by_size = frames[:, [SMOOTH]] / shares  # a smooth ridge's score grows with the size of its class
    parts = frames[:, [OWN, OUTSIDE, LEFT_OUT]], by_size, frames[:, [FOREST, EXTRA_TREES]]
    scores = np.concatenate(parts, axis=1, dtype=np.float32)
    return scores - scores.mean(axis=2, keepdims=True)
