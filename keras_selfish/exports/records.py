"""JSON Lines and JSON arrays. Edited values are put into the user's own text, and all else stays byte for byte."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from keras_selfish import files
from keras_selfish.data.tables.cells import is_number
from keras_selfish.data.tables.records import Records
from keras_selfish.exports.edits import Cell, Line, Plan

_SPACE = re.compile(r"[\s,]*")
_COLON = re.compile(r"\s*:\s*")
_DECODER = json.JSONDecoder(strict=False)


class _Member(NamedTuple):
    """Where a key and its value are in a text."""

    start: int
    colon: str
    value: slice


def write_records(target: Path, body: str, records: Records, plan: Plan) -> Path:
    spans = dict(zip(records.numbers, _spans(body, records), strict=True))
    examples: dict[int, list[Any]] = {}  # by place: the values in the first records that have one
    for place in {place for line in plan.all_lines() for place in line}:
        values = (row.get(plan.header[place]) for row in records.rows)
        examples[place] = [value for value, _ in zip(filter(_is_filled, values), range(100), strict=False)]
    escaped = body.isascii() and "\\u" in body

    def spell(place: int, cell: Cell, comma: str) -> str:
        if cell.like:
            record = body[spans[cell.like[0]]]
            member = _members(record).get(plan.header[cell.like[1]])
            return record[member.value] if member else "null"
        value = _like(examples[place], cell)
        return json.dumps(value, ensure_ascii=escaped, separators=("," if comma == "," else ", ", ":"))

    def edited(record: str, changes: Line) -> str:
        members = _members(record)
        comma, colon = _punctuation(record, list(members.values()))
        texts = {plan.header[place]: spell(place, cell, comma) for place, cell in sorted(changes.items())}
        end = max((member.value.stop for member in members.values()), default=1)
        new = [json.dumps(key, ensure_ascii=escaped) + colon + texts[key] for key in texts if key not in members]
        record = record[:end] + comma.join([""] * bool(members) + new) + record[end:]
        for key in sorted(texts.keys() & members.keys(), key=lambda key: -members[key].start):
            record = record[: members[key].value.start] + texts[key] + record[members[key].value.stop :]
        return record

    places = list(spans.values())
    between = body[places[0].stop : places[1].start] if places[1:] else "\n" if records.layout == "lines" else ", "
    parts: list[str] = []
    done = places[0].start
    for number, span in spans.items():
        its = [edited(body[span], plan.changed[number]) if number in plan.changed else body[span]]
        its = its * (number not in plan.dropped) + [edited("{}", line) for line in plan.added.get(number, ())]
        parts += [body[done : span.start] * bool(parts) + between.join(its)] * bool(its)
        done = span.stop
    files.write_text(target, body[: places[0].start] + "".join(parts) + body[done:])
    return target


def _spans(body: str, records: Records) -> Iterator[slice]:
    at = _skip(body, 0)
    if records.wrapper is not None:
        at += _members(body[at:])[records.key].value.start
    at += records.layout != "lines"
    for _ in records.numbers:
        start = _skip(body, at)
        at = _DECODER.raw_decode(body, start)[1]
        yield slice(start, at)


def _members(record: str) -> dict[str, _Member]:
    members, start = {}, _skip(record, 1)
    while record[start] != "}":
        key, end = _DECODER.raw_decode(record, start)
        colon = _COLON.match(record, end)
        assert colon
        end = _DECODER.raw_decode(record, colon.end())[1]
        members[key] = _Member(start, colon[0], slice(colon.end(), end))
        start = _skip(record, end)
    return members


def _skip(text: str, at: int) -> int:
    found = _SPACE.match(text, at)
    return found.end() if found else at


def _punctuation(record: str, members: list[_Member]) -> tuple[str, str]:
    """What the record has between its members, and after a key."""
    comma = record[members[0].value.stop : members[1].start] if members[1:] else ""
    return comma if comma.strip() == "," else ", ", members[0].colon if members else ": "


def _is_filled(value: Any) -> bool:
    return value not in (None, "", [])


def _like(examples: list[Any], cell: Cell) -> Any:
    """The cell's value, in the JSON type that its column has."""
    if any(isinstance(one, list) for one in examples):
        items = [item for one in examples if isinstance(one, list) for item in one]
        own = cell.value if isinstance(cell.value, list) else [cell.text] * bool(cell.text)
        return [_like(items, Cell(text, text)) for text in own]
    if not cell.text:
        return None
    if examples and all(isinstance(one, str) for one in examples):
        return cell.text
    if examples and all(isinstance(one, bool) for one in examples):
        return {"true": True, "1": True, "false": False, "0": False}.get(cell.text.lower(), cell.text)
    value = float(cell.text) if examples and isinstance(cell.value, str) and is_number(cell.text) else cell.value
    whole = examples and not any(isinstance(one, float) for one in examples)
    return int(value) if whole and isinstance(value, float) and value.is_integer() else value
