"""What a FITS header says of its exposure: the date, band, zero point, seeing and saturation level."""

import contextlib
import dataclasses
import functools
import math
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from keras_selfish.sky.files import world
from keras_selfish.sky.files.writing import cards, text_card

JD_OF_MJD_ZERO = 2400000.5
_MJD_ZERO = datetime(1858, 11, 17, tzinfo=UTC)
# The middle of the exposure comes before its start.
_DATES = ("MJD-AVG", "MJD-MID", "EXPMID", "DATE-AVG", "MJD-OBS", "MJD_OBS", "OBSMJD", "MJD", "MJDATE", "MJD-BEG")
_LATER_DATES = ("EXPSTART", "OBSJD", "JD", "JD-OBS", "DATE-OBS", "DATE-BEG", "DATE_OBS", "DATEOBS")
_BANDS = ("BAND", "FILTER", "FILTNAM1", "FILTNAME", "FILTER1", "FILTER2", "FPA.FILTER")
_ZERO_POINTS = ("MAGZP", "MAGZERO", "PHOTZP", "ZEROPT", "ZEROPNT", "ZP")
_SEEINGS = ("FWHM", "SEEING", "PSF_FWHM", "L1FWHM", "CHIP.SEEING")
_SATURATION = re.compile(r"SATURAT[EA-D]|SATUR[A-D1-9]|SATLEVEL|SATURLEV|CELL\.SATURATION")
# In a zero point's comment. DES's "magnitudes/s" is for the pixels as they are.
_PER_SECOND = re.compile(r"(adu|dn|counts?|e-?|electrons?) ?(/ ?s|per s)|\b(1|one)[ -]?s(ec(ond)?)?\b", re.IGNORECASE)
_CLOCKS = ("TIME-OBS", "TIME_OBS", "UTC-OBS", "UT-OBS", "UT", "UTC", "UTSTART", "UT-START", "UT-STR", "UTIME", "TAIHMS")


@dataclass(frozen=True)
class Exposure:
    """A number that the file does not give is NaN."""

    mjd: float = math.nan
    band: str = ""
    zero_point: float = math.nan  # the magnitude of a source whose pixels sum to 1
    fwhm: float = math.nan  # pixels
    saturation: float = math.nan  # in the image's unit, with the sky
    offset: tuple[float, float] = (math.nan, math.nan)  # x and y of the first pixel in the frame that it was cut from
    psf: np.ndarray | None = None  # odd sides, centred, at the image's pixel scale, summing to 1

    def with_psf(self, image: np.ndarray) -> "Exposure":
        """Takes the FWHM from the PSF, as that of the Gaussian with the same noise-equivalent area."""
        image = np.nan_to_num(image.astype(np.float64))
        if not image.sum() > 0 or not all(side % 2 for side in image.shape):
            return self
        psf = image / image.sum()
        fwhm = math.sqrt(8 * math.log(2) / (4 * math.pi * np.sum(psf**2)))
        return dataclasses.replace(self, psf=psf.astype(np.float32), fwhm=self.fwhm if self.fwhm > 0 else fwhm)

    def resampled(self, zoom: float) -> "Exposure":
        """After interpolation onto a grid with `zoom` pixels to each of its own, along a side."""
        return Exposure(self.mjd, self.band, self.zero_point + 5 * math.log10(zoom), self.fwhm * zoom, self.saturation)

    def header_text(self) -> str:
        """Cards from which `read_exposure` gives the same values."""
        numbers = {"MJD-OBS": self.mjd, "MAGZP": self.zero_point, "SATURATE": self.saturation}
        numbers |= {"LTV1": -self.offset[0], "LTV2": -self.offset[1]}
        text = cards({key: float(value) for key, value in numbers.items() if math.isfinite(value)})
        if self.fwhm > 0:
            text += f"FWHM    = {self.fwhm:20.4f} / [pixel]".ljust(80)
        return text + (text_card("FILTER", self.band) if self.band else "")


def read_exposure(header: Mapping[str, Any], comments: Mapping[str, str], wcs_text: str) -> Exposure:
    # Each amplifier may have a level of its own, and the lowest is safe for all.
    levels = (_number(header, key) for key in header if _SATURATION.fullmatch(key))
    saturation = min((level for level in levels if level > 0), default=math.nan)
    zero_point, fwhm = _zero_point(header, comments, wcs_text), _fwhm(header, comments, wcs_text)
    return Exposure(_mjd(header), _band(header), zero_point, fwhm, saturation, _offset(header))


def as_mjd(number: float) -> float:
    """Of a Julian date or a modified one; NaN for a placeholder such as 0."""
    mjd = number - JD_OF_MJD_ZERO if number > JD_OF_MJD_ZERO else number
    return mjd if 1000 < mjd < 200_000 else math.nan


def _number(header: Mapping[str, Any], key: str) -> float:
    with contextlib.suppress(ValueError):
        if key in header and math.isfinite(number := float(str(header[key]))):
            return number
    return math.nan


def _mjd(header: Mapping[str, Any]) -> float:
    found = (
        _calendar_date(header, key) if key.startswith("DATE") else as_mjd(_number(header, key))
        for key in (*_DATES, *_LATER_DATES)
        if key in header
    )
    return next(filter(math.isfinite, found), math.nan)


def _calendar_date(header: Mapping[str, Any], key: str) -> float:
    text = re.sub(r"^(\d\d)/(\d\d)/(\d\d)$", r"19\3-\2-\1", str(header[key]))  # the standard's form until 1999
    text = re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", text)
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return math.nan
    days = (moment.replace(tzinfo=moment.tzinfo or UTC) - _MJD_ZERO) / timedelta(days=1)
    if days.is_integer():  # the time of day is in a card of its own, if anywhere
        days += next(filter(math.isfinite, (_hours(header[name]) for name in _CLOCKS if name in header)), 0) / 24
    return as_mjd(days)


def _hours(clock: object) -> float:
    if parts := re.fullmatch(
        r"(?:[\d-]{10}T)?(\d\d?)[: ](\d\d?)(?:[: ](\d\d?(?:\.\d*)?))?(?: ?(?:Z|UTC?))?", str(clock)
    ):
        return int(parts[1]) + int(parts[2]) / 60 + float(parts[3] or 0) / 3600
    return clock if isinstance(clock, float) and 0 <= clock < 24 else math.nan


def _band(header: Mapping[str, Any]) -> str:
    if re.fullmatch(r"F\d{3}[NMW]", pupil := str(header.get("PUPIL"))):
        return pupil  # JWST keeps its narrower filters in the pupil wheel
    for key in _BANDS:
        name = header.get(key)
        if isinstance(name, str) and not re.fullmatch(r"|_?unknown_?|n/a|clear\d[LS]", name, re.IGNORECASE):
            return re.sub(r" DECam .*|\.00000$", "", name)
    return ""


def _zero_point(header: Mapping[str, Any], comments: Mapping[str, str], wcs_text: str) -> float:
    unit, seconds = str(header.get("BUNIT", "")), _number(header, "EXPTIME")
    jansky, per_steradian = _in_jansky(unit)
    if per_steradian:
        area = _number(header, "PIXAR_SR")
        jansky *= area if area > 0 else math.radians(_pixel_degrees(wcs_text)) ** 2
    if jansky > 0:
        return 8.9 - 2.5 * math.log10(jansky)
    if (counts := _number(header, "FLUXMAG0")) > 0:  # the MAGZERO beside it is for one second
        return 2.5 * math.log10(counts)
    exposure = 2.5 * math.log10(seconds) if seconds > 0 else math.nan
    for key in _ZERO_POINTS:
        if 0 < (stated := _number(header, key)) < 60:
            of_a_rate = (
                _PER_SECOND.search(comments.get(key, ""))
                and not re.search(r"/ ?s|s\^?-1", unit.lower())
                and seconds > 0
            )
            return stated + exposure if of_a_rate else stated
    if (density := _number(header, "PHOTFLAM")) > 0 and (pivot := _number(header, "PHOTPLAM")) > 0 and unit:
        per_second = -2.5 * math.log10(density) - 5 * math.log10(pivot) - 2.408
        return per_second if "/S" in unit.upper() else per_second + exposure
    return _number(header, "FPA.ZP") + exposure


@functools.lru_cache(maxsize=16)
def _in_jansky(unit: str) -> tuple[float, bool]:
    """NaN for a unit that is no flux density. Also whether the unit is per steradian."""
    if re.fullmatch(r"nanomagg(y|ies)|nmgy", unit, re.IGNORECASE):
        return 10 ** (0.4 * (8.9 - 22.5)), False
    if "Jy" not in unit:
        return math.nan, False
    from astropy import units

    with warnings.catch_warnings(action="ignore"):
        parsed = units.Unit(unit, parse_strict="silent")
    for target in (units.Jy, units.Jy / units.pix, units.Jy / units.sr):
        if parsed.is_equivalent(target):
            return float(parsed.to(target)), target == units.Jy / units.sr
    return math.nan, False


def _fwhm(header: Mapping[str, Any], comments: Mapping[str, str], wcs_text: str) -> float:
    """The same keyword is in pixels at one observatory and in arcseconds at the next, so its comment must say."""
    for key in _SEEINGS:
        if (width := _number(header, key)) > 0:
            in_pixels, in_arcsec = (word in comments.get(key, "").lower() for word in ("pix", "arcsec"))
            if in_pixels != in_arcsec:
                return width if in_pixels else width / 3600 / _pixel_degrees(wcs_text)
    return math.nan


def _offset(header: Mapping[str, Any]) -> tuple[float, float]:
    if "CUTMINX" in header:  # Rubin gives the pixel before the first
        return _number(header, "CUTMINX") + 1, _number(header, "CUTMINY") + 1
    if header.get("LTM1_1", 1) == header.get("LTM2_2", 1) == 1:
        return 0 - _number(header, "LTV1"), 0 - _number(header, "LTV2")
    return math.nan, math.nan


def _pixel_degrees(wcs_text: str) -> float:
    return world.pixel_size(wcs) if (wcs := world.parse_wcs(wcs_text)) else math.nan
