"""The default models for image-like labels. Both give logits, and take images of any size."""

import keras
from keras import KerasTensor, initializers, layers

from keras_selfish.models.subtraction import Subtraction

_BLANK_LOGIT = -5.0  # most pixels hold nothing
_LARGEST_CORRECTION = 4.0  # in logits


def finder(
    input_shape: tuple[int, ...], width: int = 32, depth: int = 2, outputs: int = 1, subtract: bool = False
) -> keras.Model:
    """A small U-Net with `depth` halvings. With `subtract`, its two input channels are science and template."""
    images = keras.Input(input_shape)
    features = Subtraction(name="subtraction")(images) if subtract else layers.Rescaling(4.0, -1.0)(images)
    margins = tuple((0, -side % 2**depth) for side in input_shape[:2])
    padded = any(end for _, end in margins)
    features = layers.ZeroPadding2D(margins)(features) if padded else features

    x, skips = features, []
    for level in range(depth):
        channels = width * (level + 2) // 2
        x = _convolve(_convolve(x, channels, 4 if level == 0 else 3, stride=2), channels, 3)
        skips.append(x)
    for skip in reversed(skips[:-1]):
        # What the whole cutout shows, such as its seeing, bears on every place in it.
        context = _convolve(layers.GlobalMaxPooling2D(keepdims=True)(x), skip.shape[-1], 1)
        below = layers.UpSampling2D()(layers.Add()([_convolve(x, skip.shape[-1], 1), context]))
        x = _convolve(layers.Add()([skip, below]), skip.shape[-1], 3)

    x = layers.Conv2DTranspose(
        outputs,
        4,
        2,
        "same",
        kernel_initializer=initializers.RandomNormal(stddev=0.01),
        bias_initializer=initializers.Constant(_BLANK_LOGIT),
        name="logits",
    )(x)
    return keras.Model(images, layers.Cropping2D(margins)(x) if padded else x, name="finder")


def corrector(input_shape: tuple[int, ...], width: int = 8, outputs: int = 1) -> keras.Model:
    """An E2L that starts as its first `outputs` input channels, which are logits, and learns a bounded correction.

    Its last `outputs` input channels are the given label. It does not read them, or it would learn that a catalogued
    source rules out another beside it.
    """
    inputs = keras.Input(input_shape)
    start = inputs[..., :outputs]
    x = layers.Concatenate()([layers.Rescaling(0.25, 1.0)(start), inputs[..., outputs:-outputs]])
    x = _convolve(_convolve(x, width, 1), width, 3)
    change = layers.Conv2D(outputs, 1, kernel_initializer="zeros", activation="tanh")(x)
    return keras.Model(inputs, layers.Add()([start, layers.Rescaling(_LARGEST_CORRECTION)(change)]), name="corrector")


def _convolve(x: KerasTensor, channels: int, size: int, stride: int = 1) -> KerasTensor:
    return layers.Conv2D(channels, size, stride, "same", activation="leaky_relu", kernel_initializer="he_normal")(x)
