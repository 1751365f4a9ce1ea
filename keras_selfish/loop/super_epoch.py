"""One super-epoch: train, evolve gold, train E2L, relabel. Each step first runs what it needs, and only once."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import console, files
from keras_selfish.data.rows import ComputedRows, FileRows, Rows, chunks, join_rows, write_rows
from keras_selfish.data.splits import Split, assign_folds, random_stream
from keras_selfish.models.saving import load_weights, save_model
from keras_selfish.runs.shards import ShardStore
from keras_selfish.runs.steps import Step, discard
from keras_selfish.tasks.base import Assessment, Examples, HeldOut, Member, Outcome
from keras_selfish.tasks.networks import Networks

Targets = Callable[[np.ndarray], np.ndarray]  # positions in a store -> the labels to evolve on


class SuperEpoch:
    """Methods that take an `index` act on that primary model, of the `gold.folds` that there are."""

    def __init__(
        self,
        folder: Path,
        networks: Networks,
        splits: list[Split],
        workers: Callable[[], Any],
        previous: "SuperEpoch | None",
    ) -> None:
        self.number: int = previous.number + 1 if previous else 1
        self.folder = folder / f"super-epoch-{self.number:02d}"
        self._networks, self._task, self._splits = networks, networks.task, splits
        self._workers = workers
        self._previous = previous
        self._indices = range(len(splits))
        self._train = splits[0].train
        self._key = (networks.config.seed, self.number)
        self._steps: dict[str, Step] = {}

    def train(self, index: int) -> Step:
        step = self._step("primary", index, self._previous._labels if self._previous else [])
        if not step.done:
            trainer = self._networks.primary
            trainer.begin(step.folder, self._title("primary", index), *self._key, "primary", index)
            if self._previous and not self._networks.config.train.restart:
                self._networks.load_primary(self._previous.train(index).folder)
            rng = random_stream(*self._key, "notes", index)
            notes = self._task.train_primary(trainer, self._splits[index], self._earlier, rng)
            files.write_arrays(step.folder / "notes.npz", notes)
            self._networks.save_primary(step.folder)
            step.finish()
        return step

    def evolve_gold(self, index: int) -> Step:
        examples = self._examples[index]
        return self._store_cubes("gold", index, examples.rows, examples.targets.__getitem__)

    def evolve_train(self, index: int) -> Step:
        """Optional: `relabel` makes these cubes on the fly unless they are stored."""
        return self._store_cubes("train", index, self._train, self._train_targets)

    def train_e2l(self) -> Step:
        step = self._step("e2l", None, [self.evolve_gold(index) for index in self._indices])
        if step.done:
            return step
        examples, scratch = self._all_examples, step.folder / "scratch"
        inputs = join_rows([self._gold_inputs(index, scratch) for index in self._indices])
        trainer = self._networks.e2l(inputs.shape[1:])

        def fit(name: str, title: str, chosen: np.ndarray) -> None:
            trainer.begin(scratch / name, self._title(title), *self._key, "e2l", name)
            trainer.fit(self._task.e2l_lesson(examples, inputs, chosen))

        # Estimates and thresholds come from copies of E2L that did not see the rows.
        for fold, unseen in enumerate(self._e2l_folds):
            fit(str(fold), f"E2L check {fold + 1}", np.setdiff1d(np.arange(len(inputs)), unseen))
            pieces = chunks(unseen, self._networks.shard_rows)
            shape = (len(unseen), *self._task.apply_e2l(trainer.predict, inputs[unseen[:1]]).shape[1:])
            blocks = (self._task.apply_e2l(trainer.predict, inputs[piece]) for piece in pieces)
            write_rows(step.folder / f"held-out-{fold}.npy", shape, np.float32, blocks)
        fit("all", "E2L", np.arange(len(inputs)))
        save_model(trainer.model, step.folder / "e2l.keras")
        assessment = self._task.assess(self._held_out(step), self._members)
        files.write_json(step.folder / "assessment.json", dataclasses.asdict(assessment))
        step.finish()
        discard(scratch)
        return step

    def relabel(self, index: int) -> Step:
        step = self._step("labels", index, [self.train_e2l()])
        if step.done:
            return step
        outputs, baseline = (self._store(step, name, len(self._train)) for name in ("outputs", "baseline"))
        shards = sorted({*outputs.missing(), *baseline.missing()})
        member, trainer = self._load(index), None
        for shard, cubes in self._train_cubes(index, outputs, shards):
            positions = outputs.span(shard)
            inputs = self._e2l_inputs(member, self._train[positions], self._train_targets(positions), cubes)
            if trainer is None:
                trainer = self._networks.e2l(inputs.shape[1:])
                load_weights(trainer.model, self.train_e2l().folder / "e2l.keras")
            outputs.write(shard, self._task.apply_e2l(trainer.predict, inputs))
            baseline.write(shard, cubes[:, 0])
        step.finish()
        return step

    @cached_property
    def assessment(self) -> Assessment:
        return Assessment(**files.read_json(self.train_e2l().folder / "assessment.json"))

    @cached_property
    def outcome(self) -> Outcome:
        outputs, baseline = (self._average(self._labels, name) for name in ("outputs", "baseline"))
        held_out = self._held_out(self.train_e2l())
        return Outcome(self.number, self._train, self._members, outputs, baseline, held_out, self.assessment)

    @property
    def finished(self) -> bool:
        """Whether the last step was once finished. It does not check the steps before."""
        return Step.was_finished(self._folder_of("labels", self._indices[-1]))

    def cubes(self, rows: np.ndarray) -> np.ndarray:
        """The cubes of some train rows under the first primary, for people to look at."""
        if not len(rows):
            return np.empty((0, *self._networks.cube_shape), np.float32)
        data, evolver = self._task.data, self._networks.ready_evolver(self._load(0))
        return evolver.evolve(data.x[rows], self._task.targets(rows, self._earlier), data.groups[rows])

    def _store_cubes(self, split: str, index: int, rows: np.ndarray, targets: Targets) -> Step:
        step = self._step(f"{split}-cubes", index, [self.train(index)])
        if not step.done:
            store = self._store(step, "cubes", len(rows))
            for shard, cubes in self._evolve(f"{split} cubes", index, rows, targets, store, store.missing()):
                store.write(shard, cubes)
            step.finish()
        return step

    def _train_cubes(self, index: int, layout: ShardStore, shards: list[int]) -> Iterator[tuple[int, np.ndarray]]:
        if not Step.was_finished(self._folder_of("train-cubes", index)):
            return self._evolve("relabelling", index, self._train, self._train_targets, layout, shards)
        stored = self._store(self.evolve_train(index), "cubes", len(self._train))
        return ((shard, stored[stored.span(shard)]) for shard in shards)

    def _evolve(
        self, title: str, index: int, rows: np.ndarray, targets: Targets, layout: ShardStore, shards: list[int]
    ) -> Iterator[tuple[int, np.ndarray]]:
        data = self._task.data
        self._networks.ready_evolver(self._load(index))
        spans = (layout.span(shard) for shard in shards)
        work = ((data.x[rows[span]], targets(span), data.groups[rows[span]]) for span in spans)
        done = len(rows) - sum(len(layout.span(shard)) for shard in shards)
        with console.progress(self._title(title, index), len(rows), "rows", done) as bar:
            for shard, cubes in zip(shards, self._workers().map(work), strict=True):
                yield shard, cubes
                bar.update(len(cubes))

    def _gold_inputs(self, index: int, scratch: Path) -> Rows:
        examples, member = self._examples[index], self._load(index)
        cubes = self._gold_cubes(index)
        inputs = ShardStore(scratch, f"inputs-{index}", len(cubes), self._networks.shard_rows)
        for shard in inputs.missing():
            span = inputs.span(shard)
            inputs.write(shard, self._e2l_inputs(member, examples.rows[span], examples.targets[span], cubes[span]))
        return inputs

    def _e2l_inputs(self, member: Member, rows: np.ndarray, targets: np.ndarray, cubes: np.ndarray) -> np.ndarray:
        return self._task.e2l_inputs(
            member, self._networks.primary.predict, rows, targets, np.asarray(cubes, np.float32)
        )

    def _gold_cubes(self, index: int) -> ShardStore:
        return self._store(self.evolve_gold(index), "cubes", len(self._examples[index].rows))

    def _held_out(self, e2l: Step) -> HeldOut:
        by_fold = join_rows([FileRows(e2l.folder / f"held-out-{fold}.npy") for fold in range(len(self._e2l_folds))])
        place = np.argsort(np.concatenate(self._e2l_folds))
        cubes = join_rows([self._gold_cubes(index) for index in self._indices])
        return HeldOut(
            self._all_examples,
            ComputedRows(by_fold.shape, lambda positions: by_fold[place[positions]]),
            ComputedRows((len(cubes), *cubes.shape[2:]), lambda positions: self._first_frames(cubes, positions)),
        )

    def _first_frames(self, cubes: Rows, positions: np.ndarray) -> np.ndarray:
        pieces = chunks(positions, self._networks.shard_rows)
        return np.concatenate([cubes[positions[:0]][:, 0], *(cubes[piece][:, 0].copy() for piece in pieces)])

    def _average(self, steps: list[Step], name: str) -> Rows:
        stores = [self._store(step, name, len(self._train)) for step in steps]

        def average(rows: np.ndarray) -> np.ndarray:
            positions = np.searchsorted(self._train, rows)
            if not np.array_equal(self._train.take(positions, mode="clip"), rows):
                raise IndexError("Only train rows have outputs.")
            return np.mean([store[positions] for store in stores], axis=0)

        return ComputedRows((len(self._task.data), *stores[0].shape[1:]), average)

    @cached_property
    def _labels(self) -> list[Step]:
        return [self.relabel(index) for index in self._indices]

    @cached_property
    def _members(self) -> list[Member]:
        notes = [files.read_arrays(self.train(index).folder / "notes.npz") for index in self._indices]
        return [Member(split, own) for split, own in zip(self._splits, notes, strict=True)]

    @cached_property
    def _examples(self) -> list[Examples]:
        # The same draws in every super-epoch, so that their scores differ by the models alone.
        streams = (random_stream(self._key[0], "examples", index) for index in self._indices)
        return [self._task.gold_examples(member, rng) for member, rng in zip(self._members, streams, strict=True)]

    @cached_property
    def _all_examples(self) -> Examples:
        return Examples(
            np.concatenate([part.rows for part in self._examples]),
            join_rows([part.targets for part in self._examples]),
            np.concatenate([part.weights for part in self._examples]),
        )

    @cached_property
    def _e2l_folds(self) -> list[np.ndarray]:
        rows, rng = self._all_examples.rows, random_stream(self._key[0], "e2l folds")
        folds = assign_folds(self._task.data.groups[rows], self._task.strata()[rows], self._task.config.e2l.folds, rng)
        return [np.flatnonzero(folds == fold) for fold in np.unique(folds)]

    @property
    def _earlier(self) -> Outcome | None:
        return self._previous.outcome if self._previous else None

    def _train_targets(self, positions: np.ndarray) -> np.ndarray:
        return self._task.targets(self._train[positions], self._earlier)

    def _load(self, index: int) -> Member:
        member = self._members[index]  # may train, so it comes first
        self._networks.load_primary(self.train(index).folder)
        return member

    def _store(self, step: Step, name: str, length: int) -> ShardStore:
        return ShardStore(step.folder, name, length, self._networks.shard_rows)

    def _folder_of(self, name: str, index: int | None) -> Path:
        return self.folder / (name if index is None else f"{name}-{index + 1}")

    def _step(self, name: str, index: int | None, upstream: list[Step]) -> Step:
        folder = self._folder_of(name, index)
        if folder.name not in self._steps:
            self._steps[folder.name] = Step(folder, upstream)
        return self._steps[folder.name]

    def _title(self, what: str, index: int | None = None) -> str:
        fold = f" {index + 1}/{len(self._splits)}" if index is not None and len(self._splits) > 1 else ""
        return f"Super-epoch {self.number}, {what}{fold}"
