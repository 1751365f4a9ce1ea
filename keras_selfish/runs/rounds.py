"""Rounds of a run. The first knows no verdicts; each review begins another, which knows all verdicts so far."""

from pathlib import Path

import numpy as np

from keras_selfish import files
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import ComputedRows, Rows
from keras_selfish.labels import review
from keras_selfish.runs.folder import Run


def current_round(run: Run) -> int:
    numbers = (path.stem.removeprefix("round-") for path in run.folder.glob("reviews/round-*.csv"))
    return max((int(number) for number in numbers if number.isdecimal()), default=1)


def reviewed_data(run: Run, number: int) -> Dataset:
    """The run's data with the verdicts that round `number` knows."""
    if number == 1:
        return run.data
    masks = _accepted_masks(run, number)
    proposed = None
    if masks:
        shape = (len(run.data), *next(iter(masks.values())).shape)
        proposed = ComputedRows(shape, lambda rows: np.stack([masks[str(row)] for row in rows]))
    return review.apply_verdicts(run.data, _verdicts(run, number), proposed)


def add_verdicts(run: Run, path: Path, proposed: Rows | None) -> tuple[list[review.Verdict], Path | None]:
    """Begin a round with the verdicts in `path`. Returns them and where they are kept, or None if none is new."""
    number = current_round(run)
    known, received = _verdicts(run, number), review.read_verdicts(path, run.data)
    fresh = [verdict for verdict in received if verdict not in known]
    if not fresh:
        return received, None
    target = _verdicts_path(run, number + 1)
    if proposed is not None:
        rows = np.flatnonzero(np.isin(run.data.ids, [verdict.id for verdict in fresh if verdict.action == "accept"]))
        masks = {str(row): proposed[np.array([row])][0] for row in rows}
        files.write_arrays(target.with_suffix(".npz"), {**_accepted_masks(run, number), **masks})
    review.write_verdicts(target, review.merge(known, received))
    return received, target


def _verdicts_path(run: Run, number: int) -> Path:
    return run.folder / "reviews" / f"round-{number}.csv"


def _verdicts(run: Run, number: int) -> list[review.Verdict]:
    return review.read_verdicts(_verdicts_path(run, number), run.data) if number > 1 else []


def _accepted_masks(run: Run, number: int) -> dict[str, np.ndarray]:
    """By row, as they were proposed when the person saw them."""
    path = _verdicts_path(run, number).with_suffix(".npz")
    return files.read_arrays(path) if path.exists() else {}
