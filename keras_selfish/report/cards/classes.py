"""A row's class: the likeliest ones, and their probabilities through the evolution."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.report import pictures
from keras_selfish.report.cards.base import Card
from keras_selfish.report.gallery import Fields, number

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LIKELIEST = 4
_HISTORY_FRAMES, _HISTORY_CLASSES = 32, 6

ByRow = Callable[[np.ndarray], Mapping[int, np.ndarray]]  # an array for those of some rows that have one


@dataclass(frozen=True)
class ClassCard(Card):
    """Classes are indices into `names`, and negative for none."""

    names: list[str]
    given: np.ndarray
    label: np.ndarray
    rival: np.ndarray  # the likeliest class but the given one
    chances: ByRow = lambda _: {}  # (classes,)
    histories: ByRow = lambda _: {}  # (frames, classes)
    _evolved: dict[int, np.ndarray] = field(default_factory=dict, init=False)

    kind = "classes"

    @classmethod
    def as_given(cls, labels: Any) -> Self:
        return cls(labels.names, labels.given, labels.given, np.full(len(labels.given), -1))

    @property
    def changed(self) -> np.ndarray:
        return np.asarray(self.given != self.label)

    def columns(self) -> dict[str, np.ndarray]:
        return {"given": self.given, "label": self.label, "rival": self.rival}

    def setup(self) -> Fields:
        return {"classes": [str(name) for name in self.names]}

    def evidence(self, rows: np.ndarray, evolved: bool) -> Mapping[int, Fields]:
        found: dict[int, Fields] = {row: {} for row in rows.tolist()}
        for row, chances in self.chances(rows).items():
            best = np.argsort(-chances, kind="stable")[:_LIKELIEST]
            found[row]["chances"] = [[label, number(chances[label], 4) or 0] for label in best.tolist()]
        for row, history in self._histories(rows).items() if evolved else ():
            steps = pictures.thin(len(history), _HISTORY_FRAMES)
            values = np.clip(history[steps], 0, 1).round(3)
            lines = [{"label": label, "values": values[:, label].tolist()} for label in self._leading(row, history)]
            found[row] |= {"steps": steps.tolist(), "history": lines}
        return found

    def plots(self, data: Dataset, rows: np.ndarray, confidence: np.ndarray, steps: int) -> Mapping[str, "Figure"]:
        from keras_selfish.report.plots import History, histories_figure

        drawn = [
            History(
                str(data.ids[row]),
                *data.look(row),
                int(self.given[row]),
                int(self.label[row]),
                float(confidence[row]),
                history,
                self._leading(row, history),
            )
            for row, history in self._histories(rows).items()
        ]
        return {"histories.png": histories_figure(drawn, self.names, steps)} if drawn else {}

    def _histories(self, rows: np.ndarray) -> dict[int, np.ndarray]:
        """The page and the plots share them, since a network takes long over each."""
        if missing := [row for row in rows.tolist() if row not in self._evolved]:
            self._evolved.update(self.histories(np.array(missing)))
        return {row: pictures.finite(self._evolved[row]) for row in rows.tolist() if row in self._evolved}

    def _leading(self, row: int, history: np.ndarray) -> list[int]:
        """The run's and the given class, then those that rose highest."""
        highest = np.argsort(-history.max(0, initial=0), kind="stable")[:_HISTORY_CLASSES].tolist()
        leading = dict.fromkeys([int(self.label[row]), int(self.given[row]), *highest])
        return [label for label in leading if label >= 0][:_HISTORY_CLASSES]
