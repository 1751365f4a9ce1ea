"""A science frame and its template, on one pixel grid."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from keras_selfish import console
from keras_selfish.data.problems import Problems
from keras_selfish.errors import InputError
from keras_selfish.sky.files import world
from keras_selfish.sky.files.fill import filled
from keras_selfish.sky.files.fits import Image, read_image
from keras_selfish.sky.images import alignment
from keras_selfish.sky.images.alignment import Mismatch
from keras_selfish.sky.images.heatmaps import find_peaks
from keras_selfish.sky.images.normalise import normalise
from keras_selfish.sky.images.pairs import size_text

SAME_GRID = 0.05  # pixels; resampling for less would only blur the template
CHECKED_SIDE = 1024  # stars are compared in the middle of a larger frame
REGISTER_HINT = "--register finds the template's offset from the stars."


def read_frames(
    science_spec: str | Path,
    template_spec: str | Path,
    register: bool = False,
    read: Callable[[str | Path], Image] | None = None,
) -> tuple[Image, Image]:
    """Both frames on the science frame's grid, with one WCS. The science pixels are never resampled.

    With `register`, the template's offset comes from the stars, and only its scale and orientation from its WCS.
    """
    problems, images = Problems(), []
    for spec in (science_spec, template_spec):
        with problems.catching():
            images.append((read or read_frame)(spec))
    problems.raise_if_any()
    science, template = images
    shape, pixels = science.pixels.shape, template.pixels
    if _differ(bands := (science.exposure.band, template.exposure.band)):
        console.warn(
            f"{science_spec} is in the band {bands[0]}, but {template_spec} is in {bands[1]}. Objects of unusual "
            "colour will look like new sources."
        )

    if register:
        pixels = _register(template, science, template_spec)
    elif science.wcs and template.wcs:
        if shape != pixels.shape or alignment.wcs_offset(science.wcs, template.wcs, shape)[0] > SAME_GRID:
            if read is None:  # a scan would say it for every night
                console.say(f"Reprojecting {template_spec} onto the grid of {science_spec}")
            pixels = _resample(template, science, np.zeros(2))
    elif shape != pixels.shape:
        raise InputError(
            f"{science_spec} is {size_text(shape)} pixels but {template_spec} is {size_text(pixels.shape)}, and they "
            f"do not both have a celestial WCS. {REGISTER_HINT}"
        )
    if (np.isnan(science.pixels) | np.isnan(pixels)).all():
        raise InputError(_why_nothing_is_shared(science, template, f"{science_spec} and {template_spec}"))

    stars = alignment.compare_stars(*_middles(science.pixels, pixels))
    if register and stars is not True:
        raise InputError(f"no shift puts the stars of {template_spec} on those of {science_spec}")
    if isinstance(stars, Mismatch) and stars.certain:
        hint = f" {REGISTER_HINT}" if stars.turn == "shifted" else ""
        raise InputError(f"{template_spec} is {stars}, as {stars.stars} stars show.{hint}")
    if isinstance(stars, Mismatch) and stars.likely:
        console.warn(f"{template_spec} may be {stars}; look at the cutouts")
    text = science.wcs_text if science.wcs else template.wcs_text if template.wcs and not register else ""
    exposure = template.exposure
    if pixels is not template.pixels:
        zoom = world.pixel_size(template.wcs) / world.pixel_size(science.wcs) if science.wcs and template.wcs else 1
        exposure, template = exposure.resampled(zoom), replace(template, variance=None)
    return replace(science, wcs_text=text), replace(template, pixels=pixels, wcs_text=text, exposure=exposure)


def read_frame(spec: str | Path) -> Image:
    """One frame. Its filled areas are masked now, since resampling would blend them into the sky."""
    image = read_image(spec)
    image.pixels[filled(image.pixels)] = np.nan
    for oddity in image.oddities:
        console.warn(f"{spec} has {oddity}")
    return image


def _differ(bands: tuple[str, str]) -> bool:
    """One band has many spellings, such as r, rp, r', SDSS_r and ZTF r."""
    survey = r"^(ztf|sdss|sloan|hsc|ps1|lsst|des|bessell?|johnson|cousins|z(?=[gri]$))[ _-]*"
    first, second = (re.sub(r"(?<=^[a-z])(p|2|'|[ _.-].*)$", "", re.sub(survey, "", one.lower())) for one in bands)
    return bool(first and second and first != second)


def _why_nothing_is_shared(science: Image, template: Image, names: str) -> str:
    if not (science.wcs and template.wcs) or np.isnan(science.pixels).all() or np.isnan(template.pixels).all():
        return f"{names} have no pixel that is unmasked in both"
    first, second = (world.unit_vectors(world.to_sky(image.wcs, _centre(image)[None])) for image in (science, template))
    apart = 60 * np.degrees(2 * np.arcsin(min(np.linalg.norm(first - second) / 2, 1)))
    return (
        f"{names} do not overlap: by their WCS, their centres are {apart:.3g} arcmin apart. A frame that was cropped "
        f"may have kept its old CRPIX. {REGISTER_HINT}"
    )


def _register(template: Image, science: Image, name: str | Path) -> np.ndarray:
    """Lay the template's centre on the science frame's, then move it to where they correlate best."""
    centre = _centre(template)
    if science.wcs and template.wcs:
        centre = world.to_pixels(science.wcs, world.to_sky(template.wcs, centre[None]))[0]
    if np.isnan(centre).any():
        raise InputError(f"by its WCS, {name} is in another part of the sky")
    offset = np.rint(centre - _centre(science))
    middles = _middles(science.pixels, _resample(template, science, offset))
    matches = [match for scale in alignment.binnings(middles.shape[1:]) if (match := _correlate(middles, scale))]
    if not matches:
        raise InputError(f"{name} and the science frame have no stars to register by")
    offset += max(matches, key=lambda match: match[0])[1]
    console.say(f"Moving {name} by ({-offset[0]:.2f}, {-offset[1]:.2f}) pixels, to match the stars")
    return _resample(template, science, offset)


def _correlate(pair: np.ndarray, scale: int) -> tuple[float, np.ndarray] | None:
    """How far the best match stands above the others, and its offset."""
    from scipy import signal

    fixed, moving = np.arcsinh([alignment.sharpen(image, scale) for image in pair])
    correlation = signal.correlate(moving, fixed, method="fft")
    peaks, heights = find_peaks(correlation, floor=0)
    return (heights[0] / correlation.std(), peaks[0] - (np.array(fixed.shape[::-1]) - 1)) if len(peaks) else None


def _resample(template: Image, science: Image, offset: np.ndarray) -> np.ndarray:
    """The template at each science pixel plus `offset`, (x, y)."""
    shape = science.pixels.shape
    if not (science.wcs and template.wcs):
        return ndimage.affine_transform(template.pixels, np.eye(2), offset[::-1], shape, order=1, cval=np.nan)
    from reproject import reproject_adaptive, reproject_interp

    # Interpolation would skip over the pixels of a much finer template, and so lose its depth.
    finer = world.pixel_size(science.wcs) > 1.5 * world.pixel_size(template.wcs)
    return (reproject_adaptive if finer else reproject_interp)(
        (template.pixels, template.wcs),
        world.parse_wcs(world.cut_wcs(science.wcs_text, offset)),
        shape_out=shape,
        return_footprint=False,
        block_size=(1024, 1024) if science.pixels.size > 2**22 else None,
    )


def _centre(image: Image) -> np.ndarray:
    return (np.array(image.pixels.shape[::-1]) - 1) / 2


def _middles(science: np.ndarray, template: np.ndarray) -> np.ndarray:
    """The middle of each frame, normalised, and masked where either is."""
    margins = [max(length - CHECKED_SIDE, 0) // 2 for length in science.shape]
    middle = tuple(slice(margin, length - margin) for margin, length in zip(margins, science.shape, strict=True))
    pair = np.stack([normalise(science[middle]), normalise(template[middle])])
    pair[:, np.isnan(pair).any(axis=0)] = np.nan
    return pair
