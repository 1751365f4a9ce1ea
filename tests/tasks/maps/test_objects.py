import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_selfish.data.dataset import Dataset
from keras_selfish.labels.masks import MaskLabels
from keras_selfish.settings import MapSettings
from keras_selfish.tasks.maps import augment
from keras_selfish.tasks.maps.masks import Masks
from keras_selfish.tasks.maps.objects import Candidate
from keras_selfish.tasks.maps.sources import Sources


def sources_of(data):
    return Sources(data, MapSettings())


def masks_of(maps):
    maps = np.asarray(maps, np.float32).reshape(*np.shape(maps)[:3], -1)
    rows = np.arange(len(maps))
    data = Dataset(rows.astype(str), maps, MaskLabels(maps, maps.shape[1:]), rows < 0, rows)
    return Masks(data)


@given(st.floats(0, 29), st.floats(0, 19))
def test_a_rendered_source_is_found_where_it_is_even_at_the_border(catalogue, x, y):
    sources = sources_of(catalogue([[(x, y)]], shape=(20, 30)))
    (found,) = sources.detect(0, sources.given(np.array([0]))[0], sources.blank())
    assert found.position == pytest.approx((x, y), abs=0.2)
    assert 0.7 < found.strength < 1.25


def test_a_source_five_pixels_from_a_catalogued_one_is_new_and_the_catalogued_one_is_not(catalogue):
    sources = sources_of(catalogue([[(10, 10)]]))
    (found,) = sources.detect(0, sources.render([0], [np.array([(10.8, 10), (15.8, 10)])])[0], sources.label(0))
    assert found.position == pytest.approx((15.8, 10), abs=0.3)


def test_nothing_is_found_inside_a_masked_region(catalogue):
    valid = np.ones((1, 24, 24), bool)
    valid[0, :10] = valid[0, 18, 6] = False
    sources = sources_of(catalogue([[]], valid=valid))
    found = sources.detect(0, sources.render([0], [np.array([(5, 4), (6, 18)])])[0], sources.blank())
    assert [np.round(one.position).tolist() for one in found] == [[6, 18]]


def test_a_source_is_hit_once_and_only_within_two_pixels(catalogue):
    sources = sources_of(catalogue([[]]))
    candidates = [Candidate(0, position, 1) for position in [(7.1, 5), (6.9, 5), (5, 5)]]
    assert sources.hits(candidates, None, None, np.array([(5, 5)])) == [False, True, False]


def two_squares(first, second, background=0.0):
    whole = np.full((16, 16), background)
    whole[1:5, 1:5] = first
    given = whole.copy()
    whole[9:14, 8:13] = second
    return given, whole


@pytest.mark.parametrize("values", [(1, 1), (255, 255), (1, 2), (7, 3), (1, 1, -1), (0.37, 0.91), (2.5, -1.25)])
def test_a_missed_patch_comes_back_in_the_units_of_the_labels(values):
    given, whole = two_squares(*values)
    masks = masks_of([given, whole, whole * (1 if float(values[0]).is_integer() else 0.77)])
    label, heat = masks.label(0), masks.label(1)
    found = masks.detect(0, heat, label)
    assert masks.counts.tolist() == [1, 2, 2]
    assert [one.position for one in found] == [(10, 11)]
    assert masks.hits(found, heat, label, masks.without(heat, label)) == [True]
    restored = masks.in_user_units(np.array([0]), [masks.add(label, found, heat)])
    np.testing.assert_allclose(restored[0, ..., 0], whole, atol=1e-6)


def test_a_patch_keeps_its_channel():
    given, whole = two_squares(1, 1)
    masks = masks_of([np.dstack([given, 0 * given]), np.dstack([given, whole - given])])
    label, heat = masks.label(0), 0.8 * masks.label(1) + 0.1
    np.testing.assert_array_equal(masks.add(label, masks.detect(0, heat, label), heat), masks.label(1))


@pytest.mark.parametrize("shape", [(6, 6), (4, 7)])
def test_averaging_over_flips_undoes_each_flip(shape):
    images = np.random.default_rng(0).random((2, *shape, 1), np.float32)
    np.testing.assert_allclose(augment.over_flips(lambda x: 2 * x, images), 2 * images, rtol=1e-6)


def test_inputs_and_targets_move_together_by_up_to_the_shift():
    images = np.zeros((400, 33, 33, 1), np.float32)
    images[:, 16, 16] = 1
    inputs, targets = augment.jumble(images, 3 * images, 8, 20 / 256, np.random.default_rng(0))
    np.testing.assert_array_equal(targets, 3 * inputs)
    assert set(np.nonzero(inputs)[1] - 16) == set(np.nonzero(inputs)[2] - 16) == set(range(-3, 4))
