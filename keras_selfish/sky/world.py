"""Celestial WCS: kept as header text, and used to go between 0-based pixels and ICRS degrees.

Only equatorial, galactic and ecliptic systems are taken. None needs the Earth's orientation, so astropy never
downloads its tables.
"""

import functools
import math
import re
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_selfish.sky.writing import cards

if TYPE_CHECKING:
    from astropy.wcs import WCS

_TEXT_KEY = re.compile(r"(CTYPE|CUNIT)[12]|RADESYS|RADECSYS")
_NUMBER_KEY = re.compile(
    r"(CRVAL|CRPIX|CDELT|CROTA)[12]|(CD|PC)[12]_[12]|(CD|PC)00[12]00[12]|PV[12]_\d\d?|PROJP\d|L(ON|AT)POLE"
    r"|EQUINOX|EPOCH|[AB]P?_(ORDER|\d\d?_\d\d?)"
)
_CELESTIAL = ({"RA--", "DEC-"}, {"GLON", "GLAT"}, {"ELON", "ELAT"})
_MAX_SIP_ORDER = 20


def wcs_text(header: Mapping[str, Any]) -> str:
    """The cards of a celestial WCS on the first two axes, written anew in standard form; empty if there is none."""
    if {str(header.get(key))[:4] for key in ("CTYPE1", "CTYPE2")} not in _CELESTIAL:
        return ""
    kept: dict[str, str | float] = {}
    for key, value in header.items():
        if _TEXT_KEY.fullmatch(key):
            kept[key] = re.sub(r"[^A-Za-z0-9-]", "", str(value))[:20]
        elif _NUMBER_KEY.fullmatch(key) and math.isfinite(number := _number(value)):
            kept[key] = int(np.clip(number, 0, _MAX_SIP_ORDER)) if key.endswith("ORDER") else number
    return cards(kept)


@functools.lru_cache(maxsize=16)
def parse_wcs(text: str) -> "WCS | None":
    """None where the text is empty or describes no usable mapping. The result is shared: do not change it."""
    if not text:
        return None
    from astropy.io.fits import Header
    from astropy.wcs import WCS
    from astropy.wcs.utils import wcs_to_celestial_frame

    header = Header.fromstring(text)
    scaled = any(key.startswith(("CD", "PC")) for key in header)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # notes on the old keywords that wcslib has translated
        try:
            wcs = WCS(header)
            wcs_to_celestial_frame(wcs)
            usable = wcs.has_celestial and scaled and "CRVAL1" in header and np.linalg.det(wcs.pixel_scale_matrix) != 0
        except (ValueError, KeyError, MemoryError, RuntimeError):  # wcslib reports some bad cards as MemoryError
            return None
    return wcs if usable else None


def cut_wcs(text: str, corner: np.ndarray) -> str:
    """The WCS of a cutout whose first pixel is the frame's pixel `corner`, (x, y)."""
    if not text:
        return ""
    from astropy.io.fits import Header

    values = dict(Header.fromstring(text))
    return cards(values | {f"CRPIX{axis + 1}": values.get(f"CRPIX{axis + 1}", 0) - corner[axis] for axis in (0, 1)})


def to_sky(wcs: "WCS", positions: np.ndarray) -> np.ndarray:
    """RA and Dec (K, 2) of pixel positions (K, 2)."""
    if _is_icrs(wcs):
        return wcs.all_pix2world(positions, 0)
    sky = wcs.pixel_to_world(*positions.T).icrs
    return np.stack([sky.ra.deg, sky.dec.deg], axis=1)


def to_pixels(wcs: "WCS", sky: np.ndarray) -> np.ndarray:
    """Pixel positions (K, 2) of RA and Dec (K, 2); NaN for a place that the projection does not reach."""
    from astropy.coordinates import SkyCoord

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # far from the image a distortion cannot be inverted, which is found below
        if _is_icrs(wcs):
            positions = np.stack(wcs.world_to_pixel_values(*sky.T), axis=1)
        else:
            positions = np.stack(wcs.world_to_pixel(SkyCoord(*sky.T, unit="deg")), axis=1)
        error = np.linalg.norm(unit_vectors(to_sky(wcs, positions)) - unit_vectors(sky), axis=1)
    return np.where((error < np.radians(pixel_size(wcs)))[:, None], positions, np.nan)


def inside(positions: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Whether each position falls on a pixel of an (H, W) image."""
    return ((positions >= -0.5) & (positions <= np.array([shape[1], shape[0]]) - 0.5)).all(axis=-1)


def pixel_size(wcs: "WCS") -> float:
    """In degrees."""
    return math.sqrt(abs(np.linalg.det(wcs.pixel_scale_matrix)))


def unit_vectors(sky: np.ndarray) -> np.ndarray:
    ra, dec = np.radians(sky).T
    return np.stack([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)], axis=1)


def _is_icrs(wcs: "WCS") -> bool:
    return wcs.wcs.radesys == "ICRS" and wcs.wcs.ctype[0].startswith("RA")


def _number(value: Any) -> float:
    """Some programs quote their numbers, or write an equinox as J2000."""
    try:
        return float(str(value).lstrip("JB"))
    except ValueError:
        return math.nan
