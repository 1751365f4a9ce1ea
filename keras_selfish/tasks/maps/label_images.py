"""The corrected labels of a transient run, as a FITS image for each cutout."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from keras_selfish import console
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import Rows, chunks
from keras_selfish.data.scaling import block_rows
from keras_selfish.data.sizes import row_shape, split_by_size
from keras_selfish.sky.files.writing import file_stems, text_card, write_image


def write_label_images(folder: Path, dataset: Dataset, rows: np.ndarray, maps: Rows) -> Path:
    """Write `labels/ID.fits` for each of `rows`, from `maps` (N, H, W, 1), and return that folder."""
    labels, target = dataset.labels, folder / "labels"
    names = [f"{stem}.fits" for stem in file_stems(dataset.ids.tolist())]
    target.mkdir(parents=True, exist_ok=True)
    with console.progress("Writing labels", len(rows), "images") as bar:
        for block in (block for part in split_by_size(dataset.x, rows) for block in _blocks(dataset, part)):
            for row, heat, wcs in zip(block, maps[block], labels.wcs[block], strict=True):
                height, width = labels.sizes[row]
                header = str(wcs) + text_card("ID", str(dataset.ids[row]))
                write_image(target / names[row], heat[:height, :width, 0], header)
                bar.update()
    return target


def _blocks(dataset: Dataset, rows: np.ndarray) -> Iterator[np.ndarray]:
    return chunks(rows, block_rows((len(rows), *row_shape(dataset.x, rows[0]))))
