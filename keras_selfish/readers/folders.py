"""Folders of images: one for each class, perhaps inside one for each split, or with a table beside them."""

import os
import re
from pathlib import Path

from keras_selfish import console, limits
from keras_selfish.data.problems import some
from keras_selfish.data.tables.cells import column_name
from keras_selfish.data.tables.table import grid_of
from keras_selfish.errors import InputError
from keras_selfish.readers.images import is_image_name

_TABLES = ("metadata.csv", "metadata.jsonl", "metadata.parquet")  # as Hugging Face names them
_UNLABELLED = re.compile(r"_*(unlabell?ed|no[_ -]?label)_*", re.IGNORECASE)  # as FiftyOne and CVAT name it
_SPLIT = re.compile(
    r"(.*[\W_])?(train(ing)?|test(ing)?|val(id(ate|ation)?)?|dev|eval(uation)?|hold_?out|pred)"
    r"([\W_]?(set|data(set)?|images|imgs|split|\d+))?",
    re.IGNORECASE,
)
_OTHER_IMAGES = re.compile(r"\.(hei[cf]|avif|jxl|jp2|svg|p[bgp]m|dcm|psd|dng|cr[23]|nef|arw)$", re.IGNORECASE)
_STRAY = ("__MACOSX", "__pycache__", "@eaDir", "$RECYCLE.BIN", "Thumbs.db", "desktop.ini")


def table_in(folder: Path, label: str = "label") -> Path | None:
    """The table that gives a folder's images their labels, if it has one."""
    for path in (folder / name for name in _TABLES if (folder / name).is_file()):
        with console.silenced():
            if column_name(label) in map(column_name, grid_of(path, {"label": label}, "").header):
                return path
    return None


def list_images(root: Path, need_labels: bool) -> tuple[list[str], list[str]]:
    """Each image's path below `root`, and its class, which is empty where it has none."""
    names = sorted(_files_in(root))
    found = [name for name in names if is_image_name(name) and ("/" in name or not need_labels)]
    parts = [name.split("/")[:-1] for name in found]
    tops = sorted({folders[0] for folders in parts if folders})
    inner = [name for name in names if name.partition("/")[2] in _TABLES]
    if need_labels and any(table_in((root / name).parent) for name in inner):
        raise InputError(f"{root} has labels in {some(inner)}; pass one of those folders, or join their tables")
    depth = int(bool(tops) and all(map(_SPLIT.fullmatch, tops)))
    classes = [folders[depth] if len(folders) > depth else "" for folders in parts]
    classes = ["" if _UNLABELLED.fullmatch(name) else name for name in classes]
    if need_labels and depth and (len(set(classes) - {""}) < 2 or set(classes) & {"images", *tops}):
        raise InputError(f"{root} holds the splits {some(tops)}, not classes; pass one of them")
    if len(set(classes)) < 1 + need_labels:
        tables = [name for name in names if re.fullmatch(r"[^/]*\.([ct]sv|jsonl?|parquet|xlsx)", name)]
        hint = f" To use a table, pass the table itself: {some(tables)}." if tables else ""
        raise InputError(f"{root} holds neither IDX files nor a folder of images for each of several classes.{hint}")
    if depth:
        console.say(f"{some(tops)} in {root} are splits, so they are read together, with their folders as the classes.")
    elif need_labels:
        _warn_if_classes_lie_deeper(root, parts)
    _tell_passed_over(root, sorted(set(names).difference(found)))
    return found, classes


def _files_in(root: Path) -> list[str]:
    found: list[str] = []
    for parent, children, names in os.walk(root, followlinks=True):
        children[:] = [one for one in children if not _is_stray(one) and not _leads_back(Path(parent, one), root)]
        if Path(parent) != root and ("run.json" in names or "report.html" in names):  # one of our runs
            children[:], names = [], []
        prefix = "".join(f"{part}/" for part in Path(parent).relative_to(root).parts)
        found += [prefix + name for name in names if not _is_stray(name)]
        limits.check_count(root, len(found), limits.MAX_ROWS, "files or more")
    return found


def _warn_if_classes_lie_deeper(root: Path, parts: list[list[str]]) -> None:
    below: dict[str, set[str]] = {}
    for folders in parts:
        below.setdefault(folders[0], set()).update(folders[1:2])
    shared = set.intersection(*filter(None, below.values())) if sum(map(bool, below.values())) > 1 else set()
    if len(shared) > 1 and not all(map(_SPLIT.fullmatch, shared)):
        console.warn(
            f"The classes of {root} are taken to be {some(below)}, but these hold the same folders, "
            f"{some(sorted(shared))}. If those are the classes, pass a table of `file,label`, or one of the former."
        )


def _tell_passed_over(root: Path, names: list[str]) -> None:
    if loose := [name for name in names if is_image_name(name)]:
        console.warn(f"These images of {root} are in no class's folder, and are passed over: {some(loose)}")
    if other := [name for name in names if _OTHER_IMAGES.search(name)]:
        console.warn(f"These images of {root} are in a format that is not read, and are passed over: {some(other)}")
    if rest := [name for name in names if not is_image_name(name) and not _OTHER_IMAGES.search(name)]:
        console.say(f"These files of {root} are not images, and are passed over: {some(rest)}")


def _leads_back(folder: Path, root: Path) -> bool:
    """Whether it is a link to a folder that holds it, which would be read for ever."""
    above = (one.resolve() for one in folder.parents if one.is_relative_to(root))
    if circular := folder.is_symlink() and any(one.is_relative_to(folder.resolve()) for one in above):
        console.warn(f"{folder} is a link to a folder above it, and is passed over.")
    return circular


def _is_stray(name: str) -> bool:
    return name.startswith(".") or name in _STRAY
