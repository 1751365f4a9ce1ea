"""The files of a scan, and its summary."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish.data.problems import some
from keras_selfish.data.tables import write_table
from keras_selfish.sky.catalogs.times import as_datetime
from keras_selfish.sky.files.writing import cards, text_card, write_image
from keras_selfish.sky.sources import injection
from keras_selfish.tasks.scan import zero_points
from keras_selfish.tasks.scan.night import Night
from keras_selfish.tasks.scan.pairs import Pair
from keras_selfish.tasks.scan.photometry import LIMIT_SNR
from keras_selfish.tasks.scan.result import LightCurve, ScanResult

IMAGES = ("difference", "significance")
_PHOTOMETRY = "object,id,ra,dec,mjd,band,flux,flux_err,zero_point,mag,mag_err,limit_mag,detected,flags,verdict"
_FRAMES = (
    "id,status,cause,mjd,band,fwhm,zero_point,zero_point_err,zero_point_source,depth,depth_flux,flux_scale,candidates,"
    "accepted,warnings,science,template"
)
_NAMED_OBJECTS = 5


def write_tables(result: ScanResult, frames: Sequence[Pair], folder: Path) -> list[Path]:
    header = _PHOTOMETRY.split(",")
    lines = (
        point | {"object": one.label, "ra": round(one.ra, 8), "dec": round(one.dec, 8), "verdict": one.verdict}
        for one in result.light_curves
        for point in one.points
    )
    write_table(folder / "photometry.csv", header, (map(line.get, header) for line in lines))
    used, header = _used_frames(result), _FRAMES.split(",")
    lines = (
        vars(frame) | {"id": frame.name} | ({"status": "skipped"} if frame.cause else used[frame.name])
        for frame in frames
    )
    write_table(folder / "frames.csv", header, (map(line.get, header) for line in lines))
    return [*result.table.write(folder), folder / "photometry.csv", folder / "frames.csv"]


def write_images(night: Night, key: str, paths: Sequence[Path]) -> None:
    """Those of `IMAGES`. The header names the search, by which they are known to be up to date."""
    planes = night.planes
    assert planes is not None
    header = cards({"SEARCH": key}) + night.text("wcs") + text_card("FILTER", night.text("band"))
    if math.isfinite(night.number("mjd")):
        header += cards({"MJD-OBS": night.number("mjd")})
    write_image(paths[0], planes[2].astype(np.float32) * night.number("sky_error"), header)
    write_image(paths[1], planes[0], header)


def summarise(result: ScanResult, frames: Sequence[Pair]) -> tuple[list[str], dict[str, Any]]:
    """Sentences and metrics."""
    table, nights = result.table, result.nights
    accepted, skipped = sum(table.columns["accepted"]), {frame.name: frame.cause for frame in frames if frame.cause}
    further, counts = table.counts()
    said = [f"Accepted {accepted:,} of {len(table):,} candidates in {_count(len(nights), 'frame')}.", *further]
    said += [f"{result.catalogued:,} more are in the catalogue, and are not listed."] * bool(result.catalogued)
    if judged := Counter(result.verdicts.values()):
        said.append(f"Your verdicts accept {_count(judged['accept'], 'object')} and reject {judged['reject']:,}.")
    found = [one for one in result.light_curves if one.sighted]
    said += [_describe(one, len(nights)) for one in found[:_NAMED_OBJECTS]]
    said += [f"objects.csv has the other {len(found) - _NAMED_OBJECTS:,}."] * (len(found) > _NAMED_OBJECTS)
    said += [f"Skipped {_count(len(skipped), 'frame')}: {some(skipped, 3)}. frames.csv says why."] * bool(skipped)
    said += _describe_zero_points(result)
    tested = _completeness(nights, result.least_score)
    said.append(injection.describe_completeness(tested))
    metrics = {
        "candidates": len(table),
        "accepted": accepted,
        **counts,
        "catalogued": result.catalogued,
        "completeness": tested,
        "frames": {
            night.name: _frame_figures(night, zero_point, result.least_score)
            for night, zero_point in zip(nights, result.calibration.zero_points, strict=True)
        },
        "skipped": skipped,
    }
    return said, metrics


def _used_frames(result: ScanResult) -> dict[str, dict[str, Any]]:
    calibration, columns, rows = result.calibration, result.table.columns, {}
    candidates = Counter(columns["id"])
    accepted = Counter(name for name, on in zip(columns["id"], columns["accepted"], strict=True) if on)
    for number, night in enumerate(result.nights):
        limit, zero_point = LIMIT_SNR * night.number("sky_error"), calibration.zero_points[number]
        rows[night.name] = {
            "status": "used",
            "mjd": round(night.number("mjd"), 6),
            "band": night.text("band"),
            "fwhm": round(night.number("fwhm"), 2),
            "zero_point": round(zero_point, 4),
            "zero_point_err": round(calibration.errors[number], 4),
            "zero_point_source": calibration.sources[number],
            "depth": round(zero_point - 2.5 * math.log10(limit), 2),
            "depth_flux": float(f"{limit / calibration.scales[number]:.4g}"),
            "flux_scale": float(f"{calibration.scales[number]:.6g}"),
            "candidates": candidates[night.name],
            "accepted": accepted[night.name],
            "warnings": " ".join(night.found["warnings"].tolist()),
        }
    return rows


def _describe(curve: LightCurve, frames: int) -> str:
    seen = [point for point in curve.points if point["id"] in curve.sighted]
    parts = [f"RA {curve.ra:.5f}, Dec {curve.dec:+.5f}" if math.isfinite(curve.ra) else curve.name]
    if frames > 1:
        parts.append(f"in {_count(len(seen), 'frame')}")
    if dates := sorted({f"{as_datetime(one['mjd']):%Y-%m-%d}" for one in seen if math.isfinite(one["mjd"])}):
        parts[-1] += f" from {dates[0]} to {dates[-1]}" if len(dates) > 1 else f" on {dates[0]}"
    peak = max(seen, key=lambda point: point["flux"])
    brightness = (
        f"{peak['band']} {peak['mag']:.2f} mag".strip() if math.isfinite(peak["mag"]) else f"flux {peak['flux']:.4g}"
    )
    parts.append(f"{'peak ' * (len(seen) > 1)}{brightness}")
    return f"Object {curve.label}: {', '.join(parts)}{', in the veto table' * curve.vetoed}."


def _describe_zero_points(result: ScanResult) -> list[str]:
    calibration, said = result.calibration, []
    sources = np.array(calibration.sources)
    for source, count in Counter(calibration.sources).items():
        own = sources == source
        which = "" if own.all() else f" of {_count(count, 'frame')}"
        if not source:
            said.append(
                f"There is no zero point{which.replace(' of', ' for')}, so fluxes are in the template's unit. For "
                "magnitudes, add --reference-stars or --zero-point; no frame is searched again."
            )
        elif source == zero_points.STARS:
            error = calibration.errors[own]
            doubt = f", to about {max(0.01, np.median(error)):.2f} mag" if np.isfinite(error).all() else ""
            said.append(
                f"Zero points{which} are from {_count(int(calibration.stars[own].max()), 'reference star')}{doubt}."
            )
        elif source == zero_points.OPTION:
            low, high = (f"{pick(calibration.zero_points[own]):.2f}" for pick in (np.min, np.max))
            theirs = low if low == high else f"{low} to {high}"
            said.append(f"--zero-point is taken as the template's. By their stars, the science frames have {theirs}.")
        else:
            said.append(f"Zero points{which} are from the {source}.")
    return said


def _completeness(nights: Sequence[Night], least_score: float) -> dict[str, Any]:
    snr, scores = (np.concatenate([night.found[f"injected/{name}"] for night in nights]) for name in ("snr", "score"))
    return injection.completeness(snr, scores >= least_score)


def _frame_figures(night: Night, zero_point: float, least_score: float) -> dict[str, Any]:
    tested = _completeness([night], least_score)
    flux = tested["snr_at_half"] and tested["snr_at_half"] * night.number("sky_error")
    has_mag = flux and math.isfinite(zero_point)
    return {
        "fwhm": round(night.number("fwhm"), 2),
        "psf_stars": int(night.number("psf_stars")),
        "completeness": tested,
        "flux_at_half": flux,
        "mag_at_half": round(zero_point - 2.5 * math.log10(flux), 2) if has_mag else None,
    }


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
