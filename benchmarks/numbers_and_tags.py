"""The figures of docs/numbers.md and docs/tags.md, beside cleanlab on the same features.

The recipes were tuned on the even rows of the files of real labels, on the first 1,000 rows of each shuffled table, and
on other pairs of digits. This reports on the rest.
"""

import logging
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
from sklearn.datasets import load_digits
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge, RidgeCV
from sklearn.metrics import f1_score, root_mean_squared_error
from sklearn.model_selection import KFold, cross_val_predict
from sklearn.preprocessing import MultiLabelBinarizer, scale

from benchmarks.harness import DATA, out_option, percent, print_table, remembered
from keras_selfish import relabel
from keras_selfish.data.ngrams import Ngrams
from keras_selfish.labels import noise

GOLD_ROWS, DRAWS = 200, 3
RATINGS = ("movie-ratings", "politeness", "air-quality")
TABLES = {"diamonds": "price", "hotels": "avg_price_per_room", "wages": "wage", "credit": "Income"}
FOLDS = KFold(5, shuffle=True, random_state=0)
Case = tuple[np.ndarray, np.ndarray, np.ndarray]  # features, given labels and true ones


def features(table: pd.DataFrame) -> np.ndarray:
    if "text" in table:
        texts = table.text.to_numpy(object)
        return Ngrams.fit(texts).embed(texts)
    plain = pd.get_dummies(table.loc[:, (table.nunique() < 20) | (table.dtypes.map(lambda one: one.kind) != "O")])
    return np.asarray(scale(plain.astype(float).fillna(plain.median())))


@cache
def ratings(name: str) -> Case:
    table = pd.read_csv(DATA / "human-labels" / f"{name}.csv.gz")[1::2]
    return features(table.drop(columns=["noisy", "truth"])), table.noisy.to_numpy(float), table.truth.to_numpy(float)


def prices(name: str, rate: float) -> Case:
    table = pd.read_csv(DATA / "tables" / "overlapping" / f"{name}.csv.gz").dropna(subset=TABLES[name])
    table = table.sample(frac=1, random_state=0)[1000:].drop(columns=["id", "logwage"], errors="ignore")
    truth = table.pop(TABLES[name]).to_numpy(float)
    return features(table), noise.times_ten(truth, rate, np.random.default_rng(1)), truth


@cache
def tags(name: str) -> Case:
    if name == "digits":
        (pixels, digits), rng = load_digits(return_X_y=True), np.random.default_rng(1)
        pairs = rng.integers(len(digits), size=(4000, 2))
        truth = np.eye(10, dtype=bool)[digits[pairs]].any(axis=1)
        return pixels[pairs].reshape(len(pairs), -1) / 16, rng.random(truth.shape) < np.where(truth, 0.8, 0.02), truth
    table = pd.read_json(DATA / "human-labels" / f"{name}.jsonl.gz", lines=True)[1::2]
    flags = MultiLabelBinarizer().fit(table.truth)
    return features(table), flags.transform(table.noisy) > 0, flags.transform(table.truth) > 0


def gold_draws(truth: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The other rows, and `gold_label`."""
    for seed in range(DRAWS):
        others, checked = np.random.default_rng(seed).permutation(len(truth)) >= GOLD_ROWS, truth.astype(float)
        checked[others] = np.nan
        yield others, checked


def cleanlab_numbers(x: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Each label that it flags becomes its model's prediction."""
    from cleanlab.regression.learn import CleanLearning

    wide = x.shape[1] > 200
    model = Ridge(ridge_for(x, given).alpha) if wide else HistGradientBoostingRegressor(max_iter=30, learning_rate=0.2)
    found = CleanLearning(model, seed=0).find_label_issues(x, given)
    return np.where(found.is_label_issue, found.predicted_label, given)


def cleanlab_tags(x: np.ndarray, given: np.ndarray) -> np.ndarray:
    """Each tag that it flags is flipped."""
    from cleanlab.multilabel_classification.filter import find_multilabel_issues_per_class

    model, x = LogisticRegression(C=10, max_iter=300), x / np.sqrt(x.var(axis=0).sum())
    chances = np.column_stack(
        [cross_val_predict(model, x, one, cv=FOLDS, method="predict_proba")[:, 1] for one in given.T]
    )
    return given ^ find_multilabel_issues_per_class([np.flatnonzero(row).tolist() for row in given], chances, n_jobs=1)


def ridge_for(x: np.ndarray, given: np.ndarray) -> Ridge:
    return Ridge(RidgeCV(np.logspace(-2, 4, 13)).fit(x, given).alpha_)


def score_ratings(name: str) -> list[str]:
    x, given, truth = ratings(name)
    terms, draws = np.c_[given, cross_val_predict(ridge_for(x, given), x, given, cv=FOLDS)], []
    for others, checked in gold_draws(truth):
        line = LinearRegression().fit(terms[~others], truth[~others]).predict(terms[others])
        found, right = relabel(x, given, gold_label=checked, task="regression").to_frame()[others], truth[others]
        errors = [root_mean_squared_error(right, one) for one in (line, found.estimate)]
        draws.append([*errors, np.mean((found.low <= right) & (right <= found.high))])
    (line_error, error, _), held = np.mean(draws, axis=0), np.array(draws)[:, 2]
    alone = root_mean_squared_error(truth, relabel(x, given, task="regression").to_frame().estimate)
    return [*(f"{one:.3f}" for one in (alone, line_error, error)), f"{percent(held.min())} to {percent(held.max())}"]


def score_prices(name: str, repair: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> list[str]:
    (x, given, truth), wrong_share = prices(name, 0.06), []
    changed = repair(x, given) != given
    wrong_share += [changed[given != truth].mean(), changed[given == truth].mean(), np.mean(repair(x, truth) != truth)]
    return [" / ".join(map(percent, wrong_share))]


def micro_f1(truth: np.ndarray, found: np.ndarray) -> float:
    return float(f1_score(truth, found, average="micro"))


def score_tags(name: str) -> list[str]:
    x, given, truth = tags(name)
    alone, clean = (micro_f1(truth, relabel(x, labels).labels) for labels in (given, truth))
    gains = [
        micro_f1(truth[others], relabel(x, given, gold_label=checked).labels[others])
        - micro_f1(truth[others], given[others])
        for others, checked in gold_draws(truth)
    ]
    return [percent(alone), percent(clean), f"{100 * min(gains):+.1f} to {100 * max(gains):+.1f}"]


def peer_ratings(name: str) -> list[str]:
    x, given, truth = ratings(name)
    return [f"{root_mean_squared_error(truth, one):.3f}" for one in (given, cleanlab_numbers(x, given))]


def peer_tags(name: str) -> list[str]:
    x, given, truth = tags(name)
    return [percent(micro_f1(truth, one)) for one in (given, cleanlab_tags(x, given), cleanlab_tags(x, truth))]


@click.command()
@out_option
def main(out: Path) -> None:
    logging.getLogger("keras_selfish").setLevel(logging.WARNING)

    def table(header: list[str], names: Any, peer: Callable[[str], Any], ours: Callable[[str], Any]) -> None:
        def line(name: str) -> list[str]:
            parts = {"peer": peer, "ours": ours}.items()
            folder = out / "numbers-and-tags"
            return [
                name,
                *(cell for who, run in parts for cell in remembered(folder / f"{who}-{name}.json", partial(run, name))),
            ]

        print_table(header, map(line, names))

    (out / "numbers-and-tags").mkdir(parents=True, exist_ok=True)
    table(["RMSE", "Given", "cleanlab", "No gold", "Line", "Gold", "% within"], RATINGS, peer_ratings, score_ratings)
    table(
        ["% changed: wrong / right / of a clean table", "cleanlab", "Ours"],
        TABLES,
        partial(score_prices, repair=cleanlab_numbers),
        partial(score_prices, repair=lambda x, given: relabel(x, given, task="regression").labels),
    )
    header = ["Micro-F1", "Given", "cleanlab", "cleanlab, clean", "No gold", "Clean", "Gain with gold"]
    table(header, ("emotions", "xray-findings", "digits"), peer_tags, score_tags)


if __name__ == "__main__":
    main()
