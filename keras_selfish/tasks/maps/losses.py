"""Losses between heat maps and a model's outputs, and the way back from outputs to heat maps."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit

_PIXELS = 1024  # cross-entropy is per this many pixels, which keeps its gradients well above Adam's epsilon


@dataclass(frozen=True)
class MapLoss:
    """Targets are heat maps, optionally with two more channels: each pixel's weight, and its completeness.

    Completeness is the chance that an object there would be in the label. Cross-entropy scores the output times that
    chance, so a missed object costs little, while a kind of blob that no label ever shows is still learnt to be none.
    """

    name: str
    scale: float  # what l1 and l2 multiply their targets by

    def __call__(self, targets: Any, outputs: Any) -> Any:
        from keras import ops  # results are read without TensorFlow

        channels = outputs.shape[-1]
        heat = targets[..., :channels]
        weighted = targets.shape[-1] > channels
        if self.name == "bce":
            errors = ops.softplus(outputs) - heat * outputs
            if weighted:
                errors -= (1 - heat) * ops.softplus(outputs + ops.log(1 - targets[..., -1:] + 1e-30))
            errors *= _PIXELS
        else:
            errors = (ops.abs if self.name == "l1" else ops.square)(outputs - self.scale * heat)
        if weighted:
            errors *= targets[..., -2:-1]
        return ops.mean(errors, axis=(1, 2, 3))

    def heat(self, outputs: np.ndarray) -> np.ndarray:
        return expit(outputs) if self.name == "bce" else outputs / np.float32(self.scale)
