"""Class labels, reduced to the core: a row is an item, and its channel is one transition matrix."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from keras_selfish.core import e2l, intervals
from keras_selfish.core.frames import (
    LEFT_OUT,
    OWN,
    SUPPORT,
    UNLABELLED,
    one_hot,
    scale_of,
)
from keras_selfish.core.noise import NoiseModel, fit_noise, most_rows
from keras_selfish.core.readings import Readings, fit_readings
from keras_selfish.core.scores import Scores
from keras_selfish.core.self_training import LeaveOut, self_train
from keras_selfish.data.dataset import INPUTS, Dataset
from keras_selfish.data.splits import Split, doubted_rows, random_stream
from keras_selfish.labels.classes import ClassLabels
from keras_selfish.models.stack import Stack
from keras_selfish.readers.evidence import source_columns
from keras_selfish.tasks.classes import measured, telling
from keras_selfish.tasks.classes.gold_checks import GoldCheck, Sample, check_gold
from keras_selfish.tasks.items import keras_files
from keras_selfish.tasks.items.reading import BOLDNESS, Dispute
from keras_selfish.tasks.items.reduction import Reduction
from keras_selfish.tasks.records import Assessment, HeldOut

_MEASUREMENTS = 24, 128  # columns of many values, between which a table comes to describe content
_MANY_VALUES = 20
_CONTENT_OF_PREDICTIONS = 0.25  # they may be of either, and a table has more to lose


@dataclass(frozen=True)
class ClassChannel:
    scores: Scores
    readings: Readings
    dispute: Dispute
    verdicts: float  # the log odds that they add for the bold reading
    of_head: NoiseModel  # of the kernel head alone
    head_scale: float


class ClassReduction(Reduction):
    data: Dataset[ClassLabels]
    channel_type, e2l_type = ClassChannel, e2l.E2L

    @property
    def width(self) -> int:
        return len(self.data.labels.names)

    @cached_property
    def given(self) -> np.ndarray:
        return self.data.labels.unchecked(self.data.gold)

    def targets(self, rows: np.ndarray) -> np.ndarray:
        return np.where(self.given[rows, None] == UNLABELLED, np.nan, one_hot(self.given[rows], self.width))

    def truth(self, rows: np.ndarray) -> np.ndarray:
        return one_hot(self.data.labels.given[rows], self.width)

    def outside(self, rows: np.ndarray) -> np.ndarray | None:
        chances = super().outside(rows)
        return None if chances is None else np.log(chances + 1e-9) - np.log(chances + 1e-9).mean(axis=1, keepdims=True)

    def refine(self, leave_out: LeaveOut, frames: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
        return self_train(leave_out, frames[:, LEFT_OUT], self.given[rows]) if self._self_trains else None

    def fit_channel(self, frames: np.ndarray, rows: np.ndarray) -> ClassChannel:
        # Verdicts mend just the labels that show the noise best, so it is fitted to the labels from before them.
        labels, first = self.data.labels, self.given.copy()
        if labels.unjudged is not None:
            first[self.data.reviewed] = labels.unjudged[self.data.reviewed]
        labelled = np.flatnonzero(first[rows] != UNLABELLED)
        sample = labelled[: most_rows(self.width)]
        given, head = first[rows[sample]], frames[sample, OWN if self._self_trains else LEFT_OUT]
        scores = Scores.fit(frames[sample], given, self._has_only_predictions)
        readings = fit_readings(scores(frames[sample]), given, self._content(rows), self._self_trains)

        def both(among: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            places = labelled[np.isin(rows[labelled], among)][: 10 * len(sample)]
            values, its = scores(frames[places]), rows[places]
            return readings.cautious.posterior(values, first[its]), readings.bold.posterior(values, first[its]), its

        doubted = labels.labelled(doubted_rows(self.data))
        cautious, bold, its = both(doubted)
        dispute = Dispute.of(cautious, bold, first[its], its, len(doubted))
        cautious, bold, its = both(self.data.reviewed)
        verdicts = e2l.evidence_for_bold(cautious, bold, labels.given[its])
        scale = scale_of(head) if len(given) else 1.0
        return ClassChannel(scores, readings, dispute, verdicts, fit_noise(head[:, None] / scale, given), scale)

    def check_gold(self, frames: np.ndarray, rows: np.ndarray, doubted: np.ndarray) -> GoldCheck:
        gold, others = (
            Sample(frames[places, LEFT_OUT], self.given[rows[places]])
            for places in (
                np.flatnonzero(chosen)[: most_rows(self.width)] for chosen in (self.data.gold[rows], doubted)
            )
        )
        corrected = self.data.gold & (self.given != UNLABELLED) & (self.given != self.data.labels.given)
        return check_gold(gold, others, int(corrected.sum()))

    def e2l_inputs(
        self, cubes: np.ndarray, rows: np.ndarray, labelled: np.ndarray, channel: ClassChannel
    ) -> np.ndarray:
        given = np.where(labelled, self.given[rows], UNLABELLED)
        return e2l.inputs_of(channel.readings, channel.scores(cubes), given, cubes[:, SUPPORT], cubes[:, LEFT_OUT])

    def train_e2l(self, inputs: np.ndarray, rows: np.ndarray, channel: ClassChannel) -> e2l.E2L:
        boldness = BOLDNESS.get(self.config.classes.caution, channel.readings.boldness)
        return e2l.train_e2l(
            inputs, self.data.labels.given[rows], e2l.updated(boldness, channel.verdicts), self._self_trains
        )

    def assess(self, held_out: HeldOut, split: Split, gold: GoldCheck) -> Assessment:
        rows, doubted, checked = held_out.examples.rows, split.doubted, self.data.labels.given
        figures: dict[str, Any] = {"basis": "none", "held_out_gold_rows": len(np.unique(rows)), "confidence_power": 1.0}
        if not len(rows):
            return Assessment(0.0, "", figures)
        rng, everyone, truth = random_stream(self.config.seed, "estimates"), np.arange(len(rows)), checked[rows]
        blank, groups = everyone < len(np.unique(rows)), self.data.groups[rows]
        alone = held_out.cubes[everyone[blank]][:, [OWN, SUPPORT]].argmax(axis=2) == truth[blank, None]
        own, gold_only = (
            intervals.figure(intervals.share_right(one, groups[blank], len(doubted), rng)) for one in alone.T
        )
        figures["gold_only"] = gold_only
        if not gold.fair:
            return Assessment(0.0, "", figures)
        posterior = held_out.outputs[everyone]
        right = posterior.argmax(axis=1) == truth
        figures |= {"basis": "bounds", "primary_alone": own}
        summary = f"the primary alone gets {telling.percent(own)} right"
        if not blank.all():
            unlabelled = int(np.sum(checked[doubted] == UNLABELLED))
            filled = intervals.share_right(right[blank], groups[blank], unlabelled, rng)
            was_right, labelled = (self.given[rows] == truth)[~blank], len(doubted) - unlabelled
            figures |= measured.from_pairs(was_right, right[~blank], groups[~blank], labelled, unlabelled, filled, rng)
            figures["basis"], summary = "pairs", f"{telling.percent(figures['clean_after'])} of labels right"
        figures["log_loss"] = float(-np.log(posterior[everyone, truth] + 1e-6).mean())
        return Assessment(-float(np.log(figures["log_loss"] + 1e-3)), summary, figures)

    def head_of_keras_model(self, channel: ClassChannel) -> tuple[float, np.ndarray, str]:
        return channel.of_head.weights[0] / channel.head_scale, channel.of_head.bias, "softmax"

    def keras_e2l(self, fitted: e2l.E2L) -> Stack:
        return keras_files.calibrator_stack(fitted.calibrator, e2l.LABEL_CLUE)

    @property
    def _has_only_predictions(self) -> bool:
        return self.data.decoding.get(INPUTS, {}).get("form") == "pred_probs"

    @property
    def _self_trains(self) -> bool:
        return not self.is_table and not self._has_only_predictions

    def _content(self, rows: np.ndarray) -> float:
        """From 0 to 1. A hundred measurements of a sound or a cell are much like an embedding of it."""
        if not self.is_table:
            return 1.0 if self._self_trains else _CONTENT_OF_PREDICTIONS
        values = 1 + np.count_nonzero(np.diff(np.sort(self.data.x[np.sort(rows[:500])], axis=0), axis=0), axis=0)
        measurements = len(np.unique(source_columns(self.data)[values >= _MANY_VALUES]))
        return float(np.interp(np.log1p(measurements), np.log1p(_MEASUREMENTS), (0, 1)))
