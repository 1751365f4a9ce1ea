"""Many nights of one field: a supernova that rises and fades, through clouds, to its light curve and its reports."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy.coordinates import SkyCoord, jparser
from astropy.io import fits
from astropy.wcs import WCS
from commands import run
from star_fields import shine

from keras_selfish import console
from keras_selfish.errors import InputError
from keras_selfish.labels.base import Verdict
from keras_selfish.loop import scan, searching
from keras_selfish.tasks.scan.verdicts import name_on_sky

SIDE, ZERO_POINT = 150, 28.0
SUPERNOVA, ASTEROID, STEADY, BLANK = (44.3, 45.6), (104.5, 44.2), (75.2, 104.7), (104.0, 105.0)
FLUXES, CLEARNESS = [0, 9000, 30000, 12000], [1, 0.5, 0.8, 1.3]
GRID = [(x, y) for x in range(15, SIDE, 30) for y in range(15, SIDE, 30) if {x, y} & {15, 135}]
STARS = np.column_stack([GRID + np.random.default_rng(0).uniform(-2, 2, (16, 2)), np.geomspace(3e4, 3e5, 16)])


def grid(dx=0.0, dy=0.0):
    cards = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 0.0, "CRVAL2": -20.0, "CD1_1": -1e-4, "CD2_2": 1e-4}
    return fits.Header(cards | {"CRPIX1": 75 + dx, "CRPIX2": 75 + dy, "FILTER": "r"})


def sky(position):
    return tuple(map(float, WCS(grid()).pixel_to_world_values(*position)))


def expose(path, sources, header, seed, clearness=1.0, fwhm=3.0, depth=1, shift=(0, 0)):
    light = np.zeros((SIDE, SIDE))
    for x, y, flux in [*STARS, *sources]:
        shine(light, x + shift[0], y + shift[1], flux * clearness, fwhm)
    fits.writeto(path, (np.random.default_rng(seed).poisson((light + 400) * depth) / depth).astype("f4"), header)


def write_nights(folder, header_of):
    folder.mkdir()
    expose(folder / "template.fits", [], header_of(None, (0, 0)), 9, fwhm=2.7, depth=10)
    for night, (flux, clearness) in enumerate(zip(FLUXES, CLEARNESS, strict=True)):
        sources, shift = [(*SUPERNOVA, flux), (*STEADY, 6000), (*ASTEROID, 9000 * (night == 2))], (night, -night / 3)
        header = header_of(night, shift) + fits.Header({"MJD-OBS": 60000.25 + 2 * night})
        expose(folder / f"night-{night}.fits", sources, header, night, clearness, 3 + night % 2, shift=shift)


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """The frames, and a scan of all but the last night."""
    folder = tmp_path_factory.mktemp("nights")
    write_nights(folder / "frames", lambda _, shift: grid(*shift))
    fits.writeto(folder / "frames" / "cloud.fits", np.random.default_rng(0).normal(400, 20, (SIDE, SIDE)), grid())
    (folder / "frames" / "torn.fits").write_bytes((folder / "frames" / "night-0.fits").read_bytes()[:9000])
    stars = [(*sky(star[:2]), ZERO_POINT - 2.5 * np.log10(star[2])) for star in STARS[::3]]
    pd.DataFrame(stars, columns=["ra", "dec", "mag"]).to_csv(folder / "stars.csv", index=False)
    (folder / "frames" / "night-3.fits").rename(folder / "night-3.fits")
    with contextlib.chdir(folder):
        return folder, again()


@pytest.fixture
def searches(first, tmp_path, monkeypatch):
    """Works in a copy of that folder, and gives the names of the frames that are searched from now on."""
    shutil.copytree(first[0], tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    names, search = [], searching.search_frames
    monkeypatch.setattr(searching, "search_frames", lambda *given: names.append(given[2]) or search(*given))
    return names


def again(*options):
    return run("scan", "--template", "frames/template.fits", "frames", "--purity", 0.99, *options, "--out", "out")


def rows_at(position, name="photometry", folder="out"):
    table, (ra, dec) = pd.read_csv(f"{folder}/{name}.csv", dtype={"object": str}), sky(position)
    return table[np.hypot((table.ra - ra + 180) % 360 - 180, table.dec - dec) < 2e-4]


def test_ruined_frames_are_skipped_and_the_others_share_one_flux_scale(first, searches):
    frames = pd.read_csv("out/frames.csv").set_index("id")
    assert frames.index[frames.status == "skipped"].tolist() == ["cloud.fits", "torn.fits"]
    assert (frames.cause.notna() == (frames.status == "skipped")).all() and "--reference-stars" in first[1]
    assert frames.flux_scale.dropna().tolist() == pytest.approx(CLEARNESS[:3], rel=0.03)
    assert len(pd.read_csv("out/objects.csv")) == 3
    curve = rows_at(SUPERNOVA)
    assert curve.detected.tolist() == [0, 1, 1] and curve.mag.isna().all()
    assert (abs(curve.flux - FLUXES[:3]) < 3 * curve.flux_err + 0.02 * curve.flux).all()
    assert pd.read_csv("out/light-curves.csv").groupby("group").flux.min().min() > 5000
    assert rows_at(STEADY, "discoveries").flux.min() < 4000  # in its own frame's unit


def test_a_night_and_new_options_cost_that_night_alone(searches):
    shutil.move("night-3.fits", "frames")
    Path("targets.csv").write_text("name,ra,dec\nblank,{},{}\nfar,10,10\n".format(*sky(BLANK)))
    said = again("--reference-stars", "stars.csv", "--targets", "targets.csv", "--save-images", "--purity", 0.95)
    assert searches == ["night-3.fits"] and "no frame covers 'far'" in said
    frames, curve, blank = pd.read_csv("out/frames.csv").dropna(subset="fwhm"), rows_at(SUPERNOVA), rows_at(BLANK)
    assert frames.zero_point.tolist() == pytest.approx(ZERO_POINT + 2.5 * np.log10(CLEARNESS), abs=0.04)
    assert set(frames.zero_point_source) == {"reference stars"} and curve.zero_point.nunique() == 1
    assert curve.mag[1:].tolist() == pytest.approx(ZERO_POINT - 2.5 * np.log10(FLUXES[1:]), abs=0.08)
    assert set(blank.object) == {"blank"} and not blank.detected.any() and blank.mag.isna().all()
    assert blank.limit_mag.tolist() == pytest.approx(frames.depth.tolist(), abs=0.2)
    for kind in ("difference", "significance"):
        pixels, header = fits.getdata(f"out/images/night-2-{kind}.fits", header=True)
        line, column = np.unravel_index(np.nanargmax(pixels), pixels.shape)
        assert WCS(header, fix=False).world_to_pixel_values(*sky(SUPERNOVA)) == pytest.approx((column, line), abs=1)


def test_a_stated_zero_point_is_the_templates(searches):
    again("--zero-point", ZERO_POINT)
    assert rows_at(STEADY).mag.tolist() == pytest.approx([ZERO_POINT - 2.5 * np.log10(6000)] * 3, abs=0.15)


@pytest.mark.parametrize("ending", ["npz", "npy"])
def test_a_torn_search_is_named_or_made_again(searches, ending):
    before = Path("out/photometry.csv").read_text()
    os.truncate(next(Path("out/searched").glob("*.npy")).with_suffix(f".{ending}"), 1000)
    with pytest.raises(InputError, match="same `keras-selfish scan` command again"):
        scan.rewrite(Path("out"))
    again()
    assert len(searches) == 1 and Path("out/photometry.csv").read_text() == before


def test_verdicts_stay_with_their_place_and_reach_every_output(searches):
    entries = scan.scan_report(Path("out")).entries
    (asteroid,) = (one for one in entries if abs(one.record["ra"] - sky(ASTEROID)[0]) < 2e-4 and one.accepted)
    doubted = next(one for one in entries if not one.accepted)
    assert [point.detected for point in asteroid.photometry] == [False, False, True]
    Path("saved.csv").write_text(f"id,verdict\n{asteroid.id},reject\n{doubted.id},Accepted\n")
    saved = scan.read_verdicts(Path("saved.csv"))
    assert scan.store_verdicts(Path("out"), saved) and not scan.store_verdicts(Path("out"), saved)
    shutil.move("night-3.fits", "frames")
    again("--purity", 0.6, "--zero-point", ZERO_POINT)
    assert rows_at(ASTEROID, "discoveries")[["accepted", "verdict"]].to_numpy().tolist() == [[0, "reject"]]
    assert rows_at(ASTEROID).empty and (pd.read_csv("out/photometry.csv").verdict == "accept").sum() == 4
    run("export", "--run", "out", "--format", "skyportal", "--out", "upload")
    assert len(list(Path("upload").glob("*.csv"))) == len(pd.read_csv("out/objects.csv"))

    shutil.rmtree("frames")
    scan.store_verdicts(Path("out"), [Verdict(asteroid.id, "withdraw")])
    scan.rewrite(Path("out"))
    assert len(rows_at(ASTEROID)) == 4 and len(scan.held_verdicts(Path("out"))) == 1
    with console.collect_warnings() as warnings:
        scan.store_verdicts(Path("out"), saved)
    assert "reverses" in warnings[0]
    with pytest.raises(InputError, match="another scan"):
        scan.store_verdicts(Path("out"), [Verdict(name_on_sky(10, 10), "accept")])


def test_the_exports_hold_what_was_measured_and_invent_nothing(searches):
    assert "no zero point" in run("export", "--run", "out", "--format", "tns", "--out", "sent", expect=2)
    Path("veto.csv").write_text("ra,dec,JD\n{},{},2460004.75\n".format(*sky(ASTEROID)))
    again("--zero-point", ZERO_POINT, "--veto", "veto.csv")
    assert "veto table" in run("export", "--run", "out", "--format", "tns", "--out", "sent")
    reports = json.loads(Path("sent/tns.json").read_text())["at_report"]
    (report,) = (one for one in reports.values() if "obsdate" in one["non_detection"])
    assert len(reports) == 2 and float(report["dec"]["value"]) == pytest.approx(sky(SUPERNOVA)[1], abs=3e-5)
    assert (report["non_detection"]["obsdate"], report["discovery_datetime"]) == (
        "2023-02-25 06:00:00",
        "2023-02-27 06:00:00",
    )
    found = report["photometry"]["0"]
    assert float(found["flux"]) == pytest.approx(ZERO_POINT - 2.5 * np.log10(9000), abs=0.1)
    assert (found["flux_unitid"], found["filterid"], found["instrumentid"], report["reporter"]) == ("1", "22", "", "")
    run("export", "--run", "out", "--format", "skyportal", "--filter", "r=bessellr", "--out", "sent")
    curve = pd.read_csv(f"sent/{report['internal_name']}.csv")
    assert list(curve) == ["mjd", "flux", "fluxerr", "zp", "magsys", "filter", "altdata.frame"]
    assert curve.flux.tolist() == rows_at(SUPERNOVA).flux.tolist() and set(curve.magsys) == {"vega"}


def test_frames_without_a_wcs_are_tied_by_their_stars_and_a_nominal_zero_point_is_noticed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_nights(Path("frames"), lambda *_: fits.Header({"MAGZP": ZERO_POINT}))
    for night in (0, 2):
        Path(f"frames/night-{night}.fits").unlink()
    said = again("--register")
    assert "hold for the template" in said and pd.read_csv("out/objects.csv").sightings.tolist() == [2, 2]
    mags = pd.read_csv("out/photometry.csv").mag.sort_values()
    assert mags.tolist() == pytest.approx(ZERO_POINT - 2.5 * np.log10([12000, 9000, 6000, 6000]), abs=0.15)


def test_a_scan_of_the_first_format_can_be_vetted_and_exported(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with tarfile.open(Path(__file__).with_name("format-1.tar.gz")) as archive:
        archive.extractall(filter="data")
    before = pd.read_csv("out/discoveries.csv")
    before[:1].assign(verdict="reject").to_csv("saved.csv", index=False)
    scan.store_verdicts(Path("out"), scan.read_verdicts(Path("saved.csv")))
    scan.rewrite(Path("out"))
    both = before.merge(pd.read_csv("out/discoveries.csv"), on=["id", "x", "y", "flux", "mag"], suffixes=("", "_now"))
    assert len(both) == len(before) and both["flags"].equals(both.flags_now)
    assert (both.verdict_now.notna() == (both.group == 1)).all()
    assert (
        both.accepted_now[(both.accepted == 1) & (both.group > 1)].all()
        and not both.accepted_now[both.group == 1].any()
    )
    run("export", "--run", "out", "--format", "tns", "--out", "sent")
    assert (
        len(json.loads(Path("sent/tns.json").read_text())["at_report"])
        == before.group[before.accepted == 1].nunique() - 2  # one is vetoed
    )


def test_names_are_those_of_the_iau():
    for ra, dec in np.random.default_rng(0).uniform((0, -1), (360, 1), (20, 2)):
        assert jparser.to_skycoord(name_on_sky(ra, dec)).separation(SkyCoord(ra, dec, unit="deg")).arcsec < 0.01


def test_a_scan_needs_no_tensorflow():
    code = (
        "import sys, keras_selfish.loop.searching, keras_selfish.loop.scan_export; print('tensorflow' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"
