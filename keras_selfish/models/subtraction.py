"""A layer that subtracts the template from the science image, with nothing to learn.

Per cutout, it fits the science image as a sum of blurred copies of the template, which matches both flux scale and
seeing (after Alard and Lupton 1998). A small cutout may hold nothing but the transient's host, and the fit then absorbs
part of the transient. So the S/N of a point source is computed with the fit's freedom projected out.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import keras
import tensorflow as tf
from keras import ops

from keras_selfish.models.precision import without_tf32

BLURS = (1.0, 1.6, 2.5)  # of the template, in pixels
SOURCE_WIDTHS = (1.1, 1.9)  # Gaussian sigmas of the point sources that are tried
_Blur = Callable[[Any, float], Any]
_RIDGE = 2.0
_SHOT_NOISE = 0.03  # variance per unit of signal, both in sky noise: a sky of about 1,000 electrons
_MODEL_ERROR = 0.01  # share of the signal that no fit explains
_EDGE_ERROR = 0.1  # the same where blurring needs pixels beyond the cutout
_LEAST_FREEDOM = 0.05  # bounds the S/N of a source that the fit could absorb whole


@keras.saving.register_keras_serializable("keras_selfish")
class Subtraction(keras.layers.Layer):
    """(B, H, W, 2) science and template, in units of noise, to six channels on an asinh scale.

    They are science, template, the fitted static sky, the smoothed residual, and the S/N for each source width.
    A bright star must cancel to a part in 10,000, so the layer is in float32 under any dtype policy, and avoids TF32.
    """

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs | {"dtype": "float32"})

    def compute_output_shape(self, input_shape: tuple[Any, ...]) -> tuple[Any, ...]:
        return (*input_shape[:3], 4 + len(SOURCE_WIDTHS))

    def call(self, pairs: Any) -> Any:
        science, template = pairs[:, None, :, :, 0], pairs[:, None, :, :, 1]  # (B, 1, H, W)
        blur = _blur_for(science)
        seen = ops.cast(ops.logical_and(ops.not_equal(science, 0), ops.not_equal(template, 0)), pairs.dtype)
        coverage = blur(seen, 1.0)
        blurred = [blur(template * seen, sigma) / (blur(seen, sigma) + 1e-3) for sigma in BLURS]
        bases = ops.concatenate([template, *blurred, ops.ones_like(template)], axis=1)  # (B, K, H, W)
        signal = ops.relu(blur(science, 1.0) / (coverage + 0.01))
        error = _MODEL_ERROR + _EDGE_ERROR * ops.minimum(16 * ops.relu(0.999 - coverage), 1)
        weights = seen / (1 + _SHOT_NOISE * signal + ops.square(error * signal))

        static, inverse = _fit(science, bases, weights)
        significances = [_significance(science - static, bases, weights, inverse, one, blur) for one in SOURCE_WIDTHS]
        # A second fit allows a small shift, and ignores pixels that stand out, so it leaves a bright transient whole.
        padded = ops.pad(blurred[0], [(0, 0), (0, 0), (1, 1), (1, 1)], "symmetric")
        slopes = [padded[:, :, 2:, 1:-1] - padded[:, :, :-2, 1:-1], padded[:, :, 1:-1, 2:] - padded[:, :, 1:-1, :-2]]
        bases = ops.concatenate([bases, *slopes], axis=1)
        for _ in range(2):
            # A source that faded counts too, though less: else the stars beside it would seem to have brightened.
            excess = ops.leaky_relu(3.5 * blur((science - static) * ops.sqrt(weights), 1.0), 0.5)
            static, _ = _fit(science, bases, weights / (1 + ops.square(excess / 2)))
        residual = 3.5 * blur((science - static) * seen, 1.0)
        channels = [science / 2, template / 2, static / 2, residual / 3, *(snr / 3 for snr in significances)]
        stacked = ops.transpose(ops.concatenate(channels, axis=1), (0, 2, 3, 1))
        # asinh, which TensorFlow's own kernel does not vectorise
        return ops.sign(stacked) * ops.log(ops.abs(stacked) + ops.sqrt(stacked * stacked + 1))


def _exactly(operation: Callable[..., Any], *matrices: Any) -> Any:
    return tf.cast(operation(*map(without_tf32, matrices)), matrices[0].dtype)


def _einsum(equation: str, *operands: Any) -> Any:
    return _exactly(partial(tf.einsum, equation), *operands)


def _blur_for(like: Any) -> _Blur:
    """A Gaussian blur of (B, K, H, W) with zeros outside. For few channels, matrices are faster than convolution."""
    sides = ops.shape(like)[2:]

    @cache  # each sigma is traced once
    def matrices(sigma: float) -> list[Any]:
        return [_kernel(side, sigma, like.dtype) for side in sides]

    def blur(images: Any, sigma: float) -> Any:
        down, across = matrices(sigma)
        return _exactly(tf.matmul, down, _einsum("bkhw,wv->bkhv", images, across))

    return blur


def _kernel(length: Any, sigma: float, dtype: Any) -> Any:
    places = ops.arange(length, dtype=dtype)
    distance = ops.abs(places[:, None] - places) / sigma
    return ops.where(distance < 4, ops.exp(-0.5 * ops.minimum(distance, 4) ** 2), 0) / (2.5066 * sigma)


def _flat(images: Any) -> Any:
    return ops.reshape(images, (-1, images.shape[1], ops.shape(images)[2] * ops.shape(images)[3]))


def _fit(science: Any, bases: Any, weights: Any) -> tuple[Any, Any]:
    """The weighted least-squares model of `science`, and the inverse (B, K, K) of its normal matrix."""
    weighted = _flat(bases * weights)
    normal = _einsum("bkp,blp->bkl", weighted, _flat(bases))
    # The relative term keeps the matrix invertible in float32 when one star outshines all else.
    inverse = _exactly(tf.linalg.inv, normal + ops.eye(bases.shape[1]) * (_RIDGE + 2e-6 * normal))
    factors = _exactly(tf.matmul, inverse, _einsum("bkp,blp->bkl", weighted, _flat(science)))
    return ops.reshape(_einsum("bkl,bkp->blp", factors, _flat(bases)), ops.shape(science)), inverse


def _significance(residual: Any, bases: Any, weights: Any, inverse: Any, width: float, blur: _Blur) -> Any:
    """The S/N of a point source at each pixel, were it fitted together with the bases."""
    area = 6.2832 * width**2
    overlaps = _flat(area * blur(bases * weights, width))
    absorbed = ops.reshape(ops.sum(overlaps * _exactly(tf.matmul, inverse, overlaps), axis=1), ops.shape(residual))
    power = area / 2 * blur(weights, width / 2**0.5)
    return area * blur(residual * weights, width) / ops.sqrt(ops.relu(power - absorbed) + _LEAST_FREEDOM * power + 1e-6)
