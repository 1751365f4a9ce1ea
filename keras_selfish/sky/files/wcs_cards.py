"""The cards of a header that make up its celestial WCS, as text that is small enough to keep for every row."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from keras_selfish.sky.files.writing import cards

_TEXT_KEY = re.compile(r"(CTYPE|CUNIT|CQDIS)[12]|RADESYS|RADECSYS|PLTDECSN")
_NUMBER_KEY = re.compile(
    r"(CRVAL|CRPIX|CDELT|CROTA)[12]|(CD|PC)[12]_[12]|(CD|PC)00[12]00[12]|PV[12]_\d\d?|PROJP\d|L(ON|AT)POLE"
    r"|[AB]P?_(ORDER|\d\d?_\d\d?)|DQ[12]\.[A-Z0-9_.]{1,30}"
)
_PLATE_KEY = re.compile(r"PLT(RA[HMS]|DEC[DMS])|PPO\d|AMD[XY]\d\d?|[XY]PIXELSZ|CNPIX[12]")  # the Digitized Sky Survey
_IRAF_KEY = re.compile(r"WAT[12]_\d{3}")
_SKY_AXES = ({"RA--", "DEC-"}, {"GLON", "GLAT"}, {"ELON", "ELAT"}, {"SLON", "SLAT"})
_PIXEL_AXIS = re.compile(r"|LINEAR|PIXELS?|UNITLESS|PHYSICAL|X|Y|RAW[XY]|DET[XY]|CHIP[XY]", re.IGNORECASE)
_MAX_SIP_ORDER = 20


def wcs_text(header: Mapping[str, Any]) -> str:
    """The cards of a WCS on the first two axes, written anew in standard form; empty if the header attempts none."""
    plate = is_plate(header)
    if not plate and not _attempts_wcs(header):
        return ""
    iraf = str(header.get("CTYPE1"))[5:8] in ("TNX", "ZPX")
    kept: dict[str, str | float] = {}
    for key, value in header.items():
        if _TEXT_KEY.fullmatch(key):
            kept[key] = re.sub(r"[^A-Za-z0-9+-]", "", str(value))[:20]
        elif iraf and _IRAF_KEY.fullmatch(key):
            kept[key] = str(value).replace("'", " ")[:68]
        elif (_NUMBER_KEY.fullmatch(key) or (plate and _PLATE_KEY.fullmatch(key))) and math.isfinite(
            number := _number(value)
        ):
            kept[key] = int(np.clip(number, 0, _MAX_SIP_ORDER)) if key.endswith("ORDER") else number
    # Programs write 0 for an equinox that they do not know.
    if years := [year for key in ("EQUINOX", "EPOCH") if (year := _number(header.get(key))) > 0]:
        kept["EQUINOX"] = min(years[0], 1e9)
    return cards(kept)


def is_plate(header: Mapping[str, Any]) -> bool:
    return all(key in header for key in ("PLTRAH", "PLTDECD", "AMDX1", "AMDY1", "PPO3", "XPIXELSZ"))


def has_sky_axes(header: Mapping[str, Any]) -> bool:
    return {str(header.get(key))[:4] for key in ("CTYPE1", "CTYPE2")} in _SKY_AXES


def _attempts_wcs(header: Mapping[str, Any]) -> bool:
    if any(header.get(key) for key in ("CTYPE1", "CTYPE2")):
        return not all(_PIXEL_AXIS.fullmatch(str(header.get(key, ""))) for key in ("CTYPE1", "CTYPE2"))
    scales = [abs(_number(header.get(key))) for key in ("CD1_1", "CD1_2", "PC1_1", "CDELT1")]
    return "CRVAL1" in header and any(0 < scale < 0.1 for scale in scales)


def _number(value: Any) -> float:
    """Some programs quote their numbers, or write an equinox as J2000."""
    try:
        return float(str(value).lstrip("JB"))
    except ValueError:
        return math.nan
