"""Image files of mixed sizes and kinds, decoded once into one array on disk."""

import io
import math
import re
import warnings
from collections.abc import Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, ImageOps

from keras_selfish import console, limits
from keras_selfish.data.problems import Problems, reading
from keras_selfish.data.rows import FileRows, Rows, write_rows
from keras_selfish.data.tables import Table
from keras_selfish.errors import InputError

DEFAULT_SIDE = 64  # larger images are shrunk to it, unless data.image_size says otherwise
_FORMATS = ("JPEG", "PNG", "TIFF", "BMP", "GIF", "WEBP")  # Pillow knows more, some through outside programs
_ORDINARY = re.compile(r"\.(png|jpe?g|jfif|tiff?|bmp|gif|webp)$", re.IGNORECASE)
_FITS = re.compile(r"\.(fits?|fts|fz)(\.gz|\.fz|\.bz2)?(\[[^\]]*\])?$", re.IGNORECASE)
_PHOTO_SIDE = 1024
_GREY_MODES = ("1", "L", "LA", "La")
_FITS_SAMPLE = 5  # FITS images that are decoded ahead, and held, to choose the size


@dataclass(frozen=True)
class Layout:
    height: int
    width: int
    colour: bool
    deep: bool  # 16 bits to a value rather than 8

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.height, self.width, 3 if self.colour else 1

    @property
    def dtype(self) -> np.dtype:
        return np.dtype(np.uint16 if self.deep else np.uint8)


@dataclass(frozen=True)
class Copies:
    """Images that were decoded before."""

    stored: Rows
    rows: dict[int, int]  # of the table -> of `stored`


def is_image_name(name: str) -> bool:
    return bool(_ORDINARY.search(name) or _FITS.search(name))


def file_on_disk(path: Path) -> Path:
    """Without the `[HDU]` that may follow the name of a FITS file."""
    return path.with_name(path.name.rpartition("[")[0]) if path.name[-1:] == "]" and _FITS.search(path.name) else path


def store_images(
    table: Table, side: int, path: Path, problems: Problems, layout: Layout | None = None, copies: Copies | None = None
) -> FileRows:
    """Decode the table's `file` column. An image that cannot be read is a problem, and its row stays black."""
    held: dict[int, Image.Image] = {}
    found, readable = _read_headers(table, held, copies.rows if copies else (), problems)
    layout = layout or choose_layout(found[readable], side)
    shape = (len(table), *layout.shape)
    limits.check_disk(path, math.prod(shape) * layout.dtype.itemsize)

    def rows() -> Iterator[np.ndarray]:
        with console.progress("Decoding images", len(table), "images") as bar:
            for row in range(len(table)):
                pixels = np.zeros(layout.shape, layout.dtype)
                if copies and row in copies.rows:
                    pixels = copies.stored[np.array([copies.rows[row]])]
                elif readable[row]:
                    with problems.catching(table.where(row)):
                        pixels = fit(held.pop(row), layout) if row in held else decode(table.file("file", row), layout)
                yield pixels
                bar.update()

    return write_rows(path, shape, layout.dtype, rows())


def choose_layout(found: np.ndarray, side: int) -> Layout:
    """From a row of height, width, colour and depth for each image. A height of 0 is unknown."""
    sizes = found[found[:, 0] > 0, :2]
    height, width = np.sort(sizes, axis=0)[len(sizes) // 2].tolist() if len(sizes) else (1, 1)
    shrink = min(1, DEFAULT_SIDE / max(height, width))
    height, width = (side, side) if side else (max(1, round(height * shrink)), max(1, round(width * shrink)))
    if not side and (sizes != (height, width)).any():
        console.say(f"Images are resized to {width} × {height} pixels; data.image_size sets another size.")
    return Layout(height, width, bool(found[:, 2].any()), bool(found[:, 3].any()))


def layout_of(shape: tuple[int, ...], dtype: str, name: str) -> Layout:
    """The layout of rows that were stored earlier, for further images to follow."""
    if len(shape) < 2 or shape[2:] not in ((), (1,), (3,)) or dtype not in ("uint8", "uint16"):
        raise InputError(f"{name} lists image files, but the run learnt from {dtype} arrays of shape {shape}")
    return Layout(shape[0], shape[1], shape[2:] == (3,), dtype == "uint16")


def _read_headers(
    table: Table, held: dict[int, Image.Image], known: Container[int], problems: Problems
) -> tuple[np.ndarray, np.ndarray]:
    """What the headers say, for `choose_layout`; and which rows have a readable one."""
    found, readable = np.zeros((len(table), 4), np.int32), np.zeros(len(table), bool)
    with console.progress("Opening images", len(table), "images") as bar:
        for row, cell in enumerate(table["file"]):
            bar.update()
            if row in known:
                continue
            with problems.catching(table.where(row)):
                if not cell:
                    raise InputError("the file cell is empty")
                path = table.file("file", row)
                if not _FITS.search(path.name):
                    with opened(path) as image:
                        found[row] = describe(image)
                elif len(held) < _FITS_SAMPLE:
                    held[row] = _read_fits(path)
                    found[row] = describe(held[row])
                readable[row] = True
    return found, readable


def describe(image: Image.Image) -> tuple[int, int, bool, bool]:
    # Pillow turns a TIFF by itself, and would decode a PNG to look for a late EXIF block.
    turned = image.format != "TIFF" and "exif" in image.info and image.getexif().get(ExifTags.Base.Orientation)
    height, width = image.size if turned in (5, 6, 7, 8) else image.size[::-1]
    return height, width, not _is_deep(image) and image.mode not in _GREY_MODES, _is_deep(image)


def _is_deep(image: Image.Image) -> bool:
    return image.mode[0] in "IF"


@contextmanager
def opened(source: Path | io.BytesIO) -> Iterator[Image.Image]:
    path = source if isinstance(source, Path) else "the image"
    with reading(path, "a PNG, JPEG, TIFF, BMP, GIF or WebP image"), warnings.catch_warnings(action="ignore"):
        if isinstance(source, Path) and not source.stat().st_size:
            raise InputError(f"{path} is empty")
        # Given a path, Pillow maps an uncompressed TIFF into memory, and then scrambles a rotated one.
        with source.open("rb") if isinstance(source, Path) else source as file:
            try:
                image = Image.open(file, formats=_FORMATS)
            except Image.DecompressionBombError:
                raise InputError(f"{path} has more than the limit of {limits.MAX_IMAGE_PIXELS:,} pixels") from None
            except Image.UnidentifiedImageError:
                raise ValueError("its header is not recognised") from None
            limits.check_pixels(path, image.height, image.width)
            yield image


def decode(path: Path | io.BytesIO, layout: Layout) -> np.ndarray:
    if isinstance(path, Path) and _FITS.search(path.name):
        return fit(_read_fits(path), layout)
    with opened(path) as image:
        image.draft(None, (2 * max(layout.shape),) * 2)  # a large JPEG is decoded at a fraction of its size
        image.load()
        ImageOps.exif_transpose(image, in_place=True)
        return fit(image, layout)


def open_photo(path: Path | io.BytesIO) -> np.ndarray:
    """For a backbone, which reads a few hundred pixels each way: only an image far beyond that is shrunk."""
    if isinstance(path, Path) and _FITS.search(path.name):
        image = _read_fits(path)
    else:
        with opened(path) as image:
            image.draft(None, (_PHOTO_SIDE // 2,) * 2)
            image.load()
            ImageOps.exif_transpose(image, in_place=True)
    shrink = min(1, _PHOTO_SIDE / max(image.size))
    width, height = (max(1, round(side * shrink)) for side in image.size)
    return fit(image, Layout(height, width, colour=not _is_deep(image), deep=_is_deep(image)))


def _read_fits(path: Path) -> Image.Image:
    from keras_selfish.sky.files.fits import read_image

    return Image.fromarray(np.asarray(read_image(path).pixels, np.float32))


def fit(image: Image.Image, layout: Layout) -> np.ndarray:
    """The pixels of any kind of image, in the layout."""
    if _is_deep(image):
        values = np.asarray(image)
        sixteen_bit = image.mode.startswith("I;16") or image.format == "PNG"
        image = Image.fromarray(values.astype(np.float32) if sixteen_bit else _stretched(values))
        gain = 1
    else:
        if image.has_transparency_data:
            # Grey, so that both dark and light drawings on a clear ground stay visible.
            image = Image.alpha_composite(Image.new("RGBA", image.size, (128, 128, 128, 255)), image.convert("RGBA"))
        image = image.convert("RGB" if layout.colour else "L")
        gain = 257 if layout.deep else 1
    if image.size != (layout.width, layout.height):
        image = image.resize((layout.width, layout.height), Image.Resampling.BILINEAR)
    pixels = np.atleast_3d(np.rint(np.asarray(image)) if image.mode == "F" else np.asarray(image)).astype(layout.dtype)
    return np.broadcast_to(pixels * gain, layout.shape)


def _stretched(values: np.ndarray) -> np.ndarray:
    """Values in unknown units, spread over 16 bits. Masked pixels take the median."""
    good = np.abs(values) < 1e38
    if not good.any():
        return np.zeros(values.shape, np.float32)
    low, middle, high = np.percentile(values[good].astype(float), (0, 50, 100))
    return ((np.where(good, values, middle) - low) * (65535 / (high - low or 1))).astype(np.float32)
