"""From `--data` to a Dataset: every file is decoded once, into a folder, and every check is run."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from keras_selfish import console
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.problems import Problems, some
from keras_selfish.data.rows import Rows
from keras_selfish.data.scaling import dtype_of, model_input, unscaled
from keras_selfish.data.tables import Table
from keras_selfish.errors import InputError
from keras_selfish.labels import class_names
from keras_selfish.labels.base import Labels
from keras_selfish.labels.classes import UNLABELLED, ClassLabels
from keras_selfish.readers import arrays, checks, images, inventory
from keras_selfish.readers.checks import check_gold
from keras_selfish.readers.earlier import content_keys, known_rows
from keras_selfish.readers.preparation import Preparation
from keras_selfish.settings import DataSettings


def load(
    source: str,
    settings: DataSettings,
    folder: Path,
    need_gold: bool = False,
    scale: bool = True,
    like: Preparation | None = None,
    earlier: Dataset | None = None,
) -> Dataset[Labels]:
    """Raises one InputError that lists every problem; with `need_gold`, those of `check_gold` too.

    `scale=False` keeps the values and shape of an .npz file's x, for a user's own model. With `like`, these are new
    rows for a fitted run, and need no labels. Files that an `earlier` version of the data holds are not decoded again.
    """
    problems, source = Problems(), str(source)
    with problems.catching():
        contents = inventory.list_source(source, settings, problems, need_labels=like is None)
        dataset = decode(
            contents, settings, folder, problems, need_gold, scale or not inventory.is_npz(Path(source)), like, earlier
        )
    problems.raise_if_any()
    if need_gold:
        check_gold(dataset)
    return like.labelled(dataset, source) if like else dataset


def decode(
    contents: inventory.Inventory,
    settings: DataSettings,
    folder: Path,
    problems: Problems,
    need_gold: bool = False,
    scale: bool = True,
    like: Preparation | None = None,
    earlier: Dataset | None = None,
) -> Dataset:
    keep = inventory.first_rows(contents.table, settings.max_rows)
    table = contents.table if keep.all() else contents.table.take(np.flatnonzero(keep).tolist())
    gold, groups, classes = check_rows(table, problems, like)
    if need_gold:
        checks.note_gold_problems(gold, groups, classes, problems)
    if "science" in table:
        from keras_selfish.readers.transients.catalog import load_catalog

        return load_catalog(table, settings, folder, problems, like, earlier)
    name = contents.x.name if contents.x else str(table.path)
    if like and like.channels:
        raise InputError(f"{name} has no {' and '.join(like.channels)} images, which the run learnt from")
    if contents.x is None:
        keys = content_keys(table, ["file"], range(len(table)))
        stored = _store_images(table, settings, folder, problems, keys, like, earlier)
    else:
        keys, stored = None, contents.x.store(folder / "x.npy", keep)
    x = like.scaled(stored, name, problems) if like else model_input(stored, scale, name, problems)
    given: Labels | None = classes
    if contents.maps:
        maps = contents.maps.store(folder / "maps.npy", keep)
        given = arrays.mask_labels(maps, x.shape if scale and not like else None, contents.maps.name, problems)
    problems.raise_if_any()
    return Dataset(np.array(table["id"]), x, given, gold, groups, keys=keys)


def _store_images(
    table: Table,
    settings: DataSettings,
    folder: Path,
    problems: Problems,
    keys: np.ndarray,
    like: Preparation | None,
    earlier: Dataset | None,
) -> Rows:
    """Further images take the size and colours of those before them."""
    name, known = str(table.path), known_rows(keys, earlier)
    layout = images.layout_of(like.raw_shape, like.raw_dtype, name) if like else None
    copies = None
    if earlier and not earlier.channels and (known or np.isin(earlier.ids, table["id"]).all()):
        before = unscaled(earlier.x)
        copies = images.Copies(before, known)
        with suppress(InputError):  # they were arrays
            layout = images.layout_of(before.shape[1:], dtype_of(before).name, name)
    return images.store_images(table, settings.image_size, folder / "x.npy", problems, layout, copies)


def check_rows(
    table: Table, problems: Problems, like: Preparation | None = None
) -> tuple[np.ndarray, np.ndarray, ClassLabels | None]:
    """Run the checks that need no image. Gives each row's gold flag, group, and class if the table has classes."""
    gold, objects, transients = np.array(table["gold"]) == "1", table.get("object"), "science" in table
    checks.check_ids(table["id"], table.where, problems, unique=not transients)
    checks.check_objects(objects, gold, table.where, problems)
    if transients:  # the rows of one id are one cutout
        objects = [f"object {name}" if name else f"id {id_}" for name, id_ in zip(objects, table["id"], strict=True)]
        return gold, checks.number_objects(objects), None
    if "file" in table:
        gold_files = {table["file"][row] for row in np.flatnonzero(gold)} - {""}
        if both := gold_files.intersection(table["file"][row] for row in np.flatnonzero(~gold)):
            console.warn(f"These files are in both gold and other rows, which flatters estimates: {some(sorted(both))}")
    classes = None
    if "label" in table and like:
        like.require_kind(ClassLabels, str(table.path))
        classes = class_names.encode_as(like.scheme["classes"], table["label"], table.where, problems)
        gold &= classes.given != UNLABELLED
    elif "label" in table:
        classes = class_names.encode(table["label"], gold, table.where, problems)
    return gold, checks.number_objects(objects), classes
