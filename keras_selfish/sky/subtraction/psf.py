"""The image of a point source, as a Moffat profile, and its measurement from a frame's stars."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, optimize

from keras_selfish.sky.images.heatmaps import find_peaks

NARROWEST, WIDEST = 1.0, 14.0  # FWHM in pixels
USUAL_BETA = 3.5
_REACH = 5  # FWHM; a source's flux is what lies within it
_TRIED_STARS, _SHAPED_STARS = 100, 15
_LEAST_SNR = 12
_LOCUS_WIDTH = 1.12  # the ratio of FWHM within which stars bunch
_TIGHT = 0.035  # their scatter, where they are stars and not knots of galaxies


@dataclass(frozen=True)
class Psf:
    """As the pixels record it."""

    fwhm: float  # pixels
    beta: float = USUAL_BETA  # lower for broader wings
    shear: tuple[float, float] = (0.0, 0.0)
    stars: int = 0  # that agree on it; 0 if it is a guess
    share: float = 1.0  # of a star's light that the profile holds; the rest is in broader wings

    def at(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """The share of the flux in the pixels at these offsets from the source."""
        (first, second), core = self.shear, self.fwhm**2 / (4 * (2 ** (1 / self.beta) - 1))
        radii = ((1 - first) * dx**2 + (1 + first) * dy**2 - 2 * second * dx * dy) / math.sqrt(1 - first**2 - second**2)
        within = 1 - (1 + (_REACH * self.fwhm) ** 2 / core) ** (1 - self.beta)
        return self.share * (self.beta - 1) / (math.pi * core * within) * (1 + radii / core) ** -self.beta

    def stamp(self, radius: int, dx: float = 0.0, dy: float = 0.0) -> np.ndarray:
        """Of side 2 × `radius` + 1, with the source that far from the middle."""
        offsets = np.arange(-radius, radius + 1.0)
        return self.at(offsets - dx, offsets[:, None] - dy)

    def wider(self, factor: float) -> "Psf":
        return dataclasses.replace(self, fwhm=max(NARROWEST, self.fwhm * factor))


def stamps(image: np.ndarray, positions: np.ndarray, radius: int) -> np.ndarray:
    """(K, S, S) around the pixels nearest to `positions` (K, 2), with zeros beyond the image."""
    offsets, (height, width) = np.arange(-radius, radius + 1), image.shape
    columns, lines = (np.rint(positions[:, axis]).astype(int)[:, None] + offsets for axis in (0, 1))
    inside = ((lines >= 0) & (lines < height))[:, :, None] & ((columns >= 0) & (columns < width))[:, None]
    return image[lines.clip(0, height - 1)[:, :, None], columns.clip(0, width - 1)[:, None]] * inside


def compact_peaks(image: np.ndarray, count: int) -> np.ndarray:
    """Positions (K, 2) of the strongest small features of an image in units of its noise. Lone pixels are none."""
    cleaned = ndimage.median_filter(image, 3)
    band = ndimage.gaussian_filter(cleaned, 1.2) - ndimage.gaussian_filter(cleaned, 4)
    noise = 1.4826 * np.median(np.abs(band[::3, ::3])) + 1e-9
    return find_peaks(band / noise, _LEAST_SNR / 2, radius=4)[0][:count]


def measure(image: np.ndarray, usable: np.ndarray, positions: np.ndarray) -> Psf | None:
    """From the narrowest of the objects at `positions` that agree in width. The image is in units of its noise."""
    fits = [(fit, place) for place in positions[:_TRIED_STARS] if (fit := _fit_round(image, usable, place))]
    if not fits:
        return None
    widths = np.array([width for (width, _), _ in fits])
    precise = np.sort(widths[[error < 0.06 for (_, error), _ in fits]])
    needed = max(3, round(0.08 * len(precise)))
    starts = [low for low in precise if np.count_nonzero((precise >= low) & (precise <= _LOCUS_WIDTH * low)) >= needed]
    if not starts:
        return Psf(float(precise[0] if len(precise) else np.median(widths)))
    middle = starts[0] * math.sqrt(_LOCUS_WIDTH)
    for _ in range(3):
        middle = np.median(precise[np.abs(np.log(precise / middle)) < math.log(_LOCUS_WIDTH)])
    alike = np.abs(np.log(widths / middle)) < math.log(_LOCUS_WIDTH)
    locus = np.flatnonzero(alike)[:_SHAPED_STARS]
    # Stars whose width changes across the frame still outnumber all else.
    if alike.mean() < 0.5 and 1.4826 * np.median(np.abs(np.log(widths[locus] / np.median(widths[locus])))) > _TIGHT:
        return Psf(float(np.quantile(precise, 0.03)))
    shapes = np.array([_fit_shape(image, usable, fits[star][1], middle) for star in locus])
    fwhm, inverse_beta, first, second = np.median(shapes, axis=0).tolist()
    core = Psf(fwhm, 1 / inverse_beta, (first, second), len(locus))
    share = np.median([_share_in_profile(image, usable, fits[star][1], core) for star in locus])
    return dataclasses.replace(core, share=float(np.clip(share, 0.8, 1.0)))


def broadening(first: np.ndarray, second: np.ndarray, usable: np.ndarray, positions: np.ndarray) -> float:
    """How many times as wide the narrower of the same objects are in `second`."""
    fits = [[_fit_round(image, usable, place) for image in (first, second)] for place in positions[: 2 * _SHAPED_STARS]]
    widths = np.array([(one[0], other[0]) for one, other in fits if one and other]).reshape(-1, 2)
    narrow = widths[np.argsort(widths.prod(axis=1))[: max(3, len(widths) // 2)]]
    return float(np.median(narrow[:, 1] / narrow[:, 0])) if len(narrow) else 1.0


def _share_in_profile(image: np.ndarray, usable: np.ndarray, position: np.ndarray, psf: Psf) -> float:
    """A star's fitted flux over its flux in a wide aperture. Medians of rings keep its neighbours out."""
    found = _fit(image, usable, position, psf.fwhm, 2.0, lambda _: psf, [], [])
    radius = math.ceil((_REACH + 1) * psf.fwhm)
    (values,), model = stamps(image, position[None], radius), psf.stamp(radius, *(found.x[-2:] if found else (0, 0)))
    flux, rings = (
        np.sum(values * model) / np.sum(model**2),
        np.rint(np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1])).astype(int),
    )
    rest, inner = values - flux * model, np.arange(round(_REACH * psf.fwhm) + 1)
    rest = rest - np.median(rest[rings > inner[-1]])
    levels = [(np.mean if ring < 1.5 * psf.fwhm else np.median)(rest[rings == ring]) for ring in inner]
    return float(flux / (flux + np.bincount(rings.ravel())[inner] @ levels))


def _fit_round(image: np.ndarray, usable: np.ndarray, position: np.ndarray) -> tuple[float, float] | None:
    """An object's FWHM, and the relative error of that."""
    (near,) = stamps(image, position[None], 7)
    first_guess = np.clip(2 * math.sqrt(np.count_nonzero(near > (near[7, 7] + np.median(near)) / 2) / math.pi), 1.5, 10)
    found = _fit(image, usable, position, first_guess, 1.6, lambda values: Psf(values[0]), [], [])
    if found is None or not 1.05 * NARROWEST < found.x[0] < 0.95 * WIDEST:
        return None
    error = math.sqrt(abs(np.linalg.pinv(found.jac.T @ found.jac)[0, 0]))
    return float(found.x[0]), error / found.x[0]


def _fit_shape(image: np.ndarray, usable: np.ndarray, position: np.ndarray, fwhm: float) -> np.ndarray:
    def psf_of(values: np.ndarray) -> Psf:
        return Psf(values[0], 1 / values[1], (values[2], values[3]))

    start = [1 / USUAL_BETA, 0.0, 0.0]
    found = _fit(image, usable, position, fwhm, 3.0, psf_of, start, [(0.02, 0.6), (-0.5, 0.5), (-0.5, 0.5)])
    return np.array([fwhm, *start]) if found is None else found.x[:4]


def _fit(
    image: np.ndarray,
    usable: np.ndarray,
    position: np.ndarray,
    fwhm: float,
    reach: float,
    psf_of: Callable[[np.ndarray], Psf],
    start: list[float],
    bounds: list[tuple[float, float]],
) -> optimize.OptimizeResult | None:
    """Over the FWHM, further values of the shape, and the position. The flux and a level follow from them."""
    radius = max(4, math.ceil(reach * fwhm))
    (values,), (known,) = (stamps(plane, position[None], radius) for plane in (image, usable))
    if not known[radius - 2 : radius + 3, radius - 2 : radius + 3].all():
        return None
    weights = known.ravel() / max(1.0, 0.01 * values[radius, radius])  # as for a faint source, whatever the brightness

    def residuals(guess: np.ndarray) -> np.ndarray:
        design = np.stack([psf_of(guess).stamp(radius, *guess[-2:]).ravel() * weights, weights], axis=1)
        wanted = values.ravel() * weights
        return design @ np.linalg.solve(design.T @ design, design.T @ wanted) - wanted

    limits = np.transpose([(NARROWEST, WIDEST), *bounds, (-2, 2), (-2, 2)])
    guess = [fwhm, *start, *(position - np.rint(position))]
    return optimize.least_squares(
        residuals, guess, bounds=limits, loss="soft_l1", f_scale=3, xtol=1e-3, ftol=1e-4, max_nfev=20
    )
