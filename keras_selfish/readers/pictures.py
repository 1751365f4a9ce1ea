"""Images that come inside a table's cells, or as Python objects, and not as files."""

import base64
import binascii
import hashlib
import io
import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from PIL import Image

from keras_selfish import console, limits
from keras_selfish.data.problems import Problems, quoted, reading, some
from keras_selfish.data.tables import Table, parquet, text
from keras_selfish.data.tables.cells import nested_in
from keras_selfish.errors import InputError
from keras_selfish.readers import images

_MAGIC = re.compile(rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF....WEBP|BM....\0\0\0\0", re.DOTALL)
_BASE64 = re.compile(r"data:image/[\w.+-]+;base64,|(?=iVBORw0KGgo|/9j/)")
_PROBE = 20  # cells that show what a column holds


class Pictures:
    """`Rows` of pixels at one size. They are decoded once they are asked for."""

    def __init__(
        self, cells: Sequence[Any], where: Callable[[int], str], side: int = 0, layout: images.Layout | None = None
    ) -> None:
        self.cells, self.where = cells, where
        problems, found = Problems(), np.zeros((len(cells), 4), np.int32)
        for row in range(len(cells)):
            with problems.catching(where(row)), images.opened(self._file(row)) as image:
                found[row] = images.describe(image)
        problems.raise_if_any()
        self.layout = layout or images.choose_layout(found, side)
        self.shape = (len(cells), *self.layout.shape)

    def __len__(self) -> int:
        return len(self.cells)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        return self._pixels[rows]

    def photo(self, row: int) -> np.ndarray:
        return images.open_photo(self._file(row))

    def keys(self) -> list[bytes]:
        return [hashlib.sha256(self._file(row).getvalue()).digest()[:16] for row in range(len(self))]

    @cached_property
    def _pixels(self) -> np.ndarray:
        pixels, problems = np.zeros(self.shape, self.layout.dtype), Problems()
        with console.progress("Decoding images", len(self), "images") as bar:
            for row in range(len(self)):
                with problems.catching(self.where(row)):
                    pixels[row] = images.decode(self._file(row), self.layout)
                bar.update()
        problems.raise_if_any()
        return pixels

    def _file(self, row: int) -> io.BytesIO:
        cell = self.cells[row]
        if isinstance(cell, Image.Image):
            with reading("the image", "an image that can be saved"):
                cell.save(file := io.BytesIO(), "TIFF", compression="raw", exif=cell.getexif())
            return io.BytesIO(file.getvalue())
        if (content := _bytes_in(cell)) is None:
            raise InputError("the cell holds no image")
        return io.BytesIO(content)


def holds_pictures(cells: Iterable[Any]) -> bool:
    return any(
        isinstance(cell, Image.Image) or _MAGIC.match(_bytes_in(cell) or b"")
        for cell, _ in zip(cells, range(_PROBE), strict=False)
    )


def in_table(table: Table) -> tuple[str, list[Any]] | None:
    """The name and cells of a table's column of images, if it has one."""
    found: dict[str, list[Any]] = {name: cells for name, cells in table.columns.items() if holds_pictures(cells)}
    with reading(table.path, "a table"), table.path.open("rb") as file:
        may_be_parquet = file.read(4).startswith((parquet.MAGIC, text.GZIP_MAGIC))
    if may_be_parquet and (content := text.read_bytes(table.path, limits.MAX_TABLE_BYTES)).startswith(parquet.MAGIC):
        typed = parquet.open_parquet(content, table.path)
        columns = {name: typed.column(place) for name, place in table.places.items()}
        found |= {name: one.to_pylist() for name, one in columns.items() if holds_pictures(one[:_PROBE].to_pylist())}
    return the_only(found, str(table.path))


def the_only(found: dict[str, list[Any]], source: str) -> tuple[str, list[Any]] | None:
    if len(found) > 1:
        raise InputError(f"{source} has several columns of images: {some(found)}; keep one")
    return next(iter(found.items()), None)


def tell_unread(source: object, read: str, others: Iterable[str]) -> None:
    if others := list(others):
        console.say(f"The rows of {source} are read from {quoted(read)}, so these columns are not: {some(others, 20)}")


def _bytes_in(cell: Any) -> bytes | None:
    """Hugging Face keeps an image as `{bytes, path}`, and text files keep one in Base64."""
    if isinstance(cell, str) and cell.startswith('{"bytes"'):
        cell = nested_in(cell)
    cell = cell.get("bytes") if isinstance(cell, dict) else cell
    if isinstance(cell, str) and (start := _BASE64.match(cell)):
        try:
            return base64.b64decode(cell[start.end() :])
        except (binascii.Error, ValueError):
            return None
    return cell if isinstance(cell, bytes) else None
