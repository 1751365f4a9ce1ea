"""Default primary models for class labels, beside LeNet. Each ends in two dense layers, which evolve cheaply."""

import keras
from keras import layers


def small_cnn(input_shape: tuple[int, ...], classes: int, width: int = 32) -> keras.Model:
    """For colour or large images. Strided convolutions first bring any size down to 16 px or less."""

    def block(x: keras.KerasTensor, filters: int, kernel: int = 3, strides: int = 1) -> keras.KerasTensor:
        x = layers.Conv2D(filters, kernel, strides, padding="same", use_bias=False)(x)
        return layers.ReLU()(layers.BatchNormalization(momentum=0.9)(x))

    x = image = keras.Input(input_shape)
    x = block(x, width, 4, 2) if max(input_shape[:2]) > 16 else block(x, width)
    while max(x.shape[1:3]) > 16:
        x = block(x, width, 3, 2)
    x = block(x, 2 * width)
    x = block(layers.MaxPooling2D(padding="same")(x), 4 * width)
    x = block(layers.MaxPooling2D(padding="same")(x), 6 * width)
    x = block(x, 6 * width)
    x = layers.Dense(4 * width, activation="relu")(layers.GlobalAveragePooling2D()(x))
    return keras.Model(image, layers.Dense(classes, activation="softmax")(x), name="small_cnn")


def perceptron(input_shape: tuple[int, ...], classes: int, width: int = 32) -> keras.Model:
    """For standardised feature vectors. Noise and dropout stand in for augmentation, and slow down memorising."""
    return keras.Sequential(
        [
            keras.Input(input_shape),
            layers.Flatten(),
            layers.GaussianNoise(0.3),
            layers.Dense(8 * width, activation="relu"),
            layers.Dropout(0.5),
            layers.Dense(classes, activation="softmax"),
        ],
        name="perceptron",
    )
