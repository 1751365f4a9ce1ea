"""What a run says of its result, in the terminal and in the report."""

import dataclasses

import numpy as np

from keras_selfish.report.content import ORDINARY, OURS, Figure, Progress, PurityCurve, Report, counted
from keras_selfish.tasks.maps.estimates import Estimates, estimate, in_percent
from keras_selfish.tasks.maps.search import Search
from keras_selfish.tasks.maps.shown import Shown
from keras_selfish.tasks.outputs import Evolve
from keras_selfish.tasks.records import Outcome


def sentences(ours: Search, baseline: Search, estimates: Estimates | None) -> list[str]:
    noun, listing = ours.objects.noun, ours.listing
    rows = [candidate.row for candidate in listing.candidates[: listing.accepted.sum()]]
    searched = len(np.union1d(ours.rows, ours.objects.data.reviewed))
    said = [
        f"Accepted {counted(len(rows), f'new {noun}')} in {len(set(rows)):,} of {counted(searched, 'row')}, "
        f"out of {counted(len(listing.candidates), 'candidate')}."
    ]
    said += ours.objects.further_counts(listing)[0]
    if ours.confirmed:
        said.append(f"A person accepted {len(ours.confirmed):,} of them, and the model the rest.")
    said += _estimate(ours, estimates)
    if doubtful := len(baseline.doubtful.candidates):
        said.append(f"The model does not see {counted(doubtful, f'given {noun}')}: kept, and listed in doubtful.csv.")
    return said


def build_report(
    ours: Search, baseline: Search, kept: Outcome, history: list[Outcome], evolve: Evolve, frames: int
) -> Report:
    estimates, noun = estimate(ours) if kept.held_out else None, ours.objects.noun
    gallery = Report("", sentences(ours, baseline, estimates), gallery=Shown(ours, baseline, evolve).gallery(frames))
    if estimates is None:  # the run's estimates are of its own rows
        return gallery
    note = "" if ours.trials.has_blanks else "Gold has no blank cutouts."
    chosen = None if estimates.recall is None or estimates.purity is None else (estimates.recall, estimates.purity)
    series = {OURS: "average_precision", ORDINARY: "baseline_average_precision"}
    progress = {
        f"{title}: average precision": [outcome.assessment.figures[key] for outcome in history]
        for title, key in series.items()
    }
    return dataclasses.replace(
        gallery,
        restated=[] if ours.confirmed or ours.objects.synthetic_gold else _estimate(ours, estimates),
        trust=[
            Figure("Accepted ones that are real (purity)", estimates.purity, estimates.purity_interval, note),
            Figure(f"Missed {noun}s that are now found (recall)", estimates.recall, estimates.recall_interval),
            Figure("False discoveries", estimates.false_discoveries, note=note, unit="count"),
            Figure(f"Missed {noun}s in all", estimates.missed, estimates.missed_interval, unit="count"),
        ],
        baselines=[_recall(OURS, estimates), _recall(ORDINARY, estimate(baseline))],
        measure=f"of the {noun}s that the labels missed, in a list meant to be {ours.purity:.0%} real",
        progress=[Progress(progress, kept.number)],
        diagnostic=PurityCurve(*ours.calibration.curve(), chosen) if estimates.recall_at_purity is not None else None,
    )


def _recall(name: str, estimates: Estimates) -> Figure:
    note = "" if estimates.purity is None else f"About {estimates.purity:.0%} of its list is real."
    return Figure(name, estimates.recall, estimates.recall_interval, note)


def _estimate(ours: Search, estimates: Estimates | None) -> list[str]:
    if estimates is None or estimates.purity is None:
        return []
    low, high = estimates.missed_interval
    whose, when = ("the model's", " still") if ours.confirmed else ("them", "")
    return [
        f"By {'synthetic' if ours.objects.synthetic_gold else 'held-out'} gold, "
        f"{in_percent(estimates.purity_interval)} of {whose} are real, and they are "
        f"{in_percent(estimates.recall_interval)} of the {low:,.0f} to {high:,.0f} that the labels{when} missed."
    ]
