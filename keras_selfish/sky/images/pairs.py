"""One row of a transient table as the model sees it: a checked, normalised pair of cutouts."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from keras_selfish import limits
from keras_selfish.errors import InputError
from keras_selfish.sky.files import world
from keras_selfish.sky.files.exposure import Exposure
from keras_selfish.sky.files.fits import Image, read_image
from keras_selfish.sky.images import alignment
from keras_selfish.sky.images.alignment import Mismatch
from keras_selfish.sky.images.heatmaps import find_peaks
from keras_selfish.sky.images.normalise import MAX_SIGMA, normalise_with_levels
from keras_selfish.sky.images.photometry import matched_template, template_scale

ALIGN_HINT = "`keras-selfish cutout` aligns frames that have a WCS"
_MATCH_ERROR = 0.2  # of the template's light in a pixel, which is a few percent of a star's flux


@dataclass(frozen=True)
class Pair:
    pixels: np.ndarray  # (H, W, 2) science and template, both NaN where either is masked
    noises: tuple[float, ...]  # what each was divided by
    wcs_text: str  # empty unless it is usable
    wcs_agrees: bool  # both images have a WCS, and it is the same
    stars: Mismatch | bool  # see `alignment.compare_stars`
    oddities: tuple[str, ...] = ()  # see `Image.oddities`
    exposure: Exposure = field(default_factory=Exposure)  # of the science image, as are the two below
    sky: float = np.nan
    variance: np.ndarray | None = None  # (H, W) in units of the noise squared, 0 where unknown
    anchor: tuple[float, ...] = (np.nan,) * 5  # see `Observations.anchor`
    template_scale: float = np.nan  # see `Observations.template_scale`
    difference: np.ndarray | None = None  # see `Observations.difference`


def read_cutout(spec: Path) -> Image:
    image = read_image(spec, np.float64, limits.MAX_MODEL_SIDE**2, variance=True)
    limits.check_count(spec, max(image.pixels.shape), limits.MAX_MODEL_SIDE, "pixels along a side")
    return image


def make_pair(science: Image, template: Image) -> Pair:
    shape = science.pixels.shape
    if shape != template.pixels.shape:
        raise InputError(
            f"the science image is {size_text(shape)} pixels but the template is {size_text(template.pixels.shape)}; "
            + ALIGN_HINT
        )
    if science.wcs and template.wcs and science.wcs_text != template.wcs_text:
        offset, mirrored = alignment.wcs_offset(science.wcs, template.wcs, shape)
        if offset > alignment.WCS_TOLERANCE:
            apart = f"up to {offset:.1f} pixels apart" if np.isfinite(offset) else "in different parts of the sky"
            cause = "flipped" if mirrored else "misaligned"
            raise InputError(f"the template is {cause}: by their WCS the two images are {apart}; {ALIGN_HINT}")

    pair = join(science, template)
    stars = alignment.compare_stars(pair.pixels[..., 0], pair.pixels[..., 1])
    if isinstance(stars, Mismatch) and stars.certain:
        raise InputError(f"the template is {stars}, as {stars.stars} stars show")
    return replace(pair, stars=stars)


def join(science: Image, template: Image, difference: Image | None = None) -> Pair:
    """Images that are known to share a grid. A `difference` is in the science image's unit."""
    images, skies, noises = zip(*(normalise_with_levels(image.pixels) for image in (science, template)), strict=True)
    pixels = np.stack(images, axis=-1)
    pixels[np.isnan(pixels).any(axis=-1)] = np.nan
    text = next((image.wcs_text for image in (science, template) if image.wcs), "")
    oddities = tuple(dict.fromkeys(science.oddities + template.oddities))
    variance = None
    if science.variance is not None and noises[0] > 0:
        variance = np.nan_to_num(science.variance / noises[0] / noises[0]).clip(0, MAX_SIGMA**2).astype(np.float32)
    agree = bool(science.wcs and template.wcs)
    scale = template_scale(science.exposure, template.exposure)
    pair = Pair(pixels, noises, text, agree, False, oddities, science.exposure, skies[0], variance)
    pair = replace(pair, template_scale=scale)
    if noises[0] > 0 and difference is not None:
        return replace(pair, difference=_in_sigmas(difference.pixels, noises[0]))
    psfs = template.exposure.psf, science.exposure.psf
    if noises[0] > 0 and scale > 0 and psfs[0] is not None and psfs[1] is not None:
        return _subtracted(pair, matched_template(images[1], psfs[0], psfs[1]) * scale * noises[1] / noises[0])
    return pair


def _subtracted(pair: Pair, static: np.ndarray) -> Pair:
    """Stated PSFs match less well than a survey's own kernel, so the variance grows with the subtracted light."""
    variance = np.ones_like(static) if pair.variance is None else np.where(pair.variance > 0, pair.variance, 1)
    variance = (variance + np.square(_MATCH_ERROR * static)).astype(np.float32)
    difference = pair.pixels[..., 0] - static
    known = difference[np.isfinite(difference)]
    level = np.median(known) if len(known) else 0  # a host biases the sky of each image by itself
    return replace(pair, difference=_in_sigmas(difference - level, 1), variance=variance)


def _in_sigmas(pixels: np.ndarray, noise: float) -> np.ndarray:
    return np.nan_to_num(pixels / noise, posinf=0, neginf=0).clip(-MAX_SIGMA, MAX_SIGMA).astype(np.float32)


def window_of(pair: Pair, corner: np.ndarray, size: np.ndarray) -> Pair:
    """The part of `size` from the pixel `corner`, both as x and y. The sky and noise stay those of the whole."""
    window = np.s_[corner[1] : corner[1] + size[1], corner[0] : corner[0] + size[0]]
    return replace(
        pair,
        pixels=pair.pixels[window],
        wcs_text=world.cut_wcs(pair.wcs_text, corner),
        exposure=replace(pair.exposure, offset=tuple(corner + pair.exposure.offset)),
        variance=None if pair.variance is None else pair.variance[window],
        difference=None if pair.difference is None else pair.difference[window],
    )


def target_positions(spec: Path, shape: tuple[int, ...]) -> np.ndarray:
    """The sources (K, 2) in a label image: the peaks of a heat map, or the middles of a mask's patches."""
    label = np.nan_to_num(read_cutout(spec).pixels)
    if label.shape != shape:
        raise InputError(f"{spec} is {size_text(label.shape)} pixels but the science image is {size_text(shape)}")
    label -= max(label.min(), 0)
    whole_numbers = np.array_equal(label, np.rint(label))
    positions, _ = find_peaks(label, floor=0.5 if whole_numbers else 0.1 * max(label.max(), 0))
    if len(positions) > max(label.size / 64, 4):
        raise InputError(f"{spec} has {len(positions)} peaks; a label image is zero away from its sources")
    return positions


def size_text(shape: tuple[int, ...]) -> str:
    return f"{shape[1]}×{shape[0]}"
