"""A row's number, beside the run's estimate and its interval."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from keras_selfish.report.cards.base import Card


@dataclass(frozen=True)
class NumberCard(Card):
    """Each array is (N,), and NaN where there is no such number."""

    given: np.ndarray
    label: np.ndarray
    estimate: np.ndarray
    low: np.ndarray
    high: np.ndarray

    kind = "numbers"

    @classmethod
    def as_given(cls, labels: Any) -> Self:
        unknown = np.full(len(labels.given), np.nan)
        return cls(labels.given, labels.given, unknown, unknown, unknown)

    @property
    def changed(self) -> np.ndarray:
        return np.asarray((self.given != self.label) & ~np.isnan(self.label))

    def columns(self) -> dict[str, np.ndarray]:
        return {name: np.asarray(getattr(self, name), float) for name in ("given", "label", "estimate", "low", "high")}
