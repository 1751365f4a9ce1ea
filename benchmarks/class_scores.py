"""Scoring class labels, ours and a peer's alike."""

from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish.data.tables import read_table
from keras_selfish.readers.truth import read_true_classes
from keras_selfish.runs.folder import open_run
from keras_selfish.tasks.classes.decisions import score_labels


class Judge:
    """Knows the truth of a run's data, and counts the non-gold rows from `first_row` on."""

    def __init__(self, folder: Path, truth_file: Path, first_row: int) -> None:
        with open_run(folder, create=False) as run:
            data = run.data_of(run.rounds[0])
            self._rows = first_row + np.flatnonzero(~data.gold[first_row:])
            self._given, self._truth = data.labels.given[self._rows], read_true_classes(truth_file, data)[self._rows]
            self.ours = np.array([data.labels.names.index(n) for n in read_table(folder / "labels.csv")["label"]])
        self.noise_rate = float(np.mean(self._given != self._truth))

    def score(self, labels: np.ndarray) -> dict[str, Any]:
        return score_labels(labels[self._rows], self._given, self._truth)
