"""Votes on classes or tags, reduced to the core: each annotator is a channel."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import softmax

from keras_selfish.core import votes as model
from keras_selfish.core.calibration import Calibrator, fit_calibrator
from keras_selfish.core.frames import EXTRA_TREES, FOREST, OUTSIDE, OWN, SUPPORT
from keras_selfish.core.self_training import LeaveOut
from keras_selfish.core.votes import Confusions, Prior, Votes
from keras_selfish.data.splits import Split
from keras_selfish.tasks.classes.gold_checks import GoldCheck
from keras_selfish.tasks.items.votes import VoteReduction
from keras_selfish.tasks.records import Assessment, HeldOut

_ROUNDS_WITH_FEATURES = 5
# The mean and width of the prior of each clue's weight: what is expected of a row without votes, and of one with
# votes; their evidence; their shares; and a head on gold alone.
_PRIOR = np.array([(1, 0.4), (1, 0.4), (1, 0.4), (0, 1.5), (0, 2.0)])


@dataclass(frozen=True)
class Channels:
    confusions: Confusions
    prior: Prior
    head: Prior  # of the kernel head alone
    powers: np.ndarray  # of the prior and the evidence
    evidence: np.ndarray  # of the votes on the run's own rows, each from matrices that left its row out


@dataclass(frozen=True)
class ChoiceE2L:
    calibrator: Calibrator
    of_tags: bool

    def __call__(self, clues: np.ndarray) -> np.ndarray:
        chances = self.calibrator(clues.reshape(-1, *clues.shape[2:])).reshape(*clues.shape[:2], clues.shape[3])
        return chances[:, :, 1] if self.of_tags else chances[:, 0]


class ChoiceReduction(VoteReduction):
    channel_type, e2l_type = Channels, ChoiceE2L
    of_tags: bool

    @staticmethod
    @abstractmethod
    def by_question(values: np.ndarray) -> np.ndarray:
        """From (..., width) to (..., questions, answers)."""

    @cached_property
    def votes(self) -> Votes:
        votes = self.poll.as_in_run()
        return replace(votes, values=votes.values if self.of_tags else votes.values[:, None])

    @cached_property
    def _plain_beliefs(self) -> np.ndarray:
        """From the votes alone."""
        return model.aggregate(self.votes, self._shares(self.votes))[1]

    def targets(self, rows: np.ndarray) -> np.ndarray:
        votes = self.votes.of(rows)
        return np.where(votes.sizes[:, None] > 0, self._flat(self._shares(votes)), np.nan)

    def refine(self, leave_out: LeaveOut, frames: np.ndarray, rows: np.ndarray) -> np.ndarray | None:
        """The head learns from the beliefs, and the beliefs from the head."""
        if not self.has_features:
            return None
        votes, scores = self.votes.of(rows), self._scores(frames)
        sample = votes.sample(self.width)

        def expect(beliefs: np.ndarray, evidence: np.ndarray) -> np.ndarray:
            scores[:, 0] = self.by_question(leave_out(self._flat(beliefs)))
            return model.expected_from(scores, sample, beliefs, evidence)

        return self._flat(model.aggregate(votes, self._plain_beliefs[rows], expect, _ROUNDS_WITH_FEATURES)[1])

    def fit_channel(self, frames: np.ndarray, rows: np.ndarray) -> Channels:
        """From all votes, also on rows that the head did not learn from. Trusted rows count with their true labels."""
        votes, scores, sample = self.votes, self._scores(frames), self.votes.of(rows).sample(self.width)
        trusted = np.r_[np.flatnonzero(self.data.gold), self.data.reviewed]
        truth = self.by_question(self.truth(trusted))

        def expect(beliefs: np.ndarray, evidence: np.ndarray) -> np.ndarray:
            logs = model.usual(beliefs, evidence).copy()
            if self.has_features:
                logs[rows] = model.fit_prior(scores[sample], evidence[rows[sample]])(scores)
            return logs

        start = self._first_beliefs(trusted, truth)
        confusions, counted = model.aggregate(votes, start, expect, _ROUNDS_WITH_FEATURES, (trusted, truth))
        evidence, some = confusions.evidence(votes, counted), rows[sample]
        prior = model.fit_prior(scores[sample], evidence[some])
        chances = confusions.chances(votes.of(some), counted[some])
        powers = model.fit_powers(votes.of(some), chances, prior(scores[sample]), prior.usual)
        return Channels(confusions, prior, model.fit_prior(scores[sample, :1], evidence[some]), powers, evidence)

    def check_gold(self, frames: np.ndarray, rows: np.ndarray, doubted: np.ndarray) -> GoldCheck:
        shares = self._shares(self.votes.of(rows))
        return self.check_agreement(shares.max(axis=2).mean(axis=1), rows, doubted)

    def e2l_inputs(self, cubes: np.ndarray, rows: np.ndarray, labelled: np.ndarray, channel: Channels) -> np.ndarray:
        votes, voted = self.votes.of(rows), labelled[:, None, None]
        evidence = channel.evidence[rows] if self.poll.crowd is None else channel.confusions.evidence(votes)
        prior, shares = channel.prior(self._scores(cubes)), self._shares(votes)
        tempered = channel.powers[0] * (prior - channel.prior.usual) + channel.prior.usual
        if self.config.classes.caution == "high":
            evidence = np.where((shares == 0) & (shares.max(axis=2, keepdims=True) == 1), evidence - 50, evidence)
        support = self.by_question(cubes[:, SUPPORT]) * self.has_features
        clues = [~voted * prior, voted * tempered, voted * channel.powers[1] * evidence, voted * shares, support]
        return np.stack(clues, axis=2, dtype=np.float32)

    def train_e2l(self, inputs: np.ndarray, rows: np.ndarray, channel: Channels) -> ChoiceE2L:
        truth = self.by_question(self.truth(rows))
        clues, truth = inputs.reshape(-1, *inputs.shape[2:]), truth.reshape(-1, truth.shape[2])
        return ChoiceE2L(fit_calibrator(clues, truth, _PRIOR), self.of_tags)

    def assess(self, held_out: HeldOut, split: Split, gold: GoldCheck) -> Assessment:
        return self.without_models(self.plain.assess(held_out, split, gold))

    def _first_beliefs(self, trusted: np.ndarray, truth: np.ndarray) -> np.ndarray:
        """Where most annotators err alike, only matrices that begin from the trusted rows can show it."""
        beliefs, theirs = self._plain_beliefs, self.votes.of(trusted)
        if not len(theirs):
            return beliefs
        taught = model.count_confusions(theirs, truth)
        hits = [
            (one.argmax(axis=2) == truth.argmax(axis=2)).sum()
            for one in (beliefs[trusted], taught.evidence(theirs, truth))
        ]
        if hits[1] - hits[0] > 3 * np.sqrt(truth[:, :, 0].size - hits[0]):
            return softmax(taught.evidence(self.votes), axis=2)
        return beliefs

    def _shares(self, votes: Votes) -> np.ndarray:
        return model.shares(votes, 2 if self.of_tags else self.width)

    def _flat(self, beliefs: np.ndarray) -> np.ndarray:
        return beliefs[:, :, 1] if self.of_tags else beliefs[:, 0]

    def _scores(self, frames: np.ndarray) -> np.ndarray:
        """Not the head on the plain shares, which foretells people's mistakes as well as the truth."""
        trees = self.by_question((frames[:, FOREST] + frames[:, EXTRA_TREES]) / 2)
        scores = np.stack([*self.by_question(frames[:, [OWN, OUTSIDE]]).swapaxes(0, 1), trees, np.log(trees + 0.02)], 1)
        return scores * self.has_features


class VotedClasses(ChoiceReduction):
    of_tags = False

    @staticmethod
    def by_question(values: np.ndarray) -> np.ndarray:
        return values[..., None, :]

    def head_of_keras_model(self, channel: Channels) -> tuple[np.ndarray, np.ndarray, str]:
        return channel.head.weights[0], channel.head.bias[0], "softmax"


class VotedTags(ChoiceReduction):
    of_tags = True

    @staticmethod
    def by_question(values: np.ndarray) -> np.ndarray:
        return np.stack([1 - values, values], axis=-1)

    def head_of_keras_model(self, channel: Channels) -> tuple[np.ndarray, np.ndarray, str]:
        weights, bias = channel.head.weights[0], channel.head.bias
        return 2 * weights, bias[:, 1] - bias[:, 0] - weights, "sigmoid"
