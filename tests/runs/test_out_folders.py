"""A job replaces or removes a file only if it wrote that file, and nobody has changed it since."""

import os
import shutil

import pytest

from keras_selfish import console, files
from keras_selfish.errors import InputError
from keras_selfish.runs.ledger import RESULTS, Ledger
from keras_selfish.runs.out_folder import new_data_set, output_folder

TABLE = "id,label\n0,cat\n1,dog\n"


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


def write(out, command, inputs, **texts):
    with output_folder(out, command, inputs) as ledger, ledger.staging(RESULTS) as stage:
        for name, text in texts.items():
            files.write_text(stage.folder / f"{name}.csv", text)


def held(out):
    return {path.stem: path.read_text() for path in out.glob("*.csv")}


@pytest.mark.parametrize("inputs", [["a", "b"], ["a", "b", "c"], ["a"], ["./b", "a"]])
def test_a_job_replaces_its_own_files_and_removes_the_stale_ones(out, inputs):
    write(out, "scan", ["a", "b"], one="old", two="old")
    write(out, "scan", inputs, one="new")
    assert held(out) == {"one": "new"}


@pytest.mark.parametrize(("command", "inputs"), [("scan", ["run", "a"]), ("predict", ["run", "b"])])
def test_another_job_leaves_them(out, command, inputs):
    write(out, "predict", ["run", "a"], one="first", two="first")
    with console.collect_warnings() as warnings:
        write(out, command, inputs, one="second")
    assert "one.new.csv" in warnings[0]
    write(out, command, inputs, one="third")
    write(out, "predict", ["run", "a"], one="fourth", two="first")
    assert held(out) == {"one": "fourth", "two": "first", "one.new": "third"}


def test_a_file_that_two_jobs_made_alike_outlives_either(out):
    write(out, "export", ["a"], one="same")
    write(out, "export", ["b"], one="same")
    write(out, "export", ["a"], two="other")
    assert held(out) == {"one": "same", "two": "other"}


@pytest.mark.parametrize("edit", [TABLE + "2,owl\n", TABLE.replace("cat", "owl"), TABLE.removesuffix("1,dog\n")])
def test_an_edited_file_is_neither_replaced_nor_removed(out, edit):
    write(out, "export", ["run"], one=TABLE, two=TABLE)
    for path in out.glob("*.csv"):
        before = path.stat()
        path.write_text(edit)
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    for _ in range(2):
        write(out, "export", ["run"], one=TABLE)
        assert held(out) == {"one": edit, "two": edit, "one.new": TABLE}


@pytest.mark.parametrize("length", [0, 11])
def test_a_torn_file_is_mended(out, length):
    write(out, "export", ["run"], one=TABLE)
    os.truncate(out / "one.csv", length)
    write(out, "export", ["run"], one=TABLE)
    assert held(out) == {"one": TABLE}


@pytest.mark.parametrize("name", [".keras-selfish.json", ".keras-selfish-spare.json"])
def test_a_torn_record_costs_no_edit(out, name):
    write(out, "export", ["run"], one=TABLE)
    (out / "one.csv").write_text("mine")
    os.truncate(out / name, 9)
    write(out, "export", ["run"], one=TABLE)
    assert held(out) == {"one": "mine", "one.new": TABLE}


def test_a_project_that_has_moved_keeps_its_jobs(tmp_path):
    write(tmp_path / "a" / "out", "export", ["a/run"], one="old")
    shutil.copytree("a", "b", copy_function=shutil.copyfile)
    write(tmp_path / "b" / "out", "export", ["b/run"], one="new")
    assert held(tmp_path / "b" / "out") == {"one": "new"}


def test_a_folder_of_an_earlier_release_loses_nothing(out):
    for name in ("same", "edited", "other"):
        files.write_text(out / f"{name}.csv", "old")
    files.write_json(out / ".keras-selfish.json", {"export": ["same.csv", "edited.csv", "other.csv"]})
    os.utime(out / "edited.csv", (0, (out / ".keras-selfish.json").stat().st_mtime + 1))
    write(out, "export", ["run"], same="new", edited="new")
    assert held(out) == {"same": "new", "edited": "old", "edited.new": "new", "other": "old"}


def test_a_second_process_is_refused_and_a_failure_leaves_no_folder(out):
    with output_folder(out / "inner", "scan"), pytest.raises(InputError, match="Another process"):
        write(out / "inner", "predict", [], one="x")
    assert not out.exists()


def test_files_that_name_each_other_are_refused_together(out):
    files.write_text(out / "truth.csv", "mine")
    with pytest.raises(InputError, match=r"truth\.csv"), new_data_set(out, "simulate") as folder:
        for name in ("catalog.csv", "truth.csv"):
            files.write_text(folder / name, "ours")
    assert list(out.iterdir()) == [out / "truth.csv"] and held(out) == {"truth": "mine"}


def test_a_restart_spares_an_edited_result_of_a_run(out):
    with Ledger.of_run(out).staging(RESULTS) as stage:
        for name in ("labels.csv", "other.csv"):
            files.write_text(stage.folder / name, TABLE)
    (out / "labels.csv").write_text("mine")
    Ledger.of_run(out).remove(RESULTS)
    assert held(out) == {"labels": "mine"}
