"""An evolver as plain data, and a copy of it in another process that follows that data."""

import copy
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np
from keras.optimizers import Optimizer

from keras_selfish.errors import InputError
from keras_selfish.evolve import internals
from keras_selfish.evolve.evolver import Evolver
from keras_selfish.evolve.optimizers import Blueprint, innermost, is_decayed
from keras_selfish.evolve.support import Support


@dataclass
class OptimizerState:
    blueprint: Blueprint
    served: list[int] | None  # places in the model's weights; None if it is not built
    undecayed: list[int]
    values: list[np.ndarray]

    @classmethod
    def of(cls, optimizer: Optimizer, model: keras.Model) -> "OptimizerState":
        places = {id(weight): place for place, weight in enumerate(model.weights)}
        variables = internals.served_variables(innermost(optimizer), model)
        if any(id(variable) not in places for variable in variables):
            raise InputError(f"optimizer '{optimizer.name}' also serves weights outside the model, which workers lack")
        served = [places[id(variable)] for variable in variables] if optimizer.built else None
        undecayed = [place for place, weight in enumerate(model.weights) if not is_decayed(optimizer, weight)]
        return cls(Blueprint.of(optimizer), served, undecayed, [v.numpy() for v in optimizer.variables])

    def restore(self, model: keras.Model) -> Optimizer:
        optimizer, weights = self.blueprint.make(), model.weights
        if self.undecayed:
            innermost(optimizer).exclude_from_weight_decay([weights[place] for place in self.undecayed])
        if self.served is not None:
            optimizer.build([weights[place] for place in self.served])
        for variable, value in zip(optimizer.variables, self.values, strict=True):
            variable.assign(value)
        return optimizer


class Snapshot:
    """All that an evolver's cubes depend on, as it is now."""

    def __init__(self, evolver: Evolver) -> None:
        model = evolver.model
        self.architecture = keras.saving.serialize_keras_object(model) | {"compile_config": None}
        self.custom_objects = _custom_objects(model)
        self.weights, self.trainable = model.get_weights(), [weight.trainable for weight in model.weights]
        self.loss, self.optimizer = evolver.loss, OptimizerState.of(evolver.optimizer, model)
        names = "steps", "engine", "last_layers", "frame_stride", "dtype", "memory_mb"
        self.options = {name: getattr(evolver, name) for name in names}
        self.support: Support | None = copy.copy(evolver.support)
        if self.support is not None:
            self.support.optimizer = OptimizerState.of(self.support.optimizer, model)


class Replica:
    """Keeps its evolver, and so what that has compiled, from one snapshot to the next."""

    def __init__(self, snapshot: Snapshot) -> None:
        try:
            # The architecture comes from the caller's own process and not from a file, so Lambda layers may load.
            self._model = keras.saving.deserialize_keras_object(
                snapshot.architecture, snapshot.custom_objects, safe_mode=False
            )
            self._model.set_weights(snapshot.weights)
        except (TypeError, ValueError) as error:
            cause = str(error).strip().splitlines()[-1][:300]
            raise InputError(f"workers need a model that Keras can rebuild from its config: {cause}") from error
        self._options: dict[str, Any] = {}

    def follow(self, snapshot: Snapshot) -> Evolver:
        for weight, value, trainable in zip(self._model.weights, snapshot.weights, snapshot.trainable, strict=True):
            weight.assign(value)
            weight.trainable = trainable
        optimizer = snapshot.optimizer.restore(self._model)
        if snapshot.options != self._options:
            self._evolver = Evolver(self._model, snapshot.loss, optimizer, **snapshot.options)
            self._options = snapshot.options
        support = copy.copy(snapshot.support)
        if support is not None:
            support.optimizer = support.optimizer.restore(self._model)
        self._evolver.optimizer, self._evolver.support = optimizer, support
        return self._evolver


def _custom_objects(model: keras.Model) -> dict[str, Any]:
    """The user's own classes and activations, which the other process has not imported."""
    found = dict(keras.saving.get_custom_objects())
    for layer in internals.all_layers(model):
        rules = [rule for weight in layer.weights for rule in (weight.regularizer, weight.constraint)]
        for part in (type(layer), getattr(layer, "activation", None), *rules):
            named = part if hasattr(part, "__name__") else type(part)
            if part is not None and not named.__module__.startswith("keras."):
                found[keras.saving.get_registered_name(named)] = named
    return found
