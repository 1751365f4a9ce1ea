"""Training steps by Keras's own optimizer code, on scratch copies of the weights and slots."""

from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf
from keras.optimizers import Optimizer

from keras_selfish.errors import InputError
from keras_selfish.evolve.learner import Learner


class Stepper:
    """Serves every optimizer with the same `settings` as the one that it was made for."""

    def __init__(self, learner: Learner, optimizer: Optimizer) -> None:
        self.learner = learner
        served = served_variables(optimizer, learner)
        copies = {id(variable): _scratch(variable) for variable in served}
        self.weights = [copies[id(variable)] for variable in learner.variables]
        self.twin = type(optimizer).from_config(optimizer.get_config())
        undecayed = [copies[id(variable)] for variable in served if not is_decayed(optimizer, variable)]
        if undecayed:
            innermost(self.twin).exclude_from_weight_decay(undecayed)
        self.twin.build(list(copies.values()))
        self._cold = [_compact(variable.numpy()) for variable in self.twin.variables]

    def slots_of(self, optimizer: Optimizer) -> list[tf.Tensor]:
        """The optimizer's state as `reset` takes it. An unbuilt one holds only its step count and learning rate."""
        held = [tf.convert_to_tensor(variable) for variable in optimizer.variables]
        if optimizer.built:
            return held
        by_name = {variable.name: value for variable, value in zip(optimizer.variables, held, strict=True)}
        return [by_name.get(slot.name, cold) for slot, cold in zip(self.twin.variables, self._cold, strict=True)]

    def reset(self, weights: Sequence[tf.Tensor], slots: Sequence[tf.Tensor]) -> None:
        for variable, value in zip([*self.weights, *self.twin.variables], [*weights, *slots], strict=True):
            variable.assign(tf.broadcast_to(value, variable.shape))

    def current(self) -> list[tf.Tensor]:
        return [tf.convert_to_tensor(weight) for weight in self.weights]

    def step(self, x: tf.Tensor, y: tf.Tensor, l2: tf.Tensor | None = None) -> tf.Tensor:
        """Take one step, and return the output from before it."""
        weights = self.current()
        with tf.GradientTape() as tape:
            tape.watch(weights)
            output, penalties = self.learner.forward(weights, x)
            loss = tf.reduce_sum(self.learner.loss(y, output))
            for penalty in penalties:
                loss += tf.cast(tf.reduce_sum(penalty), loss.dtype)
            loss = self.twin.scale_loss(loss)
        gradients = [None if g is None else tf.convert_to_tensor(g) for g in tape.gradient(loss, weights)]
        if l2 is not None:
            decay = self.twin.scale_loss(l2)
            gradients = [
                None if g is None else g + tf.cast(decay, w.dtype) * w for g, w in zip(gradients, weights, strict=True)
            ]
        self.twin.apply(gradients, self.weights)
        return output


def settings(optimizer: Optimizer, learner: Learner) -> tuple[object, ...]:
    """All about an optimizer that a traced function bakes in; the values of its variables are not among it."""
    served = served_variables(optimizer, learner)
    layout = tuple((id(variable), is_decayed(optimizer, variable)) for variable in served)
    return type(optimizer), repr(_without_values(optimizer.get_config())), layout


def served_variables(optimizer: Optimizer, learner: Learner) -> list[keras.Variable]:
    """The variables that the optimizer's slots belong to, in its order."""
    if not optimizer.built:
        return list(learner.variables)
    served = list(innermost(optimizer)._trainable_variables)
    known = {id(variable) for variable in served}
    for variable in learner.variables:
        if id(variable) not in known:
            raise InputError(
                f"optimizer '{optimizer.name}' was built for other weights and has no slots for '{variable.path}': "
                "pass the optimizer that trained this model, or a new one"
            )
    return served


def is_decayed(optimizer: Optimizer, variable: keras.Variable) -> bool:
    """False if `exclude_from_weight_decay` named the variable, which an optimizer's config does not record."""
    optimizer = innermost(optimizer)
    pattern = getattr(optimizer, "_exclude_from_weight_decay_pattern", None)
    listed = optimizer._var_key(variable) in getattr(optimizer, "_exclude_from_weight_decay", ())
    return not (listed or (pattern is not None and pattern.search(variable.name)))


def innermost(optimizer: Optimizer) -> Optimizer:
    return getattr(optimizer, "inner_optimizer", optimizer)


def _without_values(config: dict[str, object]) -> dict[str, object]:
    return {
        key: _without_values(value) if isinstance(value, dict) else value
        for key, value in config.items()
        if key != "name" and not (key == "learning_rate" and isinstance(value, float))
    }


def _scratch(variable: keras.Variable) -> keras.Variable:
    copy = keras.Variable("zeros", variable.shape, variable.dtype, name=variable.name)
    copy.constraint = variable.constraint
    copy._path = variable.path  # some optimizers choose their rule by it
    return copy


def _compact(values: np.ndarray) -> tf.Tensor:
    """A slot that starts uniform, as nearly all do, is kept as one number."""
    first = np.ravel(values)[0]
    return tf.constant(first if np.all(values == first) else values)
