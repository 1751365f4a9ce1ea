import dataclasses

import numpy as np
import openpyxl
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord
from blobs import blobs
from commands import read_rows, run
from PIL import Image

from keras_selfish import relabel
from keras_selfish.exports.arrays import write_masks
from keras_selfish.exports.catalog import write_catalog
from keras_selfish.exports.classes import write_classes
from keras_selfish.exports.original import Original
from keras_selfish.readers.load import load
from keras_selfish.settings import DataSettings


def original_of(source, **values):
    settings, out = DataSettings(**values), source.parent / "deep" / "out"
    out.mkdir(parents=True)
    return Original(source, settings, load(str(source), settings, source.parent / "decoded"), out, out)


def export_classes(source, repaired, **values):
    original = original_of(source, **values)
    labels = original.data.labels
    return write_classes(original, labels, np.array([labels.names.index(name) for name in repaired]))[0]


def picture(path, shade):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.new("L", (4, 4), shade).save(path)


def test_the_command_writes_the_runs_labels_and_notices_a_changed_source(tmp_path):
    x, given, gold, truth = blobs()
    source, folder = tmp_path / "blobs.npz", tmp_path / "run"
    np.savez_compressed(source, x=x.astype(float), y=np.eye(3, dtype="u1")[given], gold=gold, note=["mine"])
    before = source.read_bytes()
    run("relabel", "--data", source, "--run", folder)
    assert "blobs.new.npz" in run("export", "--run", folder, "--out", tmp_path)
    assert source.read_bytes() == before
    with np.load(tmp_path / "blobs.new.npz") as new:
        assert (new["y"].dtype, new["x"].dtype, new["note"].tolist()) == ("u1", float, ["mine"])
        assert new["y"].argmax(axis=1).tolist() == [int(row["label"]) for row in read_rows(folder / "labels.csv")]
        assert np.mean(new["y"].argmax(axis=1) == truth) > 0.95
    other = (int(read_rows(folder / "labels.csv")[-1]["label"]) + 1) % 3
    (tmp_path / "v.csv").write_text(f"id,verdict,label\n{len(x) - 1},correct,{other}\n")
    run("review", tmp_path / "v.csv", "--run", folder)
    assert "latest verdicts" in run("export", "--run", folder, "--out", tmp_path, "--audit")
    with np.load(tmp_path / "blobs.new.npz") as new:
        assert (new["y"][-1].argmax(), new["confidence"][-1]) == (other, 1)
        assert new["changed"].tolist() == (new["y"].argmax(axis=1) != given).tolist()
    np.savez(source, x=x[::-1], y=given, gold=gold)
    assert "has changed" in run("export", "--run", folder, "--out", tmp_path / "b", expect=2)
    source.unlink()
    assert "is gone" in run("export", "--run", folder, "--out", tmp_path / "b", expect=2)
    assert not (tmp_path / "b").exists()


def test_a_run_that_began_in_python_gives_unscaled_arrays(tmp_path):
    x, given, gold, _ = blobs()
    result = relabel(x, np.array(list("abc"), object)[given], gold, run=tmp_path / "r")
    run("export", "--run", tmp_path / "r", "--out", tmp_path / "out")
    with np.load(tmp_path / "out" / "data.npz") as new:
        np.testing.assert_array_equal(new["x"], x)
        assert new["y"].tolist() == result.labels.tolist()


def test_a_table_keeps_its_cells_and_its_paths_still_lead_to_the_images(tmp_path):
    for n in range(4):
        picture(tmp_path / "img" / f"{n}.png", n)
    (tmp_path / "t.csv").write_bytes(
        ';Photo;Art;Note;note\r\n0;img\\0.png;Kätzchen;@a;1,5\r\n1;img/1.png;dog;"x;y";\r\n2;img/2.png;;007;\r\n'.encode(
            "cp1252"
        )
    )
    (tmp_path / "g.csv").write_text("Photo,Art\nimg/1.png,=cow\nimg/3.png,dog\n")
    settings = {"columns": {"file": "Photo", "label": "Art"}, "gold_table": str(tmp_path / "g.csv")}
    path = export_classes(tmp_path / "t.csv", ["dog", "=cow", "Kätzchen", "dog"], **settings)
    assert path.read_text("utf-8-sig").splitlines() == [
        ";Photo;Art;Note;note;gold",
        "0;../../img/0.png;dog;@a;1,5;",
        '1;../../img/1.png;\'=cow;"x;y";;1',
        "2;../../img/2.png;Kätzchen;007;;",
        ";../../img/3.png;dog;;;1",
    ]
    again = load(str(path), DataSettings(columns=settings["columns"]), tmp_path / "again")
    assert again.x.stored[np.arange(4)][:, 0, 0, 0].tolist() == [0, 1, 2, 3]


def test_a_workbook_keeps_its_other_sheets_and_its_types(tmp_path):
    book = openpyxl.Workbook()
    for line in [["Survey"], ["file", "label", "weight"], ["0.png", 1, 2.5], ["1.png", 2, 3.5]]:
        book.active.append(line)
    book.create_sheet("notes").append(["mine"])
    book.save(tmp_path / "t.xlsx")
    picture(tmp_path / "0.png", 0), picture(tmp_path / "1.png", 1)
    new = openpyxl.load_workbook(export_classes(tmp_path / "t.xlsx", ["2", "2"]))
    assert list(new.active.values)[2:] == [("../../0.png", 2, 2.5), ("../../1.png", 2, 3.5)]
    assert new["notes"]["A1"].value == "mine"


def test_an_image_moves_to_its_class_and_replaces_no_other(tmp_path):
    for shade, name in enumerate(["cat/1.png", "cat/old/2.png", "dog/1.png"]):
        picture(tmp_path / "pets" / name, shade)
    out = export_classes(tmp_path / "pets", ["dog", "cat", "dog"], gold_rows=0)
    found = {path.relative_to(out).as_posix(): Image.open(path).getpixel((0, 0)) for path in out.rglob("*.png")}
    assert found == {"dog/1-from-cat.png": 0, "cat/old/2.png": 1, "dog/1.png": 2}
    assert not (out / "dog/1.png").samefile(tmp_path / "pets/dog/1.png")


def test_an_image_stays_in_its_split_and_an_audit_lists_it(tmp_path):
    for shade, name in enumerate(["test/cat/1.png", "train/cat/1.png", "train/dog/2.png"]):
        picture(tmp_path / "pets" / name, shade)
    original = dataclasses.replace(original_of(tmp_path / "pets", gold_rows=0), confidence=np.ones(3))
    out, audit = write_classes(original, original.data.labels, np.array([1, 0, 1]))
    names = ["test/dog/1.png", "train/cat/1.png", "train/dog/2.png"]
    assert sorted(path.relative_to(out).as_posix() for path in out.rglob("*.png")) == names
    assert list(read_rows(audit)[0].values()) == [names[0], "dog", "cat", "1", "1.0"]


def test_a_folder_with_its_own_table_is_exported_whole(tmp_path):
    picture(tmp_path / "pets/img/0.png", 0), picture(tmp_path / "pets/1.png", 1)
    (tmp_path / "pets/metadata.csv").write_text("file_name,label\nimg/0.png,cat\n1.png,dog\n")
    path = export_classes(tmp_path / "pets", ["dog", "dog"], gold_rows=0)
    assert path.read_text() == "file_name,label\nimg/0.png,dog\n1.png,dog\n" and (path.parent / "img/0.png").exists()


def test_masks_keep_their_type_and_the_rows_that_the_run_left_out(tmp_path):
    y = np.full((3, 4, 4), 0.1)
    np.savez(tmp_path / "m.npz", x=np.ones((3, 4, 4)), y=y, gold=[2])
    original = original_of(tmp_path / "m.npz", max_rows=1)
    corrected = original.data.labels.maps[np.arange(2)]
    corrected[1, 2, 2] = y[2, 2, 2] = 1
    with np.load(write_masks(original, original.data.labels, corrected)) as new:
        np.testing.assert_array_equal(new["y"], y, strict=True)


def sexagesimal(sky):
    return sky.to_string("hmsdms", sep=":", precision=4).split()


@pytest.mark.parametrize(
    ("header", "cells", "origin"),
    [
        ("x,y", lambda xy, _: [xy[0] + 1, xy[1] + 1], 1),
        ("X_IMAGE,Y_IMAGE", lambda xy, _: [xy[0] + 1, xy[1] + 1], 0),
        ("RA,Dec", lambda _, sky: [sky.ra.deg, sky.dec.deg], 0),
        ("ra [h],dec [rad]", lambda _, sky: [sky.ra.hour, sky.dec.rad], 0),
        ("ra,dec", lambda _, sky: sexagesimal(sky), 0),
        ("x,y,ra,dec", lambda xy, sky: [*xy, sky.ra.deg, sky.dec.deg], 0),
    ],
)
def test_a_catalogue_gains_sources_in_its_own_conventions(telescope, header, cells, origin):
    wcs = telescope.wcs()
    telescope.save("s.fits", wcs=wcs), telescope.save("t.fits", wcs=wcs)

    def spelled(xy):
        return cells(xy, SkyCoord.from_pixel(*xy, wcs)) if xy else [""] * len(header.split(","))

    given = [("blank", None), ("one", (5, 6)), ("removed", (9, 9)), ("two", (3, 4)), ("two", (20, 21))]
    lines = [",".join(map(str, [id_, "s.fits", "t.fits", *spelled(xy), "17.5"])) for id_, xy in given]
    table = telescope.table(f"id,science,template,{header},Mag", *lines)
    wanted = [[(10.25, 12.5)], [(5, 6), (25, 7.75)], [], [(20, 21)]]
    original = original_of(table.path, pixel_origin=origin)
    path = write_catalog(original, lambda row: np.reshape(wanted[row], (-1, 2)))
    rows = read_rows(path)
    assert [row["id"] + row["Mag"] for row in rows] == ["blank17.5", "one17.5", "one", "removed17.5", "two17.5"]
    assert list(rows[0]) == ["id", "science", "template", *header.split(","), "Mag"]
    for name, cell in zip(header.split(","), spelled(wanted[0][0]), strict=True):
        assert rows[0][name][:10] == cell[:10] if isinstance(cell, str) else np.isclose(float(rows[0][name]), cell)
    again = load(str(path), original.settings, telescope.folder / "again").labels
    for row, sources in enumerate(wanted):
        np.testing.assert_allclose(again.positions_in(row), np.reshape(sources, (-1, 2)), atol=0.01)


def test_ra_and_dec_of_the_cutouts_centres_do_not_become_sources(telescope):
    telescope.save("s.fits", wcs=telescope.wcs()), telescope.save("t.fits", wcs=telescope.wcs())
    lines = ["a,s.fits,t.fits,,,150,-0.5", "b,s.fits,t.fits,4,5,150,-0.5"]
    original = original_of(telescope.table("id,science,template,x,y,ra,dec", *lines).path)
    path = write_catalog(original, lambda row: np.array([[4, 5], [20, 20]])[: 2 * row])
    assert load(str(path), original.settings, telescope.folder / "again").labels.counts.tolist() == [0, 2]


def test_parquet_keeps_its_types_and_its_index(tmp_path):
    columns = {"v": [[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]], "n": pd.array([1, None, 3], "Int8")}
    frame = pd.DataFrame(columns | {"label": pd.Categorical(["a", "b", None])}, ["u", "v", "w"])
    frame.to_parquet(tmp_path / "t.parquet")
    new = pd.read_parquet(export_classes(tmp_path / "t.parquet", ["a", "a", "b"]))
    pd.testing.assert_frame_equal(new, frame.assign(label=pd.Categorical(["a", "a", "b"])))


def test_the_users_own_text_stays_unless_it_could_run_as_a_formula(tmp_path):
    notes = ["@name hello", "- a dash (aside)", "=1+1", "@SUM(A1)"]
    lines = [f"{row},cat,{note}" for row, note in enumerate(notes)]
    (tmp_path / "t.csv").write_text("\n".join(["size,label,note", *lines]))
    path = export_classes(tmp_path / "t.csv", ["cat"] * 4)
    assert [row["note"] for row in read_rows(path)] == [*notes[:2], "'=1+1", "'@SUM(A1)"]


@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_line_of_totals_stays_where_it_was(tmp_path, ending):
    frame = pd.DataFrame({"id": ["a", "b", "c", "Total"], "size": [1, 2, 2, 5], "label": ["a", "b", "b", None]})
    getattr(frame, f"to_{ending}")(tmp_path / f"t.{ending}", index=False)
    new = getattr(pd, f"read_{ending}")(export_classes(tmp_path / f"t.{ending}", ["a", "a", "b"]))
    assert new["size"].tolist() == [1, 2, 2, 5] and new.label.fillna("").tolist() == ["a", "a", "b", ""]
