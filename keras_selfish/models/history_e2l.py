"""Evolution-to-label models for class histories."""

import keras
import numpy as np
from keras import layers


def history_e2l(input_shape: tuple[int, ...], width: int = 128) -> keras.Model:
    """Reads a (frames, classes) history freely, as the paper's E2L does."""
    return keras.Sequential(
        [
            keras.Input(input_shape),
            layers.Flatten(),
            layers.Dense(width, activation="relu"),
            layers.Dense(width, activation="relu"),
            layers.Dense(input_shape[-1], activation="softmax"),
        ],
        name="history_e2l",
    )


def posterior_e2l(input_shape: tuple[int, ...], width: int = 16, penalty: float = 0.0) -> keras.Model:
    """Starts as Bayes' rule and learns a correction, with weights that all classes share.

    It reads (classes, features), of which the first two are the log probability of the class in frame 0 and the log
    likelihood of the given label under that class. `penalty` pulls the correction towards zero.
    """
    features = keras.Input(input_shape)
    bayes = layers.Dense(1, use_bias=False, trainable=False, name="bayes")
    posterior = bayes(features)
    bayes.set_weights([(np.arange(input_shape[-1]) < 2).astype(np.float32)[:, None]])

    decay = keras.regularizers.L2(penalty)
    scaled = layers.Rescaling(0.25)(features)
    hidden = layers.Dense(width, activation="tanh", kernel_regularizer=decay)(scaled)
    correction = layers.Dense(1, use_bias=False, kernel_initializer="zeros", kernel_regularizer=decay)(
        layers.Concatenate()([scaled, hidden])
    )
    logits = layers.Flatten()(layers.Add()([posterior, correction]))
    return keras.Model(features, layers.Softmax()(logits), name="posterior_e2l")
