"""What else the core finds in a data set: outliers, copies, and rows that show nothing."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.problems import some
from keras_selfish.data.rows import ComputedRows, Rows, chunks
from keras_selfish.data.scaling import block_rows, unscaled
from keras_selfish.readers.evidence import empty_rows
from keras_selfish.tasks.items.features import features_of
from keras_selfish.tasks.items.state import ItemNotes

_MEANINGS = {
    "outlier": "unlike all other rows",
    "duplicate": "an exact copy of an earlier row",
    "near-duplicate": "nearly a copy of an earlier row",
    "doubtful-gold": "gold that looks wrong, and was kept",
    "no-evidence": "empty, or in a large pile of copies, so the label was kept",
}


@dataclass(frozen=True)
class Troubles:
    data: Dataset
    notes: ItemNotes
    of_new_rows: bool

    @cached_property
    def copies(self) -> np.ndarray:
        """(2, K) rows, and the earlier ones that they copy."""
        return self.notes.copies[:, :0] if self.of_new_rows else self.notes.copies

    @cached_property
    def no_evidence(self) -> np.ndarray:
        """(N,) marks the rows that must keep their label, whatever E2L says."""
        silent = empty_rows(self.data) & self.notes.spares_empty_rows
        silent[self.notes.placeholders[: 0 if self.of_new_rows else None]] = True
        return silent

    @cached_property
    def belonging(self) -> np.ndarray:
        """(N,) 1 for a usual row, and at most a half for an outlier."""
        x, notes = features_of(self.data), self.notes
        pieces = chunks(np.arange(len(x)), min(4096, block_rows(x.shape)))
        found = np.concatenate([notes.usual.belonging(x[rows], notes.geometry) for rows in pieces])
        return np.where(self.no_evidence, 1, found)

    @property
    def space(self) -> Rows:
        """The rows as the kernel head compares them."""
        x = features_of(self.data)
        return ComputedRows((len(x), x.shape[1] + 1), lambda rows: self.notes.geometry.directions(x[rows]))

    def flags(self, doubtful_gold: np.ndarray) -> dict[str, np.ndarray]:
        """The rows that have each flag."""
        (copies, firsts), raw = self.copies, unscaled(self.data.x)
        pieces = chunks(np.arange(len(copies)), block_rows(raw.shape))
        same = ((raw[copies[at]] == raw[firsts[at]]).reshape(len(at), -1).all(axis=1) for at in pieces)
        exact = np.concatenate([np.empty(0, bool), *same])
        outliers, silent = np.flatnonzero(self.belonging < 1), np.flatnonzero(self.no_evidence)
        return dict(zip(_MEANINGS, (outliers, copies[exact], copies[~exact], doubtful_gold, silent), strict=True))

    def sentences(self, flags: dict[str, np.ndarray]) -> list[str]:
        return [
            f"Flagged {flag} ({_MEANINGS[flag]}): {len(rows):,} row{'s, such as' if len(rows) > 1 else ','} "
            f"{some(self.data.ids[rows[:3]].tolist())}."
            for flag, rows in flags.items()
            if len(rows)
        ]

    def columns(self, flags: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """For the main table."""
        named, copy_of = np.full((2, len(self.data)), "", object)
        for flag, rows in flags.items():
            named[rows] = [f"{earlier} {flag}".lstrip() for earlier in named[rows]]
        copy_of[self.copies[0]] = self.data.ids[self.copies[1]].tolist()
        return {"flags": named, "copy_of": copy_of}
