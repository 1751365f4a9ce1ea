"""The default on real tables with no gold, beside cleanlab on a random forest's out-of-bag predictions."""

import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.metrics import average_precision_score, f1_score

from benchmarks.harness import out_option, percent, print_table, real_data, remembered
from keras_selfish import relabel

NOISES = ("clean", "even", "pairs")
_TEST_SHARE = 0.25
seed_option = click.option("--seed", default=200, show_default=True, help="Of the noise and the split.")


@click.group(help=__doc__)
def main() -> None:
    logging.getLogger("keras_selfish").setLevel(logging.ERROR)


def tables(out: Path) -> Iterator[tuple[str, str, pd.DataFrame, np.ndarray]]:
    folder = real_data("tables", out)
    for group, pattern in {"overlapping": "overlapping/*.csv.gz", "apart": "*.csv.gz"}.items():
        for path in sorted(folder.glob(pattern)):
            table = pd.read_csv(path).drop(columns="id", errors="ignore")
            yield group, path.name.split(".")[0], table.drop(columns="truth"), pd.factorize(table.truth, sort=True)[0]


def noised(truth: np.ndarray, noise: str, seed: int) -> np.ndarray:
    """`even` makes 20% of the labels wrong, and `pairs` turns 30% of every other class into the next."""
    rng, classes = np.random.default_rng(seed), truth.max() + 1
    if noise == "even":
        return np.where(rng.random(len(truth)) < 0.2, (truth + rng.integers(1, classes, len(truth))) % classes, truth)
    return np.where(
        (rng.random(len(truth)) < 0.3 * (noise == "pairs")) & (truth % 2 == 0), (truth + 1) % classes, truth
    )


def as_numbers(x: pd.DataFrame) -> np.ndarray:
    common = x.apply(
        lambda cells: cells if cells.dtype.kind in "if" else cells.where(cells.map(cells.value_counts()) > 9)
    )
    numbers = pd.get_dummies(common).astype(float)
    return numbers.fillna(numbers.median()).to_numpy()


def contest(x: pd.DataFrame, truth: np.ndarray, noise: str, seed: int) -> dict[str, Any]:
    from cleanlab.filter import find_label_issues

    given, numbers, rows = noised(truth, noise, seed), as_numbers(x), np.arange(len(x))
    chances = (
        RandomForestClassifier(min_samples_leaf=3, oob_score=True, random_state=0)
        .fit(numbers, given)
        .oob_decision_function_
    )
    peer = np.where(find_label_issues(given, chances, n_jobs=1), chances.argmax(axis=1), given)
    ours, alone = relabel(x, given), relabel(None, given, pred_probs=chances)
    sure = ours.changed & (ours.confidence > 0.9)
    found = {
        "right": [np.mean(labels == truth) for labels in (given, ours.labels, peer, alone.labels)],
        "sure": [sure.sum(), np.sum(sure & (ours.labels == truth))],
        "reading": ours.metrics["reading"]["chosen"],
    }
    if noise != "clean":
        doubts = (-ours.given_confidence, -chances[rows, given], alone.to_frame().suspect_rank.to_numpy(float) * -1)
        found["precision"] = [average_precision_score(given != truth, doubt) for doubt in doubts]
    return found


@main.command()
@out_option
@seed_option
def table(out: Path, seed: int) -> None:
    """Labels right afterwards, and the average precision of the suspects."""
    for noise in NOISES:
        results = {
            (group, name): remembered(
                out / "tables" / f"{name}-{noise}-{seed}.json", partial(contest, x, truth, noise, seed)
            )
            for group, name, x, truth in tables(out)
        }
        figures = {key: one["right"] + one.get("precision", []) for key, one in results.items()}
        lines = [[key[1], *map(percent, its), results[key]["reading"]] for key, its in figures.items()]
        for group in ("overlapping", "apart"):
            lines.append(
                [group, *map(percent, np.mean([its for key, its in figures.items() if key[0] == group], axis=0))]
            )
        precisions = ("AP", "AP, peer", "AP, pred_probs") * (noise != "clean")
        print_table((noise, "Given", "Ours", "Peer", "On its pred_probs", *precisions, "Reading"), lines)
        changed, right = np.sum([one["sure"] for one in results.values()], axis=0)
        click.echo(f"{right} of {changed} changes above a confidence of 0.9 were right.\n")


def downstream_scores(x: pd.DataFrame, truth: np.ndarray, noise: str, seed: int) -> list[float]:
    test, numbers = np.random.default_rng(seed + 1).random(len(x)) < _TEST_SHARE, as_numbers(x)
    given, scores = noised(truth, noise, seed)[~test], []
    for labels in (given, relabel(x[~test], given).labels):
        answers = HistGradientBoostingClassifier(max_iter=50).fit(numbers[~test], labels).predict(numbers[test])
        scores += [np.mean(answers == truth[test]), f1_score(truth[test], answers, average="macro")]
    return scores


@main.command()
@out_option
@seed_option
def downstream(out: Path, seed: int) -> None:
    """Boosted trees trained on the given and on the repaired labels, scored on clean test rows."""
    lines = []
    for noise in NOISES:
        scores = [
            remembered(
                out / "tables" / f"downstream-{name}-{noise}-{seed}.json",
                partial(downstream_scores, x, truth, noise, seed),
            )
            for _, name, x, truth in tables(out)
        ]
        lines.append([noise, *map(percent, np.mean(scores, axis=0))])
    print_table(("Noise", "Given: accuracy", "macro-F1", "Repaired: accuracy", "macro-F1"), lines)


def with_checks(x: pd.DataFrame, truth: np.ndarray, seed: int) -> list[float]:
    given, gold = noised(truth, "pairs", seed), np.random.default_rng(seed + 1).permutation(len(x)) < 50
    ways = ({"caution": "high"}, {"caution": "low"}, {"gold_label": np.where(gold, truth, np.nan)})
    return [np.mean((relabel(x, given, **way).labels == truth)[~gold]) for way in ways]


@main.command()
@out_option
@seed_option
def gold(out: Path, seed: int) -> None:
    """Whether 50 random checks find the better reading of flipped pairs."""
    results = {
        name: remembered(out / "tables" / f"gold-{name}-{seed}.json", partial(with_checks, x, truth, seed))
        for _, name, x, truth in tables(out)
    }
    results["mean"] = np.mean(list(results.values()), axis=0)
    print_table(
        ("Table", "Cautious", "Bold", "50 gold rows"), ([name, *map(percent, its)] for name, its in results.items())
    )


@main.command()
@out_option
@seed_option
@click.option("--only", multiple=True, default=["credit", "churn", "vehicle", "australian"], show_default=True)
def invariance(out: Path, seed: int, only: tuple[str, ...]) -> None:
    """Labels right under even noise, when the table is changed in ways that should not matter."""
    lines, rng = [], np.random.default_rng(seed)
    for name, x, truth in (its[1:] for its in tables(out) if its[1] in only):
        given, numeric, rows = noised(truth, "even", seed), x.select_dtypes("number").columns, np.arange(len(x))
        rescaled = x.assign(**{column: x[column] * 10.0 ** rng.integers(-3, 4) for column in numeric})
        huge = x.astype({numeric[0]: float})
        huge.loc[5, numeric[0]] = 1e9
        forms = [(x, rows), (rescaled, rows), (x[rng.permutation(x.columns)], rows), (huge, rows)]
        forms += [(x, rng.permutation(rows)), (x, np.tile(rows, 2))]
        repaired = (relabel(one.iloc[at].reset_index(drop=True), given[at]).labels == truth[at] for one, at in forms)
        lines.append([name, *(percent(right.mean()) for right in repaired)])
    print_table(("Table", "As it is", "Rescaled", "Columns shuffled", "A huge cell", "Rows shuffled", "Doubled"), lines)


if __name__ == "__main__":
    main()
