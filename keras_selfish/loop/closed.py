"""The closed loop: super-epochs, until they no longer gain."""

from collections.abc import Iterator

from keras_selfish import backend, console
from keras_selfish.data.sizes import at_largest
from keras_selfish.data.splits import doubted_rows
from keras_selfish.errors import InputError
from keras_selfish.loop import forecast
from keras_selfish.loop.cache import Cache
from keras_selfish.loop.method import super_epoch
from keras_selfish.runs import format_2, rounds
from keras_selfish.runs.folder import Run
from keras_selfish.runs.manifest import Round
from keras_selfish.tasks.outputs import Outputs
from keras_selfish.tasks.recipe import Resources
from keras_selfish.tasks.records import Outcome
from keras_selfish.tasks.registry import outputs_type, recipe_type, trains_network, with_made_up_gold


class Loop:
    """One round of a run, by default its last."""

    def __init__(self, run: Run, resources: Resources | None = None, its_round: Round | None = None) -> None:
        self.run, self.config, self.round = run, run.config, its_round or run.rounds[-1]
        given = run.data_of(self.round)
        self.unreviewed = with_made_up_gold(given, run.config)
        self.data = rounds.reviewed_data(run, self.round, self.unreviewed)
        if run.model:
            self.data, self.unreviewed = at_largest(self.data), at_largest(self.unreviewed)
        if not len(doubted_rows(self.data)):
            raise InputError("Every row is gold or reviewed, so there is no label to repair.")
        kind = recipe_type(given.labels.task, run.config)
        if trains_network(given.labels.task, run.config):
            backend.begin_run()
        elif format_2.began_round(run.folder / self.round.folder):
            kind = format_2.Format2Recipe
        self.recipe = kind(self.data, run.config, resources or Resources(run.model))
        self._caches: list[Cache] = []
        self._outcomes: list[Outcome] = []

    @classmethod
    def latest_finished(cls, run: Run, resources: Resources | None = None) -> "Loop":
        """The last round that has labels."""
        for its_round in reversed(run.rounds):
            if its_round.data and any((run.folder / its_round.folder).glob("*/labels-*")):
                loop = cls(run, resources, its_round)
                if loop.cache(1).finished:
                    return loop
        remedy = console.worded(f"Run `{console.command('relabel', run.folder)}`", "Call relabel with it as run=")
        raise InputError(f"The run in {run.folder} has no labels yet. {remedy} first.")

    def cache(self, number: int) -> Cache:
        while len(self._caches) < number:
            previous = self._caches[-1] if self._caches else None
            folder = self.run.folder / self.round.folder
            self._caches.append(Cache(folder, len(self._caches) + 1, len(self.recipe.splits), previous))
        return self._caches[number - 1]

    def run_all(self) -> list[Outcome]:
        """Run whichever steps are missing."""
        finished, settings = self.finished(), self.config.loop
        if self._goes_on(finished):
            upcoming, remaining = self.cache(len(finished) + 1), settings.super_epochs - len(finished)
            forecast.announce_super_epochs(
                self.recipe.cost(), self.run.folder, upcoming, remaining, settings.stop_early
            )
        history = []
        for outcome in self._super_epochs(only_finished=False):
            if summary := outcome.assessment.summary:
                console.say(f"Super-epoch {outcome.number}: {summary}, estimated on held-out gold.")
            history.append(outcome)
        return history

    def finished(self) -> list[Outcome]:
        """The super-epochs that `run_all` would visit and need not compute."""
        return list(self._super_epochs(only_finished=True))

    def kept(self, history: list[Outcome]) -> Outcome:
        """The latest super-epoch that is as good as the best: one that has trained longer wins a near tie."""
        settings = self.config.loop
        if settings.keep == "last":
            return history[-1]
        best = max(outcome.assessment.score for outcome in history)
        return [outcome for outcome in history if outcome.assessment.score >= best - settings.tolerance][-1]

    def outputs(self, history: list[Outcome]) -> Outputs:
        return outputs_type(self.data, self.config)(self.data, self.unreviewed, self.config, self.kept(history))

    def _super_epochs(self, only_finished: bool) -> Iterator[Outcome]:
        done = 0
        while self._goes_on(self._outcomes[:done]) and (not only_finished or self.cache(done + 1).finished):
            if done == len(self._outcomes):
                self._outcomes.append(
                    super_epoch(self.recipe, self.cache(done + 1), self._outcomes[-1] if done else None)
                )
            yield self._outcomes[done]
            done += 1

    def _goes_on(self, history: list[Outcome]) -> bool:
        settings = self.config.loop
        if len(history) >= settings.super_epochs:
            return False
        if not settings.stop_early or len(history) < 2:
            return True
        *earlier, last = (outcome.assessment.score for outcome in history)
        gain = last - max(earlier)
        if abs(gain) > settings.tolerance:
            return gain > 0
        # A few hundred gold rows cannot show a small gain, so on a tie the labels themselves decide.
        return not self.recipe.has_settled(history[-2], history[-1])
