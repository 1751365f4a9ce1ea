"""Arrays as small 8-bit pictures, top row first, for both the page and the plots."""

import base64
import io
import math
from dataclasses import dataclass

import matplotlib
import numpy as np
from PIL import Image

from keras_selfish.report.content import MapEntry

THUMBNAIL_SIDE = 96
WINDOW_SIDE = 64
_LARGEST_PNG = 48 * 48  # pixels; larger colour pictures are photographs, which JPEG stores ten times smaller
_HEAT = matplotlib.colormaps["magma"](np.arange(256), bytes=True)[:, :3]
_CHANNEL_COLOURS = matplotlib.colormaps["tab10"](np.arange(10))[:, :3]


@dataclass(frozen=True)
class MapPictures:
    views: dict[str, np.ndarray]  # by caption
    steps: np.ndarray  # the frames that were kept
    frames: np.ndarray  # (steps, H, W) levels on one scale; see `heat`
    limits: tuple[float, float]  # the values at both ends of that scale
    window: tuple[int, int, int, int]  # x and y of the first pixel shown, then width and height, in the row's pixels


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


def input_picture(x: np.ndarray) -> np.ndarray:
    """An image over its own range, or a feature vector folded into a square."""
    x = finite(x)
    if not is_image(x):
        x = x.ravel()[: THUMBNAIL_SIDE**2]
        side = math.ceil(math.sqrt(len(x)))
        return heat(np.pad(levels(x, x.min(), x.max()), (0, -len(x) % side)).reshape(-1, side))
    x = np.atleast_3d(x)
    x = x[..., :3] if x.shape[-1] in (3, 4) else x.mean(-1)
    image = Image.fromarray(levels(x, x.min(), x.max()))
    image.thumbnail((THUMBNAIL_SIDE, THUMBNAIL_SIDE))
    return np.asarray(image)


def map_pictures(entry: MapEntry, most_frames: int) -> MapPictures:
    """A source is shown in a window around it, with y upwards as in DS9; a mask is shown whole."""
    height, width = entry.x.shape[:2]
    steps = thin(len(entry.cube), most_frames)
    if entry.position is None:
        window = (0, 0, width, height)
        views = {"Input": input_picture(entry.x)}
        labels = [shrink(finite(label), THUMBNAIL_SIDE) for label in (entry.given, entry.corrected)]
        frames = np.array([shrink(finite(entry.cube[step]), WINDOW_SIDE) for step in steps])
        full_scale = 0.0
    else:
        (left, across), (bottom, up) = _span(entry.position[0], width), _span(entry.position[1], height)
        window = (left, bottom, across, up)

        def crop(image: np.ndarray) -> np.ndarray:
            return finite(image[bottom : bottom + up, left : left + across][::-1])

        views = {"Template": _sky_picture(crop(entry.x)[..., -1]), "Science": _sky_picture(crop(entry.x)[..., 0])}
        labels = [crop(entry.given), crop(entry.corrected)]
        frames = np.array([crop(entry.cube[step]) for step in steps])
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


def _span(centre: float, size: int) -> tuple[int, int]:
    length = min(size, WINDOW_SIDE)
    return int(np.clip(round(centre) - length // 2, 0, size - length)), length


def _sky_picture(sigmas: np.ndarray) -> np.ndarray:
    """An asinh stretch: linear in the noise, logarithmic on stars."""
    softening = 3.0
    low, high = np.arcsinh(np.array([-2.0, max(10.0, np.percentile(sigmas, 99.7))]) / softening)
    return levels(np.arcsinh(sigmas / softening), low, high)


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
