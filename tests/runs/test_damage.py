"""Whatever file of a run is torn or emptied, the run mends it. A command that fails says something that helps."""

import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from blobs import blobs
from commands import run

from keras_selfish import files
from keras_selfish.errors import InputError
from keras_selfish.loop import publish
from keras_selfish.runs.folder import open_run


@pytest.fixture
def table(tmp_path):
    x, given, gold, _ = blobs(rows=60, gold=12, noise=0.2)
    pd.DataFrame(x).add_prefix("c").assign(label=given, gold=gold).to_csv(tmp_path / "d.csv", index=False)
    return tmp_path / "d.csv"


def names_in(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file()}


def test_each_kind_of_torn_file_is_mended(tmp_path, table, monkeypatch):
    monkeypatch.setattr(publish, "write_report", lambda *_: [])
    whole, folder = tmp_path / "whole", tmp_path / "run"
    assert "fitted.npz holds rows of your data" in run("relabel", "--data", table, "--run", whole)
    assert "Share it only" in (whole / "fitted-README.txt").read_text()
    names = sorted(names_in(whole) - {".lock"})
    kinds = {(name.count("/"), re.sub(r".*/[^.]*(?=\.np|\.keras)|.*/", "", name)): name for name in names}
    for number, name in enumerate(kinds.values()):
        shutil.rmtree(folder, ignore_errors=True)
        shutil.copytree(whole, folder)
        content = (whole / name).read_bytes()
        (folder / name).write_bytes(content[: number % 2 * len(content) // 2].rstrip(b"\n"))
        run("relabel", "--run", folder)
        assert (folder / "labels.csv").read_text() == (whole / "labels.csv").read_text(), name
        assert names_in(folder) == names_in(whole) and not files.is_torn(folder / name), name


def test_a_torn_copy_of_the_users_model_is_named_and_the_advice_works(tmp_path, table):
    with (model := tmp_path / "model.keras").open("wb") as file:
        np.savez(file, stands_in_for=["a model"])
    with open_run(tmp_path / "run", data=str(table), model=model):
        os.truncate(tmp_path / "run" / "given-model.keras", 40)
    with pytest.raises(InputError, match=r"given-model\.keras.*--model"), open_run(tmp_path / "run"):
        pass
    with open_run(tmp_path / "run", model=model):
        assert (tmp_path / "run" / "given-model.keras").read_bytes() == model.read_bytes()


def test_suggest_gold_goes_on_after_a_full_disk(table, monkeypatch):
    command, write = ("suggest-gold", "--data", table, "--out", table.with_name("gold.csv")), files.write_text

    def full(path, text):
        if path.suffix == ".html":
            raise OSError(28, "No space left on device")
        write(path, text)

    with monkeypatch.context() as patch:
        patch.setattr(files, "write_text", full)
        assert "disk is full" in run(*command, expect=1)
    run(*command)
    assert table.with_name("gold.html").exists()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the limit")
@pytest.mark.parametrize(
    ("ending", "code", "blames_memory"),
    [("os.abort()", 1, True), ("os._exit(127)", 1, True), ("sys.exit(2)", 2, False), ("pass", 0, False)],
)
def test_a_crash_under_a_memory_limit_is_explained(ending, code, blames_memory):
    script = f"import os, sys; from keras_selfish.cli import memory; memory.watch(); {ending}"
    limited = ["bash", "-c", 'ulimit -c 0 -v 3000000; exec "$@"', "-", sys.executable, "-c", script]
    done = subprocess.run(limited, capture_output=True, text=True, check=False)
    assert (done.returncode, "ulimit allows" in done.stderr) == (code, blames_memory)


def test_check_gives_its_findings_to_a_program(table):
    assert json.loads(run("check", "--data", table, "--strict", "--json"))["rows"] == 60
    frame = pd.read_csv(table)
    frame.assign(label=frame.label.map({0: "cat", 1: "dog", 2: "dog "})).to_csv(table, index=False)
    assert "ready to use" in run("check", "--data", table)
    assert "ready to use" not in run("check", "--data", table, "--strict", expect=2)
    found = json.loads(run("check", "--data", table, "--strict", "--json", expect=2))
    assert not found["ok"] and not found["errors"] and "spacing" in found["warnings"][0]
    frame.assign(id=["a", "a", "", *range(57)]).to_csv(table, index=False)
    errors = json.loads(run("check", "--data", table, "--json", expect=2))["errors"]
    assert len(errors) == 2 and "duplicate" in errors[0] and "empty" in errors[1]
