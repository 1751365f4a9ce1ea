"""The values that pass from one step to the next. A recipe keeps nothing else that a resumed process would lack."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import numpy as np

from keras_selfish.data.rows import Rows, join_rows
from keras_selfish.data.splits import Split
from keras_selfish.files import Arrays

State = Callable[[], Arrays]  # reads a trained model's values, which may be large


@dataclass(frozen=True, kw_only=True)
class Notes:
    """What step 1 found out beside the weights. A recipe adds its own fields, each an array or None."""

    def as_arrays(self) -> Arrays:
        return {name: value for name, value in vars(self).items() if value is not None}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        return cls(**{field.name: arrays[field.name] for field in dataclasses.fields(cls) if field.name in arrays})


NotesT = TypeVar("NotesT", bound=Notes, covariant=True)


@dataclass(frozen=True)
class Member(Generic[NotesT]):
    """One trained primary model of a super-epoch. There are `gold.folds` of them."""

    split: Split
    notes: NotesT
    state: State


@dataclass(frozen=True)
class Examples:
    """Held-out gold rows with the labels to evolve them on. A row appears once for each variant of its label."""

    rows: np.ndarray  # (M,) into the data set
    targets: Rows  # (M, ...) clean or noised
    weights: np.ndarray  # (M,) how much each stands for

    @classmethod
    def join(cls, parts: "list[Examples]") -> "Examples":
        rows, weights = np.concatenate([part.rows for part in parts]), np.concatenate([part.weights for part in parts])
        return cls(rows, join_rows([part.targets for part in parts]), weights)


@dataclass(frozen=True)
class HeldOut:
    """Outputs for the examples of all members, from models that never trained on their rows."""

    examples: Examples
    outputs: Rows  # (M, ...) from E2L, out of fold
    baseline: Rows  # (M, ...) frame 0
    cubes: Rows = dataclasses.field(default_factory=lambda: np.empty(0))  # (M, frames, ...)


@dataclass(frozen=True)
class Assessment:
    score: float  # higher is better; the loop stops and picks its best super-epoch by it
    summary: str  # a short phrase for the user, such as "98.7% clean"
    figures: dict[str, Any]  # estimates and calibration, as JSON values


@dataclass(frozen=True)
class Trained:
    """The models of one super-epoch."""

    number: int  # from 1
    members: list[Member]
    e2l: State
    assessment: Assessment
    held_out: HeldOut | None  # None once they are taken out of their run


@dataclass(frozen=True)
class Outcome(Trained):
    """With what they say of some rows. The arrays are indexed by data-set row, and hold only those in `doubted`."""

    doubted: np.ndarray
    outputs: Rows  # from E2L, averaged over the members
    baseline: Rows  # frame 0, the primary's own output, averaged likewise


@dataclass(frozen=True)
class Job:
    """One model's training."""

    folder: Path  # for its checkpoints and results
    title: str  # of its progress bar
    key: tuple[int | str, ...]  # seeds it


@dataclass(frozen=True)
class Cost:
    """What a super-epoch takes, by step."""

    seconds: dict[str, float]
    disk_bytes: dict[str, int]
    extra_seconds: float = 0.0  # of training in a super-epoch after the first, if the data proves hard
    once_seconds: float = 0.0  # for a whole command: building E2L, and writing the results
