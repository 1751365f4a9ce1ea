"""The items that a page's queue, search, filters and order choose. `selected` in `offline.js` does the same."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from keras_selfish.report.gallery import EVERY, Gallery, Queue
from keras_selfish.report.looks import holds, searchable


class Selection:
    def __init__(self, gallery: Gallery, queues: Mapping[str, Queue]) -> None:
        self._gallery, self._queues = gallery, queues

    def select(self, queue: str, text: str, equals: Mapping[str, Any], least: float | None, sort: int) -> np.ndarray:
        """A search is among all items, and finds an exact id whatever the filters say."""
        columns, items = self._gallery.columns, self._queues[EVERY if text and EVERY in self._queues else queue].items
        passes = np.ones(len(self._gallery), bool) if least is None else columns["score"] >= least
        for name, value in equals.items():
            passes &= columns[name][:, value] if columns[name].ndim == 2 else columns[name] == value
        closeness = self._closeness(text) if text else np.ones(len(passes), int)
        items = items[((passes | (closeness == 0)) & (closeness < 5))[items]]
        if sort:
            items = items[np.argsort(sort * columns["score"][items], kind="stable")]
        return items[np.argsort(closeness[items], kind="stable")] if text else items

    def _closeness(self, text: str) -> np.ndarray:
        """0 for the id as typed, 1 in other capitals, 2 for its start, 3 for a part of it, 4 for the content."""
        starts = holds(self._ids, text, "starts_with")
        same = starts & (self._lengths == len(text))
        exact = same.copy()
        exact[same] = self._gallery.columns["id"][same] == text
        return np.select([exact, same, starts, holds(self._ids, text), self._gallery.containing(text)], range(5), 5)

    @cached_property
    def _ids(self) -> Any:
        return searchable(self._gallery.columns["id"])

    @cached_property
    def _lengths(self) -> np.ndarray:
        return np.char.str_len(self._gallery.columns["id"].astype(str, copy=False))
