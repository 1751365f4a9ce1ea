"""Limits on input. They are checked from headers, before anything large is unpacked."""

import shutil
from pathlib import Path

from keras_selfish.errors import InputError

MAX_ROWS = 10_000_000
MAX_CLASSES = 10_000
MAX_COLUMNS = 2_000
MAX_CELLS = 100_000_000  # of a table
MAX_LINE_CHARS = 1_000_000  # of a text table
MAX_CELL_CHARS = 1_000  # of an id or a label
MAX_IMAGE_PIXELS = 150_000_000  # of one image file
MAX_MODEL_SIDE = 4_096  # of an image as the model sees it
MAX_ROW_VALUES = 4 * MAX_MODEL_SIDE**2  # of one row of an array
MAX_TABLE_BYTES = 2**30  # unpacked
MAX_UNPACKED_BYTES = 2**40  # of an array file
MAX_CONFIG_BYTES = 2**20


def size_text(count: float) -> str:
    for unit in ("bytes", "KiB", "MiB", "GiB"):
        if count < 1024:
            return f"{count:.4g} {unit}"
        count /= 1024
    return f"{count:.4g} TiB"


def check_count(subject: object, count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"{subject} has {count:,} {what}; the limit is {limit:,}")


def check_bytes(subject: object, count: int, limit: int) -> None:
    if count > limit:
        raise InputError(f"{subject} holds {size_text(count)} when unpacked; the limit is {size_text(limit)}")


def check_pixels(subject: object, height: int, width: int) -> None:
    if height * width > MAX_IMAGE_PIXELS:
        raise InputError(f"{subject} is {width:,} × {height:,} pixels; the limit is {MAX_IMAGE_PIXELS:,} pixels")


def check_disk(folder: Path, needed: int, what: str = "the decoded data") -> None:
    """Refuse at once what cannot fit in `folder`, which need not exist yet."""
    existing = next(path for path in (folder.absolute(), *folder.absolute().parents) if path.exists())
    free = shutil.disk_usage(existing).free
    if needed > free:
        raise InputError(f"{folder} has {size_text(free)} of free disk space; {what} would take {size_text(needed)}")
