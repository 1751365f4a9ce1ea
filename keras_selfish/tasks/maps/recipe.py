"""What the recipes for image-like labels share. Their noise is objects that were missed."""

import dataclasses
from abc import abstractmethod
from functools import cached_property
from typing import Any

import keras
import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import ComputedRows
from keras_selfish.data.splits import Split
from keras_selfish.settings import Config
from keras_selfish.tasks.maps import primary
from keras_selfish.tasks.maps.calibration import Trials
from keras_selfish.tasks.maps.kinds import objects_of
from keras_selfish.tasks.maps.losses import MapLoss
from keras_selfish.tasks.maps.metrics import average_precision
from keras_selfish.tasks.networks import NetworkRecipe
from keras_selfish.tasks.recipe import Resources
from keras_selfish.tasks.records import Assessment, Examples, HeldOut, Member, Notes, Outcome
from keras_selfish.tasks.training import Lesson, Loss, Trainer


class MapRecipe(NetworkRecipe):
    """`objects` knows the kind of label. E2L's outputs are heat maps."""

    primary_name: str  # what `model.name = "auto"` means

    def __init__(self, data: Dataset, config: Config, resources: Resources) -> None:
        super().__init__(data, config, resources)
        self.objects, self.settings = objects_of(self.data, config), config.maps
        self.loss = MapLoss(config.maps.loss, config.maps.target_scale)
        self.loss_of_e2l = MapLoss(config.maps.e2l_loss, config.maps.target_scale)

    @cached_property
    def splits(self) -> list[Split]:
        """A row of synthetic gold is a copy, so its object must be kept from the primary that holds it out."""
        groups = self.data.groups
        return [
            dataclasses.replace(split, unseen=split.doubted[np.isin(groups[split.doubted], groups[split.held_out])])
            for split in super().splits
        ]

    def build_primary(self, own: keras.Model | None) -> keras.Model:
        def default() -> keras.Model:
            return primary.build_default(self.primary_name, self.config.model, self.objects)

        return default() if own is None else primary.adopt(own, default, self.objects, self.loss)

    @abstractmethod
    def primary_lesson(self, split: Split, previous: Outcome | None) -> Lesson: ...

    def train_primary(
        self, trainer: Trainer, split: Split, previous: Outcome | None, rng: np.random.Generator
    ) -> Notes:
        trainer.fit(self.primary_lesson(split, previous))
        return Notes()

    def trial_lesson(self, split: Split) -> Lesson:
        return self.primary_lesson(split, None)

    def primary_loss(self, targets: Any, outputs: Any) -> Any:
        return self.loss(targets, outputs)

    @property
    def evolution_loss(self) -> Loss:
        return self.loss

    def e2l_loss(self, targets: Any, outputs: Any) -> Any:
        return self.loss_of_e2l(targets, outputs)

    def example_rows(self, split: Split) -> np.ndarray:
        return np.concatenate([split.held_out, split.held_out[self.objects.counts[split.held_out] > 0]])

    def gold_examples(self, member: Member, rng: np.random.Generator) -> Examples:
        """Each row with its clean label, and each that holds objects again with all of them missed."""
        rows, clean = self.example_rows(member.split), len(member.split.held_out)

        def targets(items: np.ndarray) -> np.ndarray:
            return self.objects.given(rows[items]) * (items < clean).reshape(-1, 1, 1, 1)

        shape = (len(rows), *self.data.x.shape[1:3], self.objects.channels)
        return Examples(rows, ComputedRows(shape, targets), np.ones(len(rows)))

    def assess(self, held_out: HeldOut, members: list[Member]) -> Assessment:
        ours, baseline = (
            average_precision(*Trials.run(self.objects, held_out.examples, outputs, heat_of).blanked_curve())
            for outputs, heat_of in ((held_out.outputs, np.asarray), (held_out.baseline, self.loss.heat))
        )
        summary = f"{ours:.1%} average precision (the primary model alone {baseline:.1%})"
        return Assessment(ours, summary, {"average_precision": ours, "baseline_average_precision": baseline})


def frames_as_channels(cubes: np.ndarray) -> np.ndarray:
    """(B, T, H, W, C) to (B, H, W, T × C)."""
    return np.moveaxis(cubes, 1, 3).reshape(len(cubes), *cubes.shape[2:4], -1)


def epoch_items(items: np.ndarray, samples: int) -> np.ndarray:
    """`items`, repeated whole until there are about `samples`."""
    return np.tile(items, max(1, round(samples / max(1, len(items)))))
