import keras
import numpy as np
import pytest

from keras_selfish import DivergedError, InputError
from keras_selfish.settings import Training
from keras_selfish.tasks.training import Lesson, Trainer

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(50, 3)).astype("f"), RNG.normal(size=(50, 2)).astype("f")


def make_trainer(*middle, **settings):
    keras.utils.set_random_seed(0)
    model = keras.Sequential([keras.Input((3,)), *(layer() for layer in middle), keras.layers.Dense(2)])
    return Trainer(model, keras.losses.mean_squared_error, Training(**settings))


def lesson(epochs, load=lambda rows, _: (X[rows], Y[rows])):
    return Lesson("test", np.arange(50), load, epochs)


def test_full_batches_follow_gradient_descent_by_hand():
    trainer = make_trainer(optimizer="sgd", learning_rate=0.1, batch_size=50)
    kernel, bias = trainer.model.get_weights()
    for _ in range(3):
        error = (X @ kernel + bias - Y) / 50
        kernel, bias = kernel - 0.1 * X.T @ error, bias - 0.1 * error.sum(axis=0)
    trainer.fit(lesson(3))
    np.testing.assert_allclose(trainer.predict(X), X @ kernel + bias, atol=1e-5)


def test_resumed_training_equals_undisturbed_training_with_dropout_and_batch_norm(tmp_path):
    def begun(folder):
        middle = (keras.layers.BatchNormalization, lambda: keras.layers.Dropout(0.3))
        trainer = make_trainer(*middle, batch_size=16, schedule="cosine")
        trainer.begin(tmp_path / folder, "Test", 1)
        return trainer

    calls = []

    def failing(rows, _):
        calls.append(1)
        if len(calls) == 11:
            raise InputError("torn file")
        return X[rows], Y[rows]

    with pytest.raises(InputError, match="torn file"):
        begun("a").fit(lesson(4, failing))
    resumed, undisturbed = begun("a"), begun("b")
    resumed.fit(lesson(4, failing))
    undisturbed.fit(lesson(4))
    assert len(calls) == 11 + 1 + 2 * 4  # the failed run, one batch to trace, and the two epochs that were left
    np.testing.assert_array_equal(resumed.predict(X), undisturbed.predict(X))


def test_divergence_stops_with_its_cause():
    with pytest.raises(DivergedError, match=r"loss became (inf|nan).*learning_rate"):
        make_trainer(optimizer="sgd", learning_rate=1e12, batch_size=5).fit(lesson(2))


def test_mixed_precision_learns_from_gradients_too_small_for_float16(tmp_path):
    def trained(dtype, *epochs):
        keras.utils.set_random_seed(0)
        model = keras.Sequential([keras.Input((3,)), keras.layers.Dense(2, dtype=dtype)])
        settings = Training(optimizer="sgd", learning_rate=1e7, batch_size=50)
        trainer = Trainer(model, lambda y, output: 1e-8 * keras.losses.mean_squared_error(y, output), settings)
        for count in epochs:
            trainer.begin(tmp_path / dtype, "Test")
            trainer.fit(lesson(count))
        return trainer.predict(X)

    np.testing.assert_allclose(trained("mixed_float16", 2, 5), trained("float32", 5), atol=0.02)


@pytest.mark.parametrize("declared", [True, False])
def test_predict_takes_rows_of_any_size_and_traces_once_for_each_at_most(declared):
    traced = []

    class Double(keras.Model):
        def call(self, x):
            traced.append(x.shape)
            return 2 * x

    model = keras.Sequential([keras.Input((None, None, 1)), Double()]) if declared else Double()
    model(np.ones((1, 1, 1, 1)))
    trainer = Trainer(model, keras.losses.mean_squared_error, Training(batch_size=2))
    traced.clear()
    for rows, side in (5, 4), (1, 6), (3, 4), (7, 6):
        x = RNG.normal(size=(rows, side, side, 1)).astype("f")
        np.testing.assert_array_equal(trainer.predict(x), 2 * x)
    assert len(traced) == (1 if declared else 2)
