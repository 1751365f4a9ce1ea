"""Finding rows that were decoded before, by the content of their files."""

import hashlib
import re
from collections.abc import Sequence

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.tables import Table
from keras_selfish.readers.fingerprint import file_hash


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
