"""The search of one pair, on arrays: what real frames throw at it must neither hide a source nor make one."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial import KDTree
from star_fields import SKY, shine, star_field

from keras_selfish import console
from keras_selfish.errors import InputError
from keras_selfish.sky.files import planes
from keras_selfish.sky.files.exposure import Exposure
from keras_selfish.sky.files.fits import Image
from keras_selfish.sky.images.frames import read_frames
from keras_selfish.sky.subtraction import blocks, kernel
from keras_selfish.tasks.scan import search
from keras_selfish.tasks.scan.judge import accept

SIDE = 200
NEW = np.array([(35.3 + 43 * n, 45.6 + 37 * (3 * n % 4)) for n in range(4)])
SPARE = np.array([100.4, 180.2])


@pytest.fixture(autouse=True)
def one_pass_of_injections(monkeypatch):
    monkeypatch.setattr(search, "_MOST_PASSES", 1)


def sky(fwhm=lambda x: 3.3, template_fwhm=2.8, flux=5000, stars=45, seed=0):
    """Science and template without noise or sky."""
    rng, (science, template) = np.random.default_rng(seed), np.zeros((2, SIDE, SIDE))
    for x, y in rng.uniform(0, SIDE, (stars, 2)):
        if np.hypot(*(np.vstack([NEW, SPARE]) - (x, y)).T).min() > 15:
            light = 10 ** rng.uniform(3.5, 5.2)
            shine(science, x, y, light, fwhm(x))
            shine(template, x, y, light, template_fwhm)
    for x, y in NEW:
        shine(science, x, y, flux, fwhm(x))
    return science, template


def exposed(science, template, level=300.0, depth=6, seed=1):
    rng = np.random.default_rng(seed)
    return rng.poisson(science + level).astype("f4"), (rng.poisson((template + level) * depth) / depth).astype("f4")


def searched(science, template, **exposure):
    with console.collect_warnings() as warnings:
        found = search.search_frames(Image(science, "", Exposure(**exposure)), Image(template, ""), "night", None, 0)
    return found | {"accepted": accept(found["score"], 0.9), "warnings": " ".join(warnings)}


def assert_only(found, places, flux=None):
    """Returns the rows of those places."""
    apart, rows = KDTree(found["position"]).query(places)
    assert apart.max() < 1 and sorted(rows) == np.flatnonzero(found["accepted"]).tolist()
    if flux is not None:
        assert (np.abs(found["flux"][rows] - flux) < 3.5 * found["flux_err"][rows] + 0.015 * np.array(flux)).all()
    return rows


@pytest.mark.parametrize("template_fwhm", [2.6, 4.5])
def test_a_transient_that_outshines_every_star_leaves_the_kernel_alone(template_fwhm):
    science, template = sky(template_fwhm=template_fwhm, stars=20)
    shine(science, *SPARE, 3e6, 3.3)
    shine(template, *SPARE, 1000, template_fwhm)
    found = searched(*exposed(science, template))
    rows = assert_only(found, [*NEW, SPARE], [5000] * 4 + [3e6])
    assert found["flux_ratio"] == pytest.approx(1, abs=0.02) and not found["warnings"]
    np.testing.assert_allclose(found["position"][rows[-1]], SPARE, atol=0.03)


def test_bright_transients_on_many_of_few_stars_do_not_fail_the_frame():
    science, template = sky(stars=8)
    for place in NEW:
        shine(science, *place, 4e5, 3.3)
        shine(template, *(place + 1), 3000, 2.8)
    found = searched(*exposed(science, template))
    assert_only(found, NEW)
    assert found["residual_share"] < 0.02


def test_a_score_never_falls_as_a_source_gets_brighter_though_its_psf_is_not_the_stars():
    science, template = sky(flux=0, stars=0)
    places = np.array([(x + 0.3, y - 0.2) for y in (30, 100, 170) for x in (30, 100, 170)])
    for x, y in places[[0, 1, 2, 3, 4, 5]] + 35 * np.array([[0.5, 1]]):
        for image, fwhm in ((science, 3.3), (template, 2.8)):
            shine(image, x, y, 8e4, fwhm)
    fluxes = np.geomspace(1200, 1.5e6, len(places))
    for place, flux in zip(places, fluxes, strict=True):
        shine(science, *place, flux, 3.6)
    found = searched(*exposed(science, template))
    rows = assert_only(found, places)
    assert (np.diff(found["score"][rows]) >= 0).all() and found["flux"][rows[-3:]] == pytest.approx(
        fluxes[-3:], rel=0.02
    )


def test_a_psf_that_changes_across_the_frame_gives_the_same_fluxes_everywhere():
    found = searched(*exposed(*sky(lambda x: 2.9 + x / SIDE, 3.3, flux=30_000, stars=70)))
    assert_only(found, NEW, 30_000)
    forced = ndimage.map_coordinates(found["planes/flux"], NEW.T[::-1])
    assert forced == pytest.approx([30_000] * 4, rel=0.03)


def test_an_elongated_psf_is_measured():
    science, template = sky()
    found = searched(*exposed(ndimage.convolve(science, np.eye(5) / 5), template))
    assert_only(found, NEW, 5000)


@pytest.mark.parametrize("noise", ["white", "correlated", "few photons", "two amplifiers"])
def test_errors_are_those_of_the_noise_whatever_its_kind(noise):
    science, template = sky(stars=25)
    if noise == "few photons":
        science, template = exposed(science / 25, template / 25, level=0.3)
    else:
        science, template = exposed(science, template)
    if noise == "correlated":
        science, template = (ndimage.gaussian_filter(one, 0.9) for one in (science, template))
    if noise == "two amplifiers":
        science[:, SIDE // 2 :] += np.random.default_rng(2).normal(0, 30, (SIDE, SIDE // 2))
    found = searched(science, template)
    assert_only(found, NEW, 200 if noise == "few photons" else 5000)
    snr = found["planes/flux"] / found["planes/flux_err"]
    for half in np.hsplit(snr, 2):
        assert np.mean(np.abs(half) < 1) == pytest.approx(0.68, abs=0.06)


def test_gradients_stripes_trails_and_holes_make_no_discoveries():
    science, template = sky()
    science += 1200 * np.exp(-np.arange(SIDE) / 25) + 4 * np.arange(SIDE)[:, None]
    science[:, 60:62] += 40
    for step in np.arange(0, 50, 0.5):
        shine(science, 130 + step, 10 + 0.3 * step, 200, 3.3)
    shine(template, *SPARE, -2500, 2.8)
    template[20:23, 100:103] -= 220
    assert_only(searched(*exposed(science, template)), NEW, 5000)


@pytest.mark.parametrize("template_fwhm", [2.6, 4.2])
def test_masked_pixels_cost_a_source_precision_and_no_flux(template_fwhm):
    science, template = exposed(*sky(template_fwhm=template_fwhm, flux=20_000))
    science[:, 35] = science[155:158, 77:80] = template[119:121] = np.nan
    found = searched(science, template)
    rows = assert_only(found, NEW, 20_000)
    assert found["masked"][rows].tolist() == [True, True, True, False]
    assert found["planes/flux"][46, 35] == pytest.approx(20_000, rel=0.06)


@pytest.mark.parametrize("flux", [2e6, 3e7])
def test_a_new_source_that_saturates_is_reported_and_an_old_one_is_not(flux):
    science, template = sky()
    for image, place in ((science, SPARE), (science, (20, 100)), (template, (20, 100))):
        shine(image, *place, flux, 3.3 if image is science else 2.8)
    science, template = exposed(science, template)
    found = searched(science.clip(0, 6e4), np.where(template < 6e4, template, np.nan), saturation=6e4)
    if flux > 1e7:  # too little of it is left to fit
        assert "saturated at (100, 180), where" in found["warnings"] and not found["saturated"][found["accepted"]].any()
        return
    rows = assert_only(found, [*NEW, SPARE], [5000] * 4 + [flux])
    assert found["saturated"][rows].tolist() == [False] * 4 + [True]


def test_a_crowded_field_keeps_its_flux_scale_and_close_sources_are_both_found():
    science, template = sky(stars=600)
    shine(science, *(beside := NEW[0] + (8, 0)), 5000, 3.3)
    found = searched(*exposed(science, template))
    assert_only(found, [*NEW, beside], 5000)
    assert found["flux_ratio"] == pytest.approx(1, abs=0.02)


def test_patchy_cloud_is_followed_and_said():
    science, template = sky()
    found = searched(*exposed(science * np.linspace(1, 0.6, SIDE), template))
    assert_only(found, NEW)
    assert found["residual_share"] < 0.01 and "changes by" in found["warnings"]


def test_a_star_that_varies_is_no_discovery_but_an_outburst_is():
    science, template = sky()
    for place, factor in ((SPARE, 12), ((20, 100), 1.25)):
        shine(template, *place, 3e4, 2.8)
        shine(science, *place, 3e4 * factor, 3.3)
    assert_only(searched(*exposed(science, template)), [*NEW, SPARE])


def test_an_empty_frame_holds_nothing_and_one_faint_source_is_enough():
    science, template = sky(flux=0)
    assert searched(*exposed(science, template))["score"].sum() < 0.5
    shine(science, *SPARE, 1000, 3.3)
    assert_only(searched(*exposed(science, template)), [SPARE])


def test_blocks_without_stars_borrow_and_a_ruined_one_is_named(monkeypatch):
    monkeypatch.setattr(blocks, "_SIDE", 260)
    science, template, sources = star_field()
    rng = np.random.default_rng(0)
    blank = rng.poisson(SKY, science.shape), rng.poisson(6 * SKY, science.shape) / 6
    lone = blank[0].astype(float)
    shine(lone, 130, 120, 3450, 3.0)
    pair = np.hstack([science, blank[0][:, ::-1], lone]), np.hstack([template, blank[1][:, ::-1], blank[1]])
    found = searched(*(one.astype("f4") for one in pair))
    assert_only(found, [*sources[:, :2], (650, 120)], 3450)

    pair = np.hstack([science, science]), np.hstack([template, np.roll(template, 9, axis=0)])
    assert "failed" in searched(*pair)["warnings"]


def test_a_wrong_kernel_is_mended_or_said(monkeypatch):
    fit, pair = kernel.match, exposed(*sky())

    def spoil(change):
        monkeypatch.setattr(
            kernel, "match", lambda *given: replace(one := fit(*given), on_template=change(one.on_template))
        )

    spoil(lambda right: 1.5 * right)
    found = searched(*pair)
    assert_only(found, NEW, 5000)
    assert found["flux_ratio"] == pytest.approx(1, abs=0.02)
    spoil(lambda right: 30 * np.roll(right, 7, axis=0))
    with pytest.raises(InputError, match="subtraction of night failed"):
        searched(*pair)


def test_the_transient_of_the_decam_pair_is_accepted(shared_data):
    paths = (shared_data / "fits-forms" / f"Stack-DEC-OBS{night}.fits" for night in ("04", "18"))
    found = search.search_frames(*read_frames(*paths, read=planes.read_with_planes), "DECam", None, 0)
    (place,) = found["position"][accept(found["score"], 0.9)]
    np.testing.assert_allclose(place, (130, 127), atol=2)
