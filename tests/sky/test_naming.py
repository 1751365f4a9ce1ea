"""Catalogues as their makers write them: names, units, systems and the user's mapping."""

import numpy as np
import pytest
from astropy.coordinates import FK4, FK5, SkyCoord
from astropy.io import votable
from astropy.table import Table
from commands import run

from keras_selfish import console
from keras_selfish.data.problems import Problems
from keras_selfish.errors import InputError
from keras_selfish.readers.load import load
from keras_selfish.settings import DataSettings
from keras_selfish.sky.catalogs.positions import read_positions
from keras_selfish.sky.catalogs.spelling import angle_speller
from keras_selfish.sky.images.cutout import read_sources_table

PLACE = SkyCoord(187.5, -0.51, unit="deg")
OLD = PLACE.transform_to(FK4())


def cells(place, unit=1):
    return f"{place.ra.deg / unit:.9f},{place.dec.deg:.9f}"


def positions(path, **columns):
    problems = Problems()
    found = read_positions(read_sources_table(path, columns), 0, problems)
    problems.raise_if_any()
    return found


def assert_is_the_place(path, **columns):
    with console.collect_warnings() as warnings:
        np.testing.assert_allclose(positions(path, **columns)[1], [[187.5, -0.51]], atol=2e-5, rtol=0)
    assert not warnings


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("RA (hrs),Dec (degs)", cells(PLACE, 15)),
        ("RA (decimal hours),Dec (decimal degrees)", cells(PLACE, 15)),
        ("ra_hours,dec_deg", cells(PLACE, 15)),
        ("RA （hrs）,Dec", cells(PLACE, 15)),
        ("RA [arcsec],Dec [deg]", cells(PLACE, 1 / 3600)),
        ("RA (hh:mm:ss.ss),Dec (+dd:mm:ss.s)", "12:30:00,-00:30:36"),
        ("RA (J2000),Dec (J2000)", cells(PLACE)),
        ("RA_ICRS (Ep=2016.0),DE_ICRS (Ep=2016.0)", cells(PLACE)),
        ("ra,declination", cells(PLACE)),
        ("RA (B1950),Dec (B1950)", cells(OLD)),
        ("RA (FK4 hours),Dec (FK4)", cells(OLD, 15)),
        ("ALPHA_B1950,DELTA_B1950", cells(OLD)),
        ("RA1900,DE1900", cells(PLACE.transform_to(FK4(equinox="B1900")))),
        ("RAB1950,DEB1950,RA_ICRS,DE_ICRS", "1,1," + cells(PLACE)),
        ("ra,dec,equinox", cells(OLD) + ",1950"),
        ("ra,dec,equinox", cells(PLACE.transform_to(FK5(equinox="J2025"))) + ",J2025"),
        ("ra,dec,equinox", cells(PLACE) + ",2000.0"),
    ],
)
def test_units_and_systems_in_a_text_table_are_read_and_written(telescope, header, row):
    path = telescope.table(header, row).path
    assert_is_the_place(path)
    table = read_sources_table(path, {})
    written = angle_speller(table, ("ra", "dec"))(np.array([187.5, -0.51]))
    assert_is_the_place(telescope.table(header, ",".join(written.get(name, "1") for name in table.columns)).path)


@pytest.mark.parametrize("form", ["fits", "votable", "ecsv"])
def test_a_system_that_the_file_declares(tmp_path, form):
    table, path = Table({"ra": [OLD.ra.deg], "dec": [OLD.dec.deg]}), tmp_path / f"known.{form}"
    if form == "votable":
        document = votable.from_table(table)
        document.resources[0].coordinate_systems.append(votable.tree.CooSys(ID="old", system="eq_FK4"))
        document.to_xml(str(path))
    elif form == "fits":
        Table(table, meta={"EQUINOX": 1950.0}).write(path)
    else:
        Table({"at": OLD.reshape(1)}).write(path)
    assert_is_the_place(path, **({"ra": "at.ra", "dec": "at.dec"} if form == "ecsv" else {}))


@pytest.mark.parametrize("separator", ["\t", ";", "|"])
@pytest.mark.parametrize(("system", "place"), [("FK5, Equinox=J2000.0", PLACE), ("FK4, Equinox=B1950", OLD)])
def test_vizier(tmp_path, separator, system, place):
    comments = ["#", "#   VizieR Astronomical Server", *["#INFO\tra\tdec\t"] * 300, "", "#Table\tB_sn_sncat:"]
    comments += [f"#Column\t{name}\t(A11)\tAngle ({system}) at Epoch=J1991.25\t[ucd=pos]" for name in ("RA", "DE")]
    ra, dec = place.ra.to_string("hour", sep=" ", precision=4), place.dec.to_string(sep=" ", precision=3)
    rows = [("SN", "RA", "DE"), (" ", '"h:m:s"', '"d:m:s"'), ("---", "-----", "-----"), ("1987A ", ra, dec)]
    (tmp_path / "asu.tsv").write_text("\n".join([*comments, *map(separator.join, rows), "", "#END#"]))
    assert_is_the_place(tmp_path / "asu.tsv")
    assert read_sources_table(tmp_path / "asu.tsv", {}).lines == [len(comments) + 4]


def test_what_is_no_ra_is_named(telescope):
    with pytest.raises(InputError, match="'GLON' is not in a system of mean RA and Dec"):
        positions(telescope.table("GLON,GLAT", "1,1").path, ra="GLON", dec="GLAT")
    with console.collect_warnings() as warnings:
        positions(telescope.table("ra (km),dec", "1,1").path)
    assert "'km' is no unit of angle" in warnings[0]


@pytest.mark.parametrize("kind", ["{}PEAK_IMAGE", "{}PSF_IMAGE", "{}MODEL_IMAGE", "{}_IMAGE_DBL"])
def test_all_of_sextractors_pixels_count_from_one(telescope, kind):
    x, y = kind.format("X"), kind.format("Y")
    assert positions(telescope.table(f"{x},{y}", "5,7").path)[0].tolist() == [[4, 6]]
    assert positions(telescope.table(f"X_IMAGE,Y_IMAGE,{x},{y}", "1,1,5,7").path, x=x, y=y)[0].tolist() == [[4, 6]]


def test_a_mapping_wins_over_other_positions_but_not_over_a_gold_tables(telescope):
    telescope.save("a.fits", wcs=telescope.wcs())
    ra, dec = telescope.wcs().pixel_to_world_values(20, 9)
    rows = [f"{name},a.fits,a.fits,3,3,{ra},{dec}" for name in "ab"]
    table = telescope.table("id,science,template,x,y,sn_ra,sn_dec", *rows)
    gold = telescope.table("id,x,y", "b,7,8", name="gold.csv")
    settings = DataSettings(columns={"ra": "sn_ra", "dec": "sn_dec"}, gold_table=str(gold.path))
    labels = load(str(table.path), settings, telescope.folder / "decoded").labels
    np.testing.assert_allclose(labels.positions, [[20, 9], [7, 8]], atol=1e-6)


def test_a_gold_table_in_another_unit_is_refused(telescope):
    table = telescope.table("id,science,template,RA (hrs),dec", "a,a.fits,a.fits,10,-0.5")
    gold = telescope.table("id,ra,dec", "a,150,-0.5", name="gold.csv")
    with pytest.raises(InputError, match=r"gives ra in degrees \(ICRS\), and .* in hrs"):
        load(str(table.path), DataSettings(gold_table=str(gold.path)), telescope.folder / "decoded")


def test_each_command_names_its_own_option(telescope):
    frame, path = telescope.save("a.fits"), telescope.table("ra,south", "1,1").path
    cutout = ("cutout", frame, frame, "--catalog", path, "--out", telescope.folder / "cut")
    assert "Map yours with --column dec=NAME" in run(*cutout, expect=2)
    assert "--column dec=suoth: the header" in run(*cutout, "--column", "dec=suoth", expect=2)
    path = telescope.table("science,ref,x,y", "a.fits,a.fits,1,1").path
    assert "--set data.columns.template=NAME" in run("check", "--data", path, expect=2)
