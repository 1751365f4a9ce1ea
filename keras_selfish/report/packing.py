"""A gallery as the data of a page: in batches for the live one, and cut to a budget of bytes for the offline one."""

import base64
import gzip
import hashlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
from jinja2.utils import htmlsafe_json_dumps

from keras_selfish.labels.base import Verdict
from keras_selfish.labels.sources import SAME_SOURCE
from keras_selfish.report import pictures
from keras_selfish.report.content import Report
from keras_selfish.report.gallery import EVERY, MAIN, SAMPLE, Fields, Gallery, Queue, distinct_items

_BLOCK, _TRIAL_ITEMS = 10, 100
_MOST_ITEMS = 200_000  # that a browser holds at ease
_PLAIN_BYTES = 2_000_000  # more is compressed
_VERDICTS_SHARE, _TABLE_SHARE, _CONTENT_SHARE = 0.15, 0.25, 0.4  # of the room, at most


@dataclass(frozen=True)
class Packed:
    parts: Sequence[str] = ()  # JSON, safe inside a script element: the page's setup, and then batches
    left_out: Sequence[str] = ()


def setup(report: Report, gallery: Gallery) -> Fields:
    """What the scripts know before any entry."""
    return gallery.setup() | {
        "key": report.key,
        "kind": gallery.kind,
        "run": report.run,
        "goldTable": report.gold_table and report.gold_table.name,
        "pixelOrigin": report.gold_table and report.gold_table.pixel_origin,
        "sameSource": SAME_SOURCE,
        "supportSteps": int(report.support_steps),
        "queues": queue_fields(report, gallery.queues),
    }


def queue_fields(report: Report, queues: Mapping[str, Queue]) -> Fields:
    notes = {name: f"{queue.note} {report.sample_note * (name == SAMPLE)}".strip() for name, queue in queues.items()}
    return {name: {"title": queue.title, "note": notes[name]} for name, queue in queues.items()}


def batch(gallery: Gallery, drawn: Sequence[Fields], known: Iterable[int] = (), with_table: bool = True) -> Fields:
    """Some drawn items, with the content of the similar ones that they name and that are not yet `known`."""
    own = [fields["item"] for fields in drawn]
    similar = distinct_items(*(fields.get("similar", ()) for fields in drawn))
    similar = similar[~np.isin(similar, [*own, *known])]
    table = {"table": gallery.table(distinct_items(own, similar))} if with_table else {}
    return table | {"drawn": drawn, "glimpses": list(gallery.glimpses(similar))}


def verdict_fields(verdict: Verdict) -> Fields:
    fields: Fields = {"id": verdict.id, "action": verdict.action, "label": verdict.label, "ruledOut": verdict.ruled_out}
    fields |= {"position": verdict.position, "from": verdict.moved_from}
    return {name: value for name, value in fields.items() if value is not None}


def to_json(value: Any) -> str:
    return str(htmlsafe_json_dumps(value, separators=(",", ":"), allow_nan=False, sort_keys=False))


def pack(report: Report, gallery: Gallery, room: int) -> Packed:
    """Evidence on the chosen items, and every item's labels and content where those fit in `room` bytes too."""
    earlier = _latest(report.verdicts, int(_VERDICTS_SHARE * room))
    listed = np.sort(distinct_items(*(queue.items for queue in gallery.queues.values())))
    if not len(listed) and not earlier:
        return Packed()
    asked = gallery.of_ids(report.asked)
    head = setup(report, gallery) | {"earlier": earlier, "asked": asked.tolist()}
    head["basis"] = hashlib.sha256(to_json([report.round, earlier]).encode()).hexdigest()[:16]

    def table_of(items: np.ndarray) -> Fields:
        return {"table": gallery.table(items)}

    def content_of(items: np.ndarray) -> Fields:
        return {"glimpses": list(gallery.glimpses(items))}

    table = _if_it_fits(table_of, listed, _TABLE_SHARE * room)
    room -= len(to_json(head)) + len(table) + _list_bytes(gallery, bool(table))
    chosen = distinct_items(asked, gallery.chosen)
    content = table and _if_it_fits(content_of, np.setdiff1d(listed, chosen), _CONTENT_SHARE * room)
    batches = _drawn(gallery, chosen, room - len(content), not table)

    drawn = [fields["item"] for one in batches for fields in one["drawn"]]
    held = listed if table else distinct_items(*(one["table"]["item"] for one in batches))
    has_all_content = bool(content) and bool(content_of(listed[:1])["glimpses"])
    seen = distinct_items(drawn, np.setdiff1d(listed, chosen) if has_all_content else ())
    lists = {name: _shortened(gallery, name, seen, held).tolist() for name in gallery.queues}
    head["whole"] = bool(table)
    parts = [to_json(head), table, content, _compact(batches), _compact([{"lists": lists}])]

    notes, main = [], len(gallery.queues[MAIN].items) if MAIN in gallery.queues else 0
    if (count := len(lists.get(MAIN, ()))) < (wanted := max(main, report.candidates)):
        notes.append(f"This page holds {count:,} of {wanted:,} entries; the files hold them all.")
        notes += ["`keras-selfish serve` shows them all."] * bool(report.run)
    if len(earlier) < len(report.verdicts):
        notes.append(f"It holds the last {len(earlier):,} of {len(report.verdicts):,} earlier verdicts.")
    return Packed([part for part in parts if part], notes)


def _latest(verdicts: Sequence[Verdict], room: int) -> list[Fields]:
    fields = [verdict_fields(verdict) for verdict in verdicts]
    sizes = np.cumsum([len(to_json(one)) + 1 for one in reversed(fields)])
    return fields[len(fields) - int(np.searchsorted(sizes, room)) :]


def _if_it_fits(make: Callable[[np.ndarray], Fields], items: np.ndarray, room: float) -> str:
    """A few items tell whether it is worth making them all."""
    trial = items[pictures.thin(len(items), _TRIAL_ITEMS)]
    if len(items) > _MOST_ITEMS or len(_zipped(to_json(make(trial)))) * len(items) > 1.5 * room * len(trial):
        return ""
    part = _compact([make(items)])
    return part if len(part) <= room else ""


def _drawn(gallery: Gallery, items: np.ndarray, room: int, with_table: bool) -> list[Fields]:
    batches, known, every = [], set[int](), gallery.drawn(items, evolved=True)
    while block := list(islice(every, _BLOCK)):
        one = batch(gallery, block, known, with_table)
        room -= len(to_json(one)) + 1
        if room < 0:
            break
        batches.append(one)
        known.update(fields["item"] for fields in (*block, *one["glimpses"]))
    return batches


def _shortened(gallery: Gallery, name: str, seen: np.ndarray, held: np.ndarray) -> np.ndarray:
    """A queue's items that can be judged. The random sample ends at its first gap, or it would be no fair one."""
    items = gallery.queues[name].items
    if name == SAMPLE:
        gaps = np.flatnonzero(~np.isin(items, seen) & (gallery.columns["group"][items] != "checked"))
        items = items[: gaps[0]] if len(gaps) else items
    return items[np.isin(items, held if name in (SAMPLE, EVERY) else seen)]


def _list_bytes(gallery: Gallery, whole: bool) -> int:
    """A bound, for numbers of up to seven digits and their commas."""
    most = _MOST_ITEMS if whole else 4 * len(gallery.chosen)
    raw = 8 * sum(min(most, len(queue.items)) for queue in gallery.queues.values())
    return min(raw, max(_PLAIN_BYTES, raw * 2 // 3))


def _compact(batches: Sequence[Fields]) -> str:
    text = to_json(batches)
    return text if len(text) <= _PLAIN_BYTES else min(text, _zipped(text), key=len)


def _zipped(text: str) -> str:
    return f'"{base64.b64encode(gzip.compress(text.encode(), 3, mtime=0)).decode()}"'
