"""Default primary models for class labels, beside LeNet. Each ends in two dense layers, which evolve cheaply."""

import keras
from keras import layers


def small_cnn(input_shape: tuple[int, ...], classes: int, width: int = 32) -> keras.Model:
    """For colour or large images. Strided convolutions first bring any size down to 16 px or less."""

    def block(x: keras.KerasTensor, filters: int, strides: int = 1, pool: bool = False) -> keras.KerasTensor:
        x = layers.Conv2D(filters, 3, strides, padding="same", use_bias=False)(x)
        if pool:  # before normalising, which on a CPU costs nearly as much as the convolution
            x = layers.MaxPooling2D(padding="same")(x)
        return layers.ReLU()(layers.BatchNormalization(momentum=0.9, scale=False)(x))

    x = image = keras.Input(input_shape)
    kernel, strides = (4, 2) if max(input_shape[:2]) > 16 else (3, 1)
    x = layers.Conv2D(width, kernel, strides, padding="same", activation="relu")(x)
    while max(x.shape[1:3]) > 16:
        x = block(x, width, strides=2)
    x = block(block(x, 2 * width, pool=True), 4 * width, pool=True)
    x = block(block(x, 6 * width), 6 * width)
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
