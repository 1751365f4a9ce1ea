"""What is known of each pair of cutouts besides its pixels: all that photometry and a light curve need."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from keras_selfish.data import sizes, storage
from keras_selfish.data.rows import Rows
from keras_selfish.files import Arrays

_SMALL = ("mjd", "band", "zero_point", "sky", "noise", "template_noise", "fwhm", "saturation", "offset")
_PLANES = ("variance", "difference")
_LARGE = ("psf", *_PLANES)
_OPTIONAL = ("anchor", "template_scale")


@dataclass(frozen=True)
class Observations:
    """Of the science image of each of N rows. An unknown number is NaN, and unknown text is empty.

    A stored science pixel `p` was `p * noise + sky` in its file.
    """

    mjd: np.ndarray  # (N,)
    band: np.ndarray  # (N,) str
    zero_point: np.ndarray  # (N,) the magnitude of a flux of 1 in the file's unit
    sky: np.ndarray  # (N,) in the file's unit
    noise: np.ndarray  # (N,) in the file's unit
    template_noise: np.ndarray  # (N,) what 1 in the stored template is in the template file's unit
    fwhm: np.ndarray  # (N,) of the PSF, in pixels
    saturation: np.ndarray  # (N,) in the file's unit, with the sky
    offset: np.ndarray  # (N, 2) x and y of the cutout's first pixel in its frame, from 0
    psf: Rows | None = None  # (N, P, P) centred, P odd; sums to 1, or to 0 for a row that has none
    variance: Rows | None = None  # (N, H, W) in units of `noise` squared; 0 where unknown
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # the user's own, by header as typed: (N,) str
    # (N, 5) of an alert's own source: x, y, RA, Dec and the pixel size in degrees. It places a stamp that has no WCS.
    anchor: np.ndarray | None = None
    template_scale: np.ndarray | None = None  # (N,) what 1 in the template file's unit is in the science file's
    difference: Rows | None = None  # (N, H, W) the survey's own or by stated PSFs, in units of `noise`; 0 where unknown

    def flux_ratio(self, row: int) -> float:
        """Of a constant star in the stored science image to the stored template, by the zero points; else NaN."""
        scale = np.nan if self.template_scale is None else self.template_scale[row]
        return float(scale * self.template_noise[row] / self.noise[row])

    def framed(self, corners: np.ndarray, size: Sequence[int]) -> Self:
        """Of a window of `size` on each row, from its corner: y and x."""
        planes: dict[str, Any] = {name: sizes.framed(rows, corners, size) for name, rows in self._present(_PLANES)}
        anchor = None if self.anchor is None else self.anchor - np.pad(corners[:, ::-1], [(0, 0), (0, 3)])
        return dataclasses.replace(self, offset=self.offset + corners[:, ::-1], anchor=anchor, **planes)

    def of_rows(self, rows: np.ndarray, follow: Callable[[Rows], Rows]) -> Self:
        """Of some rows, or copies of them. `follow` does the same for a large array."""
        fields: dict[str, Any] = {name: getattr(self, name)[rows] for name in _SMALL}
        fields |= {name: values[rows] for name, values in self._present(_OPTIONAL)}
        fields |= {name: follow(values) for name, values in self._present(_LARGE)}
        return dataclasses.replace(self, **fields, columns={name: cells[rows] for name, cells in self.columns.items()})

    def save(self, folder: Path) -> tuple[dict[str, Any], Arrays]:
        entry = {name: storage.save_rows(rows, folder, name) for name, rows in self._present(_LARGE)}
        arrays = {f"observed_{name}": values for name, values in self._present(_SMALL + _OPTIONAL)}
        arrays |= {f"column_{number}": cells for number, cells in enumerate(self.columns.values())}
        return entry | {"columns": list(self.columns)}, arrays

    @classmethod
    def open(cls, entry: Mapping[str, Any], arrays: Arrays, folder: Path) -> Self:
        fields: dict[str, Any] = {name: arrays[f"observed_{name}"] for name in _SMALL}
        fields |= {name: storage.open_rows(entry[name], folder) for name in _LARGE if name in entry}
        fields |= {name: arrays.get(f"observed_{name}") for name in _OPTIONAL}
        return cls(**fields, columns={name: arrays[f"column_{number}"] for number, name in enumerate(entry["columns"])})

    def _present(self, names: Sequence[str]) -> list[tuple[str, Any]]:
        return [(name, values) for name in names if (values := getattr(self, name)) is not None]
