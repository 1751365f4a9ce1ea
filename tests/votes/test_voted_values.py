import json

import numpy as np
import pandas as pd
import pytest
from commands import read_rows, run
from crowds import crowd, scattering

from keras_selfish import relabel

TRUTH = np.random.default_rng(0).normal(size=500)
X = np.c_[TRUTH + np.random.default_rng(1).normal(0, 0.5, 500), np.random.default_rng(2).normal(size=500)]


def rmse(values, truth=TRUTH):
    return np.sqrt(np.mean((np.asarray(values) - truth) ** 2))


def test_raters_habits_are_found_and_named():
    people = {f"good-{number}": scattering(0.3) for number in range(5)} | {
        "high": scattering(0.3, bias=1),
        "low": scattering(0.3, bias=-1),
        "sloppy": scattering(0.9),
        "dice": scattering(1, gain=0),
        "rebel": scattering(0.3, gain=-1),
    }
    votes = crowd(TRUTH, people, 4)
    result = relabel(None, None, votes=votes)
    table, rows = result.annotators.set_index("annotator"), result.to_frame()
    assert list(table)[:5] == ["votes", "bias", "spread", "low", "high"]
    remarks = {"high": "biased", "low": "biased", "sloppy": "careless", "dice": "spammer", "rebel": "contrarian"}
    assert table.remarks[table.remarks != ""].to_dict() == remarks
    assert table.bias["high"] == pytest.approx(1, abs=0.1)
    assert table.spread["good-0"] == pytest.approx(0.3, abs=0.05)
    assert rmse(result.labels) < rmse(votes.groupby("id").label.mean()) / 2
    assert 0.9 < np.mean((rows.low <= TRUTH) & (rows.high >= TRUTH)) < 0.98


@pytest.mark.parametrize(
    ("truth", "way"),
    [
        (TRUTH, scattering(0.4, gain=0.5)),
        (TRUTH, lambda truth, rng: (truth + rng.normal(0, 0.2, len(truth))).round()),
        (np.exp(TRUTH), lambda truth, rng: truth * rng.normal(1, 0.2, len(truth))),
    ],
    ids=["too mild", "whole numbers", "prices"],
)
def test_alike_raters_are_no_worse_than_their_mean(truth, way):
    votes = crowd(truth, dict.fromkeys("abcdefgh", way), 3)
    result = relabel(X, votes=votes, task="regression")
    assert rmse(result.labels, truth) < 1.03 * rmse(votes.groupby("id").label.mean(), truth)


def test_copied_numbers_keep_every_digit_despite_slips():
    truth = (1000 + 100 * TRUTH).round(2)
    votes = crowd(truth, dict.fromkeys("abcde", lambda truth, rng: truth), 3).sort_values("id", ignore_index=True)
    votes.loc[::30, "label"] *= 10
    votes.loc[4::30, "label"] = -999
    assert relabel(X, votes=votes).labels.tolist() == truth.tolist()


def test_gold_stretches_a_mild_crowd():
    votes = crowd(TRUTH, dict.fromkeys("abcd", scattering(0.15, bias=0.5, gain=0.5)), 3)
    result = relabel(None, None, votes=votes, gold_label=np.where(np.arange(500) < 150, TRUTH, np.nan))
    rows, after = result.to_frame()[150:], result.metrics["estimates"]["after"]
    assert after["low"] < rmse(rows.label, TRUTH[150:]) < min(0.2, after["high"])
    assert np.mean((rows.low <= TRUTH[150:]) & (TRUTH[150:] <= rows.high)) > 0.9


def test_tags_that_some_annotators_miss_are_kept():
    truth = np.random.default_rng(3).random((400, 4)) < 0.3

    def missing(rates):
        def vote(truth, rng):
            flags = truth & (rng.random(truth.shape) > rates) | (rng.random(truth.shape) < 0.01)
            return [np.array(list("wxyz"))[row].tolist() for row in flags]

        return vote

    votes = crowd(truth, {"a": missing(0.05), "b": missing(0.7), "c": missing(0.7), "d": missing([0, 0, 0, 0.9])}, 3)
    result = relabel(None, None, votes=votes)
    found = np.array([[tag in tags for tag in "wxyz"] for tags in result.labels])
    plain = votes.label.apply(lambda tags: pd.Series([tag in tags for tag in "wxyz"])).groupby(votes.id).mean() > 0.5
    assert np.sum(found != truth) < np.sum(plain.to_numpy() != truth) / 2
    assert result.annotators.set_index("annotator").confuses["d"].startswith("z as no z")


@pytest.mark.parametrize(
    ("labels", "noise"),
    [(TRUTH.round(3) + 9, "decimal"), (np.where(TRUTH > 0, "a", np.where(X[:, 1] > 0, "b", "a|b")), "missed")],
    ids=["numbers", "tags"],
)
def test_from_corrupt_to_export(tmp_path, monkeypatch, labels, noise):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"u": X[:, 0], "v": X[:, 1], "label": labels})[:200].to_csv("right.csv", index=False)
    making = ("--noise", noise, "--rate", 0.1, "--annotators", 6, "--gold", 30, "--paired")
    assert "of 600 votes" in run("corrupt", "--data", "right.csv", "--out", "made", *making)
    run("relabel", "--data", "made/data.csv", "--votes", "made/votes.csv", "--run", "run")
    assert read_rows(tmp_path / "run/annotators.csv")[0]["annotator"] in ("annotator-5", "annotator-6")
    run("evaluate", "--run", "run", "--truth", "made/truth.csv")
    assert json.loads((tmp_path / "run/evaluation.json").read_text())["annotator_rank_correlation"] > 0.7
    run("export", "--run", "run", "--out", "out")
    exported = pd.read_csv("out/data.csv").label
    assert np.mean(exported == labels[:200]) > 0.9
    run("predict", "--run", "run", "--data", "right.csv", "--out", "new")
