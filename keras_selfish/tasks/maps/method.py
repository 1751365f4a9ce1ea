"""What differs between the recipes: the models, and what each of them learns from."""

from abc import ABC, abstractmethod

import keras
import numpy as np

from keras_selfish.data.rows import Rows
from keras_selfish.data.splits import Split
from keras_selfish.settings import Config
from keras_selfish.tasks.base import Examples, Outcome, Predict
from keras_selfish.tasks.maps.losses import MapLoss
from keras_selfish.tasks.maps.objects import Objects
from keras_selfish.tasks.training import Lesson, Trainer


class Method(ABC):
    """The methods are those of `Task`."""

    primary_name: str  # what `model.name = "auto"` means

    def __init__(self, objects: Objects, config: Config) -> None:
        self.objects, self.data = objects, objects.data
        self.config, self.settings = config, config.maps
        self.loss = MapLoss(config.maps.loss, config.maps.target_scale)
        self.e2l_loss = MapLoss(config.maps.e2l_loss, config.maps.target_scale)

    @abstractmethod
    def train_primary(self, trainer: Trainer, split: Split, previous: Outcome | None) -> None: ...

    @abstractmethod
    def primary_workload(self, split: Split) -> int: ...

    @abstractmethod
    def targets(self, rows: np.ndarray, previous: Outcome | None) -> np.ndarray: ...

    @abstractmethod
    def e2l_inputs(self, primary: Predict, x: np.ndarray, targets: np.ndarray, cubes: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def build_e2l(self, input_shape: tuple[int, ...]) -> keras.Model: ...

    @abstractmethod
    def e2l_lesson(self, examples: Examples, inputs: Rows, chosen: np.ndarray) -> Lesson: ...

    @abstractmethod
    def e2l_workload(self, examples: int) -> float: ...

    @abstractmethod
    def apply_e2l(self, e2l: Predict, inputs: np.ndarray) -> np.ndarray:
        """Heat maps."""


def frames_as_channels(cubes: np.ndarray) -> np.ndarray:
    """(B, T, H, W, C) to (B, H, W, T × C)."""
    return np.moveaxis(cubes, 1, 3).reshape(len(cubes), *cubes.shape[2:4], -1)


def epoch_items(items: np.ndarray, samples: int) -> np.ndarray:
    """`items`, repeated whole until there are about `samples`."""
    return np.tile(items, max(1, round(samples / max(1, len(items)))))
