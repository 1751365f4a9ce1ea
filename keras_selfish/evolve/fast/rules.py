"""Keras's common optimizers as pure, elementwise update rules, which therefore work on weights in any layout."""

from dataclasses import dataclass

import keras
import tensorflow as tf
from keras.optimizers import SGD, Adam, AdamW, Optimizer, RMSprop
from keras.regularizers import L1, L1L2, L2

from keras_selfish.evolve import internals
from keras_selfish.evolve.optimizers import is_decayed

UNKNOWN_OPTIONS = ("clipnorm", "clipvalue", "global_clipnorm", "use_ema", "gradient_accumulation_steps")
State = list[tf.Tensor]  # a weight, then its slots


@dataclass(frozen=True)
class Rates:
    """The scalars of one step."""

    decay: tf.Tensor  # the learning rate, as weight decay sees it
    step: tf.Tensor  # the same, with Adam's bias correction


class Rule:
    """How an optimizer updates one variable, with that variable's regulariser and weight decay."""

    def __init__(self, optimizer: Optimizer, variable: keras.Variable) -> None:
        self._optimizer = optimizer
        self._l1, self._l2 = (float(getattr(variable.regularizer, name, 0)) for name in ("l1", "l2"))
        self._decay = (optimizer.weight_decay or 0) if is_decayed(optimizer, variable) else 0
        self.slots = len(_slot_kinds(optimizer))
        self.is_linear = type(optimizer) is SGD and not self._l1  # in the weight, the slots and the gradient
        self.needs_gradient = self.is_linear and not (self.slots or self._l2 or self._decay)  # to move at all

    def update(self, state: State, gradient: tf.Tensor, rates: Rates) -> State:
        weight, *slots = state
        if self._l1:
            gradient += self._l1 * tf.sign(weight)
        if self._l2:
            gradient += 2 * self._l2 * weight
        if self._decay:
            weight -= weight * self._decay * rates.decay
        change, slots = STEPS[type(self._optimizer)](self._optimizer, slots, gradient, rates.step)
        return [weight - change, *slots]


def rates_at(optimizer: Optimizer, learning_rate: tf.Tensor, iterations: tf.Tensor) -> Rates:
    if not isinstance(optimizer, Adam):
        return Rates(learning_rate, learning_rate)
    step = tf.cast(iterations + 1, tf.float32)
    return Rates(learning_rate, learning_rate * tf.sqrt(1 - optimizer.beta_2**step) / (1 - optimizer.beta_1**step))


def read_slots(optimizer: Optimizer, variable: keras.Variable) -> list[tf.Tensor]:
    kinds = _slot_kinds(optimizer)
    if not optimizer.built:
        return [tf.zeros(variable.shape)] * len(kinds)
    return [tf.convert_to_tensor(slot) for slot in internals.slots_for(optimizer, variable, kinds)]


def why_no_rule(optimizer: Optimizer, variables: list[keras.Variable]) -> str | None:
    if type(optimizer) not in STEPS:
        return f"the optimizer is {type(optimizer).__name__}"
    for option in (*UNKNOWN_OPTIONS, "loss_scale_factor"):
        if getattr(optimizer, option, None):
            return f"the optimizer uses {option}"
    if not isinstance(optimizer.learning_rate, keras.Variable):
        return "the learning rate follows a schedule"
    for variable in variables:
        if variable.constraint is not None:
            return f"'{variable.path}' has a constraint"
        if variable.regularizer is not None and type(variable.regularizer) not in (L1, L2, L1L2):
            return f"'{variable.path}' has a regulariser other than L1 or L2"
    return None


def _slot_kinds(optimizer: Optimizer) -> list[str]:
    """In the order that the step functions take them."""
    if isinstance(optimizer, Adam):
        return ["momentum", "velocity"] + ["largest velocity"] * bool(optimizer.amsgrad)
    momentum = ["momentum"] * bool(optimizer.momentum)
    return (
        momentum
        if isinstance(optimizer, SGD)
        else ["velocity"] + ["mean gradient"] * bool(optimizer.centered) + momentum
    )


def _sgd(optimizer: SGD, slots: State, gradient: tf.Tensor, rate: tf.Tensor) -> tuple[tf.Tensor, State]:
    if not slots:
        return gradient * rate, []
    momentum = slots[0] * optimizer.momentum - gradient * rate
    return (gradient * rate - momentum * optimizer.momentum if optimizer.nesterov else -momentum), [momentum]


def _adam(optimizer: Adam, slots: State, gradient: tf.Tensor, rate: tf.Tensor) -> tuple[tf.Tensor, State]:
    slots = [
        slots[0] + (gradient - slots[0]) * (1 - optimizer.beta_1),
        slots[1] + (tf.square(gradient) - slots[1]) * (1 - optimizer.beta_2),
        *slots[2:],
    ]
    if optimizer.amsgrad:
        slots[2] = tf.maximum(slots[2], slots[1])
    return slots[0] * rate / (tf.sqrt(slots[-1]) + optimizer.epsilon), slots


def _rmsprop(optimizer: RMSprop, slots: State, gradient: tf.Tensor, rate: tf.Tensor) -> tuple[tf.Tensor, State]:
    slots = list(slots)
    variance = slots[0] = optimizer.rho * slots[0] + (1 - optimizer.rho) * tf.square(gradient)
    if optimizer.centered:
        slots[1] = optimizer.rho * slots[1] + (1 - optimizer.rho) * gradient
        variance -= tf.square(slots[1])
    change = rate * gradient / tf.sqrt(variance + optimizer.epsilon)
    if optimizer.momentum:
        change = slots[-1] = optimizer.momentum * slots[-1] + change
    return change, slots


STEPS = {SGD: _sgd, Adam: _adam, AdamW: _adam, RMSprop: _rmsprop}
