"""What a report says of several annotators, whatever kind of label they gave."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from keras_selfish.report.content import Annotator, Report
from keras_selfish.report.gallery import Queue
from keras_selfish.report.rows import RowGallery

__all__ = ["Annotator", "Votes", "with_votes"]

_WANTED = "The votes and the model leave these rows the most open, so another opinion counts most here."


@dataclass(frozen=True)
class Votes:
    of_row: Callable[[int], Sequence[tuple[str, str]]]  # each annotator's name, and their answer as text
    wanted: np.ndarray  # the rows that most need another vote, best first


def with_votes(report: Report, votes: Votes, annotators: Sequence[Annotator]) -> Report:
    """`annotators` come worst first."""
    gallery = report.gallery
    if isinstance(gallery, RowGallery):
        queue = Queue("Rows that need another vote", _WANTED, np.asarray(votes.wanted, int))
        gallery = dataclasses.replace(
            gallery, votes=votes.of_row, further_queues={**gallery.further_queues, "votes": queue}
        )
    return dataclasses.replace(report, gallery=gallery, annotators=annotators)
