"""What an image-like label is made of: objects, each of which is either catalogued or missed.

A label is whatever array suits its kind. A heat map is (H, W, C), from 0 for nothing to 1 for an object.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import Rows
from keras_selfish.exports.original import Original
from keras_selfish.files import Arrays
from keras_selfish.sky.sources.flux import Seeing


@dataclass(frozen=True)
class Candidate:
    """An object in a heat map."""

    row: int
    position: tuple[float, float]  # x and y, in 0-based pixels
    strength: float  # about 1 for a clear one; not a probability
    verdict: str = ""  # how a person accepted it


@dataclass(frozen=True, eq=False)
class Listing:
    """Candidates, best first."""

    candidates: list[Candidate]
    scores: np.ndarray  # probabilities
    accepted: np.ndarray


class Objects(ABC):
    noun: str  # for the user
    least_score = 0.0  # under which nothing is accepted, whatever purity was asked for
    has_positions: bool  # whether a verdict is on one object, or on a whole label
    has_catalogue = True  # false for new rows that came with no labels
    synthetic_gold = ""  # what the gold rows are, if they were made up
    bounded_by_count = False  # whether the count of missed objects limits how many are accepted
    seeing: Seeing | None = None  # of point sources
    channels: int
    counts: np.ndarray  # (N,) objects in each given label

    def __init__(self, data: Dataset) -> None:
        self.data = data

    def given(self, rows: np.ndarray) -> np.ndarray:
        """The heat maps of the given labels."""
        return self.render(rows, [self.label(row) for row in rows])

    def valid(self, rows: np.ndarray) -> np.ndarray:
        """(n, H, W, 1): 1 where there is data, else 0."""
        return np.ones((len(rows), *self.data.x.shape[1:3], 1), np.float32)

    def known_empty(self, rows: np.ndarray) -> np.ndarray:
        """(n, H, W, 1): 1 where a person looked and saw nothing, else 0."""
        return np.zeros((len(rows), *self.data.x.shape[1:3], 1), np.float32)

    def is_judged(self, candidate: Candidate) -> bool:
        return False

    def main_table(self, found: Listing, by_row: dict[str, Any]) -> dict[str, Any]:
        """The columns that a Python user gets."""
        return by_row

    def traits(self) -> Arrays:
        """What the data shows of its objects, and results for new rows must follow."""
        return {}

    def with_synthetic_gold(self, seed: int) -> Dataset:
        """The data, with synthetic gold if it has none."""
        return self.data

    def further_counts(self, found: Listing) -> tuple[list[str], dict[str, Any]]:
        """Sentences and metrics on a list."""
        return [], {}

    def catalogue_completeness(self) -> tuple[list[str], dict[str, Any]]:
        """Sentences and metrics on what the labels of gold rows held before they were checked."""
        return [], {}

    def evidence(self, found: Listing, place: int) -> dict[str, Any]:
        """Further fields of a candidate's entry in the report."""
        return {}

    def window(self, row: int) -> tuple[slice, slice]:
        """The part of a row that is not padding."""
        return slice(None), slice(None)

    @abstractmethod
    def label(self, row: int) -> np.ndarray: ...

    @abstractmethod
    def blank(self) -> np.ndarray:
        """A label with no objects."""

    @abstractmethod
    def render(self, rows: np.ndarray, labels: Sequence[np.ndarray]) -> np.ndarray:
        """A heat map for each of `rows`."""

    @abstractmethod
    def count(self, label: np.ndarray) -> int: ...

    @abstractmethod
    def detect(self, row: int, heat: np.ndarray, label: np.ndarray) -> list[Candidate]:
        """The objects in `heat` that `label` lacks, strongest first."""

    @abstractmethod
    def measure(self, row: int, heat: np.ndarray) -> list[Candidate]:
        """The row's given objects, with their strengths in `heat`."""

    @abstractmethod
    def add(self, label: np.ndarray, candidates: Sequence[Candidate], heat: np.ndarray) -> np.ndarray:
        """`label` with some of what `detect` found for it in `heat`."""

    @abstractmethod
    def without(self, label: np.ndarray, other: np.ndarray) -> np.ndarray:
        """The objects of `label` that `other` lacks."""

    @abstractmethod
    def hits(
        self, candidates: Sequence[Candidate], heat: np.ndarray, label: np.ndarray, missed: np.ndarray
    ) -> list[bool]:
        """Which of what `detect` found are objects of `missed`. Each of those is found at most once."""

    @abstractmethod
    def confirmed(self, given: "Objects") -> list[Candidate]:
        """The objects that verdicts have added to the `given` ones."""

    @abstractmethod
    def read_truth(self, path: Path) -> Callable[[int], np.ndarray]:
        """The true label of a row."""

    @abstractmethod
    def in_user_units(self, rows: np.ndarray, labels: Sequence[np.ndarray]) -> np.ndarray:
        """(n, H, W, C) label images, from the rows' given labels with objects added."""

    @abstractmethod
    def export(self, original: Original, label_of: Callable[[int], np.ndarray], corrected: Rows) -> Path:
        """Write the user's data again, with each row's corrected label, or with those labels as images."""

    @abstractmethod
    def write(self, folder: Path, found: Listing, doubtful: Listing, corrected: Rows, rows: np.ndarray) -> list[Path]:
        """Write the user's files. `rows` are those outside gold."""
