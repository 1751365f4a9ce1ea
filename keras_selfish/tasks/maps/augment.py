"""Augmentation of (B, H, W, C) batches."""

from collections.abc import Callable, Sequence

import numpy as np

from keras_selfish.sky.images import heatmaps
from keras_selfish.sky.sources.flux import expected_error
from keras_selfish.sky.sources.injection import add_artefact, add_source
from keras_selfish.sky.subtraction.psf import Psf

_FADE_SHARE = 0.4  # of cutouts
_FADE_RADIUS = 2.5  # pixels
_TRAIL_PSF = Psf(2.5)
_INJECTED_SNR = (6, 100)
_HOSTED_SHARE = 0.4
_SHOT_NOISE = 0.03  # variance per unit of signal, both in sky noise
_DEPTH_SPREAD = 0.1
_MOST_NOISE = 1.2  # that is added, in units of an image's own; a third of the images get none


def orientations(images: np.ndarray) -> int:
    """How many flips keep the shape."""
    return 8 if images.shape[1] == images.shape[2] else 4


def flip(images: np.ndarray, way: int) -> np.ndarray:
    flipped = images[:, :: -1 if way & 1 else 1, :: -1 if way & 2 else 1]
    return flipped.swapaxes(1, 2) if way & 4 else flipped


def unflip(images: np.ndarray, way: int) -> np.ndarray:
    return flip(flip(images, way & 4), way & 3)


def over_flips(predict: Callable[[np.ndarray], np.ndarray], images: np.ndarray) -> np.ndarray:
    """The mean prediction over all orientations."""
    ways = orientations(images)
    return np.divide(sum(unflip(predict(flip(images, way)), way) for way in range(ways)), np.float32(ways))


def jumble(
    inputs: np.ndarray, targets: np.ndarray, ways: int, shift: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Flip each row in one of the first `ways`, and shift it by up to the share `shift` of each side. Zeros move in."""
    both = np.concatenate([inputs, targets], axis=-1, dtype=np.float32)
    moved = np.zeros_like(both)
    sides = np.array(both.shape[1:3])
    reach = np.floor(shift * sides + 0.5).astype(int)
    draws = zip(rng.integers(ways, size=len(both)), rng.integers(-reach, reach + 1, (len(both), 2)), strict=True)
    for row, (way, offsets) in enumerate(draws):
        moved[row][_kept(offsets, sides)] = flip(both[row : row + 1], way)[0][_kept(-offsets, sides)]
    return moved[..., : inputs.shape[-1]], moved[..., inputs.shape[-1] :]


def vary_sky(pairs: np.ndarray, heat: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Science and template at other depths, and in some a star that was brighter in the template.

    A star that faded is no transient, but it makes its neighbours look brighter, and a catalogue lists none.
    """
    varied = pairs * rng.lognormal(0, _DEPTH_SPREAD, (len(pairs), 1, 1, 1)).astype(np.float32)
    lines, columns = np.ogrid[: pairs.shape[1], : pairs.shape[2]]
    for row in np.flatnonzero(rng.random(len(pairs)) < _FADE_SHARE):
        template = varied[row, ..., 1]
        chances = np.cumsum(np.clip(template - 3, 0, 60) ** 2)
        y, x = np.unravel_index(np.searchsorted(chances, rng.random() * float(chances[-1])), template.shape)
        star = np.minimum(1, 2 * np.exp(-((lines - y) ** 2 + (columns - x) ** 2) / (2 * _FADE_RADIUS**2)))
        if np.sum(star * heat[row, ..., 0]) < 0.3:
            template *= 1 + np.exp(rng.uniform(-1.5, 1)) * star * (template > 2)
    # Fresh noise makes faint sources of bright ones. Both images keep one scale, or their flux ratio would be lost.
    extra = rng.uniform(-_MOST_NOISE / 2, _MOST_NOISE, (len(pairs), 1, 1, 2)).clip(0).astype(np.float32)
    noise = extra * rng.standard_normal(pairs.shape, np.float32) * (pairs != 0)
    return (varied + noise) / np.sqrt(1 + extra[..., :1] ** 2)


def add_sources(
    pairs: np.ndarray, heat: np.ndarray, psfs: Sequence[Psf | None], sigma: float, rng: np.random.Generator
) -> None:
    """A point source in each science image that has a PSF, and in its heat map. Some lie on the template's light."""
    for science, template, target, psf in zip(pairs[..., 0], pairs[..., 1], heat[..., 0], psfs, strict=True):
        if psf is None or not (seen := science != 0).any():
            continue
        light = np.clip(template - 2, 0, 30) if rng.random() < _HOSTED_SHARE else 0
        chances = np.cumsum((light + 0.01) * seen * (target < 0.01))
        pixel = np.unravel_index(np.searchsorted(chances, rng.random() * float(chances[-1])), science.shape)
        position = pixel[::-1] + rng.uniform(-0.49, 0.49, 2)
        flux = np.exp(rng.uniform(*np.log(_INJECTED_SNR))) * expected_error(science, psf, position)
        add_source(science, psf, position, flux, _SHOT_NOISE, rng)
        science *= seen
        peak = heatmaps.render(position, science.shape, sigma)
        np.maximum(target, peak * (peak > 1e-6), out=target)


def add_artefacts(pairs: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """A cosmic ray or a hot pixel in that share of the science images. Gold seldom shows one."""
    for row in np.flatnonzero(rng.random(len(pairs)) < share) if share else ():
        place = rng.uniform(0, 1, 2) * (pairs.shape[2] - 1, pairs.shape[1] - 1)
        add_artefact(pairs[row, ..., 0], _TRAIL_PSF, place, rng)
    return pairs


def _kept(offsets: np.ndarray, sides: np.ndarray) -> tuple[slice, ...]:
    return tuple(slice(max(offset, 0), side + min(offset, 0)) for offset, side in zip(offsets, sides, strict=True))
