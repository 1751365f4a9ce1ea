"""Verdicts from the live page. They wait in files of their own, since a command may hold the run's lock for hours.

Whichever command next opens the run takes them into a round.
"""

import os
import re
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from keras_selfish import console, files
from keras_selfish.errors import InputError
from keras_selfish.runs import rounds, verdicts
from keras_selfish.runs.verdicts import DamagedReview, Review

if TYPE_CHECKING:
    from keras_selfish.runs.folder import Run

FOLDER = f"{verdicts.FOLDER}/pending"
_NAME = re.compile(r"(\d{20})-\d+\.npz")


def waiting(folder: Path) -> list[Path]:
    """In the run in `folder`, oldest first."""
    with suppress(FileNotFoundError, NotADirectoryError):
        return sorted(path for path in (folder / FOLDER).iterdir() if _NAME.fullmatch(path.name))
    return []


def add(folder: Path, review: Review) -> Path:
    """It is on the disk when this returns."""
    latest = [int(path.name[:20]) + 1 for path in waiting(folder)[-1:]]  # the clock may have been set back
    path = folder / FOLDER / f"{max([time.time_ns(), *latest]):020}-{os.getpid()}.npz"
    files.write_arrays(path, review.as_arrays())
    for parent in path.parents[:3]:
        _sync(parent)
    return path


def read(path: Path) -> Review:
    try:
        return Review.from_arrays(files.read_arrays(path))
    except InputError:
        console.warn(f"{path} is damaged, so some verdicts from the live page are lost. Its list shows which it lacks.")
        return Review()


def take_in(run: "Run") -> None:
    """Begin a round if verdicts are waiting, or if the last round has lost some of its own."""
    last, paths, is_whole = run.rounds[-1], waiting(run.folder), True
    try:
        held = verdicts.read_review(run.folder / last.verdicts) if last.verdicts else Review()
    except DamagedReview:
        held, is_whole = verdicts.salvage(run.folder / last.verdicts, run.data_of(last)), False
    merged = held
    for path in paths:
        merged = merged.followed_by(read(path))
    if not is_whole or merged.differs_from(held):
        _sync(rounds.begin_round(run, merged).parent)
        _sync(run.folder)
    for path in paths:  # oldest first, so that what a killed process leaves gives the same verdicts again
        path.unlink()


def _sync(folder: Path) -> None:
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
