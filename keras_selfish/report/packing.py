"""The data behind the page's gallery, cut to a budget of bytes."""

import base64
import gzip
import json
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jinja2.utils import htmlsafe_json_dumps

from keras_selfish.labels.base import GOLD, Verdict
from keras_selfish.labels.masks import mask_digest
from keras_selfish.labels.sources import SAME_SOURCE
from keras_selfish.report import pictures
from keras_selfish.report.content import ClassEntry, MapEntry, Report

HISTORY_FRAMES = 32
HISTORY_CLASSES = 6
CUBE_FRAMES = 16
CELLS, CELL_CHARS = 40, 2000
_SIMILAR_SIDE, _SIMILAR_CELLS, _SIMILAR_CHARS = 48, 8, 200
_MOST_SIGHTINGS = 300
_ROWS_SHARE, _VERDICTS_SHARE = 0.3, 0.2  # of the room, at most
_REDUCED = "Pictures are reduced in size."

Entry = ClassEntry | MapEntry
Fields = dict[str, Any]


@dataclass(frozen=True)
class Gallery:
    kind: str  # classes, sources or masks
    json: str  # safe inside a script element; empty if there is nothing to see or find
    left_out: list[str]


def build_gallery(report: Report, room: int) -> Gallery:
    """The first entries that fit in `room` bytes."""
    kind = report.entries[0].page if report.entries else report.kind
    earlier = list(_fitting(map(_verdict_fields, reversed(report.verdicts)), int(_VERDICTS_SHARE * room)))[::-1]
    data: Fields = {
        "key": report.key,
        "kind": kind,
        "run": report.run,
        "round": report.round,
        "goldTable": report.gold_table and report.gold_table.name,
        "pixelOrigin": report.gold_table and report.gold_table.pixel_origin,
        "sameSource": SAME_SOURCE,
        "supportSteps": int(report.support_steps),
        "classes": [str(name) for name in report.classes],
        "earlier": earlier,
        "rows": _packed_rows(report.rows, int(_ROWS_SHARE * room)),
        "entries": [],
    }
    entries, asked = _in_order(report), set(report.asked)
    fields_of = _FIELDS[kind](entries)
    every = (_common_fields(entry, entry.id in asked) | fields_of(entry) for entry in entries)
    data["entries"] = list(_fitting(every, room - len(_json(data))))
    notes = _left_out(report, entries[: len(data["entries"])], data["entries"])
    if len(earlier) < len(report.verdicts):
        notes.append(f"It holds the last {len(earlier):,} of {len(report.verdicts):,} earlier verdicts.")
    return Gallery(kind, _json(data) if data["entries"] or report.rows or earlier else "", notes)


def leading_classes(entry: ClassEntry) -> list[int]:
    """The proposed and the given class, then those that rose highest."""
    highest = np.argsort(-pictures.finite(entry.history).max(0, initial=0), kind="stable")[:HISTORY_CLASSES]
    leading = dict.fromkeys(int(index) for index in (entry.proposed, entry.given, *highest) if index is not None)
    return list(leading)[:HISTORY_CLASSES]


def _in_order(report: Report) -> list[Entry]:
    """What was asked for comes first, and each family stays together, where its best entry is."""
    entries: list[Entry] = sorted(report.entries, key=lambda entry: entry.id not in report.asked)
    first: dict[str | int, int] = {}
    places = [first.setdefault(entry.family or place, place) for place, entry in enumerate(entries)]
    return [entries[index] for index in np.argsort(places, kind="stable")]


def _fitting(items: Iterator[Fields], room: int) -> Iterator[Fields]:
    for item in items:
        room -= len(_json(item)) + 1
        if room < 0:
            return
        yield item


def _json(value: Any) -> str:
    return htmlsafe_json_dumps(value, separators=(",", ":"), allow_nan=False)


def _packed_rows(rows: Mapping[str, Sequence[str]], room: int) -> str | None:
    """Every column if they fit, or else the ids alone."""
    for columns in (rows, {"id": rows["id"]}) if rows else ():
        text = json.dumps({name: list(cells) for name, cells in columns.items()}, separators=(",", ":"))
        packed = base64.b64encode(gzip.compress(text.encode(), 5, mtime=0))
        if len(packed) <= room:
            return packed.decode()
    return None


def _verdict_fields(verdict: Verdict) -> Fields:
    fields: Fields = {"id": verdict.id, "action": verdict.action, "label": verdict.label, "ruledOut": verdict.ruled_out}
    fields |= {"position": _place(verdict.position), "from": _place(verdict.moved_from)}
    return {name: value for name, value in fields.items() if value is not None} | {"check": verdict.action == GOLD}


def _common_fields(entry: Entry, asked: bool) -> Fields:
    return {"id": str(entry.id), "family": entry.family, "check": entry.role == "check", "asked": asked}


def _class_fields(entry: ClassEntry) -> Fields:
    steps = pictures.thin(len(entry.history), HISTORY_FRAMES)
    history = np.clip(pictures.finite(entry.history[steps]), 0, 1).round(3)
    lines = [{"label": label, "values": history[:, label].tolist()} for label in leading_classes(entry) if len(steps)]
    similar = [
        {
            "id": _cut(row.id, 60),
            "look": _look(row.x, row.cells[:_SIMILAR_CELLS], _SIMILAR_SIDE, _SIMILAR_CHARS),
            "label": row.label,
            "note": row.note,
        }
        for row in entry.similar
    ]
    return {
        "score": _score(entry.confidence),
        "group": entry.role or ("accepted" if entry.accepted else "under"),
        "look": _look(entry.x, entry.cells[:CELLS], pictures.PHOTO_SIDE, CELL_CHARS),
        "views": [],
        "facts": [],
        "flags": list(entry.flags),
        "given": None if entry.given is None or entry.given < 0 else int(entry.given),
        "proposed": None if entry.proposed is None else int(entry.proposed),
        "chances": [[int(label), _score(chance) or 0] for label, chance in entry.chances],
        "similar": similar,
        "lesson": entry.lesson,
        "steps": steps.tolist(),
        "history": lines,
    }


def _look(x: np.ndarray | None, cells: Sequence[tuple[str, str]], side: int, letters: int) -> Fields:
    if len(cells) == 1:
        return {"text": _cut(cells[0][1], letters)}
    if cells:
        return {"cells": [[_cut(header, 60), _cut(cell, letters) or "–"] for header, cell in cells]}
    if x is not None and pictures.is_image(x):
        return {"src": pictures.data_uri(pictures.input_picture(x, side), photo=True, small=side == _SIMILAR_SIDE)}
    return {}


def _cut(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def _map_fields(entry: MapEntry, scale: tuple[float, float] | None = None) -> Fields:
    drawn = pictures.map_pictures(entry, CUBE_FRAMES, scale)
    views = list(drawn.views.items())[: None if len(drawn.steps) else 3]
    points = sorted(point for point in entry.light_curve if all(map(math.isfinite, point[:2])))
    curve = [
        [round(float(mjd), 5), float(f"{flux:.4g}"), float(f"{abs(pictures.finite(np.asarray(error))):.3g}"), str(band)]
        for mjd, flux, error, band in (points[index] for index in pictures.thin(len(points), _MOST_SIGHTINGS))
    ]
    return {
        "score": _score(entry.score),
        "group": _map_group(entry),
        "views": [{"name": name, "src": pictures.data_uri(view, photo=name == "Input")} for name, view in views],
        "facts": [[_cut(name, 60), _cut(text, 200)] for name, text in entry.facts.items() if text],
        "lightCurve": curve,
        "position": _place(entry.position),
        "sources": None if entry.sources is None else list(map(_place, entry.sources)),
        "window": drawn.window,
        "steps": drawn.steps.tolist(),
        "cube": pictures.data_uri(np.concatenate(list(drawn.frames)), as_heat=True) if len(drawn.steps) else None,
        "limits": [f"{limit:.3g}" for limit in drawn.limits],
    }


def _mask_fields(entry: MapEntry) -> Fields:
    proposes = not np.array_equal(entry.given, entry.corrected)
    return _map_fields(entry) | {"shown": mask_digest(entry.corrected) if proposes else None}


def _map_group(entry: MapEntry) -> str:
    if entry.doubtful:
        return "catalogued" if entry.role == "judged" else "doubtful"
    return entry.role or ("nothing" if math.isnan(entry.score) else "accepted" if entry.accepted else "under")


def _place(position: Sequence[float] | None) -> list[float] | None:
    return None if position is None else [round(float(value), 2) for value in position]


def _score(value: float) -> float | None:
    return round(float(value), 4) if math.isfinite(value) else None


def _left_out(report: Report, drawn: Sequence[Entry], fields: Sequence[Fields]) -> list[str]:
    notes = []
    count = sum(not entry.role and one["score"] is not None for entry, one in zip(drawn, fields, strict=True))
    if count < report.candidates:
        unjudged = " that have no earlier verdict" * bool(report.verdicts)
        notes.append(f"This page holds {count:,} of {report.candidates:,} entries{unjudged}; the files hold them all.")
    elif len(drawn) < len(report.entries):
        notes.append(f"This page holds {len(drawn):,} of {len(report.entries):,} entries, for lack of room.")
    for entry in drawn:
        notes += _NOTES[type(entry)](entry)
    return list(dict.fromkeys(notes))


def _class_notes(entry: ClassEntry) -> Iterator[str]:
    if len(entry.history) > HISTORY_FRAMES:
        yield f"Each evolution shows {HISTORY_FRAMES} of its {len(entry.history)} frames."
    if len(entry.history) and entry.history.shape[1] > HISTORY_CLASSES:
        yield f"Each evolution shows its {HISTORY_CLASSES} leading classes."
    if len(entry.cells) > CELLS:
        yield f"A row shows its first {CELLS} cells."
    if any(len(cell) > CELL_CHARS for _, cell in entry.cells):
        yield f"A text shows its first {CELL_CHARS:,} characters."
    if entry.x is not None:
        yield from _picture_notes(entry.x, pictures.PHOTO_SIDE, _REDUCED)


def _map_notes(entry: MapEntry) -> Iterator[str]:
    if len(entry.cube) > CUBE_FRAMES:
        yield f"Each evolution shows {CUBE_FRAMES} of its {len(entry.cube)} frames."
    if entry.position is not None:
        cropped = f"Cutouts are cropped to {pictures.WINDOW_SIDE} px around the position."
        yield from _picture_notes(entry.x, pictures.WINDOW_SIDE, cropped)
    else:
        side = pictures.THUMBNAIL_SIDE if entry.sources is None else pictures.CUTOUT_SIDE
        yield from _picture_notes(entry.x, side, _REDUCED)


def _picture_notes(x: np.ndarray, side: int, if_larger: str) -> Iterator[str]:
    if pictures.is_image(x) and max(x.shape[:2]) > side:
        yield if_larger


# By kind of page: from all its entries, the function that gives the fields of one.
_FIELDS: dict[str, Callable[[Any], Callable[[Any], Fields]]] = {
    "classes": lambda _: _class_fields,
    "sources": lambda entries: partial(_map_fields, scale=pictures.flux_scale(entries)),
    "masks": lambda _: _mask_fields,
}
_NOTES: dict[type, Callable[[Any], Iterator[str]]] = {ClassEntry: _class_notes, MapEntry: _map_notes}
