"""The closed loop. It never asks which kind of label it has: the task supplies all that differs."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import keras

from keras_selfish import console
from keras_selfish.data.splits import random_stream, split_gold
from keras_selfish.errors import InputError
from keras_selfish.evolve.workers import open_workers
from keras_selfish.loop.forecast import forecast
from keras_selfish.loop.super_epoch import SuperEpoch
from keras_selfish.runs import rounds
from keras_selfish.runs.folder import Run
from keras_selfish.tasks.choose import make_task
from keras_selfish.tasks.networks import Networks


class Loop:
    def __init__(self, run: Run, *, model: keras.Model | None = None, round_number: int | None = None) -> None:
        self.run = run
        self.round = round_number or rounds.current_round(run)
        self.task = make_task(rounds.reviewed_data(run, self.round), run.config, run.data)
        self.networks = Networks(self.task, run.model_file if model is None else model)
        rng = random_stream(run.config.seed, "gold")
        self.splits = split_gold(self.task.data, self.task.strata(), run.config.gold, rng)
        if not len(self.splits[0].train):
            raise InputError("Every row is gold or reviewed, so there is no label to repair.")
        self._super_epochs: list[SuperEpoch] = []
        self._worker_choice: tuple[int, str | None] = (0, None)
        self._resources = ExitStack()

    @classmethod
    def latest_finished(cls, run: Run) -> "Loop":
        """The last round that has labels."""
        for number in range(rounds.current_round(run), 0, -1):
            loop = cls(run, round_number=number)
            if loop.super_epoch(1).finished:
                return loop
        raise InputError(f"The run in {run.folder} has no labels yet. Run `keras-selfish relabel` on it first.")

    @property
    def folder(self) -> Path:
        return self.run.folder / f"round-{self.round}"

    @contextmanager
    def on_workers(self, workers: int, ray_address: str | None) -> Iterator[None]:
        """Evolve on Ray inside this block. The actors start at first use and live to its end."""
        self._worker_choice = (workers, ray_address)
        with self._resources:
            yield

    def super_epoch(self, number: int) -> SuperEpoch:
        while len(self._super_epochs) < number:
            previous = self._super_epochs[-1] if self._super_epochs else None
            self._super_epochs.append(
                SuperEpoch(self.folder, self.networks, self.splits, lambda: self._workers, previous)
            )
        return self._super_epochs[number - 1]

    def run_all(self) -> list[SuperEpoch]:
        """Run whichever steps are missing."""
        finished = self.finished()
        remaining = self.run.config.loop.super_epochs - len(finished)
        if remaining and not self._has_stalled(finished):
            self.announce(super_epochs=remaining)
        history: list[SuperEpoch] = []
        while len(history) < self.run.config.loop.super_epochs and not self._has_stalled(history):
            history.append(self.super_epoch(len(history) + 1))
            summary = history[-1].outcome.assessment.summary
            console.say(f"Super-epoch {len(history)}: {summary}, estimated on held-out gold.")
        return history

    def finished(self) -> list[SuperEpoch]:
        """The super-epochs that `run_all` would visit and need not compute."""
        history: list[SuperEpoch] = []
        while len(history) < self.run.config.loop.super_epochs and not self._has_stalled(history):
            if not self.super_epoch(len(history) + 1).finished:
                break
            history.append(self.super_epoch(len(history) + 1))
        return history

    def kept(self, history: list[SuperEpoch]) -> SuperEpoch:
        """The latest super-epoch that is as good as the best: one that has trained longer wins a near tie."""
        settings = self.run.config.loop
        if settings.keep == "last":
            return history[-1]
        best = max(epoch.assessment.score for epoch in history)
        return [epoch for epoch in history if epoch.assessment.score >= best - settings.tolerance][-1]

    def announce(self, super_epochs: int = 0, step: str | None = None) -> None:
        """Say what whole super-epochs, or one step, will cost, and refuse what cannot fit."""
        cost = forecast(self.networks, self.splits, max(1, self._worker_choice[0]))
        cost.announce(
            self.run.folder, super_epochs, step, self.run.config.loop.stop_early, self.super_epoch(1).finished
        )

    def _has_stalled(self, history: list[SuperEpoch]) -> bool:
        settings = self.run.config.loop
        if not settings.stop_early or len(history) < 2:
            return False
        *earlier, last = (epoch.assessment.score for epoch in history)
        gain = last - max(earlier)
        if abs(gain) > settings.tolerance:
            return gain < 0
        # A few hundred gold rows cannot show a small gain, so on a tie the labels themselves decide.
        return self.task.has_settled(history[-2].outcome, history[-1].outcome)

    @cached_property
    def _workers(self) -> Any:
        return self._resources.enter_context(open_workers(self.networks.evolver, *self._worker_choice))
