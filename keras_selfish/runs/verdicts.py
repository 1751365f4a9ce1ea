"""A run's verdicts on disk: a table for people, and beside it an .npz file that the run relies on.

That file holds the verdicts again, and what their rows looked like, so that no verdict reaches another row.
"""

import dataclasses
import hashlib
import json
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from keras_selfish import console, files
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.problems import some
from keras_selfish.data.rows import Rows
from keras_selfish.data.scaling import unscaled
from keras_selfish.data.tables import read_table
from keras_selfish.errors import InputError
from keras_selfish.labels import review
from keras_selfish.labels.base import Labels, Position, Verdict

FOLDER = "reviews"


class DamagedReview(InputError):
    def __init__(self, path: Path) -> None:
        again = console.worded(f"`{console.command('relabel', path.parents[1])}`", "Calling relabel")
        super().__init__(f"{path} is damaged. {again} goes on with the verdicts that can still be read.")


@dataclass(frozen=True)
class Review:
    verdicts: Sequence[Verdict] = ()
    digests: Mapping[str, str] = field(default_factory=dict)  # by id: see `row_digest`
    masks: Mapping[str, np.ndarray] = field(default_factory=dict)  # by id: the one that was accepted

    def followed_by(self, later: "Review") -> "Review":
        """An earlier verdict goes if its id has since come to mean another row."""
        same = [one for one in self.verdicts if later.digests.get(one.id) in (None, self.digests.get(one.id))]
        merged = review.merge(same, later.verdicts)
        return Review(merged, {**self.digests, **later.digests}, {**self.masks, **later.masks})

    def differs_from(self, other: "Review") -> bool:
        masks = ((mask, other.masks[name]) for name, mask in self.masks.items() if name in other.masks)
        return set(self.verdicts) != set(other.verdicts) or not all(np.array_equal(*pair) for pair in masks)

    def as_arrays(self) -> files.Arrays:
        judged = {one.id for one in self.verdicts}
        digests, masks = ({name: part[name] for name in part if name in judged} for part in (self.digests, self.masks))
        spelled = json.dumps([list(vars(one).values()) for one in self.verdicts]).encode()
        arrays: dict[str, Any] = {"ids": [*digests], "digests": [*digests.values()]}
        arrays |= {"mask_ids": [*masks], "masks": [*masks.values()], "verdicts": np.frombuffer(spelled, np.uint8)}
        return {name: np.array(values) for name, values in arrays.items()}

    @classmethod
    def from_arrays(cls, arrays: files.Arrays) -> Self:
        """Those of run format 2 hold no verdicts."""
        lines = json.loads(arrays["verdicts"].tobytes()) if "verdicts" in arrays else []
        return cls(
            [Verdict(*(tuple(cell) if isinstance(cell, list) else cell for cell in line)) for line in lines],  # type: ignore[arg-type]
            dict(zip(arrays["ids"].tolist(), arrays["digests"].tolist(), strict=True)),
            dict(zip(arrays["mask_ids"].tolist(), arrays["masks"], strict=True)),
        )


def write_review(path: Path, verdicts: Review) -> None:
    review.write_verdicts(path, verdicts.verdicts)
    _write_beside(path, verdicts)


def read_review(path: Path) -> Review:
    arrays = _arrays_beside(path)
    if not arrays:
        raise DamagedReview(path.with_suffix(".npz"))
    found = Review.from_arrays(arrays)
    if "verdicts" in arrays:
        if not path.is_file() or files.digest(path) != str(arrays["table"]):
            console.warn(
                f"{path} is not as the run wrote it, so the run uses its own copy of those verdicts. "
                f"To change any, run `{console.command('review TABLE', path.parents[1])}`."
            )
        return found
    verdicts = _whole_lines(path)
    if found.digests.keys() - {one.id for one in verdicts}:
        raise DamagedReview(path)
    return dataclasses.replace(found, verdicts=verdicts)


def salvage(path: Path, data: Dataset[Labels]) -> Review:
    """What is left of a damaged review of `data`."""
    arrays, verdicts = _arrays_beside(path), _whole_lines(path)
    if arrays:
        left = dataclasses.replace(Review.from_arrays(arrays), verdicts=verdicts)
        lost = sorted(left.digests.keys() - {one.id for one in verdicts})
    else:  # an accepted mask is not in the table
        lost = [one.id for one in verdicts if one == Verdict(one.id, "accept")]
        verdicts = [one for one in verdicts if one.id not in lost]
        left = Review(verdicts, _digests(data, (one.id for one in verdicts), data.as_read))
    outcome = f"The verdicts on {some(lost)} are lost: review those again." if lost else "Its table is used."
    console.warn(f"{path if arrays else path.with_suffix('.npz')} is damaged. {outcome}")
    return left


def ever_held(folder: Path) -> set[Verdict]:
    """In any round of the run in `folder`."""
    found: set[Verdict] = set()
    for path in (folder / FOLDER).glob("round-*.csv"):
        with suppress(InputError), console.silenced():
            found.update(read_review(path).verdicts)
    return found


def read_for(path: Path, data: Dataset[Labels]) -> Review:
    """The verdicts that are on rows of `data`."""
    stored = read_review(path)
    seen = stored.digests
    now = _digests(data, seen, data.as_read)
    same = {name for name, digest in now.items() if digest == seen[name]}
    if data.content:  # a run of format 1 kept only the numbers of a DataFrame
        same |= {name for name, one in _digests(data, now.keys() - same, unscaled(data.x)).items() if one == seen[name]}
    fitting = [one for one in stored.verdicts if one.id in same and data.labels.admits(one)]
    if len(fitting) < len(stored.verdicts):
        others = dict.fromkeys(one.id for one in stored.verdicts if not (one.id in same and data.labels.admits(one)))
        console.warn(
            f"The verdicts on {some(others)} were given on other rows than the data now has, so they are not used. "
            f"They are kept in {path}."
        )
    return Review(
        fitting, {name: now[name] for name in same}, {name: mask for name, mask in stored.masks.items() if name in same}
    )


def read_stored(path: Path) -> list[Verdict]:
    table = read_table(path)
    table.require("id", "verdict")

    def positions(prefix: str) -> list[Position | None]:
        if prefix + "x" not in table:
            return [None] * len(table)
        pairs = zip(table.numbers(prefix + "x").tolist(), table.numbers(prefix + "y").tolist(), strict=True)
        return [None if np.isnan(pair).any() else pair for pair in pairs]

    labels, ruled_out = ([label or None for label in table.get(name)] for name in ("label", "not_label"))
    return list(map(Verdict, table["id"], table["verdict"], labels, positions(""), positions("from_"), ruled_out))


def write_rows_seen(path: Path, data: Dataset[Labels], ids: Iterable[str], masks: Mapping[str, np.ndarray]) -> None:
    """For the table of a run of format 1, which had no such file."""
    _write_beside(path, Review(read_stored(path), _digests(data, ids, data.as_read), masks))


def row_digest(data: Dataset[Labels], row: int, stored: np.ndarray) -> str:
    """Of a row's input as it was read, whatever its number type and whatever the other rows are."""
    values = np.asarray(data.labels.unpadded(row, stored), np.float32)
    return hashlib.sha256(np.ascontiguousarray(values).data).hexdigest()[:24]


def _digests(data: Dataset[Labels], ids: Iterable[str], raw: Rows) -> dict[str, str]:
    wanted = set(ids)
    rows = ((row, name) for row, name in enumerate(data.ids.tolist() if wanted else ()) if name in wanted)
    return {name: row_digest(data, row, raw[np.array([row])][0]) for row, name in rows}


def _write_beside(path: Path, verdicts: Review) -> None:
    files.write_arrays(path.with_suffix(".npz"), verdicts.as_arrays() | {"table": np.array(files.digest(path))})


def _arrays_beside(path: Path) -> files.Arrays:
    with suppress(InputError, FileNotFoundError):
        arrays = files.read_arrays(path.with_suffix(".npz"))
        return arrays if "ids" in arrays else {}
    return {}


def _whole_lines(path: Path) -> list[Verdict]:
    with suppress(InputError, FileNotFoundError), tempfile.TemporaryDirectory() as scratch:
        text, whole = path.read_bytes(), Path(scratch) / path.name
        whole.write_bytes(text[: text.rfind(b"\n") + 1])
        return read_stored(whole)
    return []
