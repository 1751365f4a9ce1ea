"""The four steps on a kernel head."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_selfish import files
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import ComputedRows, Rows
from keras_selfish.data.scaling import scaling_of, unscaled
from keras_selfish.data.splits import Split, doubted_rows, random_stream
from keras_selfish.labels.classes import UNLABELLED, ClassLabels
from keras_selfish.models.saving import save_model
from keras_selfish.settings import Config
from keras_selfish.tasks.classes import measured, telling
from keras_selfish.tasks.classes.decisions import most_likely
from keras_selfish.tasks.classes.gold_checks import GoldCheck, Sample, check_gold
from keras_selfish.tasks.classes.kernel import networks, outliers
from keras_selfish.tasks.classes.kernel.copies import find_copies, first_of_linked
from keras_selfish.tasks.classes.kernel.e2l import CLUES, E2L, clues_of, most_examples, train_e2l
from keras_selfish.tasks.classes.kernel.frames import FRAMES, SETTLED, UNSEEN, normalise, one_hot
from keras_selfish.tasks.classes.kernel.noise import Noise, learn_noise, most_rows
from keras_selfish.tasks.classes.kernel.primary import Memory, Primary, complete, train_primary
from keras_selfish.tasks.classes.kernel.state import KernelNotes, from_arrays, to_arrays
from keras_selfish.tasks.recipe import Recipe, Resources, Shard
from keras_selfish.tasks.records import Assessment, Cost, Examples, HeldOut, Job, Member, Outcome, State

_PRIMARY, _MEMORY, _E2L = "primary.npz", "support.npz", "e2l.npz"
_OUTSIDE_SHARE = 0.25  # of the user's predictions, beside features
_OPERATIONS_PER_SECOND = 3e10


class KernelRecipe(Recipe):
    """Every head can forget a row exactly, so all of gold both teaches the primary and is held out from it."""

    notes_type = KernelNotes
    data: Dataset[ClassLabels]

    def __init__(self, data: Dataset[ClassLabels], config: Config, resources: Resources) -> None:
        super().__init__(data, config, resources)
        self.classes, self.truth = len(data.labels.names), data.labels.given
        self.given = data.labels.unchecked(data.gold)
        self._folders: dict[State, Path] = {}  # of the run's own primaries
        self._opened: dict[State, tuple[Primary, Memory | None]] = {}

    @cached_property
    def splits(self) -> list[Split]:
        return [Split(doubted_rows(self.data), self.data.reviewed, np.flatnonzero(self.data.gold))]

    # Step 1

    def train(self, split: Split, previous: Outcome | None, job: Job, rng: np.random.Generator) -> KernelNotes:
        data, raw, everyone = self.data, unscaled(self.data.x), np.arange(len(self.data))
        first_copy = find_copies(ComputedRows(raw.shape, lambda rows: raw[rows].astype(np.float32)), rng)
        # A copy would give a row's label away, as another row of its object would.
        _, first_rows, object_of = np.unique(data.groups, return_index=True, return_inverse=True)
        # A model that left out an object with most of the rows would know nothing, so its rows are left out singly.
        kin = np.where(np.bincount(object_of)[object_of] > len(data) / 2, everyone, first_rows[object_of])
        groups = first_of_linked(np.tile(everyone, 2), np.r_[first_copy, kin], len(data))
        trusted = self.truth.copy()
        trusted[split.doubted] = UNLABELLED
        landmarks, units = self.config.classes.landmarks, scaling_of(data.x).unit
        primary, memory = train_primary(data.x, self.given, trusted, groups, self.classes, rng, landmarks, units)

        def cubes_of(places: np.ndarray) -> np.ndarray:
            rows = memory.rows[places]
            return complete(memory.unseen[places], self.given[rows], np.zeros(len(rows)), self._pred_probs(rows))

        order = rng.permutation(len(memory.rows))
        labelled = order[self.given[memory.rows[order]] != UNLABELLED][: most_rows(self.classes)]
        cubes, labels = cubes_of(labelled), self.given[memory.rows[labelled]]
        noise = learn_noise(cubes, labels, self._outside_share())
        sample = order[: outliers.SAMPLE_ROWS]
        predicted, geometry = memory.unseen[sample, SETTLED].argmax(axis=1), primary.basis.geometry
        copies = np.flatnonzero(first_copy != everyone)
        files.write_arrays(job.folder / _PRIMARY, to_arrays(primary))
        files.write_arrays(job.folder / _MEMORY, to_arrays(memory))
        save_model(networks.primary_model(primary, noise), job.folder / "primary.keras", scaling_of(data.x))
        return KernelNotes(
            noise=noise,
            geometry=geometry,
            usual=outliers.learn_usual(data.x[memory.rows[sample]], predicted, geometry),
            gold=self._check_gold(memory, order, groups, _expected_noise(noise, cubes, labels)),
            copies=np.stack([copies, first_copy[copies]]),
        )

    def open_primary(self, split: Split, folder: Path) -> State:
        def read() -> files.Arrays:
            return files.read_arrays(folder / _PRIMARY)

        self._folders[read] = folder
        return read

    def primary_model(self, member: Member[KernelNotes]) -> keras.Model:
        return networks.primary_model(self._open(member)[0], member.notes.noise)

    # Step 2

    def gold_examples(self, member: Member[KernelNotes], rng: np.random.Generator) -> Examples:
        """Each gold row with no label, and again with its old one. No noise is made up."""
        gold = np.sort(rng.permutation(member.split.held_out)[: most_examples(self.classes)])
        pairs = gold[(self.given[gold] != UNLABELLED) & member.notes.gold.paired]
        rows, labels = np.r_[gold, pairs], np.r_[np.full(len(gold), UNLABELLED), self.given[pairs]]
        targets = ComputedRows((len(rows), self.classes), lambda chosen: one_hot(labels[chosen], self.classes))
        return Examples(rows, targets, np.ones(len(rows)))

    def targets(self, rows: np.ndarray, previous: Outcome | None) -> np.ndarray:
        return one_hot(self.truth[rows], self.classes)

    def evolve(self, member: Member, shards: Iterable[Shard]) -> Iterator[np.ndarray]:
        primary, memory = self._open(member)
        for rows, targets in shards:
            unseen, pace = primary.look(self.data.x[rows])
            if memory:
                memory.undo(rows, unseen, pace)
            yield complete(unseen, _labels_of(targets), pace, self._pred_probs(rows))

    @property
    def cube_shape(self) -> tuple[int, ...]:
        return FRAMES, self.classes

    # Steps 3 and 4

    def e2l_inputs(
        self, member: Member[KernelNotes], rows: np.ndarray, targets: np.ndarray, cubes: np.ndarray
    ) -> np.ndarray:
        return clues_of(cubes, _labels_of(targets), member.notes.noise)

    def train_e2l(self, examples: Examples, inputs: Rows, chosen: np.ndarray, job: Job) -> State:
        clues = inputs[chosen] if len(chosen) else np.empty((0, CLUES, self.classes))
        return to_arrays(train_e2l(clues, self.truth[examples.rows[chosen]])).copy

    def save_e2l(self, e2l: State, input_shape: tuple[int, ...], folder: Path) -> None:
        files.write_arrays(folder / _E2L, e2l())
        save_model(networks.e2l_model(from_arrays(E2L, e2l())), folder / "e2l.keras")

    def open_e2l(self, folder: Path) -> State:
        return files.read_arrays(folder / _E2L).copy

    def apply_e2l(self, e2l: State, inputs: np.ndarray) -> np.ndarray:
        return from_arrays(E2L, e2l())(inputs).astype(np.float32)

    def assess(self, held_out: HeldOut, members: list[Member[KernelNotes]]) -> Assessment:
        rows, doubted = held_out.examples.rows, members[0].split.doubted
        figures: dict[str, Any] = {"basis": "none", "held_out_gold_rows": len(np.unique(rows)), "confidence_power": 1.0}
        if not len(rows) or not members[0].notes.gold.fair:
            return Assessment(0.0, "", figures)
        rng, everyone, truth = random_stream(self.config.seed, "estimates"), np.arange(len(rows)), self.truth[rows]
        blank, groups = everyone < len(np.unique(rows)), self.data.groups[rows]
        posterior = held_out.outputs[everyone]
        right = posterior.argmax(axis=1) == truth
        alone = most_likely(held_out.baseline, everyone[blank]) == truth[blank]
        figures["basis"] = "bounds"
        figures["primary_alone"] = measured.figure(measured.share_right(alone, groups[blank], len(doubted), rng))
        summary = f"the primary alone gets {telling.percent(figures['primary_alone'])} right"
        if not blank.all():
            unlabelled = int(np.sum(self.truth[doubted] == UNLABELLED))
            filled = measured.share_right(right[blank], groups[blank], unlabelled, rng)
            was_right, labelled = (self.given[rows] == truth)[~blank], len(doubted) - unlabelled
            figures |= measured.from_pairs(was_right, right[~blank], groups[~blank], labelled, unlabelled, filled, rng)
            figures["basis"], summary = "pairs", f"{telling.percent(figures['clean_after'])} of labels right"
        figures["log_loss"] = float(-np.log(posterior[everyone, truth] + 1e-6).mean())
        return Assessment(-float(np.log(figures["log_loss"] + 1e-3)), summary, figures)

    def cost(self) -> Cost:
        rows, gold, width = len(self.data), int(self.data.gold.sum()), self.data.x.shape[1]
        landmarks = min(rows, self.config.classes.landmarks)
        row_seconds = 2 * landmarks * (width + landmarks + 6 * self.classes) / _OPERATIONS_PER_SECOND
        learnt, cube_bytes = min(rows, 100_000), 4 * self.classes
        return Cost(
            seconds={
                "train": 0.5 + 3 * learnt * row_seconds,
                "evolve gold": 2 * gold * row_seconds,
                "evolve train": rows * row_seconds,
                "train E2L": 0.3,
                "relabel": rows * row_seconds,
            },
            disk_bytes={
                "train": 4 * landmarks * (landmarks + 2 * width) + min(3 * learnt * cube_bytes, 24 * 10**8),
                "evolve gold": 2 * FRAMES * gold * cube_bytes,
                "evolve train": FRAMES * rows * cube_bytes,
                "train E2L": 2 * gold * cube_bytes,
                "relabel": 2 * rows * cube_bytes,
            },
            once_seconds=2.0,
        )

    def _open(self, member: Member) -> tuple[Primary, Memory | None]:
        """A primary that has left its run meets only new rows, and so has nothing to forget."""
        if member.state not in self._opened:
            folder = self._folders.get(member.state)
            memory = from_arrays(Memory, files.read_arrays(folder / _MEMORY)) if folder else None
            self._opened = {member.state: (from_arrays(Primary, member.state()), memory)}
        return self._opened[member.state]

    def _pred_probs(self, rows: np.ndarray) -> np.ndarray | None:
        return None if self.data.pred_probs is None else self.data.pred_probs[rows]

    def _outside_share(self) -> float:
        """All, where the features are nothing but the predictions."""
        rows = np.arange(min(len(self.data), 200))
        if (predictions := self._pred_probs(rows)) is None:
            return 0.0
        x = unscaled(self.data.x)[rows]
        same = x.shape == predictions.shape and np.allclose(np.exp(np.minimum(x, 1)), predictions, atol=0.01)
        return 1.0 if same else _OUTSIDE_SHARE

    def _check_gold(self, memory: Memory, order: np.ndarray, groups: np.ndarray, expected_noise: float) -> GoldCheck:
        order = order[np.sort(np.unique(groups[memory.rows[order]], return_index=True)[1])]
        rows = memory.rows[order]
        gold, doubted = self.data.gold[rows], np.isin(rows, self.splits[0].doubted)
        ours, theirs = (
            Sample(memory.unseen[places, UNSEEN], self.given[memory.rows[places]])
            for places in (order[chosen][: most_rows(self.classes)] for chosen in (gold, doubted))
        )
        corrected = np.sum(self.data.gold & (self.given != UNLABELLED) & (self.given != self.truth))
        return check_gold(ours, theirs, int(corrected), expected_noise)


def _labels_of(targets: np.ndarray) -> np.ndarray:
    return np.where(targets.any(axis=1), targets.argmax(axis=1), UNLABELLED)


def _expected_noise(noise: Noise, cubes: np.ndarray, labels: np.ndarray) -> float:
    scores = noise.scores(cubes)
    posterior = normalise(noise.belief(scores) + noise.evidence(scores, labels))[0]
    return float(np.sum(1 - posterior[np.arange(len(labels)), labels]) / max(1, len(labels)))
