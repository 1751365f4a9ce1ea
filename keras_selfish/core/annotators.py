"""How each annotator did, by what is believed of the rows in the end."""

from dataclasses import dataclass

import numpy as np

from keras_selfish.core.intervals import share_bounds
from keras_selfish.core.votes import Votes

CONTRARIAN, SPAMMER, CARELESS, BIASED, FEW_VOTES = "contrarian", "spammer", "careless", "biased", "few votes"
UNCHECKED = "unchecked"
_FEW_VOTES = 10
_WORSE = 1.5  # times the usual annotator's errors or spread, that a careless one is surely beyond
_LEAST_SLIPS, _MOST_CONFUSIONS = 3, 3


@dataclass(frozen=True)
class Grades:
    """Each array has an entry for every annotator."""

    figures: dict[str, np.ndarray]  # `low` and `high` bound the first of them
    remarks: np.ndarray  # one of the words above, or ""
    errors: np.ndarray  # the share of wrong answers, or the root mean square of the misses


def grade_choices(votes: Votes, beliefs: np.ndarray) -> Grades:
    """A spammer is right as often as votes that ignore the row would be, and a contrarian less often than that."""
    _, questions, answers = beliefs.shape
    (right, unsure), (given, true) = np.zeros((2, votes.crowd)), np.zeros((2, votes.crowd, questions, answers))
    for rows, its in votes.pieces(questions * answers):
        believed, chosen = beliefs[rows][its.rows], its.values[..., None] == np.arange(answers)
        agreed = (believed * chosen).sum(axis=2, dtype=float)
        right += its.by_annotator(agreed.sum(axis=1))[:-1]
        unsure += its.by_annotator((agreed * (1 - agreed)).sum(axis=1))[:-1]
        given += its.by_annotator(chosen)[:-1]
        true += its.by_annotator(believed)[:-1]
    counts = np.bincount(votes.annotators, minlength=votes.crowd)
    total = np.maximum(counts, 1) * questions
    accuracy, (low, high) = np.minimum(right / total, 1), share_bounds(np.minimum(right, total), total)
    chance = np.minimum((given * true).sum(axis=(1, 2)) / np.maximum(counts, 1) / total, 1 - 1e-6)
    kappa, most = ((share - chance) / (1 - chance) for share in (accuracy, high))
    usual_error, usual_kappa = (_usual(values, counts) for values in (1 - accuracy, kappa))
    careless = 1 - high > _WORSE * usual_error
    guessing = (kappa < usual_kappa / 4) & (most < usual_kappa / 2) & (high < 1 - usual_error)
    # One annotator in forty would fall below a bound by chance, so a contrarian is twice as far down.
    found = [counts < _FEW_VOTES, 2 * high - accuracy < chance, guessing, careless]
    remarks = np.select(found, [FEW_VOTES, CONTRARIAN, SPAMMER, CARELESS], "")
    # The beliefs may err too, and alike on many rows.
    low, high = np.maximum(low - unsure / total, 0), np.minimum(high + unsure / total, 1)
    return Grades({"accuracy": accuracy, "low": low, "high": high}, remarks, 1 - accuracy)


def confusions(votes: Votes, truth: np.ndarray, answers: int) -> list[list[tuple[int, int, int, float]]]:
    """Each annotator's commonest slips: a question, its (N, questions) `truth`, the answer given, and how often."""
    questions = truth.shape[1]
    cases = (votes.annotators[:, None] * questions + np.arange(questions)) * answers + truth[votes.rows]
    kinds, totals = np.unique(cases, return_counts=True)
    slips, counts = np.unique((cases * answers + votes.values)[votes.values != truth[votes.rows]], return_counts=True)
    shares = counts / totals[np.searchsorted(kinds, slips // answers)]
    found: list[list[tuple[int, int, int, float]]] = [[] for _ in range(votes.crowd)]
    order = np.argsort(-counts * shares, kind="stable")
    order = order[(counts[order] >= _LEAST_SLIPS) & (shares[order] >= 0.1)]
    places = np.transpose(np.unravel_index(slips[order], (votes.crowd, questions, answers, answers))).tolist()
    for (who, question, true, given), share in zip(places, shares[order].tolist(), strict=True):
        if len(found[who]) < _MOST_CONFUSIONS:
            found[who].append((question, true, given, share))
    return found


def grade_numbers(votes: Votes, estimates: np.ndarray, variances: np.ndarray) -> Grades:
    """A spammer's numbers do not follow the rows' values, and a contrarian's run against them."""
    counts = np.bincount(votes.annotators, minlength=votes.crowd)

    def mean(values: np.ndarray) -> np.ndarray:
        return votes.by_annotator(values)[:-1] / np.maximum(counts, 1)

    misses = votes.values - estimates[votes.rows]
    bias = mean(misses)
    # An estimate leans towards its own votes, which hides as much of their noise as it is unsure.
    spread = np.sqrt(mean(np.square(misses - bias[votes.annotators]) + variances[votes.rows]))
    margin = 1.96 * spread / np.sqrt(np.maximum(counts - 1, 1))
    # Ranks, since one gross error would decide a plain correlation.
    theirs, ours = (_ranks(values) for values in (votes.values, estimates[votes.rows]))
    theirs, ours = theirs - mean(theirs)[votes.annotators], ours - mean(ours)[votes.annotators]
    following = mean(theirs * ours) / np.sqrt(mean(theirs**2) * mean(ours**2) + 1e-12)
    doubt, usual_spread = 2 / np.sqrt(np.maximum(counts, 1)), _usual(spread, counts)
    found = {
        FEW_VOTES: counts < _FEW_VOTES,
        CONTRARIAN: following + 1.5 * doubt < 0,
        SPAMMER: (following + doubt < _usual(following, counts) / 2) & (spread > usual_spread),
        CARELESS: spread * (1 - doubt / 2) > _WORSE * usual_spread + 1e-9 * np.abs(estimates).max(),
        BIASED: np.abs(bias) - margin > usual_spread + 1e-9 * np.abs(estimates).max(),
    }
    figures = {"bias": bias, "spread": spread, "low": bias - margin, "high": bias + margin}
    return Grades(figures, np.select(list(found.values()), list(found), ""), np.hypot(bias, spread))


def _ranks(values: np.ndarray) -> np.ndarray:
    return np.searchsorted(np.sort(values), values) / len(values)


def _usual(values: np.ndarray, counts: np.ndarray) -> float:
    """Of the median annotator, among whom those with few votes count for less."""
    return float(np.quantile(values, 0.5, weights=np.minimum(counts, 100), method="inverted_cdf"))
