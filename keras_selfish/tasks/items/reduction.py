"""What a kind of label tells the core."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from keras_selfish.core.self_training import LeaveOut
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.splits import Split
from keras_selfish.models.stack import Stack
from keras_selfish.settings import Config
from keras_selfish.tasks.classes.gold_checks import GoldCheck
from keras_selfish.tasks.records import Assessment, HeldOut


class Reduction(ABC):
    """Bound to a run's rows, or to new ones. `rows` index `data`, and frames are (rows, FRAMES, width).

    A channel and an E2L are frozen dataclasses of arrays, plain values and other such dataclasses. A run stores them
    by the names of their fields, so a renamed field needs a migration.
    """

    channel_type: ClassVar[type]
    e2l_type: ClassVar[type]  # it is called with what `e2l_inputs` gives, and returns an array with as many rows

    def __init__(self, data: Dataset, config: Config, is_table: bool) -> None:
        """A table's columns only hint at a label. Other features are of content, from which a person judged it."""
        self.data, self.config, self.is_table = data, config, is_table

    @property
    @abstractmethod
    def width(self) -> int:
        """How many values a row's target has."""

    @abstractmethod
    def targets(self, rows: np.ndarray) -> np.ndarray:
        """(rows, width) float32 labels as they were before any check; NaN for a row without one."""

    @abstractmethod
    def truth(self, rows: np.ndarray) -> np.ndarray:
        """The same, of the checked labels of trusted rows."""

    def outside(self, rows: np.ndarray) -> np.ndarray | None:
        """The OUTSIDE frame: the user's own predictions, if there are any."""
        return None if self.data.pred_probs is None else self.data.pred_probs[rows]

    def refine(self, leave_out: LeaveOut, frames: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
        """Better targets for all of `rows`, whose head becomes the OWN frame. Gold must play no part."""
        return None

    @abstractmethod
    def fit_channel(self, frames: np.ndarray, rows: np.ndarray) -> Any:
        """How labels go wrong, without gold. The rows are in random order, and some may have no label."""

    def check_gold(self, frames: np.ndarray, rows: np.ndarray, doubted: np.ndarray) -> GoldCheck:
        """From rows of separate objects in random order, of which `doubted` marks some."""
        return GoldCheck(paired=True)

    @abstractmethod
    def e2l_inputs(self, cubes: np.ndarray, rows: np.ndarray, labelled: np.ndarray, channel: Any) -> np.ndarray:
        """Where `labelled` is false, the row's label must not be used: a gold row is also shown without it."""

    @abstractmethod
    def train_e2l(self, inputs: np.ndarray, rows: np.ndarray, channel: Any) -> Callable[[np.ndarray], np.ndarray]:
        """From the inputs of any number of gold rows, or none."""

    @abstractmethod
    def assess(self, held_out: HeldOut, split: Split, gold: GoldCheck) -> Assessment:
        """The examples are each gold row without a label, and then those with an old one again, if gold is paired."""

    def head_of_keras_model(self, channel: Any) -> tuple[np.ndarray | float, np.ndarray | float, str]:
        """The scale, bias and activation that turn the kernel head's scores into the output of `primary.keras`."""
        return 1.0, 0.0, "linear"

    def keras_e2l(self, fitted: Any) -> Stack | None:
        return None
