"""The data behind the page's gallery, cut to a budget of bytes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from jinja2.utils import htmlsafe_json_dumps

from keras_selfish.data.tables import cells
from keras_selfish.report import pictures
from keras_selfish.report.content import MAX_CLASS_ENTRIES, ClassEntry, MapEntry, Report

HISTORY_FRAMES = 32
HISTORY_CLASSES = 6
CUBE_FRAMES = 16
CELLS, CELL_CHARS = 40, 2000
_REDUCED = "Pictures are reduced in size."


@dataclass(frozen=True)
class Gallery:
    kind: str  # classes, sources or masks
    count: int
    json: str  # safe inside a script element
    left_out: list[str]


def build_gallery(report: Report, room: int) -> Gallery:
    """The first entries that fit in `room` bytes."""
    kind = report.entries[0].page if report.entries else "classes"
    data: dict[str, Any] = {
        "key": report.key,
        "kind": kind,
        "supportSteps": int(report.support_steps),
        "classes": [_text(name) for name in report.classes],
        "entries": [],
    }
    room -= len(_json(data))
    for entry in report.entries[:MAX_CLASS_ENTRIES]:
        fields = _FIELDS[type(entry)](entry)
        room -= len(_json(fields)) + 1
        if room < 0:
            break
        data["entries"].append(fields)
    count = len(data["entries"])
    return Gallery(kind, count, _json(data) if count else "", _left_out(report, count))


def leading_classes(entry: ClassEntry) -> list[int]:
    """The proposed and the given class, then those that rose highest."""
    highest = np.argsort(-pictures.finite(entry.history).max(0), kind="stable")[:HISTORY_CLASSES]
    leading = dict.fromkeys(int(index) for index in (entry.proposed, entry.given, *highest) if index is not None)
    return list(leading)[:HISTORY_CLASSES]


def _json(value: Any) -> str:
    return htmlsafe_json_dumps(value, separators=(",", ":"), allow_nan=False)


def _text(text: str) -> dict[str, str]:
    """Users' text, to show and as the cell that the page saves."""
    return {"text": str(text), "cell": cells.guard(str(text))}


def _class_fields(entry: ClassEntry) -> dict[str, Any]:
    steps = pictures.thin(len(entry.history), HISTORY_FRAMES)
    history = np.clip(pictures.finite(entry.history[steps]), 0, 1).round(3)
    views = []
    if entry.x is not None:
        name = "Image" if pictures.is_image(entry.x) else "Features"
        views.append({"name": name, "src": pictures.data_uri(pictures.input_picture(entry.x), photo=True)})
    return {
        "id": _text(entry.id),
        "score": _score(entry.confidence),
        "group": "accepted" if entry.accepted else "under",
        "views": views,
        "cells": [[_cut(header, 60), _cut(cell, CELL_CHARS)] for header, cell in entry.cells[:CELLS]],
        "given": None if entry.given is None or entry.given < 0 else int(entry.given),
        "proposed": int(entry.proposed),
        "steps": steps.tolist(),
        "history": [{"label": label, "values": history[:, label].tolist()} for label in leading_classes(entry)],
    }


def _cut(text: str, most: int) -> str:
    return text if len(text) <= most else text[: most - 1] + "…"


def _map_fields(entry: MapEntry) -> dict[str, Any]:
    drawn = pictures.map_pictures(entry, CUBE_FRAMES)
    return {
        "id": _text(entry.id),
        "score": _score(entry.score),
        "group": "doubtful" if entry.doubtful else "accepted" if entry.accepted else "under",
        "views": [
            {"name": name, "src": pictures.data_uri(view, photo=name == "Input")} for name, view in drawn.views.items()
        ],
        "position": None if entry.position is None else [round(float(value), 2) for value in entry.position],
        "window": drawn.window,
        "judged": bool(entry.verdict),
        "steps": drawn.steps.tolist(),
        "cube": pictures.data_uri(np.concatenate(list(drawn.frames)), as_heat=True) if len(drawn.steps) else None,
        "limits": [f"{limit:.3g}" for limit in drawn.limits],
    }


def _score(value: float) -> float:
    return round(float(pictures.finite(np.asarray(value))), 4)


def _left_out(report: Report, count: int) -> list[str]:
    notes = []
    total = max(report.candidates, len(report.entries))
    if count < total:
        notes.append(f"This page holds {count:,} of {total:,} candidates; the run's files hold them all.")
    for entry in report.entries[:count]:
        notes += _NOTES[type(entry)](entry)
    return list(dict.fromkeys(notes))


def _class_notes(entry: ClassEntry) -> Iterator[str]:
    if len(entry.history) > HISTORY_FRAMES:
        yield f"Each evolution shows {HISTORY_FRAMES} of its {len(entry.history)} frames."
    if entry.history.shape[1] > HISTORY_CLASSES:
        yield f"Each evolution shows its {HISTORY_CLASSES} leading classes."
    if len(entry.cells) > CELLS:
        yield f"A row shows its first {CELLS} cells."
    if any(len(cell) > CELL_CHARS for _, cell in entry.cells):
        yield f"A text shows its first {CELL_CHARS:,} characters."
    if entry.x is not None:
        yield from _picture_notes(entry.x, pictures.THUMBNAIL_SIDE, _REDUCED)


def _map_notes(entry: MapEntry) -> Iterator[str]:
    if len(entry.cube) > CUBE_FRAMES:
        yield f"Each evolution shows {CUBE_FRAMES} of its {len(entry.cube)} frames."
    cropped = f"Cutouts are cropped to {pictures.WINDOW_SIDE} px around the position."
    yield from _picture_notes(entry.x, pictures.WINDOW_SIDE, _REDUCED if entry.position is None else cropped)


def _picture_notes(x: np.ndarray, side: int, if_larger: str) -> Iterator[str]:
    if not pictures.is_image(x):
        yield f"A feature vector is drawn as a square, up to {pictures.THUMBNAIL_SIDE**2:,} values."
    elif max(x.shape[:2]) > side:
        yield if_larger


_FIELDS: dict[type, Callable[[Any], dict[str, Any]]] = {ClassEntry: _class_fields, MapEntry: _map_fields}
_NOTES: dict[type, Callable[[Any], Iterator[str]]] = {ClassEntry: _class_notes, MapEntry: _map_notes}
