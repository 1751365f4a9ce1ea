"""Votes on classes or tags: a confusion matrix for each annotator, drawn towards the crowd's (Dawid and Skene's model).

A vote answers one question, the class, or one for each tag. So beliefs have the shape (rows, questions, answers).
A vote is judged by what its annotator did on other rows, or it would confirm itself.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import log_softmax, logsumexp, softmax

STRANGER = -1  # an annotator of whom nothing is known. Arrays by annotator end with an entry for them.

_ROUNDS, _CHOOSING_ROUNDS = 40, (1, 4, 10)
_SETTLED = 1e-4  # the mean change of a belief
_STRENGTHS, _CROWD_STRENGTHS = [2.0**power for power in range(8)], [4.0**power for power in range(1, 6)]
_SKILL_PRIOR = 2  # errors at the crowd's rate, in each annotator's record
_MOST_COUNTS = 2**25  # beyond this, annotators differ only in how often they err
_BLOCK_VALUES, _SAMPLE_VALUES = 2**22, 2**18


@dataclass(frozen=True)
class Votes:
    rows: np.ndarray  # (V,) ascending
    annotators: np.ndarray  # (V,) below `crowd`, or STRANGER
    values: np.ndarray  # (V, questions) answers, or (V,) numbers
    count: int  # of rows
    crowd: int  # how many annotators there are

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.rows, minlength=self.count)

    def of(self, rows: np.ndarray) -> "Votes":
        """The votes on `rows`, which are numbered anew."""
        starts = np.searchsorted(self.rows, rows)
        sizes = np.searchsorted(self.rows, rows, "right") - starts
        chosen = np.repeat(starts - np.cumsum(sizes) + sizes, sizes) + np.arange(sizes.sum())
        renumbered = np.repeat(np.arange(len(rows)), sizes)
        return Votes(renumbered, self.annotators[chosen], self.values[chosen], len(rows), self.crowd)

    def only(self, kept: np.ndarray) -> "Votes":
        return replace(self, rows=self.rows[kept], annotators=self.annotators[kept], values=self.values[kept])

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return _sums(self.rows, values, self.count)

    def by_annotator(self, values: np.ndarray) -> np.ndarray:
        return _sums(self.annotators % (self.crowd + 1), values, self.crowd + 1)

    def pieces(self, width: int) -> Iterator[tuple[np.ndarray, "Votes"]]:
        """Some rows and their votes at a time, few enough to hold `width` values a vote."""
        for rows in np.array_split(np.arange(self.count), 1 + len(self) * width // _BLOCK_VALUES):
            yield rows, self.of(rows)

    def sample(self, width: int) -> np.ndarray:
        """Evenly spread rows, enough to fit a few numbers."""
        return np.arange(0, self.count, max(1, min(len(self) * width // _SAMPLE_VALUES, self.count // 1000)))


def _sums(bins: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    summing = sparse.csc_array((np.ones(len(bins), np.float32), bins, np.arange(len(bins) + 1)), (count, len(bins)))
    return (summing @ values.reshape(len(bins), int(np.prod(values.shape[1:])))).reshape(count, *values.shape[1:])


def shares(votes: Votes, answers: int) -> np.ndarray:
    """Of each row's votes; even for a row without any."""
    questions = votes.values.shape[1]
    counts = np.zeros((votes.count, questions, answers), np.float32)
    np.add.at(counts, (votes.rows[:, None], np.arange(questions), votes.values), 1)
    counts[votes.sizes == 0] = 1
    return counts / counts.sum(axis=2, keepdims=True)


@dataclass(frozen=True)
class Confusions:
    """An annotator's matrix is drawn towards the crowd's, and that towards even errors. Strengths count votes."""

    totals: np.ndarray  # (questions, given answer, true answer): the crowd's counts
    counts: np.ndarray  # (annotators + 1, ...) the same for each annotator, or for none
    records: np.ndarray  # (annotators + 1, 3): answers, errors, and the errors that the crowd would have made
    strength: float = 4.0
    crowd_strength: float = 4.0

    @property
    def even(self) -> np.ndarray:
        """(given answer, true answer)"""
        answers, right = self.totals.shape[1], np.einsum("qkk->", self.totals, dtype=float)
        error = max(1e-5, 1 - (right + 2) / (self.totals.sum(dtype=float) + 2.5))
        return np.where(np.eye(answers), 1 - error, error / (answers - 1)).astype(np.float32)

    @property
    def common(self) -> np.ndarray:
        """The crowd's chances, like `totals`."""
        counts = self.totals + self.crowd_strength * self.even
        return counts / counts.sum(axis=1, keepdims=True)

    def chances(self, votes: Votes, counted: np.ndarray | None = None) -> np.ndarray:
        """(V, questions, answers): of each vote, given each true answer.

        `counted` are the beliefs with which these rows were counted, if they were, so that they can be left out.
        """
        (questions, answers, _), who, common = self.totals.shape, votes.annotators, self.common
        cell, records, own = (np.arange(questions), votes.values), self.records[who], np.zeros((), np.float32)
        if counted is not None:
            own = counted[votes.rows]
            records = records - _records(votes.values, own, common)
        sizes = votes.sizes[votes.rows, None, None].astype(np.float32)
        alike = shares(votes, answers)[votes.rows[:, None], *cell][..., None] * sizes
        prior = np.maximum(self.totals[cell] - alike * own, 0) + self.crowd_strength * self.even[votes.values]
        prior /= np.maximum(self.totals.sum(axis=1) - sizes * own, 0) + self.crowd_strength
        # An annotator's skill multiplies the odds of a right answer.
        errs = np.maximum(1 - np.einsum("qkk->qk", common), 1e-7)
        given, errors, expected = records.T + _SKILL_PRIOR * np.array([[1 + 1 / errs.mean()], [1], [1]])
        skill = ((given / errors - 1) / (given / expected - 1)).astype(np.float32)[:, None, None]
        prior *= np.where(votes.values[..., None] == np.arange(answers), skill, 1) / (skill * (1 - errs) + errs)
        if not len(self.counts):
            return prior
        hits = np.maximum(self.counts[who[:, None], *cell] - own, 0)
        return (hits + self.strength * prior) / (np.maximum(self.counts.sum(axis=2)[who] - own, 0) + self.strength)

    def evidence(self, votes: Votes, counted: np.ndarray | None = None) -> np.ndarray:
        """(N, questions, answers): the log-likelihood of each row's votes."""
        pieces = votes.pieces(self.totals[:, 0].size)
        return np.concatenate(
            [its.by_row(np.log(self.chances(its, None if counted is None else counted[rows]))) for rows, its in pieces]
        )


def _records(values: np.ndarray, beliefs: np.ndarray, common: np.ndarray) -> np.ndarray:
    errors = 1 - np.take_along_axis(beliefs, values[..., None], axis=2)[..., 0]
    expected = np.einsum("vqk,qkk->v", beliefs, 1 - common)
    return np.stack([np.full(len(values), values.shape[1]), errors.sum(axis=1), expected], axis=1)


def count_confusions(votes: Votes, beliefs: np.ndarray, earlier: Confusions | None = None) -> Confusions:
    """The M-step. It keeps the strengths of an `earlier` one."""
    _, questions, answers = beliefs.shape
    people = votes.crowd + 1 if votes.crowd * questions * answers**2 <= _MOST_COUNTS else 1
    counts = np.zeros((people * questions * answers, answers), np.float32)
    for rows, its in votes.pieces(questions * answers):
        cells = ((its.annotators[:, None] % people) * questions + np.arange(questions)) * answers + its.values
        counts += _sums(cells.ravel(), beliefs[rows][its.rows].reshape(-1, answers), len(counts))
    counts = counts.reshape(people, questions, answers, answers)
    strengths = (earlier.strength, earlier.crowd_strength) if earlier else ()
    found = Confusions(counts.sum(axis=0), counts if people > 1 else counts[:0], np.empty(0), *strengths)
    records, common = np.zeros((votes.crowd + 1, 3)), found.common
    for rows, its in votes.pieces(questions * answers):
        records += its.by_annotator(_records(its.values, beliefs[rows][its.rows], common))
    return replace(found, records=records)


def worth_of_a_vote(votes: Votes, beliefs: np.ndarray) -> np.ndarray:
    """(N,): by how much one more ordinary vote is expected to lower the Gini impurity of each row's beliefs."""
    by_question, turned = beliefs.swapaxes(0, 1), count_confusions(votes, beliefs).common.swapaxes(1, 2)
    after = (np.square(by_question) @ np.square(turned) / (by_question @ turned + 1e-30)).sum(axis=(0, 2))
    return np.maximum(after - np.square(beliefs).sum(axis=(1, 2)), 0)


# From the beliefs and the evidence of the votes to the log of what is expected of each row before its votes.
Expect = Callable[[np.ndarray, np.ndarray], np.ndarray]


def usual(beliefs: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """With no features, every row is expected to be like the others."""
    return np.broadcast_to(np.log(beliefs.mean(axis=0) + 1 / len(beliefs)), beliefs.shape)


def aggregate(
    votes: Votes,
    beliefs: np.ndarray,
    expect: Expect = usual,
    rounds: int = _ROUNDS,
    known: tuple[np.ndarray, np.ndarray] | None = None,
) -> tuple[Confusions, np.ndarray]:
    """Expectation-maximisation from these first `beliefs`. Gives the matrices, and the beliefs that they count.

    `known` holds some rows and their true answers.
    """
    sample = votes.sample(beliefs[0].size)
    confusions = count_confusions(votes, beliefs)
    for done in range(rounds):
        evidence = confusions.evidence(votes, beliefs)
        prior = expect(beliefs, evidence)
        before, beliefs = beliefs, softmax(prior + evidence, axis=2).astype(np.float32)
        if known:
            beliefs[known[0]] = known[1]
        confusions = count_confusions(votes, beliefs, confusions)
        if done in _CHOOSING_ROUNDS:
            confusions = _with_best_strengths(confusions, votes.of(sample), beliefs[sample], prior[sample])
        if done and np.abs(beliefs - before).sum(axis=2).mean() < _SETTLED:
            break
    return confusions, beliefs


def _with_best_strengths(confusions: Confusions, votes: Votes, counted: np.ndarray, prior: np.ndarray) -> Confusions:
    """Those under which each row's votes are best foretold by the other rows."""

    def likelihood(one: Confusions) -> float:
        return float(logsumexp(prior + one.evidence(votes, counted), axis=2).sum(dtype=float))

    confusions = max((replace(confusions, crowd_strength=one) for one in _CROWD_STRENGTHS), key=likelihood)
    return max((replace(confusions, strength=one) for one in _STRENGTHS), key=likelihood)


@dataclass(frozen=True)
class Prior:
    """From (N, frames, questions, answers) scores of models to log-probabilities."""

    weights: np.ndarray  # (frames, questions)
    bias: np.ndarray  # (questions, answers)
    usual: np.ndarray  # (questions, answers): the log of the mean chances

    def __call__(self, scores: np.ndarray) -> np.ndarray:
        return log_softmax(np.einsum("nfqk,fq->nqk", scores, self.weights) + self.bias, axis=2)


def fit_prior(scores: np.ndarray, evidence: np.ndarray) -> Prior:
    """The weights under which the votes are most likely."""
    _, frames, questions, answers = scores.shape

    def unpack(values: np.ndarray) -> Prior:
        weights, bias = np.split(values, [frames * questions])
        return Prior(weights.reshape(frames, questions), bias.reshape(questions, answers), np.empty(0))

    def cost(values: np.ndarray) -> tuple[float, np.ndarray]:
        logs = unpack(values)(scores)
        likelihood = logsumexp(logs + evidence, axis=2, keepdims=True)
        excess = np.exp(logs) - np.exp(logs + evidence - likelihood)
        slope = np.r_[np.einsum("nfqk,nqk->fq", scores, excess).ravel(), excess.sum(axis=0).ravel()]
        return penalty @ values**2 / 2 - likelihood.sum(), slope + penalty * values

    penalty = np.repeat([0.004, 0.1], [frames * questions, questions * answers])
    bounds = [(0, None)] * (frames * questions) + [(None, None)] * (questions * answers)
    found = minimize(cost, np.zeros(len(penalty)), jac=True, bounds=bounds, options={"maxiter": 60, "ftol": 1e-6})
    prior = unpack(found.x)
    return replace(prior, usual=logsumexp(prior(scores), axis=0) - np.log(len(scores)))


def expected_from(scores: np.ndarray, sample: np.ndarray, beliefs: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """With its first two arguments, an `Expect`. The prior is fitted on the rows in `sample`."""
    return fit_prior(scores[sample], evidence[sample])(scores)


def fit_powers(votes: Votes, chances: np.ndarray, prior: np.ndarray, usual_prior: np.ndarray) -> np.ndarray:
    """Powers for the prior and the evidence, with which each vote is best foretold from the row's others.

    People stumble over the same rows, and so do models, so a plain product of their chances is too sure of itself.
    """
    logs = np.log(chances)
    clues = np.stack([(prior - usual_prior)[votes.rows], votes.by_row(logs)[votes.rows] - logs])

    def cost(powers: np.ndarray) -> tuple[float, np.ndarray]:
        beliefs = softmax(usual_prior + np.tensordot(powers, clues, 1), axis=2)
        foretold = (beliefs * chances).sum(axis=2, keepdims=True)
        slope = np.tensordot(clues, beliefs * (1 - chances / foretold), 3)
        return 5 * np.square(powers - 1).sum() - np.log(foretold).sum(), slope + 10 * (powers - 1)

    return minimize(cost, np.ones(2), jac=True, bounds=[(0.1, 1)] * 2, options={"ftol": 1e-6}).x
