"""Which candidates and rows the report draws, and what it lists of the others."""

import dataclasses
import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_selfish.report.content import MapEntry
from keras_selfish.report.plain import plain_entry
from keras_selfish.tasks.maps.objects import Candidate, Listing
from keras_selfish.tasks.maps.search import Search

_DOUBTFUL_SHARE, _KIN_SHARE, _JUDGED_SHARE = 0.1, 0.2, 0.5  # of the gallery, at most


class Shown(NamedTuple):
    candidate: Candidate
    score: float  # NaN for the place of an earlier verdict
    accepted: bool
    catalogued: bool


def gallery_places(candidates: int, accepted: int, room: int) -> list[int]:
    """The best half shows what the run found. The other half lies around the threshold, where a person's time pays."""
    if candidates <= room:
        return list(range(candidates))
    best, rest = room - room // 2, room // 2
    first = min(max(best, accepted - rest // 2), candidates - rest)
    return [*range(best), *range(first, first + rest)]


def open_candidates(ours: Search, baseline: Search) -> tuple[list[Shown], list[Shown]]:
    """The new and the doubtful ones. A verdict on a mask is on all of it, so a row then counts once."""
    new = _of(ours.found, catalogued=False)
    if ours.objects.has_positions:
        return new, _of(baseline.doubtful, catalogued=True)
    return [one for one in new if one.candidate is ours.best_of_row[one.candidate.row]], []


def choose(ours: Search, baseline: Search, limit: int, asked: Sequence[int]) -> list[Shown]:
    (new, doubts), families = open_candidates(ours, baseline), ours.objects.data.groups
    kept = doubts[: int(_DOUBTFUL_SHARE * limit)]
    room, accepted = limit - len(kept), sum(one.accepted for one in new)
    # Part of the room goes to the other candidates of the chosen cutouts, and then of their objects.
    first = [new[at] for at in gallery_places(len(new), accepted, room - int(_KIN_SHARE * room))]
    rows, groups = {one.candidate.row for one in first}, {families[one.candidate.row] for one in first}
    kin = sorted(
        (one for one in new if families[one.candidate.row] in groups), key=lambda one: one.candidate.row not in rows
    )
    chosen = set(
        list(dict.fromkeys([*first, *kin, *(new[at] for at in gallery_places(len(new), accepted, room))]))[:room]
    )
    chosen |= {*kept, *(one for one in (*new, *doubts) if one.candidate.row in asked)}
    judged = [one for at, one in enumerate(_judged(ours)) if at < _JUDGED_SHARE * limit or one.candidate.row in asked]
    return [*(one for one in (*new, *doubts) if one in chosen), *judged]


def complete(ours: Search, shown: Sequence[Shown], entries: Sequence[MapEntry], asked: Sequence[int]) -> list[MapEntry]:
    """The `entries` of what is `shown`, with their families, and one for each further row that must be drawn whole."""
    data, rows = ours.objects.data, [one.candidate.row for one in shown]
    entries = [dataclasses.replace(one, role="judged") if one.verdict else one for one in entries]
    whole = [row for row, verdicts in data.labels.judged.items() if any(one.position is None for one in verdicts)]
    for row in dict.fromkeys([*asked, *whole[::-1][: len(shown) // 2 + 10]]):
        if row not in rows or (row in whole and ours.objects.has_positions):
            entries.append(plain_entry(data, row, "gold" if data.gold[row] else "judged" if row in whole else ""))
            rows.append(row)
    return [dataclasses.replace(one, family=f"{data.groups[row]}") for one, row in zip(entries, rows, strict=True)]


def row_table(ours: Search) -> dict[str, list[str]]:
    listing, data = ours.listing, ours.objects.data
    rows = [candidate.row for candidate in listing.candidates]
    found, accepted = Counter(rows), Counter(np.array(rows, int)[listing.accepted].tolist())
    best = dict(zip(rows[::-1], listing.scores[::-1].tolist(), strict=True))
    own = len(data) - int(data.gold.sum()) * bool(ours.objects.stand_ins)  # rows that were made up come last
    columns = {
        "id": data.ids.tolist(),
        "Gold": ["yes" * flag for flag in data.gold.tolist()],
        f"Given {ours.objects.noun}s": list(map(str, ours.given.counts.tolist())),
        "Candidates": [str(found[row]) for row in range(len(data))],
        "Accepted": [str(accepted[row]) for row in range(len(data))],
        "Best score": [f"{best[row]:.3f}" if row in best else "" for row in range(len(data))],
    }
    return {name: cells[:own] for name, cells in columns.items()}


def _of(listing: Listing, catalogued: bool) -> list[Shown]:
    lines = zip(listing.candidates, listing.scores.tolist(), listing.accepted.tolist(), strict=True)
    return [Shown(*line, catalogued) for line in lines]


def _judged(ours: Search) -> list[Shown]:
    """The latest first."""
    shown = []
    for row, verdicts in reversed(list(ours.objects.data.labels.judged.items())):
        for verdict in verdicts:
            place = verdict.moved_from or verdict.position
            if place or not ours.objects.has_positions:
                catalogued = place is not None and not len(ours.given.without(np.array([place]), ours.given.label(row)))
                shown.append(Shown(Candidate(row, place or (0, 0), 1.0, verdict.action), math.nan, False, catalogued))
    return shown
