"""One network's embeddings on disk, by the content that they are of. All runs share them."""

import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from keras_selfish import console

VARIABLE = "KERAS_SELFISH_CACHE"
_TABLE = "CREATE TABLE IF NOT EXISTS embeddings (content BLOB PRIMARY KEY, vector BLOB NOT NULL)"


def cache_folder() -> Path:
    shared = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "keras-selfish"
    return Path(os.environ.get(VARIABLE) or shared).expanduser() / "embeddings"


class Cache:
    """SQLite keeps it whole through a kill, and lets several processes use it. If it fails, the work goes on."""

    def __init__(self, name: str) -> None:
        self._path = cache_folder() / f"{name}.sqlite"
        self._database: sqlite3.Connection | None = None
        with self._or_do_without():
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._database = sqlite3.connect(self._path, timeout=60)
            self._database.execute(_TABLE)

    def get(self, key: bytes) -> np.ndarray | None:
        found = None
        with self._or_do_without():
            if self._database:
                found = self._database.execute("SELECT vector FROM embeddings WHERE content = ?", (key,)).fetchone()
        return None if found is None else np.frombuffer(found[0], "<f4")

    def put(self, keys: Sequence[bytes], vectors: np.ndarray) -> None:
        entries = zip(keys, (vector.tobytes() for vector in vectors.astype("<f4")), strict=True)
        with self._or_do_without():
            if self._database:
                self._database.executemany("INSERT OR REPLACE INTO embeddings VALUES (?, ?)", entries)
                self._database.commit()

    def close(self) -> None:
        if self._database:
            self._database.close()
        self._database = None

    @contextmanager
    def _or_do_without(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            self.close()
            console.warn(
                f"Embeddings cannot be kept in {self._path} ({error}), so a later run computes them again. "
                f"Delete that file if it is damaged, or name another folder in {VARIABLE}."
            )
