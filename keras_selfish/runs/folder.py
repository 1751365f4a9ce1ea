"""The run folder: starting one, opening it again, and noticing that its inputs have changed."""

import hashlib
import re
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import filelock
import numpy as np

from keras_selfish import console, files
from keras_selfish.data.dataset import ClassLabels, Dataset, MaskLabels
from keras_selfish.data.rows import Rows, chunks
from keras_selfish.errors import InputError
from keras_selfish.readers.load import check_gold, fingerprint, load
from keras_selfish.runs import config as configs
from keras_selfish.runs import decoded
from keras_selfish.runs.steps import digest_file, discard
from keras_selfish.settings import ADJUSTABLE, Config, DataSettings

FORMAT = 1
DEMO_SKY = "sky"
_MANIFEST = "run.json"
_CONFIG = "config.toml"
_MODEL = "given-model.keras"
_ORIGIN = "origin.json"
_OUTPUTS = "outputs.json"
_LOCK = ".lock"
_ARRAYS = "arrays"


@dataclass(frozen=True)
class Run:
    folder: Path
    config: Config
    data: Dataset  # as it was read, before any review
    warnings: list[str]  # from reading the data
    model_file: Path | None  # the user's own primary model


@contextmanager
def open_run(
    folder: Path,
    *,
    data: str | Dataset | None = None,
    config: str | Path | None = None,
    overrides: Mapping[str, Any] | None = None,
    seed: int | None = None,
    model: Path | None = None,
    restart: bool = False,
    create: bool = True,
) -> Iterator[Run]:
    """Lock the run in `folder`, starting it if need be. Whatever is not given is as the run stored it."""
    if not (folder / _MANIFEST).exists():
        if not create:
            raise InputError(f"There is no run in {folder}. Start one with `keras-selfish relabel --data SOURCE`.")
        if folder.exists() and any(folder.iterdir()) and not (folder / _LOCK).exists():
            raise InputError(f"{folder} holds other files and is not a run. Give --run a new or empty folder.")
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = filelock.FileLock(folder / _LOCK).acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"Another process is working on {folder}. Wait for it, or use another --run.") from None
    with lock:
        values = {**(overrides or {}), **({} if seed is None else {"seed": seed})}
        yield _prepare(folder, data, config, values, model, restart)


def _prepare(
    folder: Path,
    data: str | Dataset | None,
    recipe: str | Path | None,
    values: Mapping[str, Any],
    model: Path | None,
    restart: bool,
) -> Run:
    manifest = _read_manifest(folder)
    # Without --config, the stored config stands in for the recipe.
    stored = configs.update(configs.read_stored(folder / _CONFIG), values) if manifest and recipe is None else None
    settings = stored.data if stored else configs.data_settings(recipe, values)
    began_with = configs.update(Config(), manifest["config"]) if manifest else None
    has_results = any(folder.glob("round-*/*/*/*.np[yz]"))

    def refuse_if_results(change: str) -> None:
        if has_results and not restart:
            raise InputError(
                f"The run in {folder} began with other inputs: {change}. "
                "Use another --run, or add --restart to discard what this one has computed."
            )

    old_origin = files.read_json(folder / "data" / _ORIGIN) if (folder / "data" / _ORIGIN).exists() else {}
    origin = _identify(folder, data, settings, old_origin)
    same_settings = began_with is not None and began_with.data == settings
    model_digest = digest_file(model) if model else manifest.get("model")
    new_model = model_digest != manifest.get("model")
    if new_model:
        refuse_if_results(f"it did not start from the model in {model}")
    # A user's own model gets arrays as they were given; ours get them scaled.
    origin["scaled"] = model_digest is None
    new_data = not same_settings or any(origin[key] != old_origin.get(key) for key in ("fingerprint", "scaled"))
    if new_data:
        refuse_if_results(f"the data in {origin['source']} has changed" if same_settings else "[data] has changed")

    # New data is read beside the old, so that bad input costs nothing, even with --restart.
    data_folder = folder / ("data-new" if new_data else "data")
    if new_data:
        source = data if isinstance(data, Dataset) else _locate(folder, origin["source"])
        origin["warnings"] = _decode(source, settings, origin["scaled"], data_folder)
    dataset = _open_data(data_folder)
    config = stored if stored and manifest["kind"] == dataset.kind else configs.resolve(recipe, values, dataset.kind)
    changes = _differences(began_with, config) if began_with else []
    if changes:
        refuse_if_results("; ".join(changes))

    if restart or new_data or new_model or changes:
        _discard_results(folder)
    if new_data:
        discard(folder / "data")
        dataset = _open_data(data_folder.rename(folder / "data"))
    if model and new_model:
        with files.atomic(folder / _MODEL) as scratch:
            shutil.copyfile(model, scratch)
    record = {"format": FORMAT, "kind": dataset.kind, "model": model_digest, "config": configs.flatten(config)}
    if record != manifest:
        files.write_text(folder / _CONFIG, configs.to_toml(config))
        files.write_json(folder / _MANIFEST, record)
    if origin != old_origin:
        files.write_json(folder / "data" / _ORIGIN, origin)
    return Run(folder, config, dataset, origin["warnings"], folder / _MODEL if model_digest else None)


def record_outputs(folder: Path, paths: list[Path]) -> None:
    """Note which files at the top of the run came from its results, so that a restart can take them away."""
    names = {path.relative_to(folder).parts[0] for path in paths}
    files.write_json(folder / _OUTPUTS, sorted(names.union(_recorded_outputs(folder))))


def _recorded_outputs(folder: Path) -> list[str]:
    return files.read_json(folder / _OUTPUTS) if (folder / _OUTPUTS).exists() else []


def _discard_results(folder: Path) -> None:
    """Verdicts stay, as does any file that a user put there."""
    outputs = _recorded_outputs(folder)
    for path in list(folder.iterdir()):
        if path.is_dir() and (path.name in outputs or re.fullmatch(r"round-\d+", path.name)):
            discard(path)
        elif path.name in outputs:
            path.unlink()


def _read_manifest(folder: Path) -> dict[str, Any]:
    if not (folder / _MANIFEST).exists():
        return {}
    manifest: dict[str, Any] = files.read_json(folder / _MANIFEST)
    if manifest.get("format") != FORMAT:
        raise InputError(
            f"{folder} has run format {manifest.get('format')}, and this release reads {FORMAT}. Upgrade keras-selfish."
        )
    return manifest


def _identify(folder: Path, data: str | Dataset | None, settings: DataSettings, old: dict[str, Any]) -> dict[str, Any]:
    """Where the data comes from, and its fingerprint. A relative source lies in the run folder."""
    if isinstance(data, Dataset):
        return {**old, "source": _ARRAYS, "fingerprint": _fingerprint_arrays(data)}
    if data is not None:
        source = data if data.startswith("tfds:") else str(Path(data).expanduser().absolute())
    elif old:
        source = old["source"]
        if not source.startswith("tfds:") and not (folder / source).exists():
            return dict(old)  # The run holds its own decoded copy.
    elif (folder / _MANIFEST).exists():
        raise InputError(f"The run in {folder} has lost its copy of the data. Give --data again.")
    else:
        source = _simulate_demo_sky(folder)
    return {**old, "source": source, "fingerprint": fingerprint(_locate(folder, source), settings)}


def _simulate_demo_sky(folder: Path) -> str:
    from keras_selfish.sky.simulate import SkySettings, simulate  # GalSim is slow to import

    console.say(f"No --data was given, so this run uses the simulated demo sky, in {folder / DEMO_SKY}.")
    discard(folder / DEMO_SKY)
    return simulate(folder / DEMO_SKY, SkySettings()).relative_to(folder).as_posix()


def _locate(folder: Path, source: str) -> str:
    return source if source.startswith("tfds:") else str(folder / source)


def _decode(source: str | Dataset, settings: DataSettings, scale: bool, target: Path) -> list[str]:
    """Read and check the data, and keep it in `target`. Returns the warnings."""
    discard(target)
    target.mkdir()
    with console.collect_warnings() as warnings:
        if isinstance(source, Dataset):
            check_gold(source)
        else:
            source = load(source, settings, target, need_gold=True, scale=scale)
    decoded.save(source, target)
    return warnings


def _open_data(folder: Path) -> Dataset:
    dataset = decoded.open_dataset(folder)
    if dataset is None:
        raise InputError(f"{folder} is incomplete. Delete it, and give --data and --restart.")
    return dataset


def _differences(old: Config, new: Config) -> list[str]:
    before, after = configs.flatten(old), configs.flatten(new)
    changed = (key for key in after if before[key] != after[key] and key not in ADJUSTABLE)
    return [f"{key} was {before[key]!r} and is now {after[key]!r}" for key in changed]


def _fingerprint_arrays(data: Dataset) -> str:
    arrays: list[Rows] = [data.ids, data.x, data.gold, data.groups]
    if isinstance(data.labels, ClassLabels):
        arrays += [data.labels.given, np.array(data.labels.names)]
    elif isinstance(data.labels, MaskLabels):
        arrays.append(data.labels.maps)
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(str(array.shape).encode())
        for rows in chunks(np.arange(len(array)), 256):
            digest.update(array[rows].tobytes())
    return digest.hexdigest()
