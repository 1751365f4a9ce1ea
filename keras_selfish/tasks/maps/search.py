"""One model's heat maps of the train rows, turned into a calibrated list and corrected labels."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np

from keras_selfish.data.rows import ComputedRows, Rows, chunks
from keras_selfish.tasks.base import Examples
from keras_selfish.tasks.maps.calibration import Calibration, Trials, accept
from keras_selfish.tasks.maps.objects import Candidate, Listing, Objects

_BLOCK_ROWS = 32
_DOUBT_QUANTILE = 0.05  # a doubtful object is weaker than this share of gold's,
_DOUBT_SHARE = 0.1  # and than this share of their median


class Search:
    """`heat_of` turns `outputs` (by data-set row) and `held_out` (by example) into heat maps."""

    def __init__(
        self,
        objects: Objects,
        rows: np.ndarray,
        outputs: Rows,
        examples: Examples,
        held_out: Rows,
        heat_of: Callable[[np.ndarray], np.ndarray],
        purity: float,
    ) -> None:
        self.objects, self.rows, self.purity = objects, rows, purity
        self._outputs, self._examples, self._held_out, self.heat_of = outputs, examples, held_out, heat_of

    def heat_maps(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        for block in chunks(rows, _BLOCK_ROWS):
            yield from zip(block.tolist(), self.heat_of(self._outputs[block]), strict=True)

    @cached_property
    def trials(self) -> Trials:
        return Trials.run(self.objects, self._examples, self._held_out, self.heat_of)

    @cached_property
    def calibration(self) -> Calibration:
        rows = np.bincount(self.objects.counts[self.rows] > 0, minlength=2)
        return Calibration(self.trials, *self._describe(self._candidates), rows)

    @cached_property
    def listing(self) -> Listing:
        strengths, catalogued = self._describe(self._candidates)
        scores = self.calibration.scores(strengths, catalogued)
        order = np.lexsort((-strengths, -scores))
        accepted = accept(scores[order], self.purity, self.objects.least_score)
        return Listing([self._candidates[index] for index in order], scores[order], accepted)

    @cached_property
    def accepted(self) -> dict[int, list[Candidate]]:
        """By row."""
        by_row = defaultdict(list)
        for candidate in self.listing.candidates[: self.listing.accepted.sum()]:
            by_row[candidate.row].append(candidate)
        return dict(by_row)

    @cached_property
    def doubtful(self) -> Listing:
        """Given objects that the model does not see. A score is the share of gold objects that are weaker."""
        objects, gold = self.objects, []
        for index in np.unique(self._examples.rows, return_index=True)[1]:
            heat = self.heat_of(self._held_out[np.array([index])][0])
            gold += [one.strength for one in objects.measure(self._examples.rows[index], heat)]
        limit = min(np.quantile(gold, _DOUBT_QUANTILE), _DOUBT_SHARE * np.median(gold)) if gold else 0
        heat_maps = self.heat_maps(self.rows[objects.counts[self.rows] > 0])
        weak = [one for row, heat in heat_maps for one in objects.measure(row, heat) if one.strength < limit]
        weak.sort(key=lambda one: one.strength)
        scores = np.searchsorted(np.sort(gold), [one.strength for one in weak]) / max(1, len(gold))
        return Listing(weak, scores, np.zeros(len(weak), bool))

    def corrected_label(self, row: int, extra: Candidate | None = None) -> np.ndarray:
        """The given label with the accepted objects. Nothing is ever taken out."""
        label, added = self.objects.label(row), self.accepted.get(row, [])
        added = added if extra is None or extra in added else [*added, extra]
        return self.objects.add(label, added, next(self.heat_maps(np.array([row])))[1]) if added else label

    def corrected(self, proposals: dict[int, Candidate] | None = None) -> Rows:
        """Label images for all rows, in the user's units, optionally with one more object in some."""

        def compute(rows: np.ndarray) -> np.ndarray:
            labels = [self.corrected_label(row, (proposals or {}).get(row)) for row in rows.tolist()]
            return self.objects.in_user_units(rows, labels)

        return ComputedRows((len(self.objects.data), *compute(np.arange(1)).shape[1:]), compute)

    @cached_property
    def best_of_row(self) -> dict[int, Candidate]:
        return {candidate.row: candidate for candidate in reversed(self.listing.candidates)}

    @cached_property
    def _candidates(self) -> list[Candidate]:
        detect, label = self.objects.detect, self.objects.label
        return [one for row, heat in self.heat_maps(self.rows) for one in detect(row, heat, label(row))]

    def _describe(self, candidates: list[Candidate]) -> tuple[np.ndarray, np.ndarray]:
        rows = np.array([candidate.row for candidate in candidates], int)
        return np.array([candidate.strength for candidate in candidates]), self.objects.counts[rows] > 0
