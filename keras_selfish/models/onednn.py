"""Choosing, for each batch, between oneDNN's CPU kernels and TensorFlow's plain ones.

oneDNN convolves large batches up to twice as fast. But each call has a fixed cost, and without AVX-512 some shapes get
reference code that is hundreds of times slower. TensorFlow's own switch holds for a whole process.

The choice goes by shapes and never by a timing, since it affects rounding and a resumed run must make the same one.
"""

import functools
import math
import os
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import tensorflow as tf

from keras_selfish import backend

# The fixed cost of a call, as the number of output values on which oneDNN saves as much time.
_VALUES_PER_CALL = 25_000
_CONVOLUTIONS = ("Conv2D", "Conv3D", "DepthwiseConv2dNative", "Conv2DBackpropInput", "Conv3DBackpropInputV2")
_KERNEL_GRADIENTS = ("Conv2DBackpropFilter", "Conv3DBackpropFilterV2", "DepthwiseConv2dNativeBackpropFilter")
_PRODUCTS = ("MatMul", "BatchMatMulV2", "Einsum")


def on_best_kernels(traced: Any, looping_over: Any = None) -> Callable[..., Any]:
    """Wrap a concrete function whose first argument is a batch.

    If it loops over single samples, `looping_over` is a concrete function like the body of that loop.
    """
    fewest = fewest_rows((traced if looping_over is None else looping_over).graph)

    def call(*arguments: Any) -> Any:
        rows = len(arguments[0]) if looping_over is None else 1
        return traced(*arguments) if rows >= fewest else _on_plain_kernels(traced, arguments)

    return call


def fewest_rows(graph: tf.Graph) -> float:
    """The size of batch from which on `graph` is left to TensorFlow's own choice."""
    operations = graph.get_operations()
    convolutions = [op for op in operations if op.type in _CONVOLUTIONS]
    gradients = [op for op in operations if op.type in _KERNEL_GRADIENTS]
    if not (convolutions and _may_be_on() and all(map(_has_plain_kernel, operations))):
        return 0
    if not _has_avx512() and any(map(_needs_avx512, gradients)):
        return math.inf
    values = sum(size or math.inf for size in _forward_sizes(convolutions))  # an unknown size counts as large
    if gradients:  # the plain kernels pass over all the weights for each row
        values = 4 * values + sum(op.outputs[0].shape.num_elements() or 0 for op in gradients) / 3
    products = [op for op in operations if op.type in _PRODUCTS]
    values += sum(size or 0 for size in _forward_sizes(products))
    calls = len(convolutions) + len(gradients) + len(products)
    return max(calls * _VALUES_PER_CALL / max(values, 1), 1 if _has_avx512() else 2)


def _forward_sizes(operations: list[tf.Operation]) -> list[int | None]:
    """The number of values that each gives for one row."""
    return [op.outputs[0].shape[1:].num_elements() for op in operations if "gradient_tape/" not in op.name]


def _on_plain_kernels(traced: Any, arguments: tuple[Any, ...]) -> Any:
    """TensorFlow swaps oneDNN in as it divides a function among devices. A branch of the raw `If` is never divided."""
    inputs = [*map(tf.convert_to_tensor, tf.nest.flatten(arguments)), *traced.captured_inputs]
    types = [output.dtype for output in traced.outputs]
    outputs = tf.raw_ops.If(cond=True, input=inputs, Tout=types, then_branch=traced, else_branch=traced)
    return tf.nest.pack_sequence_as(traced.structured_outputs, outputs)


def _may_be_on() -> bool:
    return platform.machine() == "x86_64" and os.environ.get("TF_ENABLE_ONEDNN_OPTS") != "0" and not backend.gpus()


def _has_plain_kernel(op: tf.Operation) -> bool:
    layout = op.node_def.attr.get("data_format")
    is_single = op.type not in _CONVOLUTIONS or op.outputs[0].dtype == tf.float32
    return is_single and not (layout and layout.s.startswith(b"NC"))


def _needs_avx512(gradient: tf.Operation) -> bool:
    """As for a batch of one, oneDNN has no other fast code for volumes, or for a kernel that exceeds its image."""
    image, kernel = gradient.inputs[0].shape, gradient.outputs[0].shape
    exceeds = image.rank and kernel.rank and any((image[1 + axis] or math.inf) < (kernel[axis] or 0) for axis in (0, 1))
    return bool(exceeds) or gradient.type == "Conv3DBackpropFilterV2"


@functools.cache
def _has_avx512() -> bool:
    limit, processor = os.environ.get("ONEDNN_MAX_CPU_ISA", "").upper(), Path("/proc/cpuinfo")
    if limit in ("SSE41", "AVX") or limit.startswith("AVX2"):
        return False
    return processor.exists() and b"avx512bw" in processor.read_bytes()
