"""From strengths to probabilities, by what happened to candidates on held-out gold.

Gold with its labels blanked shows how strong real and false candidates are. It cannot show how many objects the
catalogue missed, so that is counted in the doubted rows themselves: apart for rows with nothing catalogued, and for
rows with something.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.special import expit, log_expit

from keras_selfish.core.intervals import draw_means
from keras_selfish.data.rows import Rows
from keras_selfish.tasks.maps.metrics import average_precision, purity_curve
from keras_selfish.tasks.maps.objects import Objects
from keras_selfish.tasks.records import Examples

# The kinds of example: a blank gold row, one with its objects blanked, and one with its clean label.
BLANK, NOISED, CLEAN = range(3)
_CLEAR_QUANTILE = 0.35  # of real candidates: few false ones are stronger
_CLEAR_MARGIN = 0.85  # real ones bunch up, and a line through the bunch would make the count fragile
_SIDES = (False, True)  # whether a row has something catalogued
_DRAWS = 200
_KNOTS = (0, 0.25, 0.5, 0.75, np.inf)  # of the calibration curve, in median strengths of real candidates
_STIFFNESS = 0.01


@dataclass(frozen=True)
class Trials:
    """The candidates of held-out gold."""

    strengths: np.ndarray  # (K,)
    hits: np.ndarray  # (K,)
    examples: np.ndarray  # (K,) the one in which it was found
    kinds: np.ndarray  # (M,) of each example
    counts: np.ndarray  # (M,) objects that its label lacks
    groups: np.ndarray  # (M,)

    @classmethod
    def run(cls, objects: Objects, examples: Examples, outputs: Rows, heat_of: Callable[..., np.ndarray]) -> "Trials":
        strengths, hits, found_in, kinds = [], [], [], []
        for index, row in enumerate(examples.rows):
            heat, clean = heat_of(outputs[np.array([index])][0]), objects.label(row)
            noised = not examples.targets[np.array([index])].any()
            label, missed = (objects.blank(), clean) if noised else (clean, objects.blank())
            found = objects.detect(row, heat, label)
            strengths += [candidate.strength for candidate in found]
            hits += objects.hits(found, heat, label, missed)
            found_in += [index] * len(found)
            kinds.append(BLANK if not objects.counts[row] else NOISED if noised else CLEAN)
        counts = objects.counts[examples.rows] * np.equal(kinds, NOISED)
        groups = objects.data.groups[examples.rows]
        return cls(np.array(strengths), np.array(hits, bool), np.array(found_in, int), np.array(kinds), counts, groups)

    @property
    def has_blanks(self) -> bool:
        return bool((self.kinds == BLANK).any())

    @property
    def objects_per_row(self) -> float:
        """In rows that hold any."""
        return max(1, int(self.counts.sum())) / max(1, int(np.count_nonzero(self.counts)))

    @property
    def clear(self) -> float:
        """The strength above which few candidates are false."""
        return (
            _CLEAR_MARGIN * float(np.quantile(self.strengths[self.hits], _CLEAR_QUANTILE))
            if self.hits.any()
            else np.inf
        )

    def shares(self, catalogued: bool, missed: float) -> np.ndarray:
        """Of each kind of example, among rows that lack `missed` objects each."""
        shares = np.zeros(3)
        if catalogued:
            shares[CLEAN] = 1
        else:
            shares[NOISED] = min(1, missed / self.objects_per_row)
            shares[BLANK if self.has_blanks else CLEAN] = 1 - shares[NOISED]
        return shares

    def weights(self, catalogued: bool, missed: float) -> np.ndarray:
        """How often each candidate's like turns up per row, among such rows."""
        per_example = self.shares(catalogued, missed) / np.maximum(1, np.bincount(self.kinds, minlength=3))
        return np.where(self.hits, missed / max(1, self.counts.sum()), per_example[self.kinds[self.examples]])

    def count_missed(self, catalogued: bool, strengths: np.ndarray, rows: int) -> float:
        """Missed objects per row: the number that explains how many clear candidates those rows gave."""
        if not self.hits.any() or not rows:
            return 0.0
        clear = self.clear
        seen = np.count_nonzero(strengths >= clear) / rows

        def excess(missed: float) -> float:
            return self.weights(catalogued, missed)[self.strengths >= clear].sum() - seen

        most = 4 * self.objects_per_row
        return 0.0 if excess(0) >= 0 else most if excess(most) <= 0 else float(optimize.brentq(excess, 0, most))

    def blanked_curve(self) -> tuple[np.ndarray, np.ndarray]:
        """Recall and purity if nothing in gold were catalogued."""
        weights = (self.kinds[self.examples] != CLEAN).astype(float)
        return purity_curve(self.strengths, self.hits, self.counts.sum(), weights)

    def precision_draws(self) -> np.ndarray:
        """The average precision of that curve, in draws of gold's objects that are the same for any model."""
        _, group = np.unique(self.groups, return_inverse=True)
        draws = np.random.default_rng(0).exponential(size=(_DRAWS, group.max() + 1))[:, group]
        counted = self.kinds[self.examples] != CLEAN
        curves = (
            purity_curve(self.strengths, self.hits, one @ self.counts, counted * one[self.examples]) for one in draws
        )
        return np.array([average_precision(*curve) for curve in curves])


@dataclass(frozen=True)
class Evidence:
    """What held-out gold showed of one model."""

    trials: Trials
    gold_strengths: np.ndarray  # of its objects

    @classmethod
    def gather(
        cls, objects: Objects, examples: Examples, outputs: Rows, heat_of: Callable[..., np.ndarray]
    ) -> "Evidence":
        strengths = []
        for index in np.unique(examples.rows, return_index=True)[1]:
            heat = heat_of(outputs[np.array([index])][0])
            strengths += [one.strength for one in objects.measure(examples.rows[index], heat)]
        return cls(Trials.run(objects, examples, outputs, heat_of), np.array(strengths))


class Calibration:
    """For rows with nothing catalogued (index 0) and with something (index 1)."""

    def __init__(self, trials: Trials, rates: np.ndarray, rows: np.ndarray) -> None:
        """Takes the missed objects per row (2,), and the rows (2,) on each side."""
        self.trials, self.rates, self._rows = trials, rates, rows
        self.missed = rows * rates  # (2,) objects
        weights = np.array([trials.weights(side, rate) for side, rate in zip(_SIDES, rates, strict=True)])
        self._weights = rows[:, None] * weights  # (2, trials' candidates): how many listed candidates each stands for
        self._curves = [_fit_curve(trials.strengths, trials.hits, own) for own in weights]
        self._trial_scores = np.array([curve(trials.strengths) for curve in self._curves])

    @classmethod
    def counted(cls, trials: Trials, strengths: np.ndarray, catalogued: np.ndarray, rows: np.ndarray) -> "Calibration":
        """At the rates that explain the strengths (K,) of the rows' own candidates, given the side of each."""
        rates = [trials.count_missed(side, strengths[catalogued == side], rows[int(side)]) for side in _SIDES]
        return cls(trials, np.array(rates), rows)

    def scores(self, strengths: np.ndarray, catalogued: np.ndarray) -> np.ndarray:
        return np.where(catalogued, self._curves[1](strengths), self._curves[0](strengths))

    def curve(self) -> tuple[np.ndarray, np.ndarray]:
        """The recall and purity to expect down the list."""
        hits = np.tile(self.trials.hits, 2)
        return purity_curve(self._trial_scores.ravel(), hits, self.missed.sum(), self._weights.ravel())

    def resample(self, least_score: float, doubt: int, counted: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """Draws (3, D) of the missed objects, and of the recall and purity above a score, in the doubted rows.

        They come from a Bayesian bootstrap over gold's objects, and then from the luck of those rows themselves, whose
        candidates' strengths and sides are `counted`. With a `doubt` of 1, gold is taken to hold one more object that
        was not found and one more false candidate, since gold that shows none cannot prove that there are none.
        """
        trials, rng = self.trials, np.random.default_rng(0)
        of_kind = np.eye(3)[trials.kinds]
        cuts = [trials.strengths >= trials.clear, *(self._trial_scores >= least_score)]  # the last two by side
        tallies = [np.column_stack([trials.counts, of_kind])]
        for above in cuts:
            hit, other = (
                np.bincount(trials.examples, above & its, len(of_kind)) for its in (trials.hits, ~trials.hits)
            )
            tallies.append(np.column_stack([hit, other[:, None] * of_kind]))
        # Each is (D, 4): objects, and then examples or false candidates of each kind.
        totals, clear, *listed = draw_means(np.stack(tallies, 1), trials.groups, rng)[1:].swapaxes(0, 1) * len(of_kind)
        # An object's sightings are found or missed together.
        together = max(1, trials.counts.sum()) / max(1, len(np.unique(trials.groups[trials.counts > 0])))
        spare = doubt * rng.exponential(size=(3, len(totals)))

        def found_share(above: np.ndarray, count: np.ndarray) -> np.ndarray:
            share = above[:, 0] / (totals[:, 0] + together * spare[0] + 1e-9)
            objects = np.maximum(1, np.rint(count / together)).astype(int)
            return rng.binomial(objects, share.clip(0, 1)) / objects

        def false_count(side: bool, above: np.ndarray) -> np.ndarray:
            per_example = (above[:, 1:] + spare[1 + side, :, None]) / np.maximum(totals[:, 1:], 1)
            return rng.poisson(per_example @ trials.shares(side, self.rates[int(side)]) * self._rows[int(side)])

        missed, real, false = np.zeros((3, len(totals)))
        for side in _SIDES:
            excess = np.count_nonzero(counted[0][counted[1] == side] >= trials.clear) - false_count(side, clear)
            lacking = excess.clip(0) / found_share(clear, self.missed[int(side)]).clip(0.05)
            missed, real = missed + lacking, real + lacking * found_share(listed[side], lacking)
            false = false + false_count(side, listed[side])
        return np.array([missed, real / np.maximum(missed, 1e-9), real / np.maximum(real + false, 1e-9)])


def accept(scores: np.ndarray, purity: float, least_score: float) -> np.ndarray:
    """The longest head of descending `scores` whose mean is at least `purity`."""
    return (np.cumsum(scores) >= purity * np.arange(1, len(scores) + 1)) & (scores >= least_score)


def _fit_curve(strengths: np.ndarray, hits: np.ndarray, weights: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A rising curve from strength to probability, fitted to weighted hits and misses.

    `core.calibration` cannot bound its weights, and here a stronger candidate must never score less.
    """
    real, false = hits & (weights > 0), ~hits & (weights > 0)
    if not real.any():
        return lambda values: 1e-3 * values / (1 + values)  # nothing seems missed, but the list keeps its order
    # Fit each side at its own count, add Platt's doubt of one case, and then move the odds to the weights.
    used = real | false
    scale_real, scale_false = weights[real].mean(), weights[false].mean() if false.any() else weights[real].mean()
    counted = (weights / np.where(hits, scale_real, scale_false))[used]
    targets = np.where(hits, (real.sum() + 1) / (real.sum() + 2), 1 / (false.sum() + 2))[used]
    typical = np.median(strengths[real])
    terms = _terms(strengths[used] / typical)
    bends = np.diff(np.eye(terms.shape[1])[2:], axis=0)
    stiffness = _STIFFNESS * bends.T @ bends + 1e-3 * np.eye(terms.shape[1])

    def cost(factors: np.ndarray) -> tuple[float, np.ndarray]:
        logits, pull = terms @ factors, stiffness @ factors
        fit = -counted @ (targets * log_expit(logits) + (1 - targets) * log_expit(-logits))
        return fit + pull @ factors / 2, terms.T @ (counted * (expit(logits) - targets)) + pull

    bounds = [(None, None)] + [(0.01, None)] * (terms.shape[1] - 1)
    factors = optimize.minimize(cost, np.ones(terms.shape[1]), jac=True, bounds=bounds).x
    return lambda values: expit(_terms(values / typical) @ factors + np.log(scale_real / scale_false))


def _terms(strengths: np.ndarray) -> np.ndarray:
    """A constant, the logarithm, and a ramp between each two knots. With positive factors, their sum rises."""
    ramps = [np.clip(strengths, low, high) - low for low, high in itertools.pairwise(_KNOTS)]
    return np.stack([np.ones_like(strengths), np.log(strengths + 1e-6), *ramps], axis=-1)
