"""What a round knows: the run's data, with all verdicts so far."""

import dataclasses
import os
from pathlib import Path

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import ComputedRows, Rows
from keras_selfish.labels import review
from keras_selfish.labels.base import Verdict
from keras_selfish.runs import verdicts
from keras_selfish.runs.changes import round_after
from keras_selfish.runs.folder import Run
from keras_selfish.runs.ledger import free_name
from keras_selfish.runs.manifest import Round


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


def add_verdicts(run: Run, path: Path, shown: Dataset, proposed: Rows | None) -> tuple[list[Verdict], Path | None]:
    """Begin a round with the verdicts in `path`, which are on the rows of `shown` and its `proposed` labels.

    Returns them and where they are kept, or None if none is new.
    """
    last = run.rounds[-1]
    known, masks = verdicts.read_for(run.folder / last.verdicts, run.data_of(last)) if last.verdicts else ([], {})
    received = review.read_verdicts(path, shown)
    fresh = [verdict for verdict in received if verdict not in known]
    if not fresh:
        return received, None
    if proposed is not None:
        rows = np.flatnonzero(np.isin(shown.ids, [verdict.id for verdict in fresh if verdict.action == "accept"]))
        masks |= {str(shown.ids[row]): proposed[np.array([row])][0] for row in rows}

    def is_taken(name: str) -> bool:
        return any(os.path.lexists((run.folder / name).with_suffix(ending)) for ending in (".csv", ".npz"))

    name, merged = free_name(f"reviews/round-{last.number + 1}.csv", is_taken), review.merge(known, received)
    verdicts.write_rows_seen(run.folder / name, run.data_of(last), [one.id for one in merged], masks)
    review.write_verdicts(run.folder / name, merged)
    run.set_rounds([*run.rounds, round_after(run.folder, last.number, last.data, name)])
    return received, run.folder / name
