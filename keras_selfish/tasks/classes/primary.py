"""The primary model for class labels. Whatever the user brings, it comes out with a softmax."""

import keras
import numpy as np
from keras import layers

from keras_selfish.errors import InputError
from keras_selfish.models.classifiers import perceptron, small_cnn
from keras_selfish.models.lenet import SMALLEST_SIDE, lenet
from keras_selfish.settings import ModelSettings

_LARGEST_LENET_SIDE = 32


def default_model(shape: tuple[int, ...], classes: int, settings: ModelSettings) -> keras.Model:
    name = settings.name
    if name == "auto" and len(shape) == 3:
        small_and_grey = shape[2] == 1 and min(shape[:2]) >= SMALLEST_SIDE and max(shape[:2]) <= _LARGEST_LENET_SIDE
        name = "lenet" if small_and_grey else "cnn"
    if name == "lenet":
        return lenet(shape, classes)
    if name == "cnn" and len(shape) == 3:
        return small_cnn(shape, classes, settings.width)
    if name in ("auto", "perceptron"):
        return perceptron(shape, classes, settings.width)
    raise InputError(f"model.name must be auto, perceptron or, for images, lenet or cnn; received {name!r}.")


def adapt_model(own: keras.Model, x: np.ndarray, classes: int) -> keras.Model:
    """`own`, followed by a softmax if it gives logits. `x` is a few rows to try it on."""
    try:
        outputs = np.asarray(own(x, training=False), np.float32)
    except (ValueError, TypeError) as error:
        raise InputError(f"The model does not take rows of shape {x.shape[1:]}: {error}") from None
    if outputs.shape == (len(x), classes):
        if (outputs >= 0).all() and np.allclose(outputs.sum(axis=1), 1, atol=1e-2):
            return own
        return _followed_by(own, x.shape[1:], layers.Softmax(name="selfish_softmax"))
    if classes == 2 and outputs.shape == (len(x), 1):
        return _followed_by(own, x.shape[1:], _two_classes(_ends_in_sigmoid(own)))
    raise InputError(
        f"The model gives outputs of shape {outputs.shape[1:]}, but the labels have {classes} classes. "
        "It needs one output for each, in the sorted order of their names."
    )


def _followed_by(own: keras.Model, shape: tuple[int, ...], head: keras.Layer) -> keras.Model:
    return keras.Sequential([keras.Input(shape), own, head], name="primary")


def _ends_in_sigmoid(model: keras.Model) -> bool:
    last = model.layers[-1]
    if isinstance(last, keras.Model):
        return _ends_in_sigmoid(last)
    return getattr(last, "activation", None) is keras.activations.sigmoid


def _two_classes(from_probability: bool) -> keras.Layer:
    """Turns the one output of a binary model, which speaks for the second class, into two probabilities."""
    kernel, bias, activation = ([-1, 1], [1, 0], None) if from_probability else ([0, 1], [0, 0], "softmax")
    head = layers.Dense(2, activation=activation, trainable=False, name="selfish_two_classes")
    head.build((None, 1))
    head.set_weights([np.array([kernel], np.float32), np.array(bias, np.float32)])
    return head
