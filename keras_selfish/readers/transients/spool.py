"""Pairs of mixed sizes on their way into arrays on disk."""

from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from keras_selfish import limits
from keras_selfish.data.rows import FileRows, write_rows
from keras_selfish.sky.pairs import Pair
from keras_selfish.sky.photometry import flux_ratio, template_factors


class Spool:
    """Holds the pairs on disk until the size of the largest, to which all are padded, is known."""

    def __init__(self, file: IO[bytes], folder: Path, count: int) -> None:
        self.file, self.folder, self.added = file, folder, 0
        self.sizes = np.zeros((count, 2), np.int64)
        self.text_lengths = np.zeros(count, np.int64)
        self.flux_ratios, self.noises = np.zeros(count), np.zeros((count, 2))
        self.shape = (0, 0)

    def add(self, pair: Pair) -> None:
        height, width = pair.pixels.shape[:2]
        if height > self.shape[0] or width > self.shape[1]:
            self.shape = (max(height, self.shape[0]), max(width, self.shape[1]))
            padded, spooled = len(self.sizes) * self.shape[0] * self.shape[1] * 9, pair.pixels.nbytes
            limits.check_disk(self.folder, padded + spooled * (1 if self.added else len(self.sizes)))
        self.sizes[self.added], self.text_lengths[self.added] = (height, width), len(pair.wcs_text)
        self.flux_ratios[self.added], self.noises[self.added] = flux_ratio(pair.pixels), pair.noises
        self.file.write(pair.pixels.tobytes() + pair.wcs_text.encode("ascii"))
        self.added += 1

    def finish(self) -> tuple[FileRows, FileRows, FileRows]:
        """The images, the valid pixels and the WCS texts."""
        shape, text = (self.added, *self.shape), f"U{max(self.text_lengths.max(), 1)}"
        factors = zip(self._read(), template_factors(self.flux_ratios, self.noises), strict=True)
        images = (np.where(np.isnan(pixels), 0, pixels) * [1, factor] for (pixels, _), factor in factors)
        valid = (~np.isnan(pixels[..., 0]) for pixels, _ in self._read())
        return (
            write_rows(self.folder / "x.npy", (*shape, 2), np.float32, images),
            write_rows(self.folder / "valid.npy", shape, bool, valid),
            write_rows(self.folder / "wcs.npy", shape[:1], text, (np.array([wcs]) for _, wcs in self._read())),
        )

    def _read(self) -> Iterator[tuple[np.ndarray, str]]:
        self.file.seek(0)
        for (height, width), length in zip(self.sizes.tolist(), self.text_lengths.tolist(), strict=True):
            pixels = np.full((*self.shape, 2), np.nan, np.float32)
            pixels[:height, :width] = np.frombuffer(self.file.read(height * width * 8), "f4").reshape(height, width, 2)
            yield pixels, self.file.read(length).decode("ascii")
