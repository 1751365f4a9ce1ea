"""Which rows the report draws, and the evidence beside each."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import Rows
from keras_selfish.data.splits import random_stream
from keras_selfish.labels.classes import UNLABELLED, ClassLabels
from keras_selfish.report.content import ClassEntry, Role, SimilarRow, entry_limit
from keras_selfish.report.plain import plain_entry
from keras_selfish.report.similar import Neighbours
from keras_selfish.tasks.classes.decisions import Decisions
from keras_selfish.tasks.classes.noise_model import temper
from keras_selfish.tasks.classes.queues import QUEUE_ROWS, random_queue, teaching_queue
from keras_selfish.tasks.outputs import Evolve

_LIKELIEST, _SIMILAR = 4, 3
_LEAST_SUSPECTS = 100
# Of the gallery, at most. The last is for each kind of flag.
_QUEUE_SHARE, _JUDGED_SHARE, _SUSPECT_SHARE, _FLAG_SHARE = 0.3, 0.2, 0.1, 0.04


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

    @property
    def changes(self) -> np.ndarray:
        """Made or held back, the surest first."""
        rows = self.doubted[(self.decisions.proposed != self.decisions.given)[self.doubted]]
        return rows[np.argsort(-self.decisions.proposed_confidence[rows], kind="stable")]

    def entries(self, evolve: Evolve, asked: Sequence[int]) -> list[ClassEntry]:
        """The random sample comes first, since a page that runs out of room drops its last entries."""
        limit = entry_limit(self.data.as_read.shape[1:], (1, len(self.data.labels.names)))
        length = min(QUEUE_ROWS, int(_QUEUE_SHARE * limit), len(self.doubted) // 3) * self.takes_verdicts
        lessons = teaching_queue(self.decisions, self.doubted)[:length].tolist()
        rows = self._chosen(limit, lessons, asked)
        open_rows = rows[np.isin(rows, self.doubted)]
        histories = dict(zip(open_rows.tolist(), evolve(open_rows), strict=True))
        first_copy, lesson_of = dict(self.copies.T.tolist()), {row: at for at, row in enumerate(lessons)}
        flagged = {flag: set(its.tolist()) for flag, its in self.flags.items()}
        entries = [
            dataclasses.replace(
                self._open(row, histories[row]) if row in histories else self._settled(row),
                similar=[self._similar(other) for other in similar.tolist()],
                flags=[flag for flag, its in flagged.items() if row in its],
                family=f"{self.data.groups[first_copy.get(row, row)]}",
                lesson=lesson_of.get(row),
            )
            for row, similar in zip(
                rows.tolist(), Neighbours(self.data.x, self._pool()).of(rows, _SIMILAR), strict=True
            )
        ]
        return [*self._sample(length, int(_JUDGED_SHARE * limit), asked), *entries]

    def table(self) -> dict[str, list[str]]:
        decisions, names = self.decisions, np.array([*self.data.labels.names, "no label"], object)
        standing, flags = np.full((2, len(self.data)), "", object)
        standing[self.data.reviewed], standing[self.data.gold] = "reviewed", "gold"
        for flag, rows in self.flags.items():
            flags[rows] = [f"{earlier} {flag}".lstrip() for earlier in flags[rows]]
        return {
            "id": self.data.ids.tolist(),
            "Given": names[decisions.given].tolist(),
            "Now": names[decisions.labels].tolist(),
            "Confidence": [f"{share:.1%}" for share in decisions.confidence.tolist()],
            "Trusted as": standing.tolist(),
            "Flags": flags.tolist(),
        }

    def _chosen(self, limit: int, lessons: list[int], asked: Sequence[int]) -> np.ndarray:
        decisions, changes = self.decisions, self.changes.tolist()
        suspects = decisions.suspects(self.doubted)
        suspects = suspects[(decisions.proposed == decisions.given)[suspects]]
        # About one in three of these is expected to be wrong.
        kept = suspects[: max(_LEAST_SUSPECTS, int(3 * decisions.doubt[suspects].sum()))].tolist()
        flagged = [row for rows in self.flags.values() for row in rows[: int(_FLAG_SHARE * limit) + 1].tolist()]
        flagged += self.copies[1, np.isin(self.copies[0], flagged)].tolist()
        by_need = dict.fromkeys([*lessons, *flagged, *kept[: int(_SUSPECT_SHARE * limit)], *changes, *kept])
        judged = [row for row in reversed(list(self.data.labels.judged)) if not self.data.gold[row]]
        chosen = dict.fromkeys([*list(by_need)[:limit], *judged[: int(_JUDGED_SHARE * limit)], *asked])
        in_order = dict.fromkeys([*changes, *suspects.tolist(), *chosen])
        sampled = self.data.gold & ~self.unreviewed.gold  # these are drawn in their own queue
        return np.array([row for row in in_order if row in chosen and not sampled[row]], int)

    def _open(self, row: int, history: np.ndarray) -> ClassEntry:
        decisions, chances = self.decisions, temper(self.posteriors[np.array([row])], self.power)[0]
        stays = decisions.proposed[row] == decisions.given[row]
        return dataclasses.replace(
            self._plain(row, ""),
            proposed=int((decisions.rival if stays else decisions.proposed)[row]),
            confidence=float((decisions.rival_confidence if stays else decisions.proposed_confidence)[row]),
            history=history,
            accepted=bool(decisions.changed[row]),
            chances=_likeliest(chances),
        )

    def _settled(self, row: int) -> ClassEntry:
        entry, label = self._plain(row, "gold" if self.data.gold[row] else "judged"), int(self.decisions.labels[row])
        chances = _likeliest(self.gold_chances.get(row, np.empty(0)))
        return dataclasses.replace(entry, proposed=None if label == entry.given else label, chances=chances)

    def _plain(self, row: int, role: Role) -> ClassEntry:
        return plain_entry(self.unreviewed, row, role)

    def _pool(self) -> np.ndarray:
        """Labelled rows: the trusted ones, and then the others at random."""
        rows = random_stream(self.seed, "similar").permutation(self.data.labels.labelled(np.arange(len(self.data))))
        return rows[np.argsort(np.isin(rows, self.doubted), kind="stable")]

    def _similar(self, row: int) -> SimilarRow:
        label, trusted = int(self.data.labels.given[row]), self.data.gold[row] or row in self.data.reviewed
        x, cells = self.data.look(row)
        known = None if label == UNLABELLED else label
        return SimilarRow(str(self.data.ids[row]), x, cells, known, "checked" if trusted else "as given")

    def _sample(self, length: int, most_checked: int, asked: Sequence[int]) -> list[ClassEntry]:
        """With nothing that the model says, which would sway the person."""
        if not self.takes_verdicts:
            return []
        order = random_queue(self.unreviewed, self.seed)
        checked = order[self.data.gold[order]].tolist()
        again = dict.fromkeys([*checked[::-1][:most_checked], *(row for row in asked if row in checked)])
        return [self._plain(row, "check") for row in (*order[~self.data.gold[order]][:length].tolist(), *again)]


def _likeliest(chances: np.ndarray) -> list[tuple[int, float]]:
    return [(int(label), float(chances[label])) for label in np.argsort(-chances, kind="stable")[:_LIKELIEST]]
