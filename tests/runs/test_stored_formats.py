"""Runs that a release stored. The archives are never made again: a later release has to open them as they are."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
import surface
from commands import read_rows, run

from keras_selfish import files, load_model, load_run
from keras_selfish.runs import config
from keras_selfish.runs.manifest import FORMAT

ARCHIVES = sorted(Path(__file__).parent.glob("format-*.tar.gz"))


@pytest.fixture(params=ARCHIVES, ids=lambda path: path.name)
def stored(request, tmp_path):
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path


def test_the_current_format_has_an_archive():
    assert f"format-{FORMAT}.tar.gz" in [path.name for path in ARCHIVES]


def run_in(stored, name):
    if not (stored / name).exists():
        pytest.skip("that archive has no such run")
    return stored / name


def steps_of(folder):
    return {path: path.read_bytes() for path in folder.glob("round-*/*/*/*") if path.is_file()}


@pytest.mark.parametrize(
    ("name", "table", "texts", "numbers"),
    [
        ("classes", "labels.csv", ["id", "given_label", "label", "changed"], ["confidence", "given_confidence"]),
        ("features", "labels.csv", ["id", "given_label", "label", "changed"], ["confidence", "given_confidence"]),
        ("numbers", "labels.csv", ["id", "given_label", "label", "changed"], ["estimate", "low", "high"]),
        ("tags", "labels.csv", ["id", "given_label", "label", "changed"], ["confidence"]),
        ("votes", "labels.csv", ["id", "given_label", "label", "changed"], ["confidence"]),
        ("transients", "discoveries.csv", ["id", "accepted"], ["x", "y", "ra", "dec", "score"]),
    ],
)
def test_a_stored_run_gives_its_result_again_without_training_and_goes_on(stored, name, table, texts, numbers):
    folder = run_in(stored, name)
    expected, steps = read_rows(folder / table), steps_of(folder)
    before, models = surface.outputs(folder), [folder / "primary.keras", *folder.glob("e2l.keras")]
    (folder / table).unlink()
    run("relabel", "--run", folder)
    assert surface.lacking(before, surface.outputs(folder)) == []
    found = read_rows(folder / table)
    assert len(expected) > 20
    assert [[row[key] for key in texts] for row in found] == [[row[key] for key in texts] for row in expected]
    for key in numbers:
        np.testing.assert_allclose(*([float(row[key]) for row in rows] for rows in (found, expected)), atol=2e-3)
    assert steps_of(folder) == steps
    assert (folder / "report.html").exists()
    assert all(load_model(folder / model.name).weights for model in models)

    run("relabel", "--run", folder, "--super-epochs", 2)
    assert len(files.read_json(folder / "metrics.json")["super_epochs"]) == 2
    assert steps.items() <= steps_of(folder).items()


def test_the_fitted_file_of_a_stored_kernel_run_predicts_as_its_saved_model_does(stored):
    folder = run_in(stored, "features")
    x = np.load(stored / "blobs.npz")["x"]
    saved = np.argmax(load_model(folder / "primary-raw.keras")(x), axis=1)
    shutil.rmtree(folder / "round-1")
    assert np.mean(load_run(folder).predict(x).labels.astype(int) == saved) > 0.98


@pytest.mark.parametrize("name", ["classes", "transients"])
def test_a_stored_run_labels_new_rows(stored, telescope, name):
    telescope.save("a.fits", telescope.field([(8, 8)], (16, 16), 30))
    telescope.save("b.fits", telescope.field([], (16, 16)))
    telescope.table("science,template", "a.fits,b.fits")
    result = (
        load_run(run_in(stored, name))
        .predict(stored / ("blobs.npz" if name == "classes" else "catalog.csv"))
        .to_frame()
    )
    if name == "classes":
        assert np.mean(result["label"].astype(int) == np.load(stored / "blobs.npz")["x"].argmax(axis=1)) > 0.95
    else:
        assert (result["x"][0], result["y"][0]) == pytest.approx((8, 8), abs=1)


@pytest.mark.parametrize(("name", "task"), [("classes", "classes"), ("transients", "maps")])
def test_a_stored_config_keeps_its_recipe_when_the_default_changes(stored, name, task):
    path = run_in(stored, name) / "config.toml"
    assert config.resolve(path, {}, task) == config.read_stored(path)


def test_a_stored_config_starts_a_new_run(stored):
    path = shutil.copy(run_in(stored, "classes") / "config.toml", stored)
    run("train", "--run", stored / "new", "--data", stored / "blobs.npz", "--config", path)
    settings = [files.read_json(stored / name / "run.json")["config"] for name in ("classes", "new")]
    assert settings[0].items() <= settings[1].items()
