"""What is evolved: a model, the weights in it that move, and the loss that moves them."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_selfish.errors import InputError


class Learner:
    def __init__(self, model: keras.Model, loss: Any, last_layers: int | None) -> None:
        if not isinstance(model, keras.Model):
            raise InputError(f"model must be a keras.Model; got {type(model).__name__}")
        if not model.built:
            raise InputError(f"model '{model.name}' has no weights yet: give it a keras.Input, or call it once")
        self.inputs = getattr(model, "inputs", None) or []  # a subclassed model declares none
        if len(self.inputs) > 1 or len(getattr(model, "outputs", None) or []) > 1:
            raise InputError(f"model '{model.name}' must have one input and one output")
        self.model = model
        self.loss = _as_loss(loss)
        self.variables = moving_variables(model, last_layers)
        # Older Keras hands `training` even to a `call` that does not take it.
        takes_mode = "training" in inspect.signature(model.call).parameters or inspect.getfullargspec(model.call).varkw
        self._inference = {"training": False} if takes_mode else {}

    def as_input(self, x: Any) -> np.ndarray:
        """`x` in the model's dtype and shape. As in Keras, a last axis of size one is optional."""
        x = np.asarray(x)
        if x.dtype.kind not in "biuf" or x.ndim == 0:
            raise InputError(f"x must be an array of numbers with a row per sample; got {x.dtype} of shape {x.shape}")
        if not self.inputs:
            return x.astype(np.float32, copy=False) if x.dtype.kind == "f" else x
        wanted = tuple(self.inputs[0].shape[1:])
        if x.ndim == len(wanted) and wanted[-1] == 1:
            x = x[..., None]
        if x.ndim != len(wanted) + 1 or any(a not in (None, b) for a, b in zip(wanted, x.shape[1:], strict=True)):
            raise InputError(f"model '{self.model.name}' takes samples of shape {wanted}; got {x.shape[1:]}")
        return x.astype(self.inputs[0].dtype, copy=False)

    def forward(self, weights: Sequence[tf.Tensor], x: tf.Tensor) -> tuple[tf.Tensor, list[tf.Tensor]]:
        """The model's output and penalties in inference mode, with `weights` in place of the moving variables."""
        values = {id(variable): weight for variable, weight in zip(self.variables, weights, strict=True)}
        trainable = [values.get(id(variable), variable) for variable in self.model.trainable_variables]
        output, _, penalties = self.model.stateless_call(
            trainable, self.model.non_trainable_variables, x, return_losses=True, **self._inference
        )
        outputs = keras.tree.flatten(output)
        if len(outputs) != 1:
            raise InputError(f"model '{self.model.name}' must have one output; it has {len(outputs)}")
        return outputs[0], penalties

    def output_shape(self, sample: tf.TensorSpec, label: tf.TensorSpec) -> tuple[int, ...]:
        """The shape of one sample's output, having checked that the model takes the sample and the loss the label."""

        def dry_run(x: tf.Tensor, y: tf.Tensor) -> tf.Tensor:
            output = self.forward(self.variables, x)[0]
            self.loss(y, output)
            return output

        try:
            traced = tf.function(dry_run).get_concrete_function(sample, label)
        except (ValueError, TypeError) as error:
            raise InputError(
                f"model '{self.model.name}' and its loss do not take samples of shape {sample.shape[1:]} "
                f"with labels of shape {label.shape[1:]}: {str(error).strip().splitlines()[-1].strip()}"
            ) from error
        return tuple(traced.structured_outputs.shape[1:])


def moving_variables(model: keras.Model, last_layers: int | None) -> list[keras.Variable]:
    variables = model.trainable_variables
    if last_layers is not None:
        weighted = [layer for layer in _leaves(model) if layer.weights]
        chosen = {id(variable) for layer in weighted[-last_layers:] for variable in layer.weights}
        variables = [variable for variable in variables if id(variable) in chosen]
    if not variables:
        where = "" if last_layers is None else f" in its last {last_layers} layers"
        raise InputError(f"model '{model.name}' has no trainable weights{where}, so nothing can evolve")
    return variables


def as_optimizer(optimizer: Any) -> keras.optimizers.Optimizer:
    try:
        found = keras.optimizers.get(optimizer)
    except (ValueError, TypeError):
        found = None
    if found is None:
        raise InputError(f"optimizer must be a Keras optimizer or the name of one; got {optimizer!r}")
    return found


def check_count(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}")
    return int(value)


def _as_loss(loss: Any) -> Callable[[tf.Tensor, tf.Tensor], tf.Tensor]:
    try:
        found = keras.losses.get(loss)
    except (ValueError, TypeError):
        found = None
    if found is None:
        raise InputError(f"loss must be a Keras loss, the name of one or a function of (y, output); got {loss!r}")
    return found if isinstance(found, keras.losses.Loss) else _FunctionLoss(found)


class _FunctionLoss(keras.losses.Loss):
    """Calls a function as `Model.compile` would: the labels or the output may have a last axis of one to spare."""

    def __init__(self, function: Callable[[tf.Tensor, tf.Tensor], tf.Tensor]) -> None:
        super().__init__(name="loss")
        self._function = function

    def call(self, y_true: tf.Tensor, y_pred: tf.Tensor) -> tf.Tensor:
        pair = [y_true, y_pred]
        short, long = sorted((0, 1), key=lambda side: pair[side].shape.rank)
        if pair[long].shape.rank == pair[short].shape.rank + 1 and pair[long].shape[-1] == 1:
            if pair[short].shape.rank == 1:
                pair[short] = pair[short][:, None]
            else:
                pair[long] = tf.squeeze(pair[long], -1)
        return self._function(*pair)


def _leaves(model: keras.Model) -> Iterator[keras.Layer]:
    for layer in model.layers:
        if isinstance(layer, keras.Model):
            yield from _leaves(layer)
        else:
            yield layer
