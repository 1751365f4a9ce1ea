"""JSON Lines and JSON arrays, whose objects are the rows of a table."""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from keras_selfish import limits
from keras_selfish.data.problems import Problems, some
from keras_selfish.errors import InputError

_START = re.compile(r'\s*(\[\s*)?\{\s*("([^"\\\n]|\\.)*"\s*:|\})')
_REMARK = re.compile(r"^(```|//)[^\r\n]*", re.MULTILINE)  # a code fence or a comment
_SPACE = re.compile(r"\s*")
_SUFFIX = re.compile(r"\.(jsonl?|ndjson)(\.gz)?$", re.IGNORECASE)


@dataclass(frozen=True)
class Records:
    rows: list[dict[str, Any]]  # as they were parsed
    numbers: list[int]  # each row's line, or its place in the array from 1
    layout: str  # "lines" or "array"
    wrapper: dict[str, Any] | None = None  # the object around the array, if there is one, with
    key: str = ""  # the array's key in it

    @property
    def keys(self) -> list[str]:
        return list({key: None for row in self.rows for key in row})


def is_json(body: str, path: Path) -> bool:
    body = _REMARK.sub("", body[:100_000])
    return bool(_START.match(body) or (_SUFFIX.search(path.name) and body.lstrip()[:1] in ("[", "{")))


def read_records(body: str, path: Path) -> Records:
    found = list(_values(_REMARK.sub("", body), path))
    only = found[0][1] if len(found) == 1 else None
    if isinstance(only, list):
        return _checked(Records(only, list(range(1, len(only) + 1)), "array"), path)
    if isinstance(only, dict) and "label" in only and not isinstance(only["label"], list | dict):
        return Records([only], [found[0][0]], "lines")
    if isinstance(only, dict):
        arrays = [key for key, value in only.items() if value and _holds_only(value, dict)]
        if len(arrays) > 1:
            raise InputError(f"{path} holds several JSON arrays that could be the rows: {some(arrays)}; keep one")
        if arrays:
            rows = only[arrays[0]]
            return _checked(Records(rows, list(range(1, len(rows) + 1)), "array", only, arrays[0]), path)
        if all(isinstance(value, dict) for value in only.values()) or _holds_only(only.get("data"), list):
            raise InputError(
                f"{path} is JSON, but has no object for each row. From pandas, save it with orient='records'."
            )
    return _checked(Records([value for _, value in found], [line for line, _ in found], "lines"), path)


def _holds_only(value: Any, kind: type) -> bool:
    return isinstance(value, list) and all(isinstance(one, kind) for one in value)


def _values(body: str, path: Path) -> Iterator[tuple[int, Any]]:
    """The file's JSON values, each with its first line. One may span lines, as `jq` prints it."""
    decoder, line, start, end = json.JSONDecoder(strict=False), 1, 0, 0
    while (following := _SPACE.match(body, end).end()) < len(body):  # type: ignore[union-attr]
        line += body.count("\n", start, following) or body.count("\r", start, following)
        start = following
        try:
            value, end = decoder.raw_decode(body, start)
        except json.JSONDecodeError as error:
            cause = f"{error.msg.removesuffix(' at')} at character {error.colno}"
            cause += f", in the entry that starts in line {line}" * (1 < line < error.lineno)
            raise InputError(f"{path}, line {error.lineno}: this is not valid JSON ({cause})") from None
        except (RecursionError, ValueError):
            raise InputError(f"{path}, line {line}: this JSON is nested too deeply, or has too long a number") from None
        yield line, value


def _checked(records: Records, path: Path) -> Records:
    limits.check_count(path, len(records.rows), limits.MAX_ROWS, "rows")
    problems = Problems()
    for number, row in zip(records.numbers, records.rows, strict=True):
        if not isinstance(row, dict):
            problems.add(f'{path}, row {number}: a row must be a JSON object, such as {{"text": "a", "label": "b"}}')
    problems.raise_if_any()
    return records
