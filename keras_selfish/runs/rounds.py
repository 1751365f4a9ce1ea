"""What a round knows: the run's data, with all verdicts so far."""

import dataclasses
import os
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, cast

import numpy as np

from keras_selfish import console
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import ComputedRows
from keras_selfish.data.tables import Table, read_table
from keras_selfish.labels import review
from keras_selfish.labels.base import Verdict
from keras_selfish.runs import verdicts
from keras_selfish.runs.changes import round_after
from keras_selfish.runs.ledger import free_name
from keras_selfish.runs.manifest import Round
from keras_selfish.runs.verdicts import Review

if TYPE_CHECKING:
    from keras_selfish.runs.folder import Run
    from keras_selfish.tasks.outputs import Outputs


def reviewed_data(run: "Run", its_round: Round, data: Dataset) -> Dataset:
    if not its_round.verdicts:
        return data
    held = verdicts.read_for(run.folder / its_round.verdicts, data)
    known, masks = held.verdicts, held.masks
    proposed = None
    if masks:
        shape = (len(data), *next(iter(masks.values())).shape)
        proposed = ComputedRows(shape, lambda rows: np.stack([masks[name] for name in data.ids[rows]]))
    reviewed = review.apply_verdicts(data, known, proposed)
    if its_round.whole_cutouts:
        judged = np.flatnonzero(np.isin(data.ids, [one.id for one in known]) & ~data.gold)
        return dataclasses.replace(reviewed, reviewed=reviewed.labels.labelled(judged))
    return reviewed


def held_verdicts(run: "Run") -> Review:
    """Those of the last round, which may have no result yet."""
    last = run.rounds[-1]
    return verdicts.read_for(run.folder / last.verdicts, run.data_of(last)) if last.verdicts else Review()


def begin_round(run: "Run", held: Review) -> Path:
    """A round whose labels will follow these verdicts. Returns their table."""

    def is_taken(name: str) -> bool:
        return any(os.path.lexists((run.folder / name).with_suffix(ending)) for ending in (".csv", ".npz"))

    last = run.rounds[-1]
    name = free_name(f"{verdicts.FOLDER}/round-{last.number + 1}.csv", is_taken)
    verdicts.write_review(run.folder / name, held)
    run.set_rounds([*run.rounds, round_after(run.folder, last.number, last.data, name)])
    return run.folder / name


class Intake:
    """Checks tables of verdicts on a run's `result`, and completes them with what the person saw."""

    def __init__(self, run: "Run", result: "Outputs") -> None:
        self._result, self._shown, self._proposed = result, result.unreviewed, result.proposed()
        self._data = run.data_of(run.rounds[-1])
        self._find_shown = review.row_finder(self._shown)
        same_rows = np.array_equal(self._data.ids, self._shown.ids)
        self._find_stored = self._find_shown if same_rows else review.row_finder(self._data)

    def receive(self, table: Table, held: Review) -> Review:
        labels, proposed, data = self._shown.labels, self._proposed, self._data
        read = review.verdicts_in(table, self._shown, proposed, self._find_shown)
        row_of = {one.id: cast(int, self._find_shown(one.id)) for one in read}
        known = [one for one in held.verdicts if one.id in row_of]
        ruled_out = {one.id: one.ruled_out for one in known}  # a table that is read again must not rule out more
        received = [
            labels.on_proposal(one, ruled_out.get(one.id) or self._result.proposed_label(row_of[one.id]))
            for one in read
        ]
        judged = defaultdict(list)
        for one in review.merge(known, received):
            judged[row_of[one.id]].append(one)
        labels.with_verdicts(judged, proposed)  # refuses what cannot be
        masks, had = {}, set(known)
        if proposed is not None:
            fresh = (one.id for one in received if one.action == "accept" and one not in had)
            masks = {name: proposed[np.array([row_of[name]])][0] for name in fresh}
        stored = ((name, row) for name in row_of if (row := self._find_stored(name)) is not None)
        digests = {name: verdicts.row_digest(data, row, data.as_read[np.array([row])][0]) for name, row in stored}
        return Review(received, digests, masks)


def add_verdicts(run: "Run", path: Path, result: "Outputs") -> tuple[Sequence[Verdict], Path | None]:
    """Begin a round with the verdicts in `path`, which are on `result`.

    Returns them and where they are kept, or None if they change nothing.
    """
    held = held_verdicts(run)
    received = Intake(run, result).receive(read_table(path), held)
    merged = held.followed_by(received)
    if not merged.differs_from(held):
        return received.verdicts, None
    for reversal in review.reversals(held.verdicts, merged.verdicts, verdicts.ever_held(run.folder)):
        console.warn(f"{path} {reversal}. If it is an old download, review the newer one again.")
    return received.verdicts, begin_round(run, merged)
