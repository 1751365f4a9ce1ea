"""Without gold, the data cannot tell noise from overlap. So noise is fitted twice, and one number weighs the fits.

The bold reading fits the whole transition matrix, which is the most noise that the data allows. The cautious one
counts as noise only the floor: the rate at which a label is given even where it is least expected. Slips always leave
such a floor, and real overlap seldom does.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from keras_selfish.core.frames import one_hot
from keras_selfish.core.noise import NoiseModel, fit_noise

_LEAST_RATE = 1e-4


@dataclass(frozen=True)
class Readings:
    cautious: NoiseModel
    bold: NoiseModel
    boldness: float  # from 0 to 1: the chance that the bold reading is the true one
    separation: float  # how often the model expects to be right under the bold reading, with each class counting alike


def fit_readings(scores: np.ndarray, given: np.ndarray, clustered: bool) -> Readings:
    """From the (N, scores, classes) of labelled rows."""
    classes = scores.shape[2]
    even = fit_noise(scores, given)
    least = np.take_along_axis(
        one_hot(given, classes), np.argsort(even.belief(scores), axis=0)[: max(30, len(given) // 12)], 0
    )
    floor = min(betaincinv(least.sum() + 0.01, least.size - least.sum() + 1, 0.15), 0.6 / classes)
    cautious = fit_noise(scores, given, rate=max(_LEAST_RATE, floor * (classes - 1)), start=even)
    bold = fit_noise(scores, given, by_pair=True, start=even)
    belief = np.exp(bold.belief(scores))
    found = np.bincount(belief.argmax(axis=1), belief.max(axis=1), classes) / (belief.sum(axis=0) + 1e-30)
    separation = float(found[np.unique(given)].mean()) if len(given) else 0.0
    return Readings(cautious, bold, float(np.interp(separation, (0.9, 0.97), (0, 1))), separation)
