"""The paper's primary model for MNIST."""

import keras
from keras import layers

from keras_selfish.errors import InputError

SMALLEST_SIDE = 16  # what two unpadded 5×5 convolutions and two poolings leave one pixel of


def lenet(input_shape: tuple[int, ...] = (28, 28, 1), classes: int = 10) -> keras.Model:
    """LeNet with a softmax output; 431,080 parameters at the defaults."""
    if len(input_shape) != 3 or min(input_shape[:2]) < SMALLEST_SIDE:
        raise InputError(
            f"LeNet takes images of shape (height, width, channels), at least {SMALLEST_SIDE} px a side; "
            f"got {tuple(input_shape)}"
        )
    return keras.Sequential(
        [
            keras.Input(input_shape),
            layers.Conv2D(20, 5, activation="relu", name="conv1"),
            layers.MaxPooling2D(name="pool1"),
            layers.Conv2D(50, 5, activation="relu", name="conv2"),
            layers.MaxPooling2D(name="pool2"),
            layers.Flatten(name="flatten"),
            layers.Dense(500, activation="relu", name="hidden"),
            layers.Dense(classes, activation="softmax", name="classes"),
        ],
        name="lenet",
    )
