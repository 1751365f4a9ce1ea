"""The run folder: locking it, and opening or starting the run in it."""

import dataclasses
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from keras_selfish import console, files
from keras_selfish.data.dataset import Dataset
from keras_selfish.errors import InputError
from keras_selfish.labels.kinds import KINDS
from keras_selfish.models.given import GivenModel
from keras_selfish.runs import changes, decoded, manifest, pending
from keras_selfish.runs import config as configs
from keras_selfish.runs.inputs import Origin
from keras_selfish.runs.ledger import Ledger, files_in
from keras_selfish.runs.locking import locked
from keras_selfish.runs.manifest import Manifest, Round
from keras_selfish.runs.mending import mend
from keras_selfish.runs.migrations import open_manifest
from keras_selfish.settings import Config

_LOCK = ".lock"


class Run:
    def __init__(self, ledger: Ledger, record: Manifest, request: changes.Request) -> None:
        self.folder, self.ledger, self.record = ledger.folder, ledger, record
        self.config = configs.update(Config(), record.config)
        self.model = request.model or self._stored_model()
        self._arrays = request.data if isinstance(request.data, Dataset) else None

    @property
    def rounds(self) -> list[Round]:
        return self.record.rounds

    def data_of(self, its_round: Round) -> Dataset:
        """As it was read, before any review."""
        data = decoded.open_dataset(self.folder / its_round.data)
        if self._arrays is None or its_round.data != self.rounds[-1].data:
            return data
        return dataclasses.replace(data, labels=self._arrays.labels)  # they know the caller's own types

    def warnings_of(self, its_round: Round) -> list[str]:
        """From reading the data."""
        origin = Origin.read(self.folder / its_round.data)
        return origin.warnings if origin else []

    def set_rounds(self, rounds: list[Round]) -> None:
        if rounds != self.rounds:
            self.record = dataclasses.replace(self.record, rounds=rounds)
            self.record.write(self.folder)

    def drop_data_before(self, finished: Round) -> None:
        """Earlier versions of the data serve only until a later round has labels."""
        stale = [one for one in self.rounds if one.number < finished.number and one.data != finished.data]
        self.set_rounds([dataclasses.replace(one, data="") if one in stale else one for one in self.rounds])
        changes.remove_unused_data(self.ledger, self.rounds)

    def _stored_model(self) -> GivenModel | None:
        path = self.folder / self.record.model_file
        return (
            GivenModel(self.record.model, path.read_bytes() if path.is_file() else b"") if self.record.model else None
        )


@contextmanager
def open_run(
    folder: Path,
    *,
    data: str | Dataset | None = None,
    config: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    seed: int | None = None,
    model: Path | GivenModel | None = None,
    restart: bool = False,
    create: bool = True,
) -> Iterator[Run]:
    """Lock the run in `folder`, starting it if need be. Whatever is not given is as the run stored it.

    Without `create` the run must exist, and it is opened as it stands, whatever has become of its source.
    """
    if not manifest.exists(folder):
        if not create:
            start = console.worded(f"`{console.command('relabel --data SOURCE', folder)}`", "relabel(..., run=)")
            raise InputError(f"There is no run in {folder}. Start one with {start}.")
        _require_free(folder)
    values = {**(overrides or {}), **({} if seed is None else {"seed": seed})}
    own = GivenModel.read(model) if isinstance(model, Path) else model
    request = changes.Request(data, config, values, own, restart, reads_source=create)
    with locked(folder / _LOCK, console.worded("--run", "run="), folder / manifest.CONFIG):
        old = open_manifest(folder, restart) if manifest.exists(folder) else None
        ledger = Ledger.of_run(folder)
        if old:
            mend(ledger, old, own)
        try:
            record = changes.settle(ledger, old, request)
        except BaseException:
            if not manifest.exists(folder):
                ledger.remove(*ledger.groups)
                ledger.path.unlink(missing_ok=True)
                ledger.spare.unlink(missing_ok=True)
            raise
        run = Run(ledger, record, request)
        pending.take_in(run)
        yield run


def scales_arrays(folder: Path) -> bool:
    """Whether the model of the run in `folder` takes scaled rows, as that of a new run does."""
    entry = manifest.read_entry(folder)[0]
    return entry.get("scaled", True) if entry else True


def stored_task(folder: Path) -> str:
    """The value of `data.task` that keeps the kind of label of the run in `folder`; `auto` for a new run."""
    with suppress(InputError, OSError, LookupError, TypeError):
        entry = manifest.read_entry(folder)[0] or {}
        return KINDS[files.read_json(folder / entry["rounds"][-1]["data"] / decoded.MARKER)["kind"]].flag
    return "auto"


def _require_free(folder: Path) -> None:
    """A first command that was killed may have left files of ours."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder.")
    ledger = Ledger.of_run(folder)
    own = {_LOCK, ledger.spare.name, *ledger.names(), *[ledger.path.name] * bool(ledger.groups)}
    for path in folder.iterdir() if folder.exists() else ():
        inner = [f"{path.name}/{name}" for name in files_in(path)] if path.name in ledger.groups else []
        if not path.name.startswith(files.PARTIAL_PREFIX) and not own.issuperset(inner or [path.name]):
            option = console.worded("--run", "run=")
            raise InputError(f"{folder} holds other files and is not a run. Give {option} a new or empty folder.")
