"""A run's data as the user gave it, and where its repaired copy goes."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from keras_selfish import console
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.problems import Problems, some
from keras_selfish.data.tables import Table
from keras_selfish.readers import inventory
from keras_selfish.settings import DataSettings


@dataclass(frozen=True)
class Original:
    source: Path | None  # None where the run's own copy stands in: for Python's objects, IDX and TFDS
    settings: DataSettings
    data: Dataset
    stage: Path  # files are written here,
    out: Path  # and then moved here, so paths in them start here
    confidence: np.ndarray | None = None  # in each row's label, if the export is to show what changed

    @cached_property
    def table(self) -> Table:
        """The source's own rows, without the gold table's."""
        return self._listed(dataclasses.replace(self.settings, gold_table="", gold_rows=0))

    @cached_property
    def row_of(self) -> dict[str, int]:
        """By id. A row that `data.max_rows` left out has none."""
        return {id_: row for row, id_ in enumerate(self.data.ids.tolist())}

    @cached_property
    def further(self) -> Table:
        """The rows that only the gold table has."""
        ids = self.row_of.keys() - set(self.table["id"])
        if ids and Path(self.settings.gold_table).exists():
            merged = self._listed(self.settings)
            return merged.take(line for line, id_ in enumerate(merged["id"]) if id_ in ids)
        if ids:
            console.warn(f"These rows are left out, because only that gold table named them: {some(sorted(ids))}")
        return self.table.take([])

    def _listed(self, settings: DataSettings) -> Table:
        with console.silenced():
            return inventory.list_source(str(self.source), settings, Problems(), need_labels=False).table
