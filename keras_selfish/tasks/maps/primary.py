"""The primary model: one of ours, or the user's own."""

from collections.abc import Callable

import keras
import numpy as np
from keras import ops

from keras_selfish.errors import InputError
from keras_selfish.labels.sources import CHANNELS
from keras_selfish.models.finder import finder
from keras_selfish.models.transinet import transinet
from keras_selfish.settings import ModelSettings
from keras_selfish.tasks.maps.losses import MapLoss
from keras_selfish.tasks.maps.objects import Objects


def build_default(automatic: str, settings: ModelSettings, objects: Objects) -> keras.Model:
    name, of_sky = automatic if settings.name == "auto" else settings.name, objects.data.channels == CHANNELS
    arguments = (objects.data.x.shape[1:], settings.width, settings.depth, objects.channels)
    if name == "transinet" and of_sky:
        # Unstretched, the few brightest stars take up all of the training.
        images = keras.Input(arguments[0])
        return keras.Model(images, transinet(*arguments)(ops.arcsinh(images / 3)), name="transinet")
    if name == "transinet":
        return transinet(*arguments)
    if name == "finder":
        return finder(*arguments, subtract=of_sky)
    raise InputError(f"model.name must be auto, finder or transinet for image-like labels; received {name!r}.")


def adopt(own: keras.Model, default: Callable[[], keras.Model], objects: Objects, loss: MapLoss) -> keras.Model:
    """`own`, giving (H, W, C) outputs of the kind that the loss expects."""
    shape = objects.data.x.shape[1:]
    wanted = (*shape[:2], objects.channels)
    if own.name in ("finder", "transinet") and own.input_shape[1:] != shape:
        # Ours are convolutional, so their weights also fit another survey's cutout size.
        resized = default()
        if [weight.shape for weight in resized.weights] == [weight.shape for weight in own.weights]:
            resized.set_weights(own.get_weights())
            return resized
    try:
        received = tuple(own(np.zeros((1, *shape), np.float32), training=False).shape[1:])
    except Exception as error:  # a model can raise anything
        raise InputError(f"The model cannot turn inputs of shape {shape} into one array: {error}") from None
    if wanted not in (received, (*received, 1)):
        raise InputError(f"The model gives outputs of shape {received}, and these labels need {wanted}.")
    squashed = _ends_in_sigmoid(own)
    if received == wanted and not squashed:
        return own

    images = keras.Input(shape)
    outputs = keras.layers.Reshape(wanted)(own(images))
    if squashed and loss.name == "bce":
        outputs = ops.log(outputs + 1e-7) - ops.log(1 - outputs + 1e-7)
    elif squashed:
        outputs = outputs * loss.scale
    return keras.Model(images, outputs)


def _ends_in_sigmoid(layer: keras.Layer) -> bool:
    if isinstance(layer, keras.Model):
        shaping = (keras.layers.Reshape, keras.layers.Cropping2D, keras.layers.Identity)
        last = [inner for inner in layer.layers if not isinstance(inner, shaping)][-1:]
        return any(map(_ends_in_sigmoid, last))
    return getattr(layer, "activation", None) is keras.activations.sigmoid
