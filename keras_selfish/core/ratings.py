"""Votes on numbers. A vote is its annotator's bias + gain × the true value + noise, or now and then a gross error.

Votes cannot show that a whole crowd is too mild or too high. So the level and scale are those of the mean vote, and
nothing is drawn towards the middle: an estimate differs from the mean vote only in having less noise.
All values are in units of the votes' own spread, around their median.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import nnls

from keras_selfish.core.votes import STRANGER, Votes

_ROUNDS = 20
_KNOT_VOTES, _MOST_KNOTS = 200, 10
_COARSE_STEPS = 25
_GROSS_SPREADS = 8  # how much wider than the noise gross errors are, at the least
_GROSS_PRIOR = 50  # votes with the crowd's share of gross errors, in each annotator's record
_ODD_SHARE, _ODD_VARIANCE = 0.1, 30  # of annotators who are unlike the others
_LINE_ROWS, _INTERVAL_ROWS = 5, 19  # of gold
_LINE_WIDTH, _CLEAR_GAIN = 0.5, 4  # the prior of its weights; a fall in χ²
_TINY = 1e-12


@dataclass(frozen=True)
class Consensus:
    levels: np.ndarray  # (N,)
    precision: np.ndarray  # (N,) of the levels
    sound: np.ndarray  # (V,) the chance that a vote is no gross error
    noise: np.ndarray  # (V,) its variance
    weights: np.ndarray  # (V,) the precision that it gives its row
    sums: np.ndarray  # (V,) that, times the value that it points to


@dataclass(frozen=True)
class Habits:
    """Of each annotator, and lastly of a stranger."""

    bias: np.ndarray
    gain: np.ndarray
    variance: np.ndarray  # of the noise, before `profile`
    gross: np.ndarray  # the share of gross errors
    profile: np.ndarray  # (2, knots): values, and the factor by which the noise's spread differs there
    rounding: float  # the least variance, where votes are on a coarse scale

    def noise(self, annotators: np.ndarray | int, levels: np.ndarray) -> np.ndarray:
        return np.maximum(self.variance[annotators] * np.interp(levels, *self.profile) ** 2, self.rounding)

    def consensus(self, votes: Votes) -> Consensus:
        """The E-step."""
        who, rows, levels = votes.annotators, votes.rows, middle_votes(votes)
        gain, shifted, doubt = self.gain[who], votes.values - self.bias[who], self.noise(STRANGER, levels)
        for _ in range(3):
            noise = self.noise(who, levels[rows])
            sound = _sound(shifted - gain * levels[rows], noise + gain**2 * doubt[rows], self.gross[who])
            weights, sums = sound * gain**2 / noise, sound * gain * shifted / noise
            precision = votes.by_row(weights)
            # Where no vote says much, the gains are too rough to divide by.
            lacking = np.maximum(0.25 / self.noise(STRANGER, levels) - precision, 0)
            doubt = 1 / (precision + lacking)
            levels = (votes.by_row(sums) + lacking * levels) * doubt
        return Consensus(levels, 1 / doubt, sound, noise, weights, sums)


def _sound(misses: np.ndarray, variances: np.ndarray, gross: np.ndarray | float) -> np.ndarray:
    """The chance that a miss is from a normal distribution, and not from a wide Cauchy one."""
    wide = np.maximum(_GROSS_SPREADS * np.sqrt(variances), 1)
    ordinary = (1 - gross) * np.exp(-(misses**2) / variances / 2) / np.sqrt(variances)
    return np.maximum(ordinary / (ordinary + gross * np.sqrt(2 / np.pi) / (wide + misses**2 / wide)), _TINY)


def middle_votes(votes: Votes) -> np.ndarray:
    """Medians; of two middle votes, the less extreme."""
    ordered, sizes = np.r_[votes.values[np.lexsort((votes.values, votes.rows))], 0], votes.sizes
    starts = np.cumsum(sizes) - sizes
    low, high = ordered[starts + (sizes - 1) // 2], ordered[starts + sizes // 2]
    return np.where(sizes, np.where(np.abs(low) < np.abs(high), low, high), 0)


def fit_habits(votes: Votes) -> Habits:
    """From how each vote differs from the other votes on its row."""
    votes, everyone = votes.only(votes.sizes[votes.rows] > 1), np.ones(votes.crowd + 1)
    if not len(votes):
        return Habits(0 * everyone, everyone, everyone, 0.01 * everyone, np.array([[0.0], [1.0]]), _TINY)
    misses, steps = np.square(votes.values - middle_votes(votes)[votes.rows]), np.diff(np.unique(votes.values))
    rounding = max(min(steps.min(initial=np.inf) ** 2 / 6, 2 * misses.mean()), _TINY)
    variance = max(np.minimum(misses, 9 * np.quantile(misses, 0.9)).mean(), rounding)
    habits = Habits(0 * everyone, everyone, variance * everyone, 0.01 * everyone, np.array([[0.0], [1.0]]), rounding)
    for _ in range(_ROUNDS):
        habits = _improved(habits, votes, is_coarse=len(steps) < _COARSE_STEPS)
    return habits


def _improved(habits: Habits, votes: Votes, is_coarse: bool) -> Habits:
    """Half a Newton step for each habit, drawn towards the crowd's as far as annotators prove alike."""
    found, who, rows = habits.consensus(votes), votes.annotators, votes.rows
    total, levels, gain = votes.by_row(found.weights)[rows], found.levels[rows], habits.gain[who]
    precision = np.maximum(total - found.weights, 1e-9 * total + _TINY)  # of the row's other votes
    others = (votes.by_row(found.sums)[rows] - found.sums) / precision
    misses, variance = votes.values - habits.bias[who] - gain * others, found.noise + gain**2 / precision
    weight = found.sound * (precision * (1 + found.noise) > 0.01) / variance
    surprise, known = weight * found.noise * (misses**2 / variance - 1) / 2, weight * found.noise**2 / variance / 2

    def stepped(values: np.ndarray, score: np.ndarray, information: np.ndarray, most: float) -> np.ndarray:
        information = votes.by_annotator(information) + _TINY
        step = np.clip(votes.by_annotator(score) / information, -most, most)
        return (values + _shrunk(values + step, information)) / 2

    counts, gains = votes.by_annotator(np.ones(len(votes))), habits.gain
    if np.count_nonzero(counts) > 2:  # it takes a third annotator to tell a gain from noise
        # The second term makes up for the noise in `others`, which would flatten the gain.
        gains = stepped(gains, weight * (misses * others + gain / precision), weight * levels**2, 1)
        gains /= np.average(gains, weights=counts * (gains > np.median(gains[who]) / 3) + _TINY)
    bias = stepped(habits.bias, weight * misses, weight, np.inf)
    bias -= gains * np.average(bias[who] + (gains[who] - 1) * levels, weights=found.sound)
    variances = np.maximum(np.exp(stepped(np.log(habits.variance), surprise, known, 3)), habits.rounding / 4)
    slips = votes.by_annotator(1 - found.sound)
    gross = (slips + _GROSS_PRIOR * (slips.sum() + 0.1) / (len(votes) + 10)) / (counts + _GROSS_PRIOR)
    # On a coarse scale, how far a row's votes lie apart decides its level, and so cannot be read from it.
    profile = habits.profile if is_coarse else _stepped_profile(habits.profile, levels, surprise, known)
    return Habits(bias, gains, variances, np.minimum(gross, 0.3), profile, habits.rounding)


def _shrunk(values: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Empirical Bayes. The prior has a wide part, so that odd annotators neither hide nor free the rest."""
    noise, scales = 1 / information, np.geomspace(1e-8, 10, 28)[:, None, None] * np.array([[1], [_ODD_VARIANCE]])
    middle = np.average(values, weights=1 / (noise + np.median(noise)))
    for _ in range(2):
        parts = np.exp(-np.square(values - middle) / (noise + scales) / 2) / np.sqrt(noise + scales)
        parts = parts * np.array([[1 - _ODD_SHARE], [_ODD_SHARE]]) + np.array([[0], [1e-300]])
        best = np.log(parts.sum(axis=1)).sum(axis=1).argmax()
        weights = parts[best] / parts[best].sum(axis=0) / (noise + scales[best])
        middle = np.average(values, weights=weights.sum(axis=0))
    return middle + (weights * scales[best]).sum(axis=0) * (values - middle)


def _bands(levels: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
    """Equal parts, from low to high, and the median of each."""
    parts = np.array_split(np.argsort(levels), np.clip(len(levels) // _KNOT_VOTES, 1, _MOST_KNOTS))
    return parts, np.array([np.median(levels[part]) for part in parts])


def _profile(knots: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """A spread that rises towards an end goes on rising, as that of prices does."""
    middle, ends, far = len(knots) // 2, [0, -1], 1e6
    rises = np.maximum(spreads[ends] - spreads[middle], 0) / (np.abs(knots[ends] - knots[middle]) + 1e-3)
    low, high = spreads[ends] + far * rises
    return np.stack([np.r_[knots[0] - far, knots, knots[-1] + far], np.r_[low, spreads, high]])


def _stepped_profile(profile: np.ndarray, levels: np.ndarray, score: np.ndarray, information: np.ndarray) -> np.ndarray:
    parts, knots = _bands(levels)
    known = np.array([information[part].sum() for part in parts]) + _TINY
    logs = 2 * np.log(np.interp(knots, *profile))
    logs = (logs + _shrunk(logs + np.clip([score[part].sum() for part in parts] / known, -3, 3), known)) / 2
    return _profile(knots, np.exp((logs - logs.mean()) / 2))


@dataclass(frozen=True)
class Forecast:
    """A model's outputs as one more annotator."""

    weights: np.ndarray  # (frames + 1,) from the frames and a constant to the expected level
    mean: float
    gain: float  # the share of the true values' variance that it explains
    profile: np.ndarray  # (2, knots): levels, and its spread there
    reach: np.ndarray  # (2,) the levels beyond which a model only pulls the rare extremes in

    def expect(self, frames: np.ndarray) -> np.ndarray:
        return frames @ self.weights[:-1] + self.weights[-1]

    def combine(self, frames: np.ndarray, votes: Votes, habits: Habits) -> tuple[np.ndarray, np.ndarray]:
        """Each row's estimate and its variance, from (N, frames) outputs and the votes."""
        found, expected = habits.consensus(votes), self.expect(frames)
        misses = expected - self.mean - self.gain * (found.levels - self.mean)
        noise = (4 * np.interp(found.levels, *self.profile) ** 2 + misses**2) / 5  # as for Student's t
        noise[(found.levels < self.reach[0]) | (found.levels > self.reach[1])] = np.inf
        precision = found.precision + self.gain**2 / noise
        alone = np.interp(expected, *self.profile) ** 2 / max(self.gain, 1e-6)
        # Nothing but the model can show that a lone vote is a gross error.
        sound = _sound(expected - found.levels, alone + 1 / found.precision, habits.gross[STRANGER]) > 0.1
        voted = (votes.sizes > 1) | ((votes.sizes == 1) & (sound | (self.gain < 0.5)))
        estimates = found.levels + self.gain * misses / noise / precision
        return np.where(voted, estimates, expected), np.where(voted, 1 / precision, alone)


def fit_forecast(frames: np.ndarray, levels: np.ndarray, precision: np.ndarray) -> Forecast:
    """`frames` are from models that never saw these rows."""
    wild = np.quantile(np.abs(levels), 0.995)
    kept = np.abs(levels) <= wild
    frames, levels, doubt, mean = frames[kept], levels[kept], 1 / precision[kept], float(levels[kept].mean())
    # An output that left a row out falls as that row's level rises, so a negative weight could read the level back.
    centred = frames - frames.mean(axis=0)
    slopes = nnls(centred, levels - mean)[0]
    weights, expected = np.r_[slopes, mean - frames.mean(axis=0) @ slopes], mean + centred @ slopes
    variance = max(levels.var() - np.median(doubt), levels.var() / 4, _TINY)
    gain = float(np.clip(expected.var() / variance, 1e-6, 0.99))
    misses, (parts, knots) = expected - mean - gain * (levels - mean), _bands(levels)
    spreads = np.sqrt([max(np.mean(misses[part] ** 2), gain * (1 - gain) * variance) for part in parts])
    return Forecast(weights, mean, gain, _profile(knots, spreads), np.quantile(levels, (0.03, 0.97)))


@dataclass(frozen=True)
class Line:
    """What gold adds to the estimates: their level and scale, the model's say, and how far they really miss."""

    weights: np.ndarray  # of `_terms`
    misfit: float = 0.0  # a variance that gold shows, and the votes do not
    reach: float = 1.96  # of a 95% interval, in standard errors

    def __call__(self, estimates: np.ndarray, variances: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """(N, 3): the steps from each estimate to the best guess, and to the ends of its interval."""
        margins = self.reach * np.sqrt(variances + self.misfit)
        return (_terms(estimates, expected) @ self.weights)[:, None] + margins[:, None] * [0, -1, 1]


def _terms(estimates: np.ndarray, expected: np.ndarray) -> np.ndarray:
    return np.c_[np.ones(len(estimates)), estimates, np.clip(expected - estimates, -2, 2)]


def fit_line(estimates: np.ndarray, variances: np.ndarray, expected: np.ndarray, truth: np.ndarray) -> Line:
    """Weighted least squares on any number of gold rows. It is used only if it clearly helps rows that it left out."""
    terms, errors = _terms(estimates, expected), truth - estimates
    if len(truth) < _LINE_ROWS:
        return Line(np.zeros(terms.shape[1]))
    misses, spreads = errors, np.sqrt(variances + _misfit(errors, variances))
    for _ in range(3):
        # One slip of the checker must not turn the line.
        weighted = terms.T / np.maximum(spreads, np.abs(misses) / 3) ** 2
        solver = np.linalg.solve(weighted @ terms + np.eye(terms.shape[1]) / _LINE_WIDTH**2, weighted)
        misses = (errors - terms @ solver @ errors) / np.maximum(1 - np.einsum("nk,kn->n", terms, solver), 1e-3)
        spreads = np.sqrt(variances + _misfit(misses, variances))
    gains = np.minimum(np.square(errors / spreads), 25) - np.minimum(np.square(misses / spreads), 25)
    weights, misses = (solver @ errors, misses) if gains.sum() > _CLEAR_GAIN else (np.zeros(len(solver)), errors)
    line = Line(weights, _misfit(misses, variances))
    if len(truth) < _INTERVAL_ROWS:
        return line
    scores = np.abs(misses) / np.sqrt(variances + line.misfit)
    return replace(line, reach=float(np.quantile(scores, np.linspace(0.93, 0.97, 9), method="weibull").mean()))


def _misfit(misses: np.ndarray, variances: np.ndarray) -> float:
    """From a median, which for the square of a normal miss is 0.455 of its variance."""
    return max(float(np.median(misses**2 / 0.455 - variances)), 0.0)
