"""How many rows each class has, before and after the repair."""

from dataclasses import dataclass

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import quoted
from keras_selfish.labels.classes import UNLABELLED
from keras_selfish.tasks.classes.decisions import Decisions

_CLASSES_SHOWN = 12
_MUCH, _LEAST_ROWS = 0.3, 5  # of a class, whose loss is worth a warning


@dataclass(frozen=True)
class ClassSizes:
    names: list[str]
    before: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, names: list[str], decisions: Decisions) -> "ClassSizes":
        both = (labels[labels != UNLABELLED] for labels in (decisions.given, decisions.labels))
        return cls(names, *(np.bincount(labels, minlength=len(names)) for labels in both))

    def metrics(self) -> dict[str, list[int]]:
        return {"before": self.before.tolist(), "after": self.after.tolist()}

    def sentences(self) -> list[str]:
        if not self.before.any():
            return []
        moved = np.sort(np.argsort(-np.abs(self.after - self.before), kind="stable")[:_CLASSES_SHOWN])
        which = "each class" if len(moved) == len(self.names) else f"the {len(moved)} classes that changed most"
        return [f"Rows of {which}, before and after: {self._listed(moved)}."]

    def warn_if_shrunk(self) -> None:
        lost = self.before - self.after
        if len(shrunk := np.flatnonzero(lost >= np.maximum(_MUCH * self.before, _LEAST_ROWS))):
            console.warn(
                f"The repair has shrunk {'a class' if len(shrunk) == 1 else f'{len(shrunk):,} classes'} by much: "
                f"{self._listed(shrunk[:_CLASSES_SHOWN])}. That is right if many of those labels were slips, and wrong "
                "if the features cannot show that class. Check some of its changed rows."
            )

    def _listed(self, classes: np.ndarray) -> str:
        return ", ".join(f"{quoted(self.names[k])} {self.before[k]:,} to {self.after[k]:,}" for k in classes)
