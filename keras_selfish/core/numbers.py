"""The channel for numbers: a label is ordinary, or a gross error.

An ordinary label scatters around the model's guess as a skewed Student's t, whose spread follows the guess. A gross
error is such a label times a factor (a slipped decimal point, another unit), another row's label, anything at all, or
a stand-in such as -999. Expectation-maximisation fits the scatter and the share of each.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls
from scipy.special import gammaln

from keras_selfish.core.self_training import LeaveOut

_DECIMALS = np.array([10, 100, 1000, 0.1, 0.01, 0.001, -1])
_UNITS = np.array([1.609344, 2.204623, 2.54, 3.28084, 3.785412, 12, 25.4, 60, 1e6])
FACTORS = np.r_[1, _DECIMALS, _UNITS, 1 / _UNITS]
_SWAPPED, _WILD = len(FACTORS), len(FACTORS) + 1  # the components after those of the factors
# The share that each kind of error has in any data, so that a single one can be found.
_BASE_SHARES = np.r_[0, np.full(len(_DECIMALS), 1e-4), np.zeros(2 * len(_UNITS)), 5e-4, 5e-4]
_NEVER_NATURAL = (10, 100, 1000)  # right labels seldom reach up so far, though often down to a tenth of the guess
_NINES = [float("9" * whole + part) for whole in range(2, 11) for part in ("", ".9", ".99")]
_STAND_INS = np.r_[0, -1, -9, _NINES, np.negative(_NINES)]
_FREEDOMS = (3, 4, 6, 10)
_GRID = np.linspace(-8, 8, 321)
_LEAST_SPREAD = 0.05  # of the labels' own: a smaller error is not gross, however good the model
_MOST_SHARE = 0.3
_UNPROVEN = 0.3  # such rows are suspects, and change only if gold bears that out
_ROUNDS, _MOST_ROWS = 30, 4000
_LEAST_FOR_INTERVALS = 19


@dataclass(frozen=True)
class Scale:
    """Takes numbers to standard scores, through a logarithm (beyond `knee`) if they are skewed."""

    knee: float  # 0 for no logarithm
    centre: float
    unit: float
    step: float  # the resolution of the numbers
    stand_ins: np.ndarray  # values such as -999, which mean that there is no number
    heaps: np.ndarray  # values at an end that far more rows have than their neighbours, such as 0 or a cap
    decimals: int = 12  # that the numbers are written with
    least: float = -np.inf  # 0 if none is negative

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return ((np.arcsinh(values / self.knee) if self.knee else values) - self.centre) / self.unit

    def inverse(self, scores: np.ndarray) -> np.ndarray:
        values = scores.astype(float) * self.unit + self.centre
        return self.knee * np.sinh(np.clip(values, -300, 300)) if self.knee else values

    def rounded(self, values: np.ndarray, further: int = 0) -> np.ndarray:
        return np.maximum(values, self.least).round(self.decimals + further) + 0.0

    def slope(self, values: np.ndarray) -> np.ndarray:
        return (1 / np.hypot(values, self.knee) if self.knee else np.ones_like(values)) / self.unit

    def targets(self, values: np.ndarray) -> np.ndarray:
        """What a regression should learn from: no stand-in, and no single number that outweighs the others."""
        return np.where(np.isin(values, self.stand_ins), 0, np.clip(self(values), -4, 4))


def fit_scale(values: np.ndarray, checked: np.ndarray) -> Scale:
    """From quantiles, which gross errors hardly move. `checked` numbers are right, so none of them is a stand-in."""
    values = values[~np.isnan(values)]
    stand_ins = np.setdiff1d(_stand_ins(values), checked)
    values = values[~np.isin(values, stand_ins)]
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) < 2:
        return Scale(0.0, float(distinct.sum()), 1.0, 0.0, stand_ins, distinct[:0])
    beside = np.maximum(np.r_[0, counts[:-1]], np.r_[counts[1:], 0])
    beyond = np.minimum(np.cumsum(counts) - counts, len(values) - np.cumsum(counts))
    heaps = distinct[
        (counts > 5 * beside) & (counts > 0.02 * len(values)) & (beyond < 2 * counts) & (beyond < 0.1 * len(values))
    ]
    usual = values[~np.isin(values, heaps)]
    ends = np.quantile(usual, np.add.outer((0.17, 0.5, 0.83), np.linspace(-0.06, 0.06, 13))).mean(axis=1)
    knee = float(np.quantile(np.abs(usual[usual != 0]), 0.02)) if usual.any() and ends[0] >= 0 else 0.0
    if knee and _skew(np.arcsinh(ends / knee)) > _skew(ends) - 0.1:
        knee = 0.0
    bent = np.arcsinh(values / knee) if knee else values
    low, centre, high = np.quantile(bent, (0.15, 0.5, 0.85))
    unit = max((high - low) / 2, np.diff(np.arcsinh(ends / knee) if knee else ends).mean()) or bent.std()
    step = np.median(np.diff(distinct))
    least = 0.0 if values.min() >= 0 and checked.min(initial=0) >= 0 else -np.inf
    decimals = max(_decimals(values), _decimals(checked) if len(checked) else 0)
    return Scale(knee, float(centre), float(unit), float(step), stand_ins, heaps, decimals, least)


def _decimals(values: np.ndarray) -> int:
    """Of nearly all values, since a slipped decimal point adds some."""
    values = values[:: 1 + len(values) // _MOST_ROWS]
    return next((count for count in range(40) if np.mean(np.isclose(values.round(count), values, 1e-12, 0)) > 0.9), 40)


def _skew(ends: np.ndarray) -> float:
    return float(abs(ends[0] - 2 * ends[1] + ends[2]) / ((ends[2] - ends[0]) or 1))


def _stand_ins(values: np.ndarray) -> np.ndarray:
    """Repeated values such as -999, 9999 and -1 that lie apart from the other numbers; 0 only if it lies far apart."""
    distinct, counts = np.unique(values, return_counts=True)
    suspects = distinct[np.isin(distinct, _STAND_INS) & (counts >= 3) & (counts < _MOST_SHARE * len(values))]
    others = values[~np.isin(values, suspects)]
    if len(np.unique(others)) < 3:
        return suspects[:0]
    low, first, third, high = np.quantile(others, (0.01, 0.25, 0.75, 0.99))
    gaps, step = np.maximum(low - suspects, suspects - high), np.median(np.diff(np.unique(others)))
    only_negative = (suspects < 0) & (low >= 0)
    return suspects[gaps > np.maximum(3 * step, np.where(only_negative, 0, third - first))]


@dataclass(frozen=True)
class Channel:
    weights: np.ndarray  # (guesses + 1,) of each guess, and a constant
    widths: np.ndarray  # of the log of the spread, on `_spread_terms`
    freedom: float
    shares: np.ndarray  # of each component
    errs: np.ndarray  # the chance that each component is an error, and does not only give ordinary labels their shape
    density: np.ndarray  # of the labels, on `_GRID`
    reach: np.ndarray  # (2,) the range of guesses within which the spread is known
    skew: float = 0.0  # the log of the factor by which the spread is wider above the centre, and narrower below
    margin: float = 2.0  # the spreads, around `predict`, that hold 95% of ordinary labels

    def expect(self, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the spread of an ordinary label, from (N, guesses) standard scores."""
        centre = guesses @ self.weights[:-1] + self.weights[-1]
        return centre, np.exp(self._spread_terms(centre, guesses) @ self.widths)

    def predict(self, guesses: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the spread of any label. `expect` knows nothing of heaps, which the guesses do allow for."""
        if len(scale.heaps):
            return guesses.mean(axis=1), np.ones(len(guesses))
        centre, spread = self.expect(guesses)
        return centre + 1.7 * np.sinh(self.skew) * spread, spread

    def judge(self, guesses: np.ndarray, values: np.ndarray, scale: Scale) -> tuple[np.ndarray, np.ndarray]:
        """The log odds that each label is a gross error, and the index of its likely factor, or 0 if it has none."""
        densities = self._densities(guesses, _Labels.of(np.nan_to_num(values), scale, self.density))[0]
        errors = densities * np.maximum(self.shares * self.errs, _BASE_SHARES)
        odds = np.log(errors.sum(axis=1) + 1e-300) - np.log(densities @ (self.shares * (1 - self.errs)) + 1e-300)
        stand_in = np.isin(values, scale.stand_ins)
        odds = np.where(stand_in, 30, np.where(np.isin(values, scale.heaps), np.minimum(odds, -3), odds))
        best = errors[:, :_SWAPPED]
        return odds, np.where(~stand_in & (best.max(axis=1) > errors.sum(axis=1) / 2), best.argmax(axis=1), 0)

    def _spread_terms(self, centre: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        level = np.clip(centre, *self.reach)
        return np.c_[np.ones_like(level), level, level**2, np.log(guesses.std(axis=1) + 0.1) + 1.5]

    def _densities(self, guesses: np.ndarray, labels: "_Labels") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(N, components), with the standard residual under each factor, and its variance before the skew."""
        centre, spread = self.expect(guesses)
        variances, residuals = spread[:, None] ** 2 + labels.least_variance, labels.scores - centre[:, None]
        sides = np.exp(self.skew * np.sign(residuals))
        standard = residuals / np.sqrt(variances) / sides
        scattered = _student(standard**2, self.freedom) / np.sqrt(variances) / np.cosh(self.skew) * labels.stretch
        return np.c_[scattered, labels.blind], standard, variances


@dataclass(frozen=True)
class _Labels:
    """What each factor would make of the labels."""

    scores: np.ndarray  # (N, factors)
    stretch: np.ndarray  # of densities
    least_variance: np.ndarray
    blind: np.ndarray  # (N, 2) the density under the components that ignore the row

    @classmethod
    def of(cls, values: np.ndarray, scale: Scale, density: np.ndarray) -> "_Labels":
        mended = values[:, None] / FACTORS
        scores, slopes = np.clip(scale(mended), -1e9, 1e9), scale.slope(mended)
        stretch = slopes / slopes[:, :1] / np.abs(FACTORS)
        stretch[values == 0, 1:] = 0  # no factor changes it
        blind = np.c_[np.interp(scores[:, 0], _GRID, density, 0, 0), _student((scores[:, 0] / 3) ** 2, 1) / 3]
        return cls(scores, stretch, _LEAST_SPREAD**2 + (slopes * scale.step) ** 2 / 4, blind)


def _student(squares: np.ndarray, freedom: float) -> np.ndarray:
    peak = np.exp(gammaln((freedom + 1) / 2) - gammaln(freedom / 2)) / np.sqrt(freedom * np.pi)
    return peak * (1 + squares / freedom) ** (-(freedom + 1) / 2)


def fit_channel(guesses: np.ndarray, values: np.ndarray, scale: Scale, apart: float) -> Channel:
    """From the (N, guesses) of models that never saw each row.

    A component counts as an error only if its rows lie `apart`: that is their mean chance of not being ordinary.
    """
    rows = np.flatnonzero(~np.isnan(values))
    rows = rows[:: 1 + len(rows) // _MOST_ROWS]
    guesses, values = guesses[rows].astype(float), values[rows]
    usual = ~np.isin(values, np.r_[scale.stand_ins, scale.heaps])
    channel = _fit_mixture(guesses[usual], values[usual], scale, apart)
    centre, spread = channel.predict(guesses, scale)
    misses = (np.abs(scale(values) - centre) / spread)[channel.judge(guesses, values, scale)[0] < 0]
    return replace(channel, margin=float(np.quantile(misses, 0.95))) if len(misses) >= _LEAST_FOR_INTERVALS else channel


def _fit_mixture(guesses: np.ndarray, values: np.ndarray, scale: Scale, apart: float) -> Channel:
    count = guesses.shape[1]
    counts = np.histogram(scale(values), len(_GRID), (_GRID[0], _GRID[-1]))[0] / max(1, len(values))
    cell = _GRID[1] - _GRID[0]
    density = (
        gaussian_filter1d(
            counts, max(0.2, np.median(scale.slope(values)) * scale.step / 2 if len(values) else 0) / cell
        )
        / cell
    )
    shares = np.r_[0.8, np.full(len(_DECIMALS), 0.01), np.full(2 * len(_UNITS), 0.001), 0.01, 0.01]
    channel = Channel(
        np.r_[np.full(count, 1 / count), 0],
        np.zeros(4),
        4.0,
        shares,
        1.0 * (np.arange(len(shares)) > 0),
        density,
        np.zeros(2),
    )
    if len(values) < 5:
        return replace(channel, shares=1 - channel.errs)
    labels, centre = _Labels.of(values, scale, density), channel.expect(guesses)[0]
    start = np.log(1.3 * np.median(np.abs(labels.scores[:, 0] - centre)) + _LEAST_SPREAD)
    channel = replace(channel, widths=np.r_[start, 0, 0, 0], reach=np.quantile(centre, (0.02, 0.98)))
    for turn in range(_ROUNDS):
        channel, blame = _improved(channel, guesses, labels, toll=(3 + 0.002 * len(values)) * (turn >= _ROUNDS // 3))
    distance = blame.T @ (1 - blame[:, 0]) / (blame.sum(axis=0) + 1e-12)
    errs = channel.errs * (distance >= apart) * (channel.shares < 0.9 * _MOST_SHARE)
    proven = _look_like_errors(channel._densities(guesses, labels)[1], labels.scores, blame)
    return replace(channel, errs=errs * np.where(proven, 1, _UNPROVEN))


def _look_like_errors(standard: np.ndarray, scores: np.ndarray, blame: np.ndarray) -> np.ndarray:
    """A long tail of right labels can be fitted with any of the components, so each must show its own sign.

    A factor leaves a valley between its rows and the ordinary ones, where a tail only falls. And its rows
    have several values, unlike the lowest mark of a scale. Swaps go both ways.
    """
    inwards = standard * np.sign(scores - scores[:, :1])
    near, between = (np.abs(inwards) < 1.2).sum(axis=0), (np.abs(inwards - 2.4) < 1.2).sum(axis=0)
    valley = near - between > 1.5 * np.sqrt(near + between)
    by_value = np.zeros((len(scores), _SWAPPED))
    np.add.at(by_value, np.unique(scores[:, 0], return_inverse=True)[1], blame[:, :_SWAPPED])
    varied = by_value.max(axis=0) < by_value.sum(axis=0) / 2
    upwards = blame[standard[:, 0] > 0, _SWAPPED].sum() / blame[:, _SWAPPED].sum()
    return np.r_[(valley & varied) | np.isin(FACTORS, _NEVER_NATURAL), abs(upwards - 0.5) < 0.3, True]


def _improved(channel: Channel, guesses: np.ndarray, labels: _Labels, toll: float) -> tuple[Channel, np.ndarray]:
    """One round, and each component's share of each row. A component must explain `toll` rows to stay."""
    densities, standard, variances = channel._densities(guesses, labels)
    squares, sides = standard**2, np.exp(2 * channel.skew * np.sign(standard))
    blame = densities * np.maximum(channel.shares, _BASE_SHARES) + 1e-300
    blame /= blame.sum(axis=1, keepdims=True)
    shares = np.clip((blame.sum(axis=0) - toll) / len(blame), 0, _MOST_SHARE)
    shares[0] = max(1 - shares[1:].sum(), _MOST_SHARE)
    scattered = blame[:, :_SWAPPED]
    counted = scattered > 1e-3
    freedom = max(_FREEDOMS, key=lambda one: scattered[counted] @ np.log(_student(squares[counted], one) + 1e-300))
    pull = scattered * (freedom + 1) / (freedom + squares)

    # A guess that never saw a row falls as that row's label rises, so a negative weight could read the label back.
    weight = (pull / variances / sides).sum(axis=1) + 1e-12
    wanted = (pull / variances / sides * labels.scores).sum(axis=1) / weight
    mean, level, root = weight @ guesses / weight.sum(), weight @ wanted / weight.sum(), np.sqrt(weight)
    count = len(mean)
    design = np.vstack([(guesses - mean) * root[:, None], 3 * np.eye(count)])
    slopes = nnls(design, np.r_[(wanted - level) * root, np.full(count, 3 / count)])[0]

    centre, spread = channel.expect(guesses)
    terms, own = channel._spread_terms(centre, guesses), spread[:, None] ** 2 / variances
    prior = np.array([0.1, 10, 30, 10])
    slope = terms.T @ (own * (pull * squares - scattered)).sum(axis=1) - prior * channel.widths
    curvature = 1.5 * (terms.T * (own * scattered).sum(axis=1)) @ terms + np.diag(prior)
    widths = channel.widths + np.clip(np.linalg.solve(curvature, slope), -0.5, 0.5)
    above, below = (np.sum((pull * squares * sides)[side]) + 20 for side in (standard > 0, standard < 0))
    skew = float(np.clip(np.log(above / below) / 6, -1, 1))
    weights = np.r_[slopes, level - mean @ slopes]
    return replace(channel, weights=weights, widths=widths, freedom=float(freedom), shares=shares, skew=skew), blame


def without_gross_errors(
    leave_out: LeaveOut, guesses: np.ndarray, values: np.ndarray, scale: Scale, apart: float
) -> np.ndarray:
    """(N,) targets in which gross errors and gaps give way to the guess. The first guess is refitted once."""
    guesses = guesses.copy()
    for last in (False, True):
        channel = fit_channel(guesses, values, scale, apart)
        (centre, spread), (odds, factor) = channel.predict(guesses, scale), channel.judge(guesses, values, scale)
        scores = np.where(
            np.isnan(values) | (odds > 0) & (factor == 0), centre, scale(values / FACTORS[factor * (odds > 0)])
        )
        reach = np.where(np.isin(values, scale.heaps), np.inf, 5 * (spread + _LEAST_SPREAD))
        targets = centre + np.clip(scores - centre, -reach, reach)
        if not last:
            guesses[:, 0] = leave_out(targets[:, None])[:, 0]
    return targets
