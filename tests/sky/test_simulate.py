import csv

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from click.testing import CliRunner
from commands import run
from scipy import ndimage

from keras_selfish import console
from keras_selfish.cli.simulate import simulate as command
from keras_selfish.data.tables import read_table
from keras_selfish.errors import InputError
from keras_selfish.sky.simulation.blemishes import saturate
from keras_selfish.sky.simulation.scenes import point_source, visits
from keras_selfish.sky.simulation.simulate import SkySettings, simulate


def rows_of(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def sources_of(rows):
    return {(row["id"], row["x"], row["y"]) for row in rows if row["x"]}


def test_the_catalogue_is_the_truth_less_whole_objects_outside_gold(telescope):
    options = ["--out", str(telescope.folder), "--rows", "59", "--blank-share", "0", "--multiple-share", "0"]
    assert "59 pairs" in CliRunner().invoke(command, options).output
    catalog, truth = (rows_of(telescope.folder / name) for name in ("catalog.csv", "truth.csv"))
    assert len(sources_of(truth)) == len(catalog) == 59 and sources_of(catalog) < sources_of(truth)
    states = {(row["object"], row["gold"], bool(row["x"])) for row in catalog}
    assert sorted(state[1:] for state in states) == [("0", False)] * 7 + [("0", True)] * 7 + [("1", True)] * 6

    places = {}
    for row, source in zip(catalog, truth, strict=True):
        with fits.open(telescope.folder / row["science"]) as opened:
            opened.verify("exception")
            place = WCS(opened[0].header).pixel_to_world_values(float(source["x"]), float(source["y"]))
        np.testing.assert_allclose(place, places.setdefault(row["object"], place), atol=1e-6, rtol=0)
    with console.collect_warnings() as warnings:
        assert len(telescope.load_table(read_table(telescope.folder / "catalog.csv"))) == 59
    assert not warnings


def test_sources_have_their_stated_significance_and_the_rest_is_poisson_noise():
    errors, counts, snrs, variances = [], [], [], []
    for visit in visits(SkySettings(rows=240, seed=5)):
        counts.append(len(visit.sources))
        excess = visit.science - visit.static
        if not visit.sources:
            variances.append(np.mean(excess**2 / visit.static))
        elif len(visit.sources) == 1:
            (source,) = visit.sources
            psf = point_source(visit.seeing, source.x, source.y, 32)
            errors.append(np.sum(excess * psf / visit.static) / np.sqrt(np.sum(psf**2 / visit.static)) - source.snr)
            snrs.append(source.snr)
    assert np.mean(errors) == pytest.approx(0, abs=0.3) and np.std(errors) == pytest.approx(1, abs=0.2)
    assert np.mean(variances) == pytest.approx(1, abs=0.02)
    assert 4 <= min(snrs) < 4.5 and 35 < max(snrs) <= 40 and 10 < np.median(snrs) < 16
    assert counts.count(0) / 240 == pytest.approx(0.4, abs=0.1) and max(counts) > 1


def test_a_point_source_is_drawn_at_its_0_based_position():
    image = point_source(0.7, 12.3, 19.6, 32)
    y, x = np.indices(image.shape)
    np.testing.assert_allclose([np.sum(image * x), np.sum(image * y)] / image.sum(), [12.3, 19.6], atol=0.02)


def test_pixels_follow_the_seed_and_not_the_labels(tmp_path):
    def pixels(**changes):
        simulate(tmp_path, SkySettings(rows=2, size=17, **changes))
        return (tmp_path / "cutouts/sn00000-1_science.fits").read_bytes()

    assert pixels() == pixels(missed_rate=1, gold_share=0) != pixels(seed=1)


def test_a_users_own_catalogue_is_not_replaced(telescope):
    path = telescope.table("id,science,template,x,y,gold,object", "mine,a.fits,b.fits,,,0,").path
    with pytest.raises(InputError, match="would be overwritten"):
        simulate(telescope.folder, SkySettings(rows=1))
    assert "mine" in path.read_text()


@pytest.mark.parametrize("bad", [{"rows": 0}, {"size": 4}, {"blank_share": np.nan}, {"min_snr": 50}, {"seed": -1}])
def test_bad_settings_are_named(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        SkySettings(**bad)


def test_the_default_sky_keeps_its_pixels():
    """Against sums from the first release."""
    sums = [(int(visit.science.sum()), round(visit.template.sum())) for visit in visits(SkySettings(rows=4))]
    np.testing.assert_allclose(
        sums, [(1935369, 1092664), (1670996, 1097311), (776605, 1057513), (787970, 1028154)], rtol=1e-3
    )


def test_artefacts_change_only_the_pixels_where_they_are_listed():
    kinds = set()
    for clean, spoilt in zip(*(visits(SkySettings(rows=60, artefacts=rate)) for rate in (0, 1.5)), strict=True):
        added = spoilt.science - clean.science
        assert spoilt.sources == clean.sources and added.any() == bool(spoilt.blemishes)
        np.testing.assert_array_equal(spoilt.template, clean.template)
        for one in spoilt.blemishes:
            kinds.add(one.kind)
            assert abs(added[one.y, one.x]) > 20
            if len(spoilt.blemishes) == 1 and one.kind == "hot_pixel":
                assert np.count_nonzero(added) == 1
    assert kinds == {"cosmic_ray", "hot_pixel", "bad_column", "trail"}


def test_stars_vary_and_templates_shift_by_what_was_asked():
    usual = {"rows": 45, "size": 64}
    changed = SkySettings(**usual, variable_share=1, astrometric_error=0.5)
    shifts, changes = [], []
    for clean, spoilt in zip(visits(SkySettings(**usual)), visits(changed), strict=True):
        assert spoilt.sources == clean.sources
        for star in spoilt.blemishes:
            pixel = round(star.y), round(star.x)
            changes.append(
                np.log10((spoilt.static[pixel] - spoilt.static.min()) / (clean.static[pixel] - clean.static.min()))
            )
        before, after = (ndimage.gaussian_filter(visit.template, 1.5) for visit in (clean, spoilt))
        slopes = np.reshape(np.gradient((before + after) / 2), (2, -1)).T
        shifts += np.linalg.lstsq(slopes, (after - before).ravel())[0].tolist()
    assert np.std(shifts) == pytest.approx(0.5, rel=0.25) and 2.5 * np.std(changes) == pytest.approx(0.3, rel=0.35)


@pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
def test_whole_frames_hold_what_their_tables_say(tmp_path):
    options = "--frame-size 400 --epochs 2 --transients 36 --min-snr 20 --fwhm 3 --template-fwhm 3 --template-depth 0.5"
    run("simulate", "--out", tmp_path, *options.split(), "--artefacts", 0.1, "--variable-share", 0.3)
    truth = [row for row in rows_of(tmp_path / "truth.csv") if row["frame"] == "science-2.fits"]
    with fits.open(tmp_path / "science-2.fits") as frame, fits.open(tmp_path / "template.fits") as template:
        header, clear = frame[0].header, 10 ** (0.4 * (frame[0].header["MAGZP"] - template[0].header["MAGZP"]))
        difference = frame[0].data - clear * template[0].data
        variance = frame["VARIANCE"].data + clear**2 * template["VARIANCE"].data
        assert np.median(template["VARIANCE"].data) == pytest.approx(2000, rel=0.02)
        masked = frame["MASK"].data
    difference -= np.median(difference)
    assert 1.483 * np.median(np.abs(difference) / np.sqrt(variance)) == pytest.approx(1, abs=0.04)
    x, y, ra, dec, flux, mag = ([float(row[key]) for row in truth] for key in ("x", "y", "ra", "dec", "flux", "mag"))
    np.testing.assert_allclose(WCS(header).world_to_pixel_values(ra, dec), [x, y], atol=2e-3)
    np.testing.assert_allclose(header["MAGZP"] - 2.5 * np.log10(flux), mag, atol=1e-3)
    rows, columns = np.indices(difference.shape)
    measured = [difference[np.hypot(columns - a, rows - b) < 6].sum() for a, b in zip(x, y, strict=True)]
    assert len(truth) == 36 and np.median(np.divide(measured, flux)) == pytest.approx(0.98, abs=0.06)
    listed = [row for row in rows_of(tmp_path / "artefacts.csv") if row["frame"] == "science-2.fits"]
    hot = np.array([(row["y"], row["x"]) for row in listed if row["kind"] == "hot_pixel"], int).T
    assert difference[*hot].min() > 100 and not masked[*hot].any()
    assert len(rows_of(tmp_path / "variables.csv")) == sum(row["kind"] == "variable_star" for row in listed) > 0

    run("simulate", "--out", tmp_path, "--frame-size", 64, "--epochs", 1, "--transients", 0)
    assert {path.name for path in tmp_path.glob("[!.]*")} == {"science-1.fits", "template.fits", "truth.csv"}


def test_a_saturated_star_bleeds_along_its_column_and_keeps_its_charge():
    image = np.zeros((40, 5))
    image[20, 2] = 1100
    assert np.argwhere(saturate(image, 100)).tolist() == [[y, 2] for y in range(15, 26)] and image.sum() == 1100


def test_a_users_own_frame_is_not_replaced_and_options_are_not_ignored(telescope):
    before = telescope.save("template.fits").read_bytes()
    options = ("simulate", "--out", telescope.folder)
    assert "would be overwritten" in run(*options, "--frame-size", 200, expect=2)
    assert (telescope.folder / "template.fits").read_bytes() == before
    assert "--rows does not apply" in run(*options, "--frame-size", 200, "--rows", 3, expect=2)
    assert "applies only with --frame-size" in run(*options, "--transients", 3, expect=2)
