"""Image-like labels that came as arrays. An object is a connected patch of one."""

import dataclasses
import hashlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy import ndimage

from keras_selfish.data import storage
from keras_selfish.data.problems import Problems
from keras_selfish.data.rows import ComputedRows, Rows
from keras_selfish.data.scaling import ScaledRows, Scaling, blocks_of, dtype_of, unscaled
from keras_selfish.data.tables import Table
from keras_selfish.errors import InputError
from keras_selfish.files import Arrays
from keras_selfish.labels.base import Judged, Labels, Scheme, VerdictReader

TOUCHING = np.ones((3, 3), bool)
_MOST_LEVELS = 32  # whole numbers in a label that are taken as classes rather than as amounts


def mask_digest(mask: np.ndarray) -> str:
    """Tells whether a mask is the one that a person saw. The letter keeps a spreadsheet from reading a number."""
    return "m" + hashlib.sha256(np.ascontiguousarray(mask, np.float32).data).hexdigest()[:12]


@dataclass(frozen=True)
class MaskCode:
    """Between a label in the user's units and its heat map, which runs from 0 for nothing to 1 for an object.

    Each value but the background's gets channels of its own. Amounts that can be negative get one per sign.
    """

    discrete: bool
    background: float
    units: np.ndarray
    layers: int  # the channels of a label

    @classmethod
    def of(cls, maps: Rows) -> "MaskCode":
        values, low, high = np.empty(0, np.float32), 0.0, 0.0
        for block in blocks_of(maps):
            low, high = min(low, float(block.min())), max(high, float(block.max()))
            if len(values) <= _MOST_LEVELS:
                values = np.union1d(values, block)
        whole = len(values) <= _MOST_LEVELS and (values == np.rint(values)).all()
        if len(values) > 2 and not (whole and maps.shape[-1] == 1):
            return cls(False, 0.0, np.array([end for end in (high, low) if end]), maps.shape[-1])
        background = 0.0 if 0 in values else float(values[0])
        units = np.setdiff1d(values, background) - background if len(values) > 1 else np.ones(1)
        return cls(True, background, units, maps.shape[-1])

    @property
    def edge(self) -> float:
        """The heat at an object's outline."""
        return 0.5 if self.discrete else 0.15

    def encode(self, maps: np.ndarray) -> np.ndarray:
        offsets = maps[..., None] - self.background
        heat = offsets == self.units if self.discrete else np.clip(offsets / self.units, 0, 1)
        return heat.reshape(*maps.shape[:-1], -1).astype(np.float32)

    def decode(self, heat: np.ndarray) -> np.ndarray:
        return self.background + heat.reshape(*heat.shape[:-1], self.layers, -1) @ self.units

    def presence(self, heat: np.ndarray) -> np.ndarray:
        return np.clip(np.maximum(heat, 0).sum(axis=-1) if self.layers == 1 else heat.max(axis=-1), 0, 1)

    def patches(self, heat: np.ndarray) -> np.ndarray:
        """(H, W) numbers from 1, and 0 between the objects."""
        return ndimage.label(self.presence(heat) > self.edge, TOUCHING)[0]


@dataclass(frozen=True)
class MaskLabels(Labels):
    maps: Rows  # (N, H, W, C) float32, in the user's units
    shape: tuple[int, ...]  # of one label as it was given: (H, W) or (H, W, C)
    run_code: MaskCode | None = None  # where other labels chose it: those of a run, or those before a review
    judged: Judged = field(default_factory=dict)  # the verdicts that these labels already follow
    has_catalogue: bool = True  # false for new rows that came with no labels

    kind, task = "masks", "maps"
    description = "image-like labels"
    actions = ("accept", "reject")
    how_to_check = "Check each of those masks, and correct it in your own data."

    @cached_property
    def code(self) -> MaskCode:
        return self.run_code or MaskCode.of(self.maps)

    @cached_property
    def counts(self) -> np.ndarray:
        return np.array(
            [self.code.patches(one).max() for maps in blocks_of(self.maps) for one in self.code.encode(maps)]
        )

    def save(self, folder: Path) -> tuple[dict[str, Any], Arrays]:
        return {"maps": storage.save_rows(self.maps, folder, "maps"), "map_shape": self.shape}, {}

    @classmethod
    def open(cls, entry: Mapping[str, Any], arrays: Arrays, folder: Path) -> Self:
        return cls(storage.open_rows(entry["maps"], folder), tuple(entry["map_shape"]))

    def contents(self) -> list[Rows]:
        return [self.maps]

    def of_row(self, row: int) -> bytes:
        return self.maps[np.array([row])].tobytes()

    def scheme(self, gold: np.ndarray) -> Scheme:
        code = vars(self.code) | {"units": self.code.units.tolist()}
        return {"shape": list(self.shape), "dtype": dtype_of(unscaled(self.maps)).str, "code": code}

    @classmethod
    def absent(cls, rows: int, scheme: Scheme) -> Self:
        shape, background = tuple(scheme["shape"]), scheme["code"]["background"]
        blank = ComputedRows((rows, *shape), lambda some: np.full((len(some), *shape), background, scheme["dtype"]))
        return cls(ScaledRows(blank, Scaling((*shape, 1)[:3])), shape, has_catalogue=False)

    def following(self, scheme: Scheme) -> Self:
        if (*self.shape, 1)[:3] != (*scheme["shape"], 1)[:3]:
            raise InputError(f"The labels have the shape {self.shape}, but the run's had {tuple(scheme['shape'])}")
        code = MaskCode(**scheme["code"] | {"units": np.array(scheme["code"]["units"], np.float32)})
        for maps in blocks_of(self.maps) if code.discrete else ():
            if len(unknown := np.setdiff1d(maps - code.background, [0, *code.units])):
                known = ", ".join(f"{code.background + unit:g}" for unit in (0, *code.units))
                raise InputError(f"The labels hold {code.background + unknown[0]:g}, but the run's held only {known}")
        return dataclasses.replace(self, run_code=code)

    def in_given_form(self, result: np.ndarray) -> np.ndarray:
        dtype = dtype_of(unscaled(self.maps))
        if dtype.kind != "f":
            low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
            result = np.clip(np.rint(result), low, high)
        return result.astype(dtype).reshape(len(result), *self.shape)

    def summary(self, gold: np.ndarray) -> list[str]:
        return [f"Image-like labels of {' × '.join(map(str, self.shape))} values"]

    def strata(self) -> np.ndarray:
        return np.minimum(self.counts, 1)

    def gold_problem(self, gold: np.ndarray) -> str | None:
        if self.counts[gold].any():
            return None
        return "No gold row holds any object, so gold cannot show what a missed one is like."

    def gold_table(self, rows: np.ndarray, pixel_origin: int) -> tuple[list[str], Iterable[tuple[Any, ...]]]:
        return [], ((row,) for row in rows)

    def verdict_reader(self, table: Table, problems: Problems) -> VerdictReader:
        return lambda verdict, line, row: verdict

    def with_verdicts(self, judged: Judged, proposed: Rows | None) -> tuple[Self, list[int]]:
        """A verdict is on a whole mask. Accepted ones are read from `proposed` whenever the labels are read."""
        accepted = [row for row, verdicts in judged.items() if verdicts[-1].action == "accept"]
        if not accepted:
            return dataclasses.replace(self, judged=judged), list(judged)
        if proposed is None:
            raise InputError("A mask can be accepted only once the run has proposed one; run relabel first")

        def read(rows: np.ndarray) -> np.ndarray:
            maps, replaced = np.array(self.maps[rows]), np.isin(rows, accepted)
            if replaced.any():
                maps[replaced] = proposed[rows[replaced]].reshape(-1, *maps.shape[1:])
            return maps

        return dataclasses.replace(
            self, maps=ComputedRows(self.maps.shape, read), run_code=self.code, judged=judged
        ), list(judged)
