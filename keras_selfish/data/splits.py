"""Which rows a model may learn from. Every split keeps an object on one side."""

import zlib
from dataclasses import dataclass

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.errors import InputError
from keras_selfish.settings import GoldSettings


@dataclass(frozen=True)
class Split:
    """The rows as one primary model sees them. Each array is ascending."""

    train: np.ndarray  # labels in doubt
    fit: np.ndarray  # trusted labels that the primary may train on: gold and reviewed rows
    held: np.ndarray  # gold that it must never see, since E2L and every estimate are fitted there


def random_stream(*key: int | str) -> np.random.Generator:
    """Random numbers that depend on `key` alone, so that a resumed run draws what an undisturbed one would."""
    return np.random.default_rng([zlib.crc32(part.encode()) if isinstance(part, str) else part for part in key])


def train_rows(data: Dataset) -> np.ndarray:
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
    groups, strata = data.groups[gold], strata[gold]
    if settings.folds > 1:
        folds = assign_folds(groups, strata, settings.folds, rng)
        held_masks = [folds == fold for fold in np.unique(folds)]
    else:
        share = min(settings.held_share, (settings.held_max or len(gold)) / len(gold))
        held_masks = [spread_groups(groups, strata, rng) < share]
    if len(np.unique(groups[np.any(held_masks, axis=0)])) < 2:
        raise InputError("Too little gold: at least two objects must be held out. Add gold, or raise gold.held_share.")
    train = train_rows(data)
    return [Split(train, np.union1d(gold[~held], data.reviewed), gold[held]) for held in held_masks]
