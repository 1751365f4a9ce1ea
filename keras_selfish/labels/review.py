"""A person's verdicts on a result: their table, and what they do to the labels."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from keras_selfish import console
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.data.rows import Rows
from keras_selfish.data.tables import Table, read_table, write_table
from keras_selfish.data.tables.cells import name_finder, without_zeros
from keras_selfish.errors import InputError
from keras_selfish.labels.base import GOLD, WITHDRAW, Labels, Verdict
from keras_selfish.labels.masks import mask_digest
from keras_selfish.labels.sources import ADDING, SAME_SOURCE

_SAME_ENTRY = 0.5  # px: within one result, anything further apart is another candidate

RowFinder = Callable[[str], int | None]


def read_verdicts(path: Path, dataset: Dataset, proposed: Rows | None = None) -> list[Verdict]:
    """Read a table of verdicts on `dataset`, as it was loaded, and its `proposed` masks. Empty ones are passed over."""
    return verdicts_in(read_table(path), dataset, proposed, row_finder(dataset))


def row_finder(dataset: Dataset) -> RowFinder:
    """Finds an id as it is, or else as a spreadsheet has saved it."""
    ids = dataset.ids.tolist()
    exact, loose = dict(zip(ids, range(len(ids)), strict=True)), cache(lambda: name_finder(ids, without_zeros))
    return lambda typed: exact[typed] if typed in exact else loose()(typed)


def verdicts_in(table: Table, dataset: Dataset, proposed: Rows | None, find_row: RowFinder) -> list[Verdict]:
    table.require("id", "verdict")
    table = table.take(row for row, action in enumerate(table["verdict"]) if action)
    problems = Problems()
    read_line = _line_reader(table, dataset, problems, proposed, find_row)
    verdicts: list[Verdict] = []
    seen: dict[str, list[tuple[Verdict, int]]] = defaultdict(list)
    for row in range(len(table)):
        with problems.catching(table.where(row)):
            verdict = read_line(row)
            repeats = [(other, line) for other, line in seen[verdict.id] if _same_thing(verdict, other, _SAME_ENTRY)]
            for other, line in repeats:
                if not _agree(verdict, other):
                    raise InputError(f"the verdict on {quoted(verdict.id)} contradicts row {line}")
            if all(verdict != other for other, _ in repeats):
                seen[verdict.id].append((verdict, table.lines[row]))
                verdicts.append(verdict)
    problems.raise_if_any()
    if gold := {name for name in seen if dataset.gold[find_row(name)]}:
        console.warn(
            f"{table.path}: verdicts on gold rows are not used ({some(sorted(gold))}). Correct those in your own data."
        )
    return [verdict for verdict in verdicts if verdict.id not in gold]


def merge(old: Sequence[Verdict], new: Sequence[Verdict]) -> list[Verdict]:
    """All verdicts, less the old ones that a new one on the same row or source replaces or withdraws."""
    later = _by_id(new)
    kept = [one for one in old if one.id not in later or not any(_replaces(other, one) for other in later[one.id])]
    # A corrected row stays in the random sample, which would otherwise lose just the hard rows.
    sampled = {one.id for one in old if one.action == GOLD}
    given = (one for one in new if one.action != WITHDRAW)
    return [
        *kept,
        *(dataclasses.replace(one, action=GOLD) if one.id in sampled and one.label else one for one in given),
    ]


def reversals(old: Sequence[Verdict], merged: Sequence[Verdict], ever_held: Collection[Verdict]) -> list[str]:
    """Sentences on the decisions that a table undoes, as an old download does."""
    had, has, now = set(old), set(merged), _by_id(merged)
    restored = [one for one in merged if one not in had and one in ever_held]
    replaced = [
        one
        for one in old
        if one not in has and any(_replaces(new, one) and not _agree(new, one) for new in now.get(one.id, ()))
    ]
    parts = {"brings back what was later withdrawn or changed": restored, "reverses what the run held": replaced}
    return [f"{words}: {some(map(_spelled, its))}" for words, its in parts.items() if its]


def write_verdicts(path: Path, verdicts: Sequence[Verdict]) -> None:
    header = ["id", "verdict", "label", "x", "y", "from_x", "from_y", "not_label"]
    nowhere = (None, None)
    rows = (
        (v.id, v.action, v.label, *(v.position or nowhere), *(v.moved_from or nowhere), v.ruled_out) for v in verdicts
    )
    write_table(path, header, rows)


def apply_verdicts(dataset: Dataset[Labels], verdicts: Sequence[Verdict], proposed: Rows | None = None) -> Dataset:
    """`dataset` with the verdicts in its labels, and the rows that they settle in `reviewed` or in `gold`."""
    row_of = {name: row for row, name in enumerate(dataset.ids.tolist())}
    if unknown := [verdict.id for verdict in verdicts if verdict.id not in row_of]:
        raise InputError(f"There are verdicts on ids that are not in the data: {some(unknown)}")
    judged = {row_of[name]: its for name, its in _by_id(verdicts).items() if not dataset.gold[row_of[name]]}
    labels, settled = dataset.labels.with_verdicts(judged, proposed)
    gold = dataset.gold.copy()
    gold[[row for row, its in judged.items() if its[-1].action == GOLD]] = True
    reviewed = np.union1d(dataset.reviewed, np.array(settled, np.int64))
    return dataclasses.replace(dataset, labels=labels, gold=gold, reviewed=reviewed[~gold[reviewed]])


def _line_reader(
    table: Table, dataset: Dataset[Labels], problems: Problems, proposed: Rows | None, find_row: RowFinder
) -> Callable[[int], Verdict]:
    """Turns one line of a table into a verdict that fits the data."""
    actions = (*dataset.labels.actions, WITHDRAW)
    past_tenses = {action.removesuffix("e") + "ed": action for action in actions} | {"withdrawn": WITHDRAW}
    shown = table.get("shown")
    complete = dataset.labels.verdict_reader(table, problems)

    def read(line: int) -> Verdict:
        typed_id, word = table["id"][line], table["verdict"][line]
        action = past_tenses.get(word.casefold(), word.casefold())
        if action not in actions:
            raise InputError(f"verdict {quoted(word)} is none of {', '.join(actions)}")
        row = find_row(typed_id)
        if row is None:
            rounded = "e+" in typed_id.lower() or (typed_id.isdigit() and len(typed_id) > 15 and typed_id[-1] == "0")
            hint = "; a spreadsheet may have rounded it, so import that column as text" if rounded else ""
            raise InputError(f"id {quoted(typed_id)} is not in the data{hint}")
        seen = shown[line] if action == "accept" else ""
        if seen and proposed is not None and seen != mask_digest(proposed[np.array([row])][0]):
            raise InputError(f"the run now proposes another mask for {quoted(typed_id)}; judge it again in the report")
        return complete(Verdict(str(dataset.ids[row]), action), line, row)

    return read


def _spelled(verdict: Verdict) -> str:
    place = " at ({:.1f}, {:.1f})".format(*verdict.position) if verdict.position else ""
    return f"{verdict.id}{place}: {verdict.action} {verdict.label or ''}".rstrip()


def _by_id(verdicts: Iterable[Verdict]) -> dict[str, list[Verdict]]:
    grouped = defaultdict(list)
    for verdict in verdicts:
        grouped[verdict.id].append(verdict)
    return grouped


def _same_thing(one: Verdict, other: Verdict, radius: float) -> bool:
    """Whether two verdicts on one id are about the same label, or about a source shown at the same place."""
    if one.ruled_out and other.ruled_out:
        return one.ruled_out == other.ruled_out
    if one.position is None or other.position is None:
        return not {one.action, other.action} & {"confirm", "remove"}
    return math.dist(one.moved_from or one.position, other.moved_from or other.position) <= radius


def _replaces(new: Verdict, old: Verdict) -> bool:
    """A source that was moved can be judged again at either of its places."""
    places = (old, dataclasses.replace(old, moved_from=None))
    return any(_same_thing(new, place, SAME_SOURCE) for place in places)


def _agree(one: Verdict, other: Verdict) -> bool:
    if WITHDRAW in (one.action, other.action):
        return one.action == other.action
    if one.position is None and other.position is None and (one.label or other.label):
        return one.label == other.label
    if one.position and other.position and math.dist(one.position, other.position) > _SAME_ENTRY:
        return False
    return (one.action in ADDING) == (other.action in ADDING)
