"""The fitted primary and E2L as Keras models. They have built-in layers only, so plain Keras opens them."""

import keras
import numpy as np

from keras_selfish.tasks.classes.kernel.e2l import CLUES, E2L, GIVEN
from keras_selfish.tasks.classes.kernel.noise import Noise
from keras_selfish.tasks.classes.kernel.primary import Primary


def primary_model(primary: Primary, noise: Noise) -> keras.Model:
    """From rows to the chance of each class, by the settled head."""
    basis, geometry, width = primary.basis, primary.basis.geometry, len(primary.basis.geometry.centre)
    weights = basis.projection.astype(float) @ primary.settled.weights * noise.sharpness
    bias = noise.sharpness * primary.settled.bias - basis.mean @ weights + noise.bias
    rows = keras.Input((width,))
    values = keras.ops.pad(rows, [(0, 0), (0, 1)])
    offset = np.append(-geometry.centre * geometry.scale, geometry.lift)
    values = keras.layers.Rescaling([*geometry.scale.tolist(), 1.0], offset.tolist(), name="geometry")(values)
    values = keras.layers.UnitNormalization(name="direction")(values)
    likeness = geometry.gamma * basis.landmarks.T, np.full(len(basis.landmarks), -geometry.gamma)
    values = _dense(values, *likeness, "exponential", "likeness")
    return keras.Model(rows, _dense(values, weights, bias, "softmax", "classes"), name="primary")


def e2l_model(e2l: E2L) -> keras.Model:
    """From the clues of `clues_of` to the chance of each class."""
    clues = keras.Input((CLUES, len(e2l.bias)))
    logits = _dense(keras.layers.Permute((2, 1))(clues), e2l.weights[:, None], np.zeros(1), None, "shared")[:, :, 0]
    if e2l.pairs.size:
        logits = logits + _dense(clues[:, GIVEN], e2l.pairs, e2l.bias, None, "class_by_class")
    else:
        logits = keras.layers.Rescaling(1.0, e2l.bias.tolist(), name="bias")(logits)
    return keras.Model(clues, keras.layers.Softmax()(logits), name="e2l")


def _dense(
    values: keras.KerasTensor, weights: np.ndarray, bias: np.ndarray, activation: str | None, name: str
) -> keras.KerasTensor:
    layer = keras.layers.Dense(len(bias), activation, kernel_initializer="zeros", name=name)
    outputs = layer(values)
    layer.set_weights([weights, bias])
    return outputs
