"""The point-spread function (PSF) across a frame: an elliptical Moffat core, a halo, and a little lopsidedness.

A shape is nine numbers: the logarithm of the core's FWHM, 1/β, the halo's share of the light, two of ellipticity, two
of coma and two of trefoil. What the stars show beyond that is kept as an image, as in DAOPHOT (Stetson 1987).
"""

import math
from dataclasses import dataclass

import numpy as np

from keras_selfish.sky.subtraction import surfaces
from keras_selfish.sky.subtraction.psf import NARROWEST, REACH, USUAL_BETA

WIDEST = 20.0  # FWHM in pixels
# How far each number of a shape differs between sources, for each unit by which their widths do.
VARIETY = np.array([1.0, 1.0, 0.7, 1.0, 1.0, 1.5, 1.5, 0.7, 0.7])
_LOW = np.array([math.log(NARROWEST), 0.01, -0.15, -0.65, -0.65, -1, -1, -0.6, -0.6])
_HIGH = np.array([math.log(1.5 * WIDEST), 0.5, 0.6, 0.65, 0.65, 1, 1, 0.6, 0.6])
_HALO_WIDTH, _HALO_BETA = 2.5, 10.0  # the first is in units of the core's


@dataclass(frozen=True)
class PsfModel:
    factors: np.ndarray  # (6, 9): a quadratic for each number of the shape
    frame: tuple[int, ...]
    stars: int  # that it was measured on; 0 if it is a guess
    doubt: float  # by what share a point source's width may differ from it
    rest: np.ndarray | None = None  # the stars' mean misfit, which sums to 0

    @classmethod
    def guessed(cls, fwhm: float, frame: tuple[int, ...]) -> "PsfModel":
        factors = np.zeros((len(surfaces.POWERS), len(VARIETY)))
        factors[0] = round_shapes(np.array([fwhm]))[0]
        return cls(factors, frame, 0, 0.12)

    @property
    def fwhm(self) -> float:
        """In the middle of the frame, with the halo."""
        radii = np.linspace(0, math.exp(self.factors[0, 0]), 50)
        profile = _profile(bounded(self.factors[:1]), np.square(radii / radii[-1]))[0].ravel()
        return 2 * float(np.interp(-0.5, -profile / profile[0], radii))

    def shapes(self, positions: np.ndarray) -> np.ndarray:
        return bounded(surfaces.terms(positions, self.frame) @ self.factors)

    def images(self, positions: np.ndarray, radius: int) -> np.ndarray:
        """(K, S, S) of sources of unit flux, around the pixels nearest to them."""
        return self.render(self.shapes(positions), positions - np.rint(positions), radius, 1)[:, 0]

    def render(self, shapes: np.ndarray, offsets: np.ndarray, radius: int, count: int = 12) -> np.ndarray:
        found = render(shapes, offsets, radius, count)
        if self.rest is not None:
            found[:, 0] += shifted(self.rest, offsets, radius)
        return found

    def moved(self, position: np.ndarray, frame: tuple[int, ...]) -> "PsfModel":
        """Its shape at one place, for all of another frame."""
        factors = np.zeros_like(self.factors)
        factors[0] = self.shapes(position[None])[0]
        return PsfModel(factors, frame, self.stars, max(self.doubt, 0.03), self.rest)


def round_shapes(widths: np.ndarray) -> np.ndarray:
    shapes = np.zeros((len(widths), len(VARIETY)))
    shapes[:, 0], shapes[:, 1] = np.log(widths), 1 / USUAL_BETA
    return shapes


def bounded(shapes: np.ndarray) -> np.ndarray:
    return shapes.clip(_LOW, _HIGH)


def shifted(images: np.ndarray, offsets: np.ndarray, radius: int) -> np.ndarray:
    """One stamp, or one for each of `offsets` (K, 2), moved by them with a Lanczos kernel."""
    given = images.shape[-1] // 2
    reach = radius + given
    apart = np.arange(-reach, reach + 1) - offsets.T[..., None]
    taps = (np.sinc(apart) * np.sinc(apart / 3) * (np.abs(apart) < 3)).astype(np.float32)
    across, down = taps[..., np.arange(2 * radius + 1)[:, None] + np.arange(2 * given, -1, -1)]
    return down @ images.astype(np.float32) @ across.transpose(0, 2, 1)


def render(shapes: np.ndarray, offsets: np.ndarray, radius: int, count: int = 12) -> np.ndarray:
    """(K, `count`, S, S): sources of unit flux, then their derivatives by x, by y, and by each number of the shape."""
    shapes, steps = shapes.astype(np.float32), np.arange(-radius, radius + 1, dtype=np.float32)
    size, _, _, first, second = shapes.T[:5, :, None, None]
    width, centre = np.exp(size), offsets.astype(np.float32).T[..., None, None]
    x, y = (steps - centre[0]) / width, (steps[:, None] - centre[1]) / width
    area = np.sqrt(1 - first**2 - second**2)
    radii = ((1 - first) * x**2 + (1 + first) * y**2 - 2 * second * x * y) / area
    even, slope, by_halo = (one / width**2 for one in _profile(shapes, radii))
    found = np.empty((len(shapes), count, *radii.shape[1:]), np.float32)
    found[:, 0] = even
    if count > 1:
        found[:, 1] = -2 * slope * ((1 - first) * x - second * y) / (area * width)
        found[:, 2] = -2 * slope * ((1 + first) * y - second * x) / (area * width)
        found[:, 3] = -2 * (even + radii * slope)
    if count > 4 or shapes[:, 5:].any():
        soft = 1 / np.sqrt(0.25 + radii)
        u, v = x * soft, y * soft
        outer = u * u + v * v - 0.5
        lopsided = np.stack([u * outer, v * outer, u * (u * u - 3 * v * v), v * (3 * u * u - v * v)], axis=1)
    if count > 4:
        found[:, 4] = (_profile(shapes + np.float32(0.02) * (np.arange(9) == 1), radii)[0] / width**2 - even) / 0.02
        found[:, 5] = by_halo
        found[:, 6] = slope * ((y**2 - x**2) / area + radii * first / area**2)
        found[:, 7] = slope * (-2 * x * y / area + radii * second / area**2)
        found[:, 8:] = lopsided * even[:, None]
    if shapes[:, 5:].any():
        found[:, :8] *= 1 + np.einsum("km,kmij->kij", shapes[:, 5:], lopsided)[:, None]
    return found


def _profile(shapes: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At squared radii in units of the FWHM: the light, and its derivatives by them and by the halo's share."""
    inverse_beta, share = shapes.T[1:3, :, None, None]
    core, core_slope = _moffat(radii, inverse_beta, 1.0)
    halo, halo_slope = _moffat(radii, np.float32(1 / _HALO_BETA), _HALO_WIDTH)
    return core + share * (halo - core), core_slope + share * (halo_slope - core_slope), halo - core


def _moffat(radii: np.ndarray, inverse_beta: np.ndarray | np.float32, width: float) -> tuple[np.ndarray, np.ndarray]:
    steepness = 4 * (2**inverse_beta - 1) / inverse_beta / width**2
    within = 1 - (1 + inverse_beta * steepness * REACH**2) ** (1 - 1 / inverse_beta)
    base = 1 + inverse_beta * steepness * radii
    light = steepness * (1 - inverse_beta) / (math.pi * within) * np.exp(np.maximum(-np.log(base) / inverse_beta, -25))
    return light, -light * steepness / base
