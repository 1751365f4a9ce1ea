"""Every kind of `--data`, listed as one table of rows before any image is decoded."""

import dataclasses
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import Problems, some
from keras_selfish.data.scaling import check_numeric
from keras_selfish.data.tables import Table, read_table
from keras_selfish.data.tables.cells import cell_text, list_in
from keras_selfish.errors import InputError
from keras_selfish.labels.kinds import kind_of, label_cells, paired_cells
from keras_selfish.readers import arrays, checks, folders, pictures, streams, tfds
from keras_selfish.readers.columns.gathering import ROLES
from keras_selfish.readers.gold import draw_gold, merge_gold, with_checked, with_gold, without_missing_words
from keras_selfish.readers.images import is_image_name
from keras_selfish.readers.streams import Stream
from keras_selfish.readers.transients.alerts import Alerts
from keras_selfish.readers.transients.packets import alert_files
from keras_selfish.readers.votes.ballots import Ballots
from keras_selfish.readers.votes.joining import as_the_data, rows_of
from keras_selfish.readers.votes.sources import read_votes
from keras_selfish.settings import COLUMNS, DataSettings
from keras_selfish.sky.catalogs import naming

TFDS_PREFIX = "tfds:"
DEFAULT_GOLD_SHARE = 0.15
_IDX_IMAGES = re.compile(r"(.*)images([-._])idx\d-ubyte(\.gz)?")
FILE_HEADERS = ("file_name", "filename", "file_path", "filepath", "path", "image", "image_path", "img")


@dataclass(frozen=True)
class Inventory:
    """`table` has `id` and `gold`. Its rows name their files, unless there is an `x` or `cells` with a row for each."""

    table: Table
    x: Stream | None = None
    maps: Stream | None = None  # image-like labels, in place of a `label` column
    cells: Table | None = None  # a table of features or text, as its file has it
    alerts: Alerts | None = None  # in place of the files of a transient table
    unchecked: Table | None = None  # as it was before a gold table replaced some of its rows
    pictures: Sequence[Any] | None = None  # the cells of a column that holds the images themselves
    ballots: Ballots | None = None  # where the votes are all that there is


def list_source(source: str, settings: DataSettings, problems: Problems, need_labels: bool = True) -> Inventory:
    """The rows of a source, with those of the gold table."""
    need_labels = need_labels and not settings.votes
    if is_votes(source, settings):
        ballots = read_votes(source, settings)
        table = _made_table(Path(source), Path(source, "*"), **rows_of(ballots))
        contents = Inventory(with_gold(table, table.flags("gold", problems)), ballots=as_the_data(ballots))
    elif source.startswith(TFDS_PREFIX):
        x, names = tfds.open_tfds(source.removeprefix(TFDS_PREFIX), settings)
        contents = Inventory(_last_as_gold(_made_table(Path(source), label=names), settings), x)
    elif idx := idx_files(path := existing(source)):
        contents = _list_idx(*idx, settings)
    elif files := alert_files(path):
        from keras_selfish.readers.transients.alert_tables import list_alerts  # slow to import

        alerts = Alerts(path, files)
        contents = Inventory(
            list_alerts(alerts, settings, partial(_read, settings=settings, of_cutouts=True), problems), alerts=alerts
        )
    elif path.is_dir() and (inside := table_in(path, settings)):
        console.say(f"The rows of {path} are those of its {inside.name}.")
        contents = _list_table(inside, settings, problems, need_labels, of_files=True)
    elif path.is_dir():
        contents = Inventory(_list_folders(path, settings, need_labels))
    else:
        if is_npz(path) or path.suffix.lower() == ".npy":
            contents = _list_npz(path, need_labels, settings.task) if is_npz(path) else _list_npy(path, need_labels)
        else:
            contents = _list_table(path, settings, problems, need_labels)
        if settings.gold_rows > 0:
            console.warn(f"data.gold_rows is not used: {path} marks its own gold rows.")
    if settings.array and contents.cells is None:
        raise InputError(f"data.array goes with a table of class labels, which {source} is not")
    if settings.alert_table and not contents.alerts and need_labels:
        console.warn(f"data.alert_table is not used: {source} holds no alerts.")
    if not len(contents.table):
        raise InputError(f"{source} has no rows")
    if "gold_label" in contents.table and (contents.maps or "science" in contents.table):
        raise InputError(f"{source} has gold_label, which is for class labels, numbers or tags. Use `gold`.")
    contents = dataclasses.replace(contents, table=with_checked(without_missing_words(contents.table), settings.task))
    if settings.gold_table:
        with problems.catching():
            extra = _read(Path(settings.gold_table), settings, of_cutouts="science" in contents.table)
            extra = without_missing_words(
                _with_single_labels(extra, kind_of(contents.table.get("label"), settings.task).flag), contents.table
            )
            if contents.maps is not None and "label" in extra:
                raise InputError(f"{extra.path} has class labels, but those of {source} are images; give ids alone")
            if contents.alerts:
                from keras_selfish.readers.transients.alert_tables import with_positions

                extra = with_positions(contents.alerts, extra, problems)
            contents = dataclasses.replace(
                contents, table=merge_gold(contents.table, extra, problems, settings.task), unchecked=contents.table
            )
    return contents


def first_rows(table: Table, count: int) -> np.ndarray:
    """A mask of the gold rows and the first `count` other ids; of all rows if `count` is 0."""
    if not count:
        return np.ones(len(table), bool)
    rows = list(zip(table["id"], table["gold"], strict=True))
    first = set(list(dict.fromkeys(id_ for id_, gold in rows if gold == "0"))[:count])
    return np.array([gold == "1" or id_ in first for id_, gold in rows])


def existing(source: str) -> Path:
    path = Path(os.path.expanduser(source))  # noqa: PTH111 (Path.expanduser raises for an unknown user)
    if not source or not os.path.exists(path):  # noqa: PTH110 (Path.exists raises for a name that is too long)
        raise InputError(f"{source!r} does not exist. Data is a table, an .npz file, a folder or tfds:NAME.")
    return path


def is_votes(source: str, settings: DataSettings) -> bool:
    """Votes may be given with no data, and are then the source themselves."""
    return bool(settings.votes) and os.path.realpath(Path(source).expanduser()) == os.path.realpath(settings.votes)


def is_npz(path: Path) -> bool:
    return path.suffix.lower() == ".npz"


def idx_files(path: Path) -> tuple[Path, Path] | None:
    """The images and labels that an IDX images file, or a folder with one, stands for. `train` is preferred."""
    names = sorted(child.name for child in path.iterdir() if child.is_file()) if path.is_dir() else [path.name]
    sets = {found[1]: found for name in names[::-1] if (found := _IDX_IMAGES.fullmatch(name)) and name[0] != "."}
    chosen = [found for prefix, found in sets.items() if "train" in prefix] or list(sets.values())
    if not chosen:
        return None
    if len(chosen) > 1:
        raise InputError(f"{path} holds several IDX sets: {some(found[0] for found in chosen)}; pass one of these")
    folder, (prefix, mark, _) = path if path.is_dir() else path.parent, chosen[0].groups()
    for ending in ("", ".gz"):
        if (label_file := folder / f"{prefix}labels{mark}idx1-ubyte{ending}").is_file():
            return folder / chosen[0][0], label_file
    raise InputError(f"{folder} has {chosen[0][0]}, but {prefix}labels{mark}idx1-ubyte is missing")


def table_in(folder: Path, settings: DataSettings | None = None) -> Path | None:
    return folders.table_in(folder, settings.columns.get("label", "label") if settings else "label")


def mapping_of(settings: DataSettings) -> dict[str, str]:
    return naming.mapping_for(settings.columns)


def _read(path: Path, settings: DataSettings, of_cutouts: bool = False, every_column: bool = False) -> Table:
    table = read_table(path, mapping_of(settings), settings.encoding, _mapping_hint, every_column)
    if of_cutouts or _is_catalog(table):
        table = naming.with_positions_named(table)
    if table.padded_labels:
        console.warn(f"{path}: labels that differ only in spacing around them are merged: {some(table.padded_labels)}")
    return table


def _with_single_labels(table: Table, task: str) -> Table:
    """Annotation tools put even a single label in a list."""
    names = [name for name in ("label", "gold_label") if name in table]
    lists = {cell: found for name in names for cell in set(table[name]) if (found := list_in(cell)) is not None}
    if any(len(found) > 1 for found in lists.values()) or not any(cell in lists for cell in table.get("label")):
        return table
    if kind_of([cell for cell in table["label"] if cell not in lists], task).flag == "multilabel":
        return table
    bare = {cell: "".join(map(cell_text, found)) for cell, found in lists.items()}
    return table.with_columns(**{name: [bare.get(cell, cell) for cell in table[name]] for name in names})


def _with_file_named(table: Table, of_files: bool) -> Table:
    """A column such as `file_name` is `file`, where the table has nothing else to learn from or is a folder's own."""
    others = [name for name in table.columns if name not in ROLES and table.headers[name]]
    named = [name for name in others if name in FILE_HEADERS and any(map(is_image_name, table[name][:20]))]
    return (
        table.renamed({named[0]: "file"}) if named and "file" not in table and (of_files or others == named) else table
    )


def _is_catalog(table: Table) -> bool:
    """Marks in science are a feature."""
    pair = [name for name in ("science", "template") if name in table]
    return len(pair) == 2 or any(is_image_name(cell) for name in pair for cell in table[name][:100])


def _mapping_hint(name: str) -> str:
    return console.setting(f"data.columns.{name}", "NAME")


def _list_table(
    path: Path, settings: DataSettings, problems: Problems, need_labels: bool, of_files: bool = False
) -> Inventory:
    table = _with_single_labels(_read(path, settings, every_column=True), settings.task)
    table = table if settings.array or settings.pred_probs else _with_file_named(table, of_files)
    for ours, theirs in mapping_of(settings).items():
        if ours in table.mapped or (ours == "gold" and settings.gold_table) or (ours == "label" and settings.votes):
            continue
        absent = f"data.columns.{ours} is {theirs!r}, but the header of {path} is {some(table.headers.values(), 12)}"
        if need_labels:
            raise InputError(absent)
        if ours in table or table.columns.keys() - set(COLUMNS):  # new rows may simply lack a column of the run's
            console.warn(absent)
    if catalog := _is_catalog(table):
        table.require("science", "template")
    else:
        table.require(*["label"] * need_labels)
    own_file = "science" if catalog else "file"
    if "id" not in table and own_file in table:
        table = table.with_columns(id=[name.replace("\\", "/") if "\\" in name else name for name in table[own_file]])
    table = with_gold(table, table.flags("gold", problems))
    if catalog or ("file" in table and not settings.array and "text" not in settings.columns):
        if not catalog:
            _tell_unread(table, "file", table.headers["file"])
        return Inventory(table)
    return _list_cells(table, settings)


def _tell_unread(table: Table, name: str, read: str) -> None:
    others = (header for other, header in table.headers.items() if other not in (*ROLES, name) and header)
    pictures.tell_unread(table.path, read, others)


def _list_cells(table: Table, settings: DataSettings) -> Inventory:
    """A first column without a header is the index that pandas or R wrote."""
    index = table.get("column 0")
    if "id" not in table and table.headers.get("column 0") == "" and all(index) and len(set(index)) == len(index):
        places = {"id" if name == "column 0" else name: place for name, place in table.places.items()}
        table = dataclasses.replace(table.with_columns(id=index), places=places)
    elif "id" not in table:
        table = table.with_columns(id=list(map(str, range(len(table)))))
    roles = dataclasses.replace(table, columns={name: table[name] for name in ROLES if name in table})
    if settings.array:
        _tell_unread(table, "", Path(settings.array).name)
    elif "text" not in settings.columns and (found := pictures.in_table(table)):
        _tell_unread(table, found[0], table.headers[found[0]])
        return Inventory(roles, pictures=found[1])
    if not settings.array or is_npz(Path(settings.array)):
        return Inventory(roles, cells=table)
    x = streams.open_npy(Path(settings.array))
    check_numeric(x.name, x.shape, x.dtype)
    if x.shape[0] != len(table):
        raise InputError(f"{x.name} has {x.shape[0]:,} rows, but {table.path} has {len(table):,}")
    return Inventory(roles, x, cells=table)


def _list_npy(path: Path, need_labels: bool) -> Inventory:
    if need_labels:
        giving = console.setting("data.array", path)
        raise InputError(f"{path} has no labels. Give a table with a row for each as the data, and add {giving}.")
    x = streams.open_npy(path)
    check_numeric(x.name, x.shape, x.dtype)
    return Inventory(_made_table(path, gold=["0"] * x.shape[0]), x)


def _made_table(path: Path, origin: Path | None = None, **columns: Sequence[str]) -> Table:
    """Rows are counted from 0, and that count is the default id."""
    rows = range(len(next(iter(columns.values()))))
    cells = {"id": list(map(str, rows))} | {name: list(column) for name, column in columns.items()}
    return Table(path, cells, {name: name for name in cells}, {}, list(rows), [origin or path] * len(rows))


def _list_npz(path: Path, need_labels: bool, task: str) -> Inventory:
    names = streams.npz_names(path)
    if {"x", "pred_probs"}.isdisjoint(names) or (need_labels and "y" not in names):
        wanted = "arrays x and y" if need_labels else "array x"
        raise InputError(f"{path} must hold the {wanted}; it holds {some(names) or 'none'}")
    x = streams.open_npz(path, "x") if "x" in names else None
    if x:
        check_numeric(x.name, x.shape, x.dtype)
    rows = (x or streams.open_npz(path, "pred_probs")).shape[0]
    gold = streams.open_npz(path, "gold").whole() if "gold" in names else None
    columns = {"gold": np.where(arrays.gold_mask(gold, rows, f"gold in {path}"), "1", "0").tolist()}
    for name in {"id", "object"}.intersection(names):
        columns[name] = arrays.row_texts(streams.open_npz(path, name).whole(), rows, f"{name} in {path}")
    if "y" not in names:
        return Inventory(_made_table(path, None, **columns), x)
    y = streams.open_npz(path, "y")
    checks.check_length(y.name, y.shape[0], rows)
    cells = [] if len(y.shape) > 2 else label_cells(y.whole(), y.name, task)
    if "gold_label" in names:
        checked = streams.open_npz(path, "gold_label")
        checks.check_length(checked.name, checked.shape[0], rows)
        columns["gold_label"] = paired_cells(checked.whole(), checked.name, cells, task)
    if len(y.shape) > 2:
        return Inventory(_made_table(path, None, **columns), x, y)
    return Inventory(_made_table(path, None, label=cells, **columns), x)


def _list_idx(image_file: Path, label_file: Path, settings: DataSettings) -> Inventory:
    x, y = streams.open_idx(image_file), streams.open_idx(label_file)
    if x.shape[0] != y.shape[0]:
        raise InputError(f"{image_file} has {x.shape[0]:,} images, but {label_file} has {y.shape[0]:,} labels")
    return Inventory(_last_as_gold(_made_table(label_file, label=label_cells(y.whole(), y.name)), settings), x)


def _list_folders(root: Path, settings: DataSettings, need_labels: bool) -> Table:
    found, classes = folders.list_images(root, need_labels)
    table = _made_table(root, root / "*", id=found, file=found, label=classes)
    unchecked = settings.gold_rows < 0 and not settings.trust_folders
    count = 0 if unchecked else _gold_count(table, settings, "drawn evenly from the classes")
    gold, labelled = np.zeros(len(found), bool), np.flatnonzero(np.array(classes) != "")
    gold[labelled] = draw_gold(count, np.arange(len(labelled)), np.array(classes)[labelled], np.random.default_rng(0))
    return with_gold(table, gold)


def _last_as_gold(table: Table, settings: DataSettings) -> Table:
    return with_gold(table, np.arange(len(table)) >= len(table) - _gold_count(table, settings, "the last ones"))


def _gold_count(table: Table, settings: DataSettings, which: str) -> int:
    if settings.gold_rows >= max(1, len(table)):
        raise InputError(f"data.gold_rows is {settings.gold_rows:,}, but {table.path} has only {len(table):,} rows")
    if settings.gold_rows >= 0 or settings.gold_table:
        return max(0, settings.gold_rows)
    count = round(DEFAULT_GOLD_SHARE * len(table))
    console.warn(
        f"{table.path} does not mark gold rows, so {count:,} rows, {which}, are trusted as they are. If their labels "
        "may be wrong, check the rows that `keras-selfish suggest-gold` picks, and pass them in data.gold_table."
    )
    return count
