"""The gallery of a result that has one label for each row: a class, a number or tags. An item is a row."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import Rows
from keras_selfish.data.splits import doubted_rows, random_stream
from keras_selfish.labels.suggest import in_fair_order
from keras_selfish.report.cards.base import Card
from keras_selfish.report.content import entry_limit
from keras_selfish.report.gallery import EVERY, MAIN, SAMPLE, Fields, Gallery, Queue, cut, distinct_items, kin_fields
from keras_selfish.report.looks import Looks
from keras_selfish.report.similar import Neighbours

if TYPE_CHECKING:
    from matplotlib.figure import Figure

QUEUE_ROWS = 300  # that the offline page draws of a queue
_SIMILAR, _PLOTTED, _MOST_VOTES = 3, 4, 50
_LEAST_SUSPECTS = 100
# Of the rows that are drawn, at most. The last is for each kind of flag.
_QUEUE_SHARE, _JUDGED_SHARE, _SUSPECT_SHARE, _FLAG_SHARE = 0.3, 0.2, 0.1, 0.04
_TEACH = "These labels are the least sure, so verdicts on them improve the result most."
_MEASURE = "Verdicts here count as gold, and measure the result. Go in order, and skip none."


def random_queue(unreviewed: Dataset, seed: int) -> np.ndarray:
    """One order for every round. It holds reviewed rows too, or it would lack the hard ones."""
    return in_fair_order(unreviewed, np.flatnonzero(~unreviewed.gold), random_stream(seed, "random queue"))


def teaching_queue(confidence: np.ndarray, doubted: np.ndarray) -> np.ndarray:
    return doubted[np.argsort(confidence[doubted], kind="stable")]


@dataclass(frozen=True, kw_only=True)
class RowGallery(Gallery):
    data: Dataset  # with the verdicts so far
    unreviewed: Dataset
    card: Card
    confidence: np.ndarray  # (N,) in the run's label, as in `labels.csv`
    doubt: np.ndarray  # (N,) the chance that the given label is wrong
    seed: int = 0
    takes_verdicts: bool = True
    flags: Mapping[str, np.ndarray] = field(default_factory=dict)  # the rows that have each
    copies: np.ndarray = field(default_factory=lambda: np.empty((2, 0), int))  # rows, and the earlier ones they copy
    space: Rows | None = None  # (N, D) in which similar rows lie near each other; by default the inputs
    further_queues: Mapping[str, Queue] = field(default_factory=dict)
    votes: Callable[[int], Sequence[tuple[str, str]]] = lambda _: ()  # of a row: each annotator and their answer

    @property
    def kind(self) -> str:
        return self.card.kind

    @cached_property
    def columns(self) -> Mapping[str, np.ndarray]:
        group = np.where(self.card.changed, "changed", "kept")
        group[self.data.reviewed], group[self.data.gold], group[self.unreviewed.gold] = "judged", "checked", "gold"
        flags = np.zeros((len(group), len(self.flags)), bool)
        for place, rows in enumerate(self.flags.values()):
            flags[rows, place] = True
        score = np.where(self._is_doubted, np.asarray(self.confidence, float).round(4), np.nan)
        return {"id": self.data.ids, "group": group, "score": score, "flags": flags} | self.card.columns()

    @cached_property
    def queues(self) -> Mapping[str, Queue]:
        main = distinct_items(self._changes, self._suspects, *self.flags.values(), self._judged)
        queues = {MAIN: Queue("Changes and suspects", "The surest changes come first, then doubtful labels.", main)}
        if self.takes_verdicts:
            queues["teach"] = Queue("Rows that teach most", _TEACH, teaching_queue(self.confidence, self._doubted))
            queues |= {name: queue for name, queue in self.further_queues.items() if len(queue.items)}
            queues[SAMPLE] = Queue("Random sample", _MEASURE, random_queue(self.unreviewed, self.seed))
        return queues | {EVERY: Queue("All rows", "In the order of the data.", np.arange(len(self)))}

    @cached_property
    def chosen(self) -> np.ndarray:
        limit, others = entry_limit(self.data.as_read.shape[1:]), dict(self.queues)
        length, judged = min(QUEUE_ROWS, int(_QUEUE_SHARE * limit)), int(_JUDGED_SHARE * limit)
        sample = others.pop(SAMPLE).items if SAMPLE in others else np.empty(0, int)
        checked = self.data.gold[sample]
        heads = [
            queue.items[: length // (len(others) - 2)] for name, queue in others.items() if name not in (MAIN, EVERY)
        ]
        flagged = distinct_items(*(rows[: int(_FLAG_SHARE * limit) + 1] for rows in self.flags.values()))
        originals = self.copies[1, np.isin(self.copies[0], flagged)]
        first_suspects = self._suspects[: int(_SUSPECT_SHARE * limit)]
        by_need = distinct_items(*heads, flagged, originals, first_suspects, self._changes, self._suspects)[:limit]
        first = self._changes[: int(_SUSPECT_SHARE * limit)]
        return distinct_items(
            first, sample[~checked][:length], by_need, self._judged[:judged], sample[checked][-judged:]
        )

    def setup(self) -> Fields:
        flags = {"flags": list(self.flags), "flagged": [len(rows) for rows in self.flags.values()]}
        return flags | self._looks.setup() | self.card.setup()

    def drawn(self, items: np.ndarray, evolved: bool) -> Iterator[Fields]:
        evidence = self.card.evidence(items[(self._is_doubted | self.unreviewed.gold)[items]], evolved)
        order, families = self._families
        for glimpse, similar in zip(self.glimpses(items), self._neighbours.of(items, _SIMILAR), strict=True):
            row = glimpse["item"]
            ends = np.searchsorted(families, [self._family[row], self._family[row] + 1])
            votes = self.votes(row)
            fields = glimpse | {"similar": similar.tolist()} | kin_fields(order[slice(*ends)], row)
            if len(votes):
                shown = [[cut(str(name), 60), cut(str(answer), 200)] for name, answer in votes[:_MOST_VOTES]]
                fields |= {"votes": shown, "voteCount": len(votes)}
            yield fields | evidence.get(row, {})

    def glimpses(self, items: np.ndarray) -> Iterator[Fields]:
        return ({"item": row, "look": look} for row, look in zip(items.tolist(), self._looks.of(items), strict=True))

    def containing(self, text: str) -> np.ndarray:
        return self._looks.containing(text)

    def outcomes(self) -> Mapping[str, Hashable]:
        labels = self.card.columns()["label"]
        return {name: label.tobytes() for name, label in zip(self.data.ids.tolist(), labels, strict=True)}

    def plots(self, support_steps: int) -> Mapping[str, "Figure"]:
        rows = np.concatenate([self._changes[:_PLOTTED], self._suspects[:_PLOTTED]])[:_PLOTTED]
        return self.card.plots(self.data, rows, self.confidence, support_steps)

    @cached_property
    def _doubted(self) -> np.ndarray:
        return doubted_rows(self.data)

    @cached_property
    def _is_doubted(self) -> np.ndarray:
        return np.bincount(self._doubted, minlength=len(self.data)) > 0

    @cached_property
    def _changes(self) -> np.ndarray:
        rows = self._doubted[self.card.changed[self._doubted]]
        return rows[np.argsort(-self.confidence[rows], kind="stable")]

    @cached_property
    def _suspects(self) -> np.ndarray:
        """Kept labels, the most doubtful first: so many that about one in three is expected to be wrong."""
        rows = self._doubted[~self.card.changed[self._doubted]]
        count = max(_LEAST_SUSPECTS, int(3 * np.nansum(self.doubt[rows])))
        return rows[np.argsort(-self.doubt[rows], kind="stable")[:count]]

    @cached_property
    def _judged(self) -> np.ndarray:
        """The latest first."""
        rows = np.array(list(self.data.labels.judged)[::-1], int)
        return rows[~self.data.gold[rows]]

    @cached_property
    def _looks(self) -> Looks:
        return Looks(self.data)

    @cached_property
    def _neighbours(self) -> Neighbours:
        """Among labelled rows: the trusted ones, and then the others at random."""
        rows = random_stream(self.seed, "similar").permutation(self.data.labels.labelled(np.arange(len(self))))
        return Neighbours(
            self.data.x if self.space is None else self.space, rows[np.argsort(self._is_doubted[rows], kind="stable")]
        )

    @cached_property
    def _family(self) -> np.ndarray:
        """Rows of one object, and copies of a row, share a number."""
        family = np.array(self.data.groups)
        family[self.copies[0]] = family[self.copies[1]]
        return family

    @cached_property
    def _families(self) -> tuple[np.ndarray, np.ndarray]:
        order = np.argsort(self._family, kind="stable")
        return order, self._family[order]
