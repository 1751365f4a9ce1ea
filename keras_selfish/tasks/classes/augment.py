"""Random changes to images that keep their class."""

import numpy as np
import tensorflow as tf

_MAX_SHIFT = 0.09  # of the side
_MAX_TURN = np.deg2rad(12)
_MAX_LOG_ZOOM = 0.12
_MAX_SHEAR = 0.15


def jitter(images: np.ndarray, mirror: bool, rng: np.random.Generator) -> np.ndarray:
    """Shift, turn, zoom and shear each (H, W, C) image a little, and mirror half of them if `mirror`."""
    count, height, width = images.shape[:3]

    def draw(limit: float, *shape: int) -> np.ndarray:
        return rng.uniform(-limit, limit, (count, *shape))

    turn, shear = draw(_MAX_TURN), draw(_MAX_SHEAR)
    linear = np.stack([np.cos(turn), shear - np.sin(turn), np.sin(turn), np.cos(turn)], axis=1).reshape(count, 2, 2)
    linear *= np.exp(draw(_MAX_LOG_ZOOM, 1, 2))
    if mirror:
        linear[:, :, 0] *= rng.choice([-1, 1], (count, 1))
    size = np.array([width, height])
    centre = (size - 1) / 2
    offset = centre - linear @ centre + size * draw(_MAX_SHIFT, 2)
    transforms = np.zeros((count, 8), np.float32)
    transforms[:, :6] = np.concatenate([linear, offset[:, :, None]], axis=2).reshape(count, 6)
    warped: np.ndarray = tf.raw_ops.ImageProjectiveTransformV3(
        images=images,
        transforms=transforms,
        output_shape=[height, width],
        fill_value=0.0,
        interpolation="NEAREST",  # interpolating blurs, and the model would never train on a sharp image
        fill_mode="NEAREST",
    ).numpy()
    return warped
