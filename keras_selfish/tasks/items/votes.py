"""What the reductions of votes share. Each wraps the reduction of its kind of label."""

import dataclasses

import numpy as np

from keras_selfish.data.poll import Poll
from keras_selfish.readers.evidence import lacks_features
from keras_selfish.tasks.classes.gold_checks import GoldCheck, differ
from keras_selfish.tasks.items.reduction import Reduction
from keras_selfish.tasks.records import Assessment


class VoteReduction(Reduction):
    def __init__(self, plain: Reduction) -> None:
        super().__init__(plain.data, plain.config, plain.is_table)
        assert self.data.poll is not None
        self.poll: Poll = self.data.poll
        self.plain, self.has_features = plain, not lacks_features(self.data)

    @property
    def width(self) -> int:
        return self.plain.width

    def truth(self, rows: np.ndarray) -> np.ndarray:
        return self.plain.truth(rows)

    def outside(self, rows: np.ndarray) -> np.ndarray | None:
        return self.plain.outside(rows)

    def check_agreement(self, agreement: np.ndarray, rows: np.ndarray, doubted: np.ndarray) -> GoldCheck:
        """People like to check the rows on which annotators differ, and those cannot speak for the others."""
        voted = self.poll.votes.sizes[rows] > 0
        if not differ(agreement[voted & self.data.gold[rows]], agreement[voted & doubted]):
            return GoldCheck(paired=True)
        warning = (
            "Gold is no fair sample: annotators agree on its rows more, or less, than on the others. "
            "It cannot say how many labels are right. For that, check rows that are drawn at random."
        )
        return GoldCheck(paired=True, fair=False, warning=warning)

    def without_models(self, assessment: Assessment) -> Assessment:
        """With no features, there is no model to compare the result with."""
        absent = () if self.has_features else ("primary_alone", "gold_only")
        return dataclasses.replace(assessment, figures={k: v for k, v in assessment.figures.items() if k not in absent})
