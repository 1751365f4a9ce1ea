import keras
import numpy as np
import pytest

from keras_selfish.errors import InputError
from keras_selfish.models.finder import corrector, finder
from keras_selfish.models.subtraction import Subtraction
from keras_selfish.runs import config
from keras_selfish.tasks.maps.losses import MapLoss
from keras_selfish.tasks.recipe import Resources
from keras_selfish.tasks.registry import make_recipe


def blob(x, y, sigma, shape=(32, 40)):
    lines, columns = np.indices(shape)
    return np.exp(-((columns - x) ** 2 + (lines - y) ** 2) / (2 * sigma**2)) / sigma**2


def test_subtraction_removes_a_star_at_another_seeing_and_measures_a_source():
    rng = np.random.default_rng(0)
    source = blob(28, 20, 1.9)
    science = 60 * blob(10, 12, 1.9) + 8 * source / np.linalg.norm(source) + rng.normal(size=(64, 32, 40))
    template = 250 * blob(10, 12, 1.3) + rng.normal(size=(64, 32, 40))
    snr = 3 * np.sinh(Subtraction()(np.stack([science, template], axis=-1)).numpy()[..., -1])
    assert snr[:, 20, 28].mean() == pytest.approx(8, rel=0.12)
    assert abs(snr[:, 12, 10].mean()) < 1
    assert snr[:, 26, 8].std() == pytest.approx(1, abs=0.25)


def test_subtraction_stays_finite_on_empty_flat_and_saturated_cutouts():
    pairs = np.random.default_rng(0).normal(size=(5, 32, 40, 2)).astype(np.float32)
    pairs[0], pairs[1, ..., 1], pairs[2] = 0, 0, 1e6
    pairs[3] += 1e6 * blob(9, 9, 1)[..., None]
    pairs[4, ..., 1] += 1e6 * blob(9, 9, 8)
    assert np.isfinite(Subtraction()(pairs)).all()


def test_the_corrector_starts_as_the_primary_and_ignores_the_given_label():
    model, inputs = corrector((5, 6, 4)), np.random.default_rng(0).normal(size=(2, 5, 6, 4)).astype(np.float32)
    np.testing.assert_array_equal(model(inputs), inputs[..., :1])
    model.set_weights([weight + 0.1 for weight in model.get_weights()])
    np.testing.assert_array_equal(model(inputs), model(inputs * [1, 1, 1, 0]))


def test_losses_by_hand():
    targets, outputs = np.array([[[[1.0, 1, 1], [0, 0, 1]]]], np.float32), np.array([[[[0.0], [7]]]], np.float32)
    assert float(MapLoss("l1", 100)(targets[..., :1], outputs)[0]) == (100 + 7) / 2
    assert float(MapLoss("l2", 10)(targets, outputs)[0]) == 100 / 2
    assert float(MapLoss("bce", 100)(targets, outputs)[0]) == pytest.approx(1024 * np.log(2) / 2)


def test_an_object_that_half_of_the_labels_miss_costs_no_more_than_a_coin_toss():
    unlisted, sure = np.array([[[[0, 1, 0.5]]]], np.float32), np.full((1, 1, 1, 1), 20, np.float32)
    assert float(MapLoss("bce", 1)(unlisted, sure)[0]) == pytest.approx(1024 * np.log(2), rel=1e-4)


@pytest.fixture
def task(catalogue):
    return make_recipe(
        catalogue([[(3, 3)], []], gold=1, shape=(19, 22)), config.resolve(None, {"model.width": 4}, "maps"), Resources()
    )


def test_a_saved_finder_from_another_cutout_size_is_adopted(task, tmp_path):
    original = finder((32, 32, 2), width=4, subtract=True)
    original.save(tmp_path / "model.keras")
    adopted = task.build_primary(keras.saving.load_model(tmp_path / "model.keras"))
    assert adopted.output_shape == (None, 19, 22, 1)
    for ours, theirs in zip(adopted.get_weights(), original.get_weights(), strict=True):
        np.testing.assert_array_equal(ours, theirs)


def test_a_model_that_ends_in_a_sigmoid_keeps_its_meaning(task):
    own = keras.Sequential([keras.Input((None, None, 2)), keras.layers.Conv2D(1, 1, activation="sigmoid")])
    x = np.random.default_rng(0).normal(size=(1, 19, 22, 2)).astype(np.float32)
    np.testing.assert_allclose(task.loss.heat(task.build_primary(own)(x).numpy()), own(x), atol=1e-5)


def test_a_model_of_the_wrong_shape_is_refused(task):
    with pytest.raises(InputError, match=r"need \(19, 22, 1\)"):
        task.build_primary(keras.Sequential([keras.Input((19, 22, 2)), keras.layers.Conv2D(1, 3)]))
