"""The results for image-like labels: the list of discoveries, corrected labels, the report and the scores."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import Rows
from keras_selfish.data.sizes import at_size
from keras_selfish.exports.original import Original
from keras_selfish.files import Arrays, nest, within
from keras_selfish.report.content import Report
from keras_selfish.tasks.maps import completeness, evaluation, reporting
from keras_selfish.tasks.maps.calibration import Evidence
from keras_selfish.tasks.maps.estimates import estimate, warn_of_limits
from keras_selfish.tasks.maps.kinds import objects_of
from keras_selfish.tasks.maps.losses import MapLoss
from keras_selfish.tasks.maps.objects import Objects
from keras_selfish.tasks.maps.search import Search, Standard
from keras_selfish.tasks.outputs import Answers, Evolve, Findings, Outputs
from keras_selfish.tasks.records import Outcome


class MapOutputs(Outputs):
    @cached_property
    def objects(self) -> Objects:
        return objects_of(self.data, self.config, self._traits)

    @cached_property
    def ours(self) -> Search:
        return self._search(self.outcome, "ours")

    @cached_property
    def baseline(self) -> Search:
        """The list from the primary's own outputs."""
        return self._search(self.outcome, "baseline")

    def calibration(self) -> Arrays:
        standards = nest("ours", self.ours.standard.as_arrays()) | nest("baseline", self.baseline.standard.as_arrays())
        return standards | nest("traits", self._traits)

    def put_to_the_test(self, apply: Callable[[Dataset], Any]) -> Findings:
        seeing, count = self.objects.seeing, self.config.maps.injections
        figures = (
            seeing
            and count
            and completeness.by_injection(
                self.ours, seeing, count, self.config.seed, lambda rows: apply(rows).ours.found
            )
        )
        return (
            Findings(completeness.describe(figures), {"completeness": figures}, []) if figures else Findings([], {}, [])
        )

    def describe(self) -> Findings:
        ours, baseline = self.ours, self.baseline
        metrics: dict[str, Any] = {
            "rows": len(self.outcome.doubted),
            "candidates": len(ours.listing.candidates),
            "accepted": int(ours.listing.accepted.sum()),
            "accepted_by_verdict": len(ours.confirmed),
            "doubtful": len(baseline.doubtful.candidates),
            "purity_asked": ours.purity,
            **self.objects.further_counts(ours.listing)[1],
        }
        if self.of_new_rows:
            return Findings(reporting.sentences(ours, baseline, None), metrics, [])
        estimates = estimate(ours)
        warn_of_limits(ours, estimates)
        metrics["estimates_rest_on"] = self.objects.synthetic_gold or "held-out gold"
        metrics["estimates"] = dataclasses.asdict(estimates)
        metrics["baseline_estimates"] = dataclasses.asdict(estimate(baseline))
        figures, said = self.outcome.assessment.figures, reporting.sentences(ours, baseline, estimates)
        if figures.get("e2l_used") is False:
            said.append("Overfitting to each row showed no gain on held-out rows, so this result does without it.")
        on_catalogue, by_snr = self._given.catalogue_completeness()
        return Findings([*said, *on_catalogue], metrics | by_snr | figures, [])

    def write(self, folder: Path) -> list[Path]:
        rows = np.flatnonzero(~self.data.gold)
        return self.objects.write(folder, self.ours.listing, self.baseline.doubtful, self.ours.corrected(), rows)

    def export(self, original: Original) -> Findings:
        path = self.objects.export(original, self.ours.corrected_label, self.ours.corrected())
        return Findings([f"Accepted {self.objects.noun}s added: {self.ours.listing.accepted.sum():,}."], {}, [path])

    def answers(self) -> Answers:
        """A label's confidence is the chance that each of its row's candidates was decided rightly."""
        listing, everything = self.ours.listing, np.arange(len(self.data))
        rows = np.array([candidate.row for candidate in listing.candidates], int)
        confidence, given_confidence = np.ones((2, len(everything)))
        np.multiply.at(confidence, rows, np.where(listing.accepted, listing.scores, 1 - listing.scores))
        np.multiply.at(given_confidence, rows, 1 - listing.scores)
        changed = np.isin(everything, rows[listing.accepted])
        by_row = {
            "id": self.data.ids,
            "confidence": confidence,
            "given_confidence": given_confidence,
            "changed": changed,
        }
        labels = self.unreviewed.labels.in_given_form(self.ours.corrected()[everything])
        return Answers(labels, confidence, given_confidence, changed, self.objects.main_table(listing, by_row))

    def report(self, history: list[Outcome], evolve: Evolve) -> Report:
        report = reporting.build_report(self.ours, self.baseline, self.outcome, history, evolve, self._frames)
        return dataclasses.replace(report, support_steps=self.support_frames)

    def evaluate(self, history: list[Outcome], truth: Path) -> Findings:
        labels, settings = self._given.read_truth(truth), self.config.maps
        ours, baseline = (
            evaluation.score(search, labels, settings.hard_threshold)
            for search in (self.ours, self._search(history[0], "baseline"))
        )
        sentences = [
            evaluation.describe(name, figures, self.objects.noun, settings.purity)
            for name, figures in (("Selfish Evolution", ours), ("The primary model alone", baseline))
        ]
        return Findings(sentences, {**ours, "baseline": baseline}, [])

    def proposed(self) -> Rows | None:
        return None if self.objects.has_positions else self.ours.corrected(self.ours.best_of_row)

    @property
    def _frames(self) -> int:
        return 2 + (self.config.support.steps + self.config.evolve.steps) // self.config.evolve.frame_stride

    @cached_property
    def _traits(self) -> Arrays:
        return (
            within("traits", self.run_calibration)
            if self.run_calibration
            else objects_of(self.unreviewed, self.config).traits()
        )

    @cached_property
    def _given(self) -> Objects:
        return self.objects if self.unreviewed is self.data else objects_of(self.unreviewed, self.config, self._traits)

    def _search(self, outcome: Outcome, name: str) -> Search:
        settings, held, of_e2l = self.config.maps, outcome.held_out, name == "ours"
        heat_of: Any = np.asarray if of_e2l else MapLoss(settings.loss, settings.target_scale).heat
        basis: Evidence | Standard
        if held is None:
            basis = Standard.from_arrays(within(name, self.run_calibration or {}))
        else:
            learnt_on = objects_of(at_size(self.data), self.config, self._traits)
            basis = Evidence.gather(learnt_on, held.examples, held.outputs if of_e2l else held.baseline, heat_of)
        outputs = outcome.outputs if of_e2l else outcome.baseline
        return Search(self.objects, self._given, outcome.doubted, outputs, heat_of, settings.purity, basis)
