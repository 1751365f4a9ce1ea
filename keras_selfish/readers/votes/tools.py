"""The exports of Label Studio, Argilla, Mechanical Turk and doccano. Label Studio's CSV is a plain long table."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from keras_selfish import console
from keras_selfish.data.problems import quoted, reading, some
from keras_selfish.data.tables import Table
from keras_selfish.data.tables.cells import cell_text, column_name, nested_in
from keras_selfish.errors import InputError
from keras_selfish.readers.votes.ballots import Ballots
from keras_selfish.readers.votes.layouts import first_of, from_lines

_FILES = ("file", "image", "image_url", "filename")


@dataclass
class Task:
    """One line of an export."""

    id: Any  # the tool's own
    data: Mapping[str, Any]  # what the user uploaded
    answers: list[tuple[Any, str, Any]] = field(default_factory=list)  # annotator, question and answer
    withheld: int = 0  # answers that were skipped, rejected or never submitted


def from_tool(table: Table, question: str) -> Ballots | None:
    """None unless the table is a tool's export. `question` chooses among several."""
    if "annotations" in table and "data" in table:
        tool, tasks = "Label Studio", _label_studio(table)
    elif "responses" in table or any(name.endswith("_responses_users") for name in table.columns):
        tool, tasks = "Argilla", _argilla(table)
    elif "hitid" in table and "workerid" in table:
        tool, tasks = "Mechanical Turk", _mechanical_turk(table)
    else:
        return None
    with reading(table.path, f"an export of {tool}"):
        return _ballots(table, list(tasks), question)


def from_doccano(tables: Mapping[str, Table], source: Path) -> Ballots:
    """A file for each annotator, which lists the rows without their answer too."""
    tasks = []
    for name, table in tables.items():
        table.require("id", answers := first_of(table, ("label", "cats", "labels")) or "label")
        for line, cell in enumerate(table[answers]):
            data = {key: table[key][line] for key in ("text", *_FILES) if key in table}
            labels = cell.split("#") if cell and nested_in(cell) is None else nested_in(cell)
            tasks.append(Task(table["id"][line], data, [(name, "label", labels)] if labels else []))
    lines = [line for table in tables.values() for line in table.lines]
    origins = [source / table.path.name for table in tables.values() for _ in table.lines]
    return _ballots(Table(source, {}, {}, {}, lines, origins), tasks, "")


def _ballots(table: Table, tasks: list[Task], question: str) -> Ballots:
    asked = Counter(name for task in tasks for _, name, _ in task.answers)
    chosen = [name for name in asked if column_name(name) == column_name(question or "label")] or list(asked)
    if len(chosen) > 1:
        naming = console.setting("data.columns.label", "NAME")
        raise InputError(f"{table.path} has answers to {some(asked)}. Choose one with {naming}.")
    if len(asked) > 1:
        console.say(f"Of the questions {some(asked)} in {table.path}, {quoted(chosen[0])} is read.")
    if withheld := sum(task.withheld for task in tasks):
        console.say(f"{table.path}: answers that were skipped, rejected or not submitted do not count ({withheld:,}).")
    votes = [(line, who, it) for line, task in enumerate(tasks) for who, name, it in task.answers if name in chosen]
    own_ids = all(task.data.get("id") not in (None, "") for task in tasks)
    ids = [cell_text(task.data["id"] if own_ids else task.id) for task in tasks]
    about = {
        name: [cell_text(next((task.data[key] for key in keys if key in task.data), "")) for task in tasks]
        for name, keys in (("text", ["text"]), ("file", _FILES))
    }
    return from_lines(
        Table(
            table.path, {name: cells for name, cells in about.items() if any(cells)}, {}, {}, table.lines, table.origins
        ),
        ids,
        [cell_text(who) for _, who, _ in votes],
        [cell_text(answer) for _, _, answer in votes],
        "ids" if own_ids else "tool",
        [line for line, _, _ in votes],
    )


def _nested(table: Table, name: str, line: int) -> Any:
    return nested_in(table[name][line]) if name in table else None


def _label_studio(table: Table) -> Iterator[Task]:
    for line, id_ in enumerate(table["id"] if "id" in table else range(len(table))):
        task = Task(id_, _nested(table, "data", line) or {})
        for annotation in _nested(table, "annotations", line) or ():
            who = annotation["completed_by"]
            who = who.get("email") or who["id"] if isinstance(who, dict) else who
            parts = [] if annotation.get("was_cancelled") else annotation["result"]
            task.withheld += not parts
            for part in parts:
                value = part.get("value", {})
                found = [value[key] for key in ("choices", "rating", "number") if key in value]
                found += [["/".join(path) for path in value["taxonomy"]]] if "taxonomy" in value else []
                task.answers += [(who, part.get("from_name", "label"), answer) for answer in found]
        yield task


def _argilla(table: Table) -> Iterator[Task]:
    flat = [name.removesuffix("_users") for name in table.columns if name.endswith("_responses_users")]
    for line, id_ in enumerate(table["id"]):
        fields = _nested(table, "fields", line) or {key: table[key][line] for key in ("text", *_FILES) if key in table}
        responses = [
            (one["user_id"], question, one["value"], one.get("status"))
            for question, its in (_nested(table, "responses", line) or {}).items()
            for one in its or ()
        ]
        for name in flat:
            users, values, states = (_nested(table, name + end, line) or [] for end in ("_users", "", "_status"))
            parts = zip(users, values, states or [None] * len(users), strict=True)
            responses += [(user, name.removesuffix("_responses"), value, state) for user, value, state in parts]
        counted = [response[:3] for response in responses if response[3] in (None, "submitted")]
        yield Task(id_, fields, counted, len(responses) - len(counted))


def _mechanical_turk(table: Table) -> Iterator[Task]:
    inputs, answers = ([name for name in table.columns if name.startswith(side)] for side in ("input_", "answer_"))
    states = table.get("assignmentstatus")
    for line, (hit, worker) in enumerate(zip(table["hitid"], table["workerid"], strict=True)):
        task = Task(hit, {name.removeprefix("input_"): table[name][line] for name in inputs})
        if states[line] == "Rejected":
            task.withheld = 1
        elif "answer_taskanswers" in table:
            form = _nested(table, "answer_taskanswers", line)[0]
            task.answers = [(worker, name, _chosen(value)) for name, value in form.items()]
        else:
            cells = ((table.headers[name].split(".", 1)[-1], table[name][line]) for name in answers)
            task.answers = [(worker, name, _chosen(value)) for name, value in _grouped(cells).items()]
        yield task


def _grouped(cells: Iterable[tuple[str, str]]) -> dict[str, Any]:
    """Columns such as `category.label`, or `mood.happy` and `mood.sad` of true and false, as the form had them."""
    form: dict[str, Any] = {}
    for header, cell in cells:
        question, _, part = header.partition(".")
        if cell and part:
            ticked = {"true": True, "false": False}.get(cell.casefold(), cell)
            form.setdefault(question, {})[part] = cell if part == "label" else ticked
        elif cell:
            form[question] = cell
    return form


def _chosen(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    return value.get("label") or value.get("labels") or [name for name, ticked in value.items() if ticked is True]
