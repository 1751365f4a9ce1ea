import gzip
import io
import sys

import fastavro
import numpy as np
import pyarrow
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.wcs import WCS
from commands import read_rows, run
from pyarrow import parquet
from scipy import ndimage

from keras_selfish import console
from keras_selfish.errors import InputError
from keras_selfish.exports.catalog import write_catalog
from keras_selfish.exports.original import Original
from keras_selfish.readers.fingerprint import fingerprint
from keras_selfish.readers.load import load
from keras_selfish.readers.transients.alerts import Alerts
from keras_selfish.readers.transients.packets import packets
from keras_selfish.runs import decoded
from keras_selfish.settings import DataSettings
from keras_selfish.sky.sources import sightings
from keras_selfish.sky.sources.flux import Seeing
from keras_selfish.tasks.maps import measuring

FIRST = 2481454725615015032
TURNED = np.array([[-4.4e-5, 3.4e-5], [3.4e-5, 4.4e-5]])


def stamp(shape, star=None, cards=None, planes=()):
    y, x = np.indices(shape)
    pixels = np.random.default_rng([*shape, star is None]).normal(100, 2, shape)
    if star is not None:
        pixels += 500 * np.exp(-((x - star[0]) ** 2 + (y - star[1]) ** 2) / 4)
    fits.HDUList([fits.PrimaryHDU(pixels.astype("f4"), fits.Header(cards or {})), *planes]).writeto(out := io.BytesIO())
    return out.getvalue()


def ztf(number, xpos=500.3, ypos=700.8, **changes):
    """Cut as the survey cuts: 31 pixels to each side of the source's 1-based pixel, within a frame of 3072 × 3080."""
    xs, ys = (range(max(round(at) - 31, 1), min(round(at) + 31, end) + 1) for at, end in ((xpos, 3072), (ypos, 3080)))
    stamps = {"cutoutScience": (xpos - xs[0], ypos - ys[0]), "cutoutTemplate": None}
    source = {"jd": 2460000.75, "fid": 2, "xpos": xpos, "ypos": ypos, "ra": 10.0 + number, "dec": -5.0, "rb": 0.9}
    source |= {"isdiffpos": "t", "magzpsci": 26.25, "magpsf": 18.5} | changes
    packet = {"candid": FIRST + number, "objectId": f"ZTF{number}", "candidate": source}
    return packet | {
        key: {"stampData": gzip.compress(stamp((len(ys), len(xs)), at), mtime=0)} for key, at in stamps.items()
    }


def rubin(number, **names):
    cards = {"CUTMINX": 199, "CUTMINY": 39, "BUNIT": "nJy", "CRPIX1": 16.4, "CRPIX2": 15.7, "CRVAL1": 60, "CRVAL2": -48}
    cards |= {f"PC{i + 1}_{j + 1}": TURNED[i, j] for i in (0, 1) for j in (0, 1)}
    planes = [fits.ImageHDU(np.full((30, 30), 4.0), fits.Header({"UTYPE": "VarianceUncertainty"}), "UNCERT")]
    planes.append(fits.ImageHDU(np.ones((5, 5)), name="PSFIMAGE"))
    source = {"diaSourceId": FIRST + number, "diaObjectId": 0, "ssObjectId": 7, "x": 215.4, "y": 54.7, "ra": 60.0}
    source |= {"dec": -48.0, "midpointMjdTai": 61041.25, "band": "i", "psfFlux": 1e3, "reliability": 0.8}
    stamps = {
        "cutoutScience": stamp((30, 30), (15.4, 14.7), cards, planes),
        "cutoutTemplate": stamp((30, 30), None, cards),
    }
    return {"diaSource": {names.get(key, key): value for key, value in source.items()}} | stamps


def avro_type(value, name):
    if isinstance(value, dict):
        fields = [{"name": key, "type": ["null", avro_type(one, name + key)]} for key, one in value.items()]
        return {"type": "record", "name": name, "fields": fields}
    return {int: "long", float: "double", str: "string", bytes: "bytes"}[type(value)]


def write(path, records, codec="null"):
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".parquet":
        parquet.write_table(pyarrow.Table.from_pylist(records), path)
    else:
        with path.open("wb") as file:
            fastavro.writer(file, avro_type(records[0], "topLevelRecord"), records, codec=codec, sync_interval=1)
    return path


@pytest.fixture
def read(tmp_path):
    def read(source, earlier=None, **settings):
        folder = tmp_path / f"decoded-{len(list(tmp_path.glob('decoded-*')))}"
        decoded.save(load(str(source), DataSettings(**settings), folder, earlier=earlier), folder)
        return decoded.open_dataset(folder)

    return read


def table(folder, *lines):
    (folder / "mine.csv").write_text("\n".join(lines))
    return str(folder / "mine.csv")


def centroids(data, rows=None):
    science = data.x[data.labels.rows if rows is None else rows][..., 0]
    return np.array([ndimage.center_of_mass(np.where(image > 10, image, 0))[::-1] for image in science])


@pytest.mark.parametrize(("name", "codec"), [("a.avro", "snappy"), ("a.parquet", "")])
def test_ztf_sources_are_found_in_their_windows_also_at_the_frames_edges(tmp_path, read, name, codec):
    places = [(500.3, 700.8), (9.6, 700.1), (3060.2, 12.4), (40.0, 3070.7)]
    with console.collect_warnings() as warnings:
        data = read(write(tmp_path / name, [ztf(n, *place) for n, place in enumerate(places)], codec))
    labels, seen = data.labels, data.labels.observations
    assert data.ids.tolist() == [str(FIRST + n) for n in range(4)] and labels.objects[1] == "ZTF1"
    np.testing.assert_allclose(labels.positions, centroids(data), atol=0.1)
    np.testing.assert_allclose(labels.positions + seen.offset + 1, places, atol=1e-3)
    assert (seen.mjd[0], seen.band[0], seen.zero_point[0]) == (60000.25, "r", 26.25)
    sky, _ = sightings.locate(labels, np.array([2, 2]), labels.positions[2] + [[0.5, -0.5], [4, 0]])
    np.testing.assert_array_equal(sky, [[12, -5], [np.nan, np.nan]])
    assert len(warnings) == 1 and "do not say how they lie on the sky" in warnings[0]


@pytest.mark.parametrize(
    "names", [{}, {"dec": "decl", "band": "filterName", "midpointMjdTai": "midPointTai", "x": "u"}]
)
def test_rubin_stamps_bring_their_wcs_psf_and_variance(tmp_path, read, names):
    data = read(write(tmp_path / "a.avro", [rubin(0, **names)]))
    labels, seen, first = data.labels, data.labels.observations, np.array([0])
    np.testing.assert_allclose(labels.positions, centroids(data), atol=0.1)
    assert (labels.objects[0], seen.mjd[0], seen.band[0]) == ("ss7", 61041.25, "i")
    assert seen.zero_point[0] == pytest.approx(31.4) and seen.psf[first].shape == (1, 5, 5)
    np.testing.assert_allclose(seen.variance[first] * seen.noise[0] ** 2, np.full((1, 18, 18), 4), 1e-5)
    sky, _ = sightings.locate(labels, np.array([0, 0]), labels.positions + np.array([[0, 0], [3, -2]]))
    east, north = TURNED @ [3, -2]
    np.testing.assert_allclose(sky, [[60, -48], [60 + east / np.cos(np.radians(48)), north - 48]], atol=1e-7, rtol=0)


@pytest.mark.parametrize(("make", "side"), [(ztf, 32), (rubin, 18)])
def test_sources_lie_all_over_the_window_and_always_at_the_same_place(tmp_path, make, side):
    def places(numbers):
        one, key = make(0), "candidate" if make is ztf else "diaSource"
        name = "candid" if make is ztf else "diaSourceId"
        path = write(tmp_path / "a.avro", [one | {key: one[key] | {name: FIRST + n}} for n in numbers])
        return np.array([one.position for one in Alerts(path, [path]).listed.values()])

    found = places(range(200))
    assert set(np.rint(found).ravel()) == set(range(3, side - 3)) and abs(np.corrcoef(found.T)[0, 1]) < 0.2
    np.testing.assert_array_equal(places([77, 5]), found[[77, 5]])


def test_the_catalogue_comes_from_the_score_or_from_the_users_table(tmp_path, read):
    records = [ztf(0, drb=0.1), ztf(1, drb=0.6), ztf(2, drb=0.9, isdiffpos="f"), ztf(3, drb=-999.0, rb=0.55)]
    path = write(tmp_path / "a.avro", records)
    assert read(path).labels.rows.tolist() == [1, 3]
    assert read(path, alert_score=0.58).labels.rows.tolist() == [1]
    lists = [("id,real", f"{FIRST},yes", f"{FIRST + 1},no"), ("object", "ZTF0", "ZTF2")]
    lists.append(("id,ra,declination,Host z", "2024a,10.0003,-5,0.03", "2024b,11.0005,-5,0.1"))
    for lines in lists:
        labels = read(path, alert_table=table(tmp_path, *lines)).labels
        assert labels.rows.tolist() == [0]
    assert labels.observations.columns["Host z"].tolist() == ["0.03", "", "", ""]


def test_gold_by_verdict_or_position_and_the_export(tmp_path, read):
    path = write(tmp_path / "a.avro", [ztf(n, rb=0.9 * (n % 2)) for n in range(4)])
    data = read(path, gold_table=table(tmp_path, "id,real", f"{FIRST},1", f"{FIRST + 1},0", f"{FIRST + 2},"))
    assert data.gold.tolist() == [True, True, False, False] and data.labels.rows.tolist() == [0, 3]
    np.testing.assert_allclose(data.labels.positions, centroids(data), atol=0.1)
    by_place = read(path, gold_table=table(tmp_path, "id,ra,dec", f"{FIRST},10,-5", f"{FIRST + 1},,"))
    np.testing.assert_allclose(by_place.labels.positions, data.labels.positions, atol=1e-3)
    with pytest.raises(InputError, match="not those of the alert's own source"):
        read(path, gold_table=table(tmp_path, "id,ra,dec", f"{FIRST},10.002,-5"))
    written = write_catalog(Original(path, DataSettings(), data, tmp_path, tmp_path), data.labels.positions_in)
    assert [(row["real"], row["ra"]) for row in read_rows(written)] == [
        ("1", "10.0"),
        ("0", ""),
        ("0", ""),
        ("1", "13.0"),
    ]
    assert read(path, alert_table=str(written)).labels.rows.tolist() == [0, 3]


def test_what_cannot_be_used_is_named_and_passed_over(tmp_path, read):
    folder, spoilt = tmp_path / "night", ztf(4)
    spoilt["cutoutScience"]["stampData"] = spoilt["cutoutScience"]["stampData"][:300]
    write(folder / "a.avro", [ztf(0), ztf(1) | {"cutoutTemplate": None}, spoilt, ztf(0)])
    torn = write(folder / "day=2" / "b.avro", [ztf(2), ztf(3)])
    torn.write_bytes(torn.read_bytes()[:-2000])
    write(folder / "other.parquet", [{"candid": 5}])
    (folder / "empty.parquet").touch()
    (folder / "_SUCCESS").touch()
    with console.collect_warnings() as warnings:
        assert read(folder).ids.tolist() == [str(FIRST), str(FIRST + 2)]
    causes = [f"packet 2 ({FIRST + 1}) has no template stamp", "science stamp that is torn", "repeats an alert"]
    causes += ["b.avro is torn", "is no alert of ZTF or Rubin", "empty.parquet is torn"]
    assert [cause for cause in causes if cause not in warnings[0]] == []
    (folder / "a.avro").write_bytes(b"\0\0\0\x03\x84 a bare message")
    assert "holds no alert that can be used" in run("check", "--data", folder / "a.avro", expect=2)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    path = write(tmp_path / "a.avro", [ztf(0)])
    monkeypatch.setitem(sys.modules, "fastavro", None)
    assert "keras-selfish[alerts]" in run("check", "--data", path, expect=2)


def test_a_folder_that_gains_alerts_is_noticed_and_keeps_its_rows(tmp_path, read):
    folder = write(tmp_path / "night" / "b.avro", [ztf(0)]).parent
    before, digest = read(folder), fingerprint(str(folder), DataSettings()).digest
    write(folder / "a.parquet", [rubin(1)])
    after = read(folder, earlier=before)
    assert fingerprint(str(folder), DataSettings()).digest != digest and after.keys[1] == before.keys[0]
    np.testing.assert_array_equal(after.x[np.array([1])], before.x[np.array([0])])
    np.testing.assert_array_equal(after.labels.observations.anchor[1], before.labels.observations.anchor[0])


def pulls_from_survey(data, sources):
    """How many errors each flux lies from Rubin's own, for a candidate a pixel off. None may differ in sign."""
    seen, pulls = data.labels.observations, []
    for row, source in enumerate(sources):
        place = tuple(seen.anchor[row, :2] + 0.7)
        flux = measuring.photometry(data, row, place, Seeing(), measuring.measure(data, row, place, Seeing()))
        assert flux.value * source["psfFlux"] > 0
        pulls.append(abs(flux.value - source["psfFlux"] / seen.noise[row]) / flux.error)
    return np.array(pulls)


@pytest.mark.parametrize(
    "name",
    ["ztf-3.2-avro", "ztf-4.02-avro", "ztf-4.02-parquet", "rubin-7.4-avro", "rubin-9.0-avro", "rubin-10.0-parquet"],
)
def test_real_alerts(shared_data, read, name):
    records = [one for path in sorted((shared_data / "alerts" / name).iterdir()) for one in packets(path)]
    sources = [one.get("candidate") or one["diaSource"] for one in records]
    data = read(shared_data / "alerts" / name)
    labels, seen, rows = data.labels, data.labels.observations, np.arange(len(records))
    assert data.ids.tolist() == [str(one.get("candid") or one["diaSourceId"]) for one in sources]
    assert np.isfinite([seen.mjd, seen.zero_point, seen.fwhm, seen.noise]).all() and set(seen.band) <= set("ugrizy")
    found = SkyCoord(sightings.locate(labels, rows, seen.anchor[:, :2])[0], unit="deg")
    assert found.separation(SkyCoord([(one["ra"], one["dec"]) for one in sources], unit="deg")).arcsec.max() < 0.01
    if "rubin" in name:  # other sources on the detector show that each stamp's orientation is right
        visits = [(one["visit"], one["detector"]) for one in sources]
        pairs = [(a, b) for a in rows for b in rows if a != b and visits[a] == visits[b]]
        for a, b in pairs:
            place = WCS(fits.Header.fromstring(str(labels.wcs[rows][a]))).world_to_pixel(found[b]) + seen.offset[a]
            np.testing.assert_allclose(place, [sources[b]["x"], sources[b]["y"]], atol=3)
        assert pairs
        assert np.mean(pulls_from_survey(data, sources) < 1) > 0.75
    if name == "rubin-10.0-parquet":  # two bright asteroids, whose pixels show where a stamp's source is
        bright = np.flatnonzero([source["snr"] > 100 for source in sources])
        assert len(bright) == 2
        np.testing.assert_allclose(seen.anchor[bright, :2], centroids(data, bright), atol=0.15)
        fluxes = data.x[bright][..., 0].sum(axis=(1, 2)) * seen.noise[bright]
        np.testing.assert_allclose(fluxes, [sources[row]["psfFlux"] for row in bright], rtol=0.1)
    if "ztf" in name:
        x, y = np.rint(labels.positions).astype(int).T
        smooth = ndimage.gaussian_filter(data.x[labels.rows][..., 0], (0, 1, 1))
        around = [smooth[np.arange(len(x)), y + dy, x + dx] for dx, dy in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))]
        assert (np.median(around[0] - np.array(around[1:]), axis=1) > 0).all()
