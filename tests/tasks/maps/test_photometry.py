"""Fluxes and sharpness of candidates, from files to numbers."""

import numpy as np
import pytest
from astropy.io import fits

from keras_selfish.readers.load import load
from keras_selfish.settings import DataSettings, MapSettings
from keras_selfish.sky.sources.flux import Seeing
from keras_selfish.tasks.maps import measuring
from keras_selfish.tasks.maps.sources import Sources

PLACE = (10.3, 12.6)


def moffat(side, place, fwhm):
    lines, columns = np.indices((side, side))
    core = fwhm**2 / (4 * (2 ** (1 / 3.5) - 1))
    return 2.5 / (np.pi * core) * (1 + ((columns - place[0]) ** 2 + (lines - place[1]) ** 2) / core) ** -3.5


def measured(folder, change, widths, cards, unit=1.0, psfs=False):
    """The flux and error of a lone star of 100,000 that has changed. `unit` is the template's."""
    rng = np.random.default_rng(0)
    images = zip("st", (1e5 + change, 1e5), widths, (40, 15), (1, unit), cards, strict=True)
    for name, flux, fwhm, noise, scale, own in images:
        pixels = (flux * moffat(26, PLACE, fwhm) + rng.normal(0, noise, (26, 26))) / scale
        planes = [fits.ImageHDU(moffat(41, (20, 20), fwhm), name="PSFIMAGE")] * psfs
        fits.HDUList([fits.PrimaryHDU(pixels, fits.Header(own)), *planes]).writeto(folder / f"{name}.fits")
    (folder / "c.csv").write_text("id,science,template,x,y\na,s.fits,t.fits,,\n")
    data, seeing = load(str(folder / "c.csv"), DataSettings(), folder / "read"), Seeing(widths[0], 0.1)
    flux = measuring.photometry(data, 0, PLACE, seeing, measuring.measure(data, 0, PLACE, seeing))
    return np.multiply([flux.value, flux.error], data.labels.observations.noise[0])


@pytest.mark.parametrize("psfs", [False, True])
@pytest.mark.parametrize("change", [30_000, -30_000])
@pytest.mark.parametrize("widths", [(5, 6.3), (6, 4), (2.4, 3)])
def test_a_star_that_varies_gives_its_change_whichever_image_is_sharper(tmp_path, widths, change, psfs):
    value, error = measured(tmp_path, change, widths, [{"BUNIT": "nJy"}] * 2, psfs=psfs)
    assert abs(value - change) < 2 * error < 0.5 * abs(change)


def test_zero_points_put_two_units_on_one_scale(tmp_path):
    value, error = measured(tmp_path, 30_000, (4, 5), [{"MAGZP": 30}, {"MAGZP": 25}], unit=100)
    assert abs(value - 30_000) < 2 * error < 15_000


@pytest.mark.parametrize("cards", [[{}, {}], [{"MAGZP": 30, "FILTER": "g"}, {"MAGZP": 30, "FILTER": "r"}]])
def test_with_no_known_flux_ratio_the_error_says_that_the_star_may_not_have_changed(tmp_path, cards):
    value, error = measured(tmp_path, 30_000, (5, 6.3), cards)
    assert error >= abs(value)


def test_a_track_loses_its_strength_and_a_source_beside_a_badly_subtracted_star_keeps_it(catalogue):
    pairs = np.random.default_rng(0).normal(size=(2, 24, 24, 2)).astype(np.float32)
    pairs[0, 12, 10:15, 0] += 25
    pairs[1, ..., 0] += 120 * moffat(24, (12, 12), 2)
    pairs[1] += 3000 * moffat(24, (16, 12), 2)[..., None]
    pairs[1, 11:14, 15, 0] += 30
    settings = MapSettings(reject_sharp=True, sharp_by_degree=True)
    sources = Sources(catalogue([[], []], x=pairs), settings, Seeing(2, 0.1, ratio_scatter=0.05))
    heat = sources.render(np.arange(1), [np.array([(12, 12)])])[0]
    track, source = (sources.detect(row, heat, sources.blank())[0].strength for row in (0, 1))
    assert track < 0.02 and source > 0.5
