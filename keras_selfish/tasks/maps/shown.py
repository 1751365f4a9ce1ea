"""A result's candidates and rows as the gallery of its report."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from keras_selfish.labels.sources import nearest
from keras_selfish.report.cards.maps import MapGallery
from keras_selfish.report.content import MapEntry, Role, entry_limit
from keras_selfish.report.plain import plain_entry
from keras_selfish.tasks.maps.objects import Candidate, Listing
from keras_selfish.tasks.maps.search import Search
from keras_selfish.tasks.outputs import Evolve

_DOUBTFUL_SHARE, _KIN_SHARE, _JUDGED_SHARE = 0.1, 0.2, 0.5  # of the offline gallery, at most
_NO_PIXELS = np.empty((0, 0, 0))


class _Item(NamedTuple):
    row: int
    candidate: Candidate | None = None  # none for a whole row
    score: float = math.nan
    accepted: bool = False
    catalogued: bool = False
    role: Role = ""
    measured: tuple[Listing, int] | None = None  # where its measurements are


def gallery_places(candidates: int, accepted: int, room: int) -> list[int]:
    """The best half shows what the run found. The other half lies around the threshold, where a person's time pays."""
    if candidates <= room:
        return list(range(candidates))
    best, rest = room - room // 2, room // 2
    first = min(max(best, accepted - rest // 2), candidates - rest)
    return [*range(best), *range(first, first + rest)]


@dataclass(frozen=True)
class Shown:
    """The items are the new candidates, the doubtful ones, what has a verdict, and then the other whole rows."""

    ours: Search
    baseline: Search
    evolve: Evolve

    def gallery(self, frames: int) -> MapGallery:
        data, channels = self.ours.objects.data, self.ours.objects.channels
        limit = entry_limit(data.x.shape[1:], (frames, *data.x.shape[1:3], channels))
        listed = len(self._new) + len(self._doubts) + len(self._judged)
        outlines = [self._outline(item) for item in self._items]
        return MapGallery(data.labels.kind, outlines, self._entries, listed, self._preferred(limit))

    @cached_property
    def _new(self) -> list[_Item]:
        """A verdict on a mask is on all of it, so a row then counts once."""
        ours = self.ours
        new = _of(ours.listing, catalogued=False)[len(ours.confirmed) :]
        return [one for one in new if ours.objects.has_positions or one.candidate is ours.best_of_row[one.row]]

    @cached_property
    def _doubts(self) -> list[_Item]:
        return _of(self.baseline.doubtful, catalogued=True) if self.ours.objects.has_positions else []

    @cached_property
    def _judged(self) -> list[_Item]:
        """The latest first. Each is measured where the person put it."""
        ours, items = self.ours, []
        verdicts = [(row, one) for row, its in ours.objects.data.labels.judged.items() for one in its][::-1]
        places = [Candidate(row, one.position or (0, 0), 1.0, one.action) for row, one in verdicts]
        listing = Listing(places, np.ones(len(places)), np.zeros(len(places), bool))
        for at, (row, verdict) in enumerate(verdicts):
            if place := verdict.moved_from or verdict.position:
                catalogued = not len(ours.given.without(np.array([place]), ours.given.label(row)))
                confirmed = (
                    (ours.listing, index)
                    for index, one in enumerate(ours.confirmed)
                    if one.row == row and nearest([one.position], places[at].position)
                )
                shown, measured = dataclasses.replace(places[at], position=place), next(confirmed, (listing, at))
                items.append(_Item(row, shown, catalogued=catalogued, role="judged", measured=measured))
            else:
                items.append(_Item(row, None if ours.objects.has_positions else places[at], role="judged"))
        return items

    @cached_property
    def _items(self) -> list[_Item]:
        objects, items = self.ours.objects, [*self._new, *self._doubts, *self._judged]
        whole = {one.row for one in items if one.candidate is None or not objects.has_positions}
        gold = objects.data.gold.tolist()
        own = len(gold) - sum(gold) * bool(objects.synthetic_gold)  # rows that were made up come last
        return items + [_Item(row, role="gold" if gold[row] else "") for row in range(own) if row not in whole]

    def _preferred(self, limit: int) -> list[int]:
        new, families = self._new, self.ours.objects.data.groups
        doubts = range(len(new), len(new) + len(self._doubts))
        kept = doubts[: int(_DOUBTFUL_SHARE * limit)]
        room, accepted = limit - len(kept), sum(one.accepted for one in new)
        # Part of the room goes to the other candidates of the chosen cutouts, and then of their objects.
        first = gallery_places(len(new), accepted, room - int(_KIN_SHARE * room))
        rows, groups = {new[at].row for at in first}, {families[new[at].row] for at in first}
        kin = (at for at, one in enumerate(new) if families[one.row] in groups)
        wanted = [
            *first,
            *sorted(kin, key=lambda at: new[at].row not in rows),
            *gallery_places(len(new), accepted, room),
        ]
        judged = range(doubts.stop, doubts.stop + len(self._judged))
        return [*sorted(list(dict.fromkeys(wanted))[:room]), *kept, *judged[: int(_JUDGED_SHARE * limit)]]

    def _outline(self, item: _Item) -> MapEntry:
        objects = self.ours.objects
        return MapEntry(
            str(objects.data.ids[item.row]),
            x=_NO_PIXELS,
            given=_NO_PIXELS,
            corrected=_NO_PIXELS,
            cube=_NO_PIXELS,
            position=item.candidate.position if item.candidate and objects.has_positions else None,
            score=item.score,
            accepted=item.accepted,
            doubtful=item.catalogued,
            role=item.role,
            family=f"{objects.data.groups[item.row]}",
        )

    def _entries(self, numbers: np.ndarray, evolved: bool) -> Sequence[MapEntry]:
        items = [self._items[number] for number in numbers.tolist()]
        rows = sorted({one.row for one in items if evolved and one.candidate and not one.role})
        cubes = dict(zip(rows, self.evolve(np.array(rows)) if rows else (), strict=True))
        return [self._entry(one, cubes.get(one.row) if one.candidate and not one.role else None) for one in items]

    def _entry(self, item: _Item, cube: np.ndarray | None) -> MapEntry:
        ours, objects, row, outline = self.ours, self.ours.objects, item.row, self._outline(item)
        if item.candidate is None:
            return dataclasses.replace(plain_entry(ours.given.data, row, item.role), family=outline.family)
        labels = [ours.given.label(row), ours.corrected_label(row, None if item.catalogued else item.candidate)]
        window = objects.window(row)
        given, corrected = objects.in_user_units(np.array([row, row]), labels)
        evidence: dict[str, Any] = objects.evidence(*item.measured) if item.measured else {}
        return dataclasses.replace(
            outline,
            x=objects.data.x[np.array([row])][0][window],
            given=given[window],
            corrected=corrected[window],
            cube=_NO_PIXELS if cube is None else self.baseline.heat_of(cube).max(axis=-1)[:, *window],
            catalogued=[(x, y) for x, y in labels[0].tolist()] if objects.has_positions else (),
            **evidence,
        )


def _of(listing: Listing, catalogued: bool) -> list[_Item]:
    lines = zip(listing.candidates, listing.scores.tolist(), listing.accepted.tolist(), strict=True)
    return [
        _Item(candidate.row, candidate, score, accepted, catalogued, measured=(listing, place))
        for place, (candidate, score, accepted) in enumerate(lines)
    ]
