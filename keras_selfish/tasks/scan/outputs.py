"""The candidates of many frames as one list, with its files and report."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import files
from keras_selfish.data.problems import some
from keras_selfish.files import Arrays
from keras_selfish.report.content import MAX_MAP_ENTRIES, MapEntry, Report
from keras_selfish.report.write import write_report
from keras_selfish.sky.files import world
from keras_selfish.sky.files.fits import Image
from keras_selfish.sky.images import heatmaps
from keras_selfish.sky.sources import flags, injection, sightings
from keras_selfish.tasks.maps.discoveries import Discoveries, in_table, vetoes
from keras_selfish.tasks.maps.shown import gallery_places
from keras_selfish.tasks.outputs import Findings
from keras_selfish.tasks.scan.search import SHOWN_RADIUS

_PER_FRAME = ("injected/snr", "injected/found", "psf", "sky_error", "warnings", "frame_zero_point")


@dataclass(frozen=True)
class Tables:
    """Of known sources."""

    catalog: Path | None  # these are left out of the list
    veto: Path | None  # and these are flagged
    arcsec: float


def with_exposure(found: Arrays, science: Image) -> Arrays:
    """The columns that the frame's header gives."""
    positions, exposure, wcs = found["position"], science.exposure, science.wcs
    sky = world.to_sky(wcs, positions) if wcs and len(positions) else np.full(positions.shape, np.nan)
    same = {"mjd": exposure.mjd, "band": exposure.band, "zero_point": exposure.zero_point}
    same["pixel_size"] = world.pixel_size(wcs) if wcs else np.nan
    columns = {name: np.array([value])[np.zeros(len(positions), int)] for name, value in same.items()}
    return found | columns | {"ra": sky[:, 0], "dec": sky[:, 1], "frame_zero_point": np.array(exposure.zero_point)}


def write(frames: dict[str, Arrays], tables: Tables, key: str, warnings: list[str], folder: Path) -> Findings:
    """`warnings` may still grow while the list is made."""
    first = next(iter(frames.values()))
    values = {name: np.concatenate([its[name] for its in frames.values()]) for name in first if name not in _PER_FRAME}
    values["frame"] = np.repeat(np.arange(len(frames)), [len(its["flux"]) for its in frames.values()])
    values["x"], values["y"] = values["frame_x"], values["frame_y"] = values["position"].T
    values["snr"] = values["flux"] / values["flux_err"]
    known = in_table(tables.catalog, tables.arcsec, values) if tables.catalog else np.zeros(len(values["x"]), bool)
    recovered = int(np.sum(known & values["accepted"]))
    order = np.lexsort((-values["snr"], -values["score"], ~values["accepted"]))
    values = {name: column[order[~known[order]]] for name, column in values.items()}
    sky = np.column_stack([values["ra"], values["dec"]])
    values["group"] = sightings.group(None, values["frame"], sky, values["pixel_size"])
    values |= {"id": np.array(list(frames))[values["frame"]], "verdict": np.full(len(sky), "")}
    marks = {name: values[name] for name in flags.NAMES if name in values} | vetoes(tables.veto, tables.arcsec, values)
    table = Discoveries.of(values, marks, values["pixel_size"], {})

    tested = injection.completeness(
        *(np.concatenate([its[name] for its in frames.values()]) for name in _PER_FRAME[:2])
    )
    accepted, (further, counts) = int(values["accepted"].sum()), table.counts()
    said = [
        f"Accepted {accepted:,} of {len(table):,} candidates in {len(frames):,} frame{'s' * (len(frames) > 1)}.",
        *further,
    ]
    said += [f"{recovered:,} more are in the catalogue, and are not listed."] * bool(recovered)
    said.append(injection.describe_completeness(tested))
    metrics = {
        "candidates": len(table),
        "accepted": accepted,
        **counts,
        "catalogued": recovered,
        "completeness": tested,
    }
    metrics |= {"frames": {name: _frame_figures(its) for name, its in frames.items()}, "warnings": warnings}
    files.write_json(folder / "metrics.json", metrics)
    entries = [_entry(table, values, place) for place in gallery_places(len(table), accepted, MAX_MAP_ENTRIES)]
    about = {"Frames": some(frames, 3), "Date": datetime.now().astimezone().strftime("%Y-%m-%d")}
    pages = write_report(
        Report(key, said, kind="sources", about=about, warnings=warnings, candidates=len(table), entries=entries),
        folder,
    )
    return Findings(said, metrics, [*table.write(folder), folder / "metrics.json", *pages])


def _frame_figures(found: Arrays) -> dict[str, Any]:
    tested: dict[str, Any] = injection.completeness(found["injected/snr"], found["injected/found"])
    flux = tested["snr_at_half"] and float(tested["snr_at_half"] * found["sky_error"])
    has_mag = flux and np.isfinite(found["frame_zero_point"])
    return {
        "fwhm": round(float(found["psf"][0]), 2),
        "psf_stars": int(found["psf"][1]),
        "completeness": tested,
        "flux_at_half": flux,
        "mag_at_half": round(float(found["frame_zero_point"] - 2.5 * np.log10(flux)), 2) if has_mag else None,
    }


def _entry(table: Discoveries, values: Arrays, place: int) -> MapEntry:
    position, pair = values["position"][place], values["shown"][place].astype(np.float32)
    inside = position - np.rint(position) + SHOWN_RADIUS
    return MapEntry(
        id="{} at {:.1f}, {:.1f}".format(values["id"][place], *position),
        x=pair,
        given=np.zeros(pair.shape[:2]),
        corrected=heatmaps.render(inside, pair.shape, 1.2),
        position=(float(inside[0]), float(inside[1])),
        score=float(values["score"][place]),
        cube=np.zeros((0, *pair.shape[:2])),
        accepted=bool(values["accepted"][place]),
        facts=table.facts(place),
        family=str(values["group"][place]),
        light_curve=table.light_curve(place),
    )
