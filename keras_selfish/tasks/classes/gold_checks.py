"""Whether gold can speak for the other rows."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from keras_selfish.labels.classes import UNLABELLED

_BY_CHANCE = 3e-4
_NOTABLE_GAP = 0.1  # between two distributions
_LEAST_ROWS = 5


@dataclass(frozen=True)
class Sample:
    """Rows of separate objects, as a model that saw none of them judges them."""

    scores: np.ndarray  # (N, classes)
    given: np.ndarray  # before any check

    @property
    def fit_of_labels(self) -> np.ndarray:
        rows = np.flatnonzero(self.given != UNLABELLED)
        return self.scores[rows, self.given[rows]]


@dataclass(frozen=True)
class GoldCheck:
    paired: bool = False  # whether its old labels show how the others go wrong
    fair: bool = True
    warning: str = ""


def check_gold(gold: Sample, others: Sample, corrected: int) -> GoldCheck:
    """`corrected` counts the gold rows whose old label is not the checked one."""
    pairs = len(gold.fit_of_labels)
    labels_differ = differ(gold.fit_of_labels, others.fit_of_labels)
    unlike = ""
    if labels_differ and corrected:
        better = gold.fit_of_labels.mean() > others.fit_of_labels.mean()
        unlike = f"its old labels look {'cleaner' if better else 'more often wrong'} than the others"
    elif differ(gold.scores.max(axis=1), others.scores.max(axis=1)):
        easier = gold.scores.max(axis=1).mean() > others.scores.max(axis=1).mean()
        unlike = f"its rows are {'easier' if easier else 'harder'} than the others"
    elif _mixes_differ(gold.scores.argmax(axis=1), others.scores.argmax(axis=1)):
        unlike = "its mix of classes is not that of the other rows"
    overwritten = bool(pairs and not corrected and (labels_differ or _agrees_more(gold, others)))
    warnings = []
    if unlike:
        warnings.append(
            f"Gold is no fair sample: {unlike}. It cannot say how many labels are right. "
            "For that, check rows that are drawn at random, and mark also those that were right."
        )
    if overwritten:
        warnings.append(
            "No gold row differs from its old label, and those agree with the model far more often than other labels "
            "do. They were evidently overwritten, and are not used. "
            "Leave them in place, beside the checked ones, to repair more."
        )
    return GoldCheck(bool(pairs) and not overwritten and not labels_differ, not unlike, " ".join(warnings))


def _agrees_more(gold: Sample, others: Sample) -> bool:
    """Than other labels do with the model. Checks that confirm every label are believed unless it does."""
    agreed = [(one.scores.argmax(axis=1) == one.given)[one.given != UNLABELLED] for one in (gold, others)]
    return bool(stats.fisher_exact([[one.sum(), (~one).sum()] for one in agreed], "greater").pvalue < _BY_CHANCE)


def differ(ours: np.ndarray, theirs: np.ndarray) -> bool:
    if min(len(ours), len(theirs)) < _LEAST_ROWS:
        return False
    # Equal rows get scores that differ in the last digits.
    test = stats.ks_2samp(ours.round(2), theirs.round(2), method="asymp")
    return bool(test.pvalue < _BY_CHANCE and test.statistic > _NOTABLE_GAP)


def _mixes_differ(ours: np.ndarray, theirs: np.ndarray) -> bool:
    if min(len(ours), len(theirs)) < _LEAST_ROWS:
        return False
    counts = np.stack([np.bincount(part, minlength=max(ours.max(), theirs.max()) + 1) for part in (ours, theirs)])
    common = counts.sum(axis=0) * min(len(ours), len(theirs)) >= _LEAST_ROWS * counts.sum()
    counts = np.column_stack([counts[:, common], counts[:, ~common].sum(axis=1)])
    counts = counts[:, counts.any(axis=0)]
    gap = np.abs(counts[0] / len(ours) - counts[1] / len(theirs)).sum() / 2
    return bool(gap > _NOTABLE_GAP and stats.chi2_contingency(counts).pvalue < _BY_CHANCE)
