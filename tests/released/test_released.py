"""Nothing that a release had is gone. Each JSON file here was recorded from one, and is never made again."""

import json
import tarfile
from contextlib import chdir
from pathlib import Path

import pytest
import surface

HERE = Path(__file__).parent
RELEASES = {path.stem: json.loads(path.read_text()) for path in sorted(HERE.glob("*.json"))}
for_each_release = pytest.mark.parametrize("release", RELEASES.values(), ids=RELEASES)


@pytest.fixture(scope="module")
def fresh(tmp_path_factory):
    with chdir(tmp_path_factory.mktemp("fresh")):
        return surface.journeys()


@for_each_release
def test_every_command_and_flag_is_still_there(release):
    assert surface.lacking(release["commands"], surface.commands()) == []


@for_each_release
def test_every_public_name_takes_its_arguments_in_their_places(release):
    now = surface.signatures()
    by_name = {name: [one for one in its if one != "*"] for name, its in release["signatures"].items()}
    assert surface.lacking(by_name, now) == []
    for name, its in release["signatures"].items():
        by_place = its[: [*its, "*"].index("*")]
        assert now[name][: len(by_place)] == by_place, name


@for_each_release
def test_every_file_key_and_column_is_still_written(release, fresh):
    lost = {name: surface.lacking(old, fresh[name]) for name, old in release["outputs"].items()}
    assert {name: its for name, its in lost.items() if its} == {}


@pytest.mark.parametrize(("number", "name"), [(1, "classes"), (2, "features")])
def test_a_new_run_has_all_that_a_stored_one_has(tmp_path, fresh, number, name):
    with tarfile.open(HERE.parent / "runs" / f"format-{number}.tar.gz") as archive:
        archive.extractall(tmp_path, filter="data")
    stored = surface.outputs(tmp_path / name)
    assert "estimates" in stored["metrics.json"]
    assert surface.lacking(stored, fresh["gold"]) == []
