"""What votes add to the results of any kind of label: the annotators, and the rows that need another vote."""

import dataclasses
from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import log_ndtr, ndtr

from keras_selfish.core import annotators
from keras_selfish.core import votes as model
from keras_selfish.core.annotators import Grades
from keras_selfish.core.votes import STRANGER, Votes
from keras_selfish.data.poll import Poll
from keras_selfish.data.problems import some
from keras_selfish.data.rows import chunks
from keras_selfish.data.tables import write_table
from keras_selfish.labels.votes import vote_text
from keras_selfish.readers.evidence import lacks_features
from keras_selfish.readers.truth import read_true_classes, read_true_values
from keras_selfish.report import votes as page
from keras_selfish.report.content import Figure, Report
from keras_selfish.tasks.items.class_outputs import ItemClassOutputs
from keras_selfish.tasks.items.number_outputs import NumberOutputs
from keras_selfish.tasks.items.state import from_arrays
from keras_selfish.tasks.items.tag_outputs import TagOutputs
from keras_selfish.tasks.items.troubles import Troubles
from keras_selfish.tasks.items.value_outputs import Repairs
from keras_selfish.tasks.items.voted_choices import VotedClasses, VotedTags
from keras_selfish.tasks.items.voted_numbers import Raters
from keras_selfish.tasks.outputs import Answers, Evolve, Findings, Outputs
from keras_selfish.tasks.records import Outcome

Slip = tuple[str, str, float]  # what was true, what the annotator said, and how often
_RANKED_VOTES = 20
_SAID = {
    annotators.CONTRARIAN: "Contrarians, who do worse than chance",
    annotators.SPAMMER: "Spammers, whose votes hardly follow the rows",
    annotators.CARELESS: "Careless, with far more errors than others",
    annotators.BIASED: "Biased, with numbers far higher or lower than others'",
    annotators.FEW_VOTES: "Too few votes to judge",
    annotators.UNCHECKED: "Not judged, as nothing else speaks of their rows",
}


class VoteOutputs(Outputs):
    """It goes before the outputs of a kind of label, and extends them."""

    @property
    def poll(self) -> Poll:
        assert self.data.poll is not None
        return self.data.poll

    @abstractmethod
    def grade(self) -> Grades: ...

    @cached_property
    def grades(self) -> Grades:
        """A vote that nothing is compared with always seems right, which is no grade."""
        grades = self.grade()
        if not lacks_features(self.data):
            return grades
        votes, compared = self.poll.votes, self.poll.votes.sizes > 1
        compared[np.setdiff1d(np.arange(len(compared)), self.outcome.doubted)] = True
        alone = votes.by_annotator(compared[votes.rows])[:-1] == 0
        figures = {name: np.where(alone, np.nan, values) for name, values in grades.figures.items()}
        return Grades(figures, np.where(alone, annotators.UNCHECKED, grades.remarks), grades.errors)

    @property
    @abstractmethod
    def worth(self) -> np.ndarray:
        """(N,) how much another vote on each row is expected to teach."""

    @property
    def slips(self) -> list[list[Slip]] | None:
        """Each annotator's commonest, for a kind of label that has them."""
        return None

    @cached_property
    def troubles(self) -> Troubles:
        """A row that shows nothing still has its votes."""
        notes: Any = self.outcome.members[0].notes
        if self.poll.compares:
            notes = dataclasses.replace(notes, spares_empty_rows=False, placeholders=notes.placeholders[:0])
        return Troubles(self.data, notes, self.of_new_rows)

    def describe(self) -> Findings:
        found = super().describe()  # type: ignore[safe-super]
        if self._is_bare:
            return found
        names, remarks = np.array(self.poll.names)[self._order], self.grades.remarks[self._order]
        named = {word: names[remarks == word].tolist() for word in _SAID}
        named = {word: its for word, its in named.items() if its}
        sentences = [
            f"Votes: {len(self.poll.votes):,}. Annotators: {len(names):,}. "
            + ("" if self.poll.own.all() else "Where no label came, given_label is the votes' majority or mean. ")
            + "Ask for more votes in the order of next_vote_rank.",
            *(f"{_SAID[word]}: {some(its)}." for word, its in named.items()),
        ]
        counts = {"votes": len(self.poll.votes), "annotators": len(names), "annotator_remarks": named}
        return Findings([*found.sentences, *sentences], found.metrics | counts, found.paths)

    def write(self, folder: Path) -> list[Path]:
        paths = super().write(folder)  # type: ignore[safe-super]
        if self._is_bare:
            return paths
        write_table(folder / "annotators.csv", list(self._table), zip(*self._table.values(), strict=True))
        return [*paths, folder / "annotators.csv"]

    def answers(self) -> Answers:
        answers = super().answers()  # type: ignore[safe-super]
        return answers if self._is_bare else dataclasses.replace(answers, annotators=self._table)

    def report(self, history: list[Outcome], evolve: Evolve) -> Report:
        report = super().report(history, evolve)  # type: ignore[safe-super]
        if self._is_bare:
            return report
        votes, names, labels = self.poll.votes, self.poll.names, self.data.labels

        def of_row(row: int) -> list[tuple[str, str]]:
            its = votes.of(np.array([row]))
            return [
                (names[who], vote_text(labels, value)) for who, value in zip(its.annotators, its.values, strict=True)
            ]

        return page.with_votes(report, page.Votes(of_row, self._wanted), [self._shown(who) for who in self._order])

    def _with_true_errors(self, found: Findings, votes: Votes, errors: np.ndarray) -> Findings:
        """An evaluation, with how well the annotators were ranked. `errors` has an entry for each of `votes`."""
        counts, sums = (votes.by_annotator(one.astype(float))[:-1] for one in (np.ones(len(votes)), errors))
        busy = counts >= _RANKED_VOTES
        true, ours = sums[busy] / counts[busy], self.grades.errors[busy]
        if min(len(set(true)), len(set(ours))) < 3:
            return found
        rank = float(stats.spearmanr(true, ours).statistic)
        said = (
            f"For the {busy.sum():,} annotators with {_RANKED_VOTES} votes or more, the rank correlation between "
            f"estimated and true errors is {rank:.2f}."
        )
        return Findings([*found.sentences, said], found.metrics | {"annotator_rank_correlation": rank}, found.paths)

    def _columns(self, *names: Any) -> dict[str, Any]:
        columns: dict[str, Any] = super()._columns(*names)  # type: ignore[misc]
        if self._is_bare:
            return columns
        ranks = np.full(len(self.data), None)
        ranks[self._wanted] = range(1, len(self._wanted) + 1)
        return columns | {"votes": self.poll.votes.sizes, "next_vote_rank": ranks}

    @property
    def _is_bare(self) -> bool:
        """New rows may come without votes, or with plain labels."""
        return self.poll.is_of_labels

    @cached_property
    def _wanted(self) -> np.ndarray:
        rows = self.outcome.doubted
        return rows[np.lexsort((self.poll.votes.sizes[rows], -self.worth[rows]))]

    @cached_property
    def _order(self) -> np.ndarray:
        """The worst first, and lastly those who cannot be judged."""
        return np.lexsort(
            (-self.grades.errors, np.isin(self.grades.remarks, (annotators.FEW_VOTES, annotators.UNCHECKED)))
        )

    @cached_property
    def _counts(self) -> np.ndarray:
        return np.bincount(self.poll.votes.annotators, minlength=len(self.poll.names))

    @cached_property
    def _table(self) -> dict[str, Any]:
        order = self._order
        table = {"annotator": [self.poll.names[who] for who in order], "votes": self._counts[order]}
        table |= {name: [float(f"{one:.4g}") for one in values[order]] for name, values in self.grades.figures.items()}
        table["remarks"] = [", ".join(self._remarks(who)) for who in order]
        if (slips := self.slips) is not None:
            table["confuses"] = [", ".join("{} as {} ({:.0%})".format(*one) for one in slips[who]) for who in order]
        return table

    def _remarks(self, who: int) -> list[str]:
        return [str(word) for word in (self.grades.remarks[who], "voted twice" * bool(self.poll.repeats[who])) if word]

    def _shown(self, who: int) -> page.Annotator:
        values = {name: float(values[who]) for name, values in self.grades.figures.items()}
        interval = values.pop("low"), values.pop("high")
        figures = [
            Figure(name.title(), value, None if at else interval, unit="share" if name == "accuracy" else "number")
            for at, (name, value) in enumerate(values.items())
        ]
        slips = self.slips[who] if self.slips else ()
        return page.Annotator(self.poll.names[who], int(self._counts[who]), figures, self._remarks(who), slips)


class ChoiceOutputs(VoteOutputs):
    by_question: Callable[[np.ndarray], np.ndarray]

    @property
    @abstractmethod
    def beliefs(self) -> np.ndarray:
        """(N, questions, answers), which are sure for trusted rows."""

    @abstractmethod
    def name_of(self, question: int, answer: int) -> str: ...

    def grade(self) -> Grades:
        return annotators.grade_choices(self._votes, self._yardstick)

    @cached_property
    def worth(self) -> np.ndarray:
        return model.worth_of_a_vote(self._votes, self.beliefs)

    @cached_property
    def slips(self) -> list[list[Slip]]:
        found = annotators.confusions(self._votes, self._yardstick.argmax(axis=2), self.beliefs.shape[2])
        return [
            [(self.name_of(at, true), self.name_of(at, said), share) for at, true, said, share in its] for its in found
        ]

    @cached_property
    def _yardstick(self) -> np.ndarray:
        """Lone votes were repaired as if all annotators were alike, so their matrices are fitted here, to the model."""
        if self.poll.compares or lacks_features(self.data):
            return self.beliefs
        rows, beliefs = self.outcome.doubted, self.beliefs.copy()
        scores, votes = self.by_question(self.outcome.baseline[rows])[:, None], self._votes.of(rows)
        expect = partial(model.expected_from, scores, votes.sample(beliefs[0].size))
        beliefs[rows] = model.aggregate(votes, beliefs[rows], expect)[1]
        return beliefs

    @cached_property
    def _votes(self) -> Votes:
        votes = self.poll.votes
        return dataclasses.replace(votes, values=votes.values.reshape(len(votes), self.beliefs.shape[1]))


class VotedClassOutputs(ChoiceOutputs, ItemClassOutputs):
    by_question = staticmethod(VotedClasses.by_question)

    @cached_property
    def beliefs(self) -> np.ndarray:
        labels, chances = self.data.labels, self.data.labels.without_ruled_out(self._posteriors(self.outcome))
        beliefs = (labels.given[:, None] == np.arange(len(labels.names))).astype(np.float32)
        for rows in chunks(self.outcome.doubted, 4096):
            beliefs[rows] = chances[rows]
        return beliefs[:, None]

    def name_of(self, question: int, answer: int) -> str:
        return self.data.labels.names[answer]

    def report(self, history: list[Outcome], evolve: Evolve) -> Report:
        """With no features, no model evolves."""
        report = super().report(history, evolve)
        if not lacks_features(self.data):
            return report
        gallery: Any = report.gallery
        card = dataclasses.replace(gallery.card, histories=lambda _: {})
        return dataclasses.replace(report, gallery=dataclasses.replace(gallery, card=card))

    def _posteriors(self, outcome: Outcome) -> Any:
        """Each copy of a row has votes of its own."""
        return outcome.outputs if self.poll.compares else super()._posteriors(outcome)

    def evaluate(self, history: list[Outcome], truth: Path) -> Findings:
        votes = self.poll.votes
        wrong = votes.values != read_true_classes(truth, self.data)[votes.rows]
        return self._with_true_errors(super().evaluate(history, truth), votes, wrong)


class VotedTagOutputs(ChoiceOutputs, TagOutputs):
    by_question = staticmethod(VotedTags.by_question)

    @cached_property
    def beliefs(self) -> np.ndarray:
        return self.by_question(self.chances)

    def name_of(self, question: int, answer: int) -> str:
        return self.tag_names[question] if answer else f"no {self.tag_names[question]}"

    def evaluate(self, history: list[Outcome], truth: Path) -> Findings:
        rows = self.data.labels.labelled(self.outcome.doubted)
        votes, right = self.poll.votes.of(rows), read_true_values(truth, self.data, rows)[:, : len(self.tag_names)]
        return self._with_true_errors(
            super().evaluate(history, truth), votes, (votes.values != right[votes.rows]).mean(1)
        )


class VotedNumberOutputs(VoteOutputs, NumberOutputs):
    @cached_property
    def channel(self) -> Any:
        return from_arrays(Raters, self.notes.channel) if self.poll.compares else super().channel

    def grade(self) -> Grades:
        """A lone vote can be held only against the model, whose own error then counts in the spread."""
        if self.poll.compares or lacks_features(self.data):
            return annotators.grade_numbers(self.poll.votes, self.guesses[0], self.worth**2)
        expected, rows = self.guesses[0].copy(), self.outcome.doubted
        expected[rows] = self.channel.scale.inverse(self.outcome.baseline[rows][:, 0])
        return annotators.grade_numbers(self.poll.votes, expected, np.zeros(len(expected)))

    @cached_property
    def worth(self) -> np.ndarray:
        """The standard error of each estimate."""
        return (self.guesses[2] - self.guesses[1]) / 3.92

    def repair(self) -> Repairs:
        """A label counts as right within twice the spread of an ordinary vote."""
        if not self.poll.compares:
            return super().repair()
        scale, estimate, rows = self.channel.scale, self.guesses[0], self.open_rows
        reach = 2 * scale.unit * np.sqrt(self.channel.habits.noise(STRANGER, scale(estimate[rows])))
        apart, error = np.abs(np.nan_to_num(self.data.labels.given - estimate))[rows], self.worth[rows] + reach / 1e3
        confidence, doubt = np.ones(len(estimate)), np.full(len(estimate), -np.inf)
        confidence[rows] = 2 * ndtr(reach / error) - 1
        doubt[rows] = log_ndtr((apart - reach) / error) - log_ndtr((reach - apart) / error)
        return Repairs(estimate, confidence, doubt)

    def findings(self) -> Findings:
        if not self.poll.compares:
            return super().findings()
        sentences = ["Each label is the best guess from the row's votes, and lies between low and high."]
        if len(stand_ins := self.channel.scale.stand_ins):
            sentences.append(f"Votes of {some(map(self.data.labels.text, stand_ins))} are taken to mean no number.")
        return Findings(sentences, {}, [])

    def further_columns(self) -> dict[str, np.ndarray]:
        return {
            name: one for name, one in super().further_columns().items() if name != "error" or not self.poll.compares
        }

    def evaluate(self, history: list[Outcome], truth: Path) -> Findings:
        rows = self.data.labels.labelled(self.outcome.doubted)
        votes, right = self.poll.votes.of(rows), read_true_values(truth, self.data, rows)
        return self._with_true_errors(super().evaluate(history, truth), votes, (votes.values - right[votes.rows]) ** 2)
