"""The scorer of the kernel runs of format 2, frozen, so that those runs keep their labels and still predict.

A later round of such a run is trained by today's recipe. The names of all fields are those of the stored arrays.
"""

import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from keras_selfish import files
from keras_selfish.core import e2l
from keras_selfish.core.calibration import Calibrator
from keras_selfish.core.frames import LEFT_OUT, OUTSIDE, SUPPORT, UNLABELLED
from keras_selfish.core.kernel import Basis
from keras_selfish.core.primary import evolve
from keras_selfish.core.ridge import Head
from keras_selfish.data.rows import Rows
from keras_selfish.data.splits import Split
from keras_selfish.errors import InputError
from keras_selfish.files import Arrays, nest, within
from keras_selfish.models.stack import Stack
from keras_selfish.tasks.items import keras_files
from keras_selfish.tasks.items.recipe import E2L, MEMORY, PRIMARY, ItemRecipe
from keras_selfish.tasks.items.state import ItemNotes, from_arrays, to_arrays
from keras_selfish.tasks.recipe import Shard
from keras_selfish.tasks.records import Examples, Job, Member, Outcome, State

_FRAMES = OUTSIDE + 1
_FIRST_PRIMARY = Path("super-epoch-01", "primary-1")


def wrote_notes(notes: Arrays) -> bool:
    return "noise/sharpness" in notes


def began_round(folder: Path) -> bool:
    try:
        whole = all((folder / _FIRST_PRIMARY / name).stat().st_size for name in (PRIMARY, MEMORY, "primary.keras"))
        return whole and wrote_notes(files.read_arrays(folder / _FIRST_PRIMARY / "notes.npz"))
    except (OSError, InputError):
        return False


@dataclass(frozen=True)
class _Noise:
    sharpness: float
    bias: np.ndarray
    stay: float
    pairs: np.ndarray
    attraction: float
    caution: np.ndarray
    mix: np.ndarray

    def clues(self, cubes: np.ndarray, label: np.ndarray) -> np.ndarray:
        scores = np.einsum("nfc,f->nc", cubes, self.mix)
        pull, logs = np.exp(self.attraction * scores), (self.stay + self.caution) * label
        if self.pairs.size:
            totals = pull @ np.exp(self.pairs + self.stay * np.eye(len(self.pairs))).T
            logs = logs + label @ self.pairs.T
        else:
            totals = pull.sum(axis=1, keepdims=True) + np.expm1(self.stay) * pull
        evidence = (logs - np.log(totals)) * label.any(axis=1, keepdims=True)
        return e2l.clues_from(
            self.sharpness * scores + self.bias, evidence, cubes[:, SUPPORT], cubes[:, LEFT_OUT], label
        )


@dataclass(frozen=True)
class _Primary:
    basis: Basis
    settled: Head
    support: Head
    first: Head
    slack: np.ndarray


@dataclass(frozen=True, kw_only=True)
class _Notes(ItemNotes):
    def as_arrays(self) -> Arrays:
        return super().as_arrays() | nest("noise", self.channel)

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        later = {"is_table": np.array(False), "spares_empty_rows": np.array(False), "placeholders": np.empty(0, int)}
        return super().from_arrays(arrays | later | nest("channel", within("noise", arrays)))


class Format2Recipe(ItemRecipe):
    notes_type = _Notes

    def train(self, split: Split, previous: Outcome | None, job: Job, rng: np.random.Generator) -> ItemNotes:
        """That primary did not learn from an earlier super-epoch, so a further one has the first one's."""
        first = job.folder.parents[1] / _FIRST_PRIMARY
        for name in (PRIMARY, MEMORY, "primary.keras") if first != job.folder else ():
            shutil.copyfile(first / name, job.folder / name)
        return _Notes.from_arrays(files.read_arrays(first / "notes.npz"))

    def evolve(self, member: Member, shards: Iterable[Shard]) -> Iterator[np.ndarray]:
        primary, folder = from_arrays(_Primary, member.state()), self._folders.get(member.state)
        memory = files.read_arrays(folder / MEMORY) if folder else {"rows": np.array([UNLABELLED])}
        for rows, targets in shards:
            features, frames = primary.basis.features(self.x[rows]), np.zeros((len(rows), *self.cube_shape), np.float32)
            frames[:, :3] = np.stack([head(features) for head in (primary.settled, primary.support, primary.first)], 1)
            leverage = np.square(features) @ primary.slack
            at = np.minimum(np.searchsorted(memory["rows"], rows), len(memory["rows"]) - 1)
            if (seen := memory["rows"][at] == rows).any():
                frames[seen, :3] = memory["unseen"][at[seen]]
                leverage[seen] /= np.maximum(1 - leverage[seen], 1e-4)
            yield evolve(self._with_outside(frames, rows), targets, leverage)

    @property
    def cube_shape(self) -> tuple[int, ...]:
        return _FRAMES, self.reduction.width

    def e2l_inputs(self, member: Member, rows: np.ndarray, targets: np.ndarray, cubes: np.ndarray) -> np.ndarray:
        return from_arrays(_Noise, member.notes.channel).clues(cubes, np.nan_to_num(targets))

    def train_e2l(self, members: list[Member], examples: Examples, inputs: Rows, chosen: np.ndarray, job: Job) -> State:
        clues = inputs[chosen] if len(chosen) else np.empty((0, e2l.CLUES, self.reduction.width))
        return to_arrays(e2l.fit_to_gold(clues, self.data.labels.given[examples.rows[chosen]])).copy

    def save_e2l(self, fitted: State, input_shape: tuple[int, ...], folder: Path) -> None:
        files.write_arrays(folder / E2L, fitted())
        keras_files.calibrator_stack(from_arrays(Calibrator, fitted()), e2l.LABEL_CLUE).save(folder / "e2l.keras")

    def apply_e2l(self, fitted: State, inputs: np.ndarray) -> np.ndarray:
        return from_arrays(Calibrator, fitted())(inputs, inputs[:, e2l.LABEL_CLUE]).astype(np.float32)

    def primary_model(self, member: Member) -> Stack:
        primary, noise = from_arrays(_Primary, member.state()), from_arrays(_Noise, member.notes.channel)
        ending = noise.sharpness, noise.bias, "softmax"
        return keras_files.primary_stack(self.x.shape[1:], primary.basis, primary.settled, *ending)
