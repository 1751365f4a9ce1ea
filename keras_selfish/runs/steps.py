"""The folder of one step, tied to the results that it was made from."""

import hashlib
import shutil
from collections.abc import Iterable
from pathlib import Path

from keras_selfish import console, files

_STAMP = "step.json"


class Step:
    """Opening a step whose upstream has changed empties it, so that stale results are never mixed in."""

    def __init__(self, folder: Path, upstream: Iterable["Step"] = ()) -> None:
        self.folder = folder
        self._upstream = [step.token for step in upstream]
        stamp = files.read_json(folder / _STAMP) if (folder / _STAMP).exists() else {}
        if stamp.get("upstream") != self._upstream:
            if stamp:
                console.warn(f"{folder} was made from a step that has changed since. It is computed again.")
            discard(folder)
            stamp = {"upstream": self._upstream}
            files.write_json(folder / _STAMP, stamp)
        self.done = "files" in stamp and all((folder / name).exists() for name in stamp["files"])
        self._files: list[str] = stamp.get("files", [])
        self._token = ""

    @staticmethod
    def was_finished(folder: Path) -> bool:
        return (folder / _STAMP).exists() and "files" in files.read_json(folder / _STAMP)

    @property
    def token(self) -> str:
        """Changes with the step's results. Shards count by name alone, since the upstream fixes their content."""
        if not self._token:
            parts = [name if name.endswith(".npy") else digest_file(self.folder / name) for name in self._files]
            self._token = hashlib.sha256(" ".join([*self._upstream, *parts]).encode()).hexdigest()
        return self._token

    def finish(self) -> None:
        scratch = [*self.folder.glob("checkpoint-*"), *self.folder.glob(files.PARTIAL_PREFIX + "*")]
        results = (path for path in self.folder.iterdir() if path not in scratch)
        self._files = sorted(path.name for path in results if path.suffix in {".npy", ".npz", ".keras", ".h5"})
        files.write_json(self.folder / _STAMP, {"upstream": self._upstream, "files": self._files})
        self.done = True
        for path in scratch:
            path.unlink(missing_ok=True)


def digest_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def discard(folder: Path) -> None:
    """Remove a folder. It is renamed first, so that a kill midway leaves nothing that looks usable."""
    doomed = folder.with_name(files.PARTIAL_PREFIX + folder.name)
    shutil.rmtree(doomed, ignore_errors=True)
    if folder.exists():
        shutil.rmtree(folder.rename(doomed))
