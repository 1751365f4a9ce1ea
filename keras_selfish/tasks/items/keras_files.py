"""The kernel head and a calibrator as Keras models. They have built-in layers only, so plain Keras opens them."""

import numpy as np

from keras_selfish.core.calibration import Calibrator
from keras_selfish.core.gradients import Gradients
from keras_selfish.core.kernel import Basis
from keras_selfish.core.ridge import Head
from keras_selfish.models.stack import Layer, Stack, dense, rescaling


def primary_stack(
    row_shape: tuple[int, ...],
    basis: Basis,
    head: Head,
    scale: np.ndarray | float,
    bias: np.ndarray | float,
    activation: str,
) -> Stack:
    geometry, weights = basis.geometry, basis.projection.astype(float) @ head.weights * scale
    layers = [
        *(_gradient_layers(Gradients.for_shape(row_shape)) if len(row_shape) > 1 else []),
        # One more coordinate, for the geometry's constant.
        Layer("Reshape", {"target_shape": (len(geometry.centre), 1)}),
        Layer("ZeroPadding1D", {"padding": (0, 1)}),
        Layer("Flatten"),
        rescaling(np.append(geometry.scale, 1), np.append(-geometry.centre * geometry.scale, geometry.lift)),
        Layer("UnitNormalization"),
        dense(
            geometry.gamma * basis.landmarks.T,
            np.full(len(basis.landmarks), -geometry.gamma),
            "exponential",
            "likeness",
        ),
        dense(weights, scale * head.bias - basis.mean @ weights + bias, activation, "classes"),
    ]
    return Stack("primary", row_shape, layers)


def calibrator_stack(calibrator: Calibrator, label_clue: int) -> Stack:
    """From (clues, classes), of which one is the one-hot label, to the chance of each class."""
    kernel, classes, equation = calibrator.weights, len(calibrator.bias), "nkc,k->nc"
    if calibrator.pairs.size:
        kernel, equation = kernel[:, None, None] * np.eye(classes), "nkj,kjc->nc"
        kernel[label_clue] += calibrator.pairs
    config = {"equation": equation, "output_shape": (classes,), "kernel_initializer": "zeros"}
    layers = [Layer("EinsumDense", config, (kernel,)), rescaling(1.0, calibrator.bias), Layer("Softmax")]
    return Stack("e2l", (len(calibrator.weights), classes), layers)


def _gradient_layers(gradients: Gradients) -> list[Layer]:
    maps = gradients.filters.shape[3]
    edges = {"filters": maps, "kernel_size": 3, "activation": "relu", "use_bias": False}
    blur = {
        "kernel_size": len(gradients.blur),
        "strides": gradients.stride,
        "activation": "softsign",
        "use_bias": False,
    }
    return [
        Layer("Conv2D", edges, (gradients.filters,)),
        Layer("DepthwiseConv2D", blur, (np.tile(gradients.blur[:, :, None, None], (1, 1, maps, 1)),)),
    ]
