"""A person's verdicts on a result: their table, and what they do to the labels."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keras_selfish import console
from keras_selfish.data.dataset import UNLABELLED, ClassLabels, Dataset, MaskLabels, SourceLabels
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.data.rows import ComputedRows, Rows
from keras_selfish.data.tables import Table, read_table, write_table
from keras_selfish.errors import InputError

Position = tuple[float, float]  # x and y, in 0-based pixels

_SAME_SOURCE = 2.0  # px: a source's position varies from one result to the next
_SAME_ENTRY = 0.5  # px: within one result, anything further apart is another candidate
_ACTIONS = {
    ClassLabels: ("accept", "reject", "correct"),
    SourceLabels: ("accept", "reject", "correct", "confirm", "remove"),
    MaskLabels: ("accept", "reject"),
}
_PAST_TENSES = {action.removesuffix("e") + "ed": action for action in _ACTIONS[SourceLabels]}
_ADDING = ("accept", "correct", "confirm")


@dataclass(frozen=True)
class Verdict:
    id: str
    action: str
    label: str | None = None  # classes: the final label; None where a row stays without one
    position: Position | None = None  # sources: None in a rejection of everything new in the cutout
    moved_from: Position | None = None  # sources: where a corrected one was shown


def read_verdicts(path: Path, dataset: Dataset) -> list[Verdict]:
    """Read a table of verdicts on `dataset`, as it was loaded. Rows with no verdict are passed over."""
    table = read_table(path)
    table.require("id", "verdict")
    table = table.take(row for row, action in enumerate(table["verdict"]) if action)
    problems = Problems()
    reader = _Reader(table, dataset, problems)
    verdicts: list[Verdict] = []
    seen: dict[str, list[tuple[Verdict, int]]] = defaultdict(list)
    for row in range(len(table)):
        with problems.catching(table.where(row)):
            verdict = reader.verdict(row)
            repeats = [(other, line) for other, line in seen[verdict.id] if _same_thing(verdict, other, _SAME_ENTRY)]
            for other, line in repeats:
                if not _agree(verdict, other):
                    raise InputError(f"the verdict on {quoted(verdict.id)} contradicts row {line}")
            if all(verdict != other for other, _ in repeats):
                seen[verdict.id].append((verdict, table.lines[row]))
                verdicts.append(verdict)
    problems.raise_if_any()
    gold = set(dataset.ids[dataset.gold].tolist())
    if on_gold := sorted(gold & seen.keys()):
        console.warn(f"{path}: verdicts on gold rows are not used ({some(on_gold)}). Correct those in your own data.")
    return [verdict for verdict in verdicts if verdict.id not in gold]


def merge(old: Iterable[Verdict], new: Sequence[Verdict]) -> list[Verdict]:
    """All verdicts, less the old ones that a new one on the same row or source replaces."""
    later = _by_id(new)
    kept = [one for one in old if not any(_replaces(other, one) for other in later.get(one.id, ()))]
    return [*kept, *new]


def write_verdicts(path: Path, verdicts: Sequence[Verdict]) -> None:
    header = ["id", "verdict", "label", "x", "y", "from_x", "from_y"]
    nowhere = (None, None)
    rows = ((v.id, v.action, v.label, *(v.position or nowhere), *(v.moved_from or nowhere)) for v in verdicts)
    write_table(path, header, rows)


def apply_verdicts(dataset: Dataset, verdicts: Sequence[Verdict], proposed: Rows | None = None) -> Dataset:
    """`dataset` with the judged rows relabelled and listed in `reviewed`. Its `gold` stays a fair sample.

    Accepted masks are read from `proposed`, which has the shape of the given ones, whenever the result is read.
    """
    row_of = {name: row for row, name in enumerate(dataset.ids.tolist())}
    if unknown := [verdict.id for verdict in verdicts if verdict.id not in row_of]:
        raise InputError(f"There are verdicts on ids that are not in the data: {some(unknown)}")
    by_row = {row_of[name]: its for name, its in _by_id(verdicts).items() if not dataset.gold[row_of[name]]}
    labels = dataset.labels
    if isinstance(labels, ClassLabels):
        labels = _with_classes(labels, by_row)
        by_row = {row: its for row, its in by_row.items() if labels.given[row] != UNLABELLED}
    elif isinstance(labels, SourceLabels):
        labels = _with_sources(labels, by_row)
    else:
        labels = _with_masks(labels, [row for row, its in by_row.items() if its[-1].action == "accept"], proposed)
    reviewed = np.union1d(dataset.reviewed, np.fromiter(by_row, np.int64))
    return dataclasses.replace(dataset, labels=labels, reviewed=reviewed)


class _Reader:
    """Turns one row of a table into a verdict that fits the data."""

    def __init__(self, table: Table, dataset: Dataset, problems: Problems) -> None:
        self.table, self.dataset = table, dataset
        self.find_row = _finder(dataset.ids.tolist(), _without_zeros)
        names = dataset.labels.names if isinstance(dataset.labels, ClassLabels) else []
        self.find_class = _finder(names, lambda name: _without_zeros(" ".join(name.casefold().split())))
        self.typed_labels = table.get("label")
        columns = ("x", "y", "from_x", "from_y") if isinstance(dataset.labels, SourceLabels) else ()
        self.numbers = {name: table.numbers(name, problems) for name in columns if name in table}

    def verdict(self, row: int) -> Verdict:
        labels, typed_id, word = self.dataset.labels, self.table["id"][row], self.table["verdict"][row]
        action, allowed = _PAST_TENSES.get(word.casefold(), word.casefold()), _ACTIONS[type(labels)]
        if action not in allowed:
            raise InputError(f"verdict {quoted(word)} is none of {', '.join(allowed)}")
        index = self.find_row(typed_id)
        if index is None:
            rounded = "e+" in typed_id.lower() or (typed_id.isdigit() and len(typed_id) > 15 and typed_id[-1] == "0")
            hint = "; a spreadsheet may have rounded it, so import that column as text" if rounded else ""
            raise InputError(f"id {quoted(typed_id)} is not in the data{hint}")
        name = str(self.dataset.ids[index])
        if isinstance(labels, ClassLabels):
            return Verdict(name, action, label=self._label(row, action, labels, index))
        if isinstance(labels, MaskLabels):
            return Verdict(name, action)
        position = self._position(row, "", labels.sizes[index])
        if position is None and action != "reject":
            raise InputError(f"{action} needs the source's x and y")
        if position is not None and action in ("remove", "reject"):
            catalogued = _nearest(_sources_of(labels, index), position) is not None
            if action == "reject" and catalogued:
                console.warn(f"{self.table.where(row)}: reject keeps the catalogued source there; remove drops it.")
            elif action == "remove" and not catalogued:
                console.warn(f"{self.table.where(row)}: the catalogue has no source there to remove.")
        moved_from = self._position(row, "from_", labels.sizes[index]) if action == "correct" else None
        return Verdict(name, action, position=position, moved_from=moved_from)

    def _label(self, row: int, action: str, labels: ClassLabels, index: int) -> str | None:
        typed = self.typed_labels[row]
        given = None if labels.given[index] == UNLABELLED else labels.names[labels.given[index]]
        if not typed:
            if action != "reject":
                raise InputError(f"{action} needs the final label, in a column named label")
            return given
        found = self.find_class(typed)
        if found is None:
            raise InputError(f"label {quoted(typed)} is not a class of the data; they are {some(labels.names, 10)}")
        if action == "reject" and labels.names[found] != given:
            raise InputError(
                f"reject keeps the given label, {quoted(given or '')}, but the label is {quoted(typed)}; "
                "empty that cell, or write correct"
            )
        return labels.names[found]

    def _position(self, row: int, prefix: str, size: np.ndarray) -> Position | None:
        x, y = (float(self.numbers[prefix + axis][row]) if prefix + axis in self.numbers else math.nan for axis in "xy")
        if math.isnan(x) and math.isnan(y):
            return None
        if math.isnan(x) or math.isnan(y):
            raise InputError(f"give both {prefix}x and {prefix}y, or neither")
        height, width = size
        if not (-0.5 <= x <= width - 0.5 and -0.5 <= y <= height - 0.5):
            raise InputError(f"({x:g}, {y:g}) is off the image, which is {width} × {height} pixels counted from 0")
        return x, y


def _finder(names: Sequence[str], loosen: Callable[[str], str]) -> Callable[[str], int | None]:
    """Finds a name as it is typed, or else the only one that it loosely matches."""
    exact = {name: index for index, name in enumerate(names)}
    loose: dict[str, int | None] = {}
    for index, key in enumerate(map(loosen, names)):
        loose[key] = None if key in loose else index
    return lambda typed: exact[typed] if typed in exact else loose.get(loosen(typed))


def _without_zeros(text: str) -> str:
    """A spreadsheet saves 007 as 7."""
    return (text.lstrip("0") or "0") if text.isdigit() else text


def _by_id(verdicts: Iterable[Verdict]) -> dict[str, list[Verdict]]:
    grouped = defaultdict(list)
    for verdict in verdicts:
        grouped[verdict.id].append(verdict)
    return grouped


def _same_thing(one: Verdict, other: Verdict, radius: float) -> bool:
    """Whether two verdicts on one id are about the same label, or about a source shown at the same place."""
    if one.position is None or other.position is None:
        return not {one.action, other.action} & {"confirm", "remove"}
    return math.dist(one.moved_from or one.position, other.moved_from or other.position) <= radius


def _replaces(new: Verdict, old: Verdict) -> bool:
    """A source that was moved can be judged again at either of its places."""
    places = (old, dataclasses.replace(old, moved_from=None))
    return any(_same_thing(new, place, _SAME_SOURCE) for place in places)


def _agree(one: Verdict, other: Verdict) -> bool:
    if one.position is None and other.position is None and (one.label or other.label):
        return one.label == other.label
    if one.position and other.position and math.dist(one.position, other.position) > _SAME_ENTRY:
        return False
    return (one.action in _ADDING) == (other.action in _ADDING)


def _sources_of(labels: SourceLabels, row: int) -> list[Position]:
    start, stop = np.searchsorted(labels.rows, [row, row + 1])
    return [(x, y) for x, y in labels.positions[start:stop].tolist()]


def _nearest(sources: Sequence[Position], position: Position) -> Position | None:
    near = [source for source in sources if math.dist(source, position) <= _SAME_SOURCE]
    return min(near, key=lambda source: math.dist(source, position), default=None)


def _with_classes(labels: ClassLabels, by_row: dict[int, list[Verdict]]) -> ClassLabels:
    index_of = {name: index for index, name in enumerate(labels.names)}
    given = labels.given.copy()
    for row, (*_, last) in by_row.items():
        if last.label is not None and last.label not in index_of:
            raise InputError(f"The verdict on {quoted(last.id)} names {quoted(last.label)}, which is not a class")
        given[row] = given[row] if last.label is None else index_of[last.label]
    return dataclasses.replace(labels, given=given)


def _with_sources(labels: SourceLabels, by_row: dict[int, list[Verdict]]) -> SourceLabels:
    untouched = ~np.isin(labels.rows, list(by_row))
    rows, positions = labels.rows[untouched].tolist(), labels.positions[untouched].tolist()
    for row, verdicts in by_row.items():
        sources = _sources_of(labels, row)
        for verdict in verdicts:
            shown = verdict.moved_from or verdict.position
            if verdict.action in ("remove", "correct") and shown and (old := _nearest(sources, shown)):
                sources.remove(old)
        for verdict in verdicts:
            if verdict.action in _ADDING and verdict.position and not _nearest(sources, verdict.position):
                sources.append(verdict.position)
        rows += [row] * len(sources)
        positions += sources
    order = np.argsort(rows, kind="stable")
    return dataclasses.replace(
        labels,
        rows=np.array(rows, labels.rows.dtype)[order],
        positions=np.array(positions, np.result_type(labels.positions, np.float32)).reshape(-1, 2)[order],
    )


def _with_masks(labels: MaskLabels, accepted: list[int], proposed: Rows | None) -> MaskLabels:
    if not accepted:
        return labels
    if proposed is None:
        raise InputError("A mask can be accepted only once the run has proposed one; run relabel first")

    def read(rows: np.ndarray) -> np.ndarray:
        maps, replaced = np.array(labels.maps[rows]), np.isin(rows, accepted)
        if replaced.any():
            maps[replaced] = proposed[rows[replaced]].reshape(-1, *maps.shape[1:])
        return maps

    return dataclasses.replace(labels, maps=ComputedRows(labels.maps.shape, read))
