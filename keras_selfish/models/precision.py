"""Guards against the shortened floats of mixed precision and of recent GPUs."""

from typing import Any

import keras
import tensorflow as tf

from keras_selfish import backend


def needs_loss_scaling(layer: keras.Layer) -> bool:
    """Small gradients vanish in float16, though not in bfloat16."""
    return layer.compute_dtype == "float16" or any(map(needs_loss_scaling, getattr(layer, "layers", ())))


def without_tf32(tensor: Any) -> Any:
    """`tensor` as float64 where a GPU would round the float32 factors of a matrix product to 10 bits."""
    rounds = backend.gpus() and tf.config.experimental.tensor_float_32_execution_enabled()
    return tf.cast(tensor, tf.float64) if rounds else tensor
