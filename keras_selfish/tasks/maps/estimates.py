"""How far to trust a list, judged on held-out gold alone."""

import math
from dataclasses import dataclass

import numpy as np

from keras_selfish import console
from keras_selfish.tasks.maps.metrics import recall_at
from keras_selfish.tasks.maps.search import Search

_TOLERANCE = 0.05  # of purity
_NOTABLE_SHARE = 0.03  # missed objects per row
_INTERVAL = (0.05, 0.95)


@dataclass(frozen=True)
class Estimates:
    """None stands for what gold cannot tell. Intervals hold 90%."""

    missed: float  # objects that the catalogue lacks
    missed_interval: tuple[float, float]
    recall_at_purity: float | None
    recall: float | None = None  # this and the rest are of what the model accepted
    recall_interval: tuple[float, float] | None = None
    purity: float | None = None
    purity_interval: tuple[float, float] | None = None
    false_discoveries: float | None = None


def estimate(search: Search) -> Estimates:
    calibration, listing = search.calibration, search.found
    countable, scores = search.trials.has_blanks, listing.scores[listing.accepted]
    best_recall = recall_at(*calibration.curve(), search.purity) if countable and calibration.missed.any() else None
    hopeful, doubtful = (search.draws(scores[-1] if len(scores) else np.inf, doubt) for doubt in (0, 1))
    if search.objects.bounded_by_count and len(scores):
        for draws in (hopeful, doubtful):  # a list holds no more real objects than were missed and found
            draws[2] = np.minimum(draws[2], draws[0] * draws[1] / len(scores))
    missed, recall, purity = map(_summarise, hopeful, doubtful)
    if not len(scores):
        return Estimates(*missed, best_recall)
    if not countable:
        return Estimates(*missed, best_recall, *recall)
    return Estimates(*missed, best_recall, *recall, *purity, (1 - purity[0]) * len(scores))


def warn_of_limits(search: Search, estimates: Estimates) -> None:
    asked = search.purity
    if basis := search.objects.synthetic_gold:
        console.warn(
            f"There is no gold, so scores and estimates rest on {basis}. They cannot show false candidates that only "
            "your science images have, nor missed sources unlike those. Checking some random cutouts would."
        )
    elif not search.trials.has_blanks:
        console.warn(
            "Gold has no blank cutouts, so false discoveries cannot be estimated, and the purity may be far from "
            f"{asked:.0%}. Add gold rows that hold nothing."
        )
    elif (interval := estimates.purity_interval) and interval[0] < asked - _TOLERANCE:
        console.warn(
            f"Gold is too small to tell whether the purity is within 5 points of {asked:.0%}: "
            f"it is probably {in_percent(interval)}. More gold rows would narrow that."
        )
    elif interval and interval[1] > asked + _TOLERANCE:
        console.warn(
            f"The list may be purer than the {asked:.0%} asked for: gold is too small to tell more than that it is "
            f"{in_percent(interval)} pure."
        )
    elif not interval and estimates.missed_interval[0] >= _NOTABLE_SHARE * len(search.rows):
        console.warn(
            f"The labels seem to miss at least {estimates.missed_interval[0]:,.0f} {search.objects.noun}s, but gold is "
            f"too small to tell that any list is {asked:.0%} pure. Add gold, or lower "
            f"{console.worded('--purity', 'maps.purity')}."
        )
    if not search.trials.hits.any():
        console.warn(f"The models found no {search.objects.noun} in held-out gold, so nothing can be accepted.")


def _summarise(*draws: np.ndarray) -> tuple[float, tuple[float, float]]:
    """The interval reaches as far as either set of draws does."""
    ends = np.quantile(draws, _INTERVAL, axis=1)
    return float(np.median(draws)), (float(ends[0].min()), float(ends[1].max()))


def in_percent(interval: tuple[float, float] | None) -> str:
    """Rounded outwards."""
    low, high = interval or (0, 1)
    return f"{math.floor(100 * low)}% to {math.ceil(100 * high)}%"
