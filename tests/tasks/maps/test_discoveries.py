import csv
import dataclasses
import re

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from commands import read_rows
from hypothesis import given
from hypothesis import strategies as st

from keras_selfish.data.tables import read_table
from keras_selfish.readers.load import load
from keras_selfish.settings import DataSettings, MapSettings
from keras_selfish.sky.files.writing import file_stems
from keras_selfish.sky.sources.flux import Seeing
from keras_selfish.tasks.maps.label_images import write_label_images
from keras_selfish.tasks.maps.objects import Candidate, Listing
from keras_selfish.tasks.maps.sources import Sources

AWKWARD_IDS = ["../../up", "#1", "=SUM(A1)", 'a "b"} ;\ncircle(1,1,1)', "É" * 70 + "'", "007"]


@pytest.fixture
def data(telescope):
    """Two overlapping cutouts with a WCS, then four without; the last holds a catalogued source."""
    telescope.save("a.fits", wcs=telescope.wcs(ra=0))
    telescope.save("b.fits", wcs=telescope.wcs(ra=0, crpix=(6, 16)))
    telescope.save("c.fits", telescope.field(shape=(20, 24)))
    return telescope.load(
        "id,science,template,x,y,object",
        *("a,a.fits,a.fits,,,", "b,b.fits,b.fits,,,", "c,c.fits,c.fits,,,SN"),
        *("d,c.fits,c.fits,,,SN", "e,c.fits,c.fits,,,", "f,c.fits,c.fits,3,3,SN"),
    )


def listing(candidates):
    values = np.reshape(sorted(candidates, key=lambda one: -one[3]), (-1, 4))
    return Listing(
        [Candidate(int(row), (x, y), 1) for row, x, y, _ in values.tolist()], values[:, 3], values[:, 3] > 0.5
    )


def write(folder, data, candidates, doubtful=(), **settings):
    sources, blank = Sources(data, MapSettings(**settings), Seeing()), np.zeros((len(data), 32, 32, 1))
    sources.write(folder, listing(candidates), listing(doubtful), blank, np.arange(0))
    with (folder / "discoveries.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_list_in_three_forms(telescope, data):
    folder = telescope.folder
    rows = write(folder, data, [(2, 4, 5.5, 0.25), (0, 20.25, 9, 0.75)])
    ra, dec = map(float, telescope.wcs(ra=0).pixel_to_world_values(20.25, 9))
    assert (
        ",".join(rows[0])
        == "id,x,y,ra,dec,score,accepted,group,flux,flux_err,snr,mag,mjd,band,frame_x,frame_y,flags,verdict"
    )
    assert list(map(float, list(rows[0].values())[1:8])) == pytest.approx([20.25, 9, ra, dec, 0.75, 1, 1], abs=1e-8)
    assert list(rows[1].values())[:8] == ["c", "4.0", "5.5", "", "", "0.25", "0", "2"]

    table = Table.read(folder / "discoveries.ecsv")
    assert (table["ra"].unit, table["x"].unit, table["ra"].mask.tolist()) == ("deg", "pix", [False, True])
    assert table["accepted"].tolist() == [True, False] and table["dec"][0] == pytest.approx(dec)
    assert f'icrs\ncircle({ra:.8f},{dec:.8f},5.000") # color=green' in (folder / "discoveries.reg").read_text()
    assert "image\ncircle(5.000,6.500,5) # color=yellow" in (folder / "regions/c.reg").read_text()

    assert write(folder, data, []) == [] and len(Table.read(folder / "discoveries.ecsv")) == 0


def test_sightings_are_grouped_by_sky_or_else_by_object(telescope, data):
    groups = {
        (0, 14.6, 9, 0.99): 1,
        (1, 5.4, 9.5, 0.9): 1,  # the same place, on the other side of RA 0
        (1, 4, 7, 0.85): 2,  # near it, but that cutout has its sighting
        (1, 14.6, 9, 0.8): 3,  # the same pixel, another place
        (2, 5, 5, 0.7): 4,
        (2, 15, 5, 0.6): 5,  # a second source in the cutout
        (3, 9, 9, 0.5): 4,
        (4, 9, 9, 0.4): 6,  # no object
        (5, 9, 9, 0.3): 7,  # the object is already catalogued there
    }
    assert [int(row["group"]) for row in write(telescope.folder, data, list(groups)[::-1])] == list(groups.values())


def test_doubtful_sources_have_their_own_table_and_no_region_file_is_empty(telescope, data):
    write(telescope.folder, data, [(2, 4, 5, 0.9)], doubtful=[(0, 15, 15, 0.1)])
    assert (telescope.folder / "doubtful.csv").read_text().split() == [
        "id,x,y,ra,dec,score",
        "a,15.0,15.0,0.0,-0.5,0.1",
    ]
    assert [path.name for path in telescope.folder.rglob("*.reg")] == ["c.reg"]


def test_an_object_gets_its_fluxes_dates_flags_and_the_users_columns(telescope):
    telescope.save("t.fits", telescope.field([(22, 22)]), telescope.wcs())
    for name, height, mjd in (("a", 40, 60002.5), ("b", 100, 60001.5)):
        pixels = telescope.field([(22, 22)]) + telescope.field([(9, 12)], height=height) - 100
        pixels[25, 5] += 200
        path = telescope.save(f"{name}.fits", pixels, telescope.wcs())
        for key, value in {"MJD-OBS": mjd, "FILTER": "r", "MAGZP": 25.0}.items():
            fits.setval(path, key, value=value)
    data = telescope.load(
        "id,science,template,x,y,note,snr", "a,a.fits,t.fits,,,=first,3", "b,b.fits,t.fits,,,second,4"
    )
    ra, dec = map(float, telescope.wcs().pixel_to_world_values(9.5, 12))
    telescope.table("ra,dec,mjd", f"{ra},{dec},60001.51", name="veto.csv")
    candidates = [(0, 9.2, 12, 0.9), (1, 9, 11.8, 0.8), (0, 5, 25, 0.3), (0, 0.5, 3, 0.2)]
    rows = write(telescope.folder, data, candidates, veto_table=str(telescope.folder / "veto.csv"))
    true = np.pi * 4.5 * np.array([40, 100])
    assert [float(row["flux"]) for row in rows[:2]] == pytest.approx(true, rel=0.3)  # Gaussians, taken for Moffats
    assert float(rows[0]["mag"]) == pytest.approx(25 - 2.5 * np.log10(float(rows[0]["flux"])), abs=1e-3)
    assert [row["flags"] for row in rows] == ["", "veto", "sharp", "edge"]
    assert (rows[0]["band"], rows[0]["note"], rows[0]["given_snr"]) == ("r", "'=first", "3")
    (whole,) = read_rows(telescope.folder / "objects.csv")
    assert (whole["sightings"], whole["first_mjd"], whole["peak_mag"]) == ("2", "60001.5", rows[1]["mag"])
    assert [row["id"] for row in read_rows(telescope.folder / "light-curves.csv")] == ["b", "a"]
    table = Table.read(telescope.folder / "discoveries.ecsv")
    assert (table["mjd"].meta["ucd"], table["note"][0]) == ("time.epoch", "=first")


def test_a_gold_table_shows_the_catalogues_completeness_by_brightness(telescope):
    telescope.save("t.fits")
    for name, height in (("faint", 7), ("bright", 300)):
        telescope.save(f"{name}.fits", telescope.field([(9, 12)], height=height))
    rows = [
        "a,faint.fits,t.fits,,",
        "b,bright.fits,t.fits,9.4,12",
        "c,bright.fits,t.fits,25,3",
        "d,faint.fits,t.fits,,",
    ]
    table = telescope.table("id,science,template,x,y", *rows)
    gold = telescope.table("id,x,y", "a,9,12", "b,9,12", "c,9,12", name="gold.csv")
    data = load(table.path, DataSettings(gold_table=str(gold.path)), telescope.folder / "decoded")
    bins = Sources(data, MapSettings(), Seeing(3.5, 0.05)).catalogue_completeness()[1]["catalogue_completeness"]
    assert [(one["catalogued"], one["sources"]) for one in bins] == [(0, 0), (0, 1), (0, 0), (1, 2)]


def test_label_images_are_cropped_and_keep_the_wcs(telescope, data):
    maps = telescope.rng.random((6, 32, 32, 1), np.float32)
    folder = write_label_images(telescope.folder, data, np.array([1, 3]), maps)
    assert sorted(path.name for path in folder.iterdir()) == ["b.fits", "d.fits"]
    np.testing.assert_array_equal(fits.getdata(folder / "d.fits"), maps[3, :20, :24, 0])
    kept, given_wcs = (WCS(fits.getheader(path / "b.fits")) for path in (folder, telescope.folder))
    np.testing.assert_allclose(kept.calc_footprint(), given_wcs.calc_footprint(), atol=1e-10, rtol=0)


@pytest.mark.filterwarnings("error")
def test_ids_stay_text_in_every_file(telescope, data):
    data, folder = dataclasses.replace(data, ids=np.array(AWKWARD_IDS)), telescope.folder / "deep" / "run"
    rows = write(folder, data, [(row, 1, 1, 1 - row / 10) for row in range(6)])
    write_label_images(folder, data, np.arange(6), np.zeros((6, 32, 32, 1)))
    assert rows[2]["id"] == "'=SUM(A1)" and read_table(folder / "discoveries.csv")["id"] == AWKWARD_IDS
    assert Table.read(folder / "discoveries.ecsv")["id"].tolist() == [id.replace("\n", r"\n") for id in AWKWARD_IDS]
    circles = [line for path in folder.rglob("*.reg") for line in path.read_text().splitlines() if "circle" in line]
    assert len(circles) == 6
    assert all(re.fullmatch(r'circle\([-\d.,"]+\) # color=\w+ text={[\w .+-]+} tag={\w+}', line) for line in circles)
    found = []
    for path in (folder / "labels").iterdir():
        with fits.open(path) as opened:
            opened.verify("exception")
            found.append(opened[0].header["ID"].encode().decode("unicode_escape"))
    assert sorted(found) == sorted(AWKWARD_IDS)


@given(st.lists(st.text() | st.sampled_from(["a", "A", "..", "NUL", "con.x", "a/b", "a_b", "x" * 300]), unique=True))
def test_file_names_are_safe_and_distinct(ids):
    stems = file_stems(ids)
    assert len({stem.lower() for stem in stems}) == len(ids)
    assert all(re.fullmatch(r"(?!(nul|con)(\.|$))[\w~][\w.+~-]{0,99}", stem, re.ASCII | re.I) for stem in stems)
