import keras
import numpy as np
import pytest
import tensorflow as tf
from scipy.ndimage import gaussian_filter

from keras_selfish import backend
from keras_selfish.models.subtraction import Subtraction


@pytest.fixture
def pairs():
    """Bright stars that did not change, in units of noise."""
    rng = np.random.default_rng(0)
    sky = np.zeros((4, 32, 32))
    sky[np.arange(4), *rng.integers(8, 24, (2, 4))] = 3e4
    images = np.stack([gaussian_filter(sky, (0, seeing, seeing)) for seeing in (1.8, 1.3)], axis=-1)
    return (images + rng.normal(size=images.shape)).astype("f")


def signal_to_noise(pairs):
    return 3 * np.sinh(Subtraction()(pairs).numpy().astype(float)[..., 4:])


def test_a_gpu_that_multiplies_in_tf32_gives_the_same_map(pairs, monkeypatch):
    def to_tf32(factor):
        if getattr(factor, "dtype", None) != tf.float32:
            return factor
        return tf.bitcast(tf.bitwise.bitwise_and(tf.bitcast(factor, tf.int32) + 2**12, -(2**13)), tf.float32)

    exact = signal_to_noise(pairs)
    for name in ("matmul", "einsum"):
        product = getattr(tf, name)
        monkeypatch.setattr(tf, name, lambda *parts, product=product, **more: product(*map(to_tf32, parts), **more))
    assert np.abs(signal_to_noise(pairs) - exact).max() > 1  # so the emulation bites
    monkeypatch.setattr(backend, "gpus", lambda: ["pretended"])
    np.testing.assert_allclose(signal_to_noise(pairs), exact, atol=0.1)


def test_mixed_precision_leaves_it_alone(pairs, request):
    exact = signal_to_noise(pairs)
    request.addfinalizer(lambda: keras.config.set_dtype_policy("float32"))
    keras.config.set_dtype_policy("mixed_float16")
    np.testing.assert_array_equal(signal_to_noise(pairs), exact)
