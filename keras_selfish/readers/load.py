"""From `--data` to a Dataset: every file is decoded once, into a folder, and every check is run."""

import dataclasses
from contextlib import suppress
from pathlib import Path

import numpy as np

from keras_selfish import console
from keras_selfish.data.content import Content
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.poll import Poll
from keras_selfish.data.problems import Problems, some
from keras_selfish.data.rows import Rows
from keras_selfish.data.scaling import dtype_of
from keras_selfish.data.tables import Table
from keras_selfish.errors import InputError
from keras_selfish.labels.base import Labels
from keras_selfish.labels.kinds import KINDS, CellLabels, read_labels
from keras_selfish.readers import arrays, checks, features, images, inventory, pred_probs, sparse, streams
from keras_selfish.readers.checks import check_gold
from keras_selfish.readers.columns import gathering
from keras_selfish.readers.earlier import content_keys, known_rows
from keras_selfish.readers.preparation import Preparation
from keras_selfish.readers.votes import joining
from keras_selfish.readers.votes.sources import read_votes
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

    `scale=False` keeps the values and shape of arrays and features, for a user's own model. With `like`, these are new
    rows for a fitted run, and need no labels. Files that an `earlier` version of the data holds are not decoded again.
    """
    problems, source = Problems(), str(source)
    if known := like or (earlier.labels if earlier and settings.task == "auto" else None):
        settings = dataclasses.replace(settings, task=KINDS[known.kind].flag)
    with problems.catching():
        contents = inventory.list_source(source, settings, problems, need_labels=like is None)
        scale = scale or not (inventory.is_npz(Path(source)) or contents.cells is not None)
        dataset = decode(contents, settings, folder, problems, need_gold, scale, like, earlier)
    problems.raise_if_any()
    table = contents.table.take(np.flatnonzero(inventory.first_rows(contents.table, settings.max_rows)).tolist())
    photo = (lambda row: images.open_photo(table.file("file", row))) if "file" in table else None
    reading = features.Reading(source, table.where, photo)
    dataset = features.with_features(
        like.labelled(dataset, source) if like else dataset, settings, scale, like, reading, earlier
    )
    if need_gold:
        check_gold(dataset)
    return dataset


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
    gold, groups, classes = check_rows(
        table, problems, like, contents.alerts is not None, settings.task, with_labels=not settings.votes
    )
    classes, poll = _with_votes(contents, settings, keep, problems, like) if settings.votes else (classes, None)
    of_images = (
        len(contents.x.shape) > 2 if contents.x else "file" in table or "science" in table or bool(contents.pictures)
    )
    # Features ask less, and are checked once they are made. A catalogue with no gold at all gets synthetic gold.
    if need_gold and of_images and not settings.backbone and not poll and (gold.any() or "science" not in table):
        checks.note_gold_problems(gold, groups, classes, problems)
    if "science" in table:
        if settings.pred_probs:
            raise InputError(f"data.pred_probs goes with classes, numbers or tags, and {table.path} is a catalogue")
        from keras_selfish.readers.transients.catalog import load_catalog

        return load_catalog(table, settings, folder, problems, like, earlier, contents.alerts, contents.unchecked)
    name = contents.x.name if contents.x else str(table.path)
    if like and like.channels:
        raise InputError(f"{name} has no {' and '.join(like.channels)} images, which the run learnt from")
    keys, content, scores = None, None, _scores(contents, settings, keep)
    x: Rows = features.no_features(len(table))
    if contents.x:
        x = features.scaled_input(contents.x.store(folder / "x.npy", keep), scale, like, name, problems)
    elif contents.pictures is not None:
        cells = [contents.pictures[row] for row in np.flatnonzero(keep).tolist()]
        x = features.scaled_input(
            arrays.pictures_of(cells, table.where, like, settings.image_size), scale, like, name, problems
        )
    elif contents.cells is not None:
        content = _content(contents.cells, settings, keep, may_lack=scores is not None or bool(poll))
    elif contents.ballots and "text" in table:
        content = gathering.of_texts(table["text"])
    elif "file" in table:
        keys = content_keys(table, ["file"], range(len(table)))
        stored = _store_images(table, settings, folder, problems, keys, like, earlier)
        x = features.scaled_input(stored, scale, like, name, problems)
    given: Labels | None = classes
    if contents.maps:
        maps = contents.maps.store(folder / "maps.npy", keep)
        given = arrays.mask_labels(maps, x.shape if scale and not like else None, contents.maps.name, problems)
    problems.raise_if_any()
    data = Dataset(np.array(table["id"]), x, given, gold, groups, keys=keys, content=content)
    return arrays.with_pred_probs(joining.with_poll(data, poll), scores, classes, like)


def _with_votes(
    contents: inventory.Inventory,
    settings: DataSettings,
    keep: np.ndarray,
    problems: Problems,
    like: Preparation | None,
) -> tuple[CellLabels, Poll]:
    table, cells = contents.table, contents.cells or contents.table
    if contents.maps or "science" in table:
        raise InputError(f"Votes go with classes, numbers or tags, which {table.path} does not have")
    shown = cells.get("text" if "text" in cells else "file")
    ballots = contents.ballots or read_votes(settings.votes, settings)
    return joining.join(ballots, table, shown, problems, settings.task, like, keep=keep)


def _content(cells: Table, settings: DataSettings, keep: np.ndarray, may_lack: bool) -> Content | None:
    if settings.array:
        matrix = sparse.read_sparse(Path(settings.array))
        if matrix.shape[0] != len(cells):
            raise InputError(f"{settings.array} has {matrix.shape[0]:,} rows, but {cells.path} has {len(cells):,}")
        return Content.of_sparse(matrix[np.flatnonzero(keep)])
    content = gathering.of_table(cells, np.flatnonzero(keep))
    for beside in sorted(cells.path.parent.glob("*.npy"))[:20]:
        with suppress(InputError):
            if streams.open_npy(beside).shape[0] == len(cells) and beside.absolute() != Path(settings.pred_probs):
                giving = console.setting("data.array", beside)
                console.warn(f"{beside} has as many rows as the table, and is not read. If it is x, add {giving}.")
    if content is None and not may_lack:
        raise InputError(
            f"{cells.path} has nothing to learn from: no column 'file' or 'text', and no features. "
            f"Its header is {some(cells.headers.values(), 12)}."
        )
    return content


def _scores(contents: inventory.Inventory, settings: DataSettings, keep: np.ndarray) -> pred_probs.Scores | None:
    path = Path(settings.pred_probs or contents.table.path)
    if not settings.pred_probs and not (inventory.is_npz(path) and "pred_probs" in streams.npz_names(path)):
        return None
    return pred_probs.from_file(path, contents.table["id"], keep, settings.encoding)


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
    layout = images.layout_of(like.raw_shape, like.raw_dtype, name) if like and like.form == "arrays" else None
    copies = None
    if earlier and not earlier.channels and (known or np.isin(earlier.ids, table["id"]).all()):
        before = earlier.as_read
        copies = images.Copies(before, known)
        with suppress(InputError):  # they were arrays
            layout = images.layout_of(before.shape[1:], dtype_of(before).name, name)
    return images.store_images(table, settings.image_size, folder / "x.npy", problems, layout, copies)


def check_rows(
    table: Table,
    problems: Problems,
    like: Preparation | None = None,
    objects_may_straddle: bool = False,
    task: str = "auto",
    with_labels: bool = True,
) -> tuple[np.ndarray, np.ndarray, CellLabels | None]:
    """Run the checks that need no image. Gives each row's gold flag, group, and label if the table has labels."""
    gold, objects, transients = np.array(table["gold"]) == "1", table.get("object"), "science" in table
    checks.check_ids(table["id"], table.where, problems, unique=not transients)
    # An object's alerts keep coming after some were checked. Its primary then leaves the others out of its training.
    if not objects_may_straddle:
        checks.check_objects(objects, gold, table.where, problems)
    if transients:  # the rows of one id are one cutout
        objects = [f"object {name}" if name else f"id {id_}" for name, id_ in zip(objects, table["id"], strict=True)]
        return gold, checks.number_objects(objects), None
    if "file" in table:
        gold_files = {table["file"][row] for row in np.flatnonzero(gold)} - {""}
        if both := gold_files.intersection(table["file"][row] for row in np.flatnonzero(~gold)):
            console.warn(f"These files are in both gold and other rows, which flatters estimates: {some(sorted(both))}")
    labels = None
    if "label" in table and with_labels:
        cells, checked = table["label"], table.get("gold_label")
        labels = read_labels(cells, checked, gold, table.where, problems, task, like, table.decimal_comma)
        gold &= labels.has_label if like else True
    return gold, checks.number_objects(objects), labels
