"""What the library tells its user: notes, warnings and progress."""

import logging
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from tqdm import tqdm

log = logging.getLogger("keras_selfish")
_in_python = ContextVar("in_python", default=False)


def worded(command_line: str, python: str) -> str:
    """One of two wordings, so that a message names flags to a command's user and arguments to a function's."""
    return python if _in_python.get() else command_line


@contextmanager
def speaking_python() -> Iterator[None]:
    token = _in_python.set(True)
    try:
        yield
    finally:
        _in_python.reset(token)


def setting(key: str, value: object) -> str:
    """How the user would give a setting."""
    return worded(f"--set {key}={value}", f"settings={{{key!r}: {value!r}}}")


def command(words: str, run: object) -> str:
    """A command on that run, ready to paste. Without `--run` it would work on another."""
    return f"keras-selfish {words} --run {shlex.quote(str(run))}"


def say(message: str) -> None:
    log.info(message)


def warn(message: str) -> None:
    log.warning(message)


@contextmanager
def collect_warnings() -> Iterator[list[str]]:
    """Yield a list that fills with the distinct warnings given inside the block."""
    messages: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and record.getMessage() not in messages:
            messages.append(record.getMessage())
        return True

    log.addFilter(note)
    try:
        yield messages
    finally:
        log.removeFilter(note)


@contextmanager
def diverted() -> Iterator[list[logging.LogRecord]]:
    """Yield a list that takes the block's notes and warnings, which are then not shown."""
    records: list[logging.LogRecord] = []

    def take(record: logging.LogRecord) -> bool:
        records.append(record)
        return False

    handlers = list(log.handlers)
    for handler in handlers:
        handler.addFilter(take)
    try:
        yield records
    finally:
        for handler in handlers:
            handler.removeFilter(take)


@contextmanager
def silenced() -> Iterator[None]:
    """For reading something again, whose notes and warnings need not be given twice."""
    before, log.disabled = log.disabled, True
    try:
        yield
    finally:
        log.disabled = before


def progress(title: str, total: int, unit: str, done: int = 0) -> tqdm:
    """A bar with the time left. It shows only for slow work, and redraws rarely where stderr is a log file.

    Python's users see it too, unless they have set our logger's own level above INFO.
    """
    interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    return tqdm(
        desc=title,
        total=total,
        initial=done,
        unit=f" {unit}",
        disable=log.level > logging.INFO,
        leave=not interactive,
        delay=1 if interactive else 5,
        mininterval=0.2 if interactive else 15,
        bar_format="{desc}: {percentage:3.0f}%|{bar:20}| {n_fmt}/{total_fmt}{unit}, {remaining} left",
    )
