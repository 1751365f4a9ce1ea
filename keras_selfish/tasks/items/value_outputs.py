"""What the results for numbers and tags share: the main table, the estimates in words, the report and the export."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, cast

import numpy as np

from keras_selfish import console
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.tables import write_table
from keras_selfish.data.tables.cells import value_text
from keras_selfish.exports.labels import write_labels
from keras_selfish.exports.original import Original
from keras_selfish.readers.truth import read_true_values
from keras_selfish.report.cards.base import Card
from keras_selfish.report.content import HOW_TO_MEASURE, Figure, Report, Unit
from keras_selfish.report.rows import RowGallery
from keras_selfish.tasks.items.state import ItemNotes, from_arrays
from keras_selfish.tasks.items.troubles import Troubles
from keras_selfish.tasks.items.values import ValueReduction
from keras_selfish.tasks.outputs import Answers, Evolve, Findings, Outputs
from keras_selfish.tasks.records import Outcome


@dataclass(frozen=True)
class Repairs:
    """Of all rows. Trusted ones keep their label, with full confidence."""

    labels: np.ndarray
    confidence: np.ndarray
    doubt: np.ndarray  # the log odds that the label which E2L saw is wrong


class ValueOutputs(Outputs):
    data: Dataset[Any]
    reduction: ClassVar[type[ValueReduction]]
    measure_name: ClassVar[str]
    unit: ClassVar[Unit]

    @abstractmethod
    def repair(self) -> Repairs: ...

    @abstractmethod
    def cells(self, values: np.ndarray) -> np.ndarray:
        """(N,) as the main table shows labels."""

    @abstractmethod
    def exported(self, values: np.ndarray) -> list[Any]:
        """The same, as `write_labels` takes them."""

    @abstractmethod
    def further_columns(self) -> dict[str, np.ndarray]: ...

    @abstractmethod
    def findings(self) -> Findings:
        """What this kind adds to the summary."""

    @abstractmethod
    def card(self) -> Card: ...

    @abstractmethod
    def scores(self, rows: np.ndarray, truth: np.ndarray) -> Findings:
        """What this kind adds to an evaluation."""

    def doubtful_gold(self) -> np.ndarray:
        return np.empty(0, np.int64)

    @property
    def best_guess(self) -> np.ndarray:
        return self.repairs.labels

    @property
    def tag_names(self) -> Sequence[str]:
        return ()

    @property
    def notes(self) -> ItemNotes:
        return cast(ItemNotes, self.outcome.members[0].notes)

    @cached_property
    def channel(self) -> Any:
        return from_arrays(self.reduction.channel_type, self.notes.channel)

    @cached_property
    def repairs(self) -> Repairs:
        return self.repair()

    @cached_property
    def troubles(self) -> Troubles:
        return Troubles(self.data, self.notes, self.of_new_rows)

    @cached_property
    def flags(self) -> dict[str, np.ndarray]:
        return self.troubles.flags(self.doubtful_gold())

    @cached_property
    def open_rows(self) -> np.ndarray:
        """The doubted rows, less those that have a label and nothing to judge it by."""
        rows = self.outcome.doubted
        return rows[~(self.troubles.no_evidence & self.data.labels.has_label)[rows]]

    @cached_property
    def first_given(self) -> np.ndarray:
        return cast(np.ndarray, self.unreviewed.labels.as_first_given())

    @cached_property
    def changed(self) -> np.ndarray:
        """From the user's own labels, whether E2L, a check or a verdict did it."""
        return cast(np.ndarray, self.data.labels.differ(self.first_given, self.repairs.labels))

    @cached_property
    def given_confidence(self) -> np.ndarray:
        labels = self.data.labels
        chances = np.exp(-np.logaddexp(0, self.repairs.doubt)) * ~labels.differ(self.first_given, labels.given)
        return np.where(labels.present(self.first_given), chances, np.nan)

    def describe(self) -> Findings:
        if self.notes.gold.warning and not self.of_new_rows:
            console.warn(self.notes.gold.warning)
        rows, own = self.outcome.doubted, self.findings()
        labelled, by_people = self.data.labels.labelled(rows), int(self.changed.sum() - self.changed[rows].sum())
        changes = f"Changed {self.changed[labelled].sum():,} of {len(labelled):,} labels"
        filled = f"{len(rows) - len(labelled):,} of {len(rows):,} rows, which had none."
        first = f"{changes}, and labelled {filled}" if len(labelled) else f"Gave a label to {filled}"
        sentences = [f"{changes}." if len(labelled) == len(rows) else first, *own.sentences]
        metrics: dict[str, Any] = {
            "task": self.data.labels.flag,
            "rows": len(self.data),
            "gold_rows": int(self.data.gold.sum()),
            "reviewed_rows": len(self.data.reviewed),
            "changed": int(self.changed.sum()),
            "flags": {flag: len(its) for flag, its in self.flags.items()},
        }
        if not self.of_new_rows:
            sentences += [f"Your own checks changed {by_people:,} more."] * bool(by_people) + self._estimates()
            metrics["estimates"] = self.outcome.assessment.figures | {"measure": self.measure_name}
        return Findings(sentences + self.troubles.sentences(self.flags), metrics | own.metrics, [])

    def write(self, folder: Path) -> list[Path]:
        columns = self._columns(self.cells(self.first_given), self.cells(self.repairs.labels))
        columns |= {name: columns[name].round(6) for name in ("confidence", "given_confidence")}
        cells = (map(value_text, one.tolist()) if one.dtype.kind == "f" else one for one in columns.values())
        write_table(folder / "labels.csv", list(columns), zip(*cells, strict=True))
        return [folder / "labels.csv"]

    def export(self, original: Original) -> Findings:
        paths = write_labels(
            original, self.exported(self.repairs.labels), self.exported(self.first_given), self.tag_names
        )
        return Findings([f"{self.changed.sum():,} of {len(self.data):,} rows have a new label."], {}, paths)

    def answers(self) -> Answers:
        table = self._columns(self.cells(self.first_given), self.cells(self.repairs.labels))
        labels = self.unreviewed.labels.in_given_form(self.repairs.labels)
        return Answers(labels, self.repairs.confidence, self.given_confidence, self.changed, table)

    def report(self, history: list[Outcome], evolve: Evolve) -> Report:
        gallery = RowGallery(
            data=self.data,
            unreviewed=self.unreviewed,
            card=self.card(),
            confidence=self.repairs.confidence,
            doubt=np.exp(-np.logaddexp(0, -self.repairs.doubt)) * self.data.labels.has_label,
            seed=self.config.seed,
            takes_verdicts=not self.of_new_rows,
            flags=self.flags,
            copies=self.troubles.copies,
            space=self.troubles.space,
        )
        figures, name = self.outcome.assessment.figures, self.measure_name
        if self.of_new_rows:
            return Report("", [], gallery=gallery)
        if figures["basis"] == "none":
            trust = [Figure(f"{name} now", None, note=HOW_TO_MEASURE, unit=self.unit)]
            return Report(
                "", [], trust, gallery=gallery, sample_note="About 200 checks of the random sample would measure it."
            )
        shown = {
            f"{name} now": "after",
            f"{name} of the given labels": "before",
            "Truth within its interval": "coverage",
        }
        trust = [
            Figure(title, one["value"], (one["low"], one["high"]), unit="share" if key == "coverage" else self.unit)
            for title, key in shown.items()
            if (one := figures.get(key))
        ]
        trust.append(
            Figure("Held-out gold rows", figures["held_out_gold_rows"], note="Behind every estimate", unit="count")
        )
        note = f"About {3 * figures['held_out_gold_rows']:,} more checks of the random sample would halve the interval."
        return Report("", [], trust, gallery=gallery, sample_note=note, restated=self._estimates()[:1])

    def proposed_label(self, row: int) -> str | None:
        return cast(str, self.data.labels.text(self.repairs.labels[row]))

    def evaluate(self, history: list[Outcome], truth: Path) -> Findings:
        rows = self.data.labels.labelled(self.outcome.doubted)
        rows = rows if len(rows) else self.outcome.doubted
        right = read_true_values(truth, self.data, rows)
        before, after = (self.score(values[rows], right) for values in (self.data.labels.given, self.best_guess))
        own = self.scores(rows, right)
        was, now = self._text(before), self._text(after)
        said = f"On {len(rows):,} non-gold labels, the {self.measure_name} was {was}, and is {now} now."
        metrics = {"rows": len(rows), "measure": self.measure_name, "before": before, "after": after}
        return Findings([said, *own.sentences], metrics | own.metrics, [])

    def score(self, values: np.ndarray, truth: np.ndarray) -> float:
        return float(self.reduction.measure(self.reduction.tallies(values, truth).mean(axis=0)))

    def _columns(self, given: np.ndarray, labels: np.ndarray) -> dict[str, np.ndarray]:
        rows, ranks = self.data.labels.labelled(self.outcome.doubted), np.full(len(self.data), None)
        ranks[rows[np.argsort(-self.repairs.doubt[rows], kind="stable")]] = range(1, len(rows) + 1)
        columns = {
            "id": self.data.ids,
            "given_label": given,
            "label": labels,
            "confidence": self.repairs.confidence,
            "given_confidence": self.given_confidence,
            "changed": self.changed,
            "suspect_rank": ranks,
        }
        return columns | self.troubles.columns(self.flags) | self.further_columns()

    def _text(self, value: float) -> str:
        return f"{value:.1%}" if self.unit == "share" else f"{value:,.4g}" if abs(value) < 1e4 else f"{value:,.0f}"

    def _estimates(self) -> list[str]:
        figures = self.outcome.assessment.figures
        if figures["basis"] == "none":
            sample = console.worded(
                "check the rows that `keras-selfish suggest-gold` picks, and pass them with --set data.gold_table=FILE",
                "check a few hundred rows drawn at random, and pass their right labels as gold_label=",
            )
            return [
                "Without a fair sample of gold that has its old labels too, nothing can say how good the labels are. "
                f"A mistake that the model shares stays hidden. To find out, {sample}."
            ]
        before, after = (
            "{} ({} to {})".format(*(self._text(figures[key][part]) for part in ("value", "low", "high")))
            for key in ("before", "after")
        )
        sentences = [
            f"Measured on {figures['held_out_gold_rows']:,} held-out gold rows: the {self.measure_name} was {before}, "
            f"and is {after} now."
        ]
        if figures["gain"]["high"] < 0:
            sentences.append("Relabelling did harm, as far as gold can tell. Keep the given labels.")
        elif figures["gain"]["low"] <= 0 and self.changed[self.outcome.doubted].any():
            sentences.append("This gold cannot tell whether relabelling helped.")
        return sentences
