"""Whatever holds the votes, as `Ballots`."""

import dataclasses
import os
import tempfile
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import limits
from keras_selfish.data.problems import reading
from keras_selfish.data.tables import Table, read_table
from keras_selfish.data.tables.cells import cell_text, column_name, list_in
from keras_selfish.errors import InputError
from keras_selfish.readers.foreign import as_frame
from keras_selfish.readers.votes import layouts, tools
from keras_selfish.readers.votes.ballots import OBJECT, Ballots
from keras_selfish.settings import DataSettings

_MEMBERS = (".jsonl", ".json", ".csv")
_HEADERS = (*layouts.ANNOTATORS, *layouts.IDS, "hitid")


def read_votes(source: Any, settings: DataSettings) -> Ballots:
    """From a path, a DataFrame or its like, or an array with a column for each annotator."""
    if not isinstance(source, str | os.PathLike):
        ballots = _from_object(source, settings)
    elif not (path := Path(source).expanduser()).exists():
        raise InputError(f"The votes {path} do not exist")
    elif path.is_dir():
        ballots = _from_files(files_of(path), path, settings)
    elif path.suffix.lower() == ".zip":
        ballots = _from_archive(path, settings)
    else:
        ballots = _from_table(_read(path, settings), settings)
    if not any(ballots.cells):
        raise InputError(f"{ballots.source} holds no votes")
    return _with_plain_lists(ballots, settings.task)


def _with_plain_lists(ballots: Ballots, task: str) -> Ballots:
    """Tools put even a single class in a list; Label Studio's CSV has only several in one, as `{"choices": [...]}`."""
    lists = {cell: found for cell in set(ballots.cells) if (found := list_in(cell)) is not None}
    if task != "multilabel" and all(len(found) == 1 for found in lists.values()):
        plain = {cell: cell_text(found[0]) for cell, found in lists.items()}
    elif any(cell.startswith('{"choices"') for cell in lists):
        plain = {cell: cell_text(lists.get(cell, [cell])) for cell in set(ballots.cells) - {""}}
    else:
        return ballots
    return dataclasses.replace(ballots, cells=[plain.get(cell, cell) for cell in ballots.cells])


def files_of(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    return sorted(one for one in path.iterdir() if one.suffix.lower() in _MEMBERS and not one.name.startswith("."))


def _read(path: Path, settings: DataSettings) -> Table:
    """Mapping the usual names to themselves tells the header from a title above it."""
    columns = {name: name for name in _HEADERS} | settings.columns
    return read_table(path, columns, settings.encoding, every_column=True)


def _from_table(table: Table, settings: DataSettings) -> Ballots:
    if ballots := tools.from_tool(table, settings.columns.get("label", "")):
        return ballots
    ballots = layouts.from_table(table, settings.ignore)
    return dataclasses.replace(ballots, naming="tool") if "annotation_id" in table else ballots


def _from_files(paths: list[Path], source: Path, settings: DataSettings) -> Ballots:
    if len(paths) < 2:
        raise InputError(
            f"{source} must hold a .jsonl or .csv file for each of several annotators. "
            "doccano writes those only for a project whose annotations are not shared."
        )
    return tools.from_doccano({path.stem: _read(path, settings) for path in paths}, source)


def _from_archive(path: Path, settings: DataSettings) -> Ballots:
    with tempfile.TemporaryDirectory() as folder:
        with reading(path, "a zip file"), zipfile.ZipFile(path) as archive:
            limits.check_bytes(path, sum(member.file_size for member in archive.infolist()), limits.MAX_TABLE_BYTES)
            for member in archive.namelist():
                if (name := Path(member.replace("\\", "/")).name).lower().endswith(_MEMBERS):
                    with Path(folder, name).open("xb") as file:
                        file.write(archive.read(member))
        try:
            return _from_files(files_of(Path(folder)), path, settings)
        except InputError as error:
            raise InputError(str(error).replace(folder, str(path))) from None


def _from_object(votes: Any, settings: DataSettings) -> Ballots:
    import pandas

    with reading(OBJECT, "a table, or an array with a column for each annotator"):
        votes = as_frame(votes)
        if isinstance(votes, Mapping) or not hasattr(votes, "columns"):
            votes = pandas.DataFrame(votes.tolist() if np.ma.is_masked(votes) else votes)
    if {column_name(str(name)) for name in votes.index.names} & {*layouts.IDS, *layouts.ANNOTATORS}:
        votes = votes.reset_index()
    table = _as_table(((str(header), column) for header, column in votes.items()), len(votes), settings)
    ballots = _from_table(table, settings)
    if ballots.naming != "places" or not votes.index.is_unique:
        return ballots
    index = list(map(cell_text, votes.index))
    return dataclasses.replace(
        ballots,
        ids=[index[int(place)] for place in ballots.ids],
        listed=index,
        about={name: {index[int(at)]: cell for at, cell in cells.items()} for name, cells in ballots.about.items()},
        naming="index",
    )


def _as_table(columns: Iterable[tuple[str, Any]], rows: int, settings: DataSettings) -> Table:
    ours = {theirs: name for name, theirs in settings.columns.items()}
    cells, headers = {}, {}
    for place, (header, column) in enumerate(columns):
        name = ours.get(header, column_name(header))
        name = name if name and name not in cells else f"column {place}"
        cells[name], headers[name] = _texts(column), header
    places = {name: place for place, name in enumerate(cells)}
    return Table(Path(OBJECT), cells, headers, {}, list(range(rows)), [Path(OBJECT)] * rows, places=places)


def _texts(column: Any) -> list[str]:
    try:
        codes, values = column.factorize()
    except TypeError:  # lists of tags
        codes, values = np.arange(len(column)), column
    texts = [cell_text(sorted(value, key=str) if isinstance(value, set | frozenset) else value) for value in values]
    return np.array([*map(str.strip, texts), ""], object)[codes].tolist()
