"""`scan` on frames whose new sources are known."""

import numpy as np
import pytest
from astropy.io import fits
from commands import read_rows, run
from star_fields import found_among, star_field, write_frames

from keras_selfish import files
from keras_selfish.sky.subtraction import blocks


@pytest.mark.parametrize(
    "night", [{}, {"fwhm": 2.0, "template_fwhm": 3.0, "shift": 1.0}, {"fwhm": 7.0, "template_fwhm": 5.0, "depth": 0.7}]
)
def test_sources_are_found_once_and_measured_and_artefacts_are_not(tmp_path, monkeypatch, night):
    monkeypatch.setattr(blocks, "_SIDE", 240)
    science, template, sources = star_field(**night)
    science[5:235:23, 4] += 900
    science[230, 100:106] += 700
    run("scan", *write_frames(tmp_path, science, template), "--out", tmp_path / "out")
    rows = read_rows(tmp_path / "out" / "discoveries.csv")
    found = found_among(rows, sources)
    assert len(sources) - 1 <= len(found) <= len(sources)
    assert sum(row["accepted"] == "1" for row in rows) <= len(found) + 1
    assert np.median([float(row["flux"]) for row in found]) == pytest.approx(sources[0, 2], rel=0.06)
    hot = [row for row in rows if abs(float(row["x"]) - 4) < 1]
    assert hot and all("sharp" in row["flags"] and row["accepted"] == "0" for row in hot)
    assert 3 < files.read_json(tmp_path / "out" / "metrics.json")["completeness"]["snr_at_half"] < 9


def test_epochs_become_objects_and_a_second_call_searches_only_the_new_pair(telescope):
    folder, wcs, arguments = telescope.folder, telescope.wcs(), []
    _, template, sources = star_field()
    sky = np.transpose(wcs.pixel_to_world_values(*sources[:2, :2].T))
    for name, (ra, dec) in zip(("catalog", "veto"), sky, strict=True):
        telescope.table("ra,dec", f"{ra},{dec}", name=f"{name}.csv")
        arguments += [f"--{name}", folder / f"{name}.csv"]
    for epoch in range(2):
        header = wcs.to_header() + fits.Header({"MJD-OBS": 60000.0 + epoch, "MAGZP": 30.0})
        arguments += write_frames(folder, star_field(night=epoch)[0], template, f"night-{epoch}", header)
        fits.writeto(folder / "template.fits", template, wcs.to_header(), overwrite=True)
        output = run("scan", *arguments, "--out", folder / "out")
    assert "1 of 2 pairs were searched before" in output and "2 more are in the catalogue" in output
    objects = read_rows(folder / "out" / "objects.csv")
    assert [(row["sightings"], row["last_mjd"]) for row in objects] == [("2", "60001.0")] * 11
    (vetoed,) = (row for row in objects if row["flags"] == "veto")
    assert (float(vetoed["ra"]), float(vetoed["dec"])) == pytest.approx(sky[1], abs=2e-4)


def test_bad_frames_are_named(tmp_path):
    frames = write_frames(tmp_path, *np.random.default_rng(0).normal(size=(2, 80, 80)))
    assert "share no star or galaxy" in run("scan", *frames, "--out", tmp_path / "out", expect=2)
    assert "needs its template" in run("scan", frames[0], "--out", tmp_path / "out", expect=2)
    assert "gone.fits does not exist" in run("scan", frames[0], tmp_path / "gone.fits", "--out", tmp_path, expect=2)
