"""The default method. It never takes a blank label on trust, since that may be where the missed object is."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy import ndimage

from keras_selfish.data.rows import ComputedRows, Rows, chunks
from keras_selfish.data.splits import Split, assign_folds, random_stream
from keras_selfish.labels.sources import CHANNELS
from keras_selfish.models.finder import corrector
from keras_selfish.models.subtraction import Subtraction
from keras_selfish.sky.sources.injection import varied
from keras_selfish.sky.subtraction.psf import Psf
from keras_selfish.tasks.costs import Workload
from keras_selfish.tasks.maps import measuring
from keras_selfish.tasks.maps.augment import add_artefacts, add_sources, jumble, orientations, over_flips, vary_sky
from keras_selfish.tasks.maps.calibration import Trials
from keras_selfish.tasks.maps.recipe import MapRecipe, frames_as_channels
from keras_selfish.tasks.networks import Predict
from keras_selfish.tasks.records import Examples, Member, Outcome, State
from keras_selfish.tasks.training import Batch, Lesson

_GOLD_BLANK_EMPHASIS = 3.0  # how much more often a blank gold row is drawn: nothing else shows a blank for certain
_MOST_COMPLETE = 0.9
_LATER_SHARE = 1 / 3  # of the epochs and the rate, in a super-epoch that goes on from trained weights
_MOST_INJECTED = 0.6  # share of the cutouts that get a source, where the catalogue has none
_MOST_VISITS, _INJECTED_VISITS = 3, 9  # of one row in an epoch, and further ones where all sources are injected
_FULL_EPOCH_PIXELS = 40 * 40  # larger cutouts get shorter epochs, down to a quarter
_GAIN_QUANTILE = 0.05  # of draws of gold, in which E2L may fail to gain
_BLOCK_VALUES = 2**18


class TrustedRecipe(MapRecipe):
    primary_name = "finder"

    @cached_property
    def splits(self) -> list[Split]:
        """A primary that trains on a blank label learns to overlook the object that it misses. Not all of them may."""
        splits = super().splits
        if not self.settings.cross_fit or len(splits) < 2:
            return splits
        doubted = splits[0].doubted
        blank = doubted[self.objects.counts[doubted] == 0]
        rng = random_stream(self.config.seed, "blank rows")
        folds = assign_folds(self.data.groups[blank], np.zeros(len(blank)), len(splits), rng)
        return [replace(split, unseen=np.union1d(split.unseen, blank[folds == n])) for n, split in enumerate(splits)]

    def workload(self, split: Split) -> Workload:
        examples = len(self.example_rows(split))
        rows = np.union1d(np.setdiff1d(split.doubted, split.unseen), split.trusted)
        length = self._epoch_length(len(rows), self.settings.epoch_samples, self._lacking(rows))
        e2l = self.config.e2l.epochs * self._epoch_length(examples * len(self.splits), self.settings.e2l_epoch_samples)
        steps = e2l / self.config.e2l.batch_size
        return Workload(self.config.train.epochs * length, examples, e2l / 2, steps, 9, row_files=len(split.doubted))

    def targets(self, rows: np.ndarray, previous: Outcome | None) -> np.ndarray:
        return self.objects.given(rows)

    def read_cubes(
        self, member: Member, primary: Predict, rows: np.ndarray, targets: np.ndarray, cubes: np.ndarray
    ) -> np.ndarray:
        steps = np.arcsinh(frames_as_channels(np.diff(cubes, axis=1)))
        x = self.data.x[rows]
        averaged = np.clip(over_flips(primary, x), -12, 12)
        return np.concatenate([averaged, steps, self._features(x), targets], axis=-1, dtype=np.float32)

    def build_e2l(self, input_shape: tuple[int, ...]) -> keras.Model:
        return corrector(input_shape, self.config.e2l.width, self.objects.channels)

    def e2l_lesson(self, examples: Examples, inputs: Rows, chosen: np.ndarray) -> Lesson:
        def load(items: np.ndarray, rng: np.random.Generator) -> Batch:
            items = rng.choice(chosen, len(items))
            rows, evolved_on = examples.rows[items], examples.targets[items]
            # A clean label misses nothing. Learning its surroundings would teach that no catalogued row does.
            weights = np.where(evolved_on.any(axis=(1, 2, 3), keepdims=True), _around(evolved_on), 1)
            x = inputs[items]
            return jumble(x, self._targets(rows, self.objects.given(rows), weights, 1), orientations(x), 0, rng)

        length = self._epoch_length(len(chosen), self.settings.e2l_epoch_samples)
        return Lesson("gold cubes", np.arange(length), load, self.config.e2l.epochs)

    def read_e2l(self, outputs: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        return np.maximum(self.loss_of_e2l.heat(outputs), inputs[..., -self.objects.channels :])

    def in_place_of_e2l(self, examples: Examples, inputs: Rows, outputs: Rows) -> State | None:
        """An untrained E2L passes on the primary's answer, averaged over the flips."""
        if not self.settings.e2l_must_gain:
            return None
        plain = ComputedRows(
            outputs.shape, lambda some: self.read_e2l((its := inputs[some])[..., : self.objects.channels], its)
        )
        corrected, uncorrected = (
            Trials.run(self.objects, examples, one, np.asarray).precision_draws() for one in (outputs, plain)
        )
        return (
            None if np.quantile(corrected - uncorrected, _GAIN_QUANTILE) > 0 else self.e2l(inputs.shape[1:]).untrained()
        )

    def primary_lesson(self, split: Split, previous: Outcome | None) -> Lesson:
        counts = self.objects.counts
        if self.settings.blank_rows:
            completeness = self._completeness(split)
            train = split.doubted if completeness else split.doubted[:0]
        else:
            completeness, train = 1.0, split.doubted[counts[split.doubted] > 0]
        rows = np.union1d(split.trusted, np.setdiff1d(train, split.unseen))
        trusted = np.isin(rows, split.trusted)
        blank = counts[rows] == 0
        # A blank row outside gold says the less, the less complete the catalogue is.
        chances = np.where(blank, np.where(trusted, _GOLD_BLANK_EMPHASIS, completeness), 1)
        limits, inject = np.cumsum(chances), self._injector(rows)

        def load(items: np.ndarray, rng: np.random.Generator) -> Batch:
            places = np.searchsorted(limits, rng.uniform(0, limits[-1], len(items)))
            x, heat = self.data.x[rows[places]], self.objects.given(rows[places])
            if self._of_sky:
                x = inject(rows[places], x, heat, rng)
                x = add_artefacts(vary_sky(x, heat, rng), self.settings.artefact_share, rng)
            sure = np.maximum(trusted[places].reshape(-1, 1, 1, 1), self.objects.known_empty(rows[places]))
            y = self._targets(rows[places], heat, 1, np.where(sure, 1, completeness))
            return jumble(x, y, orientations(x), self.settings.shift, rng)

        length = self._epoch_length(len(rows), self.settings.epoch_samples, self._lacking(rows))
        share = 1 if previous is None or self.config.train.restart else _LATER_SHARE
        epochs = math.ceil(share * self.config.train.epochs)
        return Lesson("gold and given labels", np.arange(length), load, epochs, rate_scale=share)

    def _lacking(self, rows: np.ndarray) -> float:
        """The share of `maps.injected_sources` that `rows` are short of."""
        wanted = self.settings.injected_sources if self.objects.has_positions else 0
        return max(0, wanted - int(self.objects.counts[rows].sum())) / max(wanted, 1)

    def _injector(self, rows: np.ndarray) -> Callable[..., np.ndarray]:
        """What adds sources to a batch and its heat maps.

        A few dozen real ones show too little of what a source can be. Hundreds show it better than injected ones do,
        and also where this catalogue never lists any.
        """
        if not (lacking := self._lacking(rows)):
            return lambda batch, x, heat, rng: x
        usual = measuring.seeing_of(self.data, rows)

        def inject(batch: np.ndarray, x: np.ndarray, heat: np.ndarray, rng: np.random.Generator) -> np.ndarray:
            chosen = rng.random(len(batch)) < _MOST_INJECTED * lacking
            seeings = (measuring.seeing_in(self.data.labels, row, usual) for row in batch)
            psfs = [
                varied(Psf(one.fwhm, one.beta), rng) if take else None
                for one, take in zip(seeings, chosen, strict=True)
            ]
            add_sources(x := np.array(x), heat, psfs, self.settings.sigma, rng)
            return x

        return inject

    def _completeness(self, split: Split) -> float:
        """The share of objects that the train rows' labels hold, if those rows are as full as gold."""
        counts = self.objects.counts
        gold = counts[split.trusted[self.data.gold[split.trusted]]]
        if not counts[split.doubted].any():
            return 0.0
        if not gold.any() or self.objects.synthetic_gold:
            return 0.5
        return float(np.clip(counts[split.doubted].mean() / gold.mean(), 0, _MOST_COMPLETE))

    def _epoch_length(self, rows: int, samples: int, lacking: float = 0) -> int:
        """A row with injected sources is new at each visit, so it bears more of them."""
        visits = _MOST_VISITS + round(_INJECTED_VISITS * lacking)
        share = np.clip(_FULL_EPOCH_PIXELS / math.prod(self.data.x.shape[1:3]), 0.25, 1)
        return min(math.ceil(samples * share), visits * rows) if samples else rows

    def _targets(self, rows: np.ndarray, heat: np.ndarray, weights: Any, completeness: Any) -> np.ndarray:
        valid = self.objects.valid(rows)
        return np.concatenate([heat, weights * valid, completeness * np.ones_like(valid)], axis=-1, dtype=np.float32)

    def _features(self, x: np.ndarray) -> np.ndarray:
        """What E2L sees of the images."""
        if not self._of_sky:
            return np.arcsinh(x)
        return np.concatenate([self._subtract(x[rows]) for rows in chunks(np.arange(len(x)), self._block_rows)])

    @property
    def _of_sky(self) -> bool:
        return self.data.channels == CHANNELS

    @property
    def _subtract(self) -> Callable[[np.ndarray], np.ndarray]:
        shape = self.data.x.shape[1:]
        options = {"input_signature": [tf.TensorSpec((None, *shape))], "autograph": False}
        return self.resources.keep(("subtraction", shape), lambda: tf.function(Subtraction().call, **options))

    @property
    def _block_rows(self) -> int:
        return max(1, _BLOCK_VALUES // math.prod(self.data.x.shape[1:]))


def _around(heat: np.ndarray) -> np.ndarray:
    """(B, H, W, 1): 1 on the objects of a batch of heat maps and up to two pixels from them."""
    return ndimage.maximum_filter(heat.max(axis=-1, keepdims=True) > 0.1, (1, 5, 5, 1)).astype(np.float32)
