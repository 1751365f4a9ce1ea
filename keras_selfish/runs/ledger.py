"""Which files of a folder we wrote. No other file is ever removed or replaced, and neither is an input."""

import itertools
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath

from keras_selfish import console, files
from keras_selfish.data.problems import some
from keras_selfish.errors import InputError

RESULTS, EVALUATION = "results", "evaluation"
IN_RUN = "outputs.json"
_ELSEWHERE = ".keras-selfish.json"


@dataclass
class Stage:
    folder: Path  # empty at first
    target: Path
    moves: dict[str, str] = field(default_factory=dict)

    def placed(self, paths: Iterable[Path]) -> list[Path]:
        """Where staged files and folders went."""
        names = (path.relative_to(self.folder).as_posix() for path in paths)
        return [self.target / self.moves.get(name, name) for name in names]


class Ledger:
    """Files come in groups, each of which is replaced whole. They are recorded before they are put in place."""

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.parent
        self._groups: dict[str, list[str]] = {}
        with suppress(InputError, OSError, AttributeError, TypeError):  # then nothing is known to be ours
            stored = files.read_json(path).items()
            self._groups = {group: [name for name in names if _is_inside(name)] for group, names in stored}

    @classmethod
    def of_run(cls, folder: Path) -> "Ledger":
        return cls(folder / IN_RUN)

    @classmethod
    def of_output_folder(cls, folder: Path) -> "Ledger":
        return cls(folder / _ELSEWHERE)

    @property
    def groups(self) -> list[str]:
        return [group for group, names in self._groups.items() if names]

    def names(self) -> set[str]:
        return set(itertools.chain(*self._groups.values()))

    def find(self, name: str) -> Path | None:
        """Our file of that name, or the one that stands in for it."""
        own = self.names()
        return next((self.folder / one for one in itertools.islice(alternatives(name), 20) if one in own), None)

    def record(self, group: str, names: Iterable[str]) -> None:
        self._groups[group] = sorted({*self._groups.get(group, ()), *names})
        self._save()

    def release(self, inputs: Iterable[Path]) -> None:
        """A file of ours that the user gives as an input is theirs from then on."""
        root, own = self.folder.resolve(), self.names()
        resolved = (Path(os.path.realpath(path)) for path in inputs)
        given = {path.relative_to(root).as_posix() for path in resolved if path.is_relative_to(root)}
        if given & own:
            self._groups = {group: [n for n in names if n not in given] for group, names in self._groups.items()}
            self._save()

    def remove(self, *groups: str) -> None:
        if any(group in self._groups for group in groups):
            self._unlink(name for group in groups for name in self._groups.pop(group, ()))
            self._save()

    @contextmanager
    def staging(self, group: str) -> Iterator[Stage]:
        """What the block writes replaces the group. A file whose name is taken gets `.new` in its own."""
        with scratch_folder(self.folder, group) as scratch:
            stage = Stage(scratch, self.folder)
            yield stage
            before, written = set(self._groups.get(group, ())), files_in(scratch)
            stage.moves = {name: self._place_for(name, before) for name in written}
            self.record(group, stage.moves.values())
            for name, place in stage.moves.items():
                (self.folder / place).parent.mkdir(parents=True, exist_ok=True)
                (scratch / name).replace(self.folder / place)
        self._unlink(before.difference(stage.moves.values()))
        self._groups[group] = sorted(stage.moves.values())
        self._save()
        if moved := {name: place for name, place in stage.moves.items() if name != place}:
            console.warn(
                f"In {self.folder}, these are your own files or inputs, and stay as they are: {some(moved)}. "
                f"The new ones are {some(moved.values())}."
            )

    def adopt_folder(self, scratch: Path, name: str) -> str:
        """Move a folder in, under the first name that is free. That name is its group too."""
        numbered = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
        name = next(one for one in numbered if not os.path.lexists(self.folder / one))
        self.record(name, (f"{name}/{inner}" for inner in files_in(scratch)))
        scratch.rename(self.folder / name)
        return name

    def _place_for(self, name: str, own: set[str]) -> str:
        *folders, last = PurePosixPath(name).parts
        parent = PurePosixPath()
        for part in folders:
            parent /= free_name(part, lambda one, above=parent: _is_no_folder(self.folder / above / one))  # type: ignore[misc]
        return free_name(str(parent / last), lambda one: one not in own and os.path.lexists(self.folder / one))

    def _unlink(self, names: Iterable[str]) -> None:
        parents: set[PurePosixPath] = set()
        for name in names:
            with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
                (self.folder / name).unlink()
            parents.update(PurePosixPath(name).parents[:-1])
        for parent in sorted(parents, reverse=True):
            with suppress(OSError):  # it holds other files
                (self.folder / parent).rmdir()

    def _save(self) -> None:
        files.write_json(self.path, self._groups)


def alternatives(name: str) -> Iterator[str]:
    """`labels.csv`, `labels.new.csv`, `labels.new-2.csv` and so on."""
    path = PurePosixPath(name)
    yield name
    for number in itertools.count(1):
        yield str(path.with_name(f"{path.stem}.new{f'-{number}' * (number > 1)}{path.suffix}"))


def free_name(name: str, is_taken: Callable[[str], bool]) -> str:
    return next(itertools.filterfalse(is_taken, alternatives(name)))


def files_in(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if not path.is_dir())


@contextmanager
def scratch_folder(parent: Path, name: str) -> Iterator[Path]:
    """An empty folder that is gone after the block, or after the next one if the process dies."""
    scratch = parent / (files.PARTIAL_PREFIX + name)
    shutil.rmtree(scratch, ignore_errors=True)
    scratch.mkdir(parents=True)
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _is_no_folder(path: Path) -> bool:
    return os.path.lexists(path) and not path.is_dir()


def _is_inside(name: str) -> bool:
    return not Path(name).anchor and ".." not in Path(name).parts
