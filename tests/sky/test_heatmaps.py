import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from keras_selfish.sky.images.heatmaps import find_peaks, render


@given(st.floats(-0.49, 19.49), st.floats(-0.49, 11.49), st.floats(0.7, 3))
def test_a_rendered_source_has_unit_peak_and_is_found_again(x, y, sigma):
    heat = render(np.array([[x, y]]), (12, 20), sigma)
    positions, heights = find_peaks(heat, 0.5)
    assert heat.max() == 1
    np.testing.assert_allclose(positions, [[x, y]], atol=1e-3)
    np.testing.assert_allclose(heights, [1])


def test_render_is_a_gaussian_and_overlaps_do_not_add():
    heat = render(np.array([[3, 2], [4, 2]]), (5, 9), 2.0)
    np.testing.assert_allclose(heat[2, 3:7], [1, 1, np.exp(-1 / 8), np.exp(-1 / 2)], rtol=1e-6)
    assert not render(np.empty((0, 2)), (5, 9), 2.0).any()


def test_peaks_come_highest_first_and_a_flat_top_counts_once():
    heat = np.zeros((20, 20))
    heat[2:7, 3:9], heat[15, 12], heat[15, 2], heat[0, 19] = 0.6, 0.9, 0.1, np.nan
    positions, heights = find_peaks(heat, 0.2)
    np.testing.assert_allclose(positions, [[12, 15], [5.5, 4]])
    np.testing.assert_allclose(heights, [0.9, 0.6])
    assert find_peaks(heat, 1)[0].shape == (0, 2)
