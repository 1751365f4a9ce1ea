"""Light curves in the forms that the Transient Name Server (TNS) and SkyPortal take. Nothing is ever sent."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from keras_selfish import files
from keras_selfish.data.tables import write_table
from keras_selfish.sky.catalogs.reference import short_band
from keras_selfish.sky.catalogs.times import as_datetime

Point = Mapping[str, Any]  # a row of photometry.csv, with its `filter` and `magsys`
TNS_REPORTS, _TNS_POINTS = 100, 10  # the most in one file, and for one object
_TNS_UNITS = {"ab": "1", "vega": "3"}
_POSSIBLE_SUPERNOVA = "1"
# A camera's own filters, by what its band or header says: sncosmo's prefix, the bands, and TNS's ids of those.
_CAMERAS = {
    r"ztf": ("ztf", "gri", (110, 111, 112)),
    r"lsst|rubin|simonyi": ("lsst", "ugrizy", (160, 161, 162, 163, 164, 165)),
    r"ps1|gpc1|pan-?starrs": ("ps1::", "grizwy", (56, 57, 58, 59, 26)),
    r"decam|\bdes": ("des", "ugrizy", (20, 21, 22, 23, 24, 81)),
    r"\batlas": ("atlas", "co", (71, 72)),
    r"": ("sdss", "ugriz", (20, 21, 22, 23, 24)),
}
_TNS_FILTERS = {
    prefix + band: str(number)
    for prefix, bands, numbers in _CAMERAS.values()
    for band, number in zip(bands, numbers, strict=False)
}
_STANDARD = {"U": "bessellux", "B": "bessellb", "V": "bessellv", "R": "bessellr", "I": "besselli"}
_STANDARD |= {"J": "2massj", "H": "2massh", "K": "2massks", "Ks": "2massks"}
_SPACE_FILTER = re.compile(r"f\d{3,4}(w2?|m|n|lp)", re.IGNORECASE)


@dataclass(frozen=True)
class Source:
    name: str
    ra: float
    dec: float
    points: Sequence[Point]  # in order of time
    sighted: Sequence[str]  # the frames in which it was found without knowing where to look


def usual_filter(band: str, instrument: str) -> str:
    """sncosmo's name for a band; empty where its name does not tell."""
    short = short_band(band)
    for pattern, (prefix, bands, _) in _CAMERAS.items():
        if re.search(pattern, f"{band} {instrument}", re.IGNORECASE) and (own := short.replace("Y", "y")) in list(
            bands
        ):
            return prefix + own
    return band.lower() if _SPACE_FILTER.fullmatch(band) else _STANDARD.get(short, "")


def usual_system(filter_name: str) -> str:
    """In which that filter's magnitudes are given by custom."""
    return "vega" if filter_name.startswith(("bessell", "2mass", "standard::")) else "ab" * bool(filter_name)


def write_skyportal(path: Path, source: Source) -> None:
    """As fluxes, which keep the nights without a detection."""
    ours = {"mjd": "mjd", "flux": "flux", "fluxerr": "flux_err", "zp": "zero_point", "magsys": "magsys"}
    ours |= {"filter": "filter", "altdata.frame": "id"}
    write_table(path, list(ours), (map(point.get, ours.values()) for point in source.points))


def write_tns(path: Path, sources: Sequence[Source]) -> None:
    """A bulk report of new transients. What only its sender knows is left empty."""
    files.write_json(path, {"at_report": {str(number): _report(source) for number, source in enumerate(sources)}})


def discovery(source: Source) -> tuple[list[Point], Point | None]:
    """The detections from its first sighting on, and the last limit before that."""
    first = next((one for one in source.points if one["id"] in source.sighted and one["detected"]), None)
    since = first["mjd"] if first else math.inf
    limits = [one for one in source.points if one["mjd"] < since and not one["detected"]]
    return [one for one in source.points if one["mjd"] >= since and one["detected"]], limits[-1] if limits else None


def _report(source: Source) -> dict[str, Any]:
    detections, limit = discovery(source)
    return {
        "ra": {"value": f"{source.ra:.7f}"},
        "dec": {"value": f"{source.dec:+.7f}"},
        "reporting_groupid": "",
        "data_source_groupid": "",
        "reporter": "",
        "discovery_datetime": _date(detections[0]),
        "at_type": _POSSIBLE_SUPERNOVA,
        "internal_name": source.name,
        "non_detection": _observation(limit) if limit else {"archiveid": "", "archival_remarks": ""},
        "photometry": {
            str(number): _observation(one) | {"flux": f"{one['mag']:.3f}", "flux_error": f"{one['mag_err']:.3f}"}
            for number, one in enumerate(detections[:_TNS_POINTS])
        },
    }


def _observation(point: Point) -> dict[str, str]:
    return {
        "obsdate": _date(point),
        "limiting_flux": f"{point['limit_mag']:.2f}" if math.isfinite(point["limit_mag"]) else "",
        "flux_unitid": _TNS_UNITS.get(point["magsys"], ""),
        "filterid": _TNS_FILTERS.get(point["filter"], ""),
        "instrumentid": "",
        "comments": f"Band {point['band']}" * bool(point["band"]),
    }


def _date(point: Point) -> str:
    return f"{as_datetime(point['mjd']):%Y-%m-%d %H:%M:%S}"
