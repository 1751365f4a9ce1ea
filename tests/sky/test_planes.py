"""Masks, variances and saturation mean what their surveys say."""

import numpy as np
import pytest
from astropy.io import fits
from star_fields import shine, star_field

from keras_selfish import console
from keras_selfish.sky.files import planes
from keras_selfish.sky.files.fits import read_image
from keras_selfish.sky.images.frames import read_frames
from keras_selfish.sky.subtraction.plane import Plane

SCIENCE = star_field()[0]
FAULTS = np.zeros(SCIENCE.shape, bool)
FAULTS[7], FAULTS[100:110, 50:60] = True, True
SOURCES = SCIENCE > 1400


def read(folder, pixels=SCIENCE, cards=None, name="a", **beside):
    fits.writeto(folder / f"{name}.fits", pixels, fits.Header(cards or {}))
    for other, (values, header) in beside.items():
        fits.writeto(folder / f"{other}.fits", values, fits.Header(header))
    return planes.read_with_planes(folder / f"{name}.fits")


@pytest.mark.parametrize(
    ("name", "cards", "mask", "header"),
    [
        ("a_mskimg", {}, 256 * FAULTS + 2 * SOURCES + 2048 * (SCIENCE > 5000), {}),
        ("a_dq", {"TELESCOP": "JWST"}, FAULTS + 4 * (SCIENCE > 1050), {}),
        ("a_mask", {}, 2 * FAULTS + SOURCES, {"MSKN0000": "DETECTED", "MSKN0001": "SATURATED"}),
        ("a_mask", {}, 8 * FAULTS + SOURCES, {"MSKN0000": "COSMIC_RAY", "MSKM0000": 8}),
        ("a_mask", {}, ~FAULTS, {}),
        ("a_mask", {}, 255 * ~FAULTS, {}),
        ("a_mask", {}, FAULTS, {}),
    ],
)
def test_a_mask_marks_faults_alone(tmp_path, name, cards, mask, header):
    image = read(tmp_path, cards=cards, name="a_sciimg", **{name: (mask.astype("i4"), header)})
    np.testing.assert_array_equal(np.isnan(image.pixels), FAULTS)


@pytest.mark.parametrize(
    ("values", "variance"), [(SCIENCE, SCIENCE), (1 / SCIENCE, SCIENCE), (0 * SCIENCE + 0.001, 1000)]
)
def test_a_weight_may_be_a_variance_and_may_lack_the_sources_own_noise(tmp_path, values, variance):
    image = read(tmp_path, a_wt=(values, {}))
    np.testing.assert_allclose(image.variance, variance, 1e-5)
    plane = Plane.cut(image, np.s_[:, :])
    assert plane.shot * plane.noise == pytest.approx(1, abs=0.1)  # in electrons
    assert plane.variance[SOURCES].mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    "stored", [lambda x: x.astype("i2"), lambda x: (1.4 * x).astype("i4") % 2**16, lambda x: x.clip(0, 3e4)]
)
def test_a_core_that_has_wrapped_or_is_flat_is_masked(tmp_path, stored):
    pixels = SCIENCE.astype(float)
    shine(pixels, 35.2, 128.4, 1.5e6, 4.0)
    written = stored(pixels.astype("i4")).astype("f4")
    masked, spoilt = np.isnan(read(tmp_path, written).pixels), written < 0.99 * pixels
    assert spoilt.any() and masked[spoilt].all() and pixels[masked].min() > 3000


def test_pixels_above_a_low_level_are_still_known_as_saturated(tmp_path):
    plane = Plane.cut(read(tmp_path, cards={"SATURATE": 5000}), np.s_[:, :])
    np.testing.assert_array_equal(plane.saturated, SCIENCE >= 5000)


def test_the_lowest_amplifier_sets_the_saturation_level(shared_data):
    assert read_image(shared_data / "fits-forms" / "Stack-DEC-OBS04.fits").exposure.saturation == pytest.approx(
        42408.78
    )


@pytest.mark.parametrize(
    ("bands", "warned"),
    [
        (("i", "g"), True),
        (("F200W", "F277W"), True),
        (("ZTF_r", "zr"), False),
        (("r'", "SDSS r"), False),
        (("r", ""), False),
    ],
)
def test_a_template_in_another_band_is_said(tmp_path, bands, warned):
    for name, band in zip("ab", bands, strict=True):
        fits.writeto(tmp_path / f"{name}.fits", SCIENCE[:60, :60], fits.Header({"FILTER": band}))
    with console.collect_warnings() as warnings:
        read_frames(tmp_path / "a.fits", tmp_path / "b.fits")
    assert any("band" in one for one in warnings) == warned


def test_planes_beside_a_frame_are_used_but_not_a_bit_that_marks_its_sources(tmp_path):
    science = SCIENCE
    mask, noise = 2 * (science > 1200).astype(np.int16), np.full(science.shape, 3.0)
    mask[7] |= 4
    noise[:, 9] = 0
    for name, pixels in {"a_sci": science, "a_mask": mask, "a_sci-noise": noise, "b_mask": mask + 1}.items():
        fits.writeto(tmp_path / f"{name}.fits", pixels)
    image = planes.read_with_planes(tmp_path / "a_sci.fits")
    np.testing.assert_array_equal(np.isnan(image.pixels), (mask >= 4) | (noise == 0))
    assert np.nanmax(image.variance) == 9


def test_the_planes_of_an_hsc_exposure_are_used(shared_data):
    path = shared_data / "frames" / "hsc" / "HSC-0908120-056-small.fits"
    image, bad = planes.read_with_planes(path), fits.getdata(path, 2) & 0b11000011011 != 0
    np.testing.assert_array_equal(np.isnan(image.pixels), bad)
    np.testing.assert_array_equal(image.variance[~bad], fits.getdata(path, 3)[~bad])
