"""Several annotators' classes, numbers or tags: a poll, and the one label that sums up each row's votes."""

import dataclasses
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_selfish import console
from keras_selfish.core.votes import Votes
from keras_selfish.data.poll import Poll
from keras_selfish.data.problems import quoted, some
from keras_selfish.labels.classes import NO_PAIR
from keras_selfish.labels.kinds import CellLabels

OWN_LABEL = "label"  # the annotator who stands for the data's own labels


class _OfValues:
    """How votes on numbers or tags are summed up."""

    def __init__(self, labels: Any) -> None:
        self.labels = labels

    def text(self, value: Any) -> str:
        return str(self.labels.text(value))

    def with_pairs(self, given: np.ndarray, old: np.ndarray, paired: np.ndarray) -> Any:
        before, pairs = (old, paired) if paired.any() else (None, None)
        return dataclasses.replace(self.labels, given=given, before=before, paired=pairs)

    def outside(self, labels: np.ndarray, votes: Votes) -> np.ndarray:
        """Which rows' labels are beyond all of their votes."""
        theirs = labels[votes.rows]
        slack = 0.01 * np.abs(theirs)  # for a mean that was rounded
        above, below = (
            votes.by_row(side) == 0 for side in (theirs - slack <= votes.values, theirs + slack >= votes.values)
        )
        return (above | below).reshape(votes.count, -1).any(axis=1)

    def consensus(self, votes: Votes) -> np.ndarray:
        """The tags that at least half gave, or the mean number."""
        means = (votes.by_row(votes.values.astype(float)).T / np.maximum(votes.sizes, 1)).T
        if means.ndim == 2:
            return means >= 0.5
        return np.array([float(f"{mean:.12g}") for mean in means.tolist()])  # so that equal votes give themselves


class _OfClasses(_OfValues):
    def text(self, value: Any) -> str:
        return str(self.labels.names[value])

    def with_pairs(self, given: np.ndarray, old: np.ndarray, paired: np.ndarray) -> Any:
        return dataclasses.replace(
            self.labels, given=given, before=np.where(paired, old, NO_PAIR) if paired.any() else None
        )

    def outside(self, labels: np.ndarray, votes: Votes) -> np.ndarray:
        return votes.by_row(labels[votes.rows] == votes.values) == 0

    def consensus(self, votes: Votes) -> np.ndarray:
        """The commonest class; of several, that of the annotator who comes first."""
        classes = len(self.labels.names)
        pairs, firsts, counts = np.unique(votes.rows * classes + votes.values, return_index=True, return_counts=True)
        commonest, pairs = np.zeros(votes.count, np.int64), pairs[np.lexsort((-firsts, counts))]
        commonest[pairs // classes] = pairs % classes
        return commonest


_RULES = {"classes": _OfClasses, "numbers": _OfValues, "tags": _OfValues}


def take_poll(
    labels: CellLabels, own: np.ndarray, gold: np.ndarray, rows: np.ndarray, annotators: Sequence[str], merge: bool
) -> tuple[CellLabels, Poll]:
    """Part the rows' labels from the votes, which follow them in `labels`.

    Args:
        labels: Of N rows, and then of V votes.
        own: (N,) which rows came with a label. The others' entries mean nothing, unless a person checked them.
        gold: (N,) bool.
        rows: (V,) the row of each vote, or -1 for one that is left out.
        annotators: (V,) names.
        merge: Whether an annotator's lines on one row are one vote of several tags.
    """
    count, rules = len(own), _RULES[labels.kind](labels)
    first = labels.unchecked(np.r_[gold, np.zeros(len(rows), bool)])  # a checked label is no vote
    present = dataclasses.replace(labels, given=first).has_label
    kept = np.flatnonzero(present[count:] & (rows >= 0))
    number_of: dict[str, int] = {}
    who = np.array([number_of.setdefault(annotators[vote], len(number_of)) for vote in kept.tolist()], np.int64)
    votes, repeats = _one_each(Votes(rows[kept], who, first[count:][kept], count, len(number_of)), merge)
    usable, old, names, voted = own & present[:count], first[:count], list(number_of), votes.sizes > 0
    # Labels that never lie outside their rows' votes are among them or sum them up, and must not count twice.
    joining = usable if rules.outside(old, votes)[usable & voted].any() else usable & ~voted
    if joining.any():
        names.append(OWN_LABEL + "'" * (OWN_LABEL in names))
        votes, repeats = _joined(votes, np.flatnonzero(joining), old[joining]), np.r_[repeats, 0]
    old[~usable] = labels.absent(1, labels.scheme(np.zeros(len(first), bool))).given
    old[voted & ~usable] = rules.consensus(votes)[voted & ~usable]
    given = old.copy()
    given[gold] = labels.given[:count][gold]
    return rules.with_pairs(given, old, gold & (voted | usable)), Poll(votes, names, repeats, usable | (own & gold))


def poll_of_labels(labels: Any) -> Poll:
    """Labels that come without votes are those of one annotator."""
    rows = np.flatnonzero(labels.has_label)
    votes = Votes(rows, np.zeros(len(rows), np.int64), labels.given[rows], len(labels.given), 1)
    return Poll(votes, [OWN_LABEL], np.zeros(1, np.int64), labels.has_label, is_of_labels=True)


def vote_text(labels: Any, value: Any) -> str:
    return _RULES[labels.kind](labels).text(value)


def summary(poll: Poll) -> list[str]:
    sizes, counts = poll.votes.sizes, np.bincount(poll.votes.annotators, minlength=len(poll.names))
    busiest = ", ".join(f"{quoted(poll.names[at])} {counts[at]:,}" for at in np.argsort(-counts, kind="stable")[:12])
    lines = [
        f"{len(poll.votes):,} votes: {' to '.join(map(str, sorted({sizes.min(), sizes.max()})))} for a row",
        f"Annotators: {len(counts):,}. Their votes: {busiest}{', ...' * (len(counts) > 12)}",
    ]
    return lines + [f"The data's own labels count as the annotator {quoted(OWN_LABEL)}"] * (OWN_LABEL in poll.names)


def warn_of_limits(poll: Poll) -> None:
    if twice := [name for name, repeats in zip(poll.names, poll.repeats, strict=True) if repeats]:
        console.warn(
            f"These annotators voted twice on a row: {some(twice, 10)}. "
            f"Only the last vote counts, which leaves out {poll.repeats.sum():,}."
        )
    spellings: dict[str, list[str]] = {}
    for name in poll.names:
        letters = "".join(unicodedata.normalize("NFKC", name).casefold().split())
        spellings.setdefault(letters.rstrip("."), []).append(name)
    if alike := [some(its) for its in spellings.values() if len(its) > 1]:
        console.warn(f"These annotators' names hardly differ, and count as different people: {'; '.join(alike[:5])}")
    if not poll.compares and poll.crowd is None:
        console.warn(
            "Hardly any row has several votes, so annotators cannot be compared with each other. The votes are "
            "repaired as plain labels are, and only features or gold can show who errs."
        )


def _one_each(votes: Votes, merge: bool) -> tuple[Votes, np.ndarray]:
    """Sorted, with each annotator's last vote on a row; and how many of each annotator's that leaves out."""
    votes = votes.only(np.lexsort((votes.annotators, votes.rows)))
    starts = np.flatnonzero(np.diff(votes.rows * votes.crowd + votes.annotators, prepend=-1))
    last = votes.only(np.r_[starts[1:], len(votes)][: len(starts)] - 1)
    if merge and votes.values.ndim == 2 and votes.values.sum(axis=1).max(initial=0) == 1:
        return dataclasses.replace(last, values=np.maximum.reduceat(votes.values, starts)), np.zeros(votes.crowd, int)
    before, after = (np.bincount(one.annotators, minlength=votes.crowd) for one in (votes, last))
    return last, before - after


def _joined(votes: Votes, rows: np.ndarray, values: np.ndarray) -> Votes:
    """With one more annotator."""
    who = np.r_[votes.annotators, np.full(len(rows), votes.crowd)]
    both = Votes(np.r_[votes.rows, rows], who, np.r_[votes.values, values], votes.count, votes.crowd + 1)
    return both.only(np.argsort(both.rows, kind="stable"))
