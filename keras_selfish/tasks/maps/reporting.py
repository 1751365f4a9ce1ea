"""What a run says of its result, in the terminal and in the report."""

import dataclasses

import numpy as np

from keras_selfish.report.content import Figure, MapEntry, Progress, PurityCurve, Report, entry_limit
from keras_selfish.tasks.maps.estimates import Estimates, estimate
from keras_selfish.tasks.maps.objects import Candidate
from keras_selfish.tasks.maps.search import Search
from keras_selfish.tasks.outputs import Evolve
from keras_selfish.tasks.records import Outcome

_DOUBTFUL_SHARE = 0.1  # of the gallery, at most


def sentences(ours: Search, baseline: Search, estimates: Estimates | None) -> list[str]:
    noun, listing = ours.objects.noun, ours.listing
    rows = [candidate.row for candidate in listing.candidates[: listing.accepted.sum()]]
    searched = len(np.union1d(ours.rows, ours.objects.data.reviewed))
    said = [
        f"Accepted {_count(len(rows), f'new {noun}')} in {len(set(rows)):,} of {searched:,} rows, "
        f"out of {_count(len(listing.candidates), 'candidate')}."
    ]
    if ours.confirmed:
        said.append(f"A person accepted {len(ours.confirmed):,} of them, and the model the rest.")
    if estimates and estimates.purity is not None:
        whose, when = ("the model's", " still") if ours.confirmed else ("them", "")
        said.append(
            f"By held-out gold, about {estimates.purity:.0%} of {whose} are real, and they are "
            f"{estimates.recall:.0%} of the roughly {estimates.missed:,.0f} that the labels{when} missed."
        )
    if doubtful := len(baseline.doubtful.candidates):
        said.append(f"The model does not see {_count(doubtful, f'given {noun}')}: kept, and listed in doubtful.csv.")
    return said


def build_report(
    ours: Search, baseline: Search, kept: Outcome, history: list[Outcome], evolve: Evolve, frames: int
) -> Report:
    estimates, name = estimate(ours) if kept.held_out else None, f"recall at {ours.purity:.0%} purity"
    gallery = Report(
        key="",
        headline=sentences(ours, baseline, estimates),
        candidates=len(ours.listing.candidates) + len(baseline.doubtful.candidates),
        entries=_entries(ours, baseline, evolve, frames),
    )
    if estimates is None:  # the run's estimates are of its own rows
        return gallery
    note = "" if ours.trials.has_blanks else "Gold has no blank cutouts."
    chosen = None if estimates.recall is None or estimates.purity is None else (estimates.recall, estimates.purity)
    series = {"E2L": "average_precision", "Primary model alone": "baseline_average_precision"}
    progress = {
        f"{title}: average precision": [outcome.assessment.figures[key] for outcome in history]
        for title, key in series.items()
    }
    return dataclasses.replace(
        gallery,
        trust=[
            Figure("Purity of the accepted list", estimates.purity, estimates.purity_interval, note),
            Figure("Recall of the accepted list", estimates.recall, estimates.recall_interval),
            Figure("False discoveries", estimates.false_discoveries, note=note, unit="count"),
            Figure(f"Missed {ours.objects.noun}s in all", estimates.missed, unit="count"),
        ],
        baselines=[
            Figure(f"Selfish Evolution: {name}", estimates.recall_at_purity, note=note),
            Figure(f"Primary model alone: {name}", estimate(baseline).recall_at_purity, note=note),
        ],
        progress=[Progress(progress, kept.number)],
        diagnostic=PurityCurve(*ours.calibration.curve(), chosen) if estimates.recall_at_purity is not None else None,
    )


def gallery_places(candidates: int, accepted: int, room: int) -> list[int]:
    """The best half shows what the run found. The other half lies around the threshold, where a person's time pays."""
    if candidates <= room:
        return list(range(candidates))
    best, rest = room - room // 2, room // 2
    first = min(max(best, accepted - rest // 2), candidates - rest)
    return [*range(best), *range(first, first + rest)]


def _entries(ours: Search, baseline: Search, evolve: Evolve, frames: int) -> list[MapEntry]:
    objects, listing, doubtful = ours.objects, ours.listing, baseline.doubtful
    has_positions = objects.has_positions
    limit = entry_limit(objects.data.x.shape[1:], (frames, *objects.data.x.shape[1:3], objects.channels))
    # A verdict on a mask is on all of it, so a row is shown once.
    new = [
        (candidate, float(score), bool(accepted), False)
        for candidate, score, accepted in zip(listing.candidates, listing.scores, listing.accepted, strict=True)
        if has_positions or candidate is ours.best_of_row[candidate.row]
    ]
    doubts = [(one, float(score), False, True) for one, score in zip(doubtful.candidates, doubtful.scores, strict=True)]
    doubts = doubts[: int(_DOUBTFUL_SHARE * limit)] if has_positions else []
    places = gallery_places(len(new), sum(accepted for _, _, accepted, _ in new), limit - len(doubts))
    shown = [new[place] for place in places] + doubts
    rows = np.unique(np.array([candidate.row for candidate, *_ in shown], int))
    cubes = {row: baseline.heat_of(cube).max(axis=-1) for row, cube in zip(rows.tolist(), evolve(rows), strict=True)}

    def entry(candidate: Candidate, score: float, accepted: bool, in_doubt: bool) -> MapEntry:
        row, window = candidate.row, objects.window(candidate.row)
        labels = [ours.given.label(row), ours.corrected_label(row, None if in_doubt else candidate)]
        given, corrected = objects.in_user_units(np.array([row, row]), labels)
        return MapEntry(
            id=str(objects.data.ids[row]),
            x=objects.data.x[np.array([row])][0][window],
            given=given[window],
            corrected=corrected[window],
            position=candidate.position if has_positions else None,
            score=score,
            cube=cubes[row][:, *window],
            accepted=accepted,
            doubtful=in_doubt,
            verdict=candidate.verdict,
        )

    return [entry(*one) for one in shown]


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
