"""What the loop asks of a task, and what it hands over.

A task keeps no state between calls that a resumed process would lack: what it learns travels in `Notes` and
`Assessment`, which the loop stores.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import Rows
from keras_selfish.data.splits import Split
from keras_selfish.report.content import Report
from keras_selfish.settings import Config
from keras_selfish.tasks.training import Lesson, Loss, Trainer

Notes = dict[str, np.ndarray]
Predict = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Member:
    """One trained primary model of a super-epoch. There are `gold.folds` of them."""

    split: Split
    notes: Notes


@dataclass(frozen=True)
class Examples:
    """Held-out gold rows with the labels to evolve them on. A row appears once for each variant of its label."""

    rows: np.ndarray  # (M,) into the data set
    targets: Rows  # (M, ...) clean or noised, as `Task.evolution_loss` takes them
    weights: np.ndarray  # (M,) how much each stands for


@dataclass(frozen=True)
class HeldOut:
    """Outputs for the examples of all members, from models that never trained on their rows."""

    examples: Examples
    outputs: Rows  # (M, ...) from E2L, out of fold
    baseline: Rows  # (M, ...) frame 0


@dataclass(frozen=True)
class Assessment:
    score: float  # higher is better; the loop stops and picks its best super-epoch by it
    summary: str  # a short phrase for the user, such as "98.7% clean"
    figures: dict[str, Any]  # estimates and calibration, as JSON values


@dataclass(frozen=True)
class Outcome:
    """A finished super-epoch. Its arrays are indexed by data-set row, and hold only the rows in `train`."""

    number: int  # from 1
    train: np.ndarray
    members: list[Member]
    outputs: Rows  # from E2L, averaged over the members
    baseline: Rows  # frame 0, the primary's own output, averaged likewise
    held_out: HeldOut
    assessment: Assessment


@dataclass(frozen=True)
class Findings:
    sentences: list[str]  # for the end of a command
    metrics: dict[str, Any]  # JSON values
    paths: list[Path]  # what was written


@dataclass(frozen=True)
class Result:
    """What `keras_selfish.relabel` returns. Each array has an entry for every input row."""

    labels: np.ndarray
    confidence: np.ndarray
    given_confidence: np.ndarray
    changed: np.ndarray
    metrics: dict[str, Any]


class Task(ABC):
    """Methods are in the order in which a super-epoch calls them."""

    variants_per_row = 2  # about how many examples a gold row gives, for the forecast

    def __init__(self, data: Dataset, config: Config) -> None:
        self.data = data
        self.config = config

    @abstractmethod
    def strata(self) -> np.ndarray:
        """(N,) integers to balance across folds. Only those of gold rows are read."""

    @abstractmethod
    def build_primary(self, own: keras.Model | None) -> keras.Model:
        """The default primary model, or the user's `own` after checking that it fits the data."""

    @abstractmethod
    def primary_loss(self, targets: Any, outputs: Any) -> Any: ...

    @abstractmethod
    def train_primary(
        self, trainer: Trainer, split: Split, previous: Outcome | None, rng: np.random.Generator
    ) -> Notes:
        """Give `trainer` its lessons. It holds the last super-epoch's weights, unless `train.restart` is set."""

    def primary_workload(self, split: Split) -> int:
        """About how many samples `train_primary` trains on, for the forecast of time."""
        return self.config.train.epochs * (len(split.train) + len(split.fit))

    def extra_workload(self, split: Split) -> int:
        """How many more it may train on in a later super-epoch, if the data proves hard to learn."""
        return 0

    @property
    @abstractmethod
    def evolution_loss(self) -> Loss:
        """It is sent to workers, so it must not hold the task or its data, as a method would."""

    @abstractmethod
    def targets(self, rows: np.ndarray, previous: Outcome | None) -> np.ndarray:
        """The labels to evolve `rows` on. Trusted rows are asked for too, with no `previous`, for support batches."""

    @abstractmethod
    def gold_examples(self, member: Member, rng: np.random.Generator) -> Examples:
        """Clean and noised variants of the rows in `member.split.held`."""

    @abstractmethod
    def e2l_inputs(
        self, member: Member, primary: Predict, rows: np.ndarray, targets: np.ndarray, cubes: np.ndarray
    ) -> np.ndarray:
        """What E2L reads, for a shard of rows. The cubes are float32."""

    @abstractmethod
    def build_e2l(self, input_shape: tuple[int, ...]) -> keras.Model: ...

    @abstractmethod
    def e2l_loss(self, targets: Any, outputs: Any) -> Any: ...

    @abstractmethod
    def e2l_lesson(self, examples: Examples, inputs: Rows, chosen: np.ndarray) -> Lesson:
        """Training on the `chosen` indices into `examples` and their `inputs`, and on no others."""

    def e2l_workload(self, examples: int) -> float:
        """The cost of training E2L once, in training samples of the primary, for the forecast of time."""
        return self.config.e2l.epochs * examples

    def apply_e2l(self, e2l: Predict, inputs: np.ndarray) -> np.ndarray:
        """Outputs that can be averaged over members."""
        return e2l(inputs)

    @abstractmethod
    def assess(self, held_out: HeldOut, members: list[Member]) -> Assessment:
        """Calibrate and estimate. Nothing here or in a later super-epoch may read a setting in `ADJUSTABLE`."""

    def has_settled(self, earlier: Outcome, later: Outcome) -> bool:
        """Whether two super-epochs whose scores tie also agree so well that a further one is not worth its time."""
        return True

    @abstractmethod
    def write(self, kept: Outcome, folder: Path) -> Findings:
        """Write the user's output files. Trusted rows keep their labels."""

    @abstractmethod
    def result(self, kept: Outcome, metrics: dict[str, Any]) -> Result:
        """The outputs as arrays."""

    @abstractmethod
    def report(self, kept: Outcome, history: list[Outcome], evolve: Callable[[np.ndarray], np.ndarray]) -> Report:
        """The content of the report. `evolve` gives the cubes of some train rows. The loop adds key and warnings."""

    @abstractmethod
    def evaluate(self, kept: Outcome, history: list[Outcome], truth: Path) -> Findings:
        """Score the run, and beside it the first super-epoch's baseline. The only place where truth is read."""

    def proposed_maps(self, kept: Outcome) -> Rows | None:
        """The corrected labels that a reviewer accepts, where a verdict cannot spell them out."""
        return None
