"""Tells whether the data of a run has changed."""

import hashlib
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import Problems, reading
from keras_selfish.readers import images, inventory, tfds
from keras_selfish.settings import DataSettings


def fingerprint(source: str, settings: DataSettings) -> str:
    """A hash of the content of the source and of every file that it names. No image is decoded."""
    digest = hashlib.sha256()
    for part in _contents(str(source), settings):
        digest.update(hashlib.sha256(part).digest())
    return digest.hexdigest()


def _contents(source: str, settings: DataSettings) -> Iterator[bytes]:
    if settings.gold_table:
        yield _file_hash(Path(settings.gold_table))
    if source.startswith(inventory.TFDS_PREFIX):
        folder = Path(tfds.prepared(source.removeprefix(inventory.TFDS_PREFIX), settings).data_dir)
        yield from map(_file_hash, sorted(folder.iterdir()))
    elif idx := inventory.idx_files(path := inventory.existing(source)):
        yield from map(_file_hash, idx)
    elif path.is_file() and inventory.is_npz(path):
        with reading(path, "an .npz file"), zipfile.ZipFile(path) as archive:  # it lists each array's checksum
            yield repr(sorted((entry.filename, entry.file_size, entry.CRC) for entry in archive.infolist())).encode()
    else:
        with _silenced():
            table = inventory.list_source(source, settings, Problems()).table
        table = table.take(np.flatnonzero(inventory.first_rows(table, settings.max_rows)).tolist())
        yield os.fsencode("\0".join(table["id"])) if path.is_dir() else _file_hash(path)
        if "science" in table:
            from keras_selfish.readers.transients.catalog import files_of

            yield from map(_file_hash, files_of(table))
        else:
            yield from (_file_hash(images.file_on_disk(table.file("file", row))) for row in range(len(table)))


def _file_hash(path: Path) -> bytes:
    digest = hashlib.sha256()
    try:
        if not path.is_file():
            return b"missing"
        with path.open("rb", buffering=0) as file:
            while block := file.read(2**16):
                digest.update(block)
    except (OSError, ValueError):
        return b"unreadable"  # `load` says what is wrong with it
    return digest.digest()


@contextmanager
def _silenced() -> Iterator[None]:
    """`load` gives the warnings; they need not be given twice."""
    before, console.log.disabled = console.log.disabled, True
    try:
        yield
    finally:
        console.log.disabled = before
