import keras
import numpy as np
import pytest
from evolve.plain_keras import plain_cubes, warm_up
from keras import optimizers

from keras_selfish.errors import InputError
from keras_selfish.evolve.evolver import Evolver
from keras_selfish.evolve.replica import Replica, Snapshot
from keras_selfish.evolve.support import Support

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(4, 3)).astype("f"), RNG.normal(size=(4, 2)).astype("f")


def line(dtype="float32"):
    keras.utils.set_random_seed(0)
    return keras.Sequential([keras.Input((3,)), keras.layers.Dense(2, dtype=dtype)])


@pytest.mark.skipif(not hasattr(optimizers, "ScheduleFreeAdamW"), reason="this Keras is too old")
@pytest.mark.parametrize("warm", [False, True])
def test_slots_that_start_as_a_copy_of_the_weights(warm):
    model, optimizer = line(), optimizers.ScheduleFreeAdamW(0.05)
    if warm:
        warm_up(model, "mse", optimizer, X, Y)
    cubes = Evolver(model, "mse", optimizer, 3).evolve(X, Y)
    np.testing.assert_allclose(cubes, plain_cubes(model, "mse", optimizer, X, Y, 3), atol=1e-5)


@pytest.mark.skipif(not hasattr(optimizers, "MultiOptimizer"), reason="this Keras is too old")
def test_each_part_of_a_multi_optimizer_keeps_its_own_rate():
    model, adam = line(), optimizers.Adam(0.02)
    optimizer = optimizers.MultiOptimizer(optimizers.OptimizerMap(optimizers.SGD(0.1), {".*bias": adam}))
    cubes = Evolver(model, "mse", optimizer, 2).evolve(X, Y)
    adam.exclude_from_weight_decay(var_names=["bias"])
    with pytest.raises(InputError, match="exclude_from_weight_decay"):
        Evolver(model, "mse", optimizer)
    np.testing.assert_allclose(cubes, plain_cubes(model, "mse", optimizer, X, Y, 2), atol=1e-5)


def test_a_function_as_the_learning_rate_is_read_at_each_call_and_reaches_workers():
    model, rate = line(), [0.1]
    support = Support(X + 1, Y, optimizers.SGD(lambda: 0.05), steps=1, pool=1)
    evolver = Evolver(model, "mse", optimizers.SGD(lambda: rate[0]), 2, support=support)
    for rate[0] in (0.1, 0.02):
        cubes = evolver.evolve(X, Y)
        np.testing.assert_allclose(
            cubes, plain_cubes(model, "mse", optimizers.SGD(rate[0]), X, Y, 2, support), atol=1e-5
        )
    snapshot = Snapshot(evolver)
    np.testing.assert_array_equal(Replica(snapshot).follow(snapshot).evolve(X, Y), cubes)


def test_a_function_that_reads_the_step_count_is_refused():
    optimizer = optimizers.SGD(lambda: 0.1 / (1 + keras.ops.cast(optimizer.iterations, "float32")))
    with pytest.raises(InputError, match="LearningRateSchedule"):
        Evolver(line(), "mse", optimizer)


@pytest.mark.parametrize("scale", [1e-9, 1e3], ids=["vanishing", "overflowing"])
def test_mixed_precision_follows_single_precision(scale):
    def cubes(dtype):
        def loss(y, output):
            return scale * keras.losses.mean_squared_error(y, output)

        return Evolver(line(dtype), loss, optimizers.SGD(0.1 / scale), 2, engine="general").evolve(X, Y)

    single = cubes("float32")
    assert np.abs(single[:, -1] - single[:, 0]).max() > 0.5
    np.testing.assert_allclose(cubes("mixed_float16"), single, atol=0.02)
