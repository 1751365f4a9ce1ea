"""Who said what of each row, where there are several annotators."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from keras_selfish.core.votes import STRANGER, Votes
from keras_selfish.files import Arrays

CROWD = "crowd"  # in `Dataset.decoding`: what new rows need to know of the run's poll
_LEAST_OVERLAP = 10  # rows with several votes


@dataclass(frozen=True)
class Poll:
    """A vote's value is like an entry of the labels' `given`. A row's label is the user's own, or sums up its votes."""

    votes: Votes
    names: list[str]  # of the annotators
    repeats: np.ndarray  # by annotator: votes that a later one of theirs on the same row replaced
    own: np.ndarray  # (N,) which rows came with a label
    crowd: Mapping[str, Any] | None = None  # for new rows: `for_new_rows` of the run's poll
    is_of_labels: bool = False  # whether new rows came without votes, so that their labels stand in

    @property
    def compares(self) -> bool:
        """Whether the run's annotators voted on the same rows often enough to be judged by each other."""
        if self.crowd is not None:
            return bool(self.crowd["compares"])
        return bool(np.sum(self.votes.sizes > 1) >= min(_LEAST_OVERLAP, self.votes.count / 2))

    def for_new_rows(self) -> dict[str, Any]:
        return {"annotators": self.names, "compares": self.compares}

    def as_in_run(self) -> Votes:
        """With the annotators' numbers in the run."""
        if self.crowd is None:
            return self.votes
        number_of = {name: number for number, name in enumerate(self.crowd["annotators"])}
        numbers = np.array([number_of.get(name, STRANGER) for name in self.names], np.int64)
        return replace(self.votes, annotators=numbers[self.votes.annotators], crowd=len(number_of))

    def listed(self, ids: np.ndarray) -> np.ndarray:
        """A hash of each vote, which does not depend on the order of the rows or of the annotators."""
        rows, names = (np.array(list(map(hash, texts)), np.int64) for texts in (ids.tolist(), self.names))
        values = np.fromiter((hash(value.tobytes()) for value in self.votes.values), np.int64, len(self.votes))
        return np.sort(rows[self.votes.rows] * 3 ^ names[self.votes.annotators] * 5 ^ values)

    def arrays(self) -> Arrays:
        of_votes = {name: getattr(self.votes, name) for name in ("rows", "annotators", "values")}
        return of_votes | {"names": np.array(self.names), "repeats": self.repeats, "own": self.own}

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> Self:
        names, own = arrays["names"].tolist(), arrays["own"]
        votes = Votes(arrays["rows"], arrays["annotators"], arrays["values"], len(own), len(names))
        return cls(votes, names, arrays["repeats"], own)
