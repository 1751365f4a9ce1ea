"""The results for class labels: `labels.csv`, the report and the scores."""

import dataclasses
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import console
from keras_selfish.core import intervals
from keras_selfish.core.calibration import temper
from keras_selfish.core.frames import one_hot
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.problems import some
from keras_selfish.data.rows import Rows, chunks
from keras_selfish.data.scaling import block_rows
from keras_selfish.data.tables import write_table
from keras_selfish.exports.classes import write_classes
from keras_selfish.exports.original import Original
from keras_selfish.labels.classes import UNLABELLED, ClassLabels
from keras_selfish.readers.truth import read_true_classes
from keras_selfish.report.content import Report
from keras_selfish.tasks.classes import measured, telling
from keras_selfish.tasks.classes.decisions import (
    Decisions,
    calibration_error,
    decide,
    most_likely,
    noise_counts,
    noise_matrix,
    score_labels,
)
from keras_selfish.tasks.classes.notes import ClassNotes
from keras_selfish.tasks.classes.shown import Shown
from keras_selfish.tasks.classes.sizes import ClassSizes
from keras_selfish.tasks.outputs import Answers, Evolve, Findings, Outputs
from keras_selfish.tasks.records import Outcome

_MATRIX_CLASSES = 128  # with more, the files list no matrix
_PROBABILITIES_WRITTEN, _PROBABILITIES_KEPT = 2 * 10**6, 2 * 10**8  # rows × classes, in a file and in a `Result`


class ClassOutputs(Outputs):
    data: Dataset[ClassLabels]

    @cached_property
    def decisions(self) -> Decisions:
        return self._decide(self.outcome)

    @property
    def protected(self) -> np.ndarray:
        return self.data.labels.lacking_in(self.data.gold)

    @cached_property
    def figures(self) -> dict[str, Any]:
        figures, rows, decisions = self.outcome.assessment.figures, self.outcome.doubted, self.decisions
        if figures.get("basis") in ("none", "bounds") and not self.of_new_rows:
            model = figures.get("primary_alone", intervals.bounded(0, 0, 1))
            expected = np.stack([decisions.given_confidence[rows], decisions.confidence[rows]])
            predicted = most_likely(self.outcome.baseline, rows)
            figures = figures | measured.from_bounds(
                model, decisions.given[rows], decisions.labels[rows], predicted, expected
            )
        return figures

    @cached_property
    def flags(self) -> dict[str, np.ndarray]:
        """The rows that have each flag."""
        return {}

    def describe(self) -> Findings:
        self._warn_of_limits()
        metrics: dict[str, Any] = {
            "rows": len(self.data),
            "gold_rows": int(self.data.gold.sum()),
            "reviewed_rows": len(self.data.reviewed),
            "changed": int(self.decisions.changed.sum()),
            "classes": self.data.labels.names,
        }
        if not self.of_new_rows:
            metrics["estimates"] = self.figures | self._noise_matrix()
        first, *others = telling.describe(self.decisions, self.outcome, self.figures)
        sizes = ClassSizes.of(self.data.labels.names, self.decisions)
        if not self.of_new_rows:
            sizes.warn_if_shrunk()
        return Findings([first, *sizes.sentences(), *others], metrics | {"class_sizes": sizes.metrics()}, [])

    def write(self, folder: Path) -> list[Path]:
        columns = self._columns(np.array([*self.data.labels.names, ""], object))
        columns |= {name: _rounded(columns[name]) for name in ("confidence", "given_confidence")}
        write_table(folder / "labels.csv", list(columns), zip(*columns.values(), strict=True))
        names = self.data.labels.names
        if len(self.data) * len(names) > _PROBABILITIES_WRITTEN:
            return [folder / "labels.csv"]
        lines = zip(self.data.ids, *self.probabilities().astype(float).round(6).T, strict=True)
        write_table(folder / "probabilities.csv", ["id", *(f"p_{name}" for name in names)], lines)
        return [folder / "labels.csv", folder / "probabilities.csv"]

    def probabilities(self) -> np.ndarray:
        """(N, classes). A trusted row's label is certain."""
        labels, power = self.data.labels, self.outcome.assessment.figures["confidence_power"]
        chances, posteriors = (
            one_hot(labels.given, len(labels.names)),
            labels.without_ruled_out(self._posteriors(self.outcome)),
        )
        for rows in chunks(self.outcome.doubted, block_rows(chances.shape)):
            chances[rows] = temper(posteriors[rows], power)
        return chances

    def export(self, original: Original) -> Findings:
        paths = write_classes(original, self.unreviewed.labels, self.decisions.labels)
        return Findings([f"{self.decisions.changed.sum():,} of {len(self.data):,} rows have a new label."], {}, paths)

    def answers(self) -> Answers:
        decisions, labels = self.decisions, self.unreviewed.labels
        values = labels.in_given_form(np.arange(len(labels.names)))
        shown = np.array([*(values.tolist() if values.ndim == 1 else labels.names), None], object)
        return Answers(
            labels.in_given_form(decisions.labels),
            decisions.confidence,
            decisions.given_confidence,
            decisions.changed,
            self._columns(shown),
            probabilities=self.probabilities() if len(self.data) * len(values) <= _PROBABILITIES_KEPT else None,
            classes=values if values.ndim == 1 else np.arange(len(values)),
        )

    def report(self, history: list[Outcome], evolve: Evolve) -> Report:
        shown = Shown(
            data=self.data,
            unreviewed=self.unreviewed,
            decisions=self.decisions,
            doubted=self.outcome.doubted,
            posteriors=self.data.labels.without_ruled_out(self._posteriors(self.outcome)),
            power=self.outcome.assessment.figures["confidence_power"],
            flags=self.flags,
            copies=self._copies,
            gold_chances=self._gold_chances(),
            seed=self.config.seed,
            takes_verdicts=not self.of_new_rows,
            deciding=self._deciding(),
            space=self._space(),
        )
        report = telling.build_report(shown, evolve, self.outcome, self.figures, history)
        in_a_table = ClassSizes.of(self.data.labels.names, self.decisions).sentences() if report.diagnostic else []
        return dataclasses.replace(report, support_steps=self.support_frames, restated=[*report.restated, *in_a_table])

    def proposed_label(self, row: int) -> str | None:
        return self.data.labels.names[self.decisions.labels[row]]

    def evaluate(self, history: list[Outcome], truth: Path) -> Findings:
        rows, decisions, classes = self.outcome.doubted, self.decisions, len(self.data.labels.names)
        right, given = read_true_classes(truth, self.data)[rows], self.data.labels.given[rows]
        ours = score_labels(decisions.labels[rows], given, right)
        baseline = score_labels(most_likely(history[0].baseline, rows), given, right)
        metrics = {
            "rows": len(rows),
            "noise_matrix": noise_matrix(noise_counts(right, given, classes)).round(6).tolist()
            if classes <= _MATRIX_CLASSES
            else None,
            "clean_before": float(np.mean(given == right)),
            "selfish_evolution": ours,
            "baseline": baseline,
            "clean_by_super_epoch": [float(np.mean(self._decide(o).labels[rows] == right)) for o in history],
            "calibration_error": calibration_error(decisions.confidence[rows], decisions.labels[rows] == right),
        }
        sentences = [
            f"Of {len(rows):,} non-gold labels, {metrics['clean_before']:.2%} were right and {ours['clean']:.2%} are "
            f"now: {ours['repaired']:,} repaired, {ours['spoiled']:,} spoiled.",
            f"The baseline, the first primary model's own output, gets {baseline['clean']:.2%} right.",
        ]
        return Findings(sentences, metrics, [])

    def _columns(self, names: np.ndarray) -> dict[str, np.ndarray]:
        """`names` ends with what stands for no label."""
        suspects, ranks = self.decisions.suspects(self.outcome.doubted), np.full(len(self.data), None)
        ranks[suspects] = range(1, len(suspects) + 1)
        return {
            "id": self.data.ids,
            "given_label": names[self.decisions.given],
            "label": names[self.decisions.labels],
            "confidence": self.decisions.confidence,
            "given_confidence": self.decisions.given_confidence,
            "changed": self.decisions.changed,
            "suspect_rank": ranks,
        }

    def _noise_matrix(self) -> dict[str, Any]:
        """Of the run's own changes. Its intervals allow only for how few rows a class has."""
        rows, classes = self.outcome.doubted, len(self.data.labels.names)
        if classes > _MATRIX_CLASSES:
            return {"noise_matrix": None}
        hits = noise_counts(self.decisions.labels[rows], self.decisions.given[rows], classes)
        low, high = intervals.share_bounds(hits, hits.sum(axis=1, keepdims=True))
        parts = {"value": noise_matrix(hits), "low": low, "high": high}
        return {"noise_matrix": {name: part.round(6).tolist() for name, part in parts.items()}}

    @cached_property
    def _copies(self) -> np.ndarray:
        return np.empty((2, 0), np.int64)

    def _deciding(self) -> np.ndarray | None:
        """(N,) above 0 for the rows whose verdicts would tell noise from overlap."""
        return None

    def _space(self) -> Rows | None:
        """In which the page finds similar rows, if not among the inputs."""
        return None

    def _gold_chances(self) -> dict[int, np.ndarray]:
        """What the model makes of flagged gold rows, had it never seen their labels."""
        return {}

    def _posteriors(self, outcome: Outcome) -> Rows:
        return outcome.outputs

    def _warn_of_limits(self) -> None:
        labels, notes = self.data.labels, self.outcome.members[0].notes
        if lacking := [labels.names[index] for index in self.protected]:
            console.warn(f"Gold has no row of these classes, so rows that carry them keep their label: {some(lacking)}")
        if self.of_new_rows or not isinstance(notes, ClassNotes):
            return
        if notes.gold_warning is not None:
            console.warn(str(notes.gold_warning))
        if notes.untrained:
            console.warn("train.epochs is 0 and no trained model was given, so every label was kept.")
        if notes.came_trained:
            console.warn("The model came trained. If it has seen the gold rows, the estimates are too good.")
        if notes.hidden_matrix is not None:
            console.warn(
                "The model has memorised the given labels. That hides wrong ones, also from the estimates. "
                "An untrained model, or an earlier state of this one, may repair more."
            )

    def _decide(self, outcome: Outcome) -> Decisions:
        """Changes count from the user's own labels, whether E2L, a check or a verdict made them."""
        labels, own = self.data.labels, self.unreviewed.labels.as_first_given()
        power, threshold = outcome.assessment.figures["confidence_power"], self.config.classes.threshold
        posteriors = labels.without_ruled_out(self._posteriors(outcome))
        decisions = decide(posteriors, outcome.doubted, power, labels.given, self.protected, threshold)
        overruled = own != labels.given
        decisions.given_confidence[overruled] = np.where(own[overruled] == UNLABELLED, np.nan, 0)
        return dataclasses.replace(decisions, given=own)


def _rounded(chances: np.ndarray) -> np.ndarray:
    """To six digits, and more near 0 and 1, where rows must still sort."""
    gap = np.nan_to_num(np.minimum(chances, 1 - chances))
    factor = 10 ** np.clip(np.ceil(3 - np.log10(np.maximum(gap, 1e-20))), 6, 15)
    return np.round(chances * factor) / factor
