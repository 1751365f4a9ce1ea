"""Celestial WCS: kept as header text, and used to go between 0-based pixels and ICRS degrees.

Only equatorial, galactic, supergalactic and ecliptic systems are taken. None needs the Earth's orientation, so astropy
never downloads its tables.
"""

import functools
import math
import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from keras_selfish.sky.files.wcs_cards import has_sky_axes, is_plate
from keras_selfish.sky.files.writing import CARD, cards

if TYPE_CHECKING:
    from astropy.wcs import WCS

_YEARS = (1800, 2200)  # of a believable equinox


def parse_wcs(text: str) -> "WCS | None":
    """None where the text is empty or describes no usable mapping. The result is shared: do not change it."""
    return _parse(text)[0]


def why_unusable(text: str) -> str:
    """Empty for a usable WCS, and for none at all."""
    return _parse(text)[1]


@functools.lru_cache(maxsize=16)
def _parse(text: str) -> tuple["WCS | None", str]:
    if not text:
        return None, ""
    from astropy.io.fits import Header
    from astropy.wcs import WCS
    from astropy.wcs.utils import wcs_to_celestial_frame

    header = Header.fromstring(text)
    if cause := "" if is_plate(header) else _missing(header):
        return None, cause
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # notes on the old keywords that wcslib has translated
        try:
            wcs = WCS(header)
            if not wcs.has_celestial or np.linalg.det(wcs.pixel_scale_matrix) == 0:
                return None, "its pixels have no size on the sky"
            if wcs.wcs.radesys not in ("", "ICRS", "FK5", "FK4", "FK4-NO-E"):
                return None, f"RADESYS {wcs.wcs.radesys} is not read"
            if wcs.wcs.equinox < _YEARS[0] or wcs.wcs.equinox > _YEARS[1]:
                return None, f"EQUINOX is {wcs.wcs.equinox:g}"
            if wcs.wcs.lngtyp in ("ELON", "SLON"):
                _turn_to_icrs(wcs)
            wcs_to_celestial_frame(wcs)
        except (ValueError, KeyError, MemoryError, RuntimeError) as error:  # some bad cards give a MemoryError
            return None, (str(error).strip().splitlines() or ["its cards are damaged"])[-1].rstrip(".")
    return wcs, ""


def _missing(header: Mapping[str, Any]) -> str:
    """What wcslib would fill in with a default that puts the image in the wrong place."""
    types = [str(header.get(key, "")) for key in ("CTYPE1", "CTYPE2")]
    if not has_sky_axes(header):
        return f"its axes are {types[0]!r} and {types[1]!r}" if any(types) else "it has no CTYPE"
    if not any(key.startswith(("CD", "PC")) for key in header):
        return "it has no pixel scale"
    return next((f"it has no {key}" for key in ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2") if key not in header), "")


def _turn_to_icrs(wcs: "WCS") -> None:
    """Restate an ecliptic or supergalactic WCS in RA and Dec. Astropy and reproject take ecliptic axes for those."""
    from astropy.coordinates import BarycentricMeanEcliptic, SkyCoord, Supergalactic, position_angle

    params = wcs.wcs
    year = f"{'B' if params.radesys.startswith('FK4') else 'J'}{np.nan_to_num(params.equinox, nan=2000)}"
    frame = BarycentricMeanEcliptic(equinox=year) if params.lngtyp == "ELON" else Supergalactic()
    axes, (longitude, colatitude, lonpole) = [params.lng, params.lat], params.cel.euler[:3]
    native_pole = SkyCoord(longitude, 90 - colatitude, unit="deg", frame=frame)
    north = SkyCoord(0, 90, unit="deg").transform_to(frame).spherical
    turn = position_angle(native_pole.spherical.lon, native_pole.spherical.lat, north.lon, north.lat).deg
    reference = SkyCoord(*params.crval[axes], unit="deg", frame=frame).icrs
    if params.ctype[0][5:8] != "TPV" and params.get_pv():  # these would override the poles
        params.set_pv([entry for entry in params.get_pv() if entry[:2] not in ((axes[0] + 1, 3), (axes[0] + 1, 4))])
    for axis, name, value in zip(axes, ("RA--", "DEC-"), (reference.ra.deg, reference.dec.deg), strict=True):
        params.ctype[axis], params.crval[axis] = name + params.ctype[axis][4:], value
    params.lonpole, params.latpole = (lonpole - turn) % 360, native_pole.icrs.dec.deg
    params.radesys, params.equinox = "ICRS", math.nan
    params.set()


def cut_wcs(text: str, corner: np.ndarray) -> str:
    """The WCS of a cutout whose first pixel is the frame's pixel `corner`, (x, y)."""
    if not text:
        return ""
    from astropy.io.fits import Header

    header, moved = Header.fromstring(text), {}
    for axis, shift in enumerate(corner.tolist(), 1):
        if is_plate(header):
            moved[f"CNPIX{axis}"] = header.get(f"CNPIX{axis}", 0) + shift
        if f"CRPIX{axis}" in header:
            moved[f"CRPIX{axis}"] = header[f"CRPIX{axis}"] - shift
    others = (text[start : start + CARD] for start in range(0, len(text), CARD))
    return "".join(card for card in others if card[:8].strip() not in moved) + cards(moved)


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
