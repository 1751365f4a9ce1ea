"""Tables of votes: long, with a line for each vote, or wide, with a column for each annotator."""

import fnmatch
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.data.tables import Table
from keras_selfish.data.tables.cells import cell_text, is_missing, nested_in
from keras_selfish.errors import InputError
from keras_selfish.labels.numbers import numbers_in
from keras_selfish.readers.checks import check_ids
from keras_selfish.readers.votes.ballots import Ballots

_PEOPLE = ("annotator", "worker", "rater", "labeler", "labeller", "coder", "reviewer", "user")
ANNOTATORS = (*(name + end for name in _PEOPLE for end in ("", "_id", "id", "_name")), "username", "completed_by")
IDS = (*(name + end for name in ("task", "item", "example", "row") for end in ("_id", "")), "id", "file")
ANSWERS = ("label", "labels", "tags", "vote", "answer", "response", "rating", "choice", "class", "score", "value")
OF_ROWS = ("text", "file", "object", "gold", "gold_label")  # columns that describe a row, and hold no votes
_NOTES = ("note", "notes", "comment", "comments", "remark", "remarks")
_LAYOUTS = "Votes need the columns id, annotator and label, or else a column for each annotator."


def from_table(table: Table, ignore: str = "") -> Ballots:
    if not len(table):
        raise InputError(f"{table.path} holds no votes")
    for name in ("votes", "annotations", "labels"):
        if isinstance(nested_in(next(filter(None, table.get(name)), "")), dict):
            return _from_mappings(table, name)
    if annotator := first_of(table, ANNOTATORS):
        if not (key := _id_column(table, unique=False) or first_of(table, ["text"])):
            raise InputError(f"{table.path} has no column 'id'; its header is {_header(table)}. {_LAYOUTS}")
        ids = table[key] if key != "text" else numbered(table["text"])
        answers = table[_answer_column(table, ids, {key, annotator})]
        return from_lines(table, ids, table[annotator], answers, {"row": "numbers", "text": "tool"}.get(key, "ids"))
    return _from_wide(table, ignore)


def first_of(table: Table, names: Iterable[str]) -> str:
    return next((name for name in names if name in table), "")


def numbered(cells: Sequence[str]) -> list[str]:
    """A number for each distinct cell, from 0."""
    numbers: dict[str, str] = {}
    return [numbers.setdefault(cell, str(len(numbers))) for cell in cells]


def from_lines(
    table: Table,
    ids: Sequence[str],
    annotators: Sequence[str],
    answers: Sequence[str],
    naming: Any = "ids",
    lines: Sequence[int] | None = None,
    of_rows: Sequence[str] = OF_ROWS,
) -> Ballots:
    """`ids` has an entry for each line of the table, and `lines` says where each vote is, if not one is on each."""
    places, problems = range(len(table)) if lines is None else lines, Problems()
    check_ids(ids, table.where, problems, unique=False)
    for place, name, answer in zip(places, annotators, answers, strict=True):
        if answer and not name:
            problems.add(f"{table.where(place)}: this vote has no annotator")
    problems.raise_if_any()
    gaps = {answer: "" for answer in set(answers) if _is_gap(answer)}
    return Ballots(
        source=str(table.path),
        ids=[ids[place] for place in places],
        annotators=annotators,
        cells=[gaps.get(answer, answer) for answer in answers],
        where=lambda vote: table.where(places[vote]),
        listed=list(dict.fromkeys(ids)),
        about={
            name: {id_: cell for id_, cell in zip(ids, table[name], strict=True) if cell}
            for name in of_rows
            if name in table
        },
        naming=naming,
        decimal_comma=table.decimal_comma,
    )


def ids_of_lines(table: Table) -> tuple[str, list[str], str]:
    """For a table with a line for each row: the column of ids, if any, the ids, and what they are."""
    if not (key := _id_column(table, unique=True)):
        return "", list(map(str, range(len(table)))), "places"
    return key, table[key], "numbers" if key == "row" else "ids"


def _is_gap(cell: str) -> bool:
    """`none` may well be a class."""
    return is_missing(cell) and cell.casefold() != "none"


def _header(table: Table) -> str:
    return some(table.headers.values(), 12)


def _id_column(table: Table, unique: bool) -> str:
    """One with a usual name; or the first, if it is named like `imageid` or is the index that pandas wrote."""
    first = next((name for name, place in table.places.items() if place == 0 and name not in ANNOTATORS), "")
    fits = first and (first.endswith("id") or (unique and not table.headers[first]) or first == "unnamed_0")
    if "id" in table and (unique or len(set(table["id"])) < len(table)):
        return "id"  # in a long table, an `id` that never repeats may number the votes themselves
    return first_of(table, IDS) or (first if fits else "")


def _answer_column(table: Table, ids: Sequence[str], taken: set[str]) -> str:
    """One with a usual name; or else the only one in which the lines of a row differ."""
    if name := first_of(table, ANSWERS):
        return name
    notes = {*taken, *OF_ROWS, "annotation_id", "created_at", "updated_at", "lead_time", "agreement"}
    others, rows = [name for name in table.columns if name not in notes and table.headers[name]], len(set(ids))
    differing = [name for name in others if len(set(zip(ids, table[name], strict=True))) > rows]
    if len(found := differing or others) != 1:
        raise InputError(
            f"{table.path} has no column 'label'; its header is {_header(table)}. "
            f"Name the one with the votes: {console.setting('data.columns.label', 'NAME')}."
        )
    console.say(f"The votes are read from the column {quoted(table.headers[found[0]])} of {table.path}.")
    return found[0]


def _from_wide(table: Table, ignore: str) -> Ballots:
    key, ids, naming = ids_of_lines(table)
    patterns = [part.strip() for part in ignore.split(",") if part.strip()]
    others = [name for name in table.columns if name not in (key, "label", *OF_ROWS) and any(table[name])]
    unread = [
        name
        for name in others
        if name == "truth" or not table.headers[name] or any(fnmatch.fnmatch(table.headers[name], p) for p in patterns)
    ]
    if unread:
        console.say(f"These columns of {table.path} are no annotators: {some(table.headers[n] or n for n in unread)}.")
    people = sorted((name for name in others if name not in unread), key=table.places.__getitem__)
    if len(people) < 2 or len(set(ids)) < len(ids) * 0.9:
        raise InputError(f"{table.path} has no column 'annotator'; its header is {_header(table)}. {_LAYOUTS}")
    _check_alike(table, people)
    console.say(f"Each of these columns of {table.path} is an annotator: {some(map(table.headers.get, people), 12)}.")
    lines, annotators, answers = [], [], []
    for name in people:
        gaps = set(filter(_is_gap, set(table[name])))
        filled = [line for line, cell in enumerate(table[name]) if cell not in gaps]
        lines += filled
        annotators += [table.headers[name]] * len(filled)
        answers += np.array(table[name], object)[filled].tolist()
    return from_lines(table, ids, annotators, answers, naming, lines, ("label", *OF_ROWS))


def _check_alike(table: Table, people: list[str]) -> None:
    """A column of notes or of features shares no value with those of the annotators."""
    values = {name: {cell for cell in set(table[name]) if not _is_gap(cell)} for name in people}
    uses = Counter(cell for its in values.values() for cell in its)
    if max(uses.values(), default=0) < 2 or any("|" in cell or nested_in(cell) is not None for cell in uses):
        return
    of_numbers = all(numbers_in([cell]) for cell, count in uses.items() if count > 1)
    for name, its in values.items():
        is_full = name in _NOTES or sum(map(bool, table[name])) > len(table) / 2
        if is_full and all(uses[cell] == 1 for cell in its) and its and not (of_numbers and numbers_in(its)):
            raise InputError(
                f"The column {quoted(table.headers[name])} of {table.path} holds {some(sorted(its), 3)}, which no "
                f"annotator gave. If it is no annotator, add {console.setting('data.ignore', table.headers[name])}."
            )


def _from_mappings(table: Table, column: str) -> Ballots:
    """Each row has a cell such as `{"ann": "cat", "bo": "dog"}`."""
    _, ids, naming = ids_of_lines(table)
    lines: list[int] = []
    annotators: list[str] = []
    answers: list[str] = []
    for line, cell in enumerate(table[column]):
        if not isinstance(votes := nested_in(cell or "{}"), dict):
            raise InputError(f"{table.where(line)}: {column} must map annotators to their labels; it is {quoted(cell)}")
        given = {name: answer for name, answer in votes.items() if answer is not None}
        lines += [line] * len(given)
        annotators += map(cell_text, given)
        answers += map(cell_text, given.values())
    return from_lines(table, ids, annotators, answers, naming, lines, ("label", *OF_ROWS))
