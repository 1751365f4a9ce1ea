"""What every kind of label can do. Code outside its own file and its task never asks which kind it has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from keras_selfish.data.problems import Problems
from keras_selfish.data.rows import Rows
from keras_selfish.data.tables import Table
from keras_selfish.errors import InputError
from keras_selfish.files import Arrays

WITHDRAW = "withdraw"  # takes an earlier verdict back, and is never stored
GOLD = "gold"  # the verdict on a row of a random sample, which makes it gold
Position = tuple[float, float]  # x and y, in 0-based pixels
Scheme = dict[str, Any]  # JSON values: what a fitted run must remember of its labels, such as the class names


@dataclass(frozen=True)
class Verdict:
    """What a person said of one entry of a result."""

    id: str
    action: str
    label: str | None = None  # classes: the final label; None where a row stays without one
    position: Position | None = None  # sources: None in a rejection of everything new in the cutout
    moved_from: Position | None = None  # sources: where a corrected one was shown
    ruled_out: str | None = None  # classes: the one that was rejected for a row without a label


Judged = Mapping[int, Sequence[Verdict]]  # by row, oldest first
VerdictReader = Callable[[Verdict, int, int], Verdict]  # (a verdict's id and action, its line, its row) -> all of it


class Labels(ABC):
    """The given labels of N rows."""

    kind: ClassVar[str]  # its name in the registries and in stored files
    task: ClassVar[str]  # whose recipes and settings it uses
    flag: ClassVar[str] = "auto"  # the value of `--task` that asks for it
    description: ClassVar[str]
    actions: ClassVar[tuple[str, ...]]  # the verdicts that it takes
    can_lack_gold: ClassVar[bool] = False
    has_synthetic_gold: ClassVar[bool] = False  # whether its task can make up rows in place of gold
    how_to_check: ClassVar[str]  # what a person does with a table of suggested gold
    takes_features: ClassVar[bool] = False  # whether x may be a vector for each row, and need not be an image
    needs_features: ClassVar[bool] = False  # whether it has no recipe for images

    @abstractmethod
    def save(self, folder: Path) -> tuple[dict[str, Any], Arrays]:
        """Write what is large, and return the rest as JSON values and small arrays."""

    @classmethod
    @abstractmethod
    def open(cls, entry: Mapping[str, Any], arrays: Arrays, folder: Path) -> Self: ...

    @abstractmethod
    def contents(self) -> list[Rows]:
        """Arrays that change whenever the labels do."""

    @abstractmethod
    def of_row(self, row: int) -> object:
        """A value that compares equal for the same label in another version of the data."""

    def unpadded(self, row: int, x: np.ndarray) -> np.ndarray:
        """The part of a row's input that does not depend on the other rows."""
        return x

    @abstractmethod
    def scheme(self, gold: np.ndarray) -> Scheme: ...

    @classmethod
    @abstractmethod
    def absent(cls, rows: int, scheme: Scheme) -> Self:
        """The labels of rows that came with none."""

    def following(self, scheme: Scheme) -> Self:
        """These labels of new rows, as the run with that `scheme` understands them."""
        return self

    def in_given_form(self, result: np.ndarray) -> np.ndarray:
        """A task's labels in the values, shape and type that the user gave."""
        return result

    @abstractmethod
    def summary(self, gold: np.ndarray) -> list[str]: ...

    @abstractmethod
    def strata(self) -> np.ndarray:
        """(N,) integers that samples and folds should hold in proportion."""

    def problem(self) -> str | None:
        """What rules out a run, whatever the gold."""
        return None

    def old_labels(self) -> Arrays:
        """What is known of gold's labels before the check."""
        return {}

    @abstractmethod
    def gold_problem(self, gold: np.ndarray) -> str | None:
        """Why a run cannot learn from these gold rows, if it cannot."""

    @abstractmethod
    def gold_table(self, rows: np.ndarray, pixel_origin: int) -> tuple[list[str], Iterable[tuple[Any, ...]]]:
        """The columns in which a person corrects `rows`, and the lines: each a row and its cells."""

    @abstractmethod
    def verdict_reader(self, table: Table, problems: Problems) -> VerdictReader: ...

    def labelled(self, rows: np.ndarray) -> np.ndarray:
        """Those of `rows` that have a label."""
        return rows

    @property
    def has_label(self) -> np.ndarray:
        """(N,) bool."""
        rows = np.arange(len(self.strata()))
        return np.isin(rows, self.labelled(rows))

    def predictions(self, values: np.ndarray, headers: Sequence[str], name: str) -> np.ndarray:
        """(N, width) float32, from what the user's own model says of each row."""
        raise InputError(f"{name} goes with classes, numbers or tags; the data has {self.description}")

    def prediction_names(self) -> list[str]:
        """The headers under which a person sees those."""
        return [f"P({name})" for name in self.scheme(np.zeros(len(self.strata()), bool))["classes"]]

    def prediction_features(self, values: np.ndarray) -> np.ndarray:
        """What a model reads of them."""
        return np.log(values + np.float32(1e-6))

    def on_proposal(self, verdict: Verdict, proposed: str | None) -> Verdict:
        """A verdict that does not say what it turns down is on the label that the run `proposed`."""
        return verdict

    def admits(self, verdict: Verdict) -> bool:
        """Whether a verdict on an earlier version of the data still means something."""
        return verdict.action in self.actions

    @abstractmethod
    def with_verdicts(self, judged: Judged, proposed: Rows | None) -> tuple[Self, list[int]]:
        """The labels after the verdicts, and the rows that those settle. `proposed` is what a task showed."""
