"""Every private name of TensorFlow, Keras and Ray that we use.

Any release may move one, so none is touched on import. Each function here has a fallback or raises `MovedNameError`,
which costs the fast engines or the private Ray cluster and never the run.
"""

import functools
import importlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any, ParamSpec, TypeVar
from unittest import mock

import keras
import numpy as np
import tensorflow as tf
from keras.optimizers import SGD, Adam, Optimizer

from keras_selfish import console

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")


class MovedNameError(Exception):
    """The message completes "because ..."."""

    def __init__(self, detail: object) -> None:
        super().__init__(f"a private name has changed in this version of TensorFlow, Keras or Ray ({detail})")


def _private(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    @functools.wraps(function)
    def guarded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Value:
        try:
            return function(*args, **kwargs)
        except (AttributeError, ImportError, TypeError) as error:
            raise MovedNameError(error) from error

    return tf.autograph.experimental.do_not_convert(guarded)


# XLA, for the fast engines


def _xla() -> Any:
    return importlib.import_module("tensorflow.compiler.tf2xla.python.xla")


def _xla_data() -> Any:
    return importlib.import_module("tensorflow.compiler.xla.xla_data_pb2")


@_private
def optimization_barrier(tensor: tf.Tensor) -> tf.Tensor:
    return _xla().optimization_barrier(tensor)[0]


@_private
def update_slice(buffer: tf.Tensor, values: tf.Tensor, corner: tf.Tensor) -> tf.Tensor:
    return _xla().dynamic_update_slice(buffer, values, corner)


@_private
def gather_runs(vector: tf.Tensor, starts: np.ndarray, length: int) -> tf.Tensor:
    """A row of `length` neighbouring entries for each of the (N, 1) `starts`."""
    layout = _xla_data().GatherDimensionNumbers(offset_dims=[1], start_index_map=[0], index_vector_dim=1)
    return _xla().gather(vector, starts, layout, [length])


@_private
def add_runs(vector: tf.Tensor, starts: np.ndarray, runs: tf.Tensor) -> tf.Tensor:
    """The transpose of `gather_runs`, added to `vector`."""
    layout = _xla_data().ScatterDimensionNumbers(
        update_window_dims=[1], scatter_dims_to_operand_dims=[0], index_vector_dim=1
    )
    return _xla().scatter(
        vector, starts, runs, _add.get_concrete_function(tf.TensorSpec(()), tf.TensorSpec(())), layout
    )


@tf.function(autograph=False)
def _add(a: tf.Tensor, b: tf.Tensor) -> tf.Tensor:
    return a + b


@_private
def session_call(session: Any, inputs: Sequence[tf.Tensor], output: tf.Tensor) -> Callable[..., list[np.ndarray]]:
    """The public `make_callable` copies and checks every feed."""
    protos = importlib.import_module("tensorflow.core.protobuf.config_pb2")
    options = protos.CallableOptions(feed=[part.name for part in inputs], fetch=[output.name])
    return session._make_callable_from_options(options)


# Keras's graphs and optimizers, for the fast engines


@_private
def check_silent_names() -> None:
    """Keras leaves these two on some tensors only, so their absence would otherwise pass for an answer."""
    if logits_of(keras.activations.softmax(tf.zeros((1, 2)))) is None:
        raise MovedNameError("_keras_logits")
    if not has_mask(keras.layers.Masking(name="probe")(keras.KerasTensor((1, 1, 1), name="probe"))):
        raise MovedNameError("_keras_mask")


def logits_of(output: tf.Tensor) -> tf.Tensor | None:
    """What a final softmax or sigmoid was given. Keras's cross-entropies read that in place of the output."""
    return getattr(output, "_keras_logits", None)


def set_logits(output: tf.Tensor, logits: tf.Tensor) -> None:
    output._keras_logits = logits


def has_mask(tensor: keras.KerasTensor) -> bool:
    return getattr(tensor, "_keras_mask", None) is not None


@_private
def as_functional(operation: keras.Operation) -> keras.Model | None:
    """The graph of a model, unless its class has a `call` of its own."""
    if type(operation).call is keras.Sequential.call:
        return operation._functional
    functional = importlib.import_module("keras.src.models.functional").Functional
    return operation if type(operation).call is functional.call else None


@_private
def calls_of(functional: keras.Model) -> list[tuple[keras.Operation, Any, list[keras.KerasTensor]]]:
    """Each operation with its (args, kwargs) and its outputs, in an order in which they can run."""
    return [
        (node.operation, (list(node.arguments.args), dict(node.arguments.kwargs)), node.outputs)
        for _, nodes in sorted(functional._nodes_by_depth.items(), reverse=True)
        for node in nodes
        if not node.is_input
    ]


@_private
def slots_for(optimizer: Optimizer, variable: keras.Variable, kinds: Sequence[str]) -> list[keras.Variable]:
    lists = {
        "momentum": "momentums" if isinstance(optimizer, SGD) else "_momentums",
        "velocity": "_velocities",
        "largest velocity": "_velocity_hats",
        "mean gradient": "_average_gradients",
    }
    return [getattr(optimizer, lists[kind])[optimizer._get_variable_index(variable)] for kind in kinds]


# Keras, for every engine. These all have a fallback.


def served_variables(optimizer: Optimizer, model: keras.Model) -> list[keras.Variable]:
    """The variables that a built optimizer has slots for. Nearly always they are the model's trainable ones."""
    return list(getattr(optimizer, "_trainable_variables", model.trainable_variables))


def is_decayed(optimizer: Optimizer, variable: keras.Variable) -> bool:
    """False if `exclude_from_weight_decay` named the variable, which an optimizer's config does not record."""
    if not _can_see_exclusions():
        return True
    return not _is_excluded(optimizer, variable)


def _is_excluded(optimizer: Optimizer, variable: keras.Variable) -> bool:
    pattern = getattr(optimizer, "_exclude_from_weight_decay_pattern", None)
    listed = optimizer._var_key(variable) in getattr(optimizer, "_exclude_from_weight_decay", ())
    return listed or bool(pattern is not None and pattern.search(variable.name))


@functools.cache
def _can_see_exclusions() -> bool:
    probe, variables = Adam(name="probe"), [keras.Variable(0.0, name=name) for name in ("listed", "named")]
    probe.exclude_from_weight_decay(variables[:1], ["named"])
    if hasattr(probe, "_var_key") and all(_is_excluded(probe, variable) for variable in variables):
        return True
    console.warn(f"Evolution cannot see exclude_from_weight_decay in Keras {keras.__version__}, and would ignore it.")
    return False


def config_with_live_rate(optimizer: Optimizer) -> dict[str, Any]:
    """The config, with a schedule or function itself as the learning rate. Keras cannot serialise most of those."""
    rate = getattr(optimizer, "_learning_rate", None)
    if not callable(rate):
        return optimizer.get_config()
    stand_in = object.__new__(type(optimizer))
    vars(stand_in).update(vars(optimizer), _learning_rate=tf.constant(0.0))
    return stand_in.get_config() | {"learning_rate": rate}


def copy_path(source: keras.Variable, copy: keras.Variable) -> None:
    """Some optimizers choose their rule by a variable's path."""
    copy._path = source.path


def all_layers(model: keras.Model) -> Iterator[keras.Layer]:
    """The model and every layer in it. The public `layers` misses those that a custom layer holds."""
    if hasattr(model, "_flatten_layers"):
        yield from model._flatten_layers()
        return
    yield model
    for layer in getattr(model, "layers", ()):
        yield from all_layers(layer)


# tf.data


def last_batching(dataset: tf.data.Dataset) -> bool | None:
    """Whether the pipeline's last change of batches made them or undid them. None if none can be seen."""
    while dataset is not None and "batch" not in type(dataset).__name__.lower():
        dataset = getattr(dataset, "_input_dataset", None)
    return None if dataset is None else "unbatch" not in type(dataset).__name__.lower()


# Ray


@_private
def ray_kept_on_loopback(starts_cluster: bool) -> AbstractContextManager[object]:
    """Inside this block, Ray opens no socket towards another machine."""
    with ExitStack() as stack:
        # Otherwise Ray finds its own address by opening a socket towards a public DNS server, and listens there.
        stack.enter_context(mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
        if starts_cluster:
            # Its API server asks cloud metadata services where it is, even with the dashboard and statistics off.
            stack.enter_context(mock.patch("ray._private.node.Node.start_api_server"))
        return stack.pop_all()
