"""Which rows are gold: a second table of them, or a draw."""

import dataclasses
import os
import re
from collections import Counter

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.data.splits import spread_groups
from keras_selfish.data.tables import Table
from keras_selfish.data.tables.cells import is_number
from keras_selfish.labels.class_names import MULTI_LABEL
from keras_selfish.labels.kinds import checked_cells
from keras_selfish.sky.catalogs.naming import PIXEL_COLUMNS, SKY_COLUMNS
from keras_selfish.sky.catalogs.positions import convention

_MISSING_WORD = re.compile(r"NA|#?N/A|n/a|<NA>|NaN|nan|NULL|null|None|\\N")
_PATHS = ("file", "science", "template", "target")
_ANSWERS = ("label", "target", *(name for pair in PIXEL_COLUMNS + SKY_COLUMNS for name in pair))


def path_columns(table: Table) -> list[str]:
    return [name for name in _PATHS if name in table and (name == "file") != ("science" in table)]


def draw_gold(count: int, groups: np.ndarray, strata: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A mask of `count` rows, in proportion from each stratum; a few more where that keeps an object whole."""
    places = spread_groups(groups, strata, rng)
    return places <= np.sort(places)[min(count, len(places)) - 1] if count else np.zeros(len(places), bool)


def with_gold(table: Table, gold: np.ndarray) -> Table:
    return table.with_columns(gold=["1" if flag else "0" for flag in gold.tolist()])


def without_missing_words(table: Table, data: Table | None = None) -> Table:
    """R writes NA into an empty cell, and databases NULL. A gold table comes with the `data` that it is for."""
    labels = Counter((data or table).get("label"))
    for name in ("label", "gold_label", "object"):
        counts = Counter(table.columns.get(name, ()))
        words = {cell for cell in counts if _MISSING_WORD.fullmatch(cell)}
        if name == "label" and not data:
            kept = set() if all(is_number(cell) for cell in counts.keys() - words - {""}) else words
            if words and kept and "NA" in words:
                console.say(
                    f"The label 'NA' of {table.path} is a class. If it stands for no label, leave those cells empty."
                )
        elif name == "object":
            kept = set()
        else:  # a class is about as common among the checked rows as among all, unless gaps are left empty
            shares = {word: labels[word] / max(1, labels.total()) for word in words if labels[word]}
            kept = {word for word in shares if counts[""] or counts[word] <= (2 * shares[word] + 0.2) * len(table)}
        if blank := words - kept:
            console.say(f"In {table.path}, {some(sorted(blank))} under {name} is read as an empty cell.")
            table = table.with_columns(**{name: ["" if cell in blank else cell for cell in table[name]]})
            if name == "label" and data and "gold_label" not in table:
                table = table.take(row for row, cell in enumerate(table[name]) if cell)
    return table


def with_checked(table: Table, task: str = "auto") -> Table:
    """A filled `gold_label` makes its row gold."""
    if "gold_label" not in table:
        return table
    checked = checked_cells(table["gold_label"], table.get("label"), task)
    gold = [bool(text) or flag == "1" for text, flag in zip(checked, table["gold"], strict=True)]
    return with_gold(table.with_columns(gold_label=checked), np.array(gold))


def merge_gold(table: Table, extra: Table, problems: Problems, task: str = "auto") -> Table:
    """`table` with the gold rows of `extra`.

    They replace the rows of their id, and keep those rows' other cells. With files of their own they may be new.
    A gold table that has ids alone confirms the labels that are there.
    """
    if "gold_label" in extra and "science" not in table:
        filled = checked_cells(extra["gold_label"], table.get("label"), task)
        extra = extra.with_columns(label=filled).take(np.flatnonzero([bool(text) for text in filled]))
    elif "gold" in extra:
        extra = extra.take(np.flatnonzero(extra.flags("gold", problems)))
    if "id" not in extra and ("file" not in extra or "file" not in table):
        extra.require("id")
    checked = _match(table, extra)
    answers = [name for name in _ANSWERS if name in extra and (name == "label") != ("science" in table)]
    if not answers and (unread := extra.columns.keys() - {"id", "gold", "object", *_PATHS}):
        wanted = "x and y" if "science" in table else "label"
        problems.add(f"{extra.path} has no {wanted}, but has {quoted(min(unread))}; map it in data.columns, or drop it")
    for name in answers:
        if name in table and (theirs := convention(extra, name)) != (ours := convention(table, name)):
            problems.add(f"{extra.path} gives {name} in {theirs}, and {table.path} in {ours}")
    if "science" not in table:
        checked = {id_: _one_row(extra, id_, rows, problems) for id_, rows in checked.items()}

    pairs: list[tuple[int | None, int | None]] = []  # a row of `table`, and the row of `extra` that overrides it
    replaced = set()
    for row, id_ in enumerate(table["id"]):
        if id_ not in checked:
            pairs.append((row, None))
        elif "science" not in table or not answers:
            pairs.append((row, checked[id_][0]))
        elif id_ not in replaced:
            pairs += [(row, other) for other in checked[id_]]
        replaced.add(id_)
    own_file = "science" if "science" in table else "file"
    for id_, rows in checked.items():
        if id_ not in replaced and own_file in table and own_file in extra and extra[own_file][rows[0]]:
            pairs += [(None, other) for other in rows]
        elif id_ not in replaced:
            problems.add(f"{extra.where(rows[0])}: id {quoted(id_)} is not in {table.path}")
    ids = {row: id_ for id_, rows in checked.items() for row in rows}
    merged = _combine(table, extra, pairs, ids, answers)
    return _keeping_old_labels(merged, table, pairs, task) if "label" in answers and "label" in table else merged


def _keeping_old_labels(merged: Table, table: Table, pairs: list[tuple[int | None, int | None]], task: str) -> Table:
    """Move the gold table's labels to `gold_label`. A row that was marked gold before may have lost its old label."""
    labels, checked, own_checked = list(merged["label"]), list(merged.get("gold_label")), table.get("gold_label")
    spelled = checked_cells(labels, table["label"], task)
    for at, (row, other) in enumerate(pairs):
        if row is not None and other is not None:
            if spelled[at] and (table["gold"][row] != "1" or own_checked[row]):
                labels[at], checked[at] = table["label"][row], spelled[at]
            else:
                checked[at] = ""
    return merged.with_columns(label=labels, gold_label=checked)


def _match(table: Table, extra: Table) -> dict[str, list[int]]:
    """The rows of `extra` by id. Without ids, a row has the id of the row of `table` with the same file."""
    if "id" in extra:
        known = set(table["id"])
        ids = [id_ if id_ in known or "file" not in table else id_.replace("\\", "/") for id_ in extra["id"]]
    else:
        by_file = {os.path.realpath(table.file("file", row)): id_ for row, id_ in enumerate(table["id"])}
        ids = [
            by_file.get(os.path.realpath(extra.file("file", row)), cell.replace("\\", "/"))
            for row, cell in enumerate(extra["file"])
        ]
    rows: dict[str, list[int]] = {}
    for row, id_ in enumerate(ids):
        rows.setdefault(id_, []).append(row)
    return rows


def _one_row(extra: Table, id_: str, rows: list[int], problems: Problems) -> list[int]:
    labels = extra.get("label") if len(rows) > 1 else []
    for row in rows[1:]:
        if labels[row] != labels[rows[0]]:
            problems.add(f"{extra.where(row)}: duplicate id {quoted(id_)} with another label; {MULTI_LABEL}")
    return rows[:1]


def _combine(
    table: Table, extra: Table, pairs: list[tuple[int | None, int | None]], ids: dict[int, str], answers: list[str]
) -> Table:
    def cell(name: str, row: int | None, other: int | None) -> str:
        if other is None:
            return table[name][row] if row is not None and name in table else ""
        if name in ("id", "gold"):
            return ids[other] if name == "id" else "1"
        if row is None or (answers and name in _ANSWERS):
            return extra[name][other] if name in extra else ""
        if name not in table or not table[name][row]:
            return extra[name][other] if name == "object" and name in extra else ""
        # The row now counts as one of `extra`, which may be in another folder.
        return str(table.file(name, row).absolute()) if name in path_columns(table) else table[name][row]

    names = dict.fromkeys([*table.columns, *answers, *(["object"] if "object" in extra else [])])
    places = [(table, row or 0) if other is None else (extra, other) for row, other in pairs]
    return dataclasses.replace(
        table,
        columns={name: [cell(name, row, other) for row, other in pairs] for name in names},
        headers=extra.headers | table.headers,
        units=extra.units | table.units,
        systems=extra.systems | table.systems,
        lines=[source.lines[row] for source, row in places],
        origins=[source.origins[row] for source, row in places],
    )
