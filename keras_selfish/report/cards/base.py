"""The part of a row's card that depends on its kind of label."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.report.gallery import Fields

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Card(ABC):
    """Of all N rows. `given` is the label as the user first gave it, and `label` the run's, as in `labels.csv`."""

    kind: ClassVar[str]

    @classmethod
    @abstractmethod
    def as_given(cls, labels: Any) -> Self:
        """With nothing that a model says."""

    @property
    @abstractmethod
    def changed(self) -> np.ndarray: ...

    @abstractmethod
    def columns(self) -> dict[str, np.ndarray]:
        """`given`, `label`, and whatever else a verdict or a filter needs."""

    def setup(self) -> Fields:
        return {}

    def evidence(self, rows: np.ndarray, evolved: bool) -> Mapping[int, Fields]:
        """By row, for some of the doubted or gold `rows`."""
        return {}

    def plots(self, data: Dataset, rows: np.ndarray, confidence: np.ndarray, steps: int) -> Mapping[str, "Figure"]:
        """Of a few doubted `rows`, by file name. The first `steps` frames belong to the support phase."""
        return {}
