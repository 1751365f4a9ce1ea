"""The folder of one step, tied to the results that it was made from."""

import hashlib
import re
import shutil
from collections.abc import Collection, Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

from keras_selfish import console, files
from keras_selfish.errors import InputError

_STAMP = "step.json"
# All that a step writes. Any other file in its folder is the user's.
_RESULT = re.compile(
    r"(primary|e2l)\.(keras|weights\.h5|npz)|(notes|slots|support)\.npz|(cubes|outputs|baseline|held-out)(-\d+)+\.npy"
)
_SCRATCH = re.compile(rf"scratch|checkpoint-[0-9a-f]{{8}}\.npz|{re.escape(files.PARTIAL_PREFIX)}.*")
_ASSESSMENT = "assessment.json"
_RECORDS = (_STAMP, _ASSESSMENT)


class Step:
    """Opening a step whose upstream has changed empties it, so that stale results are never mixed in."""

    def __init__(self, folder: Path, upstream: Iterable["Step"] = ()) -> None:
        self.folder = folder
        self._upstream = [step.token for step in upstream]
        stamp = _read_stamp(folder)
        if stamp.get("upstream") != self._upstream:
            if stamp:
                console.warn(f"{folder} was made from a step that has changed since. It is computed again.")
            _clear(folder)
            stamp = {"upstream": self._upstream}
            files.write_json(folder / _STAMP, stamp)
        _remove_torn(folder)
        needed = [*stamp.get("files", ()), *[_ASSESSMENT] * (folder.name == "e2l")]
        self.done = "files" in stamp and all((folder / name).exists() for name in needed)
        self._files: list[str] = stamp.get("files", [])
        self._token = ""

    @staticmethod
    def was_finished(folder: Path) -> bool:
        return "files" in _read_stamp(folder)

    @property
    def token(self) -> str:
        """Changes with the step's results. Shards count by name alone, since the upstream fixes their content."""
        if not self._token:
            parts = [name if name.endswith(".npy") else files.digest(self.folder / name) for name in self._files]
            self._token = hashlib.sha256(" ".join([*self._upstream, *parts]).encode()).hexdigest()
        return self._token

    def results(self, ending: str) -> list[Path]:
        return [self.folder / name for name in self._files if name.endswith(ending)]

    def scratch(self, name: str) -> Path:
        """A folder that outlives an interruption, but not the step."""
        return self.folder / "scratch" / name

    def finish(self) -> None:
        self._files = sorted(path.name for path in self.folder.iterdir() if _RESULT.fullmatch(path.name))
        files.write_json(self.folder / _STAMP, {"upstream": self._upstream, "files": self._files})
        self.done = True
        for path in list(self.folder.iterdir()):
            if _SCRATCH.fullmatch(path.name):
                _remove(path)


def has_results(round_folder: Path) -> bool:
    found = round_folder.glob("super-epoch-*/*/*")
    return any(_RESULT.fullmatch(path.name) or path.name.startswith("checkpoint-") for path in found)


def discard_steps(round_folder: Path, inputs: Collection[Path]) -> None:
    """Remove what a round's steps wrote, but for the resolved paths in `inputs`."""
    steps = [path for path in round_folder.glob("super-epoch-*/*") if path.is_dir()]
    for folder in steps:
        _clear(folder, inputs)
    for folder in [*steps, *round_folder.glob("super-epoch-*"), round_folder]:
        with suppress(OSError):  # it holds other files
            folder.rmdir()


def _clear(folder: Path, inputs: Collection[Path] = ()) -> None:
    """The stamp goes first, so that a kill midway leaves nothing that looks usable."""
    found = list(folder.iterdir()) if folder.is_dir() else []
    for path in sorted(found, key=lambda path: path.name != _STAMP):
        is_ours = path.name in _RECORDS or _RESULT.fullmatch(path.name) or _SCRATCH.fullmatch(path.name)
        if is_ours and path.resolve() not in inputs:
            _remove(path)


def _remove_torn(folder: Path) -> None:
    ours = [path for path in folder.iterdir() if _RESULT.fullmatch(path.name) or path.name == _ASSESSMENT]
    for path in [*ours, *folder.glob("checkpoint-*.npz"), *folder.glob("scratch/*/*.np[yz]")]:
        if files.is_torn(path):
            console.warn(f"{path} is damaged. It is computed again.")
            path.unlink()


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _read_stamp(folder: Path) -> dict[str, Any]:
    try:
        return dict(files.read_json(folder / _STAMP))
    except FileNotFoundError:
        return {}
    except (InputError, TypeError, ValueError):
        console.warn(f"{folder / _STAMP} is damaged, so its step counts as not done. `relabel` computes it again.")
        return {}
