"""Repaired class labels, in the user's table, class folders or arrays."""

import itertools
import re
import shutil
from pathlib import Path, PurePosixPath

import numpy as np

from keras_selfish import console, limits
from keras_selfish.data.dataset import INPUTS
from keras_selfish.data.tables.cells import is_number
from keras_selfish.errors import InputError
from keras_selfish.exports import arrays
from keras_selfish.exports.edits import common_edits, moved_cells, write_edited
from keras_selfish.exports.original import Original
from keras_selfish.exports.parquet import write_content
from keras_selfish.labels.class_names import label_texts
from keras_selfish.labels.classes import UNLABELLED, ClassLabels
from keras_selfish.readers import streams
from keras_selfish.readers.images import file_on_disk
from keras_selfish.readers.inventory import is_npz

_NOT_IN_A_NAME = re.compile(r"^\.|[/\\\x00-\x1f]")


def write_classes(original: Original, given: ClassLabels, repaired: np.ndarray) -> list[Path]:
    """`repaired` indexes `given.names`, for each row of the run."""
    if original.source is None:
        values = given.in_given_form(repaired)
        values = np.array(values.tolist()) if values.dtype == object else values
        if original.data.decoding.get(INPUTS, {}).get("form") in ("columns", "sparse"):
            return write_content(original, values if values.ndim == 1 else np.array(given.names)[repaired])
        return [arrays.write_own_copy(original, values)]
    own = zip(original.data.ids.tolist(), repaired.tolist(), strict=True)
    names = {id_: given.names[index] for id_, index in own if index != UNLABELLED}
    if original.source.is_dir():
        return _write_folders(original, original.source, names)
    if is_npz(original.source):
        return [arrays.write_with(original, _array_of(original, original.source, names))]
    edits, table, further = common_edits(original), original.table, original.further
    for row, (id_, label) in enumerate(zip(table["id"], table.get("label"), strict=True)):
        if not _is_same(label, names.get(id_, label)):
            edits.set(row, {"label": names[id_]})
    for row, id_ in enumerate(further["id"]):
        cells = {name: further[name][row] for name in further.columns if name in table.places}
        edits.add(len(table) - 1, cells | moved_cells(original, further, row) | {"label": names[id_]})
    return [write_edited(original, edits)]


def _is_same(typed: str, name: str) -> bool:
    return typed == name or (is_number(typed) and re.sub(r"\.0+$", "", typed) == name)


def _array_of(original: Original, path: Path, names: dict[str, str]) -> np.ndarray:
    y = streams.open_npz(path, "y").whole()
    texts = label_texts(y, "y")
    wanted = [names.get(id_, text) for id_, text in zip(original.table["id"], texts, strict=True)]
    first = {text: row for row, text in reversed(list(enumerate(texts)))}
    if first.keys() >= set(wanted):
        return y[[first[text] for text in wanted]]
    # A class that only the gold table has.
    if y.size > len(y) and all(text.isdecimal() and int(text) < y.shape[1] for text in wanted):
        return np.eye(y.shape[1], dtype=y.dtype)[list(map(int, wanted))]
    if y.size == len(y) and y.dtype.kind in "uif" and all(map(is_number, wanted)):
        numbers = np.array(wanted).astype(float).reshape(y.shape)
        return numbers.astype(y.dtype) if (numbers.astype(y.dtype) == numbers).all() else numbers
    return np.array(wanted)


def _write_folders(original: Original, root: Path, names: dict[str, str]) -> list[Path]:
    """Copies, so that a later edit of one never reaches the original."""
    places: dict[str, Path] = {}
    rows = [(table, row) for table in (original.table, original.further) for row in range(len(table))]
    taken: set[str] = set()
    # Files that stay keep their names.
    for table, row in sorted(rows, key=lambda at: names.get(at[0]["id"][at[1]]) not in (None, at[0]["label"][at[1]])):
        id_, path = table["id"][row], file_on_disk(table.file("file", row))
        old, _, inner = id_.partition("/") if table is original.table else ("gold", "", path.name)
        folder = _NOT_IN_A_NAME.sub("_", names[id_]) if id_ in names else old
        name = PurePosixPath(folder, inner)
        stem, dot, ending = name.name.partition(".")
        others = (f"{stem}-from-{old}{f'-{n}' * (n > 1)}{dot}{ending}" for n in itertools.count(1))
        free = next(str(one) for one in map(name.with_name, itertools.chain([name.name], others))
                    if str(one).casefold() not in taken)  # fmt: skip
        taken.add(free.casefold())
        places[free] = path
    folders = sorted({place.partition("/")[0] for place in places})
    if any((original.out / folder).resolve().is_relative_to(root.resolve()) for folder in folders):
        raise InputError(f"Writing to {original.out} would change the input {root}. Give --out another folder.")
    limits.check_disk(original.stage, sum(path.stat().st_size for path in places.values()), "the images")
    with console.progress("Copying", len(places), "images") as bar:
        for place, path in places.items():
            (original.stage / place).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, original.stage / place)
            bar.update()
    return [original.stage]
