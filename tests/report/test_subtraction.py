import numpy as np
import pytest

from keras_selfish.report import pictures
from keras_selfish.report.content import MapEntry
from keras_selfish.report.subtraction import match_pair


def star(x, y, flux, sigma):
    rows, columns = np.indices((32, 32))
    return flux * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / (2 * sigma**2)) / (2 * np.pi * sigma**2)


def pair(stars, new, seed=0):
    """The template is four times as deep, sharper, and off by a third of a pixel."""
    science = sum(star(x, y, flux, 1.5) for x, y, flux in [*stars, new])
    template = sum(star(x + 0.3, y, 4 * flux, 1.2) for x, y, flux in stars)
    return np.stack([science, template], axis=-1) + np.random.default_rng(seed).normal(size=(32, 32, 2))


def entry(x, position):
    return MapEntry("a", x, np.zeros((32, 32)), np.zeros((32, 32)), position, 1, np.zeros((0, 32, 32)))


def test_stars_cancel_and_a_new_source_stays():
    matched = match_pair(pair([(8, 8, 2000), (24, 10, 500)], (16, 22, 100)), [(16, 22)])
    assert matched.ratio == pytest.approx(0.25, rel=0.05)
    assert np.abs(matched.difference[4:13, 4:13]).max() < 4.5
    assert matched.difference[21:24, 15:18].mean() > 4


def test_new_light_on_a_lone_host_shows_by_the_scale_of_other_pairs():
    others = [entry(pair([(8, 8, 2000)], (20, 20, 100), seed), (20, 20)) for seed in range(10)]
    scale = pictures.flux_scale(others)
    brighter, same = (
        pictures.map_pictures(entry(pair([(16, 15, 300)], (16, 15, flux)), (16, 15)), 1, scale).views
        for flux in (150, 0)
    )
    assert brighter["Difference"][15:18, 15:18].mean() > 215 > 170 > same["Difference"][15:18, 15:18].mean()
    assert brighter["Science"][13:20, 13:20].mean() > brighter["Template"][13:20, 13:20].mean() + 20


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fill", [0, np.nan, 1e6])
def test_an_empty_or_flat_pair_is_drawn(fill):
    assert pictures.map_pictures(entry(np.full((32, 32, 2), fill), (3, 4)), 1).views["Difference"].shape == (32, 32)
