"""XLA programs that keep to the thread that calls them, so that several can run side by side."""

import os
import threading
from collections.abc import Callable
from typing import Any

import numpy as np
import tensorflow as tf
from tensorflow.core.protobuf import config_pb2

from keras_selfish.evolve.graph import UnknownModelError

# Without this, all of a process's CPU devices share one thread pool, whatever their sessions ask for. TensorFlow reads
# it as it makes its first device. If that has happened, the programs still run, only somewhat slower.
os.environ.setdefault("TF_OVERRIDE_GLOBAL_THREADPOOL", "true")

CANNOT_COMPILE = tf.errors.InvalidArgumentError, tf.errors.UnimplementedError, tf.errors.OperatorNotAllowedInGraphError


class Program:
    """Compiles `function` for the shapes of its first call. It returns one array.

    A step's operations are too small to gain from being split among cores. So unless `threaded`, the program runs
    in a session of its own with one thread, which leaves the threading of other TensorFlow work as it is.
    """

    def __init__(self, function: Callable[..., tf.Tensor], threaded: bool) -> None:
        self._function, self._threaded = function, threaded
        self._run: Callable[..., Any] | None = None
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> np.ndarray:
        parts = tf.nest.flatten(arguments)
        with self._lock:
            if self._run is None:
                try:
                    run = self._compile(arguments)
                    result = np.asarray(run(*parts))
                except CANNOT_COMPILE as error:
                    raise UnknownModelError("XLA cannot compile the model with this loss") from error
                self._run = run
                return result
        return np.asarray(self._run(*parts))

    def _compile(self, arguments: Any) -> Callable[..., Any]:
        specs = [tf.TensorSpec(part.shape, part.dtype) for part in tf.nest.flatten(arguments)]
        flat = tf.function(
            lambda *parts: self._function(*tf.nest.pack_sequence_as(arguments, parts)),
            jit_compile=True,
            autograph=False,
        )
        traced = flat.get_concrete_function(*specs)
        if self._threaded or traced.captured_inputs:
            return traced
        with tf.Graph().as_default() as graph:
            inputs = [tf.compat.v1.placeholder(spec.dtype, spec.shape) for spec in specs]
            output = traced(*inputs)
        config = tf.compat.v1.ConfigProto(intra_op_parallelism_threads=1, inter_op_parallelism_threads=-1)
        config.graph_options.rewrite_options.disable_meta_optimizer = True
        session = tf.compat.v1.Session(graph=graph, config=config)
        options = config_pb2.CallableOptions(feed=[part.name for part in inputs], fetch=[output.name])
        run = session._make_callable_from_options(options)  # the public make_callable copies and checks every feed
        return lambda *parts: run(*(np.asarray(memoryview(part)) for part in parts))[0]
