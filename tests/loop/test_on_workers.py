"""Whole runs that evolve on a real Ray cluster, which they start on loopback."""

import pytest
from blobs import QUICK_FLAGS, write_blobs
from commands import run

pytest.importorskip("ray")


def test_workers_give_the_result_of_one_process(tmp_path):
    table, flags = "labels.csv", ["--data", write_blobs(tmp_path), "--super-epochs", 2, *QUICK_FLAGS]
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
