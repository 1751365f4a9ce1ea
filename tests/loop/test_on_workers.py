"""Whole runs that evolve on a real Ray cluster, which they start on loopback."""

import pytest
from blobs import QUICK_FLAGS, write_blobs
from commands import run

from keras_selfish.sky.simulation.simulate import SkySettings, simulate

pytest.importorskip("ray")


def classes(folder):
    return "labels.csv", ["--data", write_blobs(folder), "--super-epochs", 2, *QUICK_FLAGS]


def transients(folder):
    catalog = simulate(folder / "sky", SkySettings(rows=48, size=16, gold_share=0.4, seed=200))
    settings = ["model.width=4", "gold.folds=1", "gold.held_share=0.5", "train.learning_rate=0.02", "e2l.epochs=1"]
    settings += ["maps.injected_sources=0", "maps.injections=0"]
    return "discoveries.csv", ["--data", catalog, *(text for setting in settings for text in ("--set", setting))]


@pytest.mark.parametrize("kind", [classes, transients])
def test_workers_give_the_result_of_one_process(tmp_path, kind):
    table, flags = kind(tmp_path)
    run("relabel", "--run", tmp_path / "alone", *flags)
    assert "Evolving on 1 Ray worker." in run("relabel", "--run", tmp_path / "spread", "--workers", 1, *flags)
    expected = (tmp_path / "alone" / table).read_bytes()
    assert expected.count(b"\n") > 20
    assert (tmp_path / "spread" / table).read_bytes() == expected


def test_workers_scan_as_one_process_does(tmp_path):
    run("simulate", "--out", tmp_path, "--frame-size", 200, "--epochs", 2, "--transients", 8)
    frames = [tmp_path / f"{name}.fits" for name in ("science-1", "template", "science-2", "template")]
    run("scan", *frames, "--out", tmp_path / "alone")
    assert "2 Ray workers" in run("scan", *frames, "--out", tmp_path / "spread", "--workers", 2)
    alone, spread = ((tmp_path / name / "discoveries.csv").read_text() for name in ("alone", "spread"))
    assert alone == spread and alone.count("\n") > 10
