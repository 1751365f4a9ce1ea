"""Every engine gives the cubes of plain Keras training."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from evolve.plain_keras import plain_cubes, warm_up
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from keras import layers, optimizers

from keras_selfish.evolve.evolver import Evolver
from keras_selfish.evolve.support import Support
from keras_selfish.models.lenet import lenet
from keras_selfish.models.transinet import transinet

SPARSE = "sparse_categorical_crossentropy"
SGDS = [
    lambda: optimizers.SGD(0.05),
    lambda: optimizers.SGD(0.03, momentum=0.8, weight_decay=0.3),
    lambda: optimizers.SGD(0.03, momentum=0.8, nesterov=True),
]
ADAPTIVE = [
    lambda: optimizers.Adam(0.01, beta_1=0.8, amsgrad=True, epsilon=1e-4),
    lambda: optimizers.AdamW(0.01, weight_decay=0.5, epsilon=1e-4),
    lambda: optimizers.RMSprop(0.01, epsilon=1e-4),
    lambda: optimizers.RMSprop(0.01, momentum=0.5, centered=True, epsilon=1e-4),
]


@pytest.fixture(autouse=True)
def seeded():
    keras.utils.set_random_seed(0)


def data(model, sparse=True, shape=None):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(3, *(shape or model.input_shape[1:]))).astype("f")
    output = model(x).shape
    return x, rng.integers(0, output[-1], 3) if sparse else rng.random(output).astype("f")


def check(model, loss, optimizer, x, y, expected, warm=True, variables=None, **options):
    if warm:
        warm_up(model, loss, optimizer, x, y)
    evolver = Evolver(model, loss, optimizer, 3, **options)
    assert evolver.engine == expected
    cubes = evolver.evolve(x, y)
    wanted = plain_cubes(model, loss, optimizer, x, y, 3, options.get("support"), variables=variables)
    movement = np.abs(wanted[:, -1] - wanted[:, 0]).max()
    assert movement > 1e-4
    np.testing.assert_allclose(cubes, wanted, atol=1e-3 * movement + 1e-6, rtol=1e-5)


def random_model(rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    x = images = keras.Input((pick(7, 8), pick(6, 9), pick(1, 3)))
    for _ in range(2):
        weights = {"use_bias": pick(True, True, False), "kernel_regularizer": pick(None, "l2", "l1")}
        x = pick(layers.Conv2D, layers.Conv2D, layers.Conv2DTranspose)(
            pick(2, 5), pick(2, 3), pick(1, 1, 2), "same", activation=pick(None, "relu", "tanh"), **weights
        )(x)
        if min(x.shape[1:3]) > 2:
            x = pick(layers.MaxPooling2D(), layers.MaxPooling2D(3, 2), layers.AveragePooling2D(2), layers.Identity())(x)
        x = pick(layers.BatchNormalization(), layers.Dropout(0.5), layers.LeakyReLU())(x)
    x = layers.Dense(12, pick("relu", "gelu"), kernel_regularizer=pick(None, "l2"))(layers.Flatten()(x))
    inner = keras.Sequential(
        [keras.Input((12,)), layers.LayerNormalization(), layers.Dense(12, trainable=pick(True, False))]
    )
    model = keras.Model(images, layers.Dense(3, "softmax")(x + inner(x)))
    model.layers[1].trainable = pick(True, True, False)
    for weight in model.weights:  # so that no bias is zero and no normalisation does nothing
        if len(weight.shape) == 1:
            weight.assign_add(rng.uniform(0, 0.3, weight.shape))
    return model


@pytest.mark.parametrize(
    ("engine", "rules", "examples"),
    [("low-rank", SGDS, 2), ("fused", ADAPTIVE + SGDS, 2), ("general", ADAPTIVE + SGDS, 2)],
)
def test_random_models(engine, rules, examples):
    @settings(max_examples=examples, phases=[Phase.generate])
    @given(st.integers(0, 2**31))
    def holds(seed):
        keras.utils.set_random_seed(seed)
        rng = np.random.default_rng(seed)
        model = random_model(rng)
        check(model, SPARSE, rules[rng.integers(len(rules))](), *data(model), engine, engine=engine)

    holds()


@pytest.mark.parametrize("make", SGDS + ADAPTIVE)
def test_each_native_rule_with_a_regulariser_and_an_undecayed_bias(make):
    model = keras.Sequential(
        [keras.Input((20,)), layers.Dense(9, "softmax", kernel_regularizer="l2", bias_initializer="random_normal")]
    )
    optimizer = make()
    optimizer.exclude_from_weight_decay(var_names=["bias"])
    check(model, SPARSE, optimizer, *data(model), "low-rank" if make in SGDS else "fused")


def test_lenet_sends_the_gradient_to_the_first_of_tied_pixels():
    model = lenet((16, 16, 1))
    model.layers[0].bias.assign(np.full(20, 0.1))
    x, y = data(model)
    x[:, :9] = 0  # a blank sky, as in MNIST
    check(model, SPARSE, optimizers.SGD(0.01), x, y, "low-rank")


def test_transinet_with_both_phases_as_in_the_paper():
    model = transinet((3, 4, 2), width=2, depth=2)
    x, y = data(model, sparse=False)
    supporting = optimizers.Adam(1e-3, beta_1=0.99, weight_decay=0.5)
    warm_up(model, "mae", supporting, x, y)
    support = Support(x, y, supporting, steps=2, batch_size=2, pool=2, l2=0.1)
    check(model, "mae", optimizers.Adam(1e-3), x, y, "fused", support=support)


def test_last_layers_after_a_prefix_that_would_mix_a_batch():
    mixing = layers.Lambda(lambda x: x - keras.ops.mean(x))
    head = [layers.Dense(8, "relu"), layers.Dropout(0.5), layers.Dense(3, "softmax")]
    model = keras.Sequential([keras.Input((5,)), layers.Dense(6), mixing, layers.BatchNormalization(), *head])
    moving = model.trainable_variables[-4:]
    check(model, SPARSE, SGDS[1](), *data(model), "low-rank", variables=moving, last_layers=2)


def test_a_loss_that_would_mix_a_batch_and_labels_of_another_shape():
    def dice(y, output):
        return 1 - keras.ops.sum(y[..., :2] * output * y[..., 2:]) / keras.ops.sum(y[..., :2] + output)

    model = keras.Sequential([keras.Input((4,)), layers.Dense(2, "sigmoid")])
    check(model, dice, optimizers.SGD(0.5), data(model)[0], np.eye(3, dtype="f") + 1, "low-rank", warm=False)


def test_a_saturated_softmax_still_learns_as_in_keras():
    model = keras.Sequential([keras.Input((1,)), layers.Dense(2, "softmax")])
    model.set_weights([np.array([[30.0, -30.0]]), np.zeros(2)])
    cubes = Evolver(model, SPARSE, optimizers.SGD(15.0), 1).evolve([[1.0]], [1])
    np.testing.assert_allclose(cubes[0], [[1, 0], [0.5, 0.5]], atol=1e-6)


class Subclassed(keras.Model):
    def __init__(self):
        super().__init__()
        self.parts = [layers.Dense(5, activity_regularizer="l2"), layers.BatchNormalization(), layers.Dropout(0.5)]
        self.head = layers.Dense(3, kernel_constraint="non_neg")

    def call(self, x):
        for part in self.parts:
            x = part(x)
        return self.head(x)


def test_a_subclassed_model_with_a_support_phase():
    model, loss = Subclassed(), keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    x, y = data(model, shape=(4,))
    check(model, loss, ADAPTIVE[0](), x, y, "general", support=Support(x, y, SGDS[1](), 2, 1, 2))


def test_an_operation_that_xla_lacks():
    count = layers.Lambda(lambda x: x + tf.cast(tf.strings.length(tf.strings.as_string(x > 0)), "float32"), (3,))
    model = keras.Sequential([keras.Input((4,)), layers.Dense(3), count])
    check(model, "mse", optimizers.SGD(0.1), *data(model, sparse=False), "general")


def test_a_loss_that_xla_lacks_falls_back():
    def loss(y, output):
        return keras.losses.mean_squared_error(y, output) * tf.cast(
            tf.strings.length(tf.as_string(y[0, 0] > 0)), "float32"
        )

    model = keras.Sequential([keras.Input((4,)), layers.Dense(3)])
    evolver, (x, y) = Evolver(model, loss, optimizers.SGD(0.01), 2), data(model, sparse=False)
    np.testing.assert_allclose(evolver.evolve(x, y), plain_cubes(model, loss, evolver.optimizer, x, y, 2), atol=1e-5)
    assert evolver.engine == "general"


@pytest.mark.parametrize(
    ("make", "warm"),
    [
        (lambda: optimizers.Adagrad(0.1), False),
        (lambda: optimizers.Nadam(0.01, global_clipnorm=0.1), True),
        (lambda: optimizers.SGD(optimizers.schedules.ExponentialDecay(0.5, 1, 0.5)), True),
        (lambda: optimizers.SGD(0.2, gradient_accumulation_steps=3), True),
    ],
)
def test_other_optimizers(make, warm):
    model = keras.Sequential([keras.Input((4,)), layers.Dense(3, "softmax")])
    check(model, SPARSE, make(), *data(model), "general", warm=warm)
