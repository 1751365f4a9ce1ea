"""The `--out` folder of a command. It is locked, and each job in it replaces only its own files."""

import itertools
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from keras_selfish.errors import InputError
from keras_selfish.runs import manifest
from keras_selfish.runs.ledger import ELSEWHERE, RESULTS, Ledger, Stage, scratch_folder
from keras_selfish.runs.locking import locked

_LOCK = ".keras-selfish.lock"


@contextmanager
def output_folder(folder: Path, command: str, inputs: Iterable[Path | str] = ()) -> Iterator[Ledger]:
    """Lock `folder` for a job: a command on its `inputs`. It is still that job with inputs added or left out."""
    if manifest.exists(folder):
        raise InputError(f"{folder} holds a run, whose own results have the same names. Give --out another folder.")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder.")
    paths = [Path(os.path.realpath(one)) for one in inputs]
    with locked(folder / _LOCK, "--out", folder / ELSEWHERE):
        ledger = _JobLedger(folder, command, {os.path.relpath(path, folder.resolve()) for path in paths})
        ledger.release(paths)
        yield ledger


def is_scan(folder: Path) -> bool:
    return not manifest.exists(folder) and any((folder / name).exists() for name in ("searched", "searched.npz"))


@contextmanager
def new_data_set(folder: Path, command: str, inputs: Iterable[Path | str] = ()) -> Iterator[Path]:
    """Yield an empty folder for files that name each other. They move into `folder` together, or not at all."""
    with output_folder(folder, command, inputs) as ledger, ledger.staging(RESULTS, rename=False) as stage:
        yield stage.folder


class _JobLedger(Ledger):
    """The groups that it stages are its job's alone. Working files are shared."""

    def __init__(self, folder: Path, command: str, inputs: set[str]) -> None:
        super().__init__(folder / ELSEWHERE)
        self._command, self._inputs = command, inputs
        earlier = {job: set(its) for job, its in self.jobs.items() if job.rpartition(" ")[0] == command}
        related = [job for job, its in earlier.items() if its <= inputs or inputs <= its]
        unused = (f"{command} {number}" for number in itertools.count(1))
        taken = {*self.jobs, *(group.partition(":")[0] for group in self.groups)}
        self._job = min(related, key=lambda job: len(earlier[job] ^ inputs), default="") or next(
            job for job in unused if job not in taken
        )

    @contextmanager
    def staging(self, group: str, rename: bool = True) -> Iterator[Stage]:
        with scratch_folder(self.folder, group) as scratch:
            stage = Stage(scratch, self.folder)
            yield stage
            self.jobs[self._job] = sorted(self._inputs)
            self._put_in_place(stage, f"{self._job}: {group}", rename, self._of_earlier_releases())

    def _of_earlier_releases(self) -> list[str]:
        """The groups that this command wrote when no job was recorded."""
        scanned = "searched" in self.groups and "labels.csv" not in self.names(RESULTS)
        commands = {"export": "export", RESULTS: "scan" if scanned else "predict"}
        return [group for group in self.groups if commands.get(group) == self._command]
