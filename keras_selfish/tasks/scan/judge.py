"""The chance that a peak is a new source: the share of that cause among all that could have made it.

Each cause has a rate in the frame, which is fitted to the frame's own peaks. The dips of the difference also tell how
often noise and the residuals of objects go beyond their errors.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logsumexp, softmax

# The prior on each rate is that so many peaks were seen in so much exposure.
_PRIORS = {
    "real": (0.5, 0.0),
    "noise": (1e9, 1e9),
    "wide noise": (0.3, 100.0),
    "residual": (1.0, 2.0),
    "variable": (0.5, 15.0),
    "sharp": (1.0, 0.0),
    "line": (0.5, 0.0),
    "misshapen": (0.5, 0.0),
    "hole": (0.3, 0.0),
}
CAUSES = tuple(_PRIORS)
_SYMMETRIC = np.isin(CAUSES, ["wide noise", "residual", "variable"])
_IMPOSTORS = 5e-4  # share of what passes every test that is false all the same


@dataclass(frozen=True)
class Rates:
    counts: np.ndarray  # (C,) with the prior's
    exposures: np.ndarray

    @classmethod
    def fit(cls, peaks: np.ndarray, dips: np.ndarray, exposures: dict[str, float]) -> "Rates":
        """`peaks` and `dips` are log densities (K, C). `exposures` are the peaks expected at a unit rate, if not 1."""
        seen, prior = np.array(list(_PRIORS.values())).T
        own = np.array([exposures.get(name, 1.0) for name in CAUSES])
        of_dips = cls(seen, prior + own)._learn(dips)
        return cls(np.where(_SYMMETRIC, of_dips.counts, seen), prior + own * (1 + _SYMMETRIC))._learn(peaks)

    def log_odds(self, causes: np.ndarray, own: bool) -> np.ndarray:
        """The peaks that the rates were fitted to are the frame's `own`, and none of them vouches for itself."""
        counts = np.broadcast_to(self.counts, causes.shape)
        for _ in range(20 * own):
            shares = softmax(causes + np.log(counts / self.exposures), axis=1)
            counts = np.maximum(self.counts - shares, [seen for seen, _ in _PRIORS.values()])
        logs = causes + np.log(counts / self.exposures)
        return -np.logaddexp(logsumexp(logs[:, 1:], axis=1) - logs[:, 0], np.log(_IMPOSTORS))

    def _learn(self, causes: np.ndarray) -> "Rates":
        counts, shares = self.counts + 1, np.zeros_like(causes)
        for _ in range(30):
            shares = softmax(causes + np.log(np.maximum(counts - shares, self.counts) / self.exposures), axis=1)
            counts = self.counts + shares.sum(axis=0)
        return Rates(counts, self.exposures)


def as_scores(log_odds: np.ndarray) -> np.ndarray:
    """Clear sources tie, so that their brightness orders them."""
    scores = expit(log_odds)
    return np.where(scores > 0.99, np.minimum(scores.round(3), 0.999), scores)


def accept(scores: np.ndarray, purity: float) -> np.ndarray:
    """The longest head of descending `scores` whose mean is at least `purity`.

    A long list of clear sources must not make room for detections that are likelier false than real.
    """
    return (np.cumsum(scores) >= purity * np.arange(1, len(scores) + 1)) & (scores >= min(purity, 0.5))
