"""Folders of images. They are copied, so that a later edit of one never reaches the original."""

import itertools
import re
import shutil
from pathlib import Path, PurePosixPath

from keras_selfish import console, limits
from keras_selfish.data.problems import some
from keras_selfish.data.tables import write_table
from keras_selfish.errors import InputError
from keras_selfish.exports.edits import Edits
from keras_selfish.exports.original import Original
from keras_selfish.exports.repair import AUDIT, Repair
from keras_selfish.readers.images import file_on_disk

_NOT_IN_A_NAME = re.compile(r"^\.|[/\\\x00-\x1f]")


def write_classes(repair: Repair) -> list[Path]:
    """Each image goes to the folder of its class, within its split if it has one."""
    original, new = repair.original, repair.new_cells()
    table, further = original.table, original.further
    # Which part of a path is the class: the first, or the second under `train` and `test`.
    named = [(id_.split("/"), label) for id_, label in zip(table["id"], table.get("label"), strict=True)]
    depth = int(any(parts[0] != label and parts[1:2] == [label] for parts, label in named))
    wanted = []  # whether it moves, its new path, its old class, its file and its row of the run
    for line, row in enumerate(repair.rows_of(table)):
        parts = table["id"][line].split("/")
        at = min(depth, len(parts) - 1)
        old = parts[at] if at < len(parts) - 1 else ""
        if line in new:
            parts[at : at + bool(old)] = [_NOT_IN_A_NAME.sub("_", new[line])]
        wanted.append((line in new, PurePosixPath(*parts), old, file_on_disk(table.file("file", line)), row))
    for line, row in enumerate(repair.rows_of(further)):
        assert row is not None
        path, folder = file_on_disk(further.file("file", line)), _NOT_IN_A_NAME.sub("_", str(repair.values[row]))
        wanted.append((False, PurePosixPath(*table["id"][0].split("/")[:depth], folder, path.name), "gold", path, row))
    places: dict[str, Path] = {}
    taken, audit = set(), []
    for moves, name, old, path, row in sorted(wanted, key=lambda one: one[0]):  # files that stay keep their names
        stem, dot, ending = name.name.partition(".")
        others = (f"{stem}-from-{old}{f'-{n}' * (n > 1)}{dot}{ending}" for n in itertools.count(1))
        names = (str(name.with_name(one)) for one in itertools.chain([name.name], others))
        free = next(one for one in names if one.casefold() not in taken)
        taken.add(free.casefold())
        places[free] = path
        if original.confidence is not None and row is not None:
            audit.append((free, repair.values[row], repair.given[row], moves, round(original.confidence[row], 6)))
    _copy(original, places)
    if audit:
        write_table(original.stage / "audit.csv", ["file", "label", *AUDIT], sorted(audit))
    return [original.stage, *[original.stage / "audit.csv"] * bool(audit)]


def copy_listed_files(original: Original, edits: Edits) -> None:
    """For a folder that holds its own table. The paths of the files in it then need no edit."""
    table, places = original.table, {}
    for line, cell in enumerate(table.get("file")):
        name = PurePosixPath(cell.replace("\\", "/"))
        if cell and not name.is_absolute() and ".." not in name.parts:
            places[str(name)] = file_on_disk(table.file("file", line))
            edits.changed[line].pop("file", None)
    _copy(original, places)


def _copy(original: Original, places: dict[str, Path]) -> None:
    root = original.source
    assert root
    folders = sorted({place.partition("/")[0] for place in places})
    if any((original.out / folder).resolve().is_relative_to(root.resolve()) for folder in folders):
        raise InputError(f"Writing to {original.out} would change the input {root}. Give --out another folder.")
    limits.check_disk(original.stage, sum(path.stat().st_size for path in places.values()), "the images")
    with console.progress("Copying", len(places), "images") as bar:
        for place, path in places.items():
            (original.stage / place).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, original.stage / place)
            bar.update()
    others = (path.relative_to(root) for path in set(root.rglob("*")) - {*places.values(), original.table.path})
    if left := sorted(str(name) for name in others if (root / name).is_file() and "/." not in f"/{name}"):
        console.warn(f"These files of {root} are no rows of the data, and are not copied: {some(left)}")
