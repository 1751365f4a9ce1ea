"""The channel and E2L for tags. An item is a row and a tag, and each tag has a rate of being missed and of being added.

The belief in a tag is a logistic regression on the guesses of models that never saw the row, and on the row's other
tags. It is fitted through the channel, and each tag's weights and rates are drawn towards those of all tags.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, logit

from keras_selfish.core.self_training import LeaveOut

_MOST_RATES = np.array([0.7, 0.3])  # missed, added
_PARTNERS = 4
_MOST_ITEMS = 300_000
_LEAST_RATE = 0.002
_ROUNDS = 4
_WORTH_TRAINING = 0.08  # the share of tags that the channel doubts, from which on self-training pays
_USUAL_ERRORS = 0.04  # of a tag's rows, both ways. Clean tags must not make a few slips in another look like overlap.


@dataclass(frozen=True)
class Caution:
    """How far a tag's fitted rates count. Each range runs from not at all to in full, or the other way."""

    over_overlap: tuple[float, float]  # its errors, as a multiple of what overlap could pass for
    # A segment in which 70% of the rows truly have a tag fits many errors, and no overlap at all.
    errors: tuple[float, float]  # the share that is missed, plus the share of the given ones that is false
    flips: tuple[float, float]  # the share of all rows that would be wrong


CAUTIOUS, BOLD = Caution((2, 4), (0.15, 0.3), (0.04, 0.08)), Caution((0, 0.6), (1, 2), (0.5, 1))
OF_TABLES, OF_CONTENT = Caution((0.9, 1.6), (0.33, 0.45), (0.08, 0.13)), Caution((1.1, 1.8), (0.6, 0.8), (0.2, 0.3))


@dataclass(frozen=True)
class Belief:
    """A logistic regression for each tag, and the channel that it was fitted through."""

    weights: np.ndarray  # (tags, terms)
    rates: np.ndarray  # (tags, 2): the share of true tags that are missed, and of absent ones that are added

    def logits(self, terms: np.ndarray) -> np.ndarray:
        return np.einsum("ntk,tk->nt", terms, self.weights)

    def evidence(self, given: np.ndarray) -> np.ndarray:
        """(N, tags) what the labels add to the logits. `given` is 1, 0, or negative for no label."""
        missed, added = self.rates.T
        return np.select([given > 0, given == 0], [np.log((1 - missed) / added), np.log(missed / (1 - added))])


@dataclass(frozen=True)
class Channel:
    mean: np.ndarray  # (guesses, tags)
    unit: np.ndarray
    middle: np.ndarray  # (tags,) the score half-way between a perfect guess with the tag and one without
    alone: Belief  # from the guesses
    partners: np.ndarray  # (tags, few) the tags that go most with or against each; itself where there are no more
    together: Belief  # from the guesses and the other tags

    def terms(self, guesses: np.ndarray) -> np.ndarray:
        scores = ((guesses - self.mean) / self.unit - self.middle).transpose(0, 2, 1)
        return np.concatenate([np.ones_like(scores[..., :1]), scores], axis=2)

    def with_others(self, terms: np.ndarray, given: np.ndarray) -> np.ndarray:
        logits = self.alone.logits(terms)
        chances = expit(logits + self.alone.evidence(given))
        surprise, itself = chances - expit(logits), self.partners == np.arange(len(self.partners))[:, None]
        others = np.minimum(chances.sum(axis=1, keepdims=True) - chances, 5) - 1.5
        return np.concatenate([terms, others[..., None], surprise[:, self.partners] * ~itself], axis=2)

    def clues(self, guesses: np.ndarray, given: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The logit of each tag without its own label, and the evidence of that label."""
        return self.together.logits(self.with_others(self.terms(guesses), given)), self.together.evidence(given)


def fit_channel(guesses: np.ndarray, given: np.ndarray, caution: Caution) -> Channel:
    """From (N, guesses, tags), and (N, tags) labels that are negative in a row without one."""
    rows = np.flatnonzero(given[:, 0] >= 0)
    rows = rows[:: 1 + len(rows) // max(2000, _MOST_ITEMS // given.shape[1])]
    guesses, given = (guesses[rows].astype(float), given[rows]) if len(rows) else (guesses[:1], 0 * given[:1])
    count, tags = guesses.shape[1:]
    share = (given.sum(axis=0) + 0.5) / (len(given) + 1)
    # A perfect guess then differs by 1 between rows with and without the tag.
    unit = (guesses.std(axis=0) + 1e-4) / np.sqrt(share * (1 - share))
    nothing = Belief(np.empty((tags, 0)), np.empty((tags, 2)))
    channel = Channel(guesses.mean(axis=0), unit, 0.5 - share, nothing, np.empty((tags, 0), int), nothing)
    terms = channel.terms(guesses)
    alone = _fit_belief(terms, given, count, caution)
    channel = replace(channel, alone=alone, partners=_partners(given - _expected(alone, terms)))
    return replace(channel, together=_fit_belief(channel.with_others(terms, given), given, count, caution))


def _expected(belief: Belief, terms: np.ndarray) -> np.ndarray:
    missed, added = belief.rates.T
    return added + (1 - missed - added) * expit(belief.logits(terms))


def _partners(residuals: np.ndarray) -> np.ndarray:
    unit = residuals / (np.linalg.norm(residuals, axis=0) + 1e-9)
    # The largest product is set aside, since two rare tags may meet once by chance.
    strength = np.abs(unit.T @ unit) - np.outer(*[np.abs(unit).max(axis=0)] * 2)
    np.fill_diagonal(strength, 0)
    best = np.argsort(-strength, axis=1, kind="stable")[:, :_PARTNERS]
    clear = np.take_along_axis(strength, best, 1) > np.sqrt(2 * np.log(2 * len(best)) / len(residuals))
    return np.where(clear, best, np.arange(len(best))[:, None])


def _fit_belief(terms: np.ndarray, given: np.ndarray, guesses: int, caution: Caution) -> Belief:
    """Without gold, noise and overlap look alike. So errors count only as far as they exceed the model's own doubt."""
    most = _fit(terms, given, guesses)
    chances = expit(most.logits(terms))
    present, (missed, added) = chances.sum(axis=0) + 1e-9, most.rates.T
    overlap = (chances * (1 - chances)).sum(axis=0) / (present * (1 - present / (len(given) + 1))) + 1e-9
    # Both as shares of a tag's rows. A tag has the share of all tags, unless its own is clearly larger.
    false = added * (len(given) - present)
    own = missed + false / (false + (1 - missed) * present + 1e-9)
    errors = np.maximum(own - 2 * np.sqrt(own / present), np.average(own, 0, present))
    weight = np.interp(errors / overlap, caution.over_overlap, (0, 1)) * np.interp(errors, caution.errors, (1, 0))
    weight *= np.interp((missed * present + false) / len(given), caution.flips, (1, 0))
    rates = most.rates * weight[:, None]
    return _fit(
        terms, given, guesses, np.maximum(rates, _LEAST_RATE * np.c_[np.ones(len(rates)), given.mean(axis=0) + 1e-3])
    )


def _fit(terms: np.ndarray, given: np.ndarray, guesses: int, rates: np.ndarray | None = None) -> Belief:
    """Fisher scoring, for all tags at once. The `rates` are fitted too, unless they are given."""
    terms, given = np.ascontiguousarray(terms.transpose(1, 0, 2)), given.T
    tags, _, count = terms.shape
    share = (given.sum(axis=1) + 0.5) / (given.shape[1] + 1)
    rest = count - 1 - guesses
    widths = np.r_[2, np.full(guesses, 5.0), np.full(rest, 1.5), 1.2, 1.5]
    shared = np.r_[False, np.ones(guesses + min(rest, 1), bool), np.zeros(max(rest - 1, 0), bool), True, True]
    # Where the labels leave it open, a fit of the rates prefers a steep belief, and so the most noise.
    start = np.r_[0, np.full(guesses, (14 if rates is None else 8) / guesses), np.zeros(rest), 0, 0]
    point = np.tile(start, (tags, 1))
    usual = logit(_USUAL_ERRORS * np.c_[np.ones(tags), np.minimum(2 * share, 1)] / _MOST_RATES)
    point[:, count:] = usual
    is_guess = np.isin(np.arange(count + 2), 1 + np.arange(guesses))
    free = count + 2 * (rates is None)
    for pace in np.geomspace(1, 0.4, 25 if rates is None else 15):
        current = _MOST_RATES * expit(point[:, count:]) if rates is None else rates
        missed, added = current.T[..., None]
        chances = expit((terms @ point[:, :count, None])[..., 0])
        expected = added + (1 - missed - added) * chances
        slopes = terms * ((1 - missed - added) * chances * (1 - chances))[..., None]
        if rates is None:
            turning = current * (1 - current / _MOST_RATES)
            slopes = np.concatenate([slopes, np.stack([-chances, 1 - chances], axis=2) * turning[:, None]], axis=2)
        weighted = (slopes / (expected * (1 - expected) + 1e-9)[..., None]).transpose(0, 2, 1)
        centre = np.tile(np.where(shared, (point.sum(axis=0) + 0.3 * start) / (tags + 0.3), 0), (tags, 1))
        centre[:, count:] = np.maximum(point[:, count:].mean(axis=0), usual)
        pull = ((centre - point) / widths**2)[:, :free, None]
        gradient = weighted @ (given - expected)[..., None] + pull
        # A guess that never saw a row falls as that row's label rises, so a negative weight could read the label back.
        stuck = is_guess[:free] & (point[:, :free] <= 0) & (gradient[..., 0] < 0)
        stiffness = np.eye(free) * (widths[:free] ** -2 + 1e9 * stuck)[:, None]
        step = np.linalg.solve(weighted @ slopes + stiffness, gradient)[..., 0]
        point[:, :free] += (
            pace * step / np.maximum(1, (np.abs(step) / np.minimum(widths[:free], 3)).max(axis=1, keepdims=True))
        )
        point[:, is_guess] = np.maximum(point[:, is_guess], 0)
    return Belief(point[:, :count], _MOST_RATES * expit(point[:, count:]) if rates is None else rates)


def self_train(leave_out: LeaveOut, guesses: np.ndarray, given: np.ndarray, caution: Caution) -> np.ndarray | None:
    """Targets that follow the belief, to which the first guess is refitted in turn. None if the labels look right."""
    guesses, labelled = guesses.copy(), given[:, 0] >= 0
    for turn in range(_ROUNDS):
        channel = fit_channel(guesses, given, caution)
        targets = expit(np.add(*channel.clues(guesses, given)))
        if not turn and np.abs(targets - given)[labelled].sum() < _WORTH_TRAINING * given[labelled].sum():
            return None
        if turn < _ROUNDS - 1:
            guesses[:, 0] = leave_out(targets)
    return targets


# What E2L reads of an item. LABEL is 1, -1, or 0 for none.
BELIEF, EVIDENCE, LABEL, SUPPORT = range(4)
_PRIOR = np.array([[1, 0.5], [1, 0.5], [0, 1], [0, 1], [0, 1], [0, 0.3], [1, 0.7]])  # mean and width, for `_terms`
_BIAS_WIDTH = 0.8


@dataclass(frozen=True)
class TagE2L:
    """A logistic regression for rows without a label, and one for rows with one."""

    weights: np.ndarray  # (2, terms)
    bias: np.ndarray  # (3, tags), by LABEL

    def __call__(self, clues: np.ndarray) -> np.ndarray:
        """From (N, clues, tags) to (N, tags) chances."""
        label = clues[:, LABEL].astype(int)
        logits = np.einsum("ntk,nk->nt", _terms(clues), self.weights[np.abs(label[:, 0])])
        return expit(logits + self.bias[label, np.arange(label.shape[1])])


def _terms(clues: np.ndarray) -> np.ndarray:
    """(N, tags, terms). A very sure belief has a weight of its own, since people's errors may not bear it out."""
    belief, evidence, label, support = clues.transpose(1, 0, 2)
    mild = np.clip(belief, -3, 3)
    return np.stack([mild, evidence, label, support, np.ones_like(mild), mild * label, belief - mild], axis=2)


def train_e2l(clues: np.ndarray, truth: np.ndarray) -> TagE2L:
    """From any number of gold rows. With none, it adds the belief and the evidence."""
    tags, labelled = clues.shape[2], clues[:, LABEL, 0] != 0
    weights, bias = np.tile(_PRIOR[:, 0], (2, 1)), np.zeros(3 * tags)
    for part, rows in enumerate((~labelled, labelled)):
        terms = _terms(clues[rows]).reshape(-1, len(_PRIOR))
        cells = (clues[rows, LABEL].astype(int) % 3 * tags + np.arange(tags)).ravel()
        weights[part], its_bias = _regress(terms, cells, truth[rows].ravel(), 3 * tags)
        bias += its_bias
    return TagE2L(weights, bias.reshape(3, tags))


def _regress(terms: np.ndarray, cells: np.ndarray, truth: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The most probable weights, and a bias for each of `count` cells."""
    centre, width = np.r_[_PRIOR[:, 0], np.zeros(count)], np.r_[_PRIOR[:, 1], np.full(count, _BIAS_WIDTH)]

    def cost(strain: np.ndarray) -> tuple[float, np.ndarray]:
        weights, bias = np.split(centre + width * strain, [len(_PRIOR)])
        logits = terms @ weights + bias[cells]
        excess = expit(logits) - truth
        slope = np.r_[excess @ terms, np.bincount(cells, excess, count)]
        return np.logaddexp(0, logits).sum() - logits @ truth + strain @ strain / 2, slope * width + strain

    best = (
        centre + width * minimize(cost, np.zeros(len(centre)), jac=True, method="L-BFGS-B", options={"maxiter": 200}).x
    )
    return best[: len(_PRIOR)], best[len(_PRIOR) :]


def decide(chances: np.ndarray, given: np.ndarray, threshold: float, margin: np.ndarray) -> np.ndarray:
    """(N, tags) int8. A given label stands unless its chance is beyond the threshold by the margin."""
    return (chances > threshold + margin * np.select([given > 0, given == 0], [-1, 1])).astype(np.int8)


def expected_f1(labels: np.ndarray, chances: np.ndarray) -> float:
    return float(2 * np.sum(chances * labels) / (chances.sum() + labels.sum() + 1e-9))


def best_threshold(chances: np.ndarray) -> float:
    """Micro-F1 is highest at a threshold of half its own value (Lipton, Elkan and Naryanaswamy, 2014)."""
    ranked = np.sort(chances, axis=None)[::-1].astype(float)
    return float(np.max(np.cumsum(ranked) / (np.arange(1, len(ranked) + 1) + ranked.sum())))
