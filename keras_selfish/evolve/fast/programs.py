"""XLA programs that keep to the thread that calls them, so that several can run side by side."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from typing import Any

import numpy as np
import tensorflow as tf

from keras_selfish import backend
from keras_selfish.evolve import internals
from keras_selfish.evolve.fast.graph import UnknownModelError

# Without this, all of a process's CPU devices share one thread pool, whatever their sessions ask for. TensorFlow reads
# it as it makes its first device. If that has happened, the programs still run, only somewhat slower.
os.environ.setdefault("TF_OVERRIDE_GLOBAL_THREADPOOL", "true")

CANNOT_COMPILE = tf.errors.InvalidArgumentError, tf.errors.UnimplementedError, tf.errors.OperatorNotAllowedInGraphError


class Program:
    """Compiles `function` for the shapes of its first call. It returns one array.

    A step's operations are too small to gain from being split among cores. So unless `threaded`, each of the `streams`
    calls that may run at once has a session of its own with one thread. They cannot share one, since XLA does its work
    on the session's thread and not on the caller's. The threading of other TensorFlow work stays as it is.
    """

    def __init__(self, function: Callable[..., tf.Tensor], streams: int, threaded: bool) -> None:
        self._function, self._streams, self._threaded = function, streams, threaded
        self._idle: SimpleQueue[Callable[..., Any]] = SimpleQueue()
        self._compiled = False
        self._lock = threading.Lock()

    def __call__(self, *arguments: Any) -> np.ndarray:
        parts = tf.nest.flatten(arguments)
        with self._lock:
            if not self._compiled:
                return self._compile(arguments, parts)
        run = self._idle.get()
        try:
            return np.asarray(run(*parts))
        finally:
            self._idle.put(run)

    def _compile(self, arguments: Any, parts: list[Any]) -> np.ndarray:
        """Every session compiles on its first call, so they all make this one, side by side."""
        specs = [tf.TensorSpec(part.shape, part.dtype) for part in parts]
        flat = tf.function(
            lambda *parts: self._function(*tf.nest.pack_sequence_as(arguments, parts)),
            jit_compile=True,
            autograph=False,
        )
        try:
            traced = flat.get_concrete_function(*specs)
            shared = self._threaded or traced.captured_inputs
            runs = [traced if shared else _in_own_session(traced, specs) for _ in range(self._streams)]
            with ThreadPoolExecutor(len(runs)) as threads:
                result, *_ = threads.map(lambda run: np.asarray(run(*parts)), runs[:1] if shared else runs)
        except CANNOT_COMPILE as error:
            raise UnknownModelError("XLA cannot compile the model with this loss") from error
        for run in runs:
            self._idle.put(run)
        self._compiled = True
        return result


def _in_own_session(traced: Callable[..., tf.Tensor], specs: list[tf.TensorSpec]) -> Callable[..., Any]:
    with tf.Graph().as_default() as graph:
        inputs = [tf.compat.v1.placeholder(spec.dtype, spec.shape) for spec in specs]
        output = traced(*inputs)
    run = internals.session_call(backend.single_core_session(graph), inputs, output)
    return lambda *parts: run(*(np.asarray(memoryview(part)) for part in parts))[0]
