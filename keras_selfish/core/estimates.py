"""E2L for numbers: a best guess of each row's true number, with a 95% interval, as standard scores.

Without gold, nothing tells how much of a label's distance from the model is noise, and how much is what the model
misses. `noise_share` is then assumed. Gold replaces the assumption by a regression, and gives conformal intervals.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from keras_selfish.core.numbers import FACTORS, Channel, Scale

# What E2L reads of a row. LABEL and MENDED are NaN where there is none.
ODDS, FACTOR, LABEL, MENDED, CENTRE, MARGIN, SUPPORT = range(CLUES := 7)
# What it says: the log odds of a gross error, and three scores. These count from the label over FACTORS[DIVISOR], so
# that a label which needs no change keeps every digit; or from 0, if DIVISOR is NO_LABEL.
ODDS_OUT, DIVISOR, ESTIMATE, LOW, HIGH = range(OUTPUTS := 5)
NO_LABEL = -1
_BUMPS = np.arange(-2.5, 2.6, 0.5)  # from which a curve of the label is made
_BLANK_TERMS, _TERMS = 4, 5 + len(_BUMPS)
# Of the weights of `_terms`, for a curve that is straight, gentle or free.
_PRIOR_WIDTHS = [np.r_[0.5, 0.5, 0.3, 0.1, 0.5, np.full(len(_BUMPS), width)] for width in (0.02, 0.1, 0.3)]
_LEAST_ROWS = 19  # whose largest error bounds 95% of others
_MOSTLY_EXACT = 0.75


def clues_of(
    guesses: np.ndarray, support: np.ndarray, values: np.ndarray, channel: Channel, scale: Scale
) -> np.ndarray:
    """(N, CLUES). `support` is the guess of a model that learnt from gold alone."""
    (odds, factor), (centre, spread) = channel.judge(guesses, values, scale), channel.predict(guesses, scale)
    label, mended = np.clip(scale(values), -1e9, 1e9), np.where(factor > 0, scale(values / FACTORS[factor]), np.nan)
    return np.c_[odds, factor, label, mended, centre, spread * channel.margin, support]


@dataclass(frozen=True)
class NumberE2L:
    weights: np.ndarray  # of `_terms`: from a label to the truth
    blank_weights: np.ndarray  # from the model's guess to the truth
    reach: float = np.nan  # of the interval around a label's estimate, in margins; NaN if gold has not measured it
    blank_reach: float = 1.0
    misfit: float = 0.0  # a variance that gold shows, and the labels do not
    odds_shift: float = 0.0

    def __call__(self, clues: np.ndarray) -> np.ndarray:
        """(N, OUTPUTS)"""
        gross, divisor, label = self.reading(clues)
        centre, margin, blank = clues[:, CENTRE], clues[:, MARGIN], np.isnan(label)
        terms, origin = _terms(clues, label), np.nan_to_num(label)
        guess = centre + terms[:, :_BLANK_TERMS] @ self.blank_weights - origin
        estimate, guess_reach = np.where(blank, guess, terms @ self.weights), self.blank_reach * margin
        if np.isnan(self.reach):  # any share of the distance may be noise
            middle = estimate + (0.5 - self.weights[_BLANK_TERMS]) * terms[:, _BLANK_TERMS]
            reach = np.sqrt(margin**2 / 4 + terms[:, _BLANK_TERMS] ** 2 / 3 + 4 * self.misfit)
        else:
            middle, reach = estimate, self.reach * margin
        ends, guess_ends = middle + [[-1], [1]] * reach, guess + [[-1], [1]] * guess_reach
        low, high = np.where(blank, guess_ends, ends)
        # The interval also holds the reading that was not chosen, unless that is unlikely.
        other = np.where(gross > 0.5, clues[:, LABEL] - origin, guess_ends)
        other = np.where(np.minimum(gross, 1 - gross) > 0.05, other, estimate)
        return np.c_[
            clues[:, ODDS] + self.odds_shift, divisor, estimate, np.fmin(low, other[0]), np.fmax(high, other[1])
        ]

    def reading(self, clues: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The chance of a gross error, the index of the divisor, and the label's score once divided, or NaN."""
        gross = np.where(np.isnan(clues[:, LABEL]), 0, expit(clues[:, ODDS] + self.odds_shift))
        label = np.where(gross > 0.5, clues[:, MENDED], clues[:, LABEL])
        return gross, np.where(np.isnan(label), NO_LABEL, clues[:, FACTOR] * (gross > 0.5)), label


def as_numbers(outputs: np.ndarray, given: np.ndarray, scale: Scale) -> np.ndarray:
    """(3, N): the estimate and the ends of its interval, from what E2L said of rows with these labels."""
    divisor, steps = outputs[:, DIVISOR].astype(int), outputs[:, ESTIMATE:].T
    start = np.where(divisor == NO_LABEL, scale.inverse(np.zeros(1)), given / FACTORS[divisor])
    numbers = scale.rounded(scale.inverse(scale(start) + steps), further=2)
    return np.where((steps == 0) & (divisor >= 0), np.where(divisor == 0, start, scale.rounded(start)), numbers)


def _terms(clues: np.ndarray, label: np.ndarray) -> np.ndarray:
    centre = clues[:, CENTRE]
    label = np.where(np.isnan(label), centre, label)
    plain = np.ones_like(centre), centre, clues[:, SUPPORT] - centre, np.minimum(centre**2, 9), centre - label
    return np.column_stack([*plain, np.exp(-2 * (np.clip(label, -3, 3)[:, None] - _BUMPS) ** 2)])


def fenced(truth: np.ndarray) -> np.ndarray:
    """Gold's scores, with none so far from the others that one slip of the checker would decide a regression."""
    low, high = np.quantile(truth, (0.1, 0.9)) if len(truth) else (0, 0)
    reach = 4 * max(high - low, 2)
    return np.clip(truth, low - reach, high + reach)


def train_e2l(clues: np.ndarray, truth: np.ndarray, noise_share: float) -> NumberE2L:
    """From any number of gold rows, each without a label and perhaps again with its old one."""
    clues, blank, truth = clues.astype(float), np.isnan(clues[:, LABEL]), fenced(truth)
    e2l = NumberE2L(np.eye(_TERMS)[_BLANK_TERMS] * noise_share, np.zeros(_BLANK_TERMS))
    if blank.any():
        e2l = _with_blank_rows(e2l, clues[blank], truth[blank])
    if blank.all():
        return e2l
    clues, truth = clues[~blank], truth[~blank]
    e2l = replace(e2l, odds_shift=_odds_shift(clues, truth))
    label = e2l.reading(clues)[2]
    kept = ~np.isnan(label)
    errors, margin = (truth - label)[kept], clues[kept, MARGIN]
    if len(errors) >= _LEAST_ROWS / 2 and np.mean(np.abs(errors) < 1e-4) > _MOSTLY_EXACT:
        weights, misses = np.zeros(_TERMS), errors * (np.abs(errors) >= 1e-4)
    else:
        prior = np.eye(_TERMS)[_BLANK_TERMS] * noise_share
        fits = (_regress(_terms(clues, label)[kept], errors, prior, widths, margin) for widths in _PRIOR_WIDTHS)
        weights, misses = min(fits, key=lambda fit: fit[1] @ fit[1])
    if len(misses) >= _LEAST_ROWS:
        return replace(e2l, weights=weights, reach=_conformal(misses / margin))
    return replace(e2l, weights=weights, misfit=float(np.mean(misses**2)) if len(misses) else e2l.misfit)


def _with_blank_rows(e2l: NumberE2L, clues: np.ndarray, truth: np.ndarray) -> NumberE2L:
    """How far the truth lies from the model. Whatever more the labels do is noise, even if no old label is known."""
    errors, margin, count = truth - clues[:, CENTRE], clues[:, MARGIN], len(truth)
    terms = _terms(clues, clues[:, LABEL])[:, :_BLANK_TERMS]
    weights, misses = _regress(terms, errors, e2l.blank_weights, _PRIOR_WIDTHS[0][:_BLANK_TERMS], margin)
    if count < _LEAST_ROWS:
        return e2l
    if np.mean(misses**2) > (1 - 2 / count) * np.mean(errors**2):
        weights, misses = e2l.blank_weights, errors
    reach = _conformal(misses / margin)
    least, most = np.clip(1 - reach**2 * np.exp(np.array([4, -4]) / np.sqrt(count)), 0, 1)
    share = np.clip(e2l.weights[_BLANK_TERMS], least, most)
    misfit = max(0, reach**2 - 1) * np.mean(margin**2) / 4
    return NumberE2L(np.r_[weights, share, 0 * _BUMPS], weights, blank_reach=reach, misfit=float(misfit))


def _regress(
    terms: np.ndarray, wanted: np.ndarray, prior: np.ndarray, widths: np.ndarray, margin: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A Bayesian regression, and each row's error when it is left out."""
    rest, assumed = wanted - terms @ prior, np.sum(margin**2 / 4) / max(1, len(margin)) + 1e-6
    variance, change, misses = assumed, np.zeros_like(prior), rest
    for _ in range(3):
        solver = np.linalg.solve(terms.T @ terms + np.diag(variance / widths**2), terms.T)
        change = solver @ rest
        misses = (rest - terms @ change) / np.maximum(1 - np.einsum("nk,kn->n", terms, solver), 1e-3)
        variance = (misses @ misses + 2 * assumed) / (len(misses) + 2)
    return prior + change, misses


def _conformal(misses: np.ndarray) -> float:
    """A mean of the quantiles around 95%, which varies less from one sample of gold to the next than a single one."""
    return float(np.quantile(np.abs(misses), np.linspace(0.92, 0.98, 13), method="weibull").mean())


def _odds_shift(clues: np.ndarray, truth: np.ndarray) -> float:
    """An error is gross if it is beyond the margin, and the replacement would have been much nearer."""
    error = np.abs(clues[:, LABEL] - truth)
    replacement = np.where(np.isnan(clues[:, MENDED]), clues[:, CENTRE], clues[:, MENDED])
    gross = (error > clues[:, MARGIN]) & (np.abs(replacement - truth) < error / 2)
    shifts = np.linspace(-8, 2, 41)
    logits = (np.clip(clues[:, ODDS], -8, 8) + shifts[:, None]) * np.where(gross, -1, 1)
    return float(shifts[np.argmin(np.logaddexp(0, logits).sum(axis=1) + shifts**2 / 8)])
