"""The results for numbers: a label that changes only for a gross error, and an estimate with its interval."""

from collections import Counter
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import expit

from keras_selfish import console
from keras_selfish.core.estimates import DIVISOR, NO_LABEL, ODDS_OUT, as_numbers, fenced
from keras_selfish.core.numbers import FACTORS
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.problems import some
from keras_selfish.labels.numbers import NumberLabels
from keras_selfish.report.cards.numbers import NumberCard
from keras_selfish.tasks.items.numbers import NumberReduction
from keras_selfish.tasks.items.value_outputs import Repairs, ValueOutputs
from keras_selfish.tasks.outputs import Findings


class NumberOutputs(ValueOutputs):
    data: Dataset[NumberLabels]
    reduction, measure_name, unit = NumberReduction, "RMSE", "number"

    @cached_property
    def _outputs(self) -> np.ndarray:
        return self.outcome.outputs[self.open_rows]

    @cached_property
    def guesses(self) -> np.ndarray:
        """(3, N): the estimate, and the ends of its interval."""
        given = self.data.labels.given
        guesses = np.tile(given, (3, 1))
        guesses[:, self.open_rows] = as_numbers(self._outputs, given[self.open_rows], self.channel.scale)
        return guesses

    @property
    def best_guess(self) -> np.ndarray:
        return self.guesses[0]

    def doubtful_gold(self) -> np.ndarray:
        rows = np.flatnonzero(self.data.gold)
        scores = self.channel.scale(self.data.labels.given[rows])
        return rows[fenced(scores) != scores]

    def repair(self) -> Repairs:
        given, rows, scale = self.data.labels.given, self.open_rows, self.channel.scale
        odds, divisor = self._outputs[:, ODDS_OUT].astype(float), self._outputs[:, DIVISOR].astype(int)
        blank = np.isnan(given[rows])
        changes = blank | ((divisor != 0) & (expit(odds) >= self.config.classes.threshold))
        new = scale.rounded(np.where(divisor == NO_LABEL, self.guesses[0, rows], given[rows] / FACTORS[divisor]))
        labels, confidence, doubt = given.copy(), np.ones(len(given)), np.full(len(given), -np.inf)
        labels[rows], doubt[rows] = np.where(changes, new, given[rows]), odds
        confidence[rows] = np.where(blank, np.nan, expit(np.where(changes, odds, -odds)))
        return Repairs(labels, confidence, doubt)

    def cells(self, values: np.ndarray) -> np.ndarray:
        return values

    def exported(self, values: np.ndarray) -> list[Any]:
        return [None if np.isnan(value) else value for value in values.tolist()]

    def further_columns(self) -> dict[str, np.ndarray]:
        return dict(zip(("estimate", "low", "high"), self.guesses, strict=True)) | {"error": self._errors}

    def findings(self) -> Findings:
        counts, scale = Counter(self._errors[self._errors != ""].tolist()), self.channel.scale
        found = ", ".join(f"{count:,} {error}" for error, count in counts.most_common())
        sentences = [f"The gross errors were: {found}."] * bool(counts)
        if len(scale.stand_ins) and counts["stand-in"]:
            values = some(map(self.data.labels.text, scale.stand_ins))
            sentences.append(f"A stand-in, here {values}, is taken to mean that there was no number.")
        if not self.of_new_rows and self.outcome.assessment.figures["basis"] == "none":
            other = "high" if self.channel.noise_share else "low"
            assumed = "half-way between each label and the model" if self.channel.noise_share else "the label itself"
            option = console.worded(f"--caution {other}", f'caution="{other}"')
            suits = "exact measurements" if self.channel.noise_share else "people's ratings"
            sentences.append(f"Until gold says otherwise, the estimate is {assumed}. For {suits}, give {option}.")
        return Findings(sentences, {"gross_errors": dict(counts), "log_above": scale.knee or None}, [])

    def card(self) -> NumberCard:
        return NumberCard(self.first_given, self.repairs.labels, *self.guesses)

    def scores(self, rows: np.ndarray, truth: np.ndarray) -> Findings:
        given, labels, (_, low, high) = self.data.labels.given[rows], self.repairs.labels[rows], self.guesses[:, rows]
        wrong, changed = ~np.isclose(given, truth, rtol=1e-6, atol=0), self.changed[rows]
        model = self.channel.scale.inverse(self.outcome.baseline[rows][:, 0])
        metrics = {
            "of_labels": self.score(labels, truth),
            "baseline": self.score(model, truth),
            "coverage": float(np.mean((low <= truth) & (truth <= high))),
            "wrong": int(wrong.sum()),
            "wrong_changed": int(np.sum(changed & wrong)),
            "right_changed": int(np.sum(changed & ~wrong)),
        }
        sentences = [
            f"That is of the estimate; label has {metrics['of_labels']:,.4g}, and the model alone "
            f"{metrics['baseline']:,.4g}. The intervals hold {metrics['coverage']:.1%} of the true numbers.",
            f"Changed {metrics['wrong_changed']:,} of {wrong.sum():,} wrong labels, and {metrics['right_changed']:,} "
            f"of {(~wrong).sum():,} right ones.",
        ]
        return Findings(sentences, metrics, [])

    @cached_property
    def _errors(self) -> np.ndarray:
        """What went wrong with each label that E2L changed."""
        given, rows, errors = self.data.labels.given, self.open_rows, np.full(len(self.data), "", object)
        names = np.array([*map(_factor_name, FACTORS), "far from the model"], object)[
            self._outputs[:, DIVISOR].astype(int)
        ]
        names[np.isin(given[rows], self.channel.scale.stand_ins)] = "stand-in"
        errors[rows] = np.where((self.changed & self.data.labels.has_label)[rows], names, "")
        return errors


def _factor_name(factor: float) -> str:
    size = max(abs(factor), 1 / abs(factor))
    return (
        "wrong sign"
        if factor < 0
        else f"too {'large' if factor > 1 else 'small'} by a factor of {round(size, 2):,.10g}"
    )
