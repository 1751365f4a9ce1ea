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
from keras_selfish.sky.files.masks import bad_pixels, overflowed

_ENDING = r"\.(fits?|fts)(\.(gz|fz|bz2))?"
_MASKS = ("mask", "msk", "dq", "bpm", "flag", "flags")
# What the values are raised to for a variance. Only its shape across the frame is used, so weights serve too.
_POWERS = {"var": 1, "variance": 1, "noise": 2, "rms": 2, "sigma": 2, "err": 2, "unc": 2}
_WEIGHTS = ("weight", "wt", "wht", "wgt", "ivar", "invvar")
_POWERS |= dict.fromkeys(_WEIGHTS, -1)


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
    # Now, since resampling would blend a template's saturated pixels into their neighbours.
    pixels[(pixels >= image.exposure.saturation) | overflowed(pixels)] = np.nan
    for oddity in image.oddities:
        console.warn(f"{spec} has {oddity}")
    masks = [str(beside[word]) for word in _MASKS if word in beside] or _inside(spec, image, _MASKS)
    for name in masks[:1]:
        pixels[bad_pixels(_plane(name, spec, pixels.shape), image, Path(name).name)] = np.nan
        used.append(f"the mask {Path(name).name}")
    noises = [(str(beside[word]), _POWERS[word]) for word in _POWERS if word in beside]
    noises += [(name, -1) for name in _inside(spec, image, _WEIGHTS)]
    for name, stated in noises[: variance is None]:
        values = _plane(name, spec, pixels.shape).pixels
        power = 1 if stated < 0 and _are_variances(values, image) else stated
        with np.errstate(all="ignore"):
            variance = np.where(values > 0, values**power, np.nan)
        used.append(Path(name).name + ", which holds variances" * (power != stated))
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


def _inside(spec: str | Path, image: Image, names: tuple[str, ...]) -> list[str]:
    path = split_spec(spec)[0]
    with hdus.unpacked(path) as file:
        found = [
            hdu
            for hdu in hdus.walk(file)
            if hdu.name.lower() in names
            and tuple(hdu.axes[1::-1]) == image.pixels.shape
            and hdu.header.get("EXTVER", 1) == image.header.get("EXTVER", 1)
        ]
    return [f"{path}[{hdu.number}]" for hdu in found]


def _are_variances(values: np.ndarray, image: Image) -> bool:
    """Pan-STARRS calls its variances weights. They rise on the stars, which no true weight does."""
    if str(image.header.get("FPA.TELESCOPE", "")).startswith("PS"):
        return True
    bright = values[image.pixels >= np.nanquantile(image.pixels[::4, ::4], 0.999)]
    usual = values[::4, ::4][values[::4, ::4] > 0]
    return bool(usual.size and (bright > 0).any() and np.median(bright[bright > 0]) > 1.2 * np.quantile(usual, 0.9))
