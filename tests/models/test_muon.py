import keras
import numpy as np
import pytest
import tensorflow as tf

from keras_selfish.models.muon import Muon, orthogonalise


@pytest.mark.parametrize("shape", [(40, 6), (6, 40)])
def test_orthogonalising_keeps_the_singular_vectors_and_evens_the_values(shape):
    left, _, right = np.linalg.svd(np.random.default_rng(0).normal(size=shape), full_matrices=False)
    matrix = left @ np.diag([50, 30, 10, 5, 3, 2]) @ right
    values = left.T @ orthogonalise(tf.constant(matrix, tf.float32)).numpy() @ right.T
    np.testing.assert_allclose(values, np.diag(np.diag(values)), atol=1e-3)
    assert 0.65 < np.diag(values).min() <= np.diag(values).max() < 1.21


def test_a_kernel_without_gradient_stays_put():
    assert not orthogonalise(tf.zeros((5, 3))).numpy().any()


def test_only_convolutions_leave_adamw():
    rng = np.random.default_rng(0)
    gradients = [rng.normal(size=shape).astype("f") for shape in [(3, 3, 4, 8), (5, 2), (2,)]]

    def stepped(optimizer):
        weights = [keras.Variable(np.zeros_like(gradient)) for gradient in gradients]
        optimizer.apply([tf.constant(gradient) for gradient in gradients], weights)
        return [weight.numpy() for weight in weights]

    kernel, *others = stepped(Muon(0.01))
    for ours, theirs in zip(others, stepped(keras.optimizers.AdamW(0.01))[1:], strict=True):
        np.testing.assert_array_equal(ours, theirs)
    left, _, right = np.linalg.svd(gradients[0].reshape(36, 8), full_matrices=False)
    assert np.corrcoef(kernel.ravel(), -(left @ right).ravel())[0, 1] > 0.97
    assert np.sqrt(np.mean(kernel**2)) == pytest.approx(0.01, rel=0.3)
