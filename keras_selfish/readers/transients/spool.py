"""Pairs of mixed sizes on their way into arrays on disk."""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from keras_selfish import limits
from keras_selfish.data.rows import FileRows, Rows, write_rows
from keras_selfish.data.sizes import GroupedRows, group_by_size, resized
from keras_selfish.labels.observations import Observations
from keras_selfish.sky.files.exposure import Exposure
from keras_selfish.sky.images.pairs import Pair
from keras_selfish.sky.images.photometry import common_depth, flux_ratio, template_factors

_STORED_BYTES = 9  # for each pixel: two images, and whether it is valid


class Spool:
    """Holds the pairs on disk until all sizes are known. Each is then padded to the largest of its group."""

    def __init__(self, file: IO[bytes], folder: Path, count: int) -> None:
        self.file, self.folder = file, folder
        self.sizes = np.zeros((count, 2), np.int64)
        self.flux_ratios, self.noises = np.zeros(count), np.zeros((count, 2))
        self._at_common_depth = np.zeros(count, bool)
        self._starts: list[int] = []
        self._text_lengths: list[int] = []
        self._exposures: list[Exposure] = []
        self._skies: list[float] = []
        self._anchors = np.zeros((count, 5))
        self._scales = np.zeros(count)
        self._planes: dict[tuple[str, int], int] = {}  # where a row's PSF or other plane starts in the file
        self._psf_side = 0

    def add(self, pair: Pair, at_common_depth: bool = False) -> None:
        row = len(self._starts)
        self._at_common_depth[row] = at_common_depth
        if row == min(len(self.sizes) - 1, 10):  # enough to see early that the rest cannot fit
            usual = int(np.median([*self.sizes[:row].prod(axis=1), pair.pixels[..., 0].size]))
            limits.check_disk(self.folder, len(self.sizes) * usual * (_STORED_BYTES + 8))
        self.sizes[row], self.noises[row] = pair.pixels.shape[:2], pair.noises
        self.flux_ratios[row] = flux_ratio(pair.pixels)
        self._starts.append(self.file.tell())
        self._text_lengths.append(len(pair.wcs_text))
        self.file.write(pair.pixels.tobytes() + pair.wcs_text.encode("ascii"))
        self._exposures.append(dataclasses.replace(pair.exposure, psf=None))
        self._skies.append(pair.sky)
        self._anchors[row], self._scales[row] = pair.anchor, pair.template_scale
        for name, plane in (("psf", pair.exposure.psf), ("variance", pair.variance), ("difference", pair.difference)):
            if plane is not None:
                self._planes[name, row] = self.file.tell()
                self.file.write(np.array(plane.shape, np.int32).tobytes() + plane.astype(np.float32).tobytes())
        if pair.exposure.psf is not None:
            self._psf_side = max(self._psf_side, *pair.exposure.psf.shape)

    def template_depth(self) -> float | None:
        return common_depth(self.flux_ratios, self.noises)

    def finish(self, template_depth: float | None) -> tuple[Rows, Rows, FileRows]:
        """The images, the valid pixels and the WCS texts."""
        count, groups = len(self.sizes), group_by_size(self.sizes)
        factors = self._factors(template_depth)
        x, valid = zip(*(self._store(rows, factors, number) for number, rows in enumerate(groups)), strict=True)
        texts = (np.array([self._wcs_text(row)]) for row in range(count))
        wcs = write_rows(self.folder / "wcs.npy", (count,), f"U{max(*self._text_lengths, 1)}", texts)
        if len(groups) == 1:
            return x[0], valid[0], wcs
        return GroupedRows(x, groups, count), GroupedRows(valid, groups, count), wcs

    def observations(self, template_depth: float | None, columns: dict[str, np.ndarray]) -> Observations:
        names = ("mjd", "band", "zero_point", "fwhm", "saturation", "offset")
        stated = {name: np.array([getattr(exposure, name) for exposure in self._exposures]) for name in names}
        noises = np.where(self.noises > 0, self.noises, np.nan)
        return Observations(
            sky=np.array(self._skies),
            noise=noises[:, 0],
            template_noise=noises[:, 1] / self._factors(template_depth),
            psf=self._psfs() if self._psf_side else None,
            variance=self._stored_planes("variance"),
            difference=self._stored_planes("difference"),
            template_scale=None if np.isnan(self._scales).all() else self._scales,
            columns=columns,
            anchor=None if np.isnan(self._anchors).all() else self._anchors,
            **stated,
        )

    def _factors(self, template_depth: float | None) -> np.ndarray:
        return np.where(self._at_common_depth, 1.0, template_factors(self.noises, template_depth))

    def _psfs(self) -> Rows:
        side, count = self._psf_side, len(self.sizes)
        planes = (self._plane("psf", row) for row in range(count))
        centred = (np.pad(psf, [((side - length) // 2,) for length in psf.shape]) for psf in planes)
        return write_rows(self.folder / "psf.npy", (count, side, side), np.float32, centred)

    def _stored_planes(self, name: str) -> Rows | None:
        if all(name != stored for stored, _ in self._planes):
            return None
        groups, parts = group_by_size(self.sizes), []
        for number, rows in enumerate(groups):
            size = self.sizes[rows].max(axis=0).tolist()
            planes = (resized(self._plane(name, row)[None], size) for row in rows.tolist())
            parts.append(write_rows(self.folder / f"{name}-{number + 1}.npy", (len(rows), *size), np.float32, planes))
        return parts[0] if len(parts) == 1 else GroupedRows(parts, groups, len(self.sizes))

    def _plane(self, name: str, row: int) -> np.ndarray:
        if (name, row) not in self._planes:
            return np.zeros((1, 1), np.float32)
        self.file.seek(self._planes[name, row])
        height, width = np.frombuffer(self.file.read(8), np.int32).tolist()
        return np.frombuffer(self.file.read(4 * height * width), np.float32).reshape(height, width)

    def _store(self, rows: np.ndarray, factors: np.ndarray, number: int) -> tuple[FileRows, FileRows]:
        shape, ending = (len(rows), *self.sizes[rows].max(axis=0).tolist()), f"-{number + 1}" * bool(number)
        limits.check_disk(self.folder, _STORED_BYTES * int(np.prod(shape)))
        scaled = zip(self._padded(rows, shape[1:]), factors[rows], strict=True)
        images = (np.where(np.isnan(pixels), 0, pixels) * [1, factor] for pixels, factor in scaled)
        valid = (~np.isnan(pixels[..., 0]) for pixels in self._padded(rows, shape[1:]))
        return (
            write_rows(self.folder / f"x{ending}.npy", (*shape, 2), np.float32, images),
            write_rows(self.folder / f"valid{ending}.npy", shape, bool, valid),
        )

    def _padded(self, rows: np.ndarray, size: tuple[int, ...]) -> Iterator[np.ndarray]:
        for row, (height, width) in zip(rows.tolist(), self.sizes[rows].tolist(), strict=True):
            self.file.seek(self._starts[row])
            pixels = np.full((*size, 2), np.nan, np.float32)
            pixels[:height, :width] = np.frombuffer(self.file.read(height * width * 8), "f4").reshape(height, width, 2)
            yield pixels

    def _wcs_text(self, row: int) -> str:
        self.file.seek(self._starts[row] + 8 * int(self.sizes[row].prod()))
        return self.file.read(self._text_lengths[row]).decode("ascii")
