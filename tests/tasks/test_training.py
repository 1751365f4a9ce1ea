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
