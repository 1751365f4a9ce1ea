"""The gallery of point sources or of masks. An item is a candidate, or a whole cutout."""

import dataclasses
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_selfish.labels.masks import mask_digest
from keras_selfish.report import pictures
from keras_selfish.report.content import MapEntry, Point
from keras_selfish.report.gallery import EVERY, MAIN, Fields, Gallery, Queue, cut, kin_fields, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CUBE_FRAMES = 16
_MOST_POINTS, _PLOTTED, _COMPARED = 300, 4, 100

Complete = Callable[[np.ndarray, bool], Sequence[MapEntry]]  # some items, and whether to evolve them


@dataclass(frozen=True)
class MapGallery(Gallery):
    """With `complete`, which gives the whole entries of some items, `entries` need hold no pixels or measurements."""

    card: str  # sources, masks, or objects for a scan
    entries: Sequence[MapEntry]  # best first
    complete: Complete | None = None
    listed: int | None = None  # the entries after so many are only found by search, or among all
    preferred: Sequence[int] | None = None  # for the offline page
    _evolved: dict[int, MapEntry] = field(default_factory=dict, init=False)

    @property
    def kind(self) -> str:
        return self.card

    @property
    def trains(self) -> bool:
        return not any(one.record for one in self.entries)

    @cached_property
    def columns(self) -> Mapping[str, np.ndarray]:
        entries = self.entries
        return {
            "id": np.array([str(one.id) for one in entries], object),
            "group": np.array([_group(one) for one in entries], str),
            "score": np.array([one.score for one in entries], float).round(4),
            "position": np.reshape([one.position or (np.nan, np.nan) for one in entries], (-1, 2)).round(2),
            "record": np.array([{name: _cell(cell) for name, cell in one.record.items()} for one in entries], object),
        }

    @cached_property
    def queues(self) -> Mapping[str, Queue]:
        """Each family stays together, where its best entry is."""
        listed = enumerate(self.entries[: self.listed])
        main = np.argsort([self._families[one.family][0] if one.family else at for at, one in listed], kind="stable")
        queues = {MAIN: Queue("Candidates", "The best come first, each with the others of its object.", main)}
        if len(main) < len(self.entries):
            every = np.concatenate([main, np.arange(len(main), len(self.entries))])
            queues[EVERY] = Queue("Candidates and all rows", "In a whole row, you can add what the run missed.", every)
        return queues

    @cached_property
    def chosen(self) -> np.ndarray:
        return np.array(range(len(self.entries)) if self.preferred is None else self.preferred, int)

    def setup(self) -> Fields:
        return {}

    def drawn(self, items: np.ndarray, evolved: bool) -> Iterator[Fields]:
        for item, entry in zip(items.tolist(), self._whole(items, evolved), strict=True):
            family = np.array(self._families.get(entry.family, []) if entry.family else [])
            yield {"item": item} | _fields(entry, self._scale) | kin_fields(family, item)

    def outcomes(self) -> Mapping[str, Hashable]:
        accepted = Counter(one.id for one in self.entries if one.accepted)
        return {one.id: accepted[one.id] for one in self.entries}

    def plots(self, support_steps: int) -> Mapping[str, "Figure"]:
        from keras_selfish.report import plots

        items = [item for item, one in enumerate(self.entries) if not one.role and math.isfinite(one.score)]
        if not (entries := self._whole(np.array(items[:_PLOTTED], int), evolved=True)):
            return {}
        cube = {"cube.png": plots.cube_figure(entries[0], support_steps)} if len(entries[0].cube) else {}
        return {"labels.png": plots.labels_figure(entries, self._scale)} | cube

    def _whole(self, items: np.ndarray, evolved: bool) -> list[MapEntry]:
        """The page and the plots share what is evolved, since a network takes long over each."""
        if self.complete is None:
            entries: Sequence[MapEntry] = [self.entries[item] for item in items.tolist()]
        elif evolved:
            if missing := [item for item in items.tolist() if item not in self._evolved]:
                self._evolved.update(zip(missing, self.complete(np.array(missing), True), strict=True))
            entries = [self._evolved[item] for item in items.tolist()]
        else:
            entries = self.complete(items, False)
        return [dataclasses.replace(one, candidates=self._places[one.id]) for one in entries]

    @cached_property
    def _families(self) -> Mapping[str, list[int]]:
        members = defaultdict(list)
        for item, entry in enumerate(self.entries[: self.listed]):
            members[entry.family].append(item)
        return dict(members)

    @cached_property
    def _places(self) -> Mapping[str, list[tuple[float, float]]]:
        places: dict[str, list[tuple[float, float]]] = defaultdict(list)
        for entry in self.entries:
            places[entry.id] += [entry.position] if entry.position else []
        return places

    @cached_property
    def _scale(self) -> tuple[float, float] | None:
        firsts = {self.entries[item].id: item for item in self.chosen[::-1].tolist()}
        return pictures.flux_scale(self._whole(np.array(sorted(firsts.values())[:_COMPARED], int), evolved=False))


def _group(entry: MapEntry) -> str:
    if entry.doubtful:
        return "catalogued" if entry.role == "judged" else "doubtful"
    return entry.role or ("nothing" if math.isnan(entry.score) else "accepted" if entry.accepted else "under")


def _fields(entry: MapEntry, scale: tuple[float, float] | None) -> Fields:
    drawn = pictures.map_pictures(entry, CUBE_FRAMES, scale)
    views = list(drawn.views.items())[: None if len(drawn.steps) else 3]
    points = entry.photometry or sorted(Point(*one) for one in entry.light_curve if math.isfinite(one[0]))
    points = [point for point in points if math.isfinite(point.flux)]
    fields = {
        "views": [{"name": name, "src": pictures.data_uri(view, photo=name == "Input")} for name, view in views],
        "window": drawn.window,
        "cropped": drawn.window[2:] != entry.x.shape[1::-1],
        "facts": [[cut(name, 60), cut(text, 200)] for name, text in entry.facts.items() if text],
        "lightCurve": [_point(points[index]) for index in pictures.thin(len(points), _MOST_POINTS)],
        "candidates": _rounded(entry.candidates),
        "sources": _rounded(entry.sources or entry.catalogued),
    }
    if entry.is_mask and not np.array_equal(entry.given, entry.corrected):
        fields["shown"] = mask_digest(entry.corrected)
    if len(drawn.steps):
        cube = pictures.data_uri(np.concatenate(list(drawn.frames)), as_heat=True)
        fields |= {"steps": drawn.steps.tolist(), "cube": cube, "limits": [f"{limit:.3g}" for limit in drawn.limits]}
    return fields


def _point(point: Point) -> Fields:
    flux = {"flux": number(point.flux, 4), "error": abs(number(point.flux_err, 3) or 0)}
    mag = {"mag": number(point.mag, 5), "magError": number(point.mag_err, 2) or 0, "limit": number(point.limit_mag, 4)}
    return {"mjd": number(point.mjd, 10), "band": str(point.band), "detected": bool(point.detected)} | flux | mag


def _rounded(places: Sequence[Sequence[float]]) -> list[list[float]]:
    return [[round(float(value), 2) for value in place] for place in places]


def _cell(value: Any) -> float | str | None:
    return str(value) if isinstance(value, str) else number(float(value), 10)
