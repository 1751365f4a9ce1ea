"""What the recipes that train a network on class labels share: losses, gold examples and estimates."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import ComputedRows, Rows
from keras_selfish.data.splits import Split, random_stream
from keras_selfish.files import Arrays
from keras_selfish.labels.classes import UNLABELLED, ClassLabels
from keras_selfish.settings import Config
from keras_selfish.tasks.classes import estimates, primary, telling
from keras_selfish.tasks.classes.decisions import most_likely
from keras_selfish.tasks.classes.noise_model import TINY
from keras_selfish.tasks.classes.notes import ClassNotes
from keras_selfish.tasks.costs import Workload
from keras_selfish.tasks.networks import NetworkRecipe
from keras_selfish.tasks.recipe import Resources
from keras_selfish.tasks.records import Assessment, Examples, HeldOut, Member, Outcome
from keras_selfish.tasks.training import Batch, Lesson, Loss, Trainer

_TRIAL_ROWS = 256
_SETTLED_SHARE = 1e-3  # of the labels, changing from one super-epoch to the next
Variant = tuple[np.ndarray, np.ndarray, np.ndarray | int, np.ndarray | float]  # rows, labels, start, weights


def cross_entropy(targets: Any, probabilities: Any) -> Any:
    """Targets need not sum to one: a row's total is its weight, and zeros teach nothing."""
    return -tf.reduce_sum(targets * tf.math.log(probabilities + TINY), axis=-1)


class ClassRecipe(NetworkRecipe):
    variants_per_row = 2  # about how many examples a gold row gives

    def __init__(self, data: Dataset[ClassLabels], config: Config, resources: Resources) -> None:
        super().__init__(data, config, resources)
        self.given, self.classes, self.settings = data.labels.given, len(data.labels.names), config.classes
        self.protected = data.labels.lacking_in(data.gold)

    def one_hot(self, labels: np.ndarray) -> np.ndarray:
        """All zero for an unlabelled row."""
        return (labels[:, None] == np.arange(self.classes)).astype(np.float32)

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
        if not len(rows):
            return False
        accuracy = np.mean(trainer.predict(self.data.x, rows).argmax(axis=1) == self.given[rows])
        guessing = np.bincount(self.given[rows]).max() / len(rows)
        return bool(accuracy > (1 + guessing) / 2 + 1 / np.sqrt(len(rows)))

    def count_agreement(self, predicted: np.ndarray, rows: np.ndarray) -> np.ndarray:
        counts = np.zeros((self.classes, self.classes))
        labelled = self.given[rows] != UNLABELLED
        np.add.at(counts, (predicted[labelled], self.given[rows][labelled]), 1)
        return counts

    @staticmethod
    def as_columns(variants: list[Variant]) -> Arrays:
        columns = zip(*(np.broadcast_arrays(*variant) for variant in variants), strict=True)
        return dict(zip(("rows", "labels", "start", "weights"), map(np.concatenate, columns), strict=True))

    def gold_examples(self, member: Member[ClassNotes], rng: np.random.Generator) -> Examples:
        rows, labels = member.notes.rows, member.notes.labels
        targets = ComputedRows((len(rows), self.classes), lambda chosen: self.one_hot(labels[chosen]))
        return Examples(rows, targets, member.notes.weights)

    def e2l_lesson(self, examples: Examples, inputs: Rows, chosen: np.ndarray) -> Lesson:
        chosen = chosen[examples.weights[chosen] > 0]
        weights = (examples.weights / examples.weights[chosen].mean()).astype(np.float32)
        held = inputs[np.arange(len(inputs))]  # histories are small, and batches of them are quick

        def load(items: np.ndarray, _: np.random.Generator) -> Batch:
            return held[items], self.one_hot(self.given[examples.rows[items]]) * weights[items, None]

        epochs = self.config.e2l.epochs
        items = repeat_to(chosen, self.settings.e2l_min_steps * self.config.e2l.batch_size / max(1, epochs))
        return Lesson("gold histories", items, load, epochs)

    def workload(self, split: Split) -> Workload:
        examples = self.variants_per_row * len(split.held_out)
        steps = self.config.e2l.epochs * examples * len(self.splits) / self.config.e2l.batch_size
        return Workload(
            samples=self.config.train.epochs * (len(split.doubted) + len(split.trusted)),
            examples=examples,
            e2l_samples=0,
            e2l_steps=max(steps, 1.5 * self.settings.e2l_min_steps),
        )

    def assess(self, held_out: HeldOut, members: list[Member[ClassNotes]]) -> Assessment:
        notes = [member.notes for member in members]
        if not len(held_out.examples.rows) or any(own.unfair_gold or own.untrained for own in notes):
            return Assessment(0.0, "", {"basis": "none", "held_out_gold_rows": 0, "confidence_power": 1.0})
        start = np.concatenate([own.start for own in notes])
        first_labels = np.concatenate([own.labels if own.first_labels is None else own.first_labels for own in notes])
        used = np.flatnonzero(start != estimates.TRAINING_ONLY)
        rows, rng = held_out.examples.rows[used], random_stream(self.config.seed, "estimates")
        trial = estimates.Trial(
            groups=self.data.groups[rows],
            truth=self.given[rows],
            given=first_labels[used],
            start=start[used],
            predicted=most_likely(held_out.baseline, used),
            posterior=held_out.outputs[used],
        )
        blank_share = float(np.mean(self.given[members[0].split.doubted] == UNLABELLED))
        agreement = np.mean([own.agreement for own in notes], axis=0)
        figures = estimates.estimate(trial, agreement, blank_share, rng)
        if (trial.start == estimates.PAIRED).any():
            blank = self.given[members[0].split.doubted] == UNLABELLED
            figures |= estimates.measure(trial, int(np.sum(~blank)), int(blank.sum()), rng)
        if gold_only := [own.gold_only for own in notes if own.gold_only is not None]:
            right = np.concatenate(gold_only)
            figures["gold_only"] = estimates.estimate_share(right.sum(), len(right), rng)
        # On a log scale, the loop's tolerance is a share of the loss, however clean the labels already are.
        score = -float(np.log(figures["log_loss"] + 1e-3))
        return Assessment(score, f"{telling.percent(figures['clean_after'])} of labels right", figures)

    def has_settled(self, earlier: Outcome, later: Outcome) -> bool:
        before, after = (most_likely(outcome.outputs, outcome.doubted) for outcome in (earlier, later))
        return bool(np.mean(before != after) <= _SETTLED_SHARE)


def repeat_to(rows: np.ndarray, count: float) -> np.ndarray:
    """`rows`, repeated whole until there are at least `count`. A small data set needs steps as much as a large one."""
    return np.tile(rows, max(1, int(np.ceil(count / max(1, len(rows))))))
