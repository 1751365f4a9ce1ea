"""Finding rows that were decoded before, by the content of their files."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.tables import Table


def file_hash(path: Path) -> bytes:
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


def content_keys(table: Table, columns: Sequence[str], lines: Sequence[int]) -> np.ndarray:
    """A key for each line, which follows the files in `columns` and the part of each that is meant."""

    def key(line: int) -> str:
        digest = hashlib.sha256()
        for path in (table.file(name, line) for name in columns if table[name][line]):
            whole = path.parent / re.sub(r"\s*\[[^\[\]]*\]$", "", path.name)  # without its [HDU]
            digest.update(file_hash(whole) + path.name.removeprefix(whole.name).encode(errors="replace"))
        return digest.hexdigest()[:24]

    return np.array(list(map(key, lines)), "S24")


def known_rows(keys: np.ndarray, earlier: Dataset | None) -> dict[int, int]:
    """For each place in `keys` that `earlier` holds, its row there."""
    if earlier is None or earlier.keys is None:
        return {}
    row_of = {key: row for row, key in enumerate(earlier.keys.tolist())}
    return {place: row_of[key] for place, key in enumerate(keys.tolist()) if key in row_of}
