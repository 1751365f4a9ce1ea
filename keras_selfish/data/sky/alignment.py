"""Whether a science image and its template show the same sky at the same pixels."""

from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from keras_selfish.data.sky import world
from keras_selfish.data.sky.heatmaps import find_peaks

if TYPE_CHECKING:
    from astropy.wcs import WCS

WCS_TOLERANCE = 1.0  # pixels
STAR_TOLERANCE = 2.0  # pixels; seeing moves the peak of a blend
_STARS = 12
_TURNS = {
    "shifted": [[1, 0], [0, 1]],
    "flipped left to right": [[-1, 0], [0, 1]],
    "flipped top to bottom": [[1, 0], [0, -1]],
    "rotated by 180°": [[-1, 0], [0, -1]],
    "transposed": [[0, 1], [1, 0]],
    "rotated by 90°": [[0, -1], [1, 0]],
    "rotated by 270°": [[0, 1], [-1, 0]],
    "flipped about its other diagonal": [[0, -1], [-1, 0]],
}


@dataclass(frozen=True)
class Mismatch:
    """How the template would have to be moved for its stars to fall on those of the science image."""

    turn: str
    shift: tuple[int, int]
    stars: int  # how many agree then
    share: float  # of those that could

    def __str__(self) -> str:
        shifted = f"shifted by ({-self.shift[0]}, {-self.shift[1]}) pixels"
        if self.turn == "shifted":
            return f"misaligned: {shifted}"
        return f"{self.turn} and {shifted}" if np.hypot(*self.shift) > STAR_TOLERANCE else self.turn

    @property
    def certain(self) -> bool:
        return self.stars >= 5 and self.share >= 0.7

    @property
    def likely(self) -> bool:
        """One star proves nothing: it may have faded while a transient rose elsewhere."""
        free_shift = self.turn != "shifted" and np.hypot(*self.shift) > STAR_TOLERANCE
        return self.stars >= 2 + free_shift and self.share >= 0.6


def wcs_offset(science: "WCS", template: "WCS", shape: tuple[int, ...]) -> tuple[float, bool]:
    """The largest distance in pixels between the two grids, and whether one mirrors the other."""
    x, y = np.meshgrid(np.linspace(0, shape[1] - 1, 3), np.linspace(0, shape[0] - 1, 3))
    grid = np.stack([x.ravel(), y.ravel()], axis=1)
    sky = world.to_sky(science, grid)
    on_sky = np.isfinite(sky).all(axis=1)
    moved = world.to_pixels(template, sky)
    distances = np.nan_to_num(np.linalg.norm((moved - grid)[on_sky], axis=1), nan=np.inf)
    along_x, along_y = moved[5] - moved[4], moved[7] - moved[4]
    return float(distances.max(initial=0)), bool(along_x[0] * along_y[1] < along_x[1] * along_y[0])


def compare_stars(science: np.ndarray, template: np.ndarray) -> Mismatch | bool:
    """For normalised images: True if their stars agree, False if there are none to compare, else the best fit."""
    fixed, moving = _stars(science), _stars(template)
    possible = min(len(fixed), len(moving))
    if not possible:
        return False
    in_place = np.count_nonzero(np.linalg.norm(fixed[:, None] - moving, axis=2) <= STAR_TOLERANCE)
    if 3 * in_place >= possible:
        return True
    fits = []
    for turn, matrix in _TURNS.items():
        shifts = (fixed[:, None] - moving @ np.array(matrix)).reshape(-1, 2)
        agree = np.linalg.norm(shifts[:, None] - shifts, axis=2) <= 1.2
        votes = agree.sum(axis=1)
        best = np.lexsort([np.linalg.norm(shifts, axis=1), -votes])[0]
        shift = np.rint(shifts[agree[best]].mean(axis=0)).astype(int)
        stars = min(int(votes[best]), possible)
        fits.append(Mismatch(turn, (int(shift[0]), int(shift[1])), stars, stars / possible))
    # Among equals, take the simplest account: a pure flip, then a pure shift.
    return max(fits, key=lambda fit: (fit.stars, np.hypot(*fit.shift) <= 1, fit.turn == "shifted"))


def shared_mismatch(mismatches: dict[int, Mismatch], aligned: int) -> tuple[Mismatch, list[int]] | None:
    """A mismatch that too many pairs share for chance, and their rows. Small cutouts prove little one by one."""
    if not mismatches:
        return None
    (turn, shift), _ = Counter((fit.turn, fit.shift) for fit in mismatches.values()).most_common(1)[0]
    rows = [
        row for row, fit in mismatches.items() if fit.turn == turn and np.abs(np.subtract(fit.shift, shift)).max() <= 1
    ]
    if len(rows) < max(5, 0.2 * (aligned + len(mismatches))):
        return None
    return Mismatch(turn, shift, len(rows), 1.0), rows


def _stars(image: np.ndarray) -> np.ndarray:
    """The brightest peaks, measured from the middle of the image."""
    image = np.nan_to_num(image)
    sharp = ndimage.gaussian_filter(image, 1.3) - ndimage.uniform_filter(image, 9)
    positions, heights = find_peaks(sharp, floor=1.5, radius=3)
    middle = (np.array(image.shape[::-1]) - 1) / 2
    inside = (np.abs(positions - middle) < middle - 1).all(axis=1)  # light from beyond the edge also peaks there
    return (positions - middle)[inside][:_STARS]
