"""Reading a user's optimizer without changing it, and making another like it."""

from dataclasses import dataclass
from typing import Any

import keras
from keras.optimizers import LossScaleOptimizer, Optimizer
from keras.optimizers.schedules import LearningRateSchedule

from keras_selfish.errors import InputError
from keras_selfish.evolve import internals
from keras_selfish.evolve.learner import Learner


@dataclass(frozen=True)
class Blueprint:
    """What makes a new optimizer like another, here or in a worker."""

    kind: type[Optimizer]
    config: dict[str, Any]
    inner: "Blueprint | None" = None

    @classmethod
    def of(cls, optimizer: Optimizer) -> "Blueprint":
        if isinstance(optimizer, LossScaleOptimizer):
            config = {name: getattr(optimizer, name) for name in ("name", "initial_scale", "dynamic_growth_steps")}
            return cls(type(optimizer), config, cls.of(optimizer.inner_optimizer))
        config = internals.config_with_live_rate(optimizer)
        rate = config.get("learning_rate")
        if callable(rate) and not isinstance(rate, LearningRateSchedule):
            config["learning_rate"] = _FixedRate(_read_rate(optimizer))
        return cls(type(optimizer), config)

    def make(self) -> Optimizer:
        return self.kind(self.inner.make(), **self.config) if self.inner else self.kind.from_config(dict(self.config))

    def traced_parts(self) -> tuple[object, ...]:
        """All but the name, and a learning rate that is held in a variable."""
        config = {key: value for key, value in self.config.items() if key != "name"}
        rate = config.pop("learning_rate", None)
        if isinstance(rate, LearningRateSchedule):
            rate = type(rate), repr(vars(rate))
        return (
            self.kind,
            repr(config),
            None if isinstance(rate, float) else rate,
            self.inner and self.inner.traced_parts(),
        )


@dataclass(frozen=True)
class _FixedRate:
    """Stands for a function as the learning rate. A plain number would give the optimizer one more variable."""

    value: float

    def __call__(self) -> float:
        return self.value


def _read_rate(optimizer: Optimizer) -> float:
    counters = [variable for variable in optimizer.variables if len(variable.shape) == 0]
    with keras.StatelessScope([(counter, counter + 1) for counter in counters]):
        a_step_later = float(optimizer.learning_rate)
    if a_step_later != float(optimizer.learning_rate):
        raise InputError(
            f"the learning rate of optimizer '{optimizer.name}' is a function that reads its own step count, "
            "which evolution leaves unchanged: write it as a LearningRateSchedule"
        )
    return a_step_later


def settings(optimizer: Optimizer, learner: Learner) -> tuple[object, ...]:
    """All about an optimizer that a traced function bakes in; the values of its variables are not among it."""
    served = served_variables(optimizer, learner)
    layout = tuple((id(variable), is_decayed(optimizer, variable)) for variable in served)
    return Blueprint.of(optimizer).traced_parts(), layout


def served_variables(optimizer: Optimizer, learner: Learner) -> list[keras.Variable]:
    """The variables that the optimizer's slots belong to, in its order."""
    if not optimizer.built:
        return list(learner.variables)
    served = internals.served_variables(innermost(optimizer), learner.model)
    known = {id(variable) for variable in served}
    for variable in learner.variables:
        if id(variable) not in known:
            raise InputError(
                f"optimizer '{optimizer.name}' was built for other weights and has no slots for '{variable.path}': "
                "pass the optimizer that trained this model, or a new one"
            )
    return served


def is_decayed(optimizer: Optimizer, variable: keras.Variable) -> bool:
    optimizer = innermost(optimizer)
    if not all(internals.is_decayed(part, variable) for part in getattr(optimizer, "optimizers", ())):
        raise InputError(
            f"evolution cannot follow exclude_from_weight_decay inside '{optimizer.name}': "
            f"map '{variable.path}' to an optimizer without weight decay"
        )
    return internals.is_decayed(optimizer, variable)


def innermost(optimizer: Optimizer) -> Optimizer:
    return getattr(optimizer, "inner_optimizer", optimizer)
