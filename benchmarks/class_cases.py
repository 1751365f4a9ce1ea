"""The noisy class-label data sets that the benchmarks run on."""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.harness import real_data
from keras_selfish.data.tables import write_table
from keras_selfish.settings import DataSettings
from keras_selfish.tasks.corrupt import corrupt


@dataclass(frozen=True)
class Case:
    source: str  # "mnist" or "cifar-10n"
    noise: str  # a kind that `corrupt` makes, or a column of CIFAR-10N's human labels
    rate: float
    gold: int

    @property
    def name(self) -> str:
        rate = f"-{100 * self.rate:.0f}" if self.noise in ("symmetric", "pair-flip") else ""
        return f"{self.source}-{self.noise}{rate}-gold-{self.gold}"

    @property
    def tuning_rows(self) -> int:
        """The recipe was chosen on this many of the first rows, so no score counts them. MNIST has a set apart."""
        return 10_000 if self.source == "cifar-10n" else 0

    def write(self, out: Path, seed: int) -> tuple[Path, Path]:
        """The data and its truth."""
        source, folder = real_data(self.source, out), out / "data" / f"{self.name}-seed-{seed}"
        if self.source == "cifar-10n":
            human = self.noise not in ("symmetric", "pair-flip")
            source = _cifar_table(source, self.noise if human else "clean", self.gold, folder / "source", seed)
            if human:
                return source, source.with_name("truth.csv")
        gold = self.gold if self.source == "mnist" else None
        made = corrupt(str(source), DataSettings(), self.noise, self.rate, folder, gold=gold, seed=seed)
        return made.data, made.truth


def _cifar_table(source: Path, column: str, gold_rows: int, folder: Path, seed: int) -> Path:
    with (source / "labels.csv").open(newline="") as file:
        records = list(csv.DictReader(file))
    gold = np.random.default_rng(seed).permutation(len(records)) < gold_rows
    rows = [
        (row, (source / record["file"]).resolve(), record["clean" if gold[row] else column], gold[row])
        for row, record in enumerate(records)
    ]
    write_table(folder / "data.csv", ["id", "file", "label", "gold"], rows)
    write_table(folder / "truth.csv", ["id", "label"], [(row, record["clean"]) for row, record in enumerate(records)])
    return folder / "data.csv"
