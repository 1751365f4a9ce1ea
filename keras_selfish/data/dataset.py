"""The one form that every reader produces and every task consumes."""

from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

import numpy as np

from keras_selfish.data.content import Content
from keras_selfish.data.poll import Poll
from keras_selfish.data.rows import Rows
from keras_selfish.data.scaling import unscaled
from keras_selfish.files import Arrays

INPUTS = "inputs"  # in `decoding`: how `x` was made from `content`
LabelsT = TypeVar("LabelsT", covariant=True)


@dataclass(frozen=True)
class Dataset(Generic[LabelsT]):
    """Inputs, given labels and the gold flag of N rows. It never holds the truth of other rows.

    `x` yields float32 rows, ready for a model: (H, W, C) images or (D,) features.
    """

    ids: np.ndarray  # (N,) str, unique
    x: Rows
    labels: LabelsT  # one of the kinds in `labels/`
    gold: np.ndarray  # (N,) bool
    groups: np.ndarray  # (N,) int; rows of one object share a number and never straddle a split
    # Rows whose labels a person set after seeing our result. They are not marked in `gold`, which is a fair sample.
    reviewed: np.ndarray = field(default_factory=lambda: np.empty(0, np.int64))
    channels: tuple[str, ...] = ()  # what the last axis of `x` holds, where that is known
    # What the reader chose from these rows, as JSON values. Later rows must be read with the same choices.
    decoding: dict[str, Any] = field(default_factory=dict)
    keys: np.ndarray | None = None  # (N,) follow the content of each row's files, so that none is decoded twice
    pred_probs: Rows | None = None  # (N, classes) from the user's own model, in the order of the labels' names
    content: Content | None = None  # what a person looks at, where that is not `x`
    encoder: Arrays = field(default_factory=dict)  # the arrays that go with `decoding`
    poll: Poll | None = None  # several annotators' votes

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def as_read(self) -> Rows:
        """Rows that tell each row from others, whatever was made of it."""
        return unscaled(self.x if self.content is None else self.content.identity)

    def look(self, row: int) -> tuple[np.ndarray | None, list[tuple[str, str]]]:
        """What to show a person of a row: a picture, or headers and cells."""
        rows = np.array([row])
        if self.content is None:
            return self.x[rows][0], []
        if self.content.pictures is not None:
            return self.content.pictures[rows][0], []
        return None, self.content.cells(row)
