"""The four steps on the core, for every kind of label."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import files
from keras_selfish.core import outliers
from keras_selfish.core.frames import FRAMES, OUTSIDE, OWN
from keras_selfish.core.primary import Primary, evolve, train_primary
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import ComputedRows, Rows
from keras_selfish.data.scaling import scaling_of, unscaled
from keras_selfish.data.splits import Split, doubted_rows
from keras_selfish.models.stack import Stack
from keras_selfish.readers import evidence
from keras_selfish.settings import Config
from keras_selfish.tasks.items import keras_files
from keras_selfish.tasks.items.copies import Piles, find_piles
from keras_selfish.tasks.items.features import features_of
from keras_selfish.tasks.items.kinds import make_reduction
from keras_selfish.tasks.items.sample import MOST_ROWS, Memory, draw_sample, leave_out_groups
from keras_selfish.tasks.items.state import ItemNotes, from_arrays, to_arrays
from keras_selfish.tasks.recipe import Recipe, Resources, Shard
from keras_selfish.tasks.records import Assessment, Cost, Examples, HeldOut, Job, Member, Outcome, State

PRIMARY, MEMORY, E2L = "primary.npz", "support.npz", "e2l.npz"
_GOLD_VALUES = 1_000_000  # examples × width, from which E2L learns
_FEATURELESS = 0.99  # the share of silent rows, above which there are no others to learn from
_TREE_WIDTH = 200  # targets, up to which trees are worth their time
_OPERATIONS_PER_SECOND, _TREE_ROWS_PER_SECOND = 3e10, 5e3


class ItemRecipe(Recipe):
    """Every head can forget a row exactly, so all of gold both teaches the primary and is held out from it."""

    notes_type = ItemNotes

    def __init__(self, data: Dataset, config: Config, resources: Resources) -> None:
        super().__init__(data, config, resources)
        self.x = features_of(self.data)
        self.reduction = make_reduction(self.data, config, evidence.is_table(data))
        self._folders: dict[State, Path] = {}  # of the run's own primaries
        self._opened: dict[State, tuple[Primary, Memory | None]] = {}

    @cached_property
    def splits(self) -> list[Split]:
        return [Split(doubted_rows(self.data), self.data.reviewed, np.flatnonzero(self.data.gold))]

    # Step 1

    def train(self, split: Split, previous: Outcome | None, job: Job, rng: np.random.Generator) -> ItemNotes:
        data, reduction, everyone = self.data, self.reduction, np.arange(len(self.data))
        trusted, raw = ~np.isin(everyone, split.doubted), unscaled(self.x)

        def checked(rows: np.ndarray) -> np.ndarray:
            values = np.full((len(rows), reduction.width), np.nan, np.float32)
            values[trusted[rows]] = reduction.truth(rows[trusted[rows]])
            return values

        as_read = ComputedRows(raw.shape, lambda rows: raw[rows].astype(np.float32))
        piles = find_piles(as_read, lambda rows: np.c_[reduction.targets(rows), checked(rows)], rng)
        # Rows that show nothing would only blur the others, and a repeated row would count twice.
        silent = evidence.empty_rows(data) | piles.placeholder
        if featureless := silent.mean() > _FEATURELESS:
            silent, piles = np.zeros_like(silent), Piles(everyone, everyone, everyone, np.zeros_like(silent))
        groups, usable = leave_out_groups(data.groups, piles), np.flatnonzero(~silent & (piles.repeats == everyone))
        width = max(self.x.shape[1], FRAMES * reduction.width // 2)
        rows = usable[draw_sample(data.labels.strata()[usable], trusted[usable], groups[usable], width, rng)]
        primary, frames = train_primary(
            self.x[rows],
            reduction.targets(rows),
            checked(rows),
            groups[rows],
            rng,
            lambda leave_out, first: reduction.refine(leave_out, self._with_outside(first, rows), rows),
            trees=self._grows_trees,
            landmarks=1 if featureless else self.config.classes.landmarks,
            units=evidence.content_units(data) if self.x is data.x and not reduction.is_table else 1.0,
        )
        remembered = np.flatnonzero(np.isin(piles.repeats, rows))
        memory = Memory(remembered, np.searchsorted(rows, piles.repeats[remembered]), self._with_outside(frames, rows))
        order = rng.permutation(len(rows))
        channel = reduction.fit_channel(frames[order], rows[order])
        apart = order[np.sort(np.unique(groups[rows[order]], return_index=True)[1])]
        usual, geometry = order[: outliers.SAMPLE_ROWS], primary.basis.geometry
        copies = np.flatnonzero(piles.copy_of != everyone)
        files.write_arrays(job.folder / PRIMARY, to_arrays(primary))
        files.write_arrays(job.folder / MEMORY, to_arrays(memory))
        self._stack(primary, channel).save(job.folder / "primary.keras", scaling_of(data.x))
        return ItemNotes(
            channel=to_arrays(channel),
            is_table=reduction.is_table,
            spares_empty_rows=not featureless,
            geometry=geometry,
            usual=outliers.learn_usual(self.x[rows[usual]], frames[usual, OWN].argmax(axis=1), geometry),
            gold=reduction.check_gold(frames[apart], rows[apart], ~trusted[rows[apart]]),
            copies=np.stack([copies, piles.copy_of[copies]]),
            placeholders=np.flatnonzero(piles.placeholder),
        )

    def open_primary(self, split: Split, folder: Path) -> State:
        def read() -> files.Arrays:
            return files.read_arrays(folder / PRIMARY)

        self._folders[read] = folder
        return read

    # Step 2

    def gold_examples(self, member: Member[ItemNotes], rng: np.random.Generator) -> Examples:
        """Each gold row with no label, and again with its old one. No noise is made up."""
        width = self.reduction.width
        gold = np.sort(rng.permutation(member.split.held_out)[: max(500, _GOLD_VALUES // width)])
        rows = np.r_[gold, gold[_labelled(self.reduction.targets(gold)) & member.notes.gold.paired]]

        def targets(chosen: np.ndarray) -> np.ndarray:
            return np.where(chosen[:, None] < len(gold), np.nan, self.reduction.targets(rows[chosen]))

        return Examples(rows, ComputedRows((len(rows), width), targets), np.ones(len(rows)))

    def targets(self, rows: np.ndarray, previous: Outcome | None) -> np.ndarray:
        return self.reduction.targets(rows)

    def evolve(self, member: Member, shards: Iterable[Shard]) -> Iterator[np.ndarray]:
        primary, memory = self._open(member)
        for rows, targets in shards:
            x, frames = self.x[rows], np.empty((len(rows), *self.cube_shape), np.float32)
            seen, leverage = np.zeros(len(rows), bool), np.empty(len(rows), np.float32)
            if memory:
                seen, known = memory.undo(rows)
                frames[seen], leverage[seen] = known, primary.leverage_once_forgotten(x[seen])
            frames[~seen], leverage[~seen] = primary.frames(x[~seen])
            yield evolve(self._with_outside(frames, rows), targets, leverage)

    @property
    def cube_shape(self) -> tuple[int, ...]:
        return FRAMES, self.reduction.width

    # Steps 3 and 4

    def e2l_inputs(
        self, member: Member[ItemNotes], rows: np.ndarray, targets: np.ndarray, cubes: np.ndarray
    ) -> np.ndarray:
        return self.reduction.e2l_inputs(cubes, rows, _labelled(targets), self.channel_of(member))

    def train_e2l(self, members: list[Member], examples: Examples, inputs: Rows, chosen: np.ndarray, job: Job) -> State:
        rows, channel = examples.rows[chosen], self.channel_of(members[0])
        none = np.empty((0, *self.cube_shape), np.float32)
        read = inputs[chosen] if len(rows) else self.reduction.e2l_inputs(none, rows, rows > 0, channel)
        return to_arrays(self.reduction.train_e2l(read, rows, channel)).copy

    def save_e2l(self, e2l: State, input_shape: tuple[int, ...], folder: Path) -> None:
        files.write_arrays(folder / E2L, e2l())
        if stack := self.reduction.keras_e2l(from_arrays(self.reduction.e2l_type, e2l())):
            stack.save(folder / "e2l.keras")

    def open_e2l(self, folder: Path) -> State:
        return files.read_arrays(folder / E2L).copy

    def apply_e2l(self, e2l: State, inputs: np.ndarray) -> np.ndarray:
        return from_arrays(self.reduction.e2l_type, e2l())(inputs).astype(np.float32)

    def assess(self, held_out: HeldOut, members: list[Member[ItemNotes]]) -> Assessment:
        return self.reduction.assess(held_out, members[0].split, members[0].notes.gold)

    # Around the steps

    def channel_of(self, member: Member[ItemNotes]) -> Any:
        return from_arrays(self.reduction.channel_type, member.notes.channel)

    def primary_model(self, member: Member[ItemNotes]) -> Stack:
        return self._stack(self._open(member)[0], self.channel_of(member))

    def cost(self) -> Cost:
        (rows, columns), gold, width = self.x.shape, int(self.data.gold.sum()), self.reduction.width
        landmarks, learnt, cube_bytes = (
            min(rows, self.config.classes.landmarks),
            min(rows, MOST_ROWS),
            4 * FRAMES * width,
        )
        row_seconds = 2 * landmarks * (columns + landmarks + 6 * width) / _OPERATIONS_PER_SECOND
        tree_rows = self._grows_trees * min(rows, 8000)
        growing = tree_rows * np.sqrt(min(columns, 400) / 20) / _TREE_ROWS_PER_SECOND
        return Cost(
            seconds={
                "train": 1 + 3 * learnt * row_seconds + growing,
                "evolve gold": 2 * gold * row_seconds,
                "evolve train": rows * row_seconds,
                "train E2L": 0.3,
                "relabel": rows * row_seconds,
            },
            disk_bytes={
                "train": 4 * landmarks * (landmarks + 2 * columns) + learnt * cube_bytes + 3000 * tree_rows,
                "evolve gold": 2 * gold * cube_bytes,
                "evolve train": rows * cube_bytes,
                "train E2L": 8 * gold * width,
                "relabel": 8 * rows * width,
            },
            once_seconds=2.0 + 2e-5 * rows,
        )

    @property
    def _grows_trees(self) -> bool:
        return self.reduction.is_table and self.reduction.width <= _TREE_WIDTH

    def _with_outside(self, frames: np.ndarray, rows: np.ndarray) -> np.ndarray:
        if (outside := self.reduction.outside(rows)) is not None:
            frames[:, OUTSIDE] = outside
        return frames

    def _stack(self, primary: Primary, channel: Any) -> Stack:
        ending = self.reduction.head_of_keras_model(channel)
        return keras_files.primary_stack(self.data.x.shape[1:], primary.basis, primary.refined, *ending)

    def _open(self, member: Member) -> tuple[Primary, Memory | None]:
        """A primary that has left its run meets only new rows, and so has nothing to forget."""
        if member.state not in self._opened:
            folder = self._folders.get(member.state)
            memory = from_arrays(Memory, files.read_arrays(folder / MEMORY)) if folder else None
            self._opened = {member.state: (from_arrays(Primary, member.state()), memory)}
        return self._opened[member.state]


def _labelled(targets: np.ndarray) -> np.ndarray:
    return ~np.isnan(targets).any(axis=1)
