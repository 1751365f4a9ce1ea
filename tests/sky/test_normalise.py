import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from keras_selfish.sky.normalise import normalise

pytestmark = pytest.mark.filterwarnings("error")


def test_sky_and_noise_are_right_beside_a_large_galaxy_and_a_hot_pixel(telescope):
    y, x = np.indices((96, 96))
    pixels = telescope.field(shape=(96, 96)) + 400 * np.exp(-(x**2 + y**2) / 800)
    pixels[5, 5] = 1e7
    sky = normalise(pixels)[64:, 64:]
    assert sky.mean() == pytest.approx(0, abs=0.3)
    assert np.median(pixels) > 100 + 2 * 0.8  # the plain median would be 0.8 sigma off
    assert sky.std() == pytest.approx(1, abs=0.07)


@pytest.mark.parametrize("unit", [1e-200, 1e-17, 1, 1e200])
@pytest.mark.parametrize("level", [-100, 1e8])
def test_flux_unit_and_sky_level_change_nothing(telescope, unit, level):
    pixels = telescope.field([(9, 9)])
    pixels[:, :5] = 0
    expected = normalise(pixels)
    assert np.isnan(expected[:, :5]).all() and np.isfinite(expected[:, 5:]).all()
    np.testing.assert_allclose(normalise((pixels + level) * unit), expected, atol=1e-4)


def test_sparse_counts_and_noiseless_images_keep_their_pixels(telescope):
    counts = telescope.rng.poisson(0.05, (32, 32)).astype(float)
    y, x = np.indices((32, 32))
    for pixels in (counts, np.exp(-((x - 9.0) ** 2 + (y - 9) ** 2) / 4)):
        assert np.corrcoef(normalise(pixels).ravel(), pixels.ravel())[0, 1] > 0.9999


def test_constant_and_masked_images():
    assert not normalise(np.full((9, 9), 7.0)).any()
    assert np.isnan(normalise(np.full((9, 9), np.nan))).all()


@given(arrays.arrays(float, arrays.array_shapes(min_dims=2, max_dims=2, max_side=14), elements=st.floats()))
def test_any_pixels_give_bounded_values(pixels):
    pixels = np.where(np.isinf(pixels), np.nan, pixels)
    result = normalise(pixels)
    assert result.dtype == np.float32 and np.isnan(result[np.isnan(pixels)]).all()
    assert np.isfinite(result).any() == np.isfinite(pixels).any() and not np.isinf(result).any()
