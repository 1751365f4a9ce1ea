"""Arrays in .npz and IDX files, read a block at a time. Nothing is unpickled."""

import gzip
import math
import struct
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np

from keras_selfish import files, limits
from keras_selfish.data.problems import reading
from keras_selfish.data.rows import FileRows, Rows, write_rows
from keras_selfish.data.scaling import block_rows, blocks_of, check_numeric, dtype_of
from keras_selfish.data.tables.text import GZIP_MAGIC
from keras_selfish.errors import InputError

_IDX_TYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_DEFLATE_RATIO = 1_100  # no deflate stream unpacks to more than this many times its size


@dataclass(frozen=True)
class Stream:
    """An array of which only the header has been read."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    blocks: Callable[[], Iterator[np.ndarray]]
    transposed: bool = False  # the blocks are those of the transpose, as in Fortran order

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def whole(self) -> np.ndarray:
        """For labels, ids and flags."""
        limits.check_count(self.name, self.shape[0], limits.MAX_ROWS, "rows")
        limits.check_bytes(self.name, self.nbytes, limits.MAX_TABLE_BYTES)
        if not self.nbytes:
            return np.zeros(self.shape, self.dtype)
        values = np.concatenate(list(self.blocks()))
        return values.T if self.transposed else values

    def store(self, path: Path, keep: np.ndarray) -> FileRows:
        """Write the rows that the mask `keep` marks to a `.npy` file, with at most four bytes to a value."""
        check_numeric(self.name, self.shape, self.dtype)
        dtype = self.dtype.newbyteorder("=")
        if dtype.itemsize > 4:
            dtype = np.dtype(np.float32)
        shape = (int(keep.sum()), *self.shape[1:])
        limits.check_disk(path, math.prod(shape) * dtype.itemsize + self.transposed * self.nbytes)
        scratch = path.with_name("transposed.npy")
        try:
            blocks = self._untransposed(scratch) if self.transposed else self.blocks()
            with np.errstate(over="ignore", invalid="ignore"):  # infinities are reported by row, later
                return write_rows(path, shape, dtype, _kept(blocks, keep))
        finally:
            scratch.unlink(missing_ok=True)

    def _untransposed(self, scratch: Path) -> Iterator[np.ndarray]:
        write_rows(scratch, self.shape[::-1], self.dtype, self.blocks())
        step = block_rows(self.shape)
        for start in range(0, self.shape[0], step):
            yield np.load(scratch, mmap_mode="r").T[start : start + step]  # a fresh map keeps few pages resident


def _kept(blocks: Iterable[np.ndarray], keep: np.ndarray) -> Iterator[np.ndarray]:
    start = 0
    for block in blocks:
        if (wanted := keep[start : start + len(block)]).any():
            yield block[wanted]
        start += len(block)


def _read_blocks(
    opened: Callable[[], Any], offset: int, shape: tuple[int, ...], dtype: np.dtype, name: str
) -> Iterator[np.ndarray]:
    step, row_bytes = block_rows(shape), math.prod(shape[1:]) * dtype.itemsize
    with reading(name, "a whole array"), opened() as file:
        file.read(offset)
        for start in range(0, shape[0], step):
            rows = min(step, shape[0] - start)
            content = file.read(rows * row_bytes)
            if len(content) < rows * row_bytes:
                raise InputError(f"{name} is torn: it is shorter than its header says")
            yield np.frombuffer(content, dtype).reshape(rows, *shape[1:])
        file.read(1)  # reaching the end verifies the checksum


def _check_header(name: str, shape: tuple[int, ...], dtype: np.dtype, available: int) -> None:
    if not shape or min(shape) < 0:
        raise InputError(f"{name} must have a row for each sample; its shape is {shape}")
    limits.check_count(name, shape[0], limits.MAX_ROWS, "rows")
    limits.check_bytes(name, math.prod(shape) * dtype.itemsize, limits.MAX_UNPACKED_BYTES)
    if math.prod(shape) * dtype.itemsize > available:
        raise InputError(f"{name} is torn: it is shorter than its header says")


def npz_names(path: Path) -> list[str]:
    with reading(path, "an .npz file"), zipfile.ZipFile(path) as archive:
        return [name.removesuffix(".npy") for name in archive.namelist()]


def open_npz(path: Path, key: str) -> Stream:
    @contextmanager
    def opened() -> Iterator[IO[bytes]]:
        with zipfile.ZipFile(path) as archive, archive.open(f"{key}.npy") as file:
            yield file

    name = f"{key} in {path}"
    with reading(name, "a NumPy array"), zipfile.ZipFile(path) as archive:
        return _open_array(opened, archive.getinfo(f"{key}.npy").file_size, name, key)


def open_npy(path: Path) -> Stream:
    with reading(path, "an .npy file"):
        return _open_array(partial(path.open, "rb"), path.stat().st_size, str(path), "x")


def _open_array(opened: Callable[[], Any], size: int, name: str, key: str) -> Stream:
    with opened() as file:
        version = np.lib.format.read_magic(file)
        if version != (1, 0):
            limits.check_bytes(f"the header of {name}", int.from_bytes(file.read(4), "little"), 2**16)
            file.seek(8)
        read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, transposed, dtype = read_header(file)
        offset = file.tell()
    if dtype.hasobject:
        raise InputError(
            f"{name} holds pickled Python objects, which are never loaded. Save numbers of one shape, "
            f"or text with {key}.astype(str); multi-label lists are not supported."
        )
    _check_header(name, shape, dtype, size - offset)
    blocks = partial(_read_blocks, opened, offset, shape[::-1] if transposed else shape, dtype, name)
    return Stream(name, shape, dtype, blocks, transposed)


def open_idx(path: Path) -> Stream:
    with reading(path, "an IDX file"):
        with path.open("rb") as start:
            packed = start.read(2) == GZIP_MAGIC
        opened: Callable[[], Any] = partial(gzip.open, path) if packed else partial(path.open, "rb")
        with opened() as file:
            zero, code, rank = struct.unpack(">HBB", file.read(4))
            if zero or code not in _IDX_TYPES:
                raise InputError(f"{path} is not an IDX file")
            shape = struct.unpack(f">{rank}I", file.read(4 * rank))
    dtype, offset = np.dtype(_IDX_TYPES[code]), 4 + 4 * rank
    _check_header(str(path), shape, dtype, path.stat().st_size * (_DEFLATE_RATIO if packed else 1) - offset)
    return Stream(str(path), shape, dtype, partial(_read_blocks, opened, offset, shape, dtype, str(path)))


def stream_of(rows: Rows) -> Stream:
    return Stream("rows", tuple(rows.shape), dtype_of(rows), lambda: blocks_of(rows))


def write_npz(path: Path, arrays: Mapping[str, Stream | np.ndarray], compression: int = zipfile.ZIP_STORED) -> None:
    with files.atomic(path) as scratch, zipfile.ZipFile(scratch, "w", compression) as archive:
        for key, array in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as file:
                header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
                np.lib.format.write_array_header_1_0(file, header)
                for block in array.blocks() if isinstance(array, Stream) else [array]:
                    file.write(block.astype(array.dtype, copy=False).tobytes())
