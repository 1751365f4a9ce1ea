"""One class for each row."""

import dataclasses
import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from keras_selfish.core import frames
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.data.rows import ComputedRows, Rows
from keras_selfish.data.tables import Table
from keras_selfish.data.tables.cells import name_finder, without_zeros
from keras_selfish.errors import InputError
from keras_selfish.files import Arrays
from keras_selfish.labels.base import GOLD, WITHDRAW, Judged, Labels, Scheme, Verdict, VerdictReader

UNLABELLED = frames.UNLABELLED
NO_PAIR = -2
_CLASSES_SHOWN = 20


@dataclass(frozen=True)
class ClassLabels(Labels):
    given: np.ndarray  # (N,) index into `names`, or UNLABELLED
    names: list[str]  # as the user typed them
    values: np.ndarray | None = None  # (classes, ...) each class as a row of the caller's array
    protected: np.ndarray | None = None  # for new rows: the classes that the run's gold lacked
    judged: Judged = field(default_factory=dict)  # the verdicts that these labels already follow
    # (N,) a gold row's label before a person checked it, which may be UNLABELLED; NO_PAIR where that is not known
    before: np.ndarray | None = None
    unjudged: np.ndarray | None = None  # (N,) `given` before the verdicts

    kind = task = flag = "classes"
    description = "class labels"
    takes_features = True
    can_lack_gold = True
    actions = ("accept", "reject", "correct", GOLD)
    how_to_check = "Check each label there, and correct or fill it in."

    def lacking_in(self, gold: np.ndarray) -> np.ndarray:
        """Classes that gold lacks, if there is any gold. A network that starts from it cannot judge their labels."""
        if self.protected is not None:
            return self.protected
        return np.setdiff1d(np.arange(len(self.names) * gold.any()), self.given[gold])

    def as_first_given(self) -> np.ndarray:
        return self.given if self.before is None else np.where(self.before == NO_PAIR, self.given, self.before)

    def unchecked(self, gold: np.ndarray) -> np.ndarray:
        """The labels as they were before any check. A gold row whose old label is not known has none."""
        return np.where(gold, UNLABELLED if self.before is None else np.maximum(self.before, UNLABELLED), self.given)

    def old_labels(self) -> Arrays:
        return {} if self.before is None else {"before": self.before}

    def save(self, folder: Path) -> tuple[dict[str, Any], Arrays]:
        return {"classes": self.names, "values": _values_to_json(self.values)}, {
            "given": self.given
        } | self.old_labels()

    @classmethod
    def open(cls, entry: Mapping[str, Any], arrays: Arrays, folder: Path) -> Self:
        return cls(
            arrays["given"], entry["classes"], _values_from_json(entry.get("values")), before=arrays.get("before")
        )

    def contents(self) -> list[Rows]:
        return [self.given, np.array(self.names), *self.old_labels().values()]

    def of_row(self, row: int) -> str | None:
        return None if self.given[row] == UNLABELLED else self.names[self.given[row]]

    def scheme(self, gold: np.ndarray) -> Scheme:
        protected = self.lacking_in(gold).tolist()
        return {"classes": self.names, "values": _values_to_json(self.values), "protected": protected}

    @classmethod
    def absent(cls, rows: int, scheme: Scheme) -> Self:
        return cls(np.full(rows, UNLABELLED), scheme["classes"])

    def following(self, scheme: Scheme) -> Self:
        values = _values_from_json(scheme["values"]) if self.values is None else self.values
        return dataclasses.replace(self, values=values, protected=np.array(scheme["protected"], int))

    def in_given_form(self, result: np.ndarray) -> np.ndarray:
        if self.values is not None:
            return self.values[result]
        whole = all(name.lstrip("-").isdecimal() and str(int(name[:18])) == name for name in self.names)
        return np.array(self.names).astype(np.int64 if whole else str)[result]

    def summary(self, gold: np.ndarray) -> list[str]:
        labelled, names = self.given != UNLABELLED, self.names
        counts, in_gold = (np.bincount(self.given[rows], minlength=len(names)) for rows in (labelled, gold))
        shown = [f"{quoted(name)} {counts[k]:,} ({in_gold[k]:,})" for k, name in enumerate(names[:_CLASSES_SHOWN])]
        more = ", ..." if len(names) > len(shown) else ""
        lines = [f"{len(names):,} classes, with their rows (and gold rows): {', '.join(shown)}{more}"]
        if not labelled.all():
            lines.append(f"{(~labelled).sum():,} rows have no label, and will get one")
        if self.before is not None:
            pairs = self.before >= 0
            corrected = np.sum(self.before[pairs] != self.given[pairs])
            lines.append(f"{pairs.sum():,} gold rows have their old label too, and {corrected:,} of those were wrong")
        if lacking := [names[index] for index in self.lacking_in(gold)]:
            lines.append(f"Gold has no row of {some(lacking)}; on images, rows with those labels will keep them")
        return lines

    def strata(self) -> np.ndarray:
        return self.given

    def problem(self) -> str | None:
        few = len(self.names) < 2
        return f"At least two classes are needed; the labels have {some(self.names) or 'none'}." if few else None

    def gold_problem(self, gold: np.ndarray) -> str | None:
        if problem := self.problem():
            return problem
        if len(np.unique(self.given[gold])) < 2:
            return "Too little gold: all of it is of one class, and at least two are needed."
        return None

    def gold_table(self, rows: np.ndarray, pixel_origin: int) -> tuple[list[str], Iterable[tuple[Any, ...]]]:
        return ["label"], ((row, self.of_row(row)) for row in rows)

    def verdict_reader(self, table: Table, problems: Problems) -> VerdictReader:
        find_class = name_finder(self.names, lambda name: without_zeros(" ".join(name.casefold().split())))
        typed_labels, typed_others = table.get("label"), table.get("not_label")

        def name_of(typed: str) -> str:
            found = find_class(typed)
            if found is None:
                raise InputError(f"label {quoted(typed)} is not a class of the data; they are {some(self.names, 10)}")
            return self.names[found]

        def read(verdict: Verdict, line: int, row: int) -> Verdict:
            typed, other, given = typed_labels[line], typed_others[line], self.of_row(row)
            if verdict.action == WITHDRAW:
                return verdict
            if verdict.action != "reject":
                if not typed:
                    raise InputError(f"{verdict.action} needs the final label, in a column named label")
                return dataclasses.replace(verdict, label=name_of(typed))
            if typed and name_of(typed) != given:
                raise InputError(
                    f"reject keeps the given label, {quoted(given or '')}, but the label is {quoted(typed)}; "
                    "empty that cell, or write correct"
                )
            if other and name_of(other) == given:
                raise InputError(f"reject keeps the given label, {quoted(other)}, which not_label rules out")
            return dataclasses.replace(verdict, label=given, ruled_out=name_of(other) if other and not given else None)

        return read

    def on_proposal(self, verdict: Verdict, proposed: str | None) -> Verdict:
        is_bare = verdict.action == "reject" and verdict.label is None and verdict.ruled_out is None
        return dataclasses.replace(verdict, ruled_out=proposed) if is_bare else verdict

    def without_ruled_out(self, chances: Rows) -> Rows:
        """The (N, classes) `chances`, less those of the classes that a person has ruled out."""
        ruled_out = {row: [one.ruled_out for one in its] for row, its in self.judged.items() if its[-1].ruled_out}

        def read(rows: np.ndarray) -> np.ndarray:
            values = np.array(chances[rows])
            for at in np.flatnonzero(np.isin(rows, list(ruled_out))):
                left = np.maximum(values[at], 1e-30) * [name not in ruled_out[rows[at]] for name in self.names]
                values[at] = left / left.sum()
            return values

        return ComputedRows(chances.shape, read) if ruled_out else chances

    def labelled(self, rows: np.ndarray) -> np.ndarray:
        return rows[self.given[rows] != UNLABELLED]

    def admits(self, verdict: Verdict) -> bool:
        return (
            super().admits(verdict)
            and verdict.position is None
            and {verdict.label, verdict.ruled_out} <= {None, *self.names}
        )

    def with_verdicts(self, judged: Judged, proposed: Rows | None) -> tuple[Self, list[int]]:
        index_of = {name: index for index, name in enumerate(self.names)}
        given = self.given.copy()
        for row, verdicts in judged.items():
            last = verdicts[-1]
            if {one.ruled_out for one in verdicts} >= index_of.keys():
                raise InputError(f"The verdicts on {quoted(last.id)} rule out every class; give it one with correct")
            if last.label is not None and last.label not in index_of:
                raise InputError(f"The verdict on {quoted(last.id)} names {quoted(last.label)}, which is not a class")
            given[row] = given[row] if last.label is None else index_of[last.label]
        before = self.before
        if checked := [row for row, verdicts in judged.items() if verdicts[-1].action == GOLD]:
            before = np.full(len(given), NO_PAIR) if before is None else before.copy()
            before[checked] = self.given[checked]
        return dataclasses.replace(self, given=given, before=before, judged=judged, unjudged=self.given), [
            row for row in judged if given[row] != UNLABELLED
        ]


def _values_to_json(values: np.ndarray | None) -> dict[str, Any] | None:
    """None for values that JSON cannot hold, or that would be large; the names then stand in."""
    if values is None or values.size > 100 * len(values):
        return None
    try:
        return {"items": json.loads(json.dumps(values.tolist(), allow_nan=False)), "dtype": values.dtype.str}
    except (TypeError, ValueError):
        return None


def _values_from_json(entry: Mapping[str, Any] | None) -> np.ndarray | None:
    return None if entry is None else np.array(entry["items"], entry["dtype"])
