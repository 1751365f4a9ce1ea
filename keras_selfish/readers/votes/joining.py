"""Votes and the data's own labels, read together so that they are of one kind and share their classes or tags."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import console
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.poll import CROWD, Poll
from keras_selfish.data.problems import Problems, some
from keras_selfish.data.tables import Table
from keras_selfish.labels import class_names, kinds
from keras_selfish.labels import votes as polls
from keras_selfish.readers.frames import ids_of, index_of
from keras_selfish.readers.preparation import Preparation
from keras_selfish.readers.votes.ballots import OBJECT, Ballots


def rows_of(ballots: Ballots) -> dict[str, list[str]]:
    """The columns of the data, where the votes are all that there is. Row numbers come in order."""
    ids = list(ballots.listed)
    if ballots.naming in ("ids", "numbers") and all(name.isdecimal() and len(name) < 19 for name in ids):
        ids.sort(key=int)
    about = {name: cells for name, cells in ballots.about.items() if name != "file" and cells}
    return {"id": ids} | {name: [cells.get(id_, "") for id_ in ids] for name, cells in about.items()}


def as_the_data(ballots: Ballots) -> Ballots:
    """For rows that `rows_of` made."""
    return dataclasses.replace(ballots, naming="ids", about={})


def alone(ballots: Ballots, y: Any, gold_label: Any, ids: Any) -> tuple[Any, Any, Any, Any, Ballots]:
    """`x`, `y`, `gold_label`, `ids` and `votes`, for a call without `x`. The votes name the rows, unless those do."""
    if ids is not None or index_of(y) is not None:
        return None, y, gold_label, ids, ballots
    rows = rows_of(ballots)
    if (index := index_of(gold_label)) is not None and set(names := ids_of(index) or [""]) <= set(rows["id"]):
        checked = dict(zip(names, gold_label, strict=True))
        gold_label = [checked.get(name) for name in rows["id"]]
    elif index is not None:
        return None, y, gold_label, ids_of(index), ballots
    if longer := [len(one) for one in (y, gold_label) if one is not None and len(one) > len(rows["id"])]:
        return None, y, gold_label, np.arange(longer[0]), ballots
    y, gold_label = (rows.get(name) if one is None else one for name, one in (("label", y), ("gold_label", gold_label)))
    return rows.get("text"), y, gold_label, rows["id"], as_the_data(ballots)


def as_table(ids: list[str], gold: np.ndarray, labels: list[str], checked: list[str]) -> Table:
    """Of rows that came as arrays."""
    columns = {"id": ids, "gold": np.where(gold, "1", "0").tolist(), "label": labels, "gold_label": checked}
    return Table(Path("y"), columns, {}, {}, list(range(len(ids))), [Path("y")] * len(ids))


def with_poll(data: Dataset, poll: Poll | None) -> Dataset:
    return dataclasses.replace(data, poll=poll, decoding=data.decoding | {CROWD: poll.for_new_rows()}) if poll else data


def join(
    ballots: Ballots,
    table: Table,
    contents: Sequence[str],
    problems: Problems,
    task: str,
    like: Preparation | None,
    array: np.ndarray | None = None,
    keep: np.ndarray | None = None,
) -> tuple[kinds.CellLabels, Poll]:
    """The labels of the rows of `table` that are in `keep`, and their poll.

    `contents` has each row's text or file, if it has one. `array` is what the table's labels were made from.
    """
    rows = ballots.rows_in(table["id"], contents, problems)
    if keep is not None and not keep.all():
        table, rows = table.take(np.flatnonzero(keep).tolist()), np.where(keep, np.cumsum(keep) - 1, -1)[rows]
    count, gold, votes = len(table), np.array(table["gold"]) == "1", list(ballots.cells)
    cells, checked = table.get("label"), table.get("gold_label")
    if unread := ballots.about.keys() & {"label", "gold", "gold_label"}:
        console.warn(f"The columns {some(sorted(unread))} of {ballots.source} are not read. They belong in the data.")
    own = np.array([bool(cell) for cell in cells])
    for row in np.flatnonzero(gold & ~own).tolist():
        if not checked[row]:
            problems.add(f"{table.where(row)}: a gold row has no label")
    problems.raise_if_any()
    # An empty cell would be read as having no tags, so a vote holds its place.
    fillers = np.resize(np.flatnonzero([bool(vote) for vote in votes]), count).tolist()

    def where(at: int) -> str:
        if at < count and (own[at] or checked[at]):
            return table.where(at)
        return ballots.where(fillers[at] if at < count else at - count)

    filled = [cell or votes[filler] for cell, filler in zip(cells, fillers, strict=True)]
    flags, comma = np.r_[gold, np.zeros(len(votes), bool)], table.decimal_comma or ballots.decimal_comma
    both = kinds.read_labels(filled + votes, checked + [""] * len(votes), flags, where, problems, task, like, comma)
    problems.raise_if_any()
    if gaps := np.sum(~both.has_label[count:]):
        console.say(f"{ballots.source}: votes without a label do not count ({gaps:,}).")
    labels, poll = polls.take_poll(both, own, gold, rows, ballots.annotators, merge=task != "auto")
    if ballots.source == OBJECT and labels.scheme(gold).get("classes") == ["False", "True"]:
        labels = dataclasses.replace(labels, values=np.array([False, True]))  # type: ignore[arg-type]
    return labels if array is None else _like_array(labels, array, poll.own), poll


def _like_array(labels: Any, array: np.ndarray, own: np.ndarray) -> Any:
    if hasattr(labels, "like_array"):
        return labels.like_array(array)
    as_given = dataclasses.replace(labels, given=np.where(own, labels.as_first_given(), -1), before=None)
    return dataclasses.replace(labels, values=class_names.values_in(array, as_given))
