"""Numbers and tags through the whole product."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import run

from keras_selfish import files, relabel
from keras_selfish.errors import InputError


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shell(line):
    return run(*line.split())


def houses(rows=300):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"area": rng.lognormal(4.5, 0.6, rows).round(1), "age": rng.integers(80, size=rows)})
    return table.assign(label=(3000 * table.area * np.exp(rng.normal(-table.age / 200, 0.1))).round().astype(int))


def tagged(rows=300):
    rng = np.random.default_rng(0)
    tags = rng.random((rows, 4)) < 0.35
    return tags + rng.normal(0, 0.12, tags.shape), tags


def review(*lines):
    pd.DataFrame(lines, columns=["id", "verdict", "label"]).to_csv("verdicts.csv", index=False)
    run("review", "--run", "run", "verdicts.csv")


def test_prices_from_corrupt_to_export():
    clean = houses()
    clean.to_csv("clean.csv", index=False)
    shell("corrupt --data clean.csv --task regression --noise decimal --rate 0.06 --out noisy")
    given = pd.read_csv("noisy/data.csv").label
    assert np.sum(given == 10 * clean.label) == np.sum(given != clean.label) == 18
    assert "--task regression" in run("check", "--data", "noisy/data.csv")
    assert "18 too large by a factor of 10" in shell("relabel --data noisy/data.csv --task regression --run run")
    found = pd.read_csv("run/labels.csv")
    assert found.label.equals(clean.label) and found.estimate.equals(clean.label)
    assert set(found.suspect_rank[given != clean.label]) == set(range(1, 19))
    shell("evaluate --run run --truth noisy/truth.csv")
    scores = files.read_json(Path("run/evaluation.json"))
    assert scores["before"] == pytest.approx(np.sqrt(np.mean((given - clean.label) ** 2)))
    assert (scores["after"], scores["wrong_changed"], scores["right_changed"]) == (0, 18, 0)

    review((0, "correct", "12345"))
    run("relabel", "--run", "run")
    shell("export --run run --out repaired")
    assert pd.read_csv("repaired/data.csv").label.tolist() == [12345, *clean.label[1:]]
    houses(600)[400:].drop(columns="label").to_csv("new.csv", index=False)
    shell("predict --run run --data new.csv --out new")
    new, truth = pd.read_csv("new/labels.csv"), houses(600).label[400:].to_numpy()
    assert 0.88 < np.mean((new.low <= truth) & (truth <= new.high)) < 1 and np.median(new.high / new.low) < 2.5


def test_tags_from_corrupt_to_export():
    x, tags = tagged()
    names = np.array(["bird", "cat", "dog", "=owl"])
    clean = pd.DataFrame(x, columns=list("abcd")).assign(label=["|".join(sorted(names[row])) for row in tags])
    clean.to_csv("clean.csv", index=False)
    shell("corrupt --data clean.csv --noise symmetric --rate 0.15 --out noisy")
    shell("suggest-gold --data noisy/data.csv --count 60")
    gold = pd.read_csv("gold.csv")
    gold.assign(label=clean.label[gold.id].replace("", "[]").to_numpy()).to_csv("gold.csv", index=False)
    assert "Measured on 60" in shell("relabel --data noisy/data.csv --set data.gold_table=gold.csv --run run")
    shell("evaluate --run run --truth noisy/truth.csv")
    scores = files.read_json(Path("run/evaluation.json"))
    assert scores["before"] < 0.88 and scores["after"] > 0.98
    by_tag, suspects = pd.read_csv("run/tags.csv"), pd.read_csv("run/suspects.csv")
    assert (by_tag.added + by_tag.removed).sum() == suspects.changed.sum() == scores["repaired"] + scores["spoiled"]
    assert suspects.doubt.is_monotonic_decreasing and "'=owl" in set(by_tag.tag)

    row = min(set(range(300)) - set(gold.id))
    review((row, "correct", "Dog|bird|cat"))
    shell("export --run run --out repaired")
    repaired = pd.read_csv("repaired/data.csv").label.str.lstrip("'").replace("[]", "").fillna("")
    repaired = repaired.map(lambda cell: "|".join(sorted(cell.split("|"))))
    assert repaired[row] == "bird|cat|dog" and np.mean(repaired == clean.label) > 0.95


def test_ratings_with_gold_in_python():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 3))
    truth = x[:, 0] + rng.normal(0, 0.5, 500)
    given, checked = truth + 1 + rng.normal(0, 0.5, 500), np.where(np.arange(500) < 200, truth, np.nan)
    result = relabel(x, given, gold_label=checked)
    table, truth = result.to_frame()[200:], truth[200:]
    assert np.sqrt(np.mean((table.estimate - truth) ** 2)) < 1.15 * 0.5 / np.sqrt(2)  # the best there is
    assert 0.91 < np.mean((table.low <= truth) & (truth <= table.high)) < 0.99
    assert result.changed[200:].sum() < 3 and np.array_equal(result.labels[:200], checked[:200])
    assert (
        result.metrics["estimates"]["before"]["low"] < np.hypot(1, 0.5) < result.metrics["estimates"]["before"]["high"]
    )


def test_predictions_alone():
    prices, (x, tags) = houses().label.to_numpy(), tagged()
    guesses = prices * np.random.default_rng(1).lognormal(0, 0.1, 300)
    result = relabel(None, np.r_[-999, -999, -999, 100 * prices[3], prices[4:]], pred_probs=guesses, task="regression")
    assert np.flatnonzero(result.changed).tolist() == [0, 1, 2, 3] and result.labels.dtype == prices.dtype
    np.testing.assert_allclose(result.labels, prices, rtol=0.4)
    np.testing.assert_allclose(result.predict(None, pred_probs=guesses[:9]).labels, guesses[:9], rtol=0.2)
    noisy = tags & (np.random.default_rng(1).random(tags.shape) > 0.2)
    result = relabel(None, noisy, pred_probs=x.clip(0, 1))
    assert result.labels.dtype == bool and np.mean(result.labels == tags) > 0.995


def test_a_run_keeps_its_kind():
    table = houses(60)
    relabel(table[["area"]][:50], table.label[:50], task="regression", run="run")
    assert relabel(table[["area"]], table.label, run="run").metrics["task"] == "regression"


@pytest.mark.parametrize("page", ["numbers.md", "tags.md"])
def test_the_tutorial_runs(page):
    houses(40).to_csv("prices.csv", index=False)
    houses(40).assign(label=["cat", "cat|dog"] * 20).to_csv("posts.csv", index=False)
    for line in re.findall(r"(?m)^keras-selfish (.*)", (Path(__file__).parents[1] / "docs" / page).read_text("utf-8")):
        shell(line)
    (exported,) = Path("repaired").glob("*.csv")
    assert exported.read_text() == Path(exported.name).read_text()


def test_no_network_takes_them():
    with pytest.raises(InputError, match="No network is trained on tags"):
        relabel(*tagged(), config="paper")
