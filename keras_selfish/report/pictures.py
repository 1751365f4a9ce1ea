"""Arrays as small 8-bit pictures, top row first, for both the page and the plots."""

import base64
import io
import math
from collections.abc import Sequence
from dataclasses import dataclass

import matplotlib
import numpy as np
from PIL import Image
from scipy import ndimage

from keras_selfish.report.content import MapEntry
from keras_selfish.report.subtraction import Matched, match_pair, usual_ratio

THUMBNAIL_SIDE = 96
PHOTO_SIDE = 128
WINDOW_SIDE = 64
CUTOUT_SIDE = 256  # of a cutout that is judged as a whole
_FITTED_SIDE = 96
_LARGEST_REACH = 30.0  # σ, at which a difference is white
_SMOOTHING, _SMOOTHED_NOISE = 0.6, 0.5  # of a difference: the Gaussian's sigma in px, and what it leaves of noise
_LARGEST_PNG = 48 * 48  # pixels; larger colour pictures are photographs, which JPEG stores ten times smaller
_HEAT = matplotlib.colormaps["magma"](np.arange(256), bytes=True)[:, :3]
_CHANNEL_COLOURS = matplotlib.colormaps["tab10"](np.arange(10))[:, :3]

Window = tuple[int, int, int, int]  # x and y of the first pixel shown, then width and height, in the row's pixels


@dataclass(frozen=True)
class MapPictures:
    views: dict[str, np.ndarray]  # by caption
    steps: np.ndarray  # the frames that were kept
    frames: np.ndarray  # (steps, H, W) levels on one scale; see `heat`
    limits: tuple[float, float]  # the values at both ends of that scale
    window: Window


def thin(count: int, most: int) -> np.ndarray:
    """At most `most` evenly spread indices below `count`, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(np.asarray(values, np.float64), nan=0, posinf=0, neginf=0)


def levels(values: np.ndarray, low: float, high: float) -> np.ndarray:
    return (np.clip((values - low) / ((high - low) or 1), 0, 1) * 255).round().astype(np.uint8)


def heat(picture: np.ndarray) -> np.ndarray:
    return _HEAT[picture]


def is_image(x: np.ndarray) -> bool:
    return x.ndim in (2, 3)


def input_picture(x: np.ndarray, side: int = THUMBNAIL_SIDE) -> np.ndarray:
    """An image over its own range."""
    x = finite(x)
    x = np.atleast_3d(x)
    x = x[..., :3] if x.shape[-1] in (3, 4) else x.mean(-1)
    image = Image.fromarray(levels(x, x.min(), x.max()))
    image.thumbnail((side, side))
    return np.asarray(image)


def flux_scale(entries: Sequence[MapEntry]) -> tuple[float, float] | None:
    """The flux ratio of science to template that these entries share, and its scatter."""
    return usual_ratio(_matched(entry, _fitted_window(entry), None) for entry in entries if not entry.is_mask)


def map_pictures(entry: MapEntry, most_frames: int, scale: tuple[float, float] | None = None) -> MapPictures:
    """A source is shown in a window around it, with y upwards as in DS9; a mask is shown whole."""
    steps, window = thin(len(entry.cube), most_frames), _window(entry, WINDOW_SIDE)
    if entry.is_mask:
        views = {"Input": input_picture(entry.x)}
        labels = [shrink(finite(label), THUMBNAIL_SIDE) for label in (entry.given, entry.corrected)]
        frames = np.array([shrink(finite(entry.cube[step]), WINDOW_SIDE) for step in steps])
        full_scale = 0.0
    else:
        views = _sky_pictures(entry, window, scale)
        labels = [_crop(label, window)[::-1] for label in (entry.given, entry.corrected)]
        frames = np.array([_crop(entry.cube[step], window)[::-1] for step in steps])
        full_scale = 1.0  # a source's label has unit peak, so a faint response stays faint
    low = min(0.0, *(label.min() for label in labels))
    high = max(full_scale, *(label.max() for label in labels))
    views["Given label"], views["Corrected label"] = (_label_picture(label, low, high) for label in labels)
    limits = (float(frames.min()), float(frames.max())) if len(frames) else (0.0, 0.0)
    return MapPictures(views, steps, levels(frames, *limits), limits, window)


def data_uri(picture: np.ndarray, *, photo: bool = False, as_heat: bool = False) -> str:
    image, buffer = Image.fromarray(picture), io.BytesIO()
    if as_heat:
        image.putpalette(_HEAT.tobytes())
    lossy = photo and image.width * image.height > _LARGEST_PNG
    image.save(buffer, "jpeg" if lossy else "png", quality=85, compress_level=3)
    return f"data:image/{'jpeg' if lossy else 'png'};base64,{base64.b64encode(buffer.getvalue()).decode()}"


def _window(entry: MapEntry, side: int) -> Window:
    height, width = entry.x.shape[:2]
    if entry.position is None:
        return 0, 0, width, height
    across, up = min(width, side), min(height, side)
    left, bottom = np.clip(np.rint(entry.position) - [across // 2, up // 2], 0, [width - across, height - up])
    return int(left), int(bottom), across, up


def _crop(image: np.ndarray, window: Window) -> np.ndarray:
    left, bottom, width, height = window
    return finite(image[bottom : bottom + height, left : left + width])


def _fitted_window(entry: MapEntry) -> Window:
    """The whole cutout if it is not too large, so that all its entries show the same subtraction."""
    return _window(entry, CUTOUT_SIDE if max(entry.x.shape[:2]) <= CUTOUT_SIDE else _FITTED_SIDE)


def _sources_in(entry: MapEntry, window: Window) -> list[tuple[float, float]]:
    """All that may be new in the cutout, in the window's pixels."""
    places = {*entry.candidates, *entry.catalogued, *(entry.sources or ()), *filter(None, [entry.position])}
    return [(x - window[0], y - window[1]) for x, y in places]


def _matched(entry: MapEntry, window: Window, scale: tuple[float, float] | None) -> Matched:
    return match_pair(_crop(entry.x, window), _sources_in(entry, window), scale)


def _sky_pictures(entry: MapEntry, window: Window, scale: tuple[float, float] | None) -> dict[str, np.ndarray]:
    """Science and template share one stretch, which leaves room for the light at the candidate's place."""
    fitted = _fitted_window(entry)
    matched, inner = _matched(entry, fitted, scale), (window[0] - fitted[0], window[1] - fitted[1], *window[2:])
    difference = ndimage.gaussian_filter(matched.difference, _SMOOTHING) / _SMOOTHED_NOISE
    y, x = np.indices(difference.shape)
    peaks = (np.abs(difference[np.hypot(x - a, y - b) <= 3]).max(initial=0) for a, b in _sources_in(entry, fitted))
    reach = float(np.clip(max(peaks, default=0), 6, _LARGEST_REACH))
    science, template, difference = (_crop(one, inner) for one in (matched.science, matched.template, difference))
    near = np.ones(science.shape, bool)
    if entry.position:
        y, x = np.indices(science.shape)
        near = np.hypot(x + window[0] - entry.position[0], y + window[1] - entry.position[1]) <= 3
    brightest = max(8.0, science[near].max(initial=0), template[near].max(initial=0))
    views = {
        "Difference": _stretched(difference, -reach, reach, 6),
        "Science": _stretched(science, -2, brightest, 3),
        "Template": _stretched(template, -2, brightest, 3),
    }
    return {name: shrink(view, CUTOUT_SIDE)[::-1] for name, view in views.items()}


def _stretched(sigmas: np.ndarray, low: float, high: float, softening: float) -> np.ndarray:
    """An asinh stretch: linear in the noise, logarithmic on stars."""
    return levels(np.arcsinh(sigmas / softening), np.arcsinh(low / softening), np.arcsinh(high / softening))


def _label_picture(label: np.ndarray, low: float, high: float) -> np.ndarray:
    label = np.atleast_3d(label)
    strength = levels(label.max(-1), low, high)
    if label.shape[-1] == 1:
        return heat(strength)
    return (_CHANNEL_COLOURS[label.argmax(-1) % len(_CHANNEL_COLOURS)] * strength[..., None]).astype(np.uint8)


def shrink(label: np.ndarray, side: int) -> np.ndarray:
    """Keep each block's maximum, since a mean would fade small objects away."""
    block = math.ceil(max(label.shape[:2]) / side)
    for axis in (0, 1):
        label = np.maximum.reduceat(label, np.arange(0, label.shape[axis], block), axis)
    return label
