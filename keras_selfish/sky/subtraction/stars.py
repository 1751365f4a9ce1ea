"""The objects that two frames share, which of them are stars, and the PSF that those show."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from keras_selfish.sky.images.heatmaps import find_peaks
from keras_selfish.sky.subtraction import psf_model, surfaces
from keras_selfish.sky.subtraction.filters import band_pass, bell, convolve, sample, spread, squared_radii
from keras_selfish.sky.subtraction.plane import Plane
from keras_selfish.sky.subtraction.psf import NARROWEST, stamps
from keras_selfish.sky.subtraction.psf_model import VARIETY, WIDEST, PsfModel

_MOST_OBJECTS, _MOST_STARS = 300, 80
_PRECISE = 0.06  # the relative error of a width that tells a star from a galaxy
_LOCUS_WIDTH = 0.11  # in the logarithm of the FWHM, within which stars bunch
_TIGHT = 0.035  # their scatter, where they are stars and not knots of galaxies
_MODEL_ERROR = 0.02  # share of a pixel's light that no profile explains
_SHAPE_PRIOR = np.array([1, 0.15, 0.1, 0.3, 0.3, 0.2, 0.2, 0.1, 0.1])
_CHANGE_PRIOR = np.array([0.03, 0.03, 0.015, 0.015, 0.015])[:, None]  # of the other terms of a quadratic


@dataclass(frozen=True)
class Objects:
    """Strongest first."""

    positions: np.ndarray
    widths: np.ndarray  # FWHM in pixels
    errors: np.ndarray  # relative, of those

    def __getitem__(self, which: np.ndarray | slice) -> "Objects":
        return Objects(self.positions[which], self.widths[which], self.errors[which])

    def __len__(self) -> int:
        return len(self.widths)


def shared_objects(science: Plane, template: Plane) -> Objects:
    """What only one frame shows is neither a star to measure nor a help in matching."""
    cleaned = _middle_of_three(_middle_of_three(science.pixels).T).T  # lone pixels and tracks are no objects
    band = convolve(cleaned, band_pass(1.5, 5))
    found = find_peaks(band / (spread(band[::3, ::3][science.usable[::3, ::3]]) + 1e-3), 6, radius=4)[0]
    seen = convolve(template.pixels, bell(1.5))
    there = stamps(seen, found, 1).max(axis=(1, 2)) > 3 * spread(seen[::3, ::3][template.usable[::3, ::3]])
    whole = stamps(science.usable & template.usable, found, 2).all(axis=(1, 2))
    objects = measure_widths(science, found[there & whole][:_MOST_OBJECTS])
    # Noise breaks the top of a broad object into several peaks, whose fits then meet.
    apart = np.linalg.norm(objects.positions[:, None] - objects.positions, axis=2)
    return objects[~np.tril(apart < objects.widths / 2, -1).any(axis=1)]


def measure_widths(plane: Plane, positions: np.ndarray) -> Objects:
    """By fitting a round profile. The error is infinite where that fails."""
    widths, errors, positions = _half_widths(plane.pixels, positions), np.zeros(len(positions)), positions.copy()
    radii = np.array([5, 8, 13, 21, 34])[np.digitize(1.6 * widths, [5, 8, 13, 21])]
    for radius in np.unique(radii).tolist():
        which = radii == radius
        fit, shapes = _StampFit(plane, positions[which], radius), psf_model.round_shapes(widths[which])
        for _ in range(6):
            precision, pull = fit.step(shapes, 4)
            shapes[:, 0] += (pull[:, 0] / (precision[:, 0, 0] + 1)).clip(-0.3, 0.3)
            shapes = psf_model.bounded(shapes)
        positions[which], widths[which] = fit.positions, np.exp(shapes[:, 0])
        errors[which] = np.where(fit.flux > 0, 1 / np.sqrt(precision[:, 0, 0].clip(1e-9)), np.inf)
    return Objects(positions, widths, np.where(widths > 1.05 * NARROWEST, errors, np.inf))


def broadening(objects: Objects, template: Plane) -> float:
    """How many times as wide the narrower of the objects are in the template."""
    own = objects[np.isfinite(objects.errors)][:40]
    other = measure_widths(template, own.positions)
    errors = np.hypot(own.errors, other.errors)
    precise = np.flatnonzero(errors <= max(2 * _PRECISE, errors.min(initial=np.inf)))
    narrow = precise[np.argsort((own.widths * other.widths)[precise])[: max(3, len(precise) // 2)]]
    return float(np.median(other.widths[narrow] / own.widths[narrow])) if len(narrow) else 1.0


def measure_psf(plane: Plane, objects: Objects) -> tuple[PsfModel, np.ndarray, float]:
    """The PSF, the places of the stars, and the variance that a unit of their light adds.

    Stars are the narrowest objects that agree in width. Without any, the PSF is a guess from the sharpest objects.
    """
    frame, precise = plane.pixels.shape, objects[objects.errors < _PRECISE]
    width = np.quantile(precise.widths, 0.03) if len(precise) else objects.widths[objects.errors.argmin()]
    guess = PsfModel.guessed(float(width), frame), np.empty((0, 2)), plane.shot
    if (is_star := _locus(objects, frame)) is None:
        return guess
    stars = objects[is_star & (objects.errors < _PRECISE)][:_MOST_STARS]
    start = PsfModel.guessed(float(np.median(stars.widths)), frame).factors
    fit = _StampFit(plane, stars.positions, math.ceil(4 * np.median(stars.widths)))
    places, shapes = surfaces.terms(stars.positions, frame), psf_model.round_shapes(stars.widths)
    prior, scatter = np.vstack([_SHAPE_PRIOR, _CHANGE_PRIOR * VARIETY]), 0.01
    for _ in range(5):
        precision, pull = fit.step(shapes, 12)
        relative = pull + np.einsum("kmn,kn->km", precision, shapes - start[0])
        change, weights = surfaces.fit_quadratics(precision, relative, places, scatter * VARIETY, prior)
        shapes = psf_model.bounded(start[0] + places @ change)
        # Each star's own width, with the rest of its shape as the model has it.
        sharpness = precision[:, 0, 0].clip(1e-9)
        off = (relative[:, 0] - np.einsum("kn,kn->k", precision[:, 0], shapes - start[0])) / sharpness
        scatter = _scatter(off, sharpness**-0.5)
    if scatter > 2 * _TIGHT:
        return guess
    doubt = math.hypot(scatter, math.sqrt(3 / np.sum(weights / (scatter**2 + 1 / sharpness))))
    fit.step(shapes, 4)
    psf = PsfModel(start + change, frame, len(stars), doubt, fit.mean_misfit(shapes, weights))
    # A round profile would put a lopsided star elsewhere than the search does.
    every = _StampFit(plane, objects.positions[is_star], math.ceil(psf.fwhm) + 1)
    for _ in range(3):
        every.step(psf.shapes(every.positions), 4)
    return psf, every.positions, fit.shot()


class _StampFit:
    """Gauss-Newton steps on the stamps of many objects at once. Each has its own flux, place and sky."""

    def __init__(self, plane: Plane, positions: np.ndarray, radius: int) -> None:
        self._corners, self._radius, self._shot = np.rint(positions), radius, plane.shot
        self._values, self._known = (stamps(one, positions, radius) for one in (plane.pixels, plane.usable))
        self._sky = sample(plane.variance, positions)[:, None, None]
        self.positions, self.flux = positions.copy(), np.zeros(len(positions))
        self._light = ndimage.uniform_filter(self._values, (1, 3, 3)).clip(0)
        self._misfit, self._weights = np.zeros((2, *self._values.shape))

    def step(self, shapes: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The normal equations for a change of the first `count` - 3 numbers of each shape."""
        modes = psf_model.render(shapes, self.positions - self._corners, self._radius, count)
        design = np.concatenate([np.ones_like(modes[:, :1]), modes], axis=1).reshape(len(modes), count + 1, -1)
        variance = self._sky + self._shot * self._light + np.square(_MODEL_ERROR * self._light)
        # Neighbours and cosmic rays lose their say.
        weights = self._known / variance / (1 + self._misfit**2 / (9 * variance + np.square(0.3 * self._light)))
        self._weights = weights
        design, values = design.astype(float), self._values.reshape(len(modes), -1, 1)
        weighted = design * weights.reshape(len(modes), 1, -1)
        normal, given = weighted @ design.transpose(0, 2, 1) + 1e-14 * np.eye(count + 1), weighted @ values
        own = np.linalg.solve(normal[:, :4, :4], np.concatenate([given[:, :4], normal[:, :4, 4:]], axis=2))
        self.flux = own[:, 1, 0]
        scale = np.abs(self.flux)[:, None] + 1e-9
        moved = self.positions + (own[:, 2:, 0] / scale).clip(-1, 1)
        self.positions = moved.clip(self._corners - self._radius / 2, self._corners + self._radius / 2)
        self._misfit = self._values - (own[:, None, :, 0] @ design[:, :4]).reshape(self._values.shape)
        self._light = (scale[..., None] * modes[:, 0]).clip(0)
        reduced = np.concatenate([given[:, 4:], normal[:, 4:, 4:]], axis=2) - normal[:, 4:, :4] @ own
        return reduced[:, :, 1:] * scale[..., None] ** 2, reduced[:, :, 0] * scale

    def mean_misfit(self, shapes: np.ndarray, trust: np.ndarray) -> np.ndarray:
        """For unit flux, and only as far as it stands out of the noise."""
        offsets, flux = self._corners - self.positions, self.flux[:, None, None].clip(1e-9)
        weights = self._weights * trust[:, None, None] * flux**2
        total = weights.sum(axis=0)
        misfits = psf_model.shifted(self._misfit * self._known / flux, offsets, self._radius)
        profile = psf_model.render(np.median(shapes, axis=0)[None], np.zeros((1, 2)), self._radius, 1)[0, 0]
        mean = np.sum(weights * misfits, axis=0) / (total + (0.05 * np.abs(profile) + 1e-12) ** -2)
        return mean - mean.sum() * profile / profile.sum()

    def shot(self) -> float:
        """From how much rougher the misfit is on the stars than beside them, drawn towards what the file implies."""
        rough = np.diff(np.diff(self._misfit, 2, axis=1), 2, axis=2)
        light = self._light[:, 1:-1, 1:-1]
        known = ndimage.minimum_filter(self._known, (1, 3, 3))[:, 1:-1, 1:-1]
        lit, dark = known & (light > 3) & (light < 100), known & (light < 1)
        if not lit.any() or not (level := spread(rough[dark])):
            return self._shot
        steps = np.linspace(-3, 3, 61)
        variance = 1 + self._shot * np.exp(steps)[:, None] * light[lit]
        cost = np.log(variance) / 2 + 15.5 * np.log1p(np.square(rough[lit] / level) / variance / 30)
        # The filter ties about four pixels together.
        return self._shot * math.exp(steps[np.argmin(cost.sum(axis=1) / 4 + steps**2 / (2 * 0.5**2))])


def _locus(objects: Objects, frame: tuple[int, ...]) -> np.ndarray | None:
    """Which objects are stars."""
    sizes, precise = np.log(objects.widths), (objects.errors < _PRECISE) & (objects.widths < WIDEST)
    ordered = np.sort(sizes[precise])
    bunched = np.searchsorted(ordered, ordered + _LOCUS_WIDTH) - np.arange(len(ordered))
    if not len(starts := ordered[bunched >= max(3, round(0.08 * len(ordered)))]):
        return None
    middle = starts[0] + _LOCUS_WIDTH / 2
    for _ in range(3):
        middle = np.median(ordered[np.abs(ordered - middle) < _LOCUS_WIDTH])
    off, places, reach = sizes - middle, surfaces.terms(objects.positions, frame), _LOCUS_WIDTH
    for _ in range(4):
        near = precise & (np.abs(off) < reach)
        if near.sum() < 2:
            return None
        precision = objects.errors[near, None] ** -2.0
        surface = surfaces.fit_quadratics(
            precision[..., None],
            precision * (sizes[near, None] - middle),
            places[near],
            np.array([0.02]),
            np.vstack([[1], _CHANGE_PRIOR]),
        )[0]
        off = sizes - middle - places @ surface[:, 0]
    scatter = _scatter(off[near], objects.errors[near])
    if near.sum() < 0.5 * precise.sum() and scatter > _TIGHT:
        return None
    return np.abs(off) < np.minimum(3 * np.hypot(objects.errors, max(scatter, 0.015)), 2 * _LOCUS_WIDTH)


def _scatter(values: np.ndarray, errors: np.ndarray) -> float:
    """What their errors leave unexplained of the values' scatter about 0, with heavy tails."""
    tried = np.geomspace(0.003, 0.1, 25)
    variance = tried[:, None] ** 2 + errors**2
    cost = np.sum(np.log(variance) / 2 + 2.5 * np.log1p(values**2 / variance / 4), axis=1)
    return float(tried[np.argmin(cost + np.log(tried / 0.015) ** 2 / 2)])


def _half_widths(image: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Twice the radius at which the mean of a ring has fallen half way to the lowest."""
    reach = round(WIDEST)
    rings = np.rint(np.sqrt(squared_radii(reach))).ravel() == np.arange(reach + 1)[:, None]
    profiles = stamps(image, positions, reach).reshape(-1, rings.shape[1]) @ (rings.T / rings.sum(axis=1))
    half = (profiles[:, :1] + profiles.min(axis=1, keepdims=True)) / 2
    return (2.0 * np.argmax(profiles <= half, axis=1) - 1).clip(2, WIDEST)


def _middle_of_three(image: np.ndarray) -> np.ndarray:
    padded = np.pad(image, ((1, 1), (0, 0)), "edge")
    return np.clip(image, np.minimum(padded[:-2], padded[2:]), np.maximum(padded[:-2], padded[2:]))
