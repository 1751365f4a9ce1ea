"""How a task learns: what the four steps of `loop.method` ask of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self, TypeVar

import numpy as np

from keras_selfish.data import sizes
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import Rows
from keras_selfish.data.splits import Split, random_stream, split_gold
from keras_selfish.models.given import GivenModel
from keras_selfish.settings import Config
from keras_selfish.tasks.records import Assessment, Cost, Examples, HeldOut, Job, Member, Notes, Outcome, State

Shard = tuple[np.ndarray, np.ndarray]  # rows, and the labels to evolve them on
T = TypeVar("T")


class Resources(ExitStack):
    """What is costly to make, and so outlives a recipe: traced models and worker processes."""

    def __init__(self, model: GivenModel | None = None, workers: int = 0, ray_address: str | None = None) -> None:
        super().__init__()
        self.model, self.workers, self.ray_address = model, workers, ray_address
        self._kept: dict[Hashable, Any] = {}

    def keep(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]


class Recipe(ABC):
    """A way to learn, bound to one data set: a run's own, or new rows for its models."""

    notes_type: ClassVar[type[Notes]] = Notes
    follows_earlier_labels = False  # whether a super-epoch evolves on the labels that the last one gave

    def __init__(self, data: Dataset, config: Config, resources: Resources) -> None:
        self._whole, self.config, self.resources = data, config, resources
        self.data = sizes.at_size(data)

    @cached_property
    def splits(self) -> list[Split]:
        """One for each primary model."""
        rng = random_stream(self.config.seed, "gold")
        return split_gold(self.data, self.data.labels.strata(), self.config.gold, rng)

    def by_size(self, rows: np.ndarray) -> list[tuple[Self, np.ndarray]]:
        """Each part of `rows`, with a recipe that sees those rows whole. Learning happens at the common size."""
        parts = sizes.size_groups(self._whole, rows)
        return [
            (self if data is self.data else type(self)(data, self.config, self.resources), its) for data, its in parts
        ]

    # Step 1

    @abstractmethod
    def train(self, split: Split, previous: Outcome | None, job: Job, rng: np.random.Generator) -> Notes:
        """Train one primary, and save it in the job's folder under names that `runs.steps` knows."""

    @abstractmethod
    def open_primary(self, split: Split, folder: Path) -> State:
        """All that `evolve` and `e2l_inputs` need, beside the notes, when the run's rows are gone."""

    # Step 2

    @abstractmethod
    def gold_examples(self, member: Member, rng: np.random.Generator) -> Examples:
        """Clean and noised variants of the rows in `member.split.held_out`."""

    @abstractmethod
    def targets(self, rows: np.ndarray, previous: Outcome | None) -> np.ndarray:
        """The labels to evolve `rows` on."""

    @abstractmethod
    def evolve(self, member: Member, shards: Iterable[Shard]) -> Iterator[np.ndarray]:
        """Each shard's cubes, (rows, frames, ...), in order."""

    @property
    @abstractmethod
    def cube_shape(self) -> tuple[int, ...]: ...

    @property
    def shard_rows(self) -> int:
        """A shard is copied on its way through the evolver and E2L, and workers keep a few in flight."""
        row_bytes = 4 * int(np.prod(self.cube_shape) + np.prod(self.data.x.shape[1:]))
        return max(1, min(self.config.evolve.shard_rows, self.config.evolve.memory_mb * 2**20 // (8 * row_bytes)))

    # Steps 3 and 4

    @abstractmethod
    def e2l_inputs(self, member: Member, rows: np.ndarray, targets: np.ndarray, cubes: np.ndarray) -> np.ndarray:
        """What E2L reads, for a shard of rows. The cubes are float32."""

    @abstractmethod
    def train_e2l(self, members: list[Member], examples: Examples, inputs: Rows, chosen: np.ndarray, job: Job) -> State:
        """Train on the `chosen` indices into `examples` and their `inputs`, and on no others."""

    def in_place_of_e2l(self, examples: Examples, inputs: Rows, outputs: Rows) -> State | None:
        """What to use instead, if E2L's `outputs` for examples that it did not train on are not good enough."""
        return None

    @abstractmethod
    def save_e2l(self, e2l: State, input_shape: tuple[int, ...], folder: Path) -> None: ...

    @abstractmethod
    def open_e2l(self, folder: Path) -> State: ...

    @abstractmethod
    def apply_e2l(self, e2l: State, inputs: np.ndarray) -> np.ndarray:
        """Outputs that can be averaged over members."""

    @abstractmethod
    def assess(self, held_out: HeldOut, members: list[Member]) -> Assessment:
        """Calibrate and estimate. Nothing here or in a later super-epoch may read a setting in `ADJUSTABLE`."""

    # Around the steps

    def has_settled(self, earlier: Outcome, later: Outcome) -> bool:
        """Whether two super-epochs whose scores tie also agree so well that a further one is not worth its time."""
        return True

    @abstractmethod
    def cost(self) -> Cost: ...

    @abstractmethod
    def primary_model(self, member: Member) -> Any:
        """The Keras model, or its `Stack`, which takes the rows of `data.x`."""
