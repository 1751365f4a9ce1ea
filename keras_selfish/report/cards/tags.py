"""A row's tags: those that were missed or wrongly added, and the probability of each."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from keras_selfish.data.rows import Rows
from keras_selfish.report.cards.base import Card
from keras_selfish.report.gallery import Fields, number

_OTHERS = 5  # tags that a row has not, and whose probability is shown


@dataclass(frozen=True)
class TagCard(Card):
    names: list[str]
    given: np.ndarray  # (N, tags) bool
    label: np.ndarray  # (N, tags) bool
    chances: Rows | None  # (N, tags)
    unlabelled: np.ndarray | None = None  # (N,) bool: rows that came with no label, which is not the same as no tags

    kind = "tags"

    @classmethod
    def as_given(cls, labels: Any) -> Self:
        return cls(labels.names, labels.given > 0, labels.given > 0, None, (labels.given < 0).any(axis=1))

    @property
    def changed(self) -> np.ndarray:
        return np.asarray(((self.given > 0) != (self.label > 0)).any(axis=1) | self._unlabelled)

    def columns(self) -> dict[str, np.ndarray]:
        given, label = self.given > 0, self.label > 0
        changes = {"added": label & ~given, "removed": given & ~label}
        return {"given": given, "label": label, "unlabelled": self._unlabelled} | changes

    def setup(self) -> Fields:
        return {"tags": [str(name) for name in self.names]}

    def evidence(self, rows: np.ndarray, evolved: bool) -> Mapping[int, Fields]:
        if self.chances is None or not len(rows):
            return {}
        found = {}
        for row, chances in zip(rows.tolist(), self.chances[rows], strict=True):
            order = np.argsort(-chances, kind="stable")
            own = ((self.given[row] > 0) | (self.label[row] > 0))[order]
            shown = order[own | (np.cumsum(~own) <= _OTHERS)].tolist()
            found[row] = {"chances": [[tag, number(chances[tag], 4) or 0] for tag in shown]}
        return found

    @property
    def _unlabelled(self) -> np.ndarray:
        return np.zeros(len(self.given), bool) if self.unlabelled is None else self.unlabelled
