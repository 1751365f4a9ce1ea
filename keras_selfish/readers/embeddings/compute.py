"""Embedding the rows that the cache lacks, in this process or on Ray."""

import hashlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from keras_selfish import backend, console
from keras_selfish.data.rows import chunks
from keras_selfish.errors import InputError
from keras_selfish.models.backbones.hub import AUTO, E5_PREFIX, Preset
from keras_selfish.readers.embeddings.cache import Cache

_VERSION = 1  # of the way in which a network's input is made and its output pooled
_BATCH = {"photos": 32, "texts": 256}  # the most that a kill loses, for each worker
_LOADING_SECONDS, _SECONDS = 15.0, {"photos": 0.15, "texts": 0.03}
_workers: ContextVar[tuple[int, str | None]] = ContextVar("workers", default=(0, None))


@contextmanager
def spread_over(workers: int, ray_address: str | None) -> Iterator[None]:
    token = _workers.set((workers, ray_address))
    try:
        yield
    finally:
        _workers.reset(token)


@dataclass(frozen=True)
class Backbone:
    """Names a network without loading it, so it can be stored, and sent to a worker."""

    reads: str  # photos or texts
    name: str
    digest: str  # of its files, and for texts of
    prefix: str | None = None  # what goes before each,
    pooling: str | None = None  # and how its tokens become one vector. Runs of format 2 noted neither.

    @classmethod
    def find(cls, reads: str, name: str) -> "Backbone":
        preset = Preset.find(name, AUTO[reads])
        prefix, pooling = (preset.prefix, preset.pooling) if reads == "texts" else ("", "")
        return cls(reads, preset.name, preset.digest(prefix, pooling), prefix, pooling)

    def again(self, name: str) -> "Backbone":
        """The same network, which is now under `name`."""
        preset = Preset.find(name, AUTO[self.reads])
        pooling = self.pooling or (preset.flagged_pooling if self.reads == "texts" else "")
        for prefix in ("", E5_PREFIX) if self.prefix is None else (self.prefix,):
            if preset.digest(prefix, pooling) == self.digest:
                return Backbone(self.reads, preset.name, self.digest, prefix, pooling)
        raise InputError(f"The backbone {preset.name} is not the network that the run learnt from, {self.name}.")

    def __call__(self, batch: list[Any]) -> np.ndarray:
        with backend.computing("Use a smaller backbone, or fewer workers."):
            return np.asarray(_loaded(self).embed(batch))

    def embed(self, keys: Sequence[bytes], item: Callable[[int], Any]) -> np.ndarray:
        """(N, width). Rows with one key have one content, which `item` gives."""
        _, first, inverse = np.unique(np.array([key.hex() for key in keys]), return_index=True, return_inverse=True)
        own = np.sort(first)
        vectors = np.empty((len(keys), 0), np.float32)

        def note(rows: Any, found: np.ndarray) -> None:
            nonlocal vectors
            vectors = vectors if vectors.size else np.empty((len(keys), found.shape[-1]), np.float32)
            vectors[rows] = found

        with closing(Cache(f"{self.reads}-{_VERSION}-{self.digest[:24]}")) as cache:
            missing = []
            for row in own.tolist():
                if (found := cache.get(keys[row])) is None:
                    missing.append(row)
                else:
                    note(row, found)
            if missing:
                known = f"; {len(own) - len(missing):,} more are in the cache" * (len(missing) < len(own))
                console.say(f"Embedding {len(missing):,} {self.reads} with {self.name}{known}.")
                console.say(
                    f"On a CPU, expect roughly {duration(embedding_seconds(self.reads, len(missing)))} for that."
                )
                batches = list(chunks(np.array(missing), _BATCH[self.reads]))
                with (
                    self._mapper(len(batches)) as apply,
                    console.progress("Embedding", len(missing), self.reads) as bar,
                ):
                    work = (list(map(item, rows.tolist())) for rows in batches)
                    for rows, found in zip(batches, apply(work), strict=True):
                        cache.put([keys[row] for row in rows], found)
                        note(rows, found)
                        bar.update(len(rows))
        copies = np.flatnonzero(first[inverse] != np.arange(len(keys)))
        vectors[copies] = vectors[first[inverse[copies]]]
        return vectors

    @contextmanager
    def _mapper(self, batches: int) -> Iterator[Callable[[Iterator[list[Any]]], Iterator[np.ndarray]]]:
        backend.load()
        from keras_selfish.evolve.workers import open_actors

        with ExitStack() as stack:
            actors = stack.enter_context(open_actors(None, *_workers.get(), "Embedding")) if batches > 1 else None
            yield (lambda work: actors.apply(self, work)) if actors else (lambda work: map(self, work))


def embedding_seconds(reads: str, count: int) -> float:
    """Of the default networks, on one core."""
    return _LOADING_SECONDS + _SECONDS[reads] * count


def duration(seconds: float) -> str:
    unit, length = ("hours", 3600) if seconds >= 7200 else ("minutes", 60) if seconds >= 120 else ("seconds", 1)
    return f"{float(f'{seconds / length:.2g}'):.0f} {unit}"


def key_of(content: bytes) -> bytes:
    return hashlib.sha256(content).digest()[:16]


@lru_cache(1)
def _loaded(backbone: Backbone) -> Any:
    from keras_selfish.models.backbones.photos import PhotoBackbone
    from keras_selfish.models.backbones.texts import TextBackbone

    if backbone.reads == "photos":
        return PhotoBackbone(backbone.name)
    return TextBackbone(backbone.name, backbone.prefix, backbone.pooling)
