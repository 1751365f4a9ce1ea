"""What the two recipes for class labels share: losses, estimates and outputs."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any, cast

import keras
import numpy as np
import tensorflow as tf

from keras_selfish import console
from keras_selfish.data.dataset import UNLABELLED, ClassLabels, Dataset
from keras_selfish.data.problems import some
from keras_selfish.data.rows import ComputedRows, Rows
from keras_selfish.data.splits import random_stream
from keras_selfish.data.tables import write_table
from keras_selfish.readers.truth import read_truth
from keras_selfish.report.content import Report
from keras_selfish.settings import Config
from keras_selfish.tasks.base import Assessment, Examples, Findings, HeldOut, Member, Notes, Outcome, Result, Task
from keras_selfish.tasks.classes import estimates, primary, telling
from keras_selfish.tasks.classes.decisions import Decisions, calibration_error, decide, most_likely, score_labels
from keras_selfish.tasks.classes.noise_model import TINY
from keras_selfish.tasks.training import Batch, Lesson, Loss, Trainer

_TRIAL_ROWS = 256
_SETTLED_SHARE = 1e-3  # of the labels, changing from one super-epoch to the next
Variant = tuple[np.ndarray, np.ndarray, np.ndarray | int, np.ndarray | float]  # rows, labels, start, weights


def cross_entropy(targets: Any, probabilities: Any) -> Any:
    """Targets need not sum to one: a row's total is its weight, and zeros teach nothing."""
    return -tf.reduce_sum(targets * tf.math.log(probabilities + TINY), axis=-1)


class ClassTask(Task):
    """A recipe's `train_primary` returns notes that hold `agreement` and what `note_variants` gives."""

    def __init__(self, data: Dataset, config: Config, unreviewed: np.ndarray) -> None:
        super().__init__(data, config)
        labels = cast(ClassLabels, data.labels)
        self.given, self.names, self.classes = labels.given, labels.names, len(labels.names)
        self.settings = config.classes
        self._unreviewed = unreviewed

    @cached_property
    def protected(self) -> np.ndarray:
        """Classes that gold lacks. Nothing can tell whether their labels are wrong."""
        return np.setdiff1d(np.arange(self.classes), self.given[self.data.gold])

    def one_hot(self, labels: np.ndarray) -> np.ndarray:
        """All zero for an unlabelled row."""
        return (labels[:, None] == np.arange(self.classes)).astype(np.float32)

    def strata(self) -> np.ndarray:
        return self.given

    def build_primary(self, own: keras.Model | None) -> keras.Model:
        if own is None:
            return primary.default_model(self.data.x.shape[1:], self.classes, self.config.model)
        return primary.adapt_model(own, self.data.x[np.arange(min(8, len(self.data)))], self.classes)

    @property
    def evolution_loss(self) -> Loss:
        return cross_entropy

    def e2l_loss(self, targets: Any, outputs: Any) -> Any:
        return cross_entropy(targets, outputs)

    def seems_trained(self, trainer: Trainer) -> bool:
        """Whether the model, before any training of ours, does far better on gold than guessing could."""
        rows = random_stream(self.config.seed, "trial").permutation(np.flatnonzero(self.data.gold))[:_TRIAL_ROWS]
        accuracy = np.mean(trainer.predict(self.data.x, rows).argmax(axis=1) == self.given[rows])
        guessing = np.bincount(self.given[rows]).max() / len(rows)
        return bool(accuracy > (1 + guessing) / 2 + 1 / np.sqrt(len(rows)))

    def count_agreement(self, predicted: np.ndarray, rows: np.ndarray) -> np.ndarray:
        counts = np.zeros((self.classes, self.classes))
        labelled = self.given[rows] != UNLABELLED
        np.add.at(counts, (predicted[labelled], self.given[rows][labelled]), 1)
        return counts

    @staticmethod
    def note_variants(variants: list[Variant]) -> Notes:
        columns = zip(*(np.broadcast_arrays(*variant) for variant in variants), strict=True)
        return dict(zip(("rows", "labels", "start", "weights"), map(np.concatenate, columns), strict=True))

    def gold_examples(self, member: Member, rng: np.random.Generator) -> Examples:
        rows, labels = member.notes["rows"], member.notes["labels"]
        targets = ComputedRows((len(rows), self.classes), lambda chosen: self.one_hot(labels[chosen]))
        return Examples(rows, targets, member.notes["weights"])

    def e2l_lesson(self, examples: Examples, inputs: Rows, chosen: np.ndarray) -> Lesson:
        chosen = chosen[examples.weights[chosen] > 0]
        weights = (examples.weights / examples.weights[chosen].mean()).astype(np.float32)
        held = inputs[np.arange(len(inputs))]  # histories are small, and batches of them are quick

        def load(items: np.ndarray, _: np.random.Generator) -> Batch:
            return held[items], self.one_hot(self.given[examples.rows[items]]) * weights[items, None]

        epochs = self.config.e2l.epochs
        items = repeat_to(chosen, self.settings.e2l_min_steps * self.config.e2l.batch_size / max(1, epochs))
        return Lesson("gold histories", items, load, epochs)

    def e2l_workload(self, examples: int) -> float:
        return 0.05 * super().e2l_workload(examples)

    def assess(self, held_out: HeldOut, members: list[Member]) -> Assessment:
        notes = {key: np.concatenate([m.notes[key] for m in members]) for key in ("rows", "labels", "start")}
        used = np.flatnonzero(notes["start"] != estimates.TRAINING_ONLY)
        rows, rng = notes["rows"][used], random_stream(self.config.seed, "estimates")
        trial = estimates.Trial(
            groups=self.data.groups[rows],
            truth=self.given[rows],
            given=np.concatenate([m.notes.get("first_labels", m.notes["labels"]) for m in members])[used],
            start=notes["start"][used],
            predicted=most_likely(held_out.baseline, used),
            posterior=held_out.outputs[used],
        )
        blank_share = float(np.mean(self.given[members[0].split.train] == UNLABELLED))
        agreement = np.mean([member.notes["agreement"] for member in members], axis=0)
        figures = estimates.estimate(trial, agreement, blank_share, rng)
        if all("gold_only" in member.notes for member in members):
            right = np.concatenate([member.notes["gold_only"] for member in members])
            figures["gold_only"] = estimates.estimate_share(right.sum(), len(right), rng)
        # On a log scale, the loop's tolerance is a share of the loss, however clean the labels already are.
        score = -float(np.log(figures["log_loss"] + 1e-3))
        return Assessment(score, f"{telling.percent(figures['clean_after'])} of labels right", figures)

    def has_settled(self, earlier: Outcome, later: Outcome) -> bool:
        before, after = (most_likely(outcome.outputs, outcome.train) for outcome in (earlier, later))
        return bool(np.mean(before != after) <= _SETTLED_SHARE)

    def write(self, kept: Outcome, folder: Path) -> Findings:
        if len(self.protected):
            lacking = some([self.names[index] for index in self.protected])
            console.warn(f"Gold has no row of these classes, so rows that carry them keep their label: {lacking}")
        if kept.members[0].notes["came_trained"]:
            console.warn("The model came trained. If it has seen the gold rows, the estimates are too good.")
        if "hidden_matrix" in kept.members[0].notes:
            console.warn(
                "The model has memorised the given labels. That hides wrong ones, also from the estimates. "
                "An untrained model, or an earlier state of this one, may repair more."
            )
        decisions, names = self._decide(kept), np.array([*self.names, ""], object)
        columns = {
            "id": self.data.ids,
            "given_label": names[decisions.given],
            "label": names[decisions.labels],
            "confidence": decisions.confidence.round(6),
            "given_confidence": decisions.given_confidence.round(6),
            "changed": decisions.changed,
        }
        write_table(folder / "labels.csv", list(columns), zip(*columns.values(), strict=True))
        metrics = {
            "rows": len(self.data),
            "gold_rows": int(self.data.gold.sum()),
            "reviewed_rows": len(self.data.reviewed),
            "changed": int(decisions.changed.sum()),
            "classes": self.names,
            "estimates": kept.assessment.figures,
        }
        return Findings(telling.describe(decisions, kept), metrics, [folder / "labels.csv"])

    def result(self, kept: Outcome, metrics: dict[str, Any]) -> Result:
        decisions = self._decide(kept)
        return Result(decisions.labels, decisions.confidence, decisions.given_confidence, decisions.changed, metrics)

    def report(self, kept: Outcome, history: list[Outcome], evolve: Callable[[np.ndarray], np.ndarray]) -> Report:
        support_frames = self.config.support.steps // self.config.evolve.frame_stride
        return telling.build_report(self.data, self.names, self._decide(kept), kept, history, evolve, support_frames)

    def evaluate(self, kept: Outcome, history: list[Outcome], truth: Path) -> Findings:
        rows, decisions = kept.train, self._decide(kept)
        right, given = cast(np.ndarray, read_truth(truth, self.data))[rows], self.given[rows]
        ours = score_labels(decisions.labels[rows], given, right)
        baseline = score_labels(most_likely(history[0].baseline, rows), given, right)
        known = right < self.classes
        joint = self.count_agreement(right[known], rows[known])
        metrics = {
            "rows": len(rows),
            "noise_matrix": (joint / np.maximum(joint.sum(axis=1, keepdims=True), 1)).round(6).tolist(),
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

    def _decide(self, outcome: Outcome) -> Decisions:
        """Changes count from the user's own labels, whether E2L or a verdict made them."""
        decisions = decide(outcome, self.given, self.protected, self.settings.threshold)
        overruled = self._unreviewed != self.given
        decisions.given_confidence[overruled] = np.where(self._unreviewed[overruled] == UNLABELLED, np.nan, 0)
        return dataclasses.replace(decisions, given=self._unreviewed)


def repeat_to(rows: np.ndarray, count: float) -> np.ndarray:
    """`rows`, repeated whole until there are at least `count`. A small data set needs steps as much as a large one."""
    return np.tile(rows, max(1, int(np.ceil(count / max(1, len(rows))))))
