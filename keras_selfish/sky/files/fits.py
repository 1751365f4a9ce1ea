"""Reading the one image that a FITS file name means."""

import lzma
import math
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from keras_selfish import limits
from keras_selfish.errors import InputError
from keras_selfish.sky.files import distortion, hdus
from keras_selfish.sky.files.exposure import Exposure, read_exposure
from keras_selfish.sky.files.hdus import Hdu
from keras_selfish.sky.files.tiles import read_tiles
from keras_selfish.sky.files.wcs_cards import has_sky_axes, wcs_text
from keras_selfish.sky.files.world import parse_wcs, why_unusable
from keras_selfish.sky.files.writing import PSF_PLANE

if TYPE_CHECKING:
    from astropy.wcs import WCS

# Planes that surveys store beside the image.
_COMPANION = re.compile(
    r"WGT|WHT|WEIGHTS?|ERR(OR)?|UNCERT.*|SIGMA|RMS|NOISE|(I|INV)?VAR.*|DQ|MASK.*|MSK|BPM|FLAGS?|CON|CTX|PSF.*|AREA"
    r"|BKG|BACKGROUND|WCSDVARR|D2IMARR"
)
# What a plane is raised to for the variance, by its name or by the class that astropy's CCDData gives it.
_POWERS = {
    **dict.fromkeys(["VAR", "VARIANCE", "VARIANCEUNCERTAINTY"], 1.0),
    **dict.fromkeys(["ERR", "ERROR", "SIGMA", "RMS", "NOISE", "STDDEVUNCERTAINTY"], 2.0),
    **dict.fromkeys(["IVAR", "INVVAR", "INVERSEVARIANCE"], -1.0),
}
_SYSTEM = {"RADESYS", "RADECSYS", "EQUINOX"}
_MAX_SMALL_PIXELS = 2**16  # of a PSF or a look-up table
_MAX_ASINH = 25  # ten thousand million times the softening
_STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_UNPACKING_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError)


@dataclass(frozen=True)
class Image:
    pixels: np.ndarray  # (H, W), NaN where masked
    wcs_text: str  # the header's celestial WCS cards; empty where there are none
    exposure: Exposure = field(default_factory=Exposure)
    notes: tuple[str, ...] = ()  # what was not read as it stands; each follows "has"
    header: hdus.Header = field(default_factory=dict)  # its own cards, over those of the primary HDU
    variance: np.ndarray | None = None  # (H, W), NaN where unknown

    @property
    def wcs(self) -> "WCS | None":
        return parse_wcs(self.wcs_text)

    @property
    def oddities(self) -> tuple[str, ...]:
        """What the user should be told; each follows "has"."""
        cause = why_unusable(self.wcs_text)
        return (*self.notes, f"a WCS that cannot be used ({cause})") if cause else self.notes


def split_spec(spec: str | Path) -> tuple[Path, str]:
    """The file and the HDU selector of `file.fits[SCI]`, `file.fits[SCI,2]` or `file.fits[3]`."""
    match = re.fullmatch(r"(.+)\[([^\[\]/]+)\]", str(spec))
    return (Path(match[1].rstrip()), match[2]) if match else (Path(spec), "")


def read_image(
    spec: str | Path, dtype: DTypeLike = np.float32, max_pixels: int = limits.MAX_IMAGE_PIXELS, variance: bool = False
) -> Image:
    """Read a local FITS image, which is refused from its header if it has more than `max_pixels`.

    With `variance`, its plane of variances or errors is read too, if the file has one.
    """
    path, selector = split_spec(spec)
    with _naming(spec):
        if not path.is_file():
            raise InputError("is not a file" if path.exists() else "does not exist")
        with hdus.unpacked(path) as file:
            return _read(file, selector, path.name, dtype, max_pixels, variance)


def decode_image(content: bytes, name: str, max_pixels: int) -> Image:
    """The same for the bytes of a file, in float64 and with its variance."""
    with _naming(name), hdus.unpacked(content) as file:
        return _read(file, "", name, np.float64, max_pixels, variance=True)


@contextmanager
def _naming(name: str | Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{name} {error}") from None
    except _UNPACKING_ERRORS as error:
        raise InputError(f"{name} is torn or cannot be read: {error}") from error


def _read(file: IO[bytes], selector: str, name: str, dtype: DTypeLike, max_pixels: int, variance: bool) -> Image:
    hdu, every = _choose(file, selector, name, max_pixels)
    primary = every[0].header
    header = primary | hdu.header  # a file's date and filter are in its primary header
    pixels, scale_note = _linear(_pixels(file, hdu, dtype), hdu.header)
    text, wcs_note = _wcs(file, hdu, every)
    exposure = read_exposure(header, every[0].comments | hdu.comments, text)
    if len(psfs := [one for one in _small(every, (PSF_PLANE,)) if len(one.axes) == 2]) == 1:
        exposure = exposure.with_psf(_pixels(file, psfs[0], np.float64))
    variances = _variance(file, hdu, every, dtype) if variance else None
    return Image(pixels, text, exposure, tuple(filter(None, (scale_note, wcs_note))), header, variances)


def _variance(file: IO[bytes], image: Hdu, every: list[Hdu], dtype: DTypeLike) -> np.ndarray | None:
    """From the one plane that goes with the image and says what it holds. A weight's scale is unknown."""
    powers = (
        (hdu, _POWERS.get(str(hdu.header.get("UTYPE", hdu.name)).upper()))
        for hdu in every
        if hdu is not image and hdu.axes == image.axes and hdu.header.get("EXTVER", 1) == image.header.get("EXTVER", 1)
    )
    planes = [(hdu, power) for hdu, power in powers if power]
    if len(planes) != 1:
        return None
    values = _pixels(file, planes[0][0], dtype)
    with np.errstate(all="ignore"):
        return np.where(values > 0, values ** planes[0][1], np.nan)


def _wcs(file: IO[bytes], hdu: Hdu, every: list[Hdu]) -> tuple[str, str]:
    """The WCS text, and a note on what it leaves out."""
    primary, inherit = every[0].header, hdu.header.get("INHERIT")
    if inherit is True:
        header = primary | hdu.header
    else:  # the system that the primary header names holds for the whole file
        system = () if inherit is False or _SYSTEM & hdu.header.keys() else _SYSTEM & primary.keys()
        header = {key: primary[key] for key in system} | hdu.header
    text = wcs_text(header)
    if not text and not every[0].axes and has_sky_axes(primary):
        return "", "a WCS in the primary header only, which is not used without INHERIT = T in the image's own"
    if not text or not distortion.is_declared(header):
        return text, ""
    tables = [(one.header, _pixels(file, one, np.float32)) for one in _small(every, distortion.TABLE_NAMES)]
    return distortion.fold(text, header, tables, hdu.axes[1::-1])


def _small(every: list[Hdu], names: tuple[str, ...]) -> list[Hdu]:
    named = [hdu for hdu in every if hdu.name in names and hdu.axes]
    return [hdu for hdu in named if 0 < math.prod(hdu.axes) <= _MAX_SMALL_PIXELS][:64]


def _pixels(file: IO[bytes], hdu: Hdu, dtype: DTypeLike) -> np.ndarray:
    stored = read_tiles(file, hdu) if hdu.tiled else _read_plain(file, hdu)
    return _physical(stored.reshape(-1, hdu.axes[0]) if hdu.axes[1:] else stored, hdu, dtype)


def _linear(pixels: np.ndarray, header: hdus.Header) -> tuple[np.ndarray, str]:
    """Undo the asinh scaling of a Pan-STARRS stack."""
    if "BSOFTEN" not in header:
        return pixels, ""
    soften, offset = header["BSOFTEN"], header.get("BOFFSET", 0)
    if not all(type(value) in (int, float) and math.isfinite(value) for value in (soften, offset)) or soften <= 0:
        raise InputError("has a damaged header: BSOFTEN and BOFFSET do not describe an asinh scaling")
    if (np.abs(pixels) > _MAX_ASINH).any():
        return pixels, "BSOFTEN in the header but pixels too large for an asinh scale, so they are read as flux"
    return offset + 2 * soften * np.sinh(pixels * (math.log(10) / 2.5)), ""


def _choose(file: IO[bytes], selector: str, name: str, max_pixels: int) -> tuple[Hdu, list[Hdu]]:
    """The image, and all of the file's HDUs."""
    every, images, chosen = [], [], []
    for hdu in hdus.walk(file):
        every.append(hdu)
        if len(hdu.axes) < 2 or 0 in hdu.axes:
            continue
        images.append(hdu)
        if _selects(selector, hdu) if selector else not _COMPANION.fullmatch(hdu.name):
            _check_shape(hdu, max_pixels, planes=bool(selector))
            chosen.append(hdu)
    if not images:
        raise InputError("holds no image, or is torn before it")
    if not selector:
        chosen = [hdu for hdu in chosen if math.prod(hdu.axes[2:]) == 1] or chosen or images
    if len(chosen) != 1:
        listed = ", ".join(f"[{hdu.number}] {hdu.name} {_shape(hdu)}".replace("  ", " ") for hdu in images[:20])
        cause = "is ambiguous" if chosen else "selects no image"
        example = f"{name}[{(chosen or images)[0].number}]"
        raise InputError(f"{cause}. Its images are {listed}{', ...' * (len(images) > 20)}. Choose one, as in {example}")
    _check_shape(chosen[0], max_pixels, planes=True)
    return chosen[0], every


def _selects(selector: str, hdu: Hdu) -> bool:
    name, _, version = (part.strip().strip("'\"").upper() for part in selector.partition(","))
    if name == str(hdu.number):
        return True
    named = name == hdu.name or (name == "PRIMARY" and hdu.number == 0)
    return named and version in ("", str(hdu.header.get("EXTVER", 1)))


def _shape(hdu: Hdu) -> str:
    return "×".join(map(str, hdu.axes))


def _check_shape(hdu: Hdu, max_pixels: int, planes: bool) -> None:
    if planes and math.prod(hdu.axes[2:]) > 1:
        raise InputError(f"is a cube of {_shape(hdu)} pixels; expected one two-dimensional image")
    if math.prod(hdu.axes[:2]) > max_pixels:
        raise InputError(f"has {_shape(hdu)} pixels; the limit is {max_pixels:,}")


def _read_plain(file: IO[bytes], hdu: Hdu) -> np.ndarray:
    dtype = np.dtype(_STORED[hdu.header["BITPIX"]])
    end = hdu.data_start + math.prod(hdu.axes) * dtype.itemsize
    return np.frombuffer(hdus.read_span(file, hdu.data_start, end), dtype)


def _physical(stored: np.ndarray, hdu: Hdu, dtype: DTypeLike) -> np.ndarray:
    """Apply BSCALE and BZERO, and turn every mark of a missing pixel into NaN."""
    try:
        scale, zero = float(hdu.header.get("BSCALE", 1)), float(hdu.header.get("BZERO", 0))
    except ValueError:
        raise InputError("has a damaged header: BSCALE or BZERO is not a number") from None
    with np.errstate(over="ignore", invalid="ignore"):
        if stored.dtype.kind == "f":
            masked = _sentinels(stored)
        else:
            masked = stored == hdu.header.get("BLANK", hdu.header.get("ZBLANK", np.nan))
        if stored.dtype.kind == "i" and stored.itemsize == 8 and zero == 2**63:
            stored, zero = stored.astype(np.uint64) ^ np.uint64(2**63), 0  # in floats, the sum would lose every digit
        pixels = (stored if (scale, zero) == (1, 0) else stored * np.float64(scale) + zero).astype(dtype)
    pixels[masked | ~np.isfinite(pixels)] = np.nan
    return pixels


def _sentinels(stored: np.ndarray) -> np.ndarray:
    """Pixels such as ±3.4e38 and -1e30, which pipelines write for no data. A large flux unit is not one."""
    size = np.abs(stored)
    huge = size > 0.99e30
    if not huge.any():
        return huge
    ordinary = size[size <= 0.99e30]
    if len(ordinary) and np.median(ordinary) < 1e20:
        return huge
    return ((size > 3.39e38) & (size < 3.41e38)) | (size > 1e300)
