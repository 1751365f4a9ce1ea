"""Tells whether the data of a run has changed."""

import hashlib
import os
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import Problems, reading
from keras_selfish.data.tables.cells import column_name
from keras_selfish.data.tables.table import grid_of
from keras_selfish.readers import images, inventory, tfds
from keras_selfish.readers.earlier import file_hash
from keras_selfish.readers.transients.packets import alert_files
from keras_selfish.readers.votes.sources import files_of as vote_files
from keras_selfish.settings import DataSettings


@dataclass(frozen=True)
class Fingerprint:
    digest: str
    hashes: dict[Path, bytes]  # of each file that was read

    @property
    def paths(self) -> list[Path]:
        return list(self.hashes)


def fingerprint(
    source: str, settings: DataSettings, known: Fingerprint | None = None, need_labels: bool = True
) -> Fingerprint:
    """A hash of the content of the source and of every file that it names. No image is decoded."""
    digest, hashes = hashlib.sha256(), dict(known.hashes if known else {})
    for part in _contents(str(source), settings, need_labels):
        if isinstance(part, Path):
            hashes[part] = hashes.get(part) or file_hash(part)
        digest.update(hashlib.sha256(hashes[part] if isinstance(part, Path) else part).digest())
    if not str(source).startswith(inventory.TFDS_PREFIX):
        hashes.setdefault(inventory.existing(str(source)), b"")
    return Fingerprint(digest.hexdigest(), hashes)


def _contents(source: str, settings: DataSettings, need_labels: bool) -> Iterator[bytes | Path]:
    if settings.gold_table:
        yield Path(settings.gold_table)
    yield from map(Path, filter(None, (settings.array, settings.pred_probs)))
    yield from vote_files(Path(settings.votes)) if settings.votes else ()
    if inventory.is_votes(source, settings):
        return
    if source.startswith(inventory.TFDS_PREFIX):
        yield from sorted(Path(tfds.prepared(source.removeprefix(inventory.TFDS_PREFIX), settings).data_dir).iterdir())
    elif idx := inventory.idx_files(path := inventory.existing(source)):
        yield from idx
    elif files := alert_files(path):
        yield from [*files, Path(settings.alert_table) if settings.alert_table else str(settings.alert_score).encode()]
    elif path.is_file() and inventory.is_npz(path):
        with reading(path, "an .npz file"), zipfile.ZipFile(path) as archive:  # it lists each array's checksum
            yield repr(sorted((entry.filename, entry.file_size, entry.CRC) for entry in archive.infolist())).encode()
    elif path.is_file() and not _may_name_files(path, settings):
        yield path
    else:
        with console.silenced():  # `load` gives the warnings
            table = inventory.list_source(source, settings, Problems(), need_labels).table
        table = table.take(np.flatnonzero(inventory.first_rows(table, settings.max_rows)).tolist())
        if path.is_dir() and table.path != path:
            yield table.path
        yield os.fsencode("\0".join(table["id"])) if path.is_dir() else path
        if "science" in table:
            from keras_selfish.readers.transients.catalog import files_of

            yield from files_of(table)
        elif "file" in table:
            yield from (images.file_on_disk(table.file("file", row)) for row in range(len(table)))


def _may_name_files(path: Path, settings: DataSettings) -> bool:
    """From the header alone, since a table of features can be large."""
    if path.suffix.lower() == ".npy":
        return False
    with console.silenced():
        header = grid_of(path, inventory.mapping_of(settings), settings.encoding).header
    return not {"file", "science", *inventory.FILE_HEADERS}.isdisjoint([*settings.columns, *map(column_name, header)])
