"""Images of very different sizes, kept and computed in groups so that few are padded by much."""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.grouped import GroupedRows, resized
from keras_selfish.data.rows import ComputedRows, Rows

_MOST_PADDING = 4  # a group's padded pixels over its real ones


def group_by_size(sizes: np.ndarray) -> list[np.ndarray]:
    """From each row's height and width, the rows of each group. The group with the most rows comes first."""
    groups, rest = [], np.argsort(sizes.prod(axis=1), kind="stable")
    while len(rest):
        padded = np.maximum.accumulate(sizes[rest]).prod(axis=1) * np.arange(1, len(rest) + 1)
        count = 1 + np.flatnonzero(padded <= _MOST_PADDING * np.cumsum(sizes[rest].prod(axis=1)))[-1]
        groups.append(np.sort(rest[:count]))
        rest = rest[count:]
    return sorted(groups, key=len, reverse=True)


def split_by_size(x: Rows, rows: np.ndarray) -> list[np.ndarray]:
    """`rows`, in parts that can each be read without further padding."""
    parts = [rows[np.isin(rows, members)] for members in x.members] if isinstance(x, GroupedRows) else [rows]
    return [part for part in parts if len(part)]


def row_shape(x: Rows, row: int) -> tuple[int, ...]:
    if not isinstance(x, GroupedRows):
        return x.shape[1:]
    shapes = (part.shape[1:] for part, members in zip(x.parts, x.members, strict=True) if row in members)
    return next(shapes, x.shape[1:])


def framed(images: Rows, corners: np.ndarray, size: Sequence[int]) -> Rows:
    """A window of `size` on each row, from its corner: y and x."""

    def read(rows: np.ndarray) -> np.ndarray:
        windows = [
            resized(images[row][:, y:, x:], size) for row, (y, x) in zip(rows[:, None], corners[rows], strict=True)
        ]
        return np.concatenate(windows) if windows else resized(images[rows], size)

    return ComputedRows((len(images), *size, *images.shape[3:]), read)


def at_size(data: Dataset, size: Sequence[int] | None = None) -> Dataset:
    """`data` with every row at one height and width, by default the common one. Larger rows give a window."""
    if not isinstance(data.x, GroupedRows):
        return data
    size = size or data.x.shape[1:3]
    labels, corners = data.labels.framed(size)
    return dataclasses.replace(data, x=framed(data.x, corners, size), labels=labels)


def at_largest(data: Dataset) -> Dataset:
    """`data` with every row padded to one size, for a model that takes no other."""
    parts = data.x.parts if isinstance(data.x, GroupedRows) else []
    return at_size(data, np.max([part.shape[1:3] for part in parts], axis=0).tolist()) if parts else data


def size_groups(data: Dataset, rows: np.ndarray) -> Iterator[tuple[Dataset, np.ndarray]]:
    """Each part of `rows`, with a view of `data` in which those rows are whole."""
    return ((at_size(data, row_shape(data.x, part[0])[:2]), part) for part in split_by_size(data.x, rows))
