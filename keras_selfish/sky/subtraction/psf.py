"""The image of a point source, as a Moffat profile."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

NARROWEST, WIDEST = 1.0, 14.0  # FWHM in pixels
USUAL_BETA = 3.5
REACH = 5  # FWHM; a source's flux is what lies within it


@dataclass(frozen=True)
class Psf:
    """As the pixels record it."""

    fwhm: float  # pixels
    beta: float = USUAL_BETA  # lower for broader wings
    shear: tuple[float, float] = (0.0, 0.0)
    stars: int = 0  # that agree on it; 0 if it is a guess

    def at(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """The share of the flux in the pixels at these offsets from the source."""
        (first, second), core = self.shear, self.fwhm**2 / (4 * (2 ** (1 / self.beta) - 1))
        radii = ((1 - first) * dx**2 + (1 + first) * dy**2 - 2 * second * dx * dy) / math.sqrt(1 - first**2 - second**2)
        within = 1 - (1 + (REACH * self.fwhm) ** 2 / core) ** (1 - self.beta)
        return (self.beta - 1) / (math.pi * core * within) * (1 + radii / core) ** -self.beta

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
