"""The core's results for class labels: those of any class run, the reading of the noise, and other troubles."""

from functools import cached_property
from typing import cast

import numpy as np

from keras_selfish import console
from keras_selfish.core.frames import LEFT_OUT, OVERFITTED, TRAINED, normalise, one_hot
from keras_selfish.data.rows import ComputedRows, Rows, chunks
from keras_selfish.labels.classes import UNLABELLED
from keras_selfish.report.content import Report
from keras_selfish.tasks.classes.decisions import Decisions
from keras_selfish.tasks.classes.outputs import ClassOutputs
from keras_selfish.tasks.items.classes import ClassChannel
from keras_selfish.tasks.items.reading import describe_reading
from keras_selfish.tasks.items.state import ItemNotes, from_arrays
from keras_selfish.tasks.items.troubles import Troubles
from keras_selfish.tasks.outputs import Evolve, Findings
from keras_selfish.tasks.records import Outcome

_IMPLAUSIBLE = 0.02  # the chance of a gold label, below which it is flagged
_SAMPLE_ROWS, _LEAST_RIGHT = 2000, 0.51


class ItemClassOutputs(ClassOutputs):
    @property
    def notes(self) -> ItemNotes:
        return cast(ItemNotes, self.outcome.members[0].notes)

    @cached_property
    def troubles(self) -> Troubles:
        return Troubles(self.data, self.notes, self.of_new_rows)

    @property
    def protected(self) -> np.ndarray:
        """The given labels teach every class, also one that gold lacks."""
        return np.empty(0, np.int64)

    @property
    def support_frames(self) -> int:
        return 0

    @cached_property
    def flags(self) -> dict[str, np.ndarray]:
        return self.troubles.flags(self._doubtful_gold())

    def describe(self) -> Findings:
        found, counts = super().describe(), {flag: len(rows) for flag, rows in self.flags.items()}
        sentences, metrics = [*found.sentences, *self.troubles.sentences(self.flags)], found.metrics | {"flags": counts}
        if channel := self._channel:
            boldness, checked = float(self.outcome.e2l()["boldness"]), bool(self.data.gold.any() or channel.verdicts)
            sentence, metrics["reading"] = describe_reading(
                channel.readings, channel.dispute, boldness, self.config.classes.caution, checked
            )
            sentences.insert(1, sentence)
        return Findings(sentences, metrics, [])

    @cached_property
    def _channel(self) -> ClassChannel | None:
        """Of the run's own rows, where their channel has two readings."""
        has_readings = "readings/boldness" in self.notes.channel and not self.of_new_rows
        return from_arrays(ClassChannel, self.notes.channel) if has_readings else None

    def _deciding(self) -> np.ndarray | None:
        if self._channel is None:
            return None
        scores, rows = np.zeros(len(self.data)), self._channel.dispute.rows
        scores[rows] = np.arange(len(rows), 0, -1)
        return scores

    def _space(self) -> Rows:
        return self.troubles.space

    def report(self, history: list[Outcome], evolve: Evolve) -> Report:
        def overfitting(rows: np.ndarray) -> list[np.ndarray]:
            shares = (np.maximum(cube[[LEFT_OUT, TRAINED, OVERFITTED]], 1e-6) for cube in evolve(rows))
            return [share / share.sum(axis=1, keepdims=True) for share in shares]

        return super().report(history, overfitting)

    @cached_property
    def _copies(self) -> np.ndarray:
        return self.troubles.copies

    def _doubtful_gold(self) -> np.ndarray:
        held_out = self.outcome.held_out
        if held_out is None or not len(held_out.examples.rows):
            return np.empty(0, np.int64)
        rows = np.unique(held_out.examples.rows)  # their examples with no label come first
        chances = held_out.outputs[np.arange(len(rows))][np.arange(len(rows)), self.data.labels.given[rows]]
        return rows[chances < _IMPLAUSIBLE]

    def _gold_chances(self) -> dict[int, np.ndarray]:
        held_out, rows = self.outcome.held_out, self.flags["doubtful-gold"]
        if held_out is None or not len(rows):
            return {}
        places = np.searchsorted(np.unique(held_out.examples.rows), rows)
        return dict(zip(rows.tolist(), held_out.outputs[places], strict=True))

    def _columns(self, names: np.ndarray) -> dict[str, np.ndarray]:
        return super()._columns(names) | self.troubles.columns(self.flags)

    def _warn_of_limits(self) -> None:
        if self.notes.gold.warning and not self.of_new_rows:
            console.warn(self.notes.gold.warning)

    def _decide(self, outcome: Outcome) -> Decisions:
        decisions = super()._decide(outcome)
        changed = outcome.doubted[decisions.changed[outcome.doubted]]
        decisions.confidence[changed] *= self.troubles.belonging[changed]
        return decisions

    def _posteriors(self, outcome: Outcome) -> Rows:
        given, silent, copies = self.data.labels.given, self.troubles.no_evidence, self._copies
        pooled = PooledCopies(outcome, given, copies[:, ~silent[copies[0]]])
        if not (silent := silent & (given != UNLABELLED)).any():
            return pooled
        # Such a label is as likely to be right as any other.
        others = self.data.labels.labelled(outcome.doubted[~silent[outcome.doubted]])[:_SAMPLE_ROWS]
        right = max(_LEAST_RIGHT, pooled[others][np.arange(len(others)), given[others]].mean() if len(others) else 0)
        classes = pooled.shape[1]

        def read(rows: np.ndarray) -> np.ndarray:
            kept = np.where(one_hot(given[rows], classes), right, (1 - right) / (classes - 1))
            return np.where(silent[rows, None], kept, pooled[rows]).astype(np.float32)

        return ComputedRows(pooled.shape, read)


class PooledCopies:
    """E2L's outputs, with one answer for a set of copies: that of its trusted rows, or else that of all its rows."""

    def __init__(self, outcome: Outcome, labels: np.ndarray, copies: np.ndarray) -> None:
        self._outputs, self.shape = outcome.outputs, outcome.outputs.shape
        self._set_of = np.full(len(labels), -1)
        firsts, self._set_of[copies[0]] = np.unique(copies[1], return_inverse=True)
        self._set_of[firsts] = np.arange(len(firsts))
        members = np.flatnonzero(self._set_of >= 0)
        doubted = np.isin(members, outcome.doubted)
        logs, votes = np.zeros((2, len(firsts), self.shape[1]), np.float32)
        for rows in chunks(members[doubted], 4096):
            np.add.at(logs, self._set_of[rows], np.log(outcome.outputs[rows] + 1e-30))
        sizes = np.bincount(self._set_of[members[doubted]], minlength=len(firsts))
        trusted = members[~doubted & (labels[members] != UNLABELLED)]
        np.add.at(votes, (self._set_of[trusted], labels[trusted]), 1)
        totals = votes.sum(axis=1, keepdims=True)
        pooled = normalise(logs / np.maximum(sizes, 1)[:, None])[0]
        self._pooled = np.where(totals > 0, votes / np.maximum(totals, 1), pooled)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        values, sets = self._outputs[rows], self._set_of[rows]
        values[sets >= 0] = self._pooled[sets[sets >= 0]]
        return values
