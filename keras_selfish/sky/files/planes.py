"""A frame with its mask and variance, which may be planes of its file or files beside it."""

import dataclasses
import math
import re
from pathlib import Path

import numpy as np

from keras_selfish import console
from keras_selfish.errors import InputError
from keras_selfish.sky.files import hdus
from keras_selfish.sky.files.fill import filled
from keras_selfish.sky.files.fits import Image, read_image, split_spec

_ENDING = r"\.(fits?|fts)(\.(gz|fz|bz2))?"
_MASKS = ("mask", "msk", "dq", "bpm", "flag", "flags")
# What the values are raised to for a variance. Only its shape across the frame is used, so weights serve too.
_POWERS = {"var": 1, "variance": 1, "noise": 2, "rms": 2, "sigma": 2, "err": 2, "unc": 2}
_POWERS |= {"weight": -1, "wt": -1, "wht": -1, "ivar": -1, "invvar": -1}
_BAD_BITS = ("BAD", "SAT", "CR", "EDGE", "NO_DATA", "UNMASKEDNAN")  # where a mask names its bits, as Rubin's does
_BRIGHT_SHARE = 0.005


def is_fits_name(spec: str) -> bool:
    return re.search(f"{_ENDING}$", split_spec(spec)[0].name, re.IGNORECASE) is not None


def companions(spec: str | Path) -> dict[str, Path]:
    """By their word: files such as `frame-mask.fits`, `frame.weight.fits` or, for `a_sciimg.fits`, `a_mskimg.fits`."""
    path = split_spec(spec)[0]
    stem = re.sub(f"{_ENDING}$", "", path.name, flags=re.IGNORECASE)
    words = "|".join([*_MASKS, *_POWERS])
    shared = re.escape(re.sub(r"[._-](sci|sciimg|img|image)$", "", stem))
    pattern = re.compile(f"(?:{re.escape(stem)}|{shared})[._-]({words})(?:img)?{_ENDING}", re.IGNORECASE)
    beside = sorted(path.parent.iterdir()) if path.parent.is_dir() else []
    return {found[1].lower(): other for other in beside if other != path and (found := pattern.fullmatch(other.name))}


def read_with_planes(spec: str | Path) -> Image:
    """Masked pixels are NaN."""
    image, beside = read_image(spec, variance=True), companions(spec)
    pixels, variance, used = image.pixels, image.variance, ["its variance plane"] * (image.variance is not None)
    pixels[filled(pixels)] = np.nan
    for oddity in image.oddities:
        console.warn(f"{spec} has {oddity}")
    masks = [str(beside[word]) for word in _MASKS if word in beside] or _masks_inside(spec, image)
    for name in masks[:1]:
        pixels[_bad_pixels(_plane(name, spec, pixels.shape), pixels, name)] = np.nan
        used.append(f"the mask {Path(name).name}")
    for word in [word for word in _POWERS if word in beside][: variance is None]:
        values = _plane(str(beside[word]), spec, pixels.shape).pixels
        with np.errstate(all="ignore"):
            variance = np.where(values > 0, values ** _POWERS[word], np.nan)
        used.append(beside[word].name)
    if variance is not None and np.isfinite(variance).any():
        pixels[~np.isfinite(variance)] = np.nan
    else:
        variance = None
    if used:
        console.say(f"{spec}: using {' and '.join(used)}.")
    return dataclasses.replace(image, variance=variance)


def _plane(name: str, spec: str | Path, shape: tuple[int, ...]) -> Image:
    plane = read_image(name, np.float64 if math.prod(shape) < 2**23 else np.float32)
    if plane.pixels.shape != shape:
        raise InputError(f"{name} goes with {spec} by its name, but has the shape {plane.pixels.shape} and not {shape}")
    return plane


def _masks_inside(spec: str | Path, image: Image) -> list[str]:
    path = split_spec(spec)[0]
    with hdus.unpacked(path) as file:
        found = [
            hdu
            for hdu in hdus.walk(file)
            if hdu.name.lower() in _MASKS
            and tuple(hdu.axes[1::-1]) == image.pixels.shape
            and hdu.header.get("EXTVER", 1) == image.header.get("EXTVER", 1)
        ]
    return [f"{path}[{hdu.number}]" for hdu in found]


def _bad_pixels(mask: Image, pixels: np.ndarray, name: str) -> np.ndarray:
    bits = np.nan_to_num(mask.pixels, nan=1).astype(np.int64)
    if named := [mask.header[f"MP_{word}"] for word in _BAD_BITS if f"MP_{word}" in mask.header]:
        return bits & sum(1 << int(bit) for bit in set(named)) != 0
    # A bit that covers most of the bright pixels marks sources, or good pixels, and not faults.
    bright = bits[pixels >= np.nanquantile(pixels[::4, ::4], 1 - _BRIGHT_SHARE)]
    present = [bit for bit in range(63) if np.bitwise_or.reduce(bits, axis=None) >> bit & 1]
    passed = [bit for bit in present if np.mean(bright >> bit & 1) > 0.6]
    if passed:
        console.warn(f"{name}: the bits {passed} cover most bright pixels, so they are not taken to mark faults.")
    return bits & sum(1 << bit for bit in present if bit not in passed) != 0
