"""What a task makes of its models' outputs: files, arrays, a report and scores."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import Rows
from keras_selfish.exports.original import Original
from keras_selfish.files import Arrays
from keras_selfish.report.content import Report
from keras_selfish.settings import Config
from keras_selfish.tasks.records import Outcome

Evolve = Callable[[np.ndarray], list[np.ndarray]]  # some doubted rows -> the cube of each


@dataclass(frozen=True)
class Findings:
    sentences: list[str]  # for the end of a command
    metrics: dict[str, Any]  # JSON values
    paths: list[Path]  # what was written


@dataclass(frozen=True)
class Answers:
    """Each array has an entry for every row."""

    labels: np.ndarray  # in the values, shape and type that the user gave
    confidence: np.ndarray
    given_confidence: np.ndarray
    changed: np.ndarray
    table: dict[str, Any]  # the columns of the main table
    annotators: dict[str, Any] | None = None  # those of `annotators.csv`, where there are votes
    probabilities: np.ndarray | None = None  # (N, classes or tags)
    classes: np.ndarray | None = None  # what their columns stand for


class Outputs(ABC):
    """`data` holds the verdicts so far, and `unreviewed` the labels as the user gave them.

    With a `calibration`, these are new rows, and it is what the `calibration` method gave in their models' own run.
    """

    def __init__(
        self, data: Dataset, unreviewed: Dataset, config: Config, outcome: Outcome, calibration: Arrays | None = None
    ) -> None:
        self.data, self.unreviewed, self.config, self.outcome = data, unreviewed, config, outcome
        self.run_calibration = calibration
        self.of_new_rows = calibration is not None

    @property
    def support_frames(self) -> int:
        return self.config.support.steps // self.config.evolve.frame_stride

    def calibration(self) -> Arrays:
        """What new rows need beside the assessment, to be decided as the run's own were."""
        return {}

    def put_to_the_test(self, apply: Callable[[Dataset], "Outputs"]) -> Findings:
        """What the finished run makes of rows whose answer is known. `apply` takes them as new rows."""
        return Findings([], {}, [])

    @abstractmethod
    def describe(self) -> Findings:
        """The result in words and figures, with its warnings."""

    @abstractmethod
    def write(self, folder: Path) -> list[Path]:
        """Write the user's files into an empty folder. Trusted rows keep their labels."""

    @abstractmethod
    def export(self, original: Original) -> Findings:
        """Write the user's data again, with the repaired labels."""

    @abstractmethod
    def answers(self) -> Answers: ...

    @abstractmethod
    def report(self, history: list[Outcome], evolve: Evolve) -> Report:
        """The content of the report. The loop adds what it knows of the run."""

    @abstractmethod
    def evaluate(self, history: list[Outcome], truth: Path) -> Findings:
        """Score the run, and beside it the first super-epoch's baseline. The only place where truth is read."""

    def proposed(self) -> Rows | None:
        """The corrected labels that a reviewer accepts, where a verdict cannot spell them out."""
        return None

    def proposed_label(self, row: int) -> str | None:
        """The same, where it has a name."""
        return None
