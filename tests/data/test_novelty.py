import numpy as np
import pytest
from scipy import ndimage

from keras_selfish import console
from keras_selfish.data import novelty


def features(rng, rows):
    return 4 * np.eye(40)[rng.integers(5, size=rows)] + rng.standard_t(5, (rows, 40))


def pictures(rng, rows):
    return ndimage.gaussian_filter(rng.random((rows, 16, 16, 1)) ** 8, (0, 1, 1, 0))


def warned(known, new):
    with console.collect_warnings() as warnings:
        novelty.warn_if_unlike(new, np.arange(len(new)), novelty.describe(known))
    return bool(warnings)


@pytest.mark.parametrize("make", [features, pictures])
@pytest.mark.parametrize(("known", "new"), [(20, 500), (500, 1), (500, 500)])
def test_rows_of_the_same_kind_raise_no_alarm(make, known, new):
    streams = map(np.random.default_rng, range(10))
    assert not any(warned(make(rng, known), make(rng, new)) for rng in streams)


@pytest.mark.parametrize(
    ("make", "spoil"),
    [
        (features, lambda x: x + 3),
        (features, lambda x: x / 100),
        (features, lambda x: x[:, ::-1] * 2),
        (features, lambda x: 1000 * x[:1]),
        (pictures, lambda x: x / 255),
        (pictures, lambda x: 1 - x),
        (pictures, lambda x: np.random.default_rng(0).permuted(x, axis=1)),
    ],
)
def test_rows_in_other_units_or_of_another_kind_do(make, spoil):
    rng = np.random.default_rng(0)
    assert warned(make(rng, 500), spoil(make(rng, 100)))
