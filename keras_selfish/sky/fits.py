"""Reading the one image that a FITS file name means."""

import lzma
import math
import re
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import IO, TYPE_CHECKING

import numpy as np
from numpy.typing import DTypeLike

from keras_selfish import limits
from keras_selfish.errors import InputError
from keras_selfish.sky import hdus
from keras_selfish.sky.hdus import Hdu
from keras_selfish.sky.tiles import read_tiles
from keras_selfish.sky.world import parse_wcs, wcs_text

if TYPE_CHECKING:
    from astropy.wcs import WCS

# Planes that surveys store beside the image.
_COMPANION = re.compile(r"WGT|WHT|WEIGHTS?|ERR(OR)?|UNCERT.*|SIGMA|RMS|(I|INV)?VAR.*|DQ|MASK|MSK|FLAGS?|CON|CTX|PSF")
_STORED = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}
_UNPACKING_ERRORS = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, ValueError)


@dataclass(frozen=True)
class Image:
    pixels: np.ndarray  # (H, W), NaN where masked
    wcs_text: str  # the header's celestial WCS cards; empty where there are none

    @property
    def wcs(self) -> "WCS | None":
        return parse_wcs(self.wcs_text)


def split_spec(spec: str | Path) -> tuple[Path, str]:
    """The file and the HDU selector of `file.fits[SCI]`, `file.fits[SCI,2]` or `file.fits[3]`."""
    match = re.fullmatch(r"(.+)\[([^\[\]/]+)\]", str(spec))
    return (Path(match[1].rstrip()), match[2]) if match else (Path(spec), "")


def read_image(spec: str | Path, dtype: DTypeLike = np.float32, max_pixels: int = limits.MAX_IMAGE_PIXELS) -> Image:
    """Read a local FITS image, which is refused from its header if it has more than `max_pixels`."""
    path, selector = split_spec(spec)
    try:
        if not path.is_file():
            raise InputError("is not a file" if path.exists() else "does not exist")
        with hdus.unpacked(path) as file:
            hdu = _choose(file, selector, path.name, max_pixels)
            stored = read_tiles(file, hdu) if hdu.tiled else _read_plain(file, hdu)
        return Image(_physical(stored.reshape(hdu.axes[1], hdu.axes[0]), hdu, dtype), wcs_text(hdu.header))
    except InputError as error:
        raise InputError(f"{spec} {error}") from None
    except _UNPACKING_ERRORS as error:
        raise InputError(f"{spec} is torn or cannot be read: {error}") from error


def _choose(file: IO[bytes], selector: str, name: str, max_pixels: int) -> Hdu:
    images, chosen = [], []
    for hdu in hdus.walk(file):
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
    return chosen[0]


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
