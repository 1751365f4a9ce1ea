"""What a run says of its result, in the terminal and in the report."""

from collections.abc import Callable

import numpy as np

from keras_selfish.report.content import Figure, MapEntry, Progress, PurityCurve, Report, entry_limit
from keras_selfish.tasks.base import Outcome
from keras_selfish.tasks.maps.estimates import Estimates, estimate
from keras_selfish.tasks.maps.objects import Candidate
from keras_selfish.tasks.maps.search import Search
from keras_selfish.tasks.maps.sources import Sources

_DOUBTFUL_SHARE = 0.1  # of the gallery, at most


def sentences(ours: Search, baseline: Search, estimates: Estimates) -> list[str]:
    noun, accepted = ours.objects.noun, int(ours.listing.accepted.sum())
    said = [
        f"Accepted {_count(accepted, f'new {noun}')} in {len(ours.accepted):,} of {len(ours.rows):,} rows, "
        f"out of {_count(len(ours.listing.candidates), 'candidate')}."
    ]
    if estimates.purity is not None:
        said.append(
            f"By held-out gold, about {estimates.purity:.0%} of them are real, and they are {estimates.recall:.0%} of "
            f"the roughly {estimates.missed:,.0f} that the labels missed."
        )
    if doubtful := len(baseline.doubtful.candidates):
        said.append(f"The model does not see {_count(doubtful, f'given {noun}')}: kept, and listed in doubtful.csv.")
    return said


def build_report(
    ours: Search, baseline: Search, kept: Outcome, history: list[Outcome], evolve: Callable[[np.ndarray], np.ndarray]
) -> Report:
    estimates, name = estimate(ours), f"recall at {ours.purity:.0%} purity"
    note = "" if ours.trials.has_blanks else "Gold has no blank cutouts."
    chosen = None if estimates.recall is None or estimates.purity is None else (estimates.recall, estimates.purity)
    series = {"E2L": "average_precision", "Primary model alone": "baseline_average_precision"}
    progress = {
        f"{title}: average precision": [outcome.assessment.figures[key] for outcome in history]
        for title, key in series.items()
    }
    return Report(
        key="",
        headline=sentences(ours, baseline, estimates),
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
        candidates=len(ours.listing.candidates) + len(baseline.doubtful.candidates),
        entries=_entries(ours, baseline, evolve),
    )


def gallery_places(candidates: int, accepted: int, room: int) -> list[int]:
    """The best half shows what the run found. The other half lies around the threshold, where a person's time pays."""
    if candidates <= room:
        return list(range(candidates))
    best, rest = room - room // 2, room // 2
    first = min(max(best, accepted - rest // 2), candidates - rest)
    return [*range(best), *range(first, first + rest)]


def _entries(ours: Search, baseline: Search, evolve: Callable[[np.ndarray], np.ndarray]) -> list[MapEntry]:
    objects, listing, doubtful = ours.objects, ours.listing, baseline.doubtful
    has_positions = isinstance(objects, Sources)
    limit = entry_limit(objects.data.x.shape[1:], evolve(ours.rows[:0]).shape[1:])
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
    cubes = dict(zip(rows.tolist(), baseline.heat_of(evolve(rows)).max(axis=-1), strict=True))

    def entry(candidate: Candidate, score: float, accepted: bool, in_doubt: bool) -> MapEntry:
        row, window = candidate.row, objects.window(candidate.row)
        labels = [objects.label(row), ours.corrected_label(row, None if in_doubt else candidate)]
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
        )

    return [entry(*one) for one in shown]


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
