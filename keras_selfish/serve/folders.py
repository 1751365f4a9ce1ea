"""A run and a scan, as the server needs them. Neither holds its folder's lock, so commands can run beside it."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack, nullcontext, suppress
from pathlib import Path
from typing import ClassVar

from keras_selfish import console, files
from keras_selfish.backend import own_process
from keras_selfish.data.tables import Table
from keras_selfish.errors import InputError
from keras_selfish.labels.base import Verdict
from keras_selfish.loop.closed import Loop
from keras_selfish.loop.publish import report_of
from keras_selfish.report.content import Report
from keras_selfish.runs import manifest, pending, rounds
from keras_selfish.runs.changes import Request
from keras_selfish.runs.folder import Run, open_run
from keras_selfish.runs.ledger import Ledger
from keras_selfish.runs.migrations import open_manifest
from keras_selfish.runs.out_folder import is_scan
from keras_selfish.runs.verdicts import Review
from keras_selfish.tasks.outputs import Findings

Store = Callable[[Table], str]  # puts verdicts on the disk, and returns the `version` that they were added to


class Folder(ABC):
    command: ClassVar[str]  # that makes a result from the verdicts
    update: ClassVar[str]  # the same, in words for a button
    exports: ClassVar[dict[str, list[str]]]  # by the name on its button: the options of `export`

    def __init__(self, path: Path) -> None:
        self.path = path

    def stamp(self) -> str:
        """Changes with the result, and is empty while there is none."""
        with suppress(OSError):
            digests = [files.digest(path) for path in sorted(self.path.glob("metrics*.json"))]
            return _digest(digests) if digests else ""
        return ""

    @abstractmethod
    def load(self) -> tuple[Report, Sequence[Verdict], Store]:
        """The latest result, the verdicts that it follows, and what takes further ones on it."""

    @abstractmethod
    def version(self) -> str:
        """Changes with the verdicts."""

    @abstractmethod
    def held(self) -> Sequence[Verdict]: ...


def open_folder(path: Path) -> Folder:
    return ScanFolder(path) if is_scan(path) else RunFolder(path)


class RunFolder(Folder):
    command, update = "relabel", "Train on the verdicts"
    exports: ClassVar = {"": []}

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._read: tuple[list[str], Review] = ([], Review())  # some files, in order, and the verdicts in them
        self._is_opened = False

    def load(self) -> tuple[Report, Sequence[Verdict], Store]:
        """The first time is under the run's lock if that is free, since opening a run may migrate or mend it."""
        with ExitStack() as stack:
            if not self._is_opened:
                with suppress(InputError) if self.stamp() else nullcontext():
                    stack.enter_context(open_run(self.path, create=False))
            self._is_opened = True
            return self._load()

    def _load(self) -> tuple[Report, Sequence[Verdict], Store]:
        run = self._run()
        with own_process():
            loop = Loop.latest_finished(run)
        history = loop.finished()
        outputs = loop.outputs(history)
        with console.collect_warnings() as warnings:
            sentences = outputs.describe().sentences
        found = Findings(sentences, {"warnings": [*run.warnings_of(loop.round), *warnings]}, [])
        intake = rounds.Intake(run, outputs)

        def store(table: Table) -> str:
            added = pending.add(self.path, intake.receive(table, self._review())).name
            return _digest([name for name in self._files() if name != added])

        followed = [one for its in loop.data.labels.judged.values() for one in its]
        return report_of(loop, history, outputs, found), followed, store

    def version(self) -> str:
        return _digest(self._files())

    def held(self) -> Sequence[Verdict]:
        return self._review().verdicts

    def _run(self) -> Run:
        return Run(Ledger.of_run(self.path), open_manifest(self.path, restart=False), Request())

    def _files(self) -> list[str]:
        """The waiting ones are listed first, since a command takes them into a round before it removes them."""
        waiting = [path.name for path in pending.waiting(self.path)]
        last = (manifest.read_entry(self.path)[0] or {}).get("rounds", [{}])[-1]
        return [f"{last.get('data')} {last.get('verdicts')}", *waiting]

    def _review(self) -> Review:
        while True:
            names, (known, review) = self._files(), self._read
            if not known or names[: len(known)] != known:
                known, review = names[:1], rounds.held_verdicts(self._run())
            with suppress(FileNotFoundError):
                for name in names[len(known) :]:
                    review = review.followed_by(pending.read(self.path / pending.FOLDER / name))
                self._read = names, review
                return review


class ScanFolder(Folder):
    command, update = "report", "Update the list"
    exports: ClassVar = {"TNS": ["--format", "tns"], "SkyPortal": ["--format", "skyportal"]}

    def __init__(self, path: Path) -> None:
        from keras_selfish.loop import scan

        super().__init__(path)
        self._scan = scan

    def load(self) -> tuple[Report, Sequence[Verdict], Store]:
        def store(table: Table) -> str:
            before = self.version()
            self._scan.store_verdicts(self.path, list(map(Verdict, table["id"], table["verdict"])))
            return before

        report = self._scan.scan_report(self.path, None)
        return report, report.verdicts, store

    def version(self) -> str:
        path = self.path / self._scan.VERDICTS
        return files.digest(path) if path.exists() else ""

    def held(self) -> Sequence[Verdict]:
        return self._scan.held_verdicts(self.path)


def _digest(names: Sequence[str]) -> str:
    return hashlib.sha256(" ".join(names).encode()).hexdigest()[:16]
