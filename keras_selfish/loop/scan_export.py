"""A scan's accepted objects, as files for other services."""

import math
import re
from collections.abc import Mapping
from pathlib import Path

from keras_selfish import console
from keras_selfish.data.problems import some
from keras_selfish.errors import InputError
from keras_selfish.exports import sky_services
from keras_selfish.exports.sky_services import Source
from keras_selfish.loop.scan import is_scan, result_of
from keras_selfish.runs.out_folder import output_folder
from keras_selfish.sky.files.writing import file_stems
from keras_selfish.tasks.outputs import Findings
from keras_selfish.tasks.scan.result import ScanResult
from keras_selfish.tasks.scan.zero_points import HEADER

_NO_BAND = "none"  # how --filter names the band of frames that state none


def export(
    folder: Path, out: Path, form: str | None, filters: Mapping[str, str] | None = None, magsys: str | None = None
) -> Findings:
    """`filters` has sncosmo's name for each band. It and `magsys` overrule what is usual for a band of that name."""
    if not is_scan(folder):
        raise InputError(f"--format is for the light curves of a scan, and {folder} is not a folder that `scan` wrote.")
    if form is None:
        raise InputError(f"{folder} is a scan, whose tables are in that folder. Give --format tns or skyportal.")
    result = result_of(folder)
    labels, said = _labels(result, filters or {}, magsys)
    sources = _sources(result, labels, for_discovery=form == "tns")
    with output_folder(out, f"export {form}", [folder]) as ledger, ledger.staging(form) as stage:
        paths, told = (_for_tns if form == "tns" else _for_skyportal)(sources, stage.folder)
    return Findings([*told, *said * bool(sources), "Nothing was sent."], {}, stage.placed(paths))


def _for_tns(sources: list[Source], folder: Path) -> tuple[list[Path], list[str]]:
    if unseen := [one.name for one in sources if not sky_services.discovery(one)[0]]:
        console.warn(f"These have no sighting with a date and a magnitude, and are left out: {some(unseen)}.")
    sources = [one for one in sources if one.name not in unseen]
    paths: list[Path] = []
    for start in range(0, len(sources) or 1, sky_services.TNS_REPORTS):
        paths.append(folder / f"tns{f'-{len(paths) + 1}' * bool(paths)}.json")
        sky_services.write_tns(paths[-1], sources[start : start + sky_services.TNS_REPORTS])
    said = [
        f"The report has {len(sources):,} object{'s' * (len(sources) != 1)}, with at_type 1: a possible supernova.",
        "Before you send it, fill in reporter, reporting_groupid, data_source_groupid, instrumentid and any empty "
        "filterid.",
    ]
    if bare := [one.name for one in sources if not sky_services.discovery(one)[1]]:
        said.append(f"No frame before the discovery gives a limit for {some(bare, 3)}: fill in non_detection too.")
    return paths, said


def _for_skyportal(sources: list[Source], folder: Path) -> tuple[list[Path], list[str]]:
    paths = [folder / f"{stem}.csv" for stem in file_stems([one.name for one in sources])]
    for path, source in zip(paths, sources, strict=True):
        sky_services.write_skyportal(path, source)
    return paths, [f"There {'is 1 light curve' if len(paths) == 1 else f'are {len(paths):,} light curves'} to upload."]


def _labels(
    result: ScanResult, filters: Mapping[str, str], magsys: str | None
) -> tuple[dict[str, dict[str, str]], list[str]]:
    """Each frame's filter and magnitude system, and a sentence on each that was not given."""
    bands = {night.name: night.text("band") or _NO_BAND for night in result.nights}
    if unknown := set(filters).difference(bands.values()):
        raise InputError(f"--filter names the band {some(unknown)}, but the scan's are {some(set(bands.values()))}.")
    labels, said = {}, []
    for night, source in zip(result.nights, result.calibration.sources, strict=True):
        band = bands[night.name]
        name = filters.get(band) or sky_services.usual_filter(night.text("band"), night.text("instrument"))
        in_janskys = source == HEADER and re.search("jy|magg|nmgy", night.text("unit"), re.IGNORECASE)
        system = magsys or ("ab" if in_janskys else sky_services.usual_system(name))
        labels[night.name] = {"filter": name, "magsys": system}
        if not name:
            console.warn(f"The band {band!r} does not tell its filter, which is left empty. Give --filter {band}=NAME.")
        elif band not in filters or not magsys:
            said.append(
                f"Band {band} is taken as {name}, in {system.replace('ab', 'AB').replace('vega', 'Vega')} magnitudes; "
                "--filter and --magsys say otherwise."
            )
    return labels, list(dict.fromkeys(said))


def _sources(result: ScanResult, labels: Mapping[str, dict[str, str]], for_discovery: bool) -> list[Source]:
    """With the points that have a flux, a date and a zero point."""
    if not any(map(math.isfinite, result.calibration.zero_points)):
        raise InputError("The scan has no zero point. Give `scan` --reference-stars or --zero-point, and export again.")
    if not any(math.isfinite(night.number("mjd")) for night in result.nights):
        raise InputError("No frame of the scan has a date in its header, and every measurement needs one.")
    curves = result.light_curves
    if for_discovery:
        if not any(night.is_on_sky for night in result.nights):
            raise InputError("The scan's frames have no WCS, and a report to the TNS needs RA and Dec.")
        found = [one for one in curves if one.sighted]
        curves = [one for one in found if math.isfinite(one.ra) and (one.verdict or not one.vetoed)]
        if others := sorted({one.name for one in found} - {one.name for one in curves}):
            console.warn(f"These are in the veto table or have no RA and Dec, and are left out: {some(others)}.")
    sources, dropped = [], set()
    for curve in curves:
        usable = [
            point | labels[point["id"]]
            for point in curve.points
            if math.isfinite(point["flux"] + point["mjd"] + point["zero_point"])
            and (point["detected"] or "sharp" not in point["flags"])
        ]
        dropped |= {point["id"] for point in curve.points} - {point["id"] for point in usable}
        sources.append(Source(curve.name, curve.ra, curve.dec, usable, curve.sighted))
    if dropped:
        console.warn(
            "Points without a date or a zero point, and those on masked pixels or cosmic rays, are left out. "
            f"They are in {some(sorted(dropped))}."
        )
    return sources
