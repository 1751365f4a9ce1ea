"""A run removes only files that it has recorded as its own, and never an input."""

import shutil

import numpy as np
import pytest
from blobs import QUICK_FLAGS, write_blobs
from commands import read_rows, run

from keras_selfish import files
from keras_selfish.runs.folder import open_run
from keras_selfish.runs.ledger import Ledger
from keras_selfish.runs.manifest import FORMAT


@pytest.fixture
def classes(stored_runs):
    return stored_runs / "classes"


def plant(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(f"my {name}")
    return lambda: all((folder / name).read_text() == f"my {name}" for name in names)


def start_again(folder, **inputs):
    with open_run(folder, restart=True, **inputs) as opened:
        return opened


def test_a_failed_first_command_leaves_nothing_that_passes_for_a_run(tmp_path):
    folder = tmp_path / "work"
    run("relabel", "--run", folder, "--data", tmp_path / "missing.npz", expect=2)
    assert not folder.exists()
    intact = plant(folder, "data/mine.txt", "labels.csv", ".lock")
    assert "is not a run" in run("relabel", "--run", folder, "--data", write_blobs(tmp_path), expect=2)
    assert intact()


def test_anothers_run_json_does_not_make_a_run(tmp_path):
    intact = plant(tmp_path / "work", "run.json", "config.toml", "data/x.npy")
    assert "not that of a run" in run("train", "--run", tmp_path / "work", "--data", write_blobs(tmp_path), expect=2)
    assert intact()


def test_report_and_restart_spare_the_users_files_and_leave_no_stale_result(stored_runs, tmp_path):
    folder = stored_runs / "transients"
    step = "round-1/super-epoch-01/primary-1"
    mine = ["labels/mine.fits", "regions/mine.reg", "plots/mine.png", "data/mine.npy", f"{step}/mine.npy"]
    intact = plant(folder, *mine)
    run("report", "--run", folder)
    assert intact() and len(list(folder.glob("labels/*.fits"))) > 20
    start_again(folder)
    left = {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}
    assert intact()
    assert {name for name in left - set(mine) if not name.startswith((".", "data"))} == {
        "run.json",
        "config.toml",
        "outputs.json",
    }


@pytest.mark.parametrize("name", ["primary.keras", "round-2/super-epoch-01/primary-1/primary.keras"])
def test_restart_spares_a_model_inside_the_run(classes, stored_runs, name):
    before = (classes / name).read_bytes()
    start_again(classes, data=str(stored_runs / "blobs.npz"), model=classes / name)
    run("train", "--run", classes, "--model", classes / name)
    assert (classes / name).read_bytes() == before


def test_an_output_that_became_an_input_is_never_replaced(classes, stored_runs):
    (classes / "labels.csv").write_text(table := "id,label\n" + "".join(f"{row},{row % 3}\n" for row in range(12)))
    data = shutil.copy(stored_runs / "blobs.npz", classes / "data")
    gold = ["--set", f"data.gold_table={classes / 'labels.csv'}"]
    output = run("relabel", "--run", classes, "--data", data, "--restart", *gold, *QUICK_FLAGS)
    assert f"Wrote {classes / 'labels.new.csv'}" in output
    assert (classes / "labels.csv").read_text() == table
    assert len(read_rows(classes / "labels.new.csv")) == len(np.load(data)["y"])


@pytest.mark.parametrize("migrated", [False, True])
def test_a_torn_manifest_is_made_again_with_all_results(classes, migrated):
    if migrated:
        with open_run(classes):
            pass
    (classes / "run.json").write_text((classes / "run.json").read_text()[:99])
    before = {path: path.read_bytes() for path in [*classes.glob("round-*/*/*/*"), *classes.glob("reviews/*.csv")]}
    with open_run(classes) as opened:
        assert [one.verdicts for one in opened.rounds][-1] == "reviews/round-2.csv"
    assert files.read_json(classes / "run.json")["format"] == FORMAT
    assert all(path.read_bytes() == content for path, content in before.items())


@pytest.mark.parametrize("restart", [False, True])
def test_torn_data_is_read_again(classes, stored_runs, restart):
    whole = (classes / "data" / "x.npy").read_bytes()
    (classes / "data" / "x.npy").write_bytes(whole[:200])
    assert "Give it to relabel with --data again" in run("report", "--run", classes, expect=2)
    with open_run(classes, data=str(stored_runs / "blobs.npz"), restart=restart):
        assert (classes / "data" / "x.npy").read_bytes() == whole
    assert (classes / "labels.csv").exists() != restart


def test_a_ledger_cannot_name_files_outside_its_folder(tmp_path):
    intact = plant(tmp_path, "mine.txt")
    files.write_json(tmp_path / "run" / "outputs.json", {"results": ["../mine.txt", str(tmp_path / "mine.txt")]})
    Ledger.of_run(tmp_path / "run").remove("results")
    assert intact()


def test_a_file_in_the_place_of_an_output_folder_stays(tmp_path):
    intact = plant(tmp_path, "plots")
    with Ledger.of_run(tmp_path).staging("results") as stage:
        files.write_text(stage.folder / "plots" / "cube.png", "ours")
    assert intact() and (tmp_path / "plots.new" / "cube.png").read_text() == "ours"
