"""Atomic writes: a file is either whole or absent, whenever the process dies."""

import hashlib
import json
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import console
from keras_selfish.errors import InputError

Arrays = dict[str, np.ndarray]
PARTIAL_PREFIX = ".partial-"


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a scratch path with the same ending, which becomes `path` if the block succeeds."""
    path.parent.mkdir(parents=True, exist_ok=True)
    scratch = path.with_name(PARTIAL_PREFIX + path.name)
    scratch.unlink(missing_ok=True)
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def write_json(path: Path, value: Any) -> None:
    write_text(path, to_json(value) + "\n")


def to_json(value: Any) -> str:
    return json.dumps(value, indent=2, allow_nan=False, default=lambda array: array.tolist())


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def read_json(path: Path) -> Any:
    with _damage_named(path):
        return json.loads(path.read_text(encoding="utf-8"))


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    if any(np.asarray(array).dtype.hasobject for array in arrays.values()):  # savez can refuse them from NumPy 2.2 on
        raise ValueError(f"{path} would need pickle, for an array of objects")
    with atomic(path) as scratch, scratch.open("wb") as file:
        np.savez(file, **arrays)


def read_arrays(path: Path) -> dict[str, np.ndarray]:
    with _damage_named(path), np.load(path, allow_pickle=False) as arrays:
        return dict(arrays)


def is_torn(path: Path) -> bool:
    """Whether a file of ours has lost its end, as far as its format shows."""
    try:
        if path.suffix in (".npz", ".keras"):
            return not zipfile.is_zipfile(path)
        if path.suffix == ".npy":
            np.load(path, mmap_mode="r", allow_pickle=False)
        elif path.suffix == ".json":
            json.loads(path.read_bytes())
        elif path.suffix == ".h5":
            import h5py

            h5py.File(path).close()
    except (ValueError, EOFError):
        return True
    except OSError as error:
        return error.errno is None  # as from h5py; any other says nothing of the content
    return not path.stat().st_size


@contextmanager
def _damage_named(path: Path) -> Iterator[None]:
    try:
        yield
    except (ValueError, EOFError, zipfile.BadZipFile) as error:
        restart = console.worded("`relabel --restart`", "restart=True")
        raise InputError(f"{path} is damaged ({error}). {restart} makes it again, and keeps all verdicts.") from None


def nest(name: str, arrays: Arrays) -> Arrays:
    """`arrays` under names that keep them apart from others in one file."""
    return {f"{name}/{key}": value for key, value in arrays.items()}


def within(name: str, arrays: Arrays) -> Arrays:
    return {key.removeprefix(f"{name}/"): value for key, value in arrays.items() if key.startswith(f"{name}/")}
