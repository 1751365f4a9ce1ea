"""Which rows a model may learn from. Every split keeps an object on one side."""

import zlib
from dataclasses import dataclass, field

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.settings import GoldSettings

_LEAST_HELD_OBJECTS = 2  # E2L is checked on objects that it did not train on


@dataclass(frozen=True)
class Split:
    """The role of each row for one primary model. Each array is ascending."""

    doubted: np.ndarray  # their labels may be changed
    trusted: np.ndarray  # the primary may learn from these as they are: gold and reviewed rows
    held_out: np.ndarray  # gold that it must never see, since E2L and every estimate are fitted there
    # Doubted rows that it never trains on, so that its agreement with them is not memory.
    unseen: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    @classmethod
    def of_new_rows(cls, data: Dataset) -> "Split":
        rows = doubted_rows(data)
        return cls(rows, rows[:0], rows[:0], rows)

    def may_remember(self, rows: np.ndarray) -> np.ndarray:
        """Which of `rows` the primary trained on while their labels were in doubt."""
        return np.isin(rows, self.doubted) & ~np.isin(rows, self.unseen)


def random_stream(*key: int | str) -> np.random.Generator:
    """Random numbers that depend on `key` alone, so that a resumed run draws what an undisturbed one would."""
    return np.random.default_rng([zlib.crc32(part.encode()) if isinstance(part, str) else part for part in key])


def doubted_rows(data: Dataset) -> np.ndarray:
    return np.setdiff1d(np.flatnonzero(~data.gold), data.reviewed)


def spread_groups(groups: np.ndarray, strata: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A place in [0, 1) for each row: one per group, and evenly spread within each stratum."""
    _, first_rows, group_of_row = np.unique(groups, return_index=True, return_inverse=True)
    places = np.empty(len(first_rows))
    for stratum in np.unique(strata[first_rows]):
        members = rng.permutation(np.flatnonzero(strata[first_rows] == stratum))
        places[members] = (np.arange(len(members)) + rng.random()) / len(members)
    return places[group_of_row]


def assign_folds(groups: np.ndarray, strata: np.ndarray, folds: int, rng: np.random.Generator) -> np.ndarray:
    """A fold for each row. No fold is empty unless there are fewer groups than folds."""
    places, rank = np.unique(spread_groups(groups, strata, rng), return_inverse=True)
    return rank * min(folds, len(places)) // len(places)


def split_gold(data: Dataset, strata: np.ndarray, settings: GoldSettings, rng: np.random.Generator) -> list[Split]:
    """One split for each primary model. No gold row is held out twice."""
    gold = np.flatnonzero(data.gold)
    if not len(gold):
        return [Split(doubted_rows(data), data.reviewed, gold)]
    groups, strata = data.groups[gold], strata[gold]
    if settings.folds > 1:
        folds = assign_folds(groups, strata, settings.folds, rng)
        held_masks = [folds == fold for fold in np.unique(folds)]
    else:
        share = min(settings.held_share, (settings.held_max or len(gold)) / len(gold))
        places = spread_groups(groups, strata, rng)
        held_masks = [(places < share) | (places <= np.unique(places)[:_LEAST_HELD_OBJECTS][-1])]
    doubted = doubted_rows(data)
    return [Split(doubted, np.union1d(gold[~held], data.reviewed), gold[held]) for held in held_masks]
