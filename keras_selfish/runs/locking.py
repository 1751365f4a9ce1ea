"""One process at a time in a folder."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import filelock

from keras_selfish.errors import InputError


@contextmanager
def locked(lock_file: Path, option: str, mark: Path) -> Iterator[None]:
    """Refuses a second process. If the block leaves no `mark` of its work, the folder is left as it was found."""
    folder = lock_file.parent
    made = [one for one in (folder, *folder.parents) if not one.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(lock_file).acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"Another process is working on {folder}. Wait for it, or use another {option}.") from None
    with lock:
        try:
            yield
        finally:
            if not mark.exists():
                lock_file.unlink(missing_ok=True)
                with suppress(OSError):  # it holds other files
                    for one in made:
                        one.rmdir()
