import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.time import Time
from commands import read_rows, run

from keras_selfish.data.problems import Problems
from keras_selfish.data.tables import read_table
from keras_selfish.readers.transients.catalog import load_catalog
from keras_selfish.runs import decoded
from keras_selfish.settings import DataSettings
from keras_selfish.sky.files.fits import read_image

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
NOON = Time("2024-03-01T12:00:00").mjd


def write(telescope, name, cards, pixels=None, *planes):
    header = telescope.wcs().to_header()
    header.update(cards)
    image = fits.PrimaryHDU(telescope.field() if pixels is None else pixels, header)
    fits.HDUList([image, *planes]).writeto(telescope.folder / name, overwrite=True)
    return telescope.folder / name


def gaussian(fwhm, side=21):
    y, x = np.indices((side, side)) - side // 2
    return np.exp(-4 * np.log(2) * (x**2 + y**2) / fwhm**2)


@pytest.mark.parametrize(
    ("cards", "name", "value"),
    [
        ({"MJD-OBS": NOON - 0.1, "MJD-AVG": NOON}, "mjd", NOON),
        ({"MJD-OBS": 0, "OBSJD": NOON + 2400000.5}, "mjd", NOON),
        ({"DATE-OBS": "2024-03-01", "TIME-OBS": "12:00:00.0"}, "mjd", NOON),
        ({"DATE-OBS": "2024-03-01T00:00:00", "UT": "12:00"}, "mjd", NOON),
        ({"DATE-OBS": "2024/03/01", "UTC-OBS": "6:00:00"}, "mjd", NOON - 0.25),
        ({"DATE-OBS": "2024-03-01", "UT": 12.0}, "mjd", NOON),
        ({"DATE-OBS": "19/05/94"}, "mjd", Time("1994-05-19").mjd),
        ({"DATE-OBS": "last night"}, "mjd", np.nan),
        ({"BUNIT": "nJy"}, "zero_point", (1 * units.nJy).to_value(units.ABmag)),
        ({"BUNIT": "MJy/sr"}, "zero_point", (units.MJy / units.sr * units.arcsec**2).to(units.ABmag)),
        ({"BUNIT": "Jy/beam"}, "zero_point", np.nan),
        ({"FLUXMAG0": 10**10.8, "MAGZERO": 22.0, "EXPTIME": 100}, "zero_point", 27),
        ({"MAGZERO": (22.0, "for 1 ADU/s"), "EXPTIME": 100}, "zero_point", 27),
        ({"MAGZERO": (22.0, "for 1 ADU/s"), "EXPTIME": 100, "BUNIT": "ADU/s"}, "zero_point", 22),
        ({"BUNIT": "ELECTRONS/S", "PHOTFLAM": 7.03e-20, "PHOTPLAM": 8045.0}, "zero_point", 25.947),
        ({"SEEING": (2.5, "Seeing FWHM [pixels]")}, "fwhm", 2.5),
        ({"FWHM": (3.0, "arcsec")}, "fwhm", 3),
        ({"FWHM": 3.0}, "fwhm", np.nan),
    ],
)
def test_what_a_header_says(telescope, cards, name, value):
    exposure = read_image(write(telescope, "a.fits", cards)).exposure
    np.testing.assert_allclose(getattr(exposure, name), value, atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    ("name", "mjd", "band", "zero_point"),
    [
        ("fits-forms/DES_r.fits", 56604.2327, "r", 30),
        ("fits-forms/PS1_r.fits", 56028.9480, "r", 32.143),
        ("fits-forms/Stack-DEC-OBS04.fits", 58334.3913, "i", np.nan),
        ("frames/jwst-nircam/science.fits", 59894.1740, "F200W", 28.02),
        ("frames/hsc/HSC-0908120-056-small.fits", np.nan, "", np.nan),
    ],
)
def test_real_headers(shared_data, name, mjd, band, zero_point):
    exposure = read_image(shared_data / name).exposure
    np.testing.assert_allclose([exposure.mjd, exposure.zero_point], [mjd, zero_point], atol=1e-3, rtol=0)
    assert exposure.band == band


def test_cutouts_keep_the_exposure_and_the_users_columns_and_so_does_a_stored_run(telescope):
    folder, pixels = telescope.folder, telescope.field([(40, 30)], (64, 80))
    cards = {"MJD-OBS": NOON, "FILTER": "g'", "MAGZP": 26.2, "SATURATE": 5e4}
    frame = write(telescope, "s.fits", cards, pixels, fits.ImageHDU(gaussian(3.2), name="PSFIMAGE"))
    telescope.table("x,y,Host z,mjd", "40,30,0.031,55000", name="known.csv")
    run("cutout", frame, frame, "--catalog", folder / "known.csv", "--size", 16, "--blanks", 1, "--out", folder / "cut")
    rows = read_rows(folder / "cut/catalog.csv")
    assert [(float(row["mjd"]), row["band"], row["zero_point"]) for row in rows] == [(NOON, "g'", "26.2")] * 2
    header = fits.getheader(folder / "cut" / rows[0]["science"])
    assert {key: header[key] for key in cards} == cards

    decoded.save(telescope.load_table(read_table(folder / "cut/catalog.csv")), folder / "cache")
    data = decoded.open_dataset(folder / "cache")
    seen, first = data.labels.observations, np.array([0])
    assert (seen.mjd[1], seen.band[1], seen.zero_point[1], seen.saturation[1]) == (NOON, "g'", 26.2, 5e4)
    assert {name: cells.tolist() for name, cells in seen.columns.items()} == {
        "Host z": ["0.031", ""],
        "catalog_mjd": ["55000", ""],
    }
    np.testing.assert_allclose(seen.fwhm, 3.2, atol=0.01)
    np.testing.assert_allclose(seen.psf[first][0], gaussian(3.2) / gaussian(3.2).sum(), atol=1e-7)
    np.testing.assert_array_equal(seen.offset[0] + data.labels.positions[0], [40, 30])
    x, y = seen.offset[0].astype(int)
    np.testing.assert_allclose(data.x[first][0, ..., 0] * seen.noise[0] + seen.sky[0], pixels[y:, x:][:16, :16], 1e-5)
    window, corners = data.labels.framed((8, 8))
    assert corners.any()
    np.testing.assert_array_equal(window.observations.offset[0] + window.positions[0], [40, 30])


def test_the_table_overrules_the_header_and_copied_rows_keep_all(telescope):
    planes = [fits.ImageHDU(np.full((32, 32), 3.0), name="ERR"), fits.ImageHDU(gaussian(3, 9), name="PSFIMAGE")]
    write(telescope, "a.fits", {"MJD-OBS": NOON, "FILTER": "r"}, None, *planes)
    write(telescope, "b.fits", {}, None, fits.ImageHDU(gaussian(4), name="PSFIMAGE"))
    lines = ["id,science,template,x,y,MJD,band", "a,a.fits,b.fits,3,3,,i", "b,b.fits,a.fits,,,2460000.5,"]
    before = telescope.load(*lines[:2])
    after = load_catalog(telescope.table(*lines), DataSettings(), telescope.folder / "next", Problems(), earlier=before)
    old, new, both = before.labels.observations, after.labels.observations, np.arange(2)
    assert new.mjd.tolist() == [NOON, 60000] and new.band.tolist() == ["i", ""]
    assert (new.noise[0], new.sky[0], new.template_noise[0]) == (old.noise[0], old.sky[0], old.template_noise[0])
    np.testing.assert_allclose(new.variance[both].mean(axis=(1, 2)) * new.noise**2, [9, 0], 1e-5)
    assert [np.unravel_index(psf.argmax(), psf.shape) for psf in new.psf[both]] == [(10, 10)] * 2
