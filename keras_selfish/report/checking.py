"""The page in which a person checks suggested rows, to make gold."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keras_selfish import files
from keras_selfish.data.dataset import Dataset
from keras_selfish.report.cards.base import Card
from keras_selfish.report.cards.classes import ClassCard
from keras_selfish.report.cards.maps import MapGallery
from keras_selfish.report.cards.numbers import NumberCard
from keras_selfish.report.cards.tags import TagCard
from keras_selfish.report.content import GoldTable, Report, counted
from keras_selfish.report.gallery import SAMPLE, Fields, Gallery, Queue
from keras_selfish.report.page import render_page
from keras_selfish.report.plain import plain_entry, storage_key
from keras_selfish.report.rows import RowGallery

_MOST_ROWS = 2000
_MARK = b'<meta name="generator" content="keras-selfish: rows to check">'
_CARDS: dict[str, type[Card]] = {card.kind: card for card in (ClassCard, NumberCard, TagCard)}


@dataclass(frozen=True, kw_only=True)
class _Rows(RowGallery):
    rows: np.ndarray

    @property
    def queues(self) -> Mapping[str, Queue]:
        return _sample(self.rows)

    @property
    def chosen(self) -> np.ndarray:
        return self.rows

    def drawn(self, items: np.ndarray, evolved: bool) -> Iterator[Fields]:
        return self.glimpses(items)


class _Maps(MapGallery):
    @property
    def queues(self) -> Mapping[str, Queue]:
        return _sample(self.chosen)


def is_checking_page(path: Path) -> bool:
    if not path.is_file() or path.is_symlink():
        return False
    with path.open("rb") as file:
        return _MARK in file.read(1000)


def write_checking_page(path: Path, data: Dataset, source: str, rows: np.ndarray, table: GoldTable) -> None:
    """The first of `rows`, however many, must be a fair sample too."""
    report = Report(
        key=storage_key(table.name, data),
        headline=[
            f"Check {counted(len(rows), 'row')} drawn at random.",
            "They become gold: the rows that teach the repair and measure it. Go in order, and do not skip the hard "
            "ones. You may stop at any point, and only what you have checked is saved.",
            *[f"This page holds the first {_MOST_ROWS:,}."] * (len(rows) > _MOST_ROWS),
        ],
        about={"Data": f"{Path(source).name}, {len(data):,} rows"},
        gold_table=table,
    )
    files.write_text(path, render_page(report, _gallery(data, rows[:_MOST_ROWS])))


def _gallery(data: Dataset, rows: np.ndarray) -> Gallery:
    kind, unknown = data.labels.kind, np.full(len(data), np.nan)
    if kind not in _CARDS:
        return _Maps(kind, [plain_entry(data, row, "") for row in rows.tolist()])
    card = _CARDS[kind].as_given(data.labels)
    return _Rows(data=data, unreviewed=data, card=card, confidence=unknown, doubt=unknown, rows=rows)


def _sample(items: np.ndarray) -> dict[str, Queue]:
    return {SAMPLE: Queue("Random sample", "", items)}
