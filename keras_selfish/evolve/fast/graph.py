"""A functional or Sequential model as a flat list of calls, split where the moving weights first matter."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any

import keras

from keras_selfish.evolve import internals
from keras_selfish.evolve.learner import Learner

INPUT = 0  # values are numbered, and this is the model's input


class UnknownModelError(Exception):
    """The fast engines cannot be exact for this model. The message completes "because ..."."""


@dataclass(frozen=True)
class Call:
    operation: keras.Operation
    arguments: Any  # (args, kwargs), with a KerasTensor in the place of each input
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    def bind(self, inputs: Sequence[Any]) -> tuple[Any, dict[str, Any]]:
        remaining = iter(inputs)
        args, kwargs = keras.tree.map_structure(
            lambda leaf: next(remaining) if isinstance(leaf, keras.KerasTensor) else leaf, self.arguments
        )
        return args, {name: value for name, value in kwargs.items() if name != "training"}

    def run(self, inputs: Sequence[Any]) -> list[Any]:
        """Call Keras's own code, in inference mode."""
        args, kwargs = self.bind(inputs)
        mode = {"training": False} if isinstance(self.operation, keras.Layer) else {}
        return list(keras.tree.flatten(self.operation(*args, **kwargs, **mode)))


class Graph:
    """`prefix` is the calls that no step can change, `tail` the rest, and `features` what passes between them."""

    def __init__(self, learner: Learner) -> None:
        self._numbers = count(INPUT + 1)
        self._calls: list[Call] = []
        (self.output,) = self._flatten(learner.model, [INPUT])

        moving = {id(variable) for variable in learner.variables}
        changing: set[int] = set()
        self.prefix: list[Call] = []
        self.tail: list[Call] = []
        for call in self._calls:
            moves = any(id(weight) in moving for weight in getattr(call.operation, "weights", ()))
            if moves or changing.intersection(call.inputs):
                changing.update(call.outputs)
                self.tail.append(call)
            else:
                self.prefix.append(call)
        used = [id(weight) for call in self.tail for weight in getattr(call.operation, "weights", ())]
        for variable in learner.variables:
            if used.count(id(variable)) != 1:
                raise UnknownModelError(f"'{variable.path}' is not used exactly once")

        # Padding at the prefix's end belongs with the convolution after it, which then skips taps that see only zeros.
        needed = {value for call in self.prefix for value in call.inputs}
        pads = [call for call in self.prefix if is_padding(call) and call.outputs[0] not in needed]
        self.prefix = [call for call in self.prefix if all(call is not pad for pad in pads)]
        self.tail = pads + self.tail
        made = {value for call in self.tail for value in call.outputs}
        self.features = sorted({value for call in self.tail for value in call.inputs} - made)

    def _flatten(self, model: keras.Model, inputs: Sequence[int]) -> list[int]:
        functional = internals.as_functional(model)
        if functional is None:
            raise UnknownModelError(f"'{model.name}' is a subclassed model")
        if model.activity_regularizer is not None:
            raise UnknownModelError(f"'{model.name}' has an activity regulariser")
        numbers = {id(tensor): number for tensor, number in zip(functional.inputs, inputs, strict=True)}
        for operation, arguments, outputs in internals.calls_of(functional):
            if all(id(tensor) in numbers for tensor in outputs):
                continue
            if any(map(internals.has_mask, outputs)):
                raise UnknownModelError(f"'{operation.name}' makes a mask")
            tensors = [leaf for leaf in keras.tree.flatten(arguments) if isinstance(leaf, keras.KerasTensor)]
            sources = tuple(numbers[id(tensor)] for tensor in tensors)
            inner = internals.as_functional(operation)
            if inner is not None and _forms(inner.inputs) == _forms(tensors):  # or else Keras adapts the inputs
                results = self._flatten(operation, sources)
            else:
                results = [next(self._numbers) for _ in outputs]
                self._calls.append(Call(operation, arguments, sources, tuple(results)))
            numbers.update(zip(map(id, outputs), results, strict=True))
        return [numbers[id(tensor)] for tensor in functional.outputs]


def is_padding(call: Call) -> bool:
    return type(call.operation) is keras.layers.ZeroPadding2D and call.operation.data_format == "channels_last"


def _forms(tensors: Sequence[keras.KerasTensor]) -> list[tuple[int, str]]:
    return [(len(tensor.shape), tensor.dtype) for tensor in tensors]
