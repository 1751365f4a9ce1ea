"""From `--data` to a Dataset: every file is decoded once, into a folder, and every check is run."""

import hashlib
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from keras_selfish import console
from keras_selfish.data import arrays, cache, checks, images, labels, sources, tfds
from keras_selfish.data.checks import check_gold
from keras_selfish.data.dataset import ClassLabels, Dataset, MaskLabels
from keras_selfish.data.problems import Problems, reading, some
from keras_selfish.data.scaling import model_input
from keras_selfish.data.settings import DataSettings
from keras_selfish.data.tables import Table

__all__ = ["check_gold", "fingerprint", "load"]


def load(source: str, settings: DataSettings, folder: Path, need_gold: bool = False, scale: bool = True) -> Dataset:
    """Raises one InputError that lists every problem; with `need_gold`, those of `check_gold` too.

    `scale=False` keeps the values and shape of an .npz file's x, for a user's own model.
    """
    problems, source = Problems(), str(source)
    cache.forget(folder)
    with problems.catching():
        listing = sources.list_source(source, settings, problems)
        keep = first_rows(listing.table, settings.max_rows)
        table = listing.table if keep.all() else listing.table.take(np.flatnonzero(keep))
        gold, groups, classes = check_rows(table, problems)
        if need_gold:
            checks.note_gold_problems(gold, groups, classes, problems)
        if "science" in table:
            from keras_selfish.data.sky.catalog import load_catalog

            dataset = load_catalog(table, settings, folder, problems)
        else:
            scale = scale or not sources.is_npz(Path(source))
            if listing.x is None:
                stored = images.store_images(table, settings.image_size, folder / "x.npy", problems)
            else:
                stored = listing.x.store(folder / "x.npy", keep)
            x = model_input(stored, scale, listing.x.name if listing.x else source, problems)
            given = classes or _store_maps(listing, keep, x.shape if scale else None, folder, problems)
            dataset = Dataset(np.array([] if problems else table["id"]), x, given, gold, groups)
    problems.raise_if_any()
    return dataset


def _store_maps(
    listing: sources.Listing, keep: np.ndarray, x_shape: tuple[int, ...] | None, folder: Path, problems: Problems
) -> MaskLabels:
    assert listing.maps is not None
    return arrays.mask_labels(listing.maps.store(folder / "maps.npy", keep), x_shape, listing.maps.name, problems)


def first_rows(table: Table, count: int) -> np.ndarray:
    """A mask of the gold rows and the first `count` other ids; of all rows if `count` is 0."""
    if not count:
        return np.ones(len(table), bool)
    rows = list(zip(table["id"], table["gold"], strict=True))
    first = set(list(dict.fromkeys(id_ for id_, gold in rows if gold == "0"))[:count])
    return np.array([gold == "1" or id_ in first for id_, gold in rows])


def check_rows(table: Table, problems: Problems) -> tuple[np.ndarray, np.ndarray, ClassLabels | None]:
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
    classes = labels.encode(table["label"], gold, table.where, problems) if "label" in table else None
    return gold, checks.number_objects(objects), classes


def fingerprint(source: str, settings: DataSettings) -> str:
    """A hash of the content of the source and of every file that it names. No image is decoded."""
    digest = hashlib.sha256()
    for part in _contents(str(source), settings):
        digest.update(hashlib.sha256(part).digest())
    return digest.hexdigest()


def _contents(source: str, settings: DataSettings) -> Iterator[bytes]:
    if settings.gold_table:
        yield _file_hash(Path(settings.gold_table))
    if source.startswith(sources.TFDS_PREFIX):
        folder = Path(tfds.prepared(source.removeprefix(sources.TFDS_PREFIX), settings).data_dir)
        yield from map(_file_hash, sorted(folder.iterdir()))
    elif idx := sources.idx_files(path := sources.existing(source)):
        yield from map(_file_hash, idx)
    elif path.is_file() and sources.is_npz(path):
        with reading(path, "an .npz file"), zipfile.ZipFile(path) as archive:  # it lists each array's checksum
            yield repr(sorted((entry.filename, entry.file_size, entry.CRC) for entry in archive.infolist())).encode()
    else:
        with _silenced():
            table = sources.list_source(source, settings, Problems()).table
        yield os.fsencode("\0".join(table["id"])) if path.is_dir() else _file_hash(path)
        if "science" in table:
            from keras_selfish.data.sky.catalog import files_of

            yield from map(_file_hash, files_of(table))
        else:
            yield from (_file_hash(images.file_on_disk(table.file("file", row))) for row in range(len(table)))


def _file_hash(path: Path) -> bytes:
    try:
        if path.is_file():
            digest = hashlib.sha256()
            with path.open("rb", buffering=0) as file:
                while block := file.read(2**16):
                    digest.update(block)
            return digest.digest()
    except (OSError, ValueError):
        pass  # `load` says what is wrong with it
    return b"unreadable"


@contextmanager
def _silenced() -> Iterator[None]:
    """`load` gives the warnings; they need not be given twice."""
    before, console.log.disabled = console.log.disabled, True
    try:
        yield
    finally:
        console.log.disabled = before
