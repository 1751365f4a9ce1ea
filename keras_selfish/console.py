"""What the library tells its user: notes, warnings and progress."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

log = logging.getLogger("keras_selfish")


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


def progress(title: str, total: int, unit: str, done: int = 0) -> tqdm:
    """A bar with the time left. It shows only for slow work, and redraws rarely where stderr is a log file."""
    interactive = sys.stderr.isatty()
    return tqdm(
        desc=title,
        total=total,
        initial=done,
        unit=f" {unit}",
        disable=not log.isEnabledFor(logging.INFO),
        leave=not interactive,
        delay=1 if interactive else 5,
        mininterval=0.2 if interactive else 15,
        bar_format="{desc}: {percentage:3.0f}%|{bar:20}| {n_fmt}/{total_fmt}{unit}, {remaining} left",
    )
