"""Training steps by Keras's own optimizer code, on scratch copies of the weights and slots."""

from collections import defaultdict
from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf
from keras.optimizers import LossScaleOptimizer, Optimizer

from keras_selfish.evolve import internals
from keras_selfish.evolve.learner import Learner
from keras_selfish.evolve.optimizers import Blueprint, innermost, is_decayed, served_variables
from keras_selfish.models.precision import needs_loss_scaling

Gradients = list[tf.Tensor | None]
_FIRST_SCALE, _SCALE_STEP = 2.0**15, 2.0**5


class Stepper:
    """Serves every optimizer with the same `settings` as the one that it was made for."""

    def __init__(self, learner: Learner, optimizer: Optimizer) -> None:
        self.learner = learner
        served = served_variables(optimizer, learner)
        # Each copy starts at a number of its own, which shows the slots that start as a copy of their weight.
        marks = {np.float32(place + np.pi): variable for place, variable in enumerate(served)}
        copies = {id(variable): _scratch(variable, mark) for mark, variable in marks.items()}
        self.weights = [copies[id(variable)] for variable in learner.variables]
        self.twin = Blueprint.of(optimizer).make()
        undecayed = [copies[id(variable)] for variable in served if not is_decayed(optimizer, variable)]
        if undecayed:
            innermost(self.twin).exclude_from_weight_decay(undecayed)
        self.twin.build(list(copies.values()))
        self._cold = [_compact(variable.numpy()) for variable in self.twin.variables]
        self._mirrors: list[tuple[keras.Variable, keras.Variable]] = []  # such slots, each with its weight
        for place, (slot, cold) in enumerate(zip(self.twin.variables, self._cold, strict=True)):
            if not cold.shape.rank and (source := marks.get(np.float32(cold))) is not None:
                self._mirrors.append((slot, copies[id(source)]))
                self._cold[place] = tf.constant(np.nan, cold.dtype)  # for `reset` to fill in
        scales_itself = isinstance(optimizer, LossScaleOptimizer) or optimizer.loss_scale_factor
        self._scales = needs_loss_scaling(learner.model) and not scales_itself

    def slots_of(self, optimizer: Optimizer) -> list[tf.Tensor]:
        """The optimizer's state as `reset` takes it. An unbuilt one holds only its step count and learning rate."""
        held = [tf.convert_to_tensor(variable) for variable in optimizer.variables]
        if optimizer.built:
            return held
        by_name = defaultdict(list)  # a MultiOptimizer has several of each name
        for variable, value in zip(optimizer.variables, held, strict=True):
            by_name[variable.name].append(value)
        pairs = zip(self.twin.variables, self._cold, strict=True)
        return [by_name[slot.name].pop(0) if by_name[slot.name] else cold for slot, cold in pairs]

    def reset(self, weights: Sequence[tf.Tensor], slots: Sequence[tf.Tensor]) -> None:
        for variable, value in zip([*self.weights, *self.twin.variables], [*weights, *slots], strict=True):
            variable.assign(tf.broadcast_to(value, variable.shape))
        for slot, weight in self._mirrors:
            slot.assign(tf.where(tf.math.is_nan(slot), weight, slot))

    def current(self) -> list[tf.Tensor]:
        return [tf.convert_to_tensor(weight) for weight in self.weights]

    def step(self, x: tf.Tensor, y: tf.Tensor, l2: tf.Tensor | None = None) -> tf.Tensor:
        """Take one step, and return the output from before it."""
        weights = self.current()
        output, gradients = (self._rescued_gradients if self._scales else self._gradients)(weights, x, y)
        if l2 is not None:
            decay = self.twin.scale_loss(l2)
            gradients = [
                None if g is None else g + tf.cast(decay, w.dtype) * w for g, w in zip(gradients, weights, strict=True)
            ]
        self.twin.apply(gradients, self.weights)
        return output

    def _gradients(
        self, weights: list[tf.Tensor], x: tf.Tensor, y: tf.Tensor, scale: tf.Tensor | None = None
    ) -> tuple[tf.Tensor, Gradients]:
        with tf.GradientTape() as tape:
            tape.watch(weights)
            output, penalties = self.learner.forward(weights, x)
            loss = tf.reduce_sum(self.learner.loss(y, output))
            for penalty in penalties:
                loss += tf.cast(tf.reduce_sum(penalty), loss.dtype)
            loss = self.twin.scale_loss(loss) if scale is None else loss * tf.cast(scale, loss.dtype)
        gradients = [None if g is None else tf.convert_to_tensor(g) for g in tape.gradient(loss, weights)]
        return output, gradients if scale is None else [
            g if g is None else g / tf.cast(scale, g.dtype) for g in gradients
        ]

    def _rescued_gradients(self, weights: list[tf.Tensor], x: tf.Tensor, y: tf.Tensor) -> tuple[tf.Tensor, Gradients]:
        """Scale the loss, or small gradients vanish in float16.

        Keras skips a step that overflows, which would leave a hole in a cube. So we try it again on a smaller scale.
        """
        output, first = self._gradients(weights, x, y, tf.constant(_FIRST_SCALE))

        def overflowed(scale: tf.Tensor, found: list[tf.Tensor]) -> tf.Tensor:
            return (scale >= 1) & ~tf.reduce_all([tf.reduce_all(tf.math.is_finite(g)) for g in found])

        def again(scale: tf.Tensor, _: list[tf.Tensor]) -> tuple[tf.Tensor, list[tf.Tensor]]:
            return scale / _SCALE_STEP, [g for g in self._gradients(weights, x, y, scale)[1] if g is not None]

        start = tf.constant(_FIRST_SCALE / _SCALE_STEP), [g for g in first if g is not None]
        found = iter(tf.while_loop(overflowed, again, start)[1])
        return output, [None if g is None else next(found) for g in first]


def _scratch(variable: keras.Variable, value: np.float32) -> keras.Variable:
    copy = keras.Variable(keras.initializers.Constant(value), variable.shape, variable.dtype, name=variable.name)
    copy.constraint = variable.constraint
    internals.copy_path(variable, copy)
    return copy


def _compact(values: np.ndarray) -> tf.Tensor:
    """A slot that starts uniform, as nearly all do, is kept as one number."""
    first = np.ravel(values)[0]
    return tf.constant(first if np.all(values == first) else values)
