"""Torn files at the top of a run, made again from what else it holds. Steps and data look after their own."""

from contextlib import suppress
from pathlib import Path

from keras_selfish import console, files
from keras_selfish.errors import InputError
from keras_selfish.models.given import GivenModel
from keras_selfish.runs import config as configs
from keras_selfish.runs.ledger import Ledger
from keras_selfish.runs.manifest import CONFIG, SPARE, Manifest
from keras_selfish.settings import Config


def mend(ledger: Ledger, record: Manifest, model: GivenModel | None) -> None:
    """`model` is the one that the command was given."""
    folder = ledger.folder
    if not ledger.is_whole:
        ledger.save()
    if not (folder / SPARE).exists() or files.is_torn(folder / SPARE):
        record.write(folder)
    if (folder / CONFIG).is_file():
        _mend_config(folder / CONFIG, record)
    if record.model_file and (folder / record.model_file).is_file() and files.is_torn(folder / record.model_file):
        _mend_model(ledger, record, model)


def _mend_config(path: Path, record: Manifest) -> None:
    """A torn file would read as one that asks for the defaults. One that was edited is left to its reader."""
    text, whole = path.read_text("utf-8", "replace"), configs.to_toml(configs.update(Config(), record.config))
    *lines, last = text.split("\n")
    known = whole.split("\n")
    # The file of an earlier release has fewer keys, but the same last section.
    is_cut = whole.startswith(text) or [line for line in known if line.startswith("[")][-1] not in lines
    is_unedited = set(lines) <= set(known) and any(line.startswith(last) for line in known)
    if is_cut and is_unedited and text.strip() != whole.strip():
        files.write_text(path, whole)
        _say_mended(path)


def _mend_model(ledger: Ledger, record: Manifest, model: GivenModel | None) -> None:
    path, archive = ledger.folder / record.model_file, b""
    if model and model.digest == record.model:
        archive = model.archive
    elif fitted := ledger.find("fitted.npz"):
        with suppress(InputError, OSError, KeyError):
            archive = files.read_arrays(fitted)["model"].tobytes()
    if archive:
        with files.atomic(path) as scratch:
            scratch.write_bytes(archive)
        _say_mended(path)
    elif not model:
        again = console.worded("Give `relabel` that model again, with --model", "Pass that model again, as model=")
        raise InputError(f"{path}, the run's copy of your model, is damaged. {again}.")


def _say_mended(path: Path) -> None:
    console.warn(f"{path} was damaged, and has been made again. Nothing was lost.")
