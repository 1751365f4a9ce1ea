"""The task for image-like labels, whose noise is objects that were missed."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_selfish.data.dataset import Dataset, MaskLabels, SourceLabels
from keras_selfish.data.rows import ComputedRows, Rows
from keras_selfish.data.splits import Split
from keras_selfish.errors import InputError
from keras_selfish.report.content import Report
from keras_selfish.settings import Config
from keras_selfish.tasks.base import (
    Assessment,
    Examples,
    Findings,
    HeldOut,
    Member,
    Notes,
    Outcome,
    Predict,
    Result,
    Task,
)
from keras_selfish.tasks.maps import evaluation, primary, reporting
from keras_selfish.tasks.maps.calibration import Trials
from keras_selfish.tasks.maps.estimates import estimate, warn_of_limits
from keras_selfish.tasks.maps.masks import Masks
from keras_selfish.tasks.maps.metrics import average_precision
from keras_selfish.tasks.maps.objects import Objects
from keras_selfish.tasks.maps.paper import PaperMethod
from keras_selfish.tasks.maps.search import Search
from keras_selfish.tasks.maps.sources import Sources
from keras_selfish.tasks.maps.trusted import TrustedMethod
from keras_selfish.tasks.training import Lesson, Loss, Trainer


class MapTask(Task):
    """`objects` knows the kind of label, and `method` the recipe."""

    def __init__(self, data: Dataset, config: Config) -> None:
        super().__init__(data, config)
        self.objects = _objects_of(data, config)
        self.method = (PaperMethod if config.maps.method == "paper" else TrustedMethod)(self.objects, config)
        self._searches: dict[tuple[int, bool], Search] = {}
        if not self.objects.counts[data.gold].any():
            raise InputError(
                f"No gold row holds any {self.objects.noun}, so gold cannot show what a missed one is like."
            )

    def strata(self) -> np.ndarray:
        return np.minimum(self.objects.counts, 1)

    def build_primary(self, own: keras.Model | None) -> keras.Model:
        return primary.build_default(self.method) if own is None else primary.adopt(own, self.method)

    def primary_loss(self, targets: Any, outputs: Any) -> Any:
        return self.method.loss(targets, outputs)

    def train_primary(
        self, trainer: Trainer, split: Split, previous: Outcome | None, rng: np.random.Generator
    ) -> Notes:
        self.method.train_primary(trainer, split, previous)
        return {}

    def primary_workload(self, split: Split) -> int:
        return self.method.primary_workload(split)

    @property
    def evolution_loss(self) -> Loss:
        return self.method.loss

    def targets(self, rows: np.ndarray, previous: Outcome | None) -> np.ndarray:
        return self.method.targets(rows, previous)

    def gold_examples(self, member: Member, rng: np.random.Generator) -> Examples:
        """Each row with its clean label, and each that holds objects again with all of them missed."""
        held = member.split.held
        rows = np.concatenate([held, held[self.objects.counts[held] > 0]])

        def targets(items: np.ndarray) -> np.ndarray:
            return self.objects.given(rows[items]) * (items < len(held)).reshape(-1, 1, 1, 1)

        shape = (len(rows), *self.data.x.shape[1:3], self.objects.channels)
        return Examples(rows, ComputedRows(shape, targets), np.ones(len(rows)))

    def e2l_inputs(
        self, member: Member, primary: Predict, rows: np.ndarray, targets: np.ndarray, cubes: np.ndarray
    ) -> np.ndarray:
        return self.method.e2l_inputs(primary, self.data.x[rows], targets, cubes)

    def build_e2l(self, input_shape: tuple[int, ...]) -> keras.Model:
        return self.method.build_e2l(input_shape)

    def e2l_loss(self, targets: Any, outputs: Any) -> Any:
        return self.method.e2l_loss(targets, outputs)

    def e2l_lesson(self, examples: Examples, inputs: Rows, chosen: np.ndarray) -> Lesson:
        return self.method.e2l_lesson(examples, inputs, chosen)

    def e2l_workload(self, examples: int) -> float:
        return self.method.e2l_workload(examples)

    def apply_e2l(self, e2l: Predict, inputs: np.ndarray) -> np.ndarray:
        return self.method.apply_e2l(e2l, inputs)

    def assess(self, held_out: HeldOut, members: list[Member]) -> Assessment:
        ours, baseline = (
            average_precision(*Trials.run(self.objects, held_out.examples, outputs, heat_of).blanked_curve())
            for outputs, heat_of in ((held_out.outputs, np.asarray), (held_out.baseline, self.method.loss.heat))
        )
        summary = f"{ours:.1%} average precision (the primary model alone {baseline:.1%})"
        return Assessment(ours, summary, {"average_precision": ours, "baseline_average_precision": baseline})

    def write(self, kept: Outcome, folder: Path) -> Findings:
        ours, baseline = self.search(kept), self.search(kept, baseline=True)
        estimates = estimate(ours)
        warn_of_limits(ours, estimates)
        paths = self.objects.write(folder, ours.listing, baseline.doubtful, ours.corrected(), kept.train)
        metrics = {
            "rows": len(kept.train),
            "candidates": len(ours.listing.candidates),
            "accepted": int(ours.listing.accepted.sum()),
            "doubtful": len(baseline.doubtful.candidates),
            "purity_asked": ours.purity,
            "estimates": dataclasses.asdict(estimates),
            "baseline_estimates": dataclasses.asdict(estimate(baseline)),
            **kept.assessment.figures,
        }
        return Findings(reporting.sentences(ours, baseline, estimates), metrics, paths)

    def result(self, kept: Outcome, metrics: dict[str, Any]) -> Result:
        """A label's confidence is the chance that each of its row's candidates was decided rightly."""
        search, everything = self.search(kept), np.arange(len(self.data))
        listing = search.listing
        rows = np.array([candidate.row for candidate in listing.candidates], int)
        confidence, given_confidence = np.ones((2, len(everything)))
        np.multiply.at(confidence, rows, np.where(listing.accepted, listing.scores, 1 - listing.scores))
        np.multiply.at(given_confidence, rows, 1 - listing.scores)
        changed = np.isin(everything, list(search.accepted))
        return Result(search.corrected()[everything], confidence, given_confidence, changed, metrics)

    def report(self, kept: Outcome, history: list[Outcome], evolve: Callable[[np.ndarray], np.ndarray]) -> Report:
        report = reporting.build_report(self.search(kept), self.search(kept, baseline=True), kept, history, evolve)
        return dataclasses.replace(report, support_steps=self.config.support.steps // self.config.evolve.frame_stride)

    def evaluate(self, kept: Outcome, history: list[Outcome], truth: Path) -> Findings:
        from keras_selfish.readers.truth import read_truth  # here alone, so that no other step can reach it

        labels, settings = self.objects.true_labels(read_truth(truth, self.data)), self.config.maps
        ours, baseline = (
            evaluation.score(search, labels, settings.hard_threshold)
            for search in (self.search(kept), self.search(history[0], baseline=True))
        )
        sentences = [
            evaluation.describe(name, figures, self.objects.noun, settings.purity)
            for name, figures in (("Selfish Evolution", ours), ("The primary model alone", baseline))
        ]
        return Findings(sentences, {**ours, "baseline": baseline}, [])

    def proposed_maps(self, kept: Outcome) -> Rows | None:
        if isinstance(self.objects, Sources):
            return None
        search = self.search(kept)
        return search.corrected(search.best_of_row)

    def search(self, outcome: Outcome, baseline: bool = False) -> Search:
        """The list from E2L's outputs, or from the primary's own."""
        key, held = (outcome.number, baseline), outcome.held_out
        if key not in self._searches:
            outputs, held_outputs = (outcome.baseline, held.baseline) if baseline else (outcome.outputs, held.outputs)
            heat_of: Any = self.method.loss.heat if baseline else np.asarray
            self._searches[key] = Search(
                self.objects, outcome.train, outputs, held.examples, held_outputs, heat_of, self.config.maps.purity
            )
        return self._searches[key]


def _objects_of(data: Dataset, config: Config) -> Objects:
    if isinstance(data.labels, SourceLabels):
        return Sources(data, data.labels, config.maps.sigma)
    if isinstance(data.labels, MaskLabels):
        return Masks(data, data.labels)
    raise TypeError(f"expected image-like labels; received {type(data.labels).__name__}")
