import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from keras_selfish.sky.images.normalise import normalise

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


@pytest.mark.parametrize("whole_numbers", [False, True])
@pytest.mark.parametrize(("sky", "fill"), [(0, 0), (100, 0), (100, 100), (100, 65535), (0, -999)])
@pytest.mark.parametrize("where", ["border", "gap", "wedge"])
def test_filled_areas_are_masked_whatever_their_value(where, sky, fill, whole_numbers):
    y, x = np.indices((64, 64))
    area = {"border": x < 40, "gap": abs(y - 30) < 9, "wedge": x + 2 * y < 70}[where]
    pixels = np.random.default_rng(0).normal(sky, 3, (64, 64))
    pixels = np.where(area, fill, np.rint(pixels) if whole_numbers else pixels)
    pixels[60, 60] = -2000
    result = normalise(pixels)
    rest = result[~area & (pixels > -2000)]
    if fill == 65535 and where == "gap":  # like the bleed of a saturated star
        assert np.isfinite(result).all()
    else:
        assert np.isnan(result[area]).all() and np.isnan(rest).mean() < 0.01
        assert np.nanmean(rest) == pytest.approx(0, abs=0.15) and np.nanstd(rest) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("counts", [0.05, 0.3, 1, 3, 30])
def test_few_counts_and_saturated_stars_are_no_fill(telescope, counts):
    y, x = np.indices((200, 200))
    pixels = telescope.rng.poisson(counts + 1e6 * np.exp(-((x - 50) ** 2 + (y - 8) ** 2) / 30)).clip(0, 500)
    assert np.isfinite(normalise(pixels.astype(float))).all()
