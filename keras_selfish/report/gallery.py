"""Everything in a result that a person can judge, numbered. These numbers are called items.

A gallery has a few cheap columns for all its items, and draws any of them on demand. The offline page holds as many as
fit, and the live page asks for those that it shows.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Fields = dict[str, Any]  # JSON values, for the page's scripts
MAIN, SAMPLE, EVERY = "main", "sample", "every"  # queues that the scripts know by name
_MOST_KIN = 12


class Queue(NamedTuple):
    title: str
    note: str  # what judging it gains
    items: np.ndarray  # in the order in which to judge them


class Gallery(ABC):
    @property
    @abstractmethod
    def kind(self) -> str:
        """The name of its script in `cards/`."""

    @property
    @abstractmethod
    def columns(self) -> Mapping[str, np.ndarray]:
        """`id`, `group`, `score`, and what the card needs for a verdict. A row of booleans stands for a set."""

    @property
    @abstractmethod
    def queues(self) -> Mapping[str, Queue]: ...

    @property
    @abstractmethod
    def chosen(self) -> np.ndarray:
        """The items that the offline page draws. It drops the last ones if it runs out of room."""

    @abstractmethod
    def setup(self) -> Fields:
        """What holds for all items, such as the names of the classes."""

    @abstractmethod
    def drawn(self, items: np.ndarray, evolved: bool) -> Iterator[Fields]:
        """The evidence on each item. The evolution is the costly part, and is left out unless `evolved`."""

    @abstractmethod
    def outcomes(self) -> Mapping[str, Hashable]:
        """By id, a value that differs between two results where their labels do."""

    def glimpses(self, items: np.ndarray) -> Iterator[Fields]:
        """The items' content with no evidence, where that is enough to judge them by."""
        return iter(())

    def containing(self, text: str) -> np.ndarray:
        """For each item, whether its content holds `text`, in any case."""
        return np.zeros(len(self), bool)

    def plots(self, support_steps: int) -> Mapping[str, "Figure"]:
        """By file name."""
        return {}

    @property
    def trains(self) -> bool:
        """Whether verdicts reach the result through training."""
        return True

    def __len__(self) -> int:
        return len(self.columns["id"])

    def of_ids(self, ids: Sequence[str]) -> np.ndarray:
        wanted = set(ids)
        return np.flatnonzero([name in wanted for name in self.columns["id"].tolist()]) if wanted else np.empty(0, int)

    def table(self, items: np.ndarray) -> Fields:
        return {"item": items.tolist()} | {name: _listed(column[items]) for name, column in self.columns.items()}


def distinct_items(*parts: Sequence[int] | np.ndarray) -> np.ndarray:
    """Each item once, where it first appears."""
    items = np.concatenate([np.empty(0, int), *(np.asarray(part, int) for part in parts)])
    return items[np.sort(np.unique(items, return_index=True)[1])]


def kin_fields(family: np.ndarray, item: int) -> Fields:
    """Some of the item's `family`, which ascends."""
    first = max(0, min(int(np.searchsorted(family, item)) - _MOST_KIN // 2, len(family) - _MOST_KIN))
    return {"kin": family[first : first + _MOST_KIN].tolist(), "kinCount": len(family)} if len(family) > 1 else {}


def cut(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def number(value: float, digits: int = 6) -> float | None:
    return float(f"{value:.{digits}g}") if math.isfinite(value) else None


def _listed(values: np.ndarray) -> list[Any]:
    if values.dtype == bool and values.ndim == 2:
        members, ends = np.nonzero(values)[1].tolist(), np.cumsum(values.sum(axis=1)).tolist()
        return [members[start:end] for start, end in zip([0, *ends], ends, strict=False)]
    if values.dtype.kind != "f":
        return list(values.tolist())
    known = np.isfinite(values).all(axis=tuple(range(1, values.ndim)))
    return [value if is_known else None for value, is_known in zip(values.tolist(), known.tolist(), strict=True)]
