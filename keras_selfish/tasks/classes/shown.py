"""A class-label result as the gallery of its report."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from keras_selfish.core.calibration import temper
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import Rows
from keras_selfish.labels.classes import ClassLabels
from keras_selfish.report.cards.classes import ClassCard
from keras_selfish.report.gallery import Queue
from keras_selfish.report.rows import RowGallery
from keras_selfish.tasks.classes.decisions import Decisions
from keras_selfish.tasks.outputs import Evolve

_DECIDING = (
    "The data alone cannot say whether these labels are wrong, or their classes overlap. "
    "A dozen or two verdicts here tell the run which it is."
)


@dataclass(frozen=True)
class Shown:
    """`data` holds the verdicts so far, and `unreviewed` does not."""

    data: Dataset[ClassLabels]
    unreviewed: Dataset[ClassLabels]
    decisions: Decisions
    doubted: np.ndarray
    posteriors: Rows
    power: float  # that calibrates them
    flags: Mapping[str, np.ndarray]  # the rows that have each
    copies: np.ndarray  # (2, K) rows, and the earlier ones that they copy
    gold_chances: Mapping[int, np.ndarray]
    seed: int
    takes_verdicts: bool
    deciding: np.ndarray | None = None  # (N,) above 0 for the rows that decide between noise and overlap
    space: Rows | None = None  # in which similar rows lie near each other

    def gallery(self, evolve: Evolve) -> RowGallery:
        def histories(rows: np.ndarray) -> dict[int, np.ndarray]:
            rows = self._open(rows)
            return dict(zip(rows.tolist(), evolve(rows) if len(rows) else (), strict=True))

        decisions = self.decisions
        card = ClassCard(
            self.data.labels.names, decisions.given, decisions.labels, decisions.rival, self._chances, histories
        )
        scores = np.zeros(len(self.data)) if self.deciding is None else self.deciding
        deciding = self.doubted[scores[self.doubted] > 0]
        deciding = deciding[np.argsort(-scores[deciding], kind="stable")]
        return RowGallery(
            data=self.data,
            unreviewed=self.unreviewed,
            card=card,
            confidence=decisions.confidence,
            doubt=decisions.doubt,
            seed=self.seed,
            takes_verdicts=self.takes_verdicts,
            flags=self.flags,
            copies=self.copies,
            space=self.space,
            further_queues={"deciding": Queue("Noise or overlap?", _DECIDING, deciding)},
        )

    def _open(self, rows: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self.doubted, rows).clip(max=len(self.doubted) - 1)
        return rows[self.doubted[places] == rows]

    def _chances(self, rows: np.ndarray) -> dict[int, np.ndarray]:
        """They agree with the confidence in `labels.csv`, which is lower for an outlier."""
        found = {row: self.gold_chances[row] for row in rows.tolist() if row in self.gold_chances}
        if len(rows := self._open(rows)):
            chances = temper(self.posteriors[rows], self.power)
            of_label = chances[np.arange(len(rows)), self.decisions.labels[rows]]
            chances *= np.minimum(1, (self.decisions.confidence[rows] + 1e-12) / (of_label + 1e-12))[:, None]
            found |= dict(zip(rows.tolist(), chances, strict=True))
        return found
