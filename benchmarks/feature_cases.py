"""Feature vectors with real people's labels, and the harder cases that are made from them."""

import gzip
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import real_data
from keras_selfish.labels.noise import symmetric


@dataclass(frozen=True)
class Case:
    x: np.ndarray
    given: np.ndarray
    truth: np.ndarray
    gold_rows: int
    tuning_rows: int = 0  # the recipe was chosen on the scores of this many first rows, so no score counts them

    def gold(self, seed: int) -> np.ndarray:
        return np.random.default_rng(seed).permutation(len(self.x)) < self.gold_rows

    def scored(self, gold: np.ndarray | None = None) -> np.ndarray:
        return (np.arange(len(self.x)) >= self.tuning_rows) & (True if gold is None else ~gold)

    def take(self, rows: np.ndarray, gold_rows: int) -> "Case":
        return Case(self.x[rows], self.given[rows], self.truth[rows], gold_rows)

    def clean(self) -> "Case":
        return replace(self, given=self.truth)

    def flipped(self, rate: float, seed: int) -> "Case":
        return replace(self, given=symmetric(self.truth, rate, self.truth.max() + 1, np.random.default_rng(seed)))

    def small(self, seed: int) -> "Case":
        return self.take(np.random.default_rng(seed).permutation(np.flatnonzero(self.scored()))[:200], 40)

    def with_rare_class(self, seed: int) -> "Case":
        """One class is cut to 5% of the rows."""
        rows = np.random.default_rng(seed).permutation(np.flatnonzero(self.scored()))
        rare, others = rows[self.truth[rows] == seed], rows[self.truth[rows] != seed]
        return self.take(np.sort(np.r_[others, rare[: len(others) // 19]]), self.gold_rows)

    def squared(self, seed: int) -> "Case":
        """Two rows side by side, so that ten classes make a hundred. Each row is used once."""
        left, right = np.random.default_rng(seed).permutation(np.flatnonzero(self.scored())).reshape(2, -1)
        given, truth = (labels[left] * (self.truth.max() + 1) + labels[right] for labels in (self.given, self.truth))
        return Case(np.hstack([self.x[left], self.x[right]]), given, truth, self.gold_rows)


class Cases:
    """Embeddings are kept in `out`, as they take about 20 CPU minutes."""

    def __init__(self, out: Path) -> None:
        self._out, self._folder = out, real_data("human-labels", out)

    def human(self) -> dict[str, Case]:
        return {
            "CIFAR-10N worst": self.cifar("worst"),
            "CIFAR-10N aggregate": self.cifar("aggregate"),
            "LabelMe": self.labelme(),
            "AG News, E5": self.texts("ag-news", "e5", 4000),
            "AG News, n-grams": self.texts("ag-news", "ngrams", 4000),
            "Sentiment, E5": self.texts("sentiment", "e5", 2000),
        }

    def cifar(self, column: str) -> Case:
        with np.load(self._folder / "cifar-10n-lossless.npz") as data:
            x = self.embedded("cifar-dinov2", data["x"])
            return Case(x, *_numbered(data[column], data["clean"]), 500, 4000)

    def labelme(self) -> Case:
        table = _table(self._folder / "labelme.csv.gz")
        return Case(table.iloc[:, 2:].to_numpy(np.float32), *_numbered(table.noisy, table.truth), 150, 400)

    def texts(self, name: str, features: str, tuning_rows: int) -> Case:
        table = _table(self._folder / f"{name}.csv.gz")
        x = self.embedded(f"{name}-{features}", list(table.text))
        return Case(x, *_numbered(table.noisy, table.truth), 500, tuning_rows)

    def mnist(self, part: str = "train") -> Case:
        """Flat images. The recipes were chosen on the test images, under made-up noise."""
        images, labels = (
            np.frombuffer(gzip.decompress(next(real_data("mnist", self._out).glob(name)).read_bytes()), np.uint8)
            for name in (f"{part}-images*", f"{part}-labels*")
        )
        truth = labels[8:].astype(int)
        return Case(images[16:].reshape(-1, 784), truth, truth, 500)

    def embedded(self, name: str, items: list[str] | np.ndarray) -> np.ndarray:
        path = self._out / "embeddings" / f"{name}.npy"
        if not path.exists():
            from keras_selfish.data.ngrams import Ngrams
            from keras_selfish.models.backbones.photos import PhotoBackbone
            from keras_selfish.models.backbones.texts import TextBackbone

            makers = {"dinov2": PhotoBackbone, "e5": TextBackbone, "ngrams": lambda: Ngrams.fit(items)}
            features = makers[name.rpartition("-")[2]]().embed(items)
            path.parent.mkdir(parents=True, exist_ok=True)
            np.save(path, features)
        return np.load(path)


_table = cache(pd.read_csv)


def _numbered(given: np.ndarray, truth: np.ndarray) -> list[np.ndarray]:
    names = np.unique(np.asarray(truth, str))
    return [np.searchsorted(names, np.asarray(labels, str)) for labels in (given, truth)]
