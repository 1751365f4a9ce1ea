"""One alert of ZTF or Rubin, in terms that depend on neither the survey nor the version of its schema."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from keras_selfish.errors import InputError
from keras_selfish.readers.transients.packets import Packet
from keras_selfish.sky.files import world
from keras_selfish.sky.files.exposure import Exposure, as_mjd
from keras_selfish.sky.files.fits import Image, decode_image
from keras_selfish.sky.files.wcs_cards import wcs_text

_MAX_STAMP_PIXELS = 1024**2
# The FWHM of our usual Moffat profile, over that of a Gaussian with the same noise-equivalent area.
_MOFFAT_PER_GAUSSIAN = 0.81
_ZTF_BANDS = {1: "g", 2: "r", 3: "i"}
_ZTF_REACH = 31  # pixels from the source to each edge of a stamp, unless the frame ends first
_ZTF_PIXEL = 1.012 / 3600  # degrees
# The largest windows that fit on a usual stamp with the source anywhere but at their rim.
_ZTF_WINDOW, _RUBIN_WINDOW = 32, 18


@dataclass(frozen=True)
class Alert:
    id: str
    object: str
    science: Image
    template: Image
    position: np.ndarray  # of the alert's source: 0-based x and y in the stamps
    sky: tuple[float, float]  # its RA and Dec
    pixel: float  # degrees
    score: float  # the survey's, from 0 for an artefact to 1 for a real source; NaN if it gave none
    brighter: bool  # than in the template
    magnitude: float  # of the difference, by the survey's PSF fit
    window: int  # the side of the part that a model sees
    difference: Image | None = None  # the survey's own subtraction, where fluxes can be measured on it


def id_of(packet: Packet) -> str:
    """Empty if the packet has none."""
    source = _source(packet)
    return _identifier(_field(source, "candid", "diaSourceId") or _field(packet, "candid", "diaSourceId"))


def read_alert(packet: Packet) -> Alert:
    """Brokers rename the schema, so the survey is told by the fields."""
    if not (source := _source(packet)):
        raise InputError("is no alert of ZTF or Rubin, since it has neither `candidate` nor `diaSource`")
    if not id_of(packet):
        raise InputError("has no id, or one that was rounded to a floating-point number")
    science, template = _stamp(packet, "Science"), _stamp(packet, "Template")
    if science.pixels.shape != template.pixels.shape:
        raise InputError("has stamps of different sizes")
    sky = _number(source, "ra"), _number(source, "dec", "decl")
    if not (math.isfinite(sky[0]) and abs(sky[1]) <= 90):
        raise InputError("has no RA and Dec")
    alert = (_ztf if packet.get("candidate") else _rubin)(packet, science, template, sky)
    if not world.inside(alert.position, science.pixels.shape):
        raise InputError("does not say where in its stamps its source is")
    return alert


def _ztf(packet: Packet, science: Image, template: Image, sky: tuple[float, float]) -> Alert:
    """Its stamps have no WCS. They are centred on the source's pixel, and cut short at the frame's edges."""
    source = packet["candidate"]
    in_frame = np.array([_number(source, "xpos"), _number(source, "ypos")]) - 1
    centre, sides = np.floor(in_frame + 0.5), np.array(science.pixels.shape[::-1])
    corner = np.maximum(centre - _ZTF_REACH, 0)
    position = in_frame - corner
    if (sides > centre + _ZTF_REACH + 2 - corner).any():
        raise InputError("has stamps that were padded or enlarged, so the place of its source is unknown")
    if np.isnan(position).any() and (sides == 2 * _ZTF_REACH + 1).all():
        position = np.full(2, float(_ZTF_REACH))
    # The source's own width, times that of the difference image over it. Both are those of a Gaussian.
    fwhm = _MOFFAT_PER_GAUSSIAN * _number(source, "fwhm") * _number(source, "seeratio")
    exposure = Exposure(
        mjd=as_mjd(_number(source, "jd")),
        band=_ZTF_BANDS.get(source.get("fid"), ""),
        zero_point=_number(source, "magzpsci"),
        fwhm=fwhm if fwhm > 0 else math.nan,
        offset=(corner[0], corner[1]),
    )
    return Alert(
        id=id_of(packet),
        object=_identifier(packet.get("objectId")),
        science=dataclasses.replace(science, exposure=exposure),
        template=template,
        position=position,
        sky=sky,
        pixel=_ZTF_PIXEL,
        score=_number(source, "drb", "rb"),
        brighter=str(source.get("isdiffpos")).lower() in ("t", "1", "true"),
        magnitude=_number(source, "magpsf"),
        window=_ZTF_WINDOW,
    )


def _rubin(packet: Packet, science: Image, template: Image, sky: tuple[float, float]) -> Alert:
    """Its stamps have a local WCS without CTYPE, which is centred on the source."""
    source, header = packet["diaSource"], science.header
    position = np.array([_number(source, "x"), _number(source, "y")]) - science.exposure.offset
    if np.isnan(position).any() and science.wcs:
        position = world.to_pixels(science.wcs, np.array([sky]))[0]
    elif np.isnan(position).any():
        position = np.array([_number(header, "CRPIX1"), _number(header, "CRPIX2")]) - 1
    tangent = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": sky[0], "CRVAL2": sky[1], "RADESYS": "ICRS"}
    tangent |= {"CRPIX1": position[0] + 1, "CRPIX2": position[1] + 1}
    scale = {key: value for key, value in header.items() if key.startswith(("PC", "CD"))}
    text = wcs_text(tangent | scale) if scale else ""
    wcs, flux = world.parse_wcs(text), _number(source, "psfFlux", "psFlux", missing=math.nan)
    exposure = dataclasses.replace(
        science.exposure,
        mjd=as_mjd(_number(source, "midpointMjdTai", "midPointTai")),
        band=str(_field(source, "band", "filterName") or ""),
        fwhm=_MOFFAT_PER_GAUSSIAN * science.exposure.fwhm,
    )
    moving = _identifier(source.get("ssObjectId"))
    return Alert(
        id=id_of(packet),
        object=_identifier(source.get("diaObjectId")) or (moving and f"ss{moving}"),
        science=dataclasses.replace(science, wcs_text=text if wcs else "", exposure=exposure),
        template=dataclasses.replace(template, wcs_text=""),
        position=position,
        sky=sky,
        pixel=world.pixel_size(wcs) if wcs else 0.2 / 3600,
        score=_number(source, "reliability"),
        brighter=not (flux <= 0 or _field(source, "isNegative", "is_negative")),
        magnitude=31.4 - 2.5 * math.log10(abs(flux)) if flux else math.nan,  # the flux is in nJy
        window=_RUBIN_WINDOW,
        difference=_difference(packet, science),
    )


def _difference(packet: Packet, science: Image) -> Image | None:
    """An alert can do without: its fluxes then come from its other two stamps."""
    try:
        difference = _stamp(packet, "Difference")
    except InputError:
        return None
    return difference if difference.pixels.shape == science.pixels.shape else None


def stamp_bytes(packet: Packet, role: str) -> bytes:
    stamp = packet.get(f"cutout{role}")
    content = stamp.get("stampData") if isinstance(stamp, dict) else stamp
    return content if isinstance(content, bytes) else b""


def _stamp(packet: Packet, role: str) -> Image:
    if not (content := stamp_bytes(packet, role)):
        raise InputError(f"has no {role.lower()} stamp")
    return decode_image(content, f"has a {role.lower()} stamp that", _MAX_STAMP_PIXELS)


def _source(packet: Packet) -> Packet:
    source = packet.get("candidate") or packet.get("diaSource")
    return source if isinstance(source, dict) else {}


def _field(record: Packet, *names: str) -> Any:
    """The first that is filled, of the names that a field has had."""
    return next((record[name] for name in names if record.get(name) is not None), None)


def _number(record: Packet, *names: str, missing: float = -999) -> float:
    values = (record.get(name) for name in names)
    known = (value for value in values if isinstance(value, int | float) and math.isfinite(value) and value != missing)
    return float(next(known, math.nan))


def _identifier(value: Any) -> str:
    """Empty for 0, which stands for none, and for a float too large to be exact."""
    if isinstance(value, float):
        value = int(value) if abs(value) < 2**53 else None
    return str(value) if value else ""
