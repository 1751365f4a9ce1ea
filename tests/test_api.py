"""The Python API, on problems whose right labels are plain."""

import keras
import numpy as np
import pytest
import tensorflow as tf
from blobs import QUICK, blobs
from keras import layers

from keras_selfish import InputError, relabel
from keras_selfish.loop.closed import Loop
from keras_selfish.models.saving import as_given
from keras_selfish.readers.arrays import from_arrays
from keras_selfish.runs.folder import open_run


def quick(x, y, gold, model=None, settings=(), **options):
    return relabel(x, y, gold, model, settings={**QUICK, **dict(settings)}, **{"super_epochs": 1, **options})


def test_text_labels_and_unlabelled_rows():
    x, given, gold, truth = blobs()
    names = np.array(["007", "NA", "cat"], object)
    y = names[given]
    y[-100:] = None
    result = quick(x, y, gold, super_epochs=2)
    assert np.mean(result.labels == names[truth]) > 0.98
    np.testing.assert_array_equal(result.changed, result.labels != y)
    assert not result.changed[gold].any()
    assert np.isnan(result.given_confidence[-100:]).all()
    assert result.given_confidence[:-100][(given != truth)[:-100]].mean() < 0.1
    figure = result.metrics["estimates"]["noise_rate"]
    assert figure["low"] < 0.4 < figure["high"]


def test_a_class_that_gold_lacks_is_never_relabelled_away():
    x, given, gold, truth = blobs(classes=4)
    gold &= truth != 3
    y = np.array([1, 2, 5, 9])[given]
    result = quick(x, y, gold)
    assert (result.labels[y == 9] == 9).all()
    assert np.mean(result.labels[y != 9] == np.array([1, 2, 5, 9])[truth][y != 9]) > 0.9
    assert any("keep their label: '9'" in warning for warning in result.metrics["warnings"])


def test_a_hundred_classes_from_a_tf_dataset():
    x, given, gold, truth = blobs(rows=3000, classes=100, gold=600)
    pairs = tf.data.Dataset.from_tensor_slices((x, given)).batch(100)
    result = quick(pairs, None, gold, settings={"model.width": 32, "evolve.shard_rows": 1024})
    assert np.mean(result.labels == truth) > 0.97


def test_heavy_imbalance_keeps_the_rare_class():
    x, given, gold, truth = blobs(rows=2000, classes=2, gold=300, noise=0.2, shares=[0.97, 0.03])
    result = quick(x, given, gold)
    assert np.mean(result.labels[truth == 1] == 1) > 0.9
    assert np.mean(result.labels[truth == 0] == 0) > 0.99


def test_clean_labels_are_left_alone():
    x, given, gold, _ = blobs(noise=0)
    assert not quick(x, given, gold).changed.any()


def test_the_papers_recipe_cleans_labels():
    x, given, gold, truth = blobs(gold=240)
    result = quick(x, given, gold, config="paper", super_epochs=2, settings={"train.epochs": 8, "e2l.epochs": 10})
    assert np.mean(result.labels == truth) > 0.95


class Unsaveable(keras.Model):
    def __init__(self, head):
        super().__init__()
        self.head = head
        self.token = object()

    def call(self, x):
        return self.head(x)

    def get_config(self):
        raise NotImplementedError


OWN_MODELS = {
    "logits": lambda: keras.Sequential(
        [
            keras.Input((4,)),
            layers.Dense(16),
            layers.BatchNormalization(momentum=0.8),
            layers.Dropout(0.1),
            layers.Dense(2),
        ]
    ),
    "sigmoid": lambda: keras.Sequential([keras.Input((4,)), layers.Dense(1, activation="sigmoid")]),
    "subclassed": lambda: Unsaveable(layers.Dense(2, activation="softmax")),
}


@pytest.mark.parametrize("name", OWN_MODELS)
def test_an_own_model_is_used_and_left_unchanged(name):
    x, given, gold, truth = blobs(classes=2, noise=0.3)
    keras.utils.set_random_seed(0)
    model = OWN_MODELS[name]()
    before = np.array(model(x))
    assert np.mean(quick(x, given, gold, model, settings={"train.learning_rate": 0.05}).labels == truth) > 0.98
    np.testing.assert_array_equal(model(x), before)


def test_a_trained_model_needs_no_training_and_is_pointed_out():
    x, given, gold, truth = blobs()
    model = keras.Sequential([keras.Input((5,)), layers.Dense(3)])
    model.set_weights([2 * np.eye(5, 3), np.zeros(3)])
    result = quick(x, given, gold, model, settings={"train.epochs": 0})
    assert np.mean(result.labels == truth) > 0.99
    assert any("came trained" in warning for warning in result.metrics["warnings"])


def test_the_support_phase_teaches_what_the_model_lacks():
    x, given, gold, truth = blobs(noise=0.3)
    model = keras.Sequential([keras.Input((5,)), layers.Dense(3, kernel_initializer="zeros")])
    untrained = {"train.epochs": 0, "support.learning_rate": 0.02}
    with_support, without = (
        np.mean(quick(x, given, gold, model, settings=untrained | more).labels == truth)
        for more in ({}, {"support.steps": 0})
    )
    assert without < 0.8
    assert with_support > 0.95


def test_a_memorised_model_is_pointed_out_and_still_repairs():
    x, given, gold, truth = blobs(classes=2, noise=0.3)
    telltale = np.where(gold, np.arange(len(x)) // 2 % 2, given)  # stands for memory: no use on gold
    model = keras.Sequential([keras.Input((5,)), layers.Dense(2)])
    model.set_weights([np.outer([0, 0, 0, 0, 1], [-1, 1]), np.zeros(2)])
    result = quick(np.column_stack([x, 2 * telltale - 1]), given, gold, model, {"train.learning_rate": 0.05})
    assert any("has memorised" in warning for warning in result.metrics["warnings"])
    assert np.mean(result.labels == truth) > 0.98
    figure = result.metrics["estimates"]["noise_rate"]
    assert figure["low"] < 0.3 < figure["high"]


@pytest.mark.parametrize(("trained", "optimizer"), [(False, "Muon"), (True, "AdamW")])
def test_a_trained_model_is_fine_tuned_gently(tmp_path, trained, optimizer):
    x, given, gold, _ = blobs()
    model = keras.Sequential([keras.Input((5,)), layers.Dense(3)])
    if trained:
        model.compile("sgd", keras.losses.SparseCategoricalCrossentropy(from_logits=True))
        model.train_on_batch(x, given)
    with open_run(tmp_path, data=from_arrays(x, given, gold, scale=False), model=as_given(model)) as run:
        assert type(Loop(run).recipe.primary.trainer.optimizer).__name__ == optimizer


def test_a_model_that_does_not_fit_is_refused():
    x, given, gold, _ = blobs()
    with pytest.raises(InputError, match=r"shape \(7,\), but the labels have 3 classes"):
        quick(x, given, gold, keras.Sequential([keras.Input((5,)), layers.Dense(7)]))


def test_colour_images_of_any_shape():
    rng = np.random.default_rng(0)
    truth = np.arange(300) % 3
    x = (rng.integers(100, size=(300, 20, 14, 3)) + 150 * np.eye(3)[truth][:, None, None]).astype(np.uint8)
    gold = np.arange(300) < 60
    given = np.where(~gold & (rng.random(300) < 0.3), (truth + 1) % 3, truth)
    assert np.mean(quick(x, given, gold).labels == truth) > 0.98
