"""Sky positions against astropy's, on real headers from astropy's own test data where it ships them."""

from pathlib import Path

import astropy.wcs
import numpy as np
import pytest
from astropy.coordinates import FK4, BarycentricMeanEcliptic, SkyCoord, Supergalactic
from astropy.io import fits
from astropy.wcs import WCS, DistortionLookupTable

from keras_selfish import console
from keras_selfish.sky.files import world
from keras_selfish.sky.files.fits import read_image
from keras_selfish.sky.files.writing import write_image
from keras_selfish.sky.images.frames import read_frames

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
PLACES = np.array([[0.0, 0], [39, 0], [5, 39], [21.5, 17.25]])
TAN = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": 20.0, "CRPIX1": 9.0, "CRPIX2": 30.0}
TAN |= {"CD1_1": -2e-4, "CD1_2": 1e-4, "CD2_1": 1e-4, "CD2_2": 2e-4}
PIXELS = np.random.default_rng(0).normal(size=(40, 40)).astype("f4")


def saved(folder, cards, name="image.fits"):
    header = cards if isinstance(cards, fits.Header) else fits.Header({k: v for k, v in cards.items() if v is not None})
    fits.writeto(folder / name, PIXELS, header, overwrite=True, output_verify="silentfix")
    return folder / name


def assert_on_sky(path, expected, places=PLACES, arcsec=1e-3):
    """Both ways, and again in a cutout's file."""
    image, corner = read_image(path), np.array([3, 7])
    assert not image.oddities
    assert SkyCoord(world.to_sky(image.wcs, places), unit="deg").separation(expected.icrs).arcsec.max() < arcsec
    sky = np.c_[expected.icrs.ra.deg, expected.icrs.dec.deg]
    np.testing.assert_allclose(world.to_pixels(image.wcs, sky), places, atol=0.1)
    cutout = Path(str(path).partition("[")[0]).with_name("cut.fits")
    write_image(cutout, PIXELS, world.cut_wcs(image.wcs_text, corner))
    found = world.to_sky(read_image(cutout).wcs, places - corner)
    assert SkyCoord(found, unit="deg").separation(expected.icrs).arcsec.max() < arcsec


@pytest.mark.parametrize(
    ("axes", "more", "frame"),
    [
        (("ELON-TAN", "ELAT-TAN"), {}, BarycentricMeanEcliptic()),
        (("ELON-CAR", "ELAT-CAR"), {"CRVAL2": 0.0}, BarycentricMeanEcliptic()),
        (("ELON-AIT", "ELAT-AIT"), {"CRVAL2": -40.0}, BarycentricMeanEcliptic()),
        (("ELON-TAN", "ELAT-TAN"), {"CRVAL2": 90.0, "EQUINOX": 2025.0}, BarycentricMeanEcliptic(equinox="J2025")),
        (("ELAT-SIN", "ELON-SIN"), {"CRVAL1": -60.0}, BarycentricMeanEcliptic()),
        (("SLON-TAN", "SLAT-TAN"), {}, Supergalactic()),
        (("RA---TAN", "DEC--TAN"), {"EQUINOX": 1950.0}, FK4()),
        (("RA---TAN", "DEC--TAN"), {"EPOCH": "B1950", "EQUINOX": 0}, FK4()),
        (("RA---TAN", "DEC--TAN"), {"EQUINOX": 0}, "icrs"),
        (("RA---TAN", "DEC--TAN"), {"EQUINOX": 0.0, "RADESYS": "FK5"}, "fk5"),
    ],
)
def test_other_systems_become_icrs(tmp_path, axes, more, frame):
    cards = TAN | {"CTYPE1": axes[0], "CTYPE2": axes[1]} | more
    plain = WCS({key: value for key, value in cards.items() if key != "EPOCH"})
    angles = plain.wcs_pix2world(PLACES, 0)[:, [plain.wcs.lng, plain.wcs.lat]]
    assert_on_sky(saved(tmp_path, cards), SkyCoord(angles, unit="deg", frame=frame))


def test_an_ecliptic_template_is_reprojected_onto_an_equatorial_frame(telescope):
    centre = SkyCoord(150, -0.5, unit="deg").barycentricmeanecliptic
    star = telescope.wcs().pixel_to_world(20, 11).barycentricmeanecliptic
    ecliptic = telescope.wcs(centre.lon.deg, centre.lat.deg, ctype=("ELON-TAN", "ELAT-TAN"))
    place = ecliptic.wcs_world2pix(star.lon.deg, star.lat.deg, 0)
    science = telescope.save("s.fits", telescope.field([(20, 11)]), telescope.wcs())
    template = read_frames(science, telescope.save("t.fits", telescope.field([place]), ecliptic))[1]
    assert np.unravel_index(np.nanargmax(template.pixels), (32, 32)) == (11, 20)


def iraf_cards():
    cards = TAN | {"CTYPE1": "RA---TNX", "CTYPE2": "DEC--TNX", "WAT0_001": "system=image"}
    for axis, name in ((1, "ra lngcor"), (2, "dec latcor")):
        text = f'wtype=tnx axtype={name} = "3. 3. 3. 2. -0.3 0.3 -0.3 0.3 0.00010000 0.01 2.{axis}00 -0.02 1.5 3.0 "'
        cards |= {f"WAT{axis}_001": text[:68], f"WAT{axis}_002": text[68:]}
    return fits.Header(cards)


def polynomial_cards():
    header = fits.Header(TAN | {"CQDIS1": "TPD", "CQDIS2": "TPD"})
    for record in ("NAXES: 2", "AXIS.1: 1", "AXIS.2: 2", "TPD.FWD.1: 1", "TPD.FWD.4: 5.0"):
        header.extend([fits.Card("DQ1", record), fits.Card("DQ2", record)])
    return header


@pytest.mark.parametrize("make", [iraf_cards, polynomial_cards])
def test_distortions_in_the_header_are_kept(tmp_path, make):
    expected = WCS(make()).pixel_to_world(*PLACES.T)
    assert expected.separation(WCS(TAN).pixel_to_world(*PLACES.T)).arcsec.max() > 0.5
    assert_on_sky(saved(tmp_path, make()), expected)


def test_a_look_up_table_is_followed_and_a_lost_one_is_named(tmp_path):
    wcs, ramp = WCS(TAN), np.linspace(0, 1, 11, dtype="f4")
    wcs.cpdis1, wcs.cpdis2 = (
        DistortionLookupTable(table, (1, 1), (1, 1), (4, 4))
        for table in (3 * np.outer(ramp, ramp), ramp + ramp[:, None])
    )
    planes = wcs.to_fits()
    planes[0].data = PIXELS
    planes.writeto(tmp_path / "whole.fits")
    assert_on_sky(tmp_path / "whole.fits", wcs.pixel_to_world(*PLACES.T), arcsec=0.01)
    assert "look-up table is missing" in read_image(saved(tmp_path, planes[0].header)).oddities[0]


@pytest.mark.parametrize(
    ("name", "number", "arcsec"), [("dss.14.29.56-62.41.05.fits.gz", 0, 1e-3), ("dist_lookup.fits.gz", 1, 0.005)]
)
def test_a_real_plate_solution_and_hubbles_tables(tmp_path, name, number, arcsec):
    if not (path := Path(astropy.wcs.__file__).parent / "tests/data" / name).exists():
        pytest.skip("this astropy has no test data")
    with fits.open(path) as opened:
        header = opened[number].header
        if not number:  # the approximate cards must not be needed
            for key in [key for key in header if key.startswith(("CTYPE", "CRVAL", "CRPIX", "CD", "CROTA"))]:
                del header[key]
        opened[number].data = PIXELS
        opened.writeto(tmp_path / "real.fits", output_verify="ignore")
        expected = WCS(header, opened).pixel_to_world(*PLACES.T)
    assert_on_sky(f"{tmp_path / 'real.fits'}[{number}]", expected, arcsec=arcsec)


def test_an_extension_inherits_from_the_primary_header(tmp_path):
    def read(primary, own):
        planes = [fits.PrimaryHDU(header=fits.Header(primary)), fits.ImageHDU(PIXELS, fits.Header(own))]
        fits.HDUList(planes).writeto(tmp_path / "two.fits", overwrite=True)
        return tmp_path / "two.fits"

    assert_on_sky(read(TAN, {"INHERIT": True, "CRPIX1": 2.0}), WCS(TAN | {"CRPIX1": 2.0}).pixel_to_world(*PLACES.T))
    assert_on_sky(read({"EQUINOX": 1950.0}, TAN), WCS(TAN | {"EQUINOX": 1950.0}).pixel_to_world(*PLACES.T))
    assert "INHERIT" in read_image(read(TAN, {})).oddities[0]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"CTYPE1": "HPLN-TAN", "CTYPE2": "HPLT-TAN"}, "its axes are 'HPLN-TAN'"),
        ({"CTYPE1": "RA", "CTYPE2": "DEC"}, "its axes are 'RA'"),
        ({"CTYPE1": None, "CTYPE2": None}, "no CTYPE"),
        ({"CTYPE1": "RA---XYZ", "CTYPE2": "DEC--XYZ"}, "XYZ"),
        ({"CRVAL2": None}, "no CRVAL2"),
        ({"RADESYS": "GAPPT"}, "GAPPT"),
        ({"EQUINOX": 20.0}, "EQUINOX is 20"),
        (dict.fromkeys(["CD1_1", "CD1_2", "CD2_1", "CD2_2"]), "no pixel scale"),
    ],
)
def test_a_wcs_that_cannot_be_used_is_named_with_its_cause(telescope, change, cause):
    path = saved(telescope.folder, TAN | change)
    with console.collect_warnings() as warnings:
        assert read_frames(path, path)[0].wcs is None
        telescope.load("id,science,template,x,y", "a,image.fits,image.fits,1,1")
    assert len(warnings) == 2 and all("WCS that cannot be used" in one and cause in one for one in warnings)


def test_pixel_axes_are_no_broken_wcs(tmp_path):
    assert not read_image(saved(tmp_path, {"CTYPE1": "LINEAR", "CTYPE2": "LINEAR", "CRVAL1": 1, "CD1_1": 1})).oddities
