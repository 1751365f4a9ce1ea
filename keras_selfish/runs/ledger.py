"""Which files of a folder we wrote. No other file is ever removed or replaced, nor an edited one, nor an input."""

import functools
import itertools
import os
import re
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from keras_selfish import console, files
from keras_selfish.data.problems import some
from keras_selfish.errors import InputError

RESULTS, EVALUATION = "results", "evaluation"
IN_RUN = "outputs.json"
ELSEWHERE = ".keras-selfish.json"
_WORKING = re.compile(r"data(-\d+)?|config|searched")  # the groups of working files, in earlier releases
_COPYING_SECONDS = 2
_BINARY = (".npz", ".keras", ".npy")
_ENDINGS = {".html": b"</html>", ".png": b"IEND"}
_NOT_OURS = "are yours, were edited, or came from another job"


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
    """Files come in groups, each of which is replaced whole. They are recorded before they are put in place.

    A result is ours only while it has the digest that was recorded. A working file has none, and is ours by its name.
    """

    def __init__(self, path: Path) -> None:
        self.path, self.folder = path, path.parent
        self.spare = path.with_name(f".{path.stem.lstrip('.')}-spare.json")
        spare, listed = _read(self.spare), _groups_in(_read(path))
        self._groups = listed or _groups_in(spare.get("groups"))
        self._digests = _groups_in(spare.get("digests"))
        self.jobs = _groups_in(spare.get("jobs"))  # the inputs of each
        self.is_whole = bool(listed and spare) or not self._groups

    @classmethod
    def of_run(cls, folder: Path) -> "Ledger":
        return cls(folder / IN_RUN)

    @property
    def groups(self) -> list[str]:
        return [group for group, names in self._groups.items() if names]

    def names(self, *groups: str) -> set[str]:
        """Of those groups, or of all."""
        return {name for group in groups or self._groups for name in self._groups.get(group, ()) if _is_inside(name)}

    def find(self, name: str) -> Path | None:
        """Our file of that name, or the one that stands in for it."""
        own = self.names()
        return next((self.folder / one for one in itertools.islice(alternatives(name), 20) if one in own), None)

    def record(self, group: str, names: Iterable[str]) -> None:
        """Working files, which nobody edits."""
        names = list(names)
        self._digests |= {name: [] for name in names}
        self._add(group, names)

    def release(self, inputs: Iterable[Path]) -> None:
        """A file of ours that the user gives as an input is theirs from then on."""
        if not (own := self.names()):
            return
        root, resolved = self.folder.resolve(), (Path(os.path.realpath(path)) for path in inputs)
        given = {path.relative_to(root).as_posix() for path in resolved if path.is_relative_to(root)}
        if given & own:
            self._forget(given, self.groups)
            self.save()

    def remove(self, *groups: str) -> None:
        if any(group in self._groups for group in groups):
            self._remove_unless_edited(self.names(*groups))
            self._groups = {group: names for group, names in self._groups.items() if group not in groups}
            self.save()

    def discard(self, names: Iterable[str]) -> None:
        """Remove single files, of those that are ours."""
        if own := self.names().intersection(names):
            self._remove_unless_edited(own)
            self._forget(own, self.groups)
            self.save()

    @contextmanager
    def staging(self, group: str, rename: bool = True) -> Iterator[Stage]:
        """What the block writes replaces the group. A file whose name is taken gets `.new` in its own.

        Files that name each other cannot be renamed. Without `rename`, a name that is taken refuses them all.
        """
        with scratch_folder(self.folder, group) as scratch:
            stage = Stage(scratch, self.folder)
            yield stage
            self._put_in_place(stage, group, rename)

    def _put_in_place(self, stage: Stage, group: str, rename: bool, inherited: Collection[str] = ()) -> None:
        """Files of the `inherited` groups may be replaced too, but are not removed."""
        self._digest_older_results()
        digests = {name: files.digest(stage.folder / name) for name in files_in(stage.folder)}
        before, own = self.names(group), self.names(group, *inherited)
        shared = self.names(*others) if (others := set(self.groups) - {group, *inherited}) else set()

        def is_free(place: str, name: str) -> bool:
            if not os.path.lexists(self.folder / place):
                return True
            if place in shared:  # another job made the very same file
                return _digest(self.folder / place) == digests[name]
            return place in own and not self._is_edited(place, stage.folder / name)

        stage.moves = {name: self._place_for(name, functools.partial(is_free, name=name)) for name in digests}
        moved = {name: place for name, place in stage.moves.items() if name != place}
        if moved and not rename:
            raise InputError(
                f"In {self.folder}, these would be overwritten, and {_NOT_OURS}: {some(moved)}. Choose another --out."
            )
        placed = {place: digests[name] for name, place in stage.moves.items()}
        # A kill may leave either version in place.
        self._digests |= {place: [*self._digests.get(place, ()), digest] for place, digest in placed.items()}
        self._forget({place for place in placed if not os.path.lexists(self.folder / place)}, others)
        self._add(group, placed)
        for name, place in stage.moves.items():
            (self.folder / place).parent.mkdir(parents=True, exist_ok=True)
            (stage.folder / name).replace(self.folder / place)
        self._remove_unless_edited(before - placed.keys() - shared - moved.keys())
        self._forget(placed, inherited)
        self._groups[group] = sorted(placed)
        self._digests |= {place: [digest] for place, digest in placed.items()}
        self.save()
        if moved:
            console.warn(
                f"In {self.folder}, these stay as they are, since they {_NOT_OURS}: {some(moved)}. "
                f"The new ones are {some(moved.values())}."
            )

    def adopt_folder(self, scratch: Path, name: str) -> str:
        """Move a folder in, under the first name that is free. That name is its group too."""
        numbered = itertools.chain([name], (f"{name}-{number}" for number in itertools.count(2)))
        name = next(one for one in numbered if not os.path.lexists(self.folder / one))
        self.record(name, (f"{name}/{inner}" for inner in files_in(scratch)))
        scratch.rename(self.folder / name)
        return name

    def save(self) -> None:
        self._digest_older_results()
        own = self.names()
        digests = {name: digests for name, digests in self._digests.items() if name in own}
        files.write_json(self.spare, {"groups": self._groups, "digests": digests, "jobs": self.jobs})
        files.write_json(self.path, self._groups)

    def _add(self, group: str, names: Iterable[str]) -> None:
        self._groups[group] = sorted({*self._groups.get(group, ()), *names})
        self.save()

    def _forget(self, names: Collection[str], groups: Iterable[str]) -> None:
        self._groups |= {group: [name for name in self._groups[group] if name not in names] for group in groups}

    def _digest_older_results(self) -> None:
        """Earlier releases kept no digests. They wrote the list last, so a file that is newer has been edited."""
        unknown = [(group, name) for group in self.groups for name in self.names(group).difference(self._digests)]
        written = _modified(self.path)
        if unknown and self.path.name == IN_RUN:  # the files of a copied run get their times in any order
            others = [*self.folder.glob("round-*/*/*/*"), *self.folder.glob("data*/*")]
            written = max([written, *map(_modified, others)]) + _COPYING_SECONDS
        for group, name in unknown:
            if _WORKING.fullmatch(group):
                self._digests[name] = []
            else:
                is_newer = _modified(self.folder / name) > written
                self._digests[name] = ["" if is_newer else _digest(self.folder / name) or ""]

    def _is_edited(self, name: str, successor: Path | None = None) -> bool:
        path, digests = self.folder / name, self._digests[name]
        if not digests or not os.path.lexists(path):
            return False
        return (digest := _digest(path)) is None or not (digest in digests or _holds_no_work(path, successor))

    def _remove_unless_edited(self, names: Collection[str]) -> None:
        self._digest_older_results()
        edited = sorted(filter(self._is_edited, names))
        self._unlink(set(names).difference(edited))
        if edited:
            console.warn(f"In {self.folder}, these are out of date, and stay because you edited them: {some(edited)}.")

    def _place_for(self, name: str, is_free: Callable[[str], bool]) -> str:
        *folders, last = PurePosixPath(name).parts
        parent = PurePosixPath()
        for part in folders:
            parent /= free_name(part, lambda one, above=parent: _is_no_folder(self.folder / above / one))  # type: ignore[misc]
        return free_name(str(parent / last), lambda one: not is_free(one))

    def _unlink(self, names: Iterable[str]) -> None:
        parents: set[PurePosixPath] = set()
        for name in names:
            with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
                (self.folder / name).unlink()
            parents.update(PurePosixPath(name).parents[:-1])
        for parent in sorted(parents, reverse=True):
            with suppress(OSError):  # it holds other files
                (self.folder / parent).rmdir()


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


def _read(path: Path) -> dict[str, Any]:
    with suppress(InputError, OSError):
        if isinstance(entry := files.read_json(path), dict):
            return entry
    return {}


def _groups_in(entry: object) -> dict[str, list[str]]:
    items = entry.items() if isinstance(entry, dict) else ()
    return {key: [one for one in names if isinstance(one, str)] for key, names in items if isinstance(names, list)}


def _digest(path: Path) -> str | None:
    return files.digest(path) if path.is_file() and not path.is_symlink() else None


def _modified(path: Path) -> float:
    return path.stat().st_mtime if path.exists() else 0


def _holds_no_work(path: Path, successor: Path | None) -> bool:
    """Whether it is empty, torn, or what is about to be written. Whole lines that are gone may be an edit."""
    if not path.stat().st_size or ((path.suffix in _BINARY or path.name == "metrics.json") and files.is_torn(path)):
        return True
    if path.suffix in _ENDINGS and _ENDINGS[path.suffix] not in path.read_bytes():
        return True
    if successor is None:
        return False
    with path.open("rb") as old, successor.open("rb") as new:
        last = b""
        while block := old.read(2**20):
            if block != new.read(len(block)):
                return False
            last = block[-1:]
        return last != b"\n" or not new.read(1)


def _is_no_folder(path: Path) -> bool:
    return os.path.lexists(path) and not path.is_dir()


def _is_inside(name: str) -> bool:
    return not Path(name).anchor and ".." not in Path(name).parts
