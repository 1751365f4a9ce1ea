"""What a GPU under op determinism needs, as far as a CPU can show it."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from evolve.plain_keras import plain_cubes
from keras import layers
from tensorflow.python.framework.config import disable_op_determinism

from keras_selfish import backend
from keras_selfish.evolve.evolver import Evolver
from keras_selfish.evolve.fast import engine
from keras_selfish.evolve.fast.pooling import max_pool


def test_a_gpu_gets_a_fast_engine_with_no_scatter(monkeypatch, request):
    programs = []

    class Watched(engine.Program):
        def _compile(self, arguments, parts):
            compiled = tf.function(self._function, jit_compile=True, autograph=False)
            programs.append(compiled.experimental_get_compiler_ir(*arguments)("hlo"))
            return super()._compile(arguments, parts)

    monkeypatch.setattr(engine, "Program", Watched)
    monkeypatch.setattr(backend, "gpus", lambda: ["pretended"])
    request.addfinalizer(disable_op_determinism)
    tf.config.experimental.enable_op_determinism()
    keras.utils.set_random_seed(0)
    model = keras.Sequential(
        [
            keras.Input((5, 6, 1)),
            layers.Conv2D(2, 1),
            layers.Conv2D(3, 3, 2, "same"),
            layers.MaxPooling2D(padding="same"),
            layers.UpSampling2D(),
            layers.Conv2DTranspose(1, 4, 2, "same"),
        ]
    )
    x, y = (np.random.default_rng(0).normal(size=(2, *shape)).astype("f") for shape in ((5, 6, 1), (8, 8, 1)))
    evolver = Evolver(model, "mse", keras.optimizers.SGD(0.1), 2, memory_mb=1)
    cubes = evolver.evolve(x, y)
    assert evolver.engine == "low-rank"
    assert programs and not any("scatter(" in program for program in programs)
    np.testing.assert_allclose(cubes, plain_cubes(model, "mse", evolver.optimizer, x, y, 2), atol=1e-5)


@pytest.mark.parametrize(
    "layer",
    [
        layers.MaxPooling2D(padding="same"),
        layers.MaxPooling2D((3, 2), (2, 1), "same"),
        layers.MaxPooling2D(3, 2, data_format="channels_first"),
        layers.MaxPooling1D(3, 2, "same"),
    ],
)
def test_pooling_and_its_gradient_equal_keras_even_with_ties(layer):
    shape = (2, 5, 7, 4)[: 2 + len(layer.pool_size)]
    x = tf.constant(np.random.default_rng(0).integers(-3, 0, shape), tf.float32)

    def with_gradient(pool):
        with tf.GradientTape() as tape:
            tape.watch(x)
            pooled = pool(x)
        return pooled, tape.gradient(pooled, x, tf.reshape(tf.range(tf.size(pooled), dtype=tf.float32), pooled.shape))

    ours = tf.function(lambda: with_gradient(lambda x: max_pool(layer, x)), jit_compile=True, autograph=False)()
    keras.tree.map_structure(np.testing.assert_array_equal, ours, with_gradient(layer))
