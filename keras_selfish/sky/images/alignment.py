"""Whether a science image and its template show the same sky at the same pixels."""

import dataclasses
from collections import Counter
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from keras_selfish.sky.files import world
from keras_selfish.sky.images.heatmaps import find_peaks
from keras_selfish.sky.images.normalise import normalise

if TYPE_CHECKING:
    from astropy.wcs import WCS

WCS_TOLERANCE = 1.0  # pixels
STAR_TOLERANCE = 2.0  # pixels; seeing moves the peak of a blend
_STARS = 12
_LEAST_BINNED_SIDE = 48
_FAINT, _BRIGHT = 1.5, 25.0  # heights in a sharpened image, whose noise is about 0.15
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
    bright: bool = False  # whether each image has a bright star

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
        """One faint star says nothing: it may be below the science image's depth, beside a transient."""
        turned_and_shifted = self.turn != "shifted" and np.hypot(*self.shift) > STAR_TOLERANCE
        return self.stars >= 2 + turned_and_shifted - self.bright and self.share >= 0.6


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
    """For normalised images: True if their stars agree, False if there are none to compare, else the best fit.

    Broad, faint stars stand out only in binned images, which are tried when the plain ones settle nothing.
    """
    best: Mismatch | bool = False
    for factor in binnings(science.shape):
        found = _compare(_binned(science, factor), _binned(template, factor))
        if isinstance(found, Mismatch):
            found = dataclasses.replace(found, shift=(factor * found.shift[0], factor * found.shift[1]))
            if found.certain:
                return found
            if not isinstance(best, Mismatch) or found.stars > best.stars:
                best = found
        elif found:
            return best if isinstance(best, Mismatch) and best.likely else True
    return best


def binnings(shape: tuple[int, ...]) -> list[int]:
    return [factor for factor in (1, 2, 4, 8) if factor == 1 or min(shape) >= factor * _LEAST_BINNED_SIDE]


def _binned(image: np.ndarray, factor: int) -> np.ndarray:
    if factor == 1:
        return image
    height, width = (side // factor for side in image.shape)
    blocks = image[: height * factor, : width * factor].reshape(height, factor, width, factor)
    return normalise(np.where(np.isnan(blocks).mean(axis=(1, 3)) < 0.5, np.nan_to_num(blocks).sum(axis=(1, 3)), np.nan))


def _compare(science: np.ndarray, template: np.ndarray) -> Mismatch | bool:
    (fixed, fixed_peak), (moving, moving_peak) = _stars(science), _stars(template)
    possible = min(len(fixed), len(moving))
    if not possible:
        return False
    distances = np.linalg.norm(fixed[:, None] - moving, axis=2)
    in_place = np.count_nonzero(distances <= STAR_TOLERANCE)
    if in_place and possible <= 3:  # a near miss beside a match is a transient that has moved its host's peak
        in_place = np.count_nonzero(distances <= 2 * STAR_TOLERANCE)
    if in_place >= 0.6 * possible:
        return True
    fits, bright = [], min(fixed_peak, moving_peak) > _BRIGHT
    for turn, matrix in _TURNS.items():
        shifts = (fixed[:, None] - moving @ np.array(matrix)).reshape(-1, 2)
        agree = np.linalg.norm(shifts[:, None] - shifts, axis=2) <= 1.2
        votes = agree.sum(axis=1)
        best = np.lexsort([np.linalg.norm(shifts, axis=1), -votes])[0]
        shift = np.rint(shifts[agree[best]].mean(axis=0)).astype(int)
        stars = min(int(votes[best]), possible)
        fits.append(Mismatch(turn, (int(shift[0]), int(shift[1])), stars, stars / possible, bright))
    # Among equals, take the simplest account: a pure flip, then a pure shift.
    fit = max(fits, key=lambda fit: (fit.stars, np.hypot(*fit.shift) <= 1, fit.turn == "shifted"))
    # A flip leaves the star in the middle of a stamp in place. A fit with a shift must gain more over no move.
    needed = 2 * in_place + (in_place > 0 and np.hypot(*fit.shift) > 1)
    return fit if fit.stars >= needed else True


def shared_mismatch(mismatches: dict[int, Mismatch], aligned: int) -> tuple[Mismatch, list[int]] | None:
    """A mismatch that many pairs share, and their rows. Small cutouts prove little one by one."""
    if not mismatches:
        return None
    (turn, shift), _ = Counter((fit.turn, fit.shift) for fit in mismatches.values()).most_common(1)[0]
    rows = [
        row for row, fit in mismatches.items() if fit.turn == turn and np.abs(np.subtract(fit.shift, shift)).max() <= 1
    ]
    if len(rows) < max(5, 0.2 * (aligned + len(mismatches))):
        return None
    return Mismatch(turn, shift, len(rows), 1.0), rows


def sharpen(image: np.ndarray, scale: int = 1) -> np.ndarray:
    """A normalised image with its noise smoothed and its smooth light removed, so that stars stand out.

    A larger `scale` suits broader stars.
    """
    image = np.nan_to_num(image)
    return ndimage.gaussian_filter(image, 1.3 * scale) - ndimage.uniform_filter(image, 8 * scale + 1)


def _stars(image: np.ndarray) -> tuple[np.ndarray, float]:
    """The brightest peaks, measured from the middle of the image, and the height of the first."""
    positions, heights = find_peaks(sharpen(image), floor=_FAINT, radius=3)
    middle = (np.array(image.shape[::-1]) - 1) / 2
    inside = (np.abs(positions - middle) < middle - 1).all(axis=1)  # light from beyond the edge also peaks there
    return (positions - middle)[inside][:_STARS], float(heights[inside].max(initial=0))
