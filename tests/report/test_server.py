"""The server's guards, and the verdicts that it leaves on the disk, without a browser."""

import shutil
import socket

import numpy as np
import pytest
from blobs import blobs
from commands import read_rows, run
from report.samples import class_data, class_report
from report.serving import MemoryFolder

from keras_selfish import console, files
from keras_selfish.labels.base import Verdict
from keras_selfish.runs import pending, rounds
from keras_selfish.runs.folder import open_run
from keras_selfish.serve.app import MAX_REQUEST_BYTES, make_app
from keras_selfish.serve.folders import open_folder
from keras_selfish.serve.session import Session

TOKEN = {"Authorization": "Bearer key"}


@pytest.fixture
def client(tmp_path):
    data = class_data([0, 0, 1])
    session = Session(MemoryFolder(tmp_path, class_report(data, [1, 0, 1]), data))
    client = make_app(session, "key").test_client()
    client.ask = lambda route, **body: client.post(route, json={"result": session.result.stamp} | body, headers=TOKEN)
    return client


@pytest.fixture(scope="module")
def first_run(tmp_path_factory):
    folder, (x, given, *_) = tmp_path_factory.mktemp("served"), blobs(rows=60, gold=0, noise=0.1)
    np.savez(folder / "data.npz", x=x, y=given)
    run("relabel", "--run", folder / "run", "--data", folder / "data.npz")
    (folder / "own.csv").write_text("id,verdict,label\n0,correct,1\n1,correct,2\n2,correct,0\n")
    run("review", folder / "own.csv", "--run", folder / "run")
    run("relabel", "--run", folder / "run")
    return folder / "run"


@pytest.fixture
def folder(first_run, tmp_path, monkeypatch):
    """A run that has trained on three verdicts."""
    return shutil.copytree(first_run, tmp_path / "run")


def judge(session, *lines):
    session.judge(
        session.result, dict(zip(("id", "verdict", "label"), map(list, zip(*lines, strict=True)), strict=True))
    )


def test_every_route_needs_the_token_the_own_host_and_the_own_origin(client):
    routes = [rule.rule for rule in client.application.url_map.iter_rules()]
    refused = [{}, {"Authorization": "Bearer ké"}, TOKEN | {"Host": "localhost.example"}, TOKEN | {"Origin": "null"}]
    refused.append(TOKEN | {"Origin": "http://localhost:81"})
    for route in [*routes, "/labels.csv"]:
        for method in ("GET", "POST", "OPTIONS"):
            assert {client.open(route, method=method, headers=headers).status_code for headers in refused} == {403}
    tunnel = {"Host": "localhost:9000", "Origin": "http://localhost:9000"}
    assert client.get("/?token=key", headers=tunnel).status_code == 200
    assert {client.get(path, headers=TOKEN).status_code for path in ("/labels.csv", "/static/page.css")} == {404}


def test_bad_requests_are_refused_in_plain_text(client):
    query = {"queue": "main", "text": "", "equals": {}, "least": None, "sort": 0}
    assert np.frombuffer(client.ask("/list", **query).data, "<i4").tolist() == [0, 2, 1]
    answers = [client.ask("/entries", items=items) for items in ([3], [-1], ["0"], [0] * 101, None)]
    answers += [client.ask("/list", **query | odd) for odd in ({"queue": "x"}, {"equals": {"flags": 9}}, {"sort": "1"})]
    tables = (
        [],
        [["id"]],
        [["id", "verdict"], ["r0"]],
        [["id", "verdict"], ["r0", 1]],
        [["id", "verdict"], ["<b>", "reject"]],
    )
    answers += [client.ask("/judge", table=table) for table in tables]
    answers += [client.ask("/export", format="../up"), client.post("/verdicts", json=[], headers=TOKEN)]
    assert {(answer.status_code, answer.mimetype) for answer in answers} == {(400, "text/plain")}
    assert client.ask("/entries", result="older", items=[0]).status_code == 409
    assert client.ask("/judge", table="x" * MAX_REQUEST_BYTES).status_code == 413


def test_a_port_in_use_and_a_folder_without_a_run_are_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "--port 0" in run("serve", "--run", tmp_path, "--port", taken.getsockname()[1], expect=2)
    assert "There is no run" in run("serve", "--run", tmp_path, "--port", 0, "--no-browser", expect=2)


def test_verdicts_are_saved_while_a_command_holds_the_run_and_the_next_one_takes_them(folder):
    with open_run(folder, create=False):
        session = Session(open_folder(folder))
        judge(session, ("0", "correct", "2"), ("1", "gold", "2"))
        judge(session, ("2", "withdraw", ""), ("1", "correct", "0"))
    wanted = {Verdict("0", "correct", "2"), Verdict("1", "gold", "0")}
    last = pending.waiting(folder)[-1]
    left_by_a_killed_command = last.read_bytes()
    for _ in range(2):
        assert set(session.folder.held()) == wanted
        with open_run(folder, create=False) as opened:
            assert set(rounds.held_verdicts(opened).verdicts) == wanted and len(opened.rounds) == 3
        assert pending.waiting(folder) == []
        last.write_bytes(left_by_a_killed_command)


@pytest.mark.parametrize(
    ("damage", "named", "kept"),
    [("table", "round-2.csv", "012"), ("copy", "round-2.npz", "012"), ("released table", "'2' are lost", "01")],
)
def test_a_torn_review_is_named_and_the_run_goes_on_with_what_is_left(folder, damage, named, kept):
    table, copy = folder / "reviews" / "round-2.csv", folder / "reviews" / "round-2.npz"
    if damage == "released table":
        arrays = files.read_arrays(copy)
        files.write_arrays(copy, {name: arrays[name] for name in ("ids", "digests", "mask_ids", "masks")})
    torn = copy if damage == "copy" else table
    torn.write_bytes(torn.read_bytes()[:-12])
    with console.collect_warnings() as warnings:
        run("relabel", "--run", folder)
    assert named in " ".join(warnings)
    assert files.read_json(folder / "metrics.json")["reviewed_rows"] == len(kept)
    assert [row["label"] for row in read_rows(folder / "labels.csv")[: len(kept)]] == list("120")[: len(kept)]
