import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import read_rows, run
from crowds import crowd, slipping

from keras_selfish import InputError, relabel

TRUTH = np.random.default_rng(1).integers(0, 3, 600)
X = 2.5 * np.eye(3)[TRUTH] + np.random.default_rng(2).normal(size=(600, 3))
PEOPLE = {f"good-{number}": slipping(0.12, 3) for number in range(5)} | {
    "sloppy": slipping(0.4, 3),
    "dice": slipping(2 / 3, 3),
    "lazy": lambda truth, rng: 0 * truth,
    "rebel": lambda truth, rng: (truth + 1) % 3,
    "mixer": lambda truth, rng: np.where(truth == 2, 1, truth),
}
VOTES = crowd(TRUTH, PEOPLE, 4)


def majority(votes):
    return pd.crosstab(votes.id, votes.label).to_numpy().argmax(axis=1)


def test_odd_annotators_are_named_and_do_no_harm():
    visitor = pd.DataFrame({"id": [0, 1, 2], "annotator": "visitor", "label": TRUTH[:3]})
    again = VOTES[VOTES.annotator == "good-0"].head(2)
    result = relabel(None, None, votes=pd.concat([again, VOTES, visitor]))
    table = result.annotators.set_index("annotator")
    remarks = {"rebel": "contrarian", "dice": "spammer", "lazy": "spammer", "visitor": "few votes"}
    assert table.remarks[list(remarks)].to_dict() == remarks
    assert table.remarks["good-0"] == "voted twice"
    assert set(table.remarks[[f"good-{number}" for number in range(1, 5)]]) == {""}
    assert table.confuses["mixer"].startswith("2 as 1 (")
    actual = (VOTES.label == TRUTH[VOTES.id]).groupby(VOTES.annotator).mean()
    assert actual.between(table.low[actual.index], table.high[actual.index]).all()
    right = result.labels == TRUTH
    assert right.mean() > np.mean(majority(VOTES) == TRUTH) + 0.15
    assert abs(result.confidence.mean() - right.mean()) < 0.03
    assert np.mean(~right[result.to_frame().next_vote_rank <= 60]) > 4 * np.mean(~right)


def test_features_settle_what_votes_leave_open_and_label_rows_without_votes():
    votes = crowd(TRUTH[:500], {name: slipping(0.3, 3) for name in "abcdef"}, 2)
    result = relabel(X, votes=votes)
    assert np.mean(result.labels[:500] == TRUTH[:500]) > 0.9 > 0.75 > np.mean(majority(votes) == TRUTH[:500])
    assert np.mean(result.labels[500:] == TRUTH[500:]) > 0.85
    wrong = pd.DataFrame({name: [1] for name in [*"abcdef", "stranger"]})
    assert result.predict([[1.5, 0, 0]]).labels.tolist() == [0]
    assert result.predict([[1.5, 0, 0]], votes=wrong).labels.tolist() == [1]


@pytest.mark.parametrize("twice", [600, 30])
def test_clean_votes_stay_where_the_features_overlap(twice):
    x = X + 1.5 * np.random.default_rng(3).normal(size=X.shape)
    votes = crowd(TRUTH, {name: slipping(0, 3) for name in "abcd"}, 2)
    votes = votes[(votes.id < twice) | ~votes.duplicated("id")]
    assert relabel(x, votes=votes).labels.tolist() == TRUTH.tolist()


def test_gold_overrules_a_crowd_that_is_mostly_wrong_and_measures_the_result():
    truth, checked = TRUTH % 2, np.arange(600) < 100
    votes = crowd(truth, {name: slipping(0.85 if name < "d" else 0.2, 2) for name in "abcde"}, 5)
    result = relabel(None, None, votes=votes, gold_label=np.where(checked, truth, np.nan))
    estimates, right = result.metrics["estimates"], np.mean((result.labels == truth)[~checked])
    assert right > 0.9
    assert estimates["clean_after"]["low"] <= right <= estimates["clean_after"]["high"]
    assert estimates["clean_before"]["high"] < 0.5


def test_gold_that_no_vote_foretells_is_not_foretold():
    """Each gold row has an annotator of its own, whose matrix would give its label away unless the row is left out."""
    rng = np.random.default_rng(4)
    votes = pd.DataFrame(
        {"id": np.repeat(np.arange(400), 3), "annotator": np.arange(1200) // 3 * 3 + np.arange(1200) % 3}
    )
    checked = np.where(np.arange(400) < 300, rng.integers(0, 2, 400), np.nan)
    result = relabel(None, None, votes=votes.assign(label=rng.integers(0, 2, 1200)), gold_label=checked)
    assert result.metrics["estimates"]["clean_after"]["value"] < 0.58


def test_lone_votes_are_judged_by_the_features_or_not_at_all():
    votes = crowd(TRUTH, {name: slipping(0.05, 3) for name in "abc"} | {"dice": slipping(2 / 3, 3)}, 1)
    assert relabel(X, votes=votes).annotators.remarks.tolist() == ["spammer", "", "", ""]
    alone = relabel(None, votes=votes)
    assert alone.annotators.accuracy.isna().all()
    assert not alone.changed.any()
    assert "cannot be compared" in alone.metrics["warnings"][0]


def test_confidence_holds_among_many_classes():
    truth = np.random.default_rng(5).integers(0, 60, 500)
    result = relabel(None, votes=crowd(truth, {name: slipping(0.3, 60) for name in "abcdef"}, 3))
    assert abs(result.confidence.mean() - np.mean(result.labels == truth)) < 0.04


def test_votes_are_not_for_a_network():
    with pytest.raises(InputError, match="Votes are repaired on features"):
        relabel(X, votes=VOTES, config="paper")


def test_a_run_from_votes_alone_takes_more_votes_and_verdicts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    VOTES[VOTES.annotator != "good-0"].to_csv("first.csv", index=False)
    VOTES.to_csv("all.csv", index=False)
    pd.DataFrame({"id": range(600), "label": TRUTH}).to_csv("truth.csv", index=False)
    assert "Annotators: 10" in run("check", "--votes", "all.csv")
    run("suggest-gold", "--votes", "all.csv", "--count", 20)
    assert "Contrarians, who do worse than chance: 'rebel'" in run("relabel", "--votes", "first.csv", "--run", "run")
    (tmp_path / "verdicts.csv").write_text(f"id,verdict,label\n7,correct,{(TRUTH[7] + 1) % 3}\n")
    run("review", "--run", "run", "verdicts.csv")
    assert f"{np.sum(VOTES.annotator == 'good-0')} more votes" in run("relabel", "--votes", "all.csv", "--run", "run")
    assert "round" not in run("relabel", "--run", "run")
    annotators, rows = read_rows(tmp_path / "run/annotators.csv"), read_rows(tmp_path / "run/labels.csv")
    assert list(annotators[0])[:5] == ["annotator", "votes", "accuracy", "low", "high"]
    assert (annotators[0]["annotator"], len(annotators)) == ("rebel", 10)
    assert rows[7]["label"] == str((TRUTH[7] + 1) % 3)
    run("evaluate", "--run", "run", "--truth", "truth.csv")
    assert json.loads((tmp_path / "run/evaluation.json").read_text())["annotator_rank_correlation"] > 0.8
    run("export", "--run", "run", "--out", "out")
    assert [row["label"] for row in read_rows(tmp_path / "out/labels.csv")] == [row["label"] for row in rows]
    run("predict", "--run", "run", "--votes", "all.csv", "--out", "new")
    assert np.mean([int(row["label"]) for row in read_rows(tmp_path / "new/labels.csv")] == TRUTH) > 0.9


def test_export_fills_the_gaps_of_a_label_column(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    labels = [str(label) * (row % 2) for row, label in enumerate(majority(VOTES)[:100])]
    pd.DataFrame(X[:100], columns=list("uvw")).assign(label=labels).to_csv("data.csv", index=False)
    VOTES[VOTES.id < 100].to_csv("votes.csv", index=False)
    run("relabel", "--data", "data.csv", "--votes", "votes.csv", "--run", "run")
    run("export", "--run", "run", "--out", "out")
    exported, kept = (pd.read_csv(path).label.tolist() for path in ("out/data.csv", "run/labels.csv"))
    assert exported == kept


def test_the_tutorial(tmp_path, monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "votes.md").read_text(encoding="utf-8")
    monkeypatch.chdir(tmp_path)
    VOTES[VOTES.id < 60].to_csv("votes.csv", index=False)
    texts = [f"a {['dull', 'fair', 'great'][label]} film, take {row}" for row, label in enumerate(TRUTH[:60])]
    pd.DataFrame({"text": texts}).to_csv("reviews.csv", index=False)
    for line in re.findall(r"(?m)^keras-selfish (.*)", page):
        run(*line.split())
    assert np.mean(pd.read_csv("runs/reviews/labels.csv").label == TRUTH[:60]) > 0.9
    assert len(read_rows(tmp_path / "runs/votes/annotators.csv")) == len(PEOPLE)
