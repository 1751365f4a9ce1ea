"""Several annotators: real crowds' classes, ratings and tags beside crowd-kit and cleanlab, and a million votes.

The method was chosen on the even rows of the real data and on other seeds, so the odd rows are scored apart.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
from scipy.stats import spearmanr

from benchmarks.harness import command, out_option, percent, print_table, real_data, remembered
from keras_selfish import relabel
from keras_selfish.data.scaling import unscaled
from keras_selfish.readers.arrays import from_arrays
from keras_selfish.readers.features import with_features
from keras_selfish.settings import DataSettings

GOLD_ROWS, GOLD_DRAWS, BUSY = 200, 20, 20
Answer = tuple[np.ndarray, np.ndarray, pd.Series]  # labels, confidence, and each annotator's quality


def read(name: str, out: Path) -> tuple[Any, pd.DataFrame, np.ndarray]:
    table, votes = (pd.read_csv(real_data("human-labels", out) / f"{name}{end}.csv.gz") for end in ("", "-votes"))
    x = table.text.tolist() if "text" in table else table.drop(columns=["noisy", "truth"]).to_numpy(np.float32)
    return x, votes, table.truth.to_numpy()


def agreement(votes: pd.DataFrame, labels: np.ndarray) -> pd.Series:
    return (votes.label == labels[votes.row]).groupby(votes.annotator).mean()


def crowd_kit(name: str, votes: pd.DataFrame) -> Answer:
    from crowdkit import aggregation

    chances = getattr(aggregation, name)().fit_predict_proba(votes.set_axis(["task", "worker", "label"], axis=1))
    labels = chances.sort_index().idxmax(axis=1).to_numpy()
    return labels, chances.sort_index().max(axis=1).to_numpy(), agreement(votes, labels)


def crowdlab(x: Any, votes: pd.DataFrame) -> Answer:
    """On out-of-fold logistic regression, fitted to the majority on the features that we use."""
    from cleanlab.multiannotator import get_label_quality_multiannotator, get_majority_vote_label
    from sklearn.linear_model import LogisticRegressionCV
    from sklearn.model_selection import cross_val_predict

    names, numbers = np.unique(votes.label, return_inverse=True)
    wide = votes.assign(label=numbers).pivot(index="row", columns="annotator", values="label")
    majority = get_majority_vote_label(wide, verbose=False)
    features = unscaled(with_features(from_arrays(x, majority, None), DataSettings()).x)[np.arange(len(wide))]
    features = features / np.linalg.norm(features, axis=1).mean()
    model = LogisticRegressionCV(Cs=[1, 10], cv=3, scoring="neg_log_loss", max_iter=300)
    chances = cross_val_predict(model, features, majority, method="predict_proba")
    found = get_label_quality_multiannotator(wide, chances, verbose=False)
    rows, people = found["label_quality"], found["annotator_stats"]
    return names[rows.consensus_label], rows.consensus_quality_score.to_numpy(), people.annotator_quality


def ours(x: Any, votes: pd.DataFrame) -> Answer:
    result = relabel(x, votes=votes)
    return result.labels, result.confidence, result.annotators.set_index("annotator").accuracy


def classes(name: str, out: Path) -> list[list[str]]:
    (x, votes, truth), lines = read(name, out), []
    counts = votes.annotator.value_counts()
    true_accuracy = agreement(votes, truth)[counts.index[counts >= BUSY]]
    methods: dict[str, Callable[[], Answer]] = {
        "Majority": partial(crowd_kit, "MajorityVote", votes),
        "Dawid-Skene": partial(crowd_kit, "DawidSkene", votes),
        "CROWDLAB": partial(crowdlab, x, votes),
        "Ours, votes alone": partial(ours, None, votes),
        "Ours, with features": partial(ours, x, votes),
    }
    for method, answer in methods.items():
        labels, confidence, quality = answer()
        right, rank = labels == truth, spearmanr(true_accuracy, quality[true_accuracy.index]).statistic
        lines.append(
            [name, method, *map(percent, (right.mean(), right[1::2].mean(), confidence.mean())), f"{rank:.2f}"]
        )
    return lines


def with_gold(out: Path) -> list[list[str]]:
    """LabelMe, with other gold rows each time. The other rows are scored."""
    (x, votes, truth), draws = read("labelme", out), []
    plain = relabel(x, votes=votes).labels == truth
    for seed in range(GOLD_DRAWS):
        gold = np.random.default_rng(seed).permutation(len(truth)) < GOLD_ROWS
        result = relabel(x, votes=votes, gold_label=np.where(gold, truth, None))
        right, said = np.mean((result.labels == truth)[~gold]), result.metrics["estimates"]["clean_after"]
        draws.append((plain[~gold].mean(), right, said["low"] <= right <= said["high"]))
    return [list(map(percent, np.mean(draws, axis=0)))]


def further_votes(out: Path) -> list[list[str]]:
    """From three votes a row, a tenth of the rows get their others too."""
    _, votes, truth = read("sentiment", out)
    rng = np.random.default_rng(1)
    first = votes.sample(frac=1, random_state=1).groupby("row").cumcount().sort_index() < 3
    start = relabel(None, votes=votes[first])
    choices = {"none": np.zeros(len(truth), bool), "at random": rng.random(len(truth)) < 0.1}
    choices["by next_vote_rank"] = start.to_frame().next_vote_rank.to_numpy() <= len(truth) / 10
    return [
        [name, percent(np.mean(relabel(None, votes=votes[first | chosen[votes.row]]).labels == truth))]
        for name, chosen in choices.items()
    ]


def made_up_ratings(seed: int) -> Iterator[tuple[str, Any, pd.DataFrame, np.ndarray]]:
    """Three votes on each row, from 12 annotators, and a feature."""
    rng = np.random.default_rng(seed)
    truth, rows = rng.normal(size=1000), np.repeat(np.arange(1000), 3)
    who, noise = np.argsort(rng.random((1000, 12)), axis=1)[:, :3].ravel(), rng.normal(size=3000)
    x, (bias, spread) = np.c_[truth + rng.normal(0, 0.7, 1000), rng.normal(size=1000)], rng.normal(0, 0.4, (2, 12))
    crowds = {
        "alike": (truth, truth[rows] + 0.5 * noise),
        "unlike": (truth, truth[rows] + bias[who] + 0.5 * np.exp(spread[who]) * noise),
        "too mild": (truth, 0.5 * truth[rows] + 0.3 * noise),
        "five stars": (truth, np.clip(truth[rows] + 0.3 * noise, -2, 2).round()),
        "prices": (np.exp(truth), np.exp(truth[rows]) * (1 + 0.2 * noise)),
    }
    for name, (true, values) in crowds.items():
        yield f"made up: {name}", x, pd.DataFrame({"row": rows, "annotator": who, "label": values}), true


def ratings(out: Path) -> list[list[str]]:
    lines = []
    for name, x, votes, truth in [("movie-ratings", *read("movie-ratings", out)), *made_up_ratings(202)]:
        odd = np.arange(len(truth)) % 2 == 1
        gold = np.isin(np.arange(len(truth)), np.random.default_rng(1).permutation(np.flatnonzero(~odd))[:GOLD_ROWS])
        rate = partial(relabel, votes=votes, task="regression")
        results = [rate(None), rate(x), rate(x, gold_label=np.where(gold, truth, np.nan))]
        guesses = [votes.groupby("row").label.mean().to_numpy(), *(result.labels for result in results)]
        tables = (result.to_frame() for result in results[1:])
        held = (percent(np.mean(((one.low <= truth) & (truth <= one.high))[odd])) for one in tables)
        lines.append([name, *(f"{np.sqrt(np.mean((one - truth)[odd] ** 2)):.4f}" for one in guesses), *held])
    return lines


def tags(out: Path) -> list[list[str]]:
    """Three annotators vote on each text, and the majority of its others stands for the truth."""
    table = pd.read_json(real_data("human-labels", out) / "emotions.jsonl.gz", lines=True)
    table, rng = table[table.votes.map(len) >= 6], np.random.default_rng(1)
    names, votes, truth = sorted({tag for its in table.truth for tag in its}), [], []

    def flags(lists: Any) -> np.ndarray:
        return np.array([[name in its for name in names] for its in lists])

    for row, its in enumerate(table.votes):
        order = rng.permutation(list(its)).tolist()
        votes += [(row, who, its[who]) for who in order[:3]]
        truth.append(flags(its[who] for who in order[3:]).mean(axis=0) >= 0.5)
    frame = pd.DataFrame(votes, columns=["row", "annotator", "label"])
    found = {"Majority": flags(frame.label).reshape(len(table), 3, -1).mean(axis=1) > 0.5}
    found["Ours, votes alone"] = flags(relabel(None, votes=frame).labels)
    found["Ours, with features"] = flags(relabel(table.text.tolist(), votes=frame).labels)
    return [[name, percent(2 * np.sum(one & truth) / (one.sum() + np.sum(truth)))] for name, one in found.items()]


def cost(count: int, out: Path) -> list[str]:
    """Five votes on each row, among ten classes, and 200 from each annotator."""
    rng, rows = np.random.default_rng(1), np.repeat(np.arange(count // 5), 5)
    who = (rng.integers(count // 200, size=count // 5)[:, None] + np.arange(5) * 7).ravel() % (count // 200)
    wrong = rng.random(count) < rng.beta(2, 6, count // 200)[who]
    labels = (rng.integers(10, size=count // 5)[rows] + wrong * rng.integers(1, 10, count)) % 10
    pd.DataFrame({"id": rows, "annotator": who, "label": labels}).to_csv(out / f"{count}.csv", index=False)
    spent = command("relabel", "--votes", out / f"{count}.csv", "--run", out / f"run-{count}", "--restart")
    return [f"{count:,}", f"{count // 200:,}", f"{spent['cpu_seconds']:.0f}", f"{spent['peak_gb']:.2f}"]


@click.command()
@click.argument("parts", nargs=-1)
@out_option
def main(parts: tuple[str, ...], out: Path) -> None:
    out = out / "votes"
    out.mkdir(parents=True, exist_ok=True)
    tables = {
        "classes": (
            ["Data", "Method", "% right", "on odd rows", "Mean confidence", "Rank correlation of annotators"],
            lambda: classes("labelme", out) + classes("sentiment", out),
        ),
        "gold": (["% right", "With gold", "% of intervals that hold it"], partial(with_gold, out)),
        "further": (["Further votes", "% right"], partial(further_votes, out)),
        "ratings": (
            ["RMSE", "Mean vote", "Votes alone", "With features", "And gold", "% in interval", "With gold"],
            partial(ratings, out),
        ),
        "tags": (["Emotions", "Micro-F1"], partial(tags, out)),
        "cost": (["Votes", "Annotators", "CPU seconds", "Peak GB"], lambda: [cost(n, out) for n in (250_000, 10**6)]),
    }
    for name in parts or tables:
        print_table(tables[name][0], remembered(out / f"{name}.json", tables[name][1]))


if __name__ == "__main__":
    main()
