"""What the evolver asks of an engine."""

from collections.abc import Sequence
from typing import Any, Protocol

import keras
import numpy as np
import tensorflow as tf


class Engine(Protocol):
    """Evolves blocks of samples of one shape. Weights, slots and features are in a form of the engine's own."""

    block: int  # samples in each call
    streams: int  # calls that may run at once

    def pack(self, weights: Sequence[tf.Tensor]) -> Any:
        """Take values for the moving variables."""

    def constants(self, optimizer: keras.optimizers.Optimizer) -> Any:
        """Read what else every sample starts from: the optimizer's state, and weights that do not move."""

    def encode(self, x: tf.Tensor) -> Any:
        """Do the work on a block that no step can change."""

    def infer(self, weights: Any, constants: Any, features: Any) -> np.ndarray:
        """Outputs of shape (block, ...)."""

    def evolve(self, weights: Any, constants: Any, features: Any, y: tf.Tensor, rows: int) -> np.ndarray:
        """Outputs of shape (1 + steps, block, ...), as each of the first `rows` samples trains its own weights."""
