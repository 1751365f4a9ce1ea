import csv

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from click.testing import CliRunner

from keras_selfish import console
from keras_selfish.cli.simulate import simulate as command
from keras_selfish.data.tables import read_table
from keras_selfish.errors import InputError
from keras_selfish.sky.scenes import point_source, visits
from keras_selfish.sky.simulate import SkySettings, simulate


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
