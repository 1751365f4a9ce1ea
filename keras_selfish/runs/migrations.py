"""Opening the manifest of an earlier format, or a torn one. No step's files change, and each move can be repeated."""

import os
import re
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from keras_selfish import console, files
from keras_selfish.data.scaling import scaling_of
from keras_selfish.errors import InputError
from keras_selfish.labels.sources import CHANNELS
from keras_selfish.models import given
from keras_selfish.runs import config as configs
from keras_selfish.runs import decoded, manifest, verdicts
from keras_selfish.runs.inputs import ARRAYS, MODEL, MODEL_FILE, ORIGIN
from keras_selfish.runs.ledger import EVALUATION, IN_RUN, RESULTS, Ledger
from keras_selfish.runs.manifest import Manifest, Round
from keras_selfish.sky.files.writing import file_stems

_PLOTS = ("histories.png", "labels.png", "cube.png")


def open_manifest(folder: Path, restart: bool) -> Manifest:
    entry, whole = manifest.read_entry(folder)
    if entry is None:
        if not (folder / manifest.CONFIG).exists() or not any(folder.glob(f"data*/{decoded.MARKER}")):
            raise InputError(f"{folder / manifest.NAME} is not that of a run. Give a run's folder, or a new one.")
        if Ledger.of_run(folder).groups and not restart:
            raise InputError(
                f"{folder / manifest.NAME} and its spare copy are damaged. Add "
                f"{console.worded('--restart to relabel', 'restart=True')} to compute the run again; "
                "your verdicts are kept."
            )
        entry = _rebuilt(folder)
    found = _from_format_1(folder, entry) if entry["format"] == 1 else Manifest.from_json(entry)
    if not whole:
        console.warn(f"{folder / manifest.NAME} was damaged, and has been made again. Nothing was lost.")
    if not whole or entry["format"] != manifest.FORMAT:
        found.write(folder)
    return found


def _rebuilt(folder: Path) -> dict[str, Any]:
    """Format 1's manifest says nothing that the other files do not."""
    marker = max(folder.glob(f"data*/{decoded.MARKER}"), key=lambda path: path.stat().st_mtime)
    return {
        "format": 1,
        "kind": "classes" if "classes" in files.read_json(marker) else "maps",
        "model": files.digest(folder / MODEL_FILE) if (folder / MODEL_FILE).exists() else None,
        "config": configs.flatten(configs.read_stored(folder / manifest.CONFIG)),
        "data": marker.parent.name if Ledger.of_run(folder).groups else "data",
    }


def _from_format_1(folder: Path, entry: dict[str, Any]) -> Manifest:
    name, model = entry.get("data", "data"), entry["model"]
    origin, data = {}, None
    with suppress(InputError, OSError):
        origin = files.read_json(folder / name / ORIGIN)
    with suppress(InputError, OSError):  # torn data is decoded again later
        _name_the_kind(folder / name / decoded.MARKER)
        data = decoded.open_dataset(folder / name)
    source, scaled = origin.get("source", ""), origin.get("scaled", model is None)
    if source == ARRAYS and model is None and _recover_model(folder):
        model, scaled = given.UNKNOWN, bool(data and scaling_of(data.x).changes_values)
    if not (ledger := Ledger.of_run(folder)).groups:
        _record_files(
            ledger, [] if data is None else data.ids[~data.gold].tolist(), [] if data is None else data.ids.tolist()
        )
    rounds = [Round(1, "round-1", name)]
    for number in sorted(
        int(found[1]) for path in folder.glob("reviews/*") if (found := re.fullmatch(r"round-(\d+)\.csv", path.name))
    ):
        computed = (folder / f"round-{number}").exists()
        rounds.append(Round(number, f"round-{number}", name, f"reviews/round-{number}.csv", computed))
        if data is not None:
            _tie_verdicts_to_rows(folder / rounds[-1].verdicts, data)
    model_file = MODEL_FILE if model and (folder / MODEL_FILE).exists() else ""
    return Manifest(entry["kind"], source, model, model_file, scaled, rounds, entry["config"])


def _name_the_kind(marker: Path) -> None:
    entry = files.read_json(marker)
    if "kind" not in entry:
        kind = "classes" if "classes" in entry else "masks" if "maps" in entry else "sources"
        files.write_json(marker, entry | {"kind": kind, "channels": CHANNELS * (kind == "sources"), "decoding": {}})


def _recover_model(folder: Path) -> bool:
    """Format 1 did not record a model that came from Python. Its first trained primary shows that there was one."""
    first = folder / "round-1" / "super-epoch-01" / "primary-1" / "primary.keras"
    if first.exists() and not given.is_ours(first):
        if not (folder / MODEL_FILE).exists():
            with files.atomic(folder / MODEL_FILE) as scratch:
                shutil.copyfile(first, scratch)
        return True
    return first.with_suffix(".weights.h5").exists()


def _record_files(ledger: Ledger, doubted_ids: list[str], all_ids: list[str]) -> None:
    """Format 1 listed the top of the run alone. Inside its folders, their names tell our files from the user's."""
    folder, listed = ledger.folder, []
    with suppress(InputError, OSError):
        listed = [name for name in files.read_json(folder / IN_RUN) if Path(name).name == name]
    stem_of = dict(zip(all_ids, file_stems(all_ids), strict=True))
    stems = [stem_of[name] for name in doubted_ids]
    results = [name for name in listed if name != "evaluation.json"]
    results += [f"plots/{name}" for name in _PLOTS if "plots" in listed]
    if "labels" in listed:
        results += ["discoveries.ecsv", "discoveries.reg"]
        results += [name for stem in stems for name in (f"labels/{stem}.fits", f"regions/{stem}.reg")]
    arrays = [f"{prefix}{name}.npy" for prefix in ("", "saved-") for name in ("x", "maps", "valid", "wcs")]
    groups = {
        RESULTS: results,
        EVALUATION: [name for name in listed if name == "evaluation.json"],
        "data": [f"data/{name}" for name in (decoded.MARKER, decoded.ARRAYS, ORIGIN, *arrays)],
        MODEL: [MODEL_FILE],
    }
    written = (folder / IN_RUN).stat() if listed else None
    files.write_json(
        ledger.path, {group: [n for n in names if (folder / n).is_file()] for group, names in groups.items()}
    )
    if written:  # a result that is newer than the list has been edited
        os.utime(ledger.path, ns=(written.st_atime_ns, written.st_mtime_ns))


def _tie_verdicts_to_rows(path: Path, data: Any) -> None:
    """Format 1 knew a row by its id alone, and kept accepted masks by row number."""
    stored = files.read_arrays(path.with_suffix(".npz")) if path.with_suffix(".npz").exists() else {}
    if "ids" not in stored:
        masks = {str(data.ids[int(row)]): mask for row, mask in stored.items() if int(row) < len(data)}
        verdicts.write_rows_seen(path, data, [one.id for one in verdicts.read_stored(path)], masks)
