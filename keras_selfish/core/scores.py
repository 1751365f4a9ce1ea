"""From the frames of a cube to the scores that the noise model of classes weighs."""

from dataclasses import dataclass

import numpy as np

from keras_selfish.core.frames import EXTRA_TREES, FOREST, LEFT_OUT, OUTSIDE, OWN, SMOOTH, normalise

_OWN, _BY_SIZE, _OUTSIDE = 0, 2, [5, 6]  # among the candidates
_LEAST_CHANCE = 0.1  # of an even share. Below it, the user's predictions differ by chance.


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
        for one in (*_OUTSIDE, _BY_SIZE) if len(given) else ():  # by the slope of a line from them to the labels
            values = candidates[:, one] - centres[one]
            scales[one] = max(0, values[np.arange(len(given)), given].sum()) / (np.square(values).sum() + 1e-9)
        used = np.array(_OUTSIDE) if outside_alone else np.union1d(np.flatnonzero(spreads > 1e-6), [_OWN])
        return cls(shares, used, centres[used], scales[used].astype(np.float32))

    def __call__(self, frames: np.ndarray) -> np.ndarray:
        """(N, scores, classes)"""
        return (_candidates(frames, self.shares)[:, self.used] - self.centres) * self.scales[:, None]


def _candidates(frames: np.ndarray, shares: np.ndarray) -> np.ndarray:
    by_size = frames[:, [SMOOTH]] / shares  # a smooth ridge's score grows with the size of its class
    chances = normalise(frames[:, [OUTSIDE]])[0]
    outside = chances, np.log(chances + _LEAST_CHANCE / len(shares))
    parts = frames[:, [OWN, LEFT_OUT]], by_size, frames[:, [FOREST, EXTRA_TREES]], *outside
    scores = np.concatenate(parts, axis=1, dtype=np.float32)
    return scores - scores.mean(axis=2, keepdims=True)
