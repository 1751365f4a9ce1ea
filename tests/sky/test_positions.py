import contextlib

import numpy as np
import pytest
from astropy.coordinates import Angle
from hypothesis import given, settings
from hypothesis import strategies as st

from keras_selfish import console
from keras_selfish.data.problems import Problems
from keras_selfish.errors import InputError
from keras_selfish.sky.catalogs.positions import parse_sexagesimal, read_positions


def positions(table, origin=0):
    problems = Problems()
    found = read_positions(table, origin, problems)
    problems.raise_if_any()
    return found


@given(st.floats(0, 359.99), st.floats(-90, 90), st.sampled_from([{"sep": ":"}, {"sep": " "}, {}]), st.booleans())
def test_what_astropy_writes_is_read_back(ra, dec, style, pad):
    ra_text = Angle(ra, "deg").to_string("hourangle", precision=5, pad=pad, **style)
    dec_text = Angle(dec, "deg").to_string("deg", precision=4, pad=pad, alwayssign=pad, **style)
    assert parse_sexagesimal(ra_text, hours=True) == pytest.approx(ra, abs=1e-7)
    assert parse_sexagesimal(dec_text, hours=False) == pytest.approx(dec, abs=1e-7)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("ra;dec", "187,5;-0,51"),
        ("RA;Dec", "12:30:00,0;−00:30:36"),
        ("RAJ2000;DEJ2000", "12 30 00;-0 30.6"),
        ("ra;dec", "12ʰ30ᵐ00ˢ;-0°30′36″"),
        ("ra;dec", "187d30m;-0d 30m 36s"),
        ("RA (h);Dec (deg)", "12.5;-0.51"),
        ("RA (deg);Dec (deg)", "187:30:00;-0:30:36"),
        ("RA [rad];Dec [rad]", "3.272492347;-0.008901179"),
        ("ALPHA_J2000;DELTA_J2000", "187.5;-0.51"),
    ],
)
def test_one_place_in_many_spellings(telescope, header, row):
    np.testing.assert_allclose(positions(telescope.table(header, row))[1], [[187.5, -0.51]], atol=1e-6)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("187:30:00,1", "beyond 24 hours"),
        ("12:61:00,1", "beyond 60"),
        ("12.5:30:00,1", "fraction"),
        ("10,91", "not from -90 to 90"),
        ("10,", "only one of ra and dec"),
        ("soon,1", "not a number"),
    ],
)
def test_bad_angles_name_row_and_cause(telescope, row, cause):
    with pytest.raises(InputError, match=f"row 3: .*{cause}"):
        positions(telescope.table("ra,dec", "1,1", row))


@settings(max_examples=500)
@given(st.text("0123456789:+-. ,hdms°'\"", max_size=14) | st.text(), st.booleans())
def test_any_text_is_an_angle_or_not(text, hours):
    with contextlib.suppress(ValueError):
        angle = parse_sexagesimal(text, hours)
        assert angle is None or abs(angle) < 1002


@pytest.mark.parametrize(("header", "origin", "first"), [("x,y", 0, 5), ("x,y", 1, 4), ("X_IMAGE,Y_IMAGE", 0, 4)])
def test_pixel_origin(telescope, header, origin, first):
    np.testing.assert_array_equal(positions(telescope.table(header, "5,7"), origin)[0], [[first, first + 2]])


def test_ra_and_dec_of_every_cutout_do_not_become_sources(telescope):
    with console.collect_warnings() as warnings:
        _, sky = positions(telescope.table("x,y,ra,dec", "1,2,10,20", ",,11,21"))
    assert np.isnan(sky).all() and "taken as blank" in warnings[0]
    _, sky = positions(telescope.table("x,y,ra,dec", "1,2,,", ",,11,21"))
    np.testing.assert_array_equal(sky[1], [11, 21])
