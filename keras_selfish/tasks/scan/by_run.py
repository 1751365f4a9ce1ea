"""Scores from a finished run, which reads a cutout around each peak."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.special import expit, log_expit, logit

from keras_selfish.files import Arrays
from keras_selfish.sky.subtraction.psf import stamps

LEAST_SNR = 4.0  # a run's networks are slow
_DOUBT = 0.02
_SHARP_LOG_ODDS = -4.6  # the most for a sharp detection


@dataclass(frozen=True)
class Reader:
    """A finished run, as a judge of cutouts."""

    shape: tuple[int, int]  # of its cutouts
    fwhm: float  # of their sources
    strengths: Callable[[np.ndarray, np.ndarray], np.ndarray]  # pairs (K, H, W, 2) and a place in each -> (K,)

    def cutouts(self, pair: list[np.ndarray], positions: np.ndarray, fwhm: float, rng: np.random.Generator) -> Arrays:
        """Binned until sources are about as wide as the run's, and off centre as the run's were."""
        binning, (height, width) = max(1, round(fwhm / self.fwhm - 0.2)), self.shape
        radius = binning * max(height, width) // 2 + 1
        centres = np.rint(positions + rng.uniform(-0.3, 0.3, positions.shape) * radius)
        cut = np.stack([stamps(one, centres, radius)[:, : binning * height, : binning * width] for one in pair], -1)
        binned = cut.reshape(len(cut), height, binning, width, binning, 2).sum(axis=(2, 4)) / binning
        return {"cutout": binned, "place": (positions - centres + radius + 0.5) / binning - 0.5}

    def log_odds(self, own: Arrays, dips: Arrays, injected: Arrays) -> tuple[np.ndarray, np.ndarray]:
        """Of the frame's own detections and of the injected ones."""
        sets = own, dips, injected
        strengths = self.strengths(*(np.concatenate([one[key] for one in sets]) for key in ("cutout", "place")))
        ranks = 2 * np.log(strengths + 0.02) + 3
        # No judge can be surer than its examples allow, but noise never makes a bright source of the right shape.
        snr = np.concatenate([one["flux"] / one["flux_err"] for one in sets])
        ranks += 2 * expit(ranks) ** 4 * np.log(np.clip(snr / 5, 1, 5))
        of_own, of_dips, of_injected = np.split(ranks, np.cumsum([len(own["flux"]), len(dips["flux"])]))
        slope, offset = _calibrate(of_injected, of_dips[~dips["sharp"]], of_own[~own["sharp"]])
        first, second = (
            np.minimum(slope * its + offset, np.where(found["sharp"], _SHARP_LOG_ODDS, np.inf))
            for its, found in ((of_own, own), (of_injected, injected))
        )
        return first, second


def _calibrate(injected: np.ndarray, swapped: np.ndarray, own: np.ndarray) -> tuple[float, float]:
    """The slope and offset that turn a rank into the log odds that a detection is real.

    Dips of the difference, which are the detections of the swapped pair, show what false ones are like. The share of
    real ones is then that which explains the frame's own ranks best.
    """
    ranks, real = np.concatenate([injected, swapped]), np.arange(len(injected) + len(swapped)) < len(injected)
    # Platt's doubt of a whole false case would cap a frame's only real source at even odds.
    targets = np.where(real, 1 - _DOUBT / (len(injected) + 2), _DOUBT / (len(swapped) + 2))

    def cost(line: np.ndarray) -> float:
        odds = line[0] * ranks + line[1]
        return float(0.3 * (line[0] - 1.5) ** 2 - np.sum(targets * log_expit(odds) + (1 - targets) * log_expit(-odds)))

    slope, offset = optimize.minimize(cost, [1.0, 0.0], bounds=[(0.1, 5), (None, None)]).x
    offset -= np.log((len(injected) + 1) / (len(swapped) + 1))
    share = 0.1
    for _ in range(100):
        share = (expit(slope * own + offset + logit(share)).sum() + 1) / (len(own) + 2)
    return float(slope), float(offset + logit(share))
