"""The paper's encoder-decoder, which maps images to a heat map. At half the width it is the thin E2L."""

import keras
from keras import KerasTensor, layers

from keras_selfish.errors import InputError

# Per level: the strided convolution's kernel size, channels in units of the width, and whether a 3×3 follows.
ENCODER = ((7, 1, False), (5, 2, False), (5, 4, True), (3, 8, True), (3, 8, True), (3, 16, True))
SLOPE = 0.1


def transinet(input_shape: tuple[int, ...], width: int = 16, depth: int = 6, outputs: int = 1) -> keras.Model:
    """TransiNet for (height, width, channels) images of any size, with a linear output of that size.

    `width` is the first level's channel count (128 as published) and `depth` the number of halvings.
    """
    if len(input_shape) != 3 or not all(input_shape):
        raise InputError(f"TransiNet takes images of shape (height, width, channels); got {tuple(input_shape)}")
    if width < 1 or outputs < 1 or not 1 <= depth <= len(ENCODER):
        raise InputError(
            f"TransiNet needs width and outputs of at least 1 and a depth from 1 to {len(ENCODER)}; "
            f"got width={width}, outputs={outputs}, depth={depth}"
        )
    images = keras.Input(input_shape)
    spare = [-side % 2**depth for side in input_shape[:2]]
    margins = tuple((pixels // 2, pixels - pixels // 2) for pixels in spare)
    x = layers.ZeroPadding2D(margins, name="pad")(images) if any(spare) else images

    skips = []
    for level, (size, channels, refined) in enumerate(ENCODER[:depth], start=1):
        skips.append(x)
        x = _activate(_convolve(x, channels * width, size, 2, f"down{level}"))
        if refined:
            x = _activate(_convolve(x, channels * width, 3, 1, f"refine{level}"))

    for level in reversed(range(depth)):
        prediction = _convolve(x, outputs, 3, 1, f"predict{level + 1}")
        features = _activate(_enlarge(x, max(1, width * 2**level // 4), f"up{level}"))
        x = layers.Concatenate()([skips[level], features, _enlarge(prediction, outputs, f"up_prediction{level}")])

    x = _convolve(x, outputs, 3, 1, "predict0")
    return keras.Model(images, layers.Cropping2D(margins, name="crop")(x) if any(spare) else x, name="transinet")


def _convolve(x: KerasTensor, channels: int, size: int, stride: int, name: str) -> KerasTensor:
    if stride == 1:
        return layers.Conv2D(channels, size, padding="same", kernel_initializer="he_normal", name=name)(x)
    # With a stride, "same" pads one side more than the other.
    x = layers.ZeroPadding2D(size // 2, name=f"{name}_pad")(x)
    return layers.Conv2D(channels, size, stride, kernel_initializer="he_normal", name=name)(x)


def _enlarge(x: KerasTensor, channels: int, name: str) -> KerasTensor:
    return layers.Conv2DTranspose(channels, 4, 2, padding="same", kernel_initializer="he_normal", name=name)(x)


def _activate(x: KerasTensor) -> KerasTensor:
    return layers.LeakyReLU(SLOPE)(x)
