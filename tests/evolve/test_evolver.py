import logging
import time

import keras
import numpy as np
import psutil
import pytest
from evolve.plain_keras import plain_cubes, warm_up
from keras import layers, optimizers

from keras_selfish.backend import usable_cores
from keras_selfish.errors import DivergedError, InputError
from keras_selfish.evolve.evolver import Evolver
from keras_selfish.evolve.stepper import Stepper
from keras_selfish.evolve.support import Support

SPARSE = "sparse_categorical_crossentropy"
RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(300, 6)).astype("f"), RNG.integers(0, 3, 300)


def classifier(width=8):
    keras.utils.set_random_seed(0)
    return keras.Sequential([keras.Input((6,)), layers.Dense(width, "relu"), layers.Dense(3, "softmax")])


def line(weight=0.0):
    model = keras.Sequential([keras.Input((1,)), layers.Dense(1, use_bias=False)])
    model.set_weights([np.array([[weight]])])
    return model


def test_frames_by_hand_with_every_shortcut():
    # Each step of 0.25 on (w - y)² halves the distance to y: to the support's 8 twice, then to the sample's 0.
    support = Support([[-1.0]], [-8.0], optimizers.SGD(0.25), steps=2)
    evolver = Evolver(line(), "mse", optimizers.SGD(0.25), 3, support=support)
    assert evolver.evolve([[1.0]], [0.0]).ravel().tolist() == [0, 4, 6, 3, 1.5, 0.75]
    evolver = Evolver(line(), "mse", optimizers.SGD(0.25), 3, support=support, frame_stride=3, dtype="float16")
    cubes = evolver.evolve([[1.0]], [0.0])
    assert (cubes.ravel().tolist(), cubes.dtype, evolver.frames) == ([0, 3, 0.75], np.float16, 3)
    assert evolver.evolve(np.zeros((0, 1)), []).shape == (0, 3, 1)


@pytest.mark.parametrize("engine", ["low-rank", "fused", "general"])
def test_one_trace_serves_any_order_batching_and_later_state(engine):
    traces = []

    def loss(y, output):
        traces.append(1)
        return keras.losses.sparse_categorical_crossentropy(y, output)

    model, optimizer = classifier(), optimizers.SGD(0.1, momentum=0.5)
    evolver = Evolver(model, loss, optimizer, 3, engine=engine, support=Support(X, Y, optimizers.Adam(0.01), 2))
    before = model.get_weights()
    cubes, traced = evolver.evolve(X, Y), len(traces)
    order = np.random.default_rng(1).permutation(len(X))
    again = np.concatenate([evolver.evolve(X[rows], Y[rows]) for rows in np.split(order, [1, 170])])
    np.testing.assert_array_equal(again, cubes[order])
    assert not optimizer.built
    np.testing.assert_equal(model.get_weights(), before)

    supporting = optimizers.Adam(0.03)
    for each in (optimizer, supporting):
        warm_up(model, SPARSE, each, X, Y)
    optimizer.learning_rate = 0.2
    evolver.support = Support(X[:9], Y[:9], supporting, 3, batch_size=3, pool=2, l2=0.1)
    slots = [slot.numpy() for slot in (*optimizer.variables, *supporting.variables)]
    cubes = evolver.evolve(X[:2], Y[:2])
    np.testing.assert_equal([slot.numpy() for slot in (*optimizer.variables, *supporting.variables)], slots)
    np.testing.assert_allclose(
        cubes, plain_cubes(model, SPARSE, optimizer, X[:2], Y[:2], 3, evolver.support), atol=1e-5
    )
    assert len(traces) == traced


def test_two_streams_work_on_two_threads_and_give_the_cubes_of_one(monkeypatch):
    def seconds_by_thread():
        return {thread.id: thread.user_time for thread in psutil.Process().threads()}

    model, x, y = classifier(width=4000), np.tile(X, (8, 1)), np.tile(Y, 8)
    expected = Evolver(model, SPARSE, "adam", 4).evolve(X, Y)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    if usable_cores() < 2:
        pytest.skip("needs two cores")
    evolver = Evolver(model, SPARSE, "adam", 4)
    np.testing.assert_array_equal(evolver.evolve(X, Y), expected)
    before, start = seconds_by_thread(), time.process_time()
    evolver.evolve(x, y)
    busiest = max(seconds - before.get(thread, 0) for thread, seconds in seconds_by_thread().items())
    assert busiest < 0.8 * (time.process_time() - start)


def test_trajectories_are_reused_while_they_fit_and_hold(monkeypatch):
    walks, reset = [], Stepper.reset
    monkeypatch.setattr(Stepper, "reset", lambda *args: (walks.append(1), reset(*args)))
    model = classifier(width=2000)  # 80 kB a step, so one walk of 10 steps fits in 1 MB and two do not
    evolver = Evolver(model, SPARSE, "sgd", 1, support=Support(X, Y, "sgd", 10, pool=2), memory_mb=1)
    first = evolver.evolve(X[:20], Y[:20])
    np.testing.assert_array_equal(evolver.evolve(X[:20], Y[:20]), first)
    assert len(walks) == 2 + 1
    model.layers[1].bias.assign([1, 0, 0])
    assert np.all(evolver.evolve(X[:20], Y[:20])[..., 0] > first[..., 0])
    assert len(walks) == 3 + 2


def test_a_layer_frozen_later_stays_frozen():
    model, optimizer = classifier(), optimizers.Adam(0.01)
    warm_up(model, SPARSE, optimizer, X, Y)
    evolver = Evolver(model, SPARSE, optimizer, 2)
    model.layers[0].trainable = False
    np.testing.assert_allclose(
        evolver.evolve(X[:2], Y[:2]), plain_cubes(model, SPARSE, optimizer, X[:2], Y[:2], 2), atol=1e-5
    )


def test_the_engine_is_named_once_with_the_reason_for_a_fallback(caplog):
    with caplog.at_level(logging.INFO, "keras_selfish"):
        Evolver(classifier(), SPARSE, optimizers.SGD(clipnorm=1.0), 1).evolve(X[:1], Y[:1])
    assert caplog.messages == ["Evolving with the general engine, because the optimizer uses clipnorm."]


@pytest.mark.parametrize(
    "middle",
    [
        lambda x: layers.PReLU()(x),
        lambda x: layers.Dense(4, activity_regularizer="l2")(x),
        lambda x: layers.Dense(4, lambda z: z - keras.ops.mean(z))(x),
        lambda x: layers.Dense(4, dtype="mixed_float16")(x),
        lambda x: (lambda shared: shared(shared(x)))(layers.Dense(4)),
        lambda x: x - keras.ops.mean(x, axis=0),
        lambda x: layers.Masking()(x),
    ],
)
def test_what_the_fast_engines_do_not_know_falls_back(middle):
    x = keras.Input((6,))
    assert Evolver(keras.Model(x, middle(layers.Dense(4)(x))), "mse", "sgd").engine == "general"


@pytest.mark.parametrize("engine", ["low-rank", "general"])
def test_divergence_stops_with_its_cause(engine):
    evolver = Evolver(line(1.0), "mse", optimizers.SGD(1e30), 3, engine=engine)
    with pytest.raises(DivergedError, match=r"row 1 .* selfish step 2: lower the selfish learning rate"):
        evolver.evolve([[1.0], [1.0]], [1.0, 0.0])
    with pytest.raises(DivergedError, match="row 1: its label"):
        evolver.evolve([[1.0], [1.0]], [1.0, np.nan])
    evolver.support = Support([[2.0]], [0.0], optimizers.SGD(1e30), 2)
    with pytest.raises(DivergedError, match="support step 2"):
        evolver.evolve([[1.0]], [1.0])
    evolver.model.set_weights([np.array([[np.nan]])])
    with pytest.raises(DivergedError, match="kernel' holds NaN"):
        evolver.evolve([[1.0]], [1.0])


@pytest.mark.parametrize("engine", ["low-rank", "general"])
def test_a_relu_does_not_hide_divergence(engine):
    model = line(1.0)
    model.add(layers.ReLU())
    with pytest.raises(DivergedError):  # the weight goes to minus infinity, and the output to zero
        Evolver(model, "mse", optimizers.SGD(3e38), 1, engine=engine).evolve([[4.0]], [0.0])


def test_half_precision_never_overflows_silently():
    with pytest.raises(DivergedError, match="float16 holds at most 65504"):
        Evolver(line(1e5), "mse", "sgd", 1, dtype="float16").evolve([[1.0]], [1e5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 0}, "steps must be"),
        ({"frame_stride": 1.5}, "frame_stride must be"),
        ({"dtype": "int8"}, "dtype must be"),
        ({"engine": "quick"}, "engine must be one of"),
        ({"engine": "low-rank", "optimizer": "adam"}, "needs SGD"),
        ({"loss": "nonsense"}, "loss must be"),
        ({"optimizer": None}, "optimizer must be"),
        ({"support": (X, Y)}, "must be a Support"),
        ({"model": keras.Sequential([layers.Dense(3)])}, "no weights yet"),
        ({"model": keras.Sequential([keras.Input((6,)), layers.ReLU()])}, "nothing can evolve"),
    ],
)
def test_bad_settings_are_refused_at_once(options, message):
    with pytest.raises(InputError, match=message):
        Evolver(**{"model": classifier(), "loss": SPARSE, "optimizer": "sgd"} | options)


def test_bad_data_and_another_models_optimizer_are_refused():
    evolver, other = Evolver(classifier(), SPARSE, "sgd"), optimizers.Adam()
    for x, y, message in [
        (X[:, :5], Y, "shape"),
        (X, Y[:5], "300 rows"),
        (X, Y.astype(str), "numbers"),
        (X, X, "labels of"),
    ]:
        with pytest.raises(InputError, match=message):
            evolver.evolve(x, y)
    evolver.support = Support(X[:4], [7] * 4, "sgd", steps=1)
    with pytest.raises(InputError, match="label value of 7"):
        evolver.evolve(X[:1], Y[:1])
    other.build(classifier().trainable_variables)
    with pytest.raises(InputError, match="built for other weights"):
        Evolver(classifier(), SPARSE, other)
