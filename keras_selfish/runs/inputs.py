"""Where a run's data comes from, whether it has changed, and how."""

import dataclasses
import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from keras_selfish import console, files
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.problems import some
from keras_selfish.data.rows import Rows, chunks
from keras_selfish.data.scaling import block_rows, rescaled, unscaled
from keras_selfish.data.sizes import row_shape, split_by_size
from keras_selfish.errors import InputError
from keras_selfish.labels.base import Labels
from keras_selfish.models.given import Expectation
from keras_selfish.readers.checks import check_gold
from keras_selfish.readers.features import other_choice, with_features
from keras_selfish.readers.fingerprint import fingerprint
from keras_selfish.readers.frames import numbered_as
from keras_selfish.readers.inventory import TFDS_PREFIX
from keras_selfish.readers.load import load
from keras_selfish.runs import decoded
from keras_selfish.runs.ledger import Ledger
from keras_selfish.runs.verdicts import row_digest
from keras_selfish.settings import DataSettings

ARRAYS = "arrays"  # the source of a run that began in Python
DEMO_SKY = "sky"
MODEL, MODEL_FILE = "model", "given-model.keras"
ORIGIN = "origin.json"


@dataclass(frozen=True)
class Origin:
    """Of one version of the decoded data."""

    source: str
    fingerprint: str
    without_gold_table: str = ""  # the fingerprint of the source alone
    warnings: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, folder: Path) -> "Origin | None":
        try:
            entry = files.read_json(folder / ORIGIN)
        except (InputError, OSError):
            return None
        return cls(entry["source"], entry["fingerprint"], entry.get("without_gold_table", ""), entry["warnings"])

    def write(self, folder: Path) -> None:
        files.write_json(folder / ORIGIN, vars(self))


def absolute(source: str) -> str:
    return source if source.startswith(TFDS_PREFIX) else str(Path(source).expanduser().absolute())


def locate(folder: Path, source: str) -> str:
    return source if source.startswith(TFDS_PREFIX) else str(folder / source)


def is_there(folder: Path, source: str) -> bool:
    return source.startswith(TFDS_PREFIX) or (source not in ("", ARRAYS) and (folder / source).exists())


def identify(ledger: Ledger, source: str, settings: DataSettings, old: Origin | None) -> tuple[Origin, list[Path]]:
    """The source's origin, which is `old` if only its gold table has gone since; and all the files that it names."""
    place = locate(ledger.folder, source)
    # Without its gold table, a source may lack a column that the settings name.
    alone = fingerprint(place, dataclasses.replace(settings, gold_table=""), need_labels=not settings.gold_table)
    if not settings.gold_table:
        return Origin(source, alone.digest, alone.digest), alone.paths
    # A run of format 1 has no fingerprint of its source alone.
    unchanged = old and (
        old.without_gold_table == alone.digest or (not old.without_gold_table and old.source == source)
    )
    if old and unchanged and not Path(settings.gold_table).exists():
        console.warn(f"The gold table {settings.gold_table} is gone, so the run uses its own copy of those rows.")
        return dataclasses.replace(old, source=source), alone.paths
    both = fingerprint(place, settings, alone)
    return Origin(source, both.digest, alone.digest), both.paths


def identify_arrays(data: Dataset[Labels]) -> Origin:
    digest = hashlib.sha256()
    arrays: list[Rows] = [data.ids, data.x, data.gold, data.groups, *data.labels.contents()]
    arrays += [one for one in (data.as_read if data.content else None, data.pred_probs) if one is not None]
    arrays += data.poll.arrays().values() if data.poll else []
    for array in arrays:
        digest.update(str(array.shape).encode())
        for rows in chunks(np.arange(len(array)), 256):
            digest.update(array[rows].tobytes())
    return Origin(ARRAYS, digest.hexdigest())


def simulate_demo_sky(ledger: Ledger) -> str:
    from keras_selfish.sky.simulation.simulate import SkySettings, simulate  # GalSim is slow to import

    console.say(f"No --data was given, so this run uses the simulated demo sky, in {ledger.folder / DEMO_SKY}.")
    with ledger.staging(DEMO_SKY) as stage:
        catalog = simulate(stage.folder / DEMO_SKY, SkySettings())
    return catalog.relative_to(stage.folder).as_posix()


def decode(
    source: str | Dataset, settings: DataSettings, expects: Expectation, target: Path, earlier: Dataset | None
) -> list[str]:
    """Read and check the data, and keep it in `target`. Rows that `earlier` holds are copied. Returns the warnings."""
    with console.collect_warnings() as warnings:
        if isinstance(source, Dataset):
            source = with_features(numbered_as(source, earlier), settings, expects.scaled, earlier=earlier)
            check_gold(source)
        else:
            source = load(source, settings, target, need_gold=True, scale=expects.scaled, earlier=earlier)
    if expects.scaling:
        source = dataclasses.replace(source, x=rescaled(source.x, expects.scaling))
    decoded.save(source, target)
    return warnings


@dataclass(frozen=True)
class Change:
    """From one version of the data to the next."""

    conflict: str = ""  # why the new one is not the old one with more rows or other gold
    additions: str = ""  # empty if the two are the same


def compare(old: Dataset[Labels], new: Dataset[Labels]) -> Change:
    if old.labels.kind != new.labels.kind:
        return Change(f"it holds {new.labels.description}")
    if choice := other_choice(old, new):
        return Change(choice)
    row_of = {name: row for row, name in enumerate(new.ids.tolist())}
    if gone := [name for name in old.ids.tolist() if name not in row_of]:
        return Change(f"it lacks the ids {some(gone)}")
    rows = np.array([row_of[name] for name in old.ids.tolist()])
    # A run of format 1 kept only the numbers of a DataFrame.
    alike = (old.content is None) == (new.content is None)
    before, after = (dict(_row_digests(one, one.as_read if alike else unscaled(one.x))) for one in (old, new))
    if other := [old.ids[row] for row, now in enumerate(rows.tolist()) if before[row] != after[now]]:
        return Change(f"the ids {some(other)} are of other rows")
    relabelled = np.array([old.labels.of_row(row) != new.labels.of_row(now) for row, now in enumerate(rows.tolist())])
    if old.poll or new.poll:  # a label that only sums up the votes may change with them
        relabelled &= old.poll.own if old.poll else old.labels.has_label
    if len(unchecked := old.ids[relabelled & ~new.gold[rows] & ~old.gold]):
        return Change(f"the ids {some(unchecked)} have other labels, and are not gold")
    counts = {"new rows": len(new) - len(old), "more gold rows": new.gold.sum() - old.gold.sum()}
    votes_before, votes_now = (one.poll.listed(one.ids) if one.poll else np.empty(0) for one in (old, new))
    counts["more votes"] = len(votes_now) - len(votes_before)
    if additions := " and ".join(f"{count:,} {what}" for what, count in counts.items() if count > 0):
        return Change(additions=additions)
    if not np.array_equal(votes_before, votes_now):
        return Change(additions="other votes")
    if relabelled.any() or not np.array_equal(old.gold, new.gold[rows]):
        return Change(additions="other gold")
    if not _same_pred_probs(old.pred_probs, new.pred_probs, rows):
        return Change(additions="other pred_probs")
    same = np.array_equal(old.ids, new.ids) and np.array_equal(old.groups, new.groups)
    was, now = old.labels.old_labels(), new.labels.old_labels()
    if same and (was.keys() != now.keys() or any(not np.array_equal(was[name], now[name], True) for name in was)):
        return Change(additions="other labels from before the check")
    return Change(additions="" if same else "its rows in another order or grouping")


def _same_pred_probs(old: Rows | None, new: Rows | None, rows: np.ndarray) -> bool:
    if old is None or new is None or old.shape != new.shape:
        return old is new
    return all(np.allclose(old[part], new[rows[part]]) for part in chunks(np.arange(len(old)), block_rows(old.shape)))


def _row_digests(data: Dataset[Labels], raw: Rows) -> Iterator[tuple[int, str]]:
    for part in split_by_size(raw, np.arange(len(data))):
        for rows in chunks(part, block_rows((0, *row_shape(raw, part[0])))):
            yield from ((row, row_digest(data, row, one)) for row, one in zip(rows.tolist(), raw[rows], strict=True))
