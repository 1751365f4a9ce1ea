"""Losses between heat maps and a model's outputs, and the way back from outputs to heat maps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from keras import ops
from scipy.special import expit

_PIXELS = 1024  # cross-entropy is per this many pixels, which keeps its gradients well above Adam's epsilon


@dataclass(frozen=True)
class MapLoss:
    """Targets are heat maps, optionally with one more channel that weights each pixel."""

    name: str
    scale: float  # what l1 and l2 multiply their targets by

    def __call__(self, targets: Any, outputs: Any) -> Any:
        channels = outputs.shape[-1]
        heat = targets[..., :channels]
        if self.name == "bce":
            errors = _PIXELS * (ops.softplus(outputs) - heat * outputs)
        else:
            errors = (ops.abs if self.name == "l1" else ops.square)(outputs - self.scale * heat)
        if targets.shape[-1] > channels:
            errors = errors * targets[..., channels:]
        return ops.mean(errors, axis=(1, 2, 3))

    def heat(self, outputs: np.ndarray) -> np.ndarray:
        return expit(outputs) if self.name == "bce" else outputs / np.float32(self.scale)
