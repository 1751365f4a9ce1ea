"""One model's heat maps of the doubted rows, turned into a calibrated list and corrected labels."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from keras_selfish.data.rows import ComputedRows, Rows, chunks
from keras_selfish.data.sizes import split_by_size
from keras_selfish.files import Arrays, nest, within
from keras_selfish.tasks.maps.calibration import Calibration, Evidence, Trials, accept
from keras_selfish.tasks.maps.objects import Candidate, Listing, Objects

_BLOCK_ROWS = 32
_DOUBT_QUANTILE = 0.05  # a doubtful object is weaker than this share of gold's,
_DOUBT_SHARE = 0.1  # and than this share of their median


@dataclass(frozen=True)
class Standard:
    """How a run judged its own rows, to judge new ones alike."""

    evidence: Evidence
    rates: np.ndarray  # (2,) missed objects in a row with nothing catalogued, and in one with something
    objects_per_row: np.ndarray  # catalogued or not
    least_accepted: np.ndarray  # score

    def as_arrays(self) -> Arrays:
        own = {name: value for name, value in vars(self).items() if name != "evidence"}
        return own | nest("trials", vars(self.evidence.trials)) | {"gold_strengths": self.evidence.gold_strengths}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Standard":
        evidence = Evidence(Trials(**within("trials", arrays)), arrays["gold_strengths"])
        return cls(evidence, arrays["rates"], arrays["objects_per_row"], arrays["least_accepted"])


class Search:
    """`objects` hold the verdicts so far, and `given` do not. `heat_of` turns `outputs` into heat maps.

    The `basis` is what gold showed, for a run's own rows, or that run's standard, for new ones.
    """

    def __init__(
        self,
        objects: Objects,
        given: Objects,
        rows: np.ndarray,
        outputs: Rows,
        heat_of: Callable[[np.ndarray], np.ndarray],
        purity: float,
        basis: Evidence | Standard,
    ) -> None:
        self.objects, self.given, self.rows, self.purity = objects, given, rows, purity
        self._outputs, self.heat_of = outputs, heat_of
        self._run = basis if isinstance(basis, Standard) else None
        self._evidence = basis.evidence if isinstance(basis, Standard) else basis
        self.trials = self._evidence.trials

    def heat_maps(self, rows: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        for part in split_by_size(self.objects.data.x, rows):
            for block in chunks(part, _BLOCK_ROWS):
                yield from zip(block.tolist(), self.heat_of(self._outputs[block]), strict=True)

    @cached_property
    def calibration(self) -> Calibration:
        rows = np.bincount(self.objects.counts[self.rows] > 0, minlength=2)
        if self._run is None:
            return Calibration.counted(self.trials, *self._describe(self._candidates), rows)
        # With no catalogue, every object is a missed one.
        rates = self._run.rates if self.objects.has_catalogue else np.array([self._run.objects_per_row, 0])
        return Calibration(self.trials, rates, rows)

    @property
    def standard(self) -> Standard:
        objects = (self.objects.counts[self.rows].sum() + self.calibration.missed.sum()) / len(self.rows)
        least = self.found.scores[self.found.accepted].min(initial=max(self.purity, self.objects.least_score))
        return Standard(self._evidence, self.calibration.rates, np.array(objects), np.array(least))

    @cached_property
    def found(self) -> Listing:
        """The model's own list, which leaves out what a person has judged."""
        strengths, catalogued = self._describe(self._candidates)
        scores = self.calibration.scores(strengths, catalogued)
        order = np.lexsort((-strengths, -scores))
        if self._run and self.objects.has_catalogue:
            accepted = scores[order] >= self._run.least_accepted
        else:
            accepted = accept(scores[order], self.purity, self.objects.least_score)
        if self.objects.bounded_by_count and not self._run:
            accepted &= self.purity * np.arange(len(accepted)) < self.calibration.missed.sum()
        return Listing([self._candidates[index] for index in order], scores[order], accepted)

    def draws(self, least_score: float, doubt: int) -> np.ndarray:
        """See `Calibration.resample`."""
        return self.calibration.resample(least_score, doubt, self._describe(self._candidates))

    @cached_property
    def confirmed(self) -> list[Candidate]:
        return self.objects.confirmed(self.given)

    @cached_property
    def listing(self) -> Listing:
        """What a person accepted, and then what the model found."""
        certain = np.ones(len(self.confirmed))
        return Listing(
            [*self.confirmed, *self.found.candidates],
            np.concatenate([certain, self.found.scores]),
            np.concatenate([certain > 0, self.found.accepted]),
        )

    @cached_property
    def doubtful(self) -> Listing:
        """Given objects that the model does not see. A score is the share of gold objects that are weaker."""
        objects, gold = self.objects, self._evidence.gold_strengths
        limit = min(np.quantile(gold, _DOUBT_QUANTILE), _DOUBT_SHARE * np.median(gold)) if len(gold) else 0
        heat_maps = self.heat_maps(self.rows[objects.counts[self.rows] > 0])
        weak = [one for row, heat in heat_maps for one in objects.measure(row, heat) if one.strength < limit]
        weak = sorted((one for one in weak if not objects.is_judged(one)), key=lambda one: one.strength)
        scores = np.searchsorted(np.sort(gold), [one.strength for one in weak]) / max(1, len(gold))
        return Listing(weak, scores, np.zeros(len(weak), bool))

    def corrected_label(self, row: int, extra: Candidate | None = None) -> np.ndarray:
        """The label with the accepted objects. Only a person ever takes one out."""
        label, added = self.objects.label(row), self._accepted.get(row, [])
        added = added if extra is None or extra in added or extra.verdict else [*added, extra]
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
    def _accepted(self) -> dict[int, list[Candidate]]:
        by_row = defaultdict(list)
        for candidate in self.found.candidates[: self.found.accepted.sum()]:
            by_row[candidate.row].append(candidate)
        return dict(by_row)

    @cached_property
    def _candidates(self) -> list[Candidate]:
        objects = self.objects
        found = (
            one for row, heat in self.heat_maps(self.rows) for one in objects.detect(row, heat, objects.label(row))
        )
        return [one for one in found if not objects.is_judged(one)]

    def _describe(self, candidates: list[Candidate]) -> tuple[np.ndarray, np.ndarray]:
        rows = np.array([candidate.row for candidate in candidates], int)
        return np.array([candidate.strength for candidate in candidates]), self.objects.counts[rows] > 0
