"""What a scan keeps in its folder, so that its outputs can be written again without the frames.

searched/KEY.npz, KEY.npy   a pair's candidates, and its planes
searched.npz                the last finished scan: its frames, options and tables
reviewed/verdicts.csv       every verdict, oldest first
"""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from keras_selfish import files
from keras_selfish.data.tables import write_table
from keras_selfish.errors import InputError
from keras_selfish.files import Arrays
from keras_selfish.labels.base import Verdict
from keras_selfish.runs import first_scans
from keras_selfish.runs.ledger import Ledger
from keras_selfish.sky.catalogs.known import KnownSources
from keras_selfish.sky.catalogs.places import Targets
from keras_selfish.sky.catalogs.reference import ReferenceStars
from keras_selfish.tasks.scan.night import Night
from keras_selfish.tasks.scan.pairs import Pair
from keras_selfish.tasks.scan.result import Choices
from keras_selfish.tasks.scan.verdicts import read_verdicts

FORMAT = 2  # the first had no searched.npz
SEARCHED, STATE, VERDICTS = "searched", "searched.npz", "reviewed/verdicts.csv"
_TABLES: dict[str, Any] = {
    "catalog": KnownSources,
    "veto": KnownSources,
    "reference": ReferenceStars,
    "targets": Targets,
}
_AGAIN = "Give the same `keras-selfish scan` command again, which mends it and keeps all verdicts."


@dataclass(frozen=True)
class Scan:
    frames: list[Pair]
    choices: Choices
    job: list[str]  # by which the ledger knows its results: the templates, as seen from the folder
    page_key: str

    def save(self, ledger: Ledger) -> None:
        given, arrays = vars(self.choices), Arrays()
        for name in _TABLES:
            arrays |= files.nest(name, vars(given[name]) if given[name] else {})
        entry = {"format": FORMAT, **vars(self), "frames": list(map(vars, self.frames))}
        entry["choices"] = {name: value for name, value in given.items() if name not in _TABLES}
        ledger.record(SEARCHED, [STATE])
        files.write_arrays(ledger.folder / STATE, arrays | {"scan": json.dumps(entry)})

    @classmethod
    def open(cls, folder: Path) -> "Scan":
        if _is_of_the_first_format(folder):
            paths = sorted((folder / SEARCHED).glob("*.npz"), key=lambda path: -path.stat().st_mtime)
            return cls(
                *first_scans.recover(folder, {path.stem: _read(path) or {} for path in paths}), [], paths[0].stem
            )
        if (arrays := _read(folder / STATE)) is None:
            fault = "is damaged" if (folder / STATE).exists() else "is missing, so the scan did not finish"
            raise InputError(f"{folder / STATE} {fault}. {_AGAIN}")
        entry = json.loads(str(arrays["scan"]))
        if entry.pop("format") > FORMAT:
            raise InputError(f"{folder} was written by a later keras-selfish. Upgrade to open it.")
        tables = {
            name: kind(**parts | {"path": str(parts["path"])})
            for name, kind in _TABLES.items()
            if (parts := files.within(name, arrays))
        }
        frames = [Pair(**frame) for frame in entry["frames"]]
        return cls(**entry | {"frames": frames, "choices": Choices(**entry["choices"], **tables)})

    def nights(self, folder: Path) -> list[Night]:
        used = [frame for frame in self.frames if not frame.cause]
        templates = [frame.template_digest for frame in used]
        nights: list[Night] = []
        for number, frame in enumerate(used):
            if not frame.science and (found := _read(folder / names_of(frame.key)[0])):
                nights.append(first_scans.FirstNight.of(frame.name, found, number))
                continue
            if (found := read_search(folder, frame.key)) is None:
                raise InputError(f"The search of {frame.name} in {folder / SEARCHED} is damaged or missing. {_AGAIN}")
            planes, template = folder / names_of(frame.key)[1], templates.index(frame.template_digest)
            nights.append(Night(frame.name, found, planes, template))
        return nights


def names_of(key: str) -> list[str]:
    return [f"{SEARCHED}/{key}.npz", f"{SEARCHED}/{key}.npy"]


def write_search(ledger: Ledger, key: str, found: Arrays, planes: np.ndarray | None) -> None:
    """A ruined frame has a `cause`, and no planes."""
    small, large = names_of(key)
    ledger.record(SEARCHED, [small, *[large] * (planes is not None)])
    if planes is not None:
        with files.atomic(ledger.folder / large) as scratch:
            np.save(scratch, planes)
    files.write_arrays(ledger.folder / small, found)


def read_search(folder: Path, key: str) -> Arrays | None:
    """None unless it is whole."""
    small, large = (folder / name for name in names_of(key))
    if (found := _read(small)) is not None and "cause" not in found:
        try:
            np.load(large, mmap_mode="r")
        except (OSError, ValueError, EOFError):
            return None
    return found


def stored_verdicts(folder: Path) -> list[Verdict]:
    path = folder / VERDICTS
    try:
        return read_verdicts(path) if path.exists() else []
    except InputError as error:
        raise InputError(f"{error}\nThat file holds the scan's verdicts. Mend it, or move it away.") from None


@contextmanager
def adding_verdicts(folder: Path) -> Iterator[list[Verdict]]:
    """Yields the stored verdicts, to append to. It has a lock of its own, so that it works while a scan runs."""
    path = folder / VERDICTS
    path.parent.mkdir(exist_ok=True)
    with filelock.FileLock(path.with_name(".lock")):
        log = stored_verdicts(folder)
        before = len(log)
        yield log
        if len(log) > before:
            write_table(path, ["id", "verdict"], ((one.id, one.action) for one in log))


def _is_of_the_first_format(folder: Path) -> bool:
    has_results = all((folder / name).exists() for name in ("discoveries.csv", "metrics.json"))
    is_later = (folder / STATE).exists() or (folder / "frames.csv").exists()
    return has_results and not is_later and any((folder / SEARCHED).glob("*.npz"))


def _read(path: Path) -> Arrays | None:
    try:
        return files.read_arrays(path)
    except Exception:  # a torn archive fails in as many ways as it has parts
        return None
