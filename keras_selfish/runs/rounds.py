"""What a round knows: the run's data, with all verdicts so far."""

import dataclasses
import os
from pathlib import Path

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import ComputedRows
from keras_selfish.labels import review
from keras_selfish.labels.base import Verdict
from keras_selfish.runs import verdicts
from keras_selfish.runs.changes import round_after
from keras_selfish.runs.folder import Run
from keras_selfish.runs.ledger import free_name
from keras_selfish.runs.manifest import Round
from keras_selfish.tasks.outputs import Outputs


def reviewed_data(run: Run, its_round: Round, data: Dataset) -> Dataset:
    if not its_round.verdicts:
        return data
    known, masks = verdicts.read_for(run.folder / its_round.verdicts, data)
    proposed = None
    if masks:
        shape = (len(data), *next(iter(masks.values())).shape)
        proposed = ComputedRows(shape, lambda rows: np.stack([masks[name] for name in data.ids[rows]]))
    reviewed = review.apply_verdicts(data, known, proposed)
    if its_round.whole_cutouts:
        judged = np.flatnonzero(np.isin(data.ids, [one.id for one in known]) & ~data.gold)
        return dataclasses.replace(reviewed, reviewed=reviewed.labels.labelled(judged))
    return reviewed


def held_verdicts(run: Run) -> tuple[list[Verdict], dict[str, np.ndarray]]:
    """Those of the last round, which may have no result yet, and by id the masks that they accepted."""
    last = run.rounds[-1]
    return verdicts.read_for(run.folder / last.verdicts, run.data_of(last)) if last.verdicts else ([], {})


def add_verdicts(run: Run, path: Path, result: Outputs) -> tuple[list[Verdict], Path | None]:
    """Begin a round with the verdicts in `path`, which are on `result`.

    Returns them and where they are kept, or None if they change nothing.
    """
    last, (known, masks), shown, proposed = run.rounds[-1], held_verdicts(run), result.unreviewed, result.proposed()
    row_of = {name: row for row, name in enumerate(shown.ids.tolist())}
    ruled_out = {one.id: one.ruled_out for one in known}  # a table that is read again must not rule out more
    received = [
        shown.labels.on_proposal(one, ruled_out.get(one.id) or result.proposed_label(row_of[one.id]))
        for one in review.read_verdicts(path, shown, proposed)
    ]
    merged, had = review.merge(known, received), set(known)
    if had == set(merged):
        return received, None
    review.apply_verdicts(shown, [one for one in merged if one.id in row_of], proposed)  # refuses what cannot be
    if proposed is not None:
        fresh = (one.id for one in received if one.action == "accept" and one not in had)
        masks |= {name: proposed[np.array([row_of[name]])][0] for name in fresh}

    def is_taken(name: str) -> bool:
        return any(os.path.lexists((run.folder / name).with_suffix(ending)) for ending in (".csv", ".npz"))

    name = free_name(f"reviews/round-{last.number + 1}.csv", is_taken)
    verdicts.write_rows_seen(run.folder / name, run.data_of(last), [one.id for one in merged], masks)
    review.write_verdicts(run.folder / name, merged)
    run.set_rounds([*run.rounds, round_after(run.folder, last.number, last.data, name)])
    return received, run.folder / name
