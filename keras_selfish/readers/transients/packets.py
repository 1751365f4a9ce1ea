"""The packets in Avro and Parquet files of alerts, as plain records."""

import importlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from keras_selfish import limits
from keras_selfish.data.problems import reading
from keras_selfish.errors import InputError

Packet = dict[str, Any]

_AVRO, _PARQUET = b"Obj\x01", b"PAR1"
_SUFFIXES = (".avro", ".parquet", ".parq", ".pq")
_ROLES = ("Science", "Template", "Difference")
_FIELDS = ("candid", "objectId", "candidate", "diaSourceId", "diaSource", *(f"cutout{role}" for role in _ROLES))
_FOOTER_BYTES = 2**22


def alert_files(path: Path) -> list[Path]:
    """The file itself, or the files at any depth in a folder; none if `path` is another kind of data."""
    if not path.is_dir():
        return [path] if _holds_alerts(path) else []
    found = []
    for parent, children, names in os.walk(path):
        children[:] = [child for child in children if not child.startswith((".", "_"))]
        found += [Path(parent, name) for name in names if name.lower().endswith(_SUFFIXES) and name[0] != "."]
        limits.check_count(path, len(found), limits.MAX_ROWS, "files or more")
    return sorted(found) if any(map(_holds_alerts, found)) else []


def _holds_alerts(path: Path) -> bool:
    """Parquet also holds tables of other kinds. Its footer names its columns in plain text."""
    if path.suffix.lower() == ".avro" or not path.is_file():
        return path.is_file()
    with reading(path, "a readable file"), path.open("rb") as file:
        if (magic := file.read(4)) != _PARQUET:
            return magic == _AVRO
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - 8, 0))
        file.seek(max(size - 8 - int.from_bytes(file.read(4), "little"), 0))
        footer = file.read(_FOOTER_BYTES)
    return any(name in footer for name in (b"cutoutScience", b"prvDiaSources", b"prv_candidates"))


def require_readers(files: list[Path]) -> None:
    for name in sorted({"pyarrow.parquet" if _is_parquet(file) else "fastavro" for file in files}):
        try:
            importlib.import_module(name)
        except ImportError:
            raise InputError(
                f"Reading these alerts needs {name.partition('.')[0]}: pip install 'keras-selfish[alerts]'"
            ) from None


def _is_parquet(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) == _PARQUET or path.suffix.lower() in _SUFFIXES[1:]
    except OSError:
        return False  # `packets` says why


def packets(path: Path) -> Iterator[Packet]:
    """Raises InputError where the file is torn, after the packets before that place."""
    if _is_parquet(path):
        from pyarrow import parquet

        with reading(path, "Parquet"), parquet.ParquetFile(path, buffer_size=2**20, pre_buffer=False) as table:
            wanted = [name for name in table.schema_arrow.names if name in _FIELDS]
            for batch in table.iter_batches(64, columns=wanted, use_threads=False):
                yield from batch.to_pylist()
        return
    import fastavro

    with reading(path, "Avro with its schema"), path.open("rb") as file:
        for record in fastavro.reader(file):
            yield record if isinstance(record, dict) else {}
