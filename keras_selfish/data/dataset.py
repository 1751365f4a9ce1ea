"""The one form that every reader produces and every task consumes."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from keras_selfish.data.rows import Rows

Kind = Literal["classes", "maps"]
UNLABELLED = -1


@dataclass(frozen=True)
class ClassLabels:
    given: np.ndarray  # (N,) index into `names`, or UNLABELLED
    names: list[str]  # as the user typed them


@dataclass(frozen=True)
class MaskLabels:
    """Image-like labels that came as arrays."""

    maps: Rows  # (N, H, W, C) float32, in the user's units
    shape: tuple[int, ...]  # of one label as it was given: (H, W) or (H, W, C)


@dataclass(frozen=True)
class SourceLabels:
    """Catalogued point sources in pairs of cutouts."""

    rows: np.ndarray  # (S,) the row of each source, ascending
    positions: np.ndarray  # (S, 2) x and y, in 0-based pixels
    sizes: np.ndarray  # (N, 2) height and width of each cutout before it was padded at its high ends
    wcs: Rows  # (N,) str: the celestial WCS as FITS header text; empty where there is none
    objects: np.ndarray  # (N,) str: the table's `object`; empty where there is none
    valid: Rows  # (N, H, W) bool: false for masked pixels and padding


@dataclass(frozen=True)
class Dataset:
    """Inputs, given labels and the gold flag of N rows. It never holds the truth of other rows.

    `x` yields float32 rows, ready for a model: (H, W, C) images or (D,) features. For `SourceLabels` the channels are
    science and template, each less its sky and divided by its noise, and zero where not `valid`.
    """

    ids: np.ndarray  # (N,) str, unique
    x: Rows
    labels: ClassLabels | MaskLabels | SourceLabels
    gold: np.ndarray  # (N,) bool
    groups: np.ndarray  # (N,) int; rows of one object share a number and never straddle a split
    # Rows whose labels a person set after seeing our result. They are not marked in `gold`, which is a fair sample.
    reviewed: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))

    @property
    def kind(self) -> Kind:
        return "classes" if isinstance(self.labels, ClassLabels) else "maps"

    def __len__(self) -> int:
        return len(self.ids)
