import csv
import dataclasses
import re

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st

from keras_selfish.data.tables import read_table
from keras_selfish.sky.writing import file_stems
from keras_selfish.tasks.maps.discoveries import place, write_discoveries, write_doubtful, write_label_images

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


def write(folder, data, candidates):
    values = np.reshape(candidates, (-1, 4))
    rows, scores = values[:, 0].astype(int), values[:, 3]
    write_discoveries(folder, data, place(data, rows, values[:, 1:3], scores, scores > 0.5, [""] * len(rows)))
    with (folder / "discoveries.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_the_list_in_three_forms(telescope, data):
    folder = telescope.folder
    rows = write(folder, data, [(2, 4, 5.5, 0.25), (0, 20.25, 9, 0.75)])
    ra, dec = map(float, telescope.wcs(ra=0).pixel_to_world_values(20.25, 9))
    assert list(rows[0]) == ["id", "x", "y", "ra", "dec", "score", "accepted", "group", "verdict"]
    assert [float(value) for value in list(rows[0].values())[1:-1]] == pytest.approx(
        [20.25, 9, ra, dec, 0.75, 1, 1], abs=1e-8
    )
    assert list(rows[1].values()) == ["c", "4.0", "5.5", "", "", "0.25", "0", "2", ""]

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


def test_doubtful_sources_come_most_doubtful_first(telescope, data):
    path = write_doubtful(telescope.folder, data, np.array([5, 0]), np.array([[3, 3], [15, 15]]), np.array([0.2, 0.1]))
    assert path.read_text().split() == ["id,x,y,ra,dec,score", "a,15.0,15.0,0.0,-0.5,0.1", "f,3.0,3.0,,,0.2"]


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
