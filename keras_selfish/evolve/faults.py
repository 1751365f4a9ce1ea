"""Keeps NaN and infinity out of cubes, and says where they came from."""

from collections.abc import Sequence

import keras
import numpy as np
import tensorflow as tf

from keras_selfish.errors import DivergedError


def check_start(x: np.ndarray, y: np.ndarray, variables: Sequence[keras.Variable]) -> None:
    """Refuse a bad start outright, since a ReLU or a pooling may hide it from the frames."""
    for name, values in (("input", x), ("label", y)):
        if not np.isfinite(values).all():
            row = np.argwhere(~np.isfinite(values))[0, 0]
            raise DivergedError(f"cannot evolve row {row}: its {name} holds NaN or infinity")
    for variable in variables:
        if not np.isfinite(variable.numpy()).all():
            raise DivergedError(
                f"cannot evolve: '{variable.path}' holds NaN or infinity, so training diverged before; "
                "train again with a lower learning rate"
            )


def check_support(weights: Sequence[tf.Tensor], step: int) -> None:
    if not all(np.isfinite(weight).all() for weight in weights):
        raise DivergedError(f"the weights diverged to NaN or infinity by support step {step}: {_advice('support')}")


def store_frames(
    cubes: np.ndarray, rows: np.ndarray, first: int, frames: np.ndarray, steps: Sequence[int], support_steps: int
) -> None:
    """Write `frames`, taken after `steps` steps, to `cubes[rows, first:]`, unless one is not finite there."""
    largest = np.finfo(cubes.dtype).max
    fits = np.abs(frames) <= largest
    if fits.all():
        cubes[rows, first : first + frames.shape[1]] = frames
        return
    sample, frame = np.argwhere(~fits)[0, :2]
    row, step, peak = rows[sample], steps[frame], np.abs(frames[sample, frame]).max()
    if np.isfinite(peak):
        raise DivergedError(
            f"row {row} reached {peak:.3g} by step {step}, and {cubes.dtype} holds at most {largest:.0f}: "
            "store cubes as float32, or lower the learning rate"
        )
    if step == 0:
        raise DivergedError(f"the model gives NaN or infinity for row {row} before any step: check the input's scale")
    phase, step = ("support", step) if step <= support_steps else ("selfish", step - support_steps)
    raise DivergedError(f"row {row} diverged to NaN or infinity by {phase} step {step}: {_advice(phase)}")


def error_gist(error: tf.errors.OpError) -> str:
    """TensorFlow's own words, without the stack trace that it puts before them."""
    lines = [line.strip() for line in error.message.splitlines() if line.strip()]
    return next((line for line in reversed(lines) if not line.startswith("[[")), "")[:300]


def _advice(phase: str) -> str:
    return f"lower the {phase} learning rate, and check that the labels suit the loss"
