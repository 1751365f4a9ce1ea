"""A stack of Keras's built-in layers with given weights, written as a `.keras` file without starting Keras."""

import io
import json
import zipfile
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import files
from keras_selfish.data.scaling import ScaledRows, Scaling
from keras_selfish.models import given

_FAR = 1000.0  # standard deviations
# Keras files a layer's weights under its class, in snake case.
_FILED_AS = {"Dense": "dense", "EinsumDense": "einsum_dense", "Conv2D": "conv2d", "DepthwiseConv2D": "depthwise_conv2d"}


@dataclass(frozen=True)
class Layer:
    kind: str  # its class in `keras.layers`
    config: dict[str, Any] = field(default_factory=dict)
    weights: tuple[np.ndarray, ...] = ()


def dense(weights: np.ndarray, bias: np.ndarray, activation: str, name: str) -> Layer:
    config = {"units": len(bias), "activation": activation, "kernel_initializer": "zeros", "name": name}
    return Layer("Dense", config, (weights, bias))


def rescaling(scale: np.ndarray | float, offset: np.ndarray | float = 0.0) -> Layer:
    return Layer(
        "Rescaling", {"scale": np.asarray(scale, float).tolist(), "offset": np.asarray(offset, float).tolist()}
    )


def _scaling_layers(scaling: Scaling) -> list[Layer]:
    """They do what `scaling` does."""
    return [
        rescaling(1.0, -np.asarray(scaling.offset, float)),
        rescaling(1 / np.asarray(scaling.unit, float)),
        *_clipping_layers(scaling),
        *[Layer("Permute", {"dims": (2, 3, 1)})] * scaling.channels_first,
        Layer("Reshape", {"target_shape": scaling.row_shape}),
    ]


def _clipping_layers(scaling: Scaling) -> list[Layer]:
    """Of standardised features. A ReLU has one ceiling for all, so each feature's range is mapped to it and back."""
    if not scaling.limits:
        return []
    low, high = np.full(scaling.row_shape, -_FAR), np.full(scaling.row_shape, _FAR)
    offset, unit = (np.broadcast_to(part, scaling.row_shape) for part in (scaling.offset, scaling.unit))
    for feature, *ends in scaling.limits:
        low[feature], high[feature] = np.clip((np.array(ends) - offset[feature]) / unit[feature], -_FAR, _FAR)
    span = np.maximum(high - low, 1e-6)
    return [rescaling(1 / span, -low / span), Layer("ReLU", {"max_value": 1.0}), rescaling(span, low)]


@dataclass(frozen=True)
class Stack:
    name: str
    input_shape: tuple[int, ...]
    layers: list[Layer]

    def count_params(self) -> int:
        return sum(weight.size for layer in self.layers for weight in layer.weights)

    def save(self, path: Path, scaling: Scaling | None = None) -> None:
        """`scaling` is noted in the file, so that a later run can give the model the rows that it expects."""
        shape = [None, *self.input_shape]
        layers = [Layer("InputLayer", {"batch_shape": shape, "dtype": "float32"}), *self.layers]
        described = [{"module": "keras.layers", "class_name": one.kind, "config": one.config} for one in layers]
        config = {"name": self.name, "layers": described, "build_input_shape": shape}
        model = {"module": "keras", "class_name": "Sequential", "config": config}
        parts = {
            "metadata.json": json.dumps({"keras_version": "3"}).encode(),
            "config.json": json.dumps(model | {"build_config": {"input_shape": shape}}).encode(),
            "model.weights.h5": self._weights(),
        }
        with files.atomic(path) as scratch:
            with zipfile.ZipFile(scratch, "w") as archive:
                for name, content in parts.items():
                    archive.writestr(zipfile.ZipInfo(name), content)
            if scaling:
                given.note_scaling(scratch, scaling)

    def _weights(self) -> bytes:
        import h5py

        buffer, seen = io.BytesIO(), Counter[str]()
        with h5py.File(buffer, "w") as store:
            for layer in (one for one in self.layers if one.weights):
                name = _FILED_AS[layer.kind] + f"_{seen[layer.kind]}" * bool(seen[layer.kind])
                seen[layer.kind] += 1
                for index, weight in enumerate(layer.weights):
                    store[f"layers/{name}/vars/{index}"] = np.asarray(weight, np.float32)
        return buffer.getvalue()


def save_taking_raw_rows(model: Any, x: ScaledRows, path: Path) -> None:
    """Save a `Stack` or a Keras model behind layers that scale rows as `x` does."""
    shape, front = x.stored.shape[1:], _scaling_layers(x.scaling)
    if isinstance(model, Stack):
        Stack("primary_raw", shape, front + model.layers).save(path)
        return
    import keras

    from keras_selfish.models.saving import save_model

    layers = [getattr(keras.layers, layer.kind)(**layer.config) for layer in front]
    save_model(keras.Sequential([keras.Input(shape), *layers, model], name="primary_raw"), path)
