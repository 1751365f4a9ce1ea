"""What a person looks at in a row: its picture, its text or its cells."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import chunks
from keras_selfish.data.tables.cells import is_number, value_text
from keras_selfish.report import pictures
from keras_selfish.report.gallery import Fields, cut

_CELLS, _ROW_CHARS, _CELL_CHARS = 40, 20_000, 2000  # a cell gets its share of the row's, and at least its own
_BLOCK_ROWS = 256


class Looks:
    def __init__(self, data: Dataset) -> None:
        self._data, content = data, data.content
        self._columns = dict(content.columns) if content else {}
        self._pictures = content.pictures if content else data.x if len(data.x.shape) in (3, 4) else None

    def setup(self) -> Fields:
        headers = [cut(name, 60) for name in self._columns]
        return {"headers": headers[:_CELLS], "moreCells": max(0, len(headers) - _CELLS)}

    def of(self, rows: np.ndarray) -> Iterator[Fields]:
        """Features are never drawn, so a row that has nothing else gets an empty look."""
        for block in chunks(rows, _BLOCK_ROWS):
            if self._pictures is not None:
                thumbnails = (
                    pictures.input_picture(self._pictures[one][0], pictures.PHOTO_SIDE) for one in block[:, None]
                )
                yield from ({"src": pictures.data_uri(thumbnail, photo=True)} for thumbnail in thumbnails)
            elif self._columns:
                texts = (_texts(column[block], len(self._columns)) for column in list(self._columns.values())[:_CELLS])
                yield from ({"cells": cells} for cells in zip(*texts, strict=True))
            elif self._data.content:
                yield from ({"pairs": self._data.content.cells(row)[:_CELLS]} for row in block.tolist())
            else:
                yield from ({} for _ in block)

    def containing(self, text: str) -> np.ndarray:
        """A column of numbers is searched for the whole number."""
        found = np.zeros(len(self._data), bool)
        for column in self._searched:
            if not isinstance(column, np.ndarray):
                found |= holds(column, text)
            elif is_number(text):
                with np.errstate(over="ignore"):
                    found |= column == column.dtype.type(text)
        return found

    @cached_property
    def _searched(self) -> list[Any]:
        content = self._data.content
        columns = (content.whole(name) for name in self._columns) if content else ()
        return [searchable(column) if column.dtype == object else column for column in columns]


def searchable(texts: np.ndarray) -> Any:
    """In lower case, in a form in which a million are searched at once."""
    import pyarrow as pa

    return pa.array([text.lower().encode(errors="replace") for text in texts.tolist()], pa.large_binary())


def holds(texts: Any, part: str, test: str = "match_substring") -> np.ndarray:
    import pyarrow.compute as pc

    return np.asarray(getattr(pc, test)(texts, part.lower().encode(errors="replace")))


def _texts(cells: np.ndarray, columns: int) -> list[str]:
    most = max(_CELL_CHARS, _ROW_CHARS // columns)
    return [cut(value_text(cell), most) for cell in cells]
