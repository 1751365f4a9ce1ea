"""Which rows the primary learns from, and which of them it forgets together."""

from dataclasses import dataclass

import numpy as np

from keras_selfish.tasks.items.copies import Piles, first_of_linked

MOST_ROWS = 100_000
_MOST_VALUES = 100_000_000  # rows × their features or frames
_STRATUM_ROWS = 10  # that a sample always holds


@dataclass(frozen=True)
class Memory:
    """The rows that a primary learnt from, with their evolution run backwards."""

    rows: np.ndarray  # ascending
    places: np.ndarray  # of each in `frames`, which copies share
    frames: np.ndarray

    def undo(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of `rows` it holds, and their frames from models that never saw them."""
        at = np.minimum(np.searchsorted(self.rows, rows), len(self.rows) - 1)
        seen = self.rows[at] == rows
        return seen, self.frames[self.places[at[seen]]]


def leave_out_groups(objects: np.ndarray, piles: Piles) -> np.ndarray:
    """A copy would give a row's label away, as another row of its object would."""
    everyone = np.arange(len(objects))
    _, first_rows, object_of = np.unique(objects, return_index=True, return_inverse=True)
    # A model that left out an object with most of the rows would know nothing, so its rows are left out singly.
    kin = np.where(np.bincount(object_of)[object_of] > len(objects) / 2, everyone, first_rows[object_of])
    copied = np.where(piles.placeholder, everyone, piles.first)
    return first_of_linked(np.tile(everyone, 2), np.r_[copied, kin], len(objects))


def draw_sample(
    strata: np.ndarray, trusted: np.ndarray, groups: np.ndarray, width: int, rng: np.random.Generator
) -> np.ndarray:
    """Whole groups, with `trusted` rows and a few of each stratum first, and rows of a negative stratum last."""
    most = min(MOST_ROWS, max(_MOST_VALUES // width, 2000))
    if len(strata) <= most:
        return np.arange(len(strata))
    group_of = np.unique(groups, return_inverse=True)[1]
    turn = rng.random(group_of.max() + 1)[group_of]
    order, place = np.lexsort((turn, strata)), np.empty(len(strata))
    place[order] = np.arange(len(strata)) - np.searchsorted(strata[order], strata[order])
    urgency = np.select([trusted, strata < 0, place < _STRATUM_ROWS], [-1, _STRATUM_ROWS + 1, place], _STRATUM_ROWS)
    of_group = np.full(group_of.max() + 1, np.inf)
    np.minimum.at(of_group, group_of, urgency + turn)
    return np.sort(np.argsort(of_group[group_of], kind="stable")[:most])
