"""The results for tags: the repaired sets, the doubtful tags of all rows in one ranking, and a line for each tag."""

import dataclasses
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish.core.tags import decide
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.problems import quoted
from keras_selfish.data.rows import ComputedRows, chunks
from keras_selfish.data.scaling import block_rows
from keras_selfish.data.tables import write_table
from keras_selfish.labels.tags import NO_TAGS, TagLabels
from keras_selfish.report.cards.tags import TagCard
from keras_selfish.tasks.items.tags import TagReduction
from keras_selfish.tasks.items.value_outputs import Repairs, ValueOutputs
from keras_selfish.tasks.outputs import Answers, Findings

_SUSPECTS_OF_A_TAG = 100  # in `suspects.csv`, beside those that changed
_PROBABILITIES_WRITTEN = 2_000_000
_TINY = 1e-12


class TagOutputs(ValueOutputs):
    data: Dataset[TagLabels]
    reduction, measure_name, unit = TagReduction, "micro-F1", "share"

    @property
    def tag_names(self) -> list[str]:
        return self.data.labels.names

    @cached_property
    def chances(self) -> np.ndarray:
        """(N, tags)"""
        chances = (self.data.labels.given > 0).astype(np.float32)
        for rows in chunks(self.open_rows, block_rows(chances.shape)):
            chances[rows] = self.outcome.outputs[rows]
        return chances

    def repair(self) -> Repairs:
        given, figures = self.data.labels.given, self.outcome.assessment.figures
        labels, confidence, doubt = given.copy(), np.ones(len(given)), np.full(len(given), -np.inf)
        for rows in chunks(self.open_rows, block_rows(given.shape)):
            chances, old = self.chances[rows].astype(float), given[rows]
            new = decide(chances, old, figures["threshold"], np.array(figures["margin"]))
            labels[rows] = np.where((old >= 0) & (_chance_of(new, chances) < self.config.classes.threshold), old, new)
            confidence[rows] = _chance_of(labels[rows], chances).prod(axis=1)
            surprise = _TINY - np.log(np.maximum(_chance_of(old, chances), _TINY)).sum(axis=1)
            doubt[rows] = surprise + np.log(-np.expm1(-surprise))
        return Repairs(labels, confidence, doubt)

    def cells(self, values: np.ndarray) -> np.ndarray:
        packed = np.packbits(values > 0, axis=1)
        keys = np.ascontiguousarray(packed).view(f"V{packed.shape[1]}")[:, 0]
        _, firsts, set_of = np.unique(keys, return_index=True, return_inverse=True)
        texts = map(self.data.labels.text, values[firsts])
        return np.array(["" if text == NO_TAGS else text for text in texts], object)[set_of]

    def exported(self, values: np.ndarray) -> list[Any]:
        return [None if value[0] < 0 else self.data.labels.listed(value) for value in values]

    def further_columns(self) -> dict[str, np.ndarray]:
        old, new = self.first_given > 0, self.repairs.labels > 0
        return {"added": self.cells(new & ~old), "removed": self.cells(old & ~new)}

    def findings(self) -> Findings:
        lines = self._by_tag
        added, removed = (sum(line[key] for line in lines) for key in ("added", "removed"))
        busiest = sorted(
            (one for one in lines if one["added"] or one["removed"]), key=lambda one: -one["added"] - one["removed"]
        )
        most = ", ".join(f"{quoted(one['tag'])} (+{one['added']:,}, -{one['removed']:,})" for one in busiest[:3])
        sentences = [f"Tags added: {added:,}. Tags removed: {removed:,}. Most were of {most}."] * bool(busiest)
        return Findings(sentences, {"tags": self.tag_names, "added": added, "removed": removed}, [])

    def write(self, folder: Path) -> list[Path]:
        write_table(folder / "tags.csv", list(self._by_tag[0]), (list(line.values()) for line in self._by_tag))
        write_table(folder / "suspects.csv", ["id", "tag", "error", "doubt", "changed"], self._suspects())
        paths = [*super().write(folder), folder / "tags.csv", folder / "suspects.csv"]
        if self.chances.size > _PROBABILITIES_WRITTEN:
            return paths
        lines = zip(self.data.ids, *self.chances.astype(float).round(6).T, strict=True)
        write_table(folder / "probabilities.csv", ["id", *(f"p_{name}" for name in self.tag_names)], lines)
        return [*paths, folder / "probabilities.csv"]

    def answers(self) -> Answers:
        return dataclasses.replace(super().answers(), probabilities=self.chances, classes=np.array(self.tag_names))

    def card(self) -> TagCard:
        chances, blank = ComputedRows(self.chances.shape, self.chances.__getitem__), self.first_given[:, 0] < 0
        return TagCard(self.tag_names, self.first_given > 0, self.repairs.labels > 0, chances, blank)

    def scores(self, rows: np.ndarray, truth: np.ndarray) -> Findings:
        old, new = self.data.labels.given[rows] > 0, self.repairs.labels[rows] > 0
        right = truth[:, : old.shape[1]] > 0
        metrics = {
            "baseline": self.score(self.outcome.baseline[rows] > 0.5, truth),
            "repaired": int(np.sum((old != new) & (new == right))),
            "spoiled": int(np.sum((old != new) & (old == right))),
        }
        said = "Tags repaired: {repaired:,}. Tags spoiled: {spoiled:,}. The model alone has {baseline:.1%}.".format(
            **metrics
        )
        return Findings([said], metrics, [])

    @cached_property
    def _by_tag(self) -> list[dict[str, Any]]:
        """Over the doubted rows that have a label; the tags with the most expected errors first."""
        rows = self.data.labels.labelled(self.outcome.doubted)
        old, new, chances = self.data.labels.given[rows] > 0, self.repairs.labels[rows] > 0, self.chances[rows]
        counts = {"given": old, "now": new, "added": new & ~old, "removed": old & ~new}
        columns = {"tag": self.tag_names} | {name: one.sum(axis=0).tolist() for name, one in counts.items()}
        expected = {"expected_missed": chances * ~old, "expected_wrong": (1 - chances) * old}
        columns |= {name: one.sum(axis=0, dtype=float).round(1).tolist() for name, one in expected.items()}
        lines: list[dict[str, Any]] = [
            dict(zip(columns, line, strict=True)) for line in zip(*columns.values(), strict=True)
        ]
        return sorted(lines, key=lambda line: -line["expected_missed"] - line["expected_wrong"])

    def _suspects(self) -> list[tuple[Any, ...]]:
        rows, lines = self.data.labels.labelled(self.open_rows), []
        for tag, name in enumerate(self.tag_names):
            old = self.data.labels.given[rows, tag]
            doubt, changed = (
                1 - _chance_of(old, self.chances[rows, tag].astype(float)),
                old != self.repairs.labels[rows, tag],
            )
            shown = np.lexsort((-doubt, ~changed))[: changed.sum() + min(_SUSPECTS_OF_A_TAG, len(rows) // 10)]
            lines += [
                (self.data.ids[rows[at]], name, "wrong" if old[at] else "missed", round(doubt[at], 6), changed[at])
                for at in shown.tolist()
            ]
        return sorted(lines, key=lambda line: -line[3])


def _chance_of(labels: np.ndarray, chances: np.ndarray) -> np.ndarray:
    return np.where(labels > 0, chances, 1 - chances)
