"""Tables of known sources, reference stars and targets, as astronomers have them."""

import numpy as np
import pytest

from keras_selfish import console
from keras_selfish.errors import InputError
from keras_selfish.sky.catalogs.known import KnownSources
from keras_selfish.sky.catalogs.places import Targets
from keras_selfish.sky.catalogs.reference import ReferenceStars

NOW = 60900.25  # 2025-08-13 06:00


@pytest.fixture
def table(tmp_path):
    def write(*lines):
        (tmp_path / "table.csv").write_text("\n".join(lines))
        return tmp_path / "table.csv"

    return write


def holds_at(path, *times, timed=True):
    sky, pixels = np.tile([[150.0, 20.0]], (len(times), 1)), np.zeros((len(times), 2))
    return KnownSources.read(path, timed).holds(sky, pixels, np.array(times), 2).tolist()


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("mjd", "60900.25"),
        ("JD", "2460900.75"),
        ("MJD-OBS", "60900.26"),
        ("obsjd", "2460900.75"),
        ("time", "60900.25"),
        ("DATE-OBS", "2025-08-13T06:00:00Z"),
        ("UTC", "2025-08-13T08:00+02:00"),
        ("Date__(UT)__HR:MN", "2025-Aug-13 06:00"),
        ("date", "2025 08 13.25"),
        ("date", "8/13/2025 06:00"),
        ("date", "13 August 2025 06:00 UTC"),
        ("Date,UT", "2025/08/13,6:00"),
    ],
)
def test_an_asteroid_is_at_its_place_only_at_its_time(table, header, cells):
    path = table(f"RA_ICRS,DE_ICRS,{header}", f"150,20,{cells}")
    assert holds_at(path, NOW, NOW + 0.2, NOW - 30) == [True, False, False]
    assert holds_at(path, NOW - 30, timed=False) == [True]


def test_a_day_holds_for_its_night_and_an_empty_time_for_ever(table):
    assert holds_at(table("ra,dec,date", "150,20,2025-08-12"), NOW, NOW + 1) == [True, False]
    assert holds_at(table("ra,dec,date", "1,2,2025-08-12", "150,20,"), NOW + 9) == [True]


def test_times_that_are_not_used_are_named(table):
    with console.collect_warnings() as warnings:
        assert holds_at(table("ra,dec,Epoch", "150,20,2450000.5"), NOW) == [True]
        assert holds_at(table("ra,dec,mjd", "150,20,60900.25"), np.nan) == [False]
    assert "'Epoch' is not taken" in warnings[0] and "have no date" in warnings[1]
    for cell in ("01/02/2025", "45882.25"):  # the second is a spreadsheet's
        with pytest.raises(InputError, match=f"row 2: date '{cell}' is no clear date"):
            holds_at(table("ra,dec,date", f"150,20,{cell}"), NOW)


def test_pixels_beside_ra_and_dec_count_only_without_a_wcs(table):
    known = KnownSources.read(table("x,y,ra,dec", "5,5,150,20"), timed=True)
    sky, pixels = np.array([[150, 20], [151, 20], [np.nan] * 2]), np.array([[90, 90], [5, 5], [5, 5]])
    assert known.holds(sky, pixels, np.full(3, NOW), 2).tolist() == [True, False, True]


@pytest.mark.parametrize(
    "lines",
    [
        ("ra,dec,mag,band", "1,2,15,ZTF_g", "1,2,14,r", "1,2,13,R", "3,4,99,r"),
        ("RAJ2000,DEJ2000,g'mag,e_g'mag,r'mag,Rmag", "1,2,15,0.1,14,13", "3,4,,,-999,"),
        ("raMean,decMean,gMeanPSFMag,rMeanPSFMag,R", "1,2,15,14,13"),
    ],
)
def test_reference_stars_give_the_magnitudes_of_the_frames_band(table, lines):
    stars = ReferenceStars.read(table(*lines))
    assert [stars.mags[stars.rows_for(band)].tolist() for band in ("g", "SDSS-r", "R", "B")] == [[15], [14], [13], []]


def test_bad_tables_are_named(table):
    with pytest.raises(InputError, match="no column mag"):
        ReferenceStars.read(table("ra,dec,flux", "1,2,3"))
    with pytest.raises(InputError, match="row 3: 'a' is the name of row 2"):
        Targets.read(table("name,ra,dec", "a,1,2", "a,3,4"))
    targets = Targets.read(table("target,RA_ICRS,DE_ICRS", "SN 1,1,2", "7,3,4", ",5,6"))
    assert targets.names.tolist() == ["SN 1", "target-7", "target-3"]
