"""The commands on one run folder: what they write, what they reuse and what they refuse."""

import json
import shutil
import subprocess
import sys

import keras
import numpy as np
import pytest
from blobs import QUICK_FLAGS, write_blobs
from commands import read_rows, run

from keras_selfish import load_model
from keras_selfish.runs.folder import open_run


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished")
    output = run("relabel", "--run", folder / "run", "--data", write_blobs(folder), "--super-epochs", 2, *QUICK_FLAGS)
    return folder, output


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished[0] / "run", tmp_path / "run")


def labels(run_folder):
    return (run_folder / "labels.csv").read_bytes()


def written_times(folder):
    return {path: path.stat().st_mtime_ns for path in folder.rglob("*") if path.is_file()}


def test_relabel_says_what_it_will_cost_what_it_found_and_where_it_wrote(finished):
    folder, output = finished
    rows = read_rows(folder / "run" / "labels.csv")
    assert list(rows[0]) == ["id", "given_label", "label", "confidence", "given_confidence", "changed", "suspect_rank"]
    assert "2 super-epochs: expect roughly" in output
    assert f"Changed {sum(row['changed'] == '1' for row in rows)} of 480 labels" in output
    for name in ("labels.csv", "metrics.json", "report.html"):
        assert f"Wrote {folder / 'run' / name}" in output
    assert load_model(folder / "run" / "primary.keras").output_shape == (None, 3)
    assert load_model(folder / "run" / "e2l.keras").output_shape == (None, 3)


def test_evaluate_counts_what_the_labels_file_holds(finished, copy):
    truth = read_rows(finished[0] / "truth.csv")
    for row in truth[-48:]:
        row["label"] = str((int(row["label"]) + 1) % 3)
    (copy / "truth.csv").write_text("id,label\n" + "".join(f"{row['id']},{row['label']}\n" for row in truth))
    run("evaluate", "--run", copy, "--truth", copy / "truth.csv")
    right = [a["label"] == b["label"] for a, b in zip(read_rows(copy / "labels.csv"), truth, strict=True)][120:]
    assert json.loads((copy / "evaluation.json").read_text())["selfish_evolution"]["clean"] == np.mean(right) < 0.91


def test_steps_one_by_one_and_raised_super_epochs_equal_relabel_alone(finished, tmp_path):
    run("train", "--run", tmp_path, "--data", finished[0] / "blobs.npz", *QUICK_FLAGS)
    for step in (["evolve", "--split", "gold"], ["train-e2l"], ["evolve", "--split", "train"]):
        run(*step, "--run", tmp_path)
    run("relabel", "--run", tmp_path, "--super-epochs", 1)
    before = written_times(tmp_path / "round-1" / "super-epoch-01")
    run("relabel", "--run", tmp_path, "--super-epochs", 2)
    assert labels(tmp_path) == labels(finished[0] / "run")
    assert written_times(tmp_path / "round-1" / "super-epoch-01") == before


def test_a_threshold_limits_changes_without_computing_again(copy):
    before, rows = written_times(copy / "round-1"), read_rows(copy / "labels.csv")
    threshold = np.median([float(row["confidence"]) for row in rows if row["changed"] == "1"])
    run("relabel", "--run", copy, "--threshold", threshold)
    changed = [float(row["confidence"]) for row in read_rows(copy / "labels.csv") if row["changed"] == "1"]
    assert min(changed) >= threshold - 1e-6
    assert len(changed) == pytest.approx(sum(row["changed"] == "1" for row in rows) / 2, abs=5)
    assert written_times(copy / "round-1") == before


def test_changed_inputs_are_refused_and_nothing_is_lost(finished, copy, tmp_path):
    before = written_times(copy / "round-1")
    assert "train.epochs was 2 and is now 3" in run("relabel", "--run", copy, "--set", "train.epochs=3", expect=2)
    assert "seed was 0 and is now 1" in run("relabel", "--run", copy, "--seed", 1, expect=2)
    assert "blobs.npz has changed" in run("relabel", "--run", copy, "--data", write_blobs(tmp_path, seed=1), expect=2)
    (tmp_path / "torn.npz").write_bytes((tmp_path / "blobs.npz").read_bytes()[:999])
    assert "torn.npz" in run("relabel", "--run", copy, "--data", tmp_path / "torn.npz", "--restart", expect=2)
    (copy / "config.toml").write_text((copy / "config.toml").read_text().replace("seed = 0", "seed = 4"))
    assert "seed was 0 and is now 4" in run("relabel", "--run", copy, expect=2)
    assert written_times(copy / "round-1") == before


def test_restart_leaves_no_result_of_the_old_inputs(copy, tmp_path):
    run("train", "--run", copy, "--data", write_blobs(tmp_path, seed=1), "--restart")
    assert [path.name for path in copy.glob("round-*/*/*")] == ["primary-1"]
    assert not (copy / "labels.csv").exists()
    assert "has no labels yet" in run("report", "--run", copy, expect=2)


def test_cubes_of_a_replaced_model_are_made_again(copy):
    first = copy / "round-1" / "super-epoch-01"
    stale = np.load(first / "gold-cubes-1" / "cubes-00000.npy")
    shutil.copy(copy / "round-1" / "super-epoch-02" / "primary-1" / "primary.keras", first / "primary-1")
    assert "made from a step that has changed" in run("evolve", "--run", copy)
    assert not np.allclose(np.load(first / "gold-cubes-1" / "cubes-00000.npy"), stale)


def test_a_second_process_is_refused(copy):
    with open_run(copy):
        command = [sys.executable, "-m", "keras_selfish.cli.main", "relabel", "--run", copy]
        second = subprocess.run(command, capture_output=True, text=True)
    assert second.returncode == 2
    assert "Another process is working on" in second.stderr


def test_a_folder_of_other_files_and_a_newer_format_are_refused(finished, copy):
    assert "is not a run" in run("train", "--run", finished[0], "--data", finished[0] / "blobs.npz", expect=2)
    (copy / "run.json").write_text('{"format": 99}')
    assert "Upgrade keras-selfish" in run("report", "--run", copy, expect=2)


def test_verdicts_become_trusted_labels_but_stay_out_of_estimates(copy, tmp_path):
    old = read_rows(copy / "labels.csv")[-1]
    odd = str((int(old["label"]) + 1) % 3)
    (tmp_path / "verdicts.csv").write_text(f"id,verdict,label\n{old['id']},correct,{odd}\n")
    before = json.loads((copy / "metrics.json").read_text())["estimates"]["held_out_gold_rows"]
    assert "1 correct" in run("review", tmp_path / "verdicts.csv", "--run", copy)
    assert "changes none of the run's verdicts" in run("review", tmp_path / "verdicts.csv", "--run", copy)
    run("relabel", "--run", copy, "--super-epochs", 1)
    metrics, new = json.loads((copy / "metrics.json").read_text()), read_rows(copy / "labels.csv")[-1]
    assert (new["given_label"], new["label"], new["changed"]) == (
        old["given_label"],
        odd,
        str(int(odd != old["given_label"])),
    )
    assert (metrics["reviewed_rows"], metrics["estimates"]["held_out_gold_rows"]) == (1, before)


@pytest.mark.parametrize("section", ["train", "evolve", "e2l"])
def test_divergence_never_becomes_a_label(section, finished, tmp_path):
    wild = ["--set", f"{section}.learning_rate=1e38", "--set", f"{section}.optimizer=sgd"]
    output = run("relabel", "--run", tmp_path, "--data", finished[0] / "blobs.npz", *QUICK_FLAGS, *wild, expect=1)
    assert "diverged" in output
    assert not (tmp_path / "labels.csv").exists()


def test_what_cannot_fit_on_the_disk_is_refused_before_training(copy, monkeypatch):
    usage = shutil.disk_usage(copy)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=1000))
    assert "free" in run("relabel", "--run", copy, "--super-epochs", 3, expect=2)
    assert not list(copy.glob("round-1/super-epoch-03/*/*.npz"))


def test_a_model_file_is_used_but_not_one_that_holds_code(finished, tmp_path):
    keras.Sequential([keras.Input((5,)), keras.layers.Dense(3)]).save(tmp_path / "plain.keras")
    keras.Sequential([keras.Input((5,)), keras.layers.Lambda(lambda x: x[:, :3])]).save(tmp_path / "code.keras")
    start = ["train", "--run", tmp_path / "run", "--data", finished[0] / "blobs.npz", *QUICK_FLAGS, "--model"]
    assert "safe mode" in run(*start, tmp_path / "code.keras", expect=2)
    assert "18 parameters" in run(*start, tmp_path / "plain.keras")
