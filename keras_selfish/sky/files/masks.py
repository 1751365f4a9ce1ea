"""Which pixels of a frame are bad: by its mask, read as its survey means it, or by having overflowed."""

import re

import numpy as np
from scipy import ndimage

from keras_selfish import console
from keras_selfish.errors import InputError
from keras_selfish.sky.files.fits import Image

# Where a mask names its bits, as Rubin's and SPHEREx's do, these are faults.
_FAULTS = re.compile(
    r"BAD|SAT(URATED)?|CR|COSMIC_RAY|(DETECTION_)?EDGE|NO_DATA|UNMASKEDNAN|OVERFLOW|NONFUNC|MISSING_DATA|HOT|COLD"
)
_ZTF_SOURCES = 1 << 1 | 1 << 11  # found by SExtractor and by the PSF fit
_JWST_DO_NOT_USE = 1  # its other bits tell what was noticed and put right
_BRIGHT_SHARE = 0.005
FULL_SNR = 300  # a fainter frame has no saturated star


def bad_pixels(mask: Image, image: Image, name: str) -> np.ndarray:
    bits = np.nan_to_num(mask.pixels, nan=1).astype(np.int64)
    if names := _bit_names(mask):
        return bits & sum(1 << bit for bit, word in names.items() if _FAULTS.fullmatch(word)) != 0
    telescope = str((image.header | mask.header).get("TELESCOP", "")).upper()
    if telescope == "JWST":
        return bits & _JWST_DO_NOT_USE != 0
    if "mskimg" in name.lower() or "ZTF" in str(image.header.get("INSTRUME", "")).upper():
        return bits & ~_ZTF_SOURCES != 0
    top = bits.max()
    if top and np.isin(bits, (0, top)).all() and np.mean((bits == top)[np.isfinite(image.pixels)]) > 0.5:
        console.say(f"{name} is {top} on most pixels, so its zeros are taken as the bad ones.")
        return (bits == 0) | np.isnan(mask.pixels)
    bad = bits & ~_source_bits(bits, image.pixels, name) != 0
    if bad.all():
        raise InputError(f"{name} marks every pixel as bad")
    return bad


def overflowed(pixels: np.ndarray) -> np.ndarray:
    """The cores of the brightest stars where they are flat, or have wrapped around to low values in 16 bits."""
    found, some = np.zeros(pixels.shape, bool), pixels[::4, ::4][np.isfinite(pixels[::4, ::4])]
    if not some.size:
        return found
    sky = np.median(some)
    top, noise = np.nanmax(pixels) - sky, np.quantile(some, 0.5) - np.quantile(some, 0.16)
    if top <= FULL_SNR * noise or not noise:
        return found
    for box in ndimage.find_objects(ndimage.label(pixels > sky + 0.2 * top, np.ones((3, 3)))[0]):
        window = tuple(slice(max(0, one.start - 1), one.stop + 1) for one in box)
        light = pixels[window] - sky
        core, flat = ndimage.binary_fill_holes(light > 0.2 * top), light >= 0.995 * top
        # No star has a crater. Within one, a pixel that has wrapped may have any value.
        filled = ndimage.grey_closing(np.nan_to_num(light, nan=top), 5, mode="constant")
        crater = (core & ((light < 0.2 * top) | (light < filled - 0.3 * top))) | (light < -0.05 * top)
        if crater.any() and np.nanmax(light) > 0.6 * top:
            found[window] |= core | crater
        if np.count_nonzero(flat) >= 6:
            found[window] |= flat
    return found


def _bit_names(mask: Image) -> dict[int, str]:
    names = {}
    for key, value in mask.header.items():
        if key.startswith("MP_") and type(value) is int:
            names[value] = key[3:]
        elif number := re.fullmatch(r"MSKN(\d+)", key):
            stated = mask.header.get(f"MSKM{number[1]}")
            names[stated.bit_length() - 1 if type(stated) is int else int(number[1])] = str(value).upper()
    return {bit: word for bit, word in names.items() if 0 <= bit < 63}


def _source_bits(bits: np.ndarray, pixels: np.ndarray, name: str) -> int:
    """A bit that covers most of the bright pixels marks sources, or good pixels, and not faults."""
    bright = bits[pixels >= np.nanquantile(pixels[::4, ::4], 1 - _BRIGHT_SHARE)]
    present = np.bitwise_or.reduce(bits, axis=None)
    passed = [bit for bit in range(63) if present >> bit & 1 and np.mean(bright >> bit & 1) > 0.6]
    if passed:
        console.warn(f"{name}: the bits {passed} cover most bright pixels, so they are not taken to mark faults.")
    return sum(1 << bit for bit in passed)
