"""Makes a data set with known noise, and its truth, from one whose labels are right."""

import dataclasses
import functools
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from keras_selfish import console, limits
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.problems import Problems
from keras_selfish.data.rows import FileRows
from keras_selfish.data.tables import Table, write_table
from keras_selfish.errors import InputError
from keras_selfish.labels import noise
from keras_selfish.labels.classes import UNLABELLED
from keras_selfish.labels.kinds import kind_of
from keras_selfish.labels.sources import SourceLabels
from keras_selfish.labels.votes import vote_text
from keras_selfish.readers import inventory, load
from keras_selfish.readers.columns import gathering
from keras_selfish.readers.gold import draw_gold
from keras_selfish.readers.streams import Stream, stream_of, write_npz
from keras_selfish.settings import DataSettings

_CLASS_NOISE = {"symmetric": noise.symmetric, "pair-flip": noise.pair_flip}
_VOTES_OF_A_ROW = 3
_VALUE_NOISE: dict[str, dict[str, Callable[..., np.ndarray]]] = {
    "numbers": {"symmetric": noise.gross_errors, "decimal": noise.times_ten},
    "tags": {"symmetric": noise.moved_tags, "missed": noise.missed_tags},
}


@dataclass(frozen=True)
class Corruption:
    data: Path
    truth: Path
    spoiled: int  # labels made wrong, or objects left out
    total: int  # labels or objects outside gold
    gold_rows: int
    of_objects: bool = False


@dataclass(frozen=True)
class _Job:
    kind: str
    rate: float
    gold_count: int | None
    rng: np.random.Generator
    data: Path
    truth: Path
    scratch: Path
    out: Path  # where the files will be, which paths in them start from
    cells: Mapping[str, Any] | None = None  # by header, of a table of features or text
    annotators: int = 0

    def gold(self, own: np.ndarray, groups: np.ndarray, strata: np.ndarray) -> np.ndarray:
        if self.gold_count is None:
            return own
        if not 0 <= self.gold_count < len(own):
            raise InputError(f"Asked for {self.gold_count:,} gold rows of {len(own):,}; some must be left to spoil")
        if own.any():
            console.warn("The source's own gold rows are replaced by a new draw; all its labels are taken as right.")
        return draw_gold(self.gold_count, groups, strata, self.rng)

    def done(self, spoiled: np.ndarray, gold: np.ndarray, of_objects: bool = False) -> Corruption:
        data, truth = self.out / self.data.name, self.out / self.truth.name
        return Corruption(data, truth, int(spoiled.sum()), len(spoiled), int(gold.sum()), of_objects)


def corrupt(
    source: str,
    settings: DataSettings,
    kind: str,
    rate: float,
    out: Path,
    gold: int | None = None,
    seed: int = 0,
    paired: bool = False,
    staging: Callable[[Path], AbstractContextManager[Path]] = nullcontext,
    annotators: int = 0,
) -> Corruption:
    """Spoil the share `rate` of the labels outside gold, by the noise of that `kind`.

    `gold` replaces the source's gold rows: with the last so many of IDX and TFDS, and else with a stratified draw.
    With `paired`, labels are spoiled in gold too, and the right ones go to `gold_label`.
    `staging` gives the folder to write in, from which it moves the files to `out`.
    With `annotators`, the noise goes into their votes, and the data keeps the labels of gold alone.
    """
    if settings.votes:
        raise InputError("corrupt needs right labels, and not votes. To make votes from them, give --annotators N.")
    source, problems = str(source), Problems()
    if gold is not None and (
        source.startswith(inventory.TFDS_PREFIX) or inventory.idx_files(inventory.existing(source))
    ):
        settings, gold = dataclasses.replace(settings, gold_rows=gold), None
    elif gold is not None:
        settings = dataclasses.replace(settings, gold_rows=0)
    contents = inventory.list_source(source, settings, problems)
    of_objects = "science" in contents.table or bool(contents.maps)
    label_kind = kind_of(contents.table.get("label"), settings.task).kind
    kinds = ["missed"] if of_objects else list(_VALUE_NOISE.get(label_kind, _CLASS_NOISE))
    if kind not in kinds:
        raise InputError(f"The noise for the labels of {source} is {' or '.join(kinds)}; received {kind!r}")
    if (paired or annotators) and of_objects:
        raise InputError("Paired gold and votes are for class labels, numbers or tags")
    data = out / ("data.npz" if contents.x else "data.csv")
    truth = out / ("truth.npz" if contents.maps else "truth.csv")
    _check_output(source, settings, data, truth)
    out.mkdir(parents=True, exist_ok=True)
    with staging(out) as stage, tempfile.TemporaryDirectory(prefix=".scratch-", dir=out) as scratch:
        job = _Job(
            kind, rate, gold, np.random.default_rng(seed), stage / data.name, stage / truth.name, Path(scratch), out
        )
        if "science" in contents.table:
            return _miss_sources(job, contents.table, load.decode(contents, settings, job.scratch, problems))
        keep = inventory.first_rows(contents.table, settings.max_rows)
        table = contents.table.take(np.flatnonzero(keep).tolist())
        own_gold, groups, labels = load.check_rows(table, problems, task=settings.task)
        problems.raise_if_any()
        mask = job.gold(own_gold, groups, labels.strata() if labels else np.zeros(len(table)))
        arrays: dict[str, Stream | np.ndarray] = {"id": np.array(table["id"]), "gold": mask}
        if "object" in table:
            arrays["object"] = np.array(table["object"])
        if contents.x:
            arrays["x"] = stream_of(contents.x.store(job.scratch / "x.npy", keep))
            limits.check_disk(out, arrays["x"].nbytes)
        elif contents.cells is not None:
            content = None if settings.array else gathering.of_table(contents.cells, np.flatnonzero(keep))
            job = dataclasses.replace(job, cells=content.columns if content else {})
        if labels:
            return _spoil_labels(dataclasses.replace(job, annotators=annotators), table, labels, mask, arrays, paired)
        assert contents.maps
        return _miss_patches(job, contents.maps.store(job.scratch / "maps.npy", keep), mask, arrays)


def _check_output(source: str, settings: DataSettings, data: Path, truth: Path) -> None:
    out = data.parent.resolve()
    if out.exists() and not out.is_dir():
        raise InputError(f"{data.parent} is a file, not a folder")
    for path in (Path(name).resolve() for name in (source, settings.gold_table) if name):
        if out.is_relative_to(path) or (out == path.parent and path.is_file() and (data.exists() or truth.exists())):
            raise InputError(f"Writing to {data.parent} would change the input {path}; choose another folder")


def _spoil_labels(
    job: _Job, table: Table, labels: Any, gold: np.ndarray, arrays: dict[str, Stream | np.ndarray], paired: bool
) -> Corruption:
    gold &= labels.has_label
    values = labels.given.copy()
    for part in (~gold, gold)[: 1 + paired]:
        blank = labels.absent(1, labels.scheme(gold)).given
        values[part] = blank if job.annotators else _noisy(job, labels, values[part], job.rate)
    right, noisy = (
        np.array([one.of_row(row) or "" for row in range(len(gold))])
        for one in (labels, dataclasses.replace(labels, given=values))
    )
    checked = {"gold_label": np.where(gold, right, "")} if paired else {}
    if "x" in arrays:
        write_npz(job.data, arrays | {"y": _as_array(noisy, values)} | checked)
    elif job.cells is not None:
        own = {header: cells for header, cells in job.cells.items() if header not in ("id", "object")} | checked
        rows = zip(table["id"], noisy, gold, table.get("object"), *own.values(), strict=True)
        write_table(job.data, ["id", "label", "gold", "object", *own], rows)
    else:
        paths = _relative(table, "file", job.out)
        rows = zip(table["id"], paths, noisy, gold, table.get("object"), *checked.values(), strict=True)
        write_table(job.data, ["id", "file", "label", "gold", "object", *checked], rows)
    write_table(job.truth, ["id", "label"], zip(table["id"], right, strict=True))
    if job.annotators:
        return job.done(_write_votes(job, table["id"], labels), gold)
    return job.done((noisy != right)[~gold & labels.has_label], gold)


def _noisy(job: _Job, labels: Any, values: np.ndarray, rate: float) -> np.ndarray:
    if noises := _VALUE_NOISE.get(labels.kind):
        return noises[job.kind](values, rate, job.rng)
    return _CLASS_NOISE[job.kind](values, rate, len(labels.names), job.rng)


def _write_votes(job: _Job, ids: list[str], labels: Any) -> np.ndarray:
    """The annotators' rates of error are spread evenly around the job's. Returns which votes are wrong."""
    rows, each = np.flatnonzero(labels.has_label), min(_VOTES_OF_A_ROW, job.annotators)
    voters = np.array([job.rng.choice(job.annotators, each, replace=False) for _ in rows]).ravel()
    rows = np.repeat(rows, each)
    right, values = labels.given[rows], labels.given[rows]
    rates = job.rate + min(job.rate, 1 - job.rate) * np.linspace(-0.8, 0.8, job.annotators)
    for who, rate in enumerate(rates):
        values[voters == who] = _noisy(job, labels, right[voters == who], rate)
    lines = zip(rows, voters, values, strict=True)
    votes = ((ids[row], f"annotator-{who + 1}", vote_text(labels, value)) for row, who, value in lines)
    write_table(job.data.with_name("votes.csv"), ["id", "annotator", "label"], votes)
    return (values != right).reshape(len(rows), -1).any(axis=1)


def _as_array(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Numbers and whole class numbers are stored as such."""
    if values.dtype.kind == "f":
        return values
    names = set(cells.tolist()) - {""}
    whole = values.ndim == 1 and all(
        name.isascii() and name.isdigit() and str(int(name[:18])) == name for name in names
    )
    return np.where(cells == "", str(UNLABELLED), cells).astype(np.int64) if whole else cells


def _miss_sources(job: _Job, table: Table, dataset: Dataset[SourceLabels]) -> Corruption:
    given = dataset.labels
    gold = job.gold(dataset.gold, dataset.groups, np.isin(np.arange(len(dataset)), given.rows))
    # A source without a named object is an object of its own.
    objects = np.where(given.objects[given.rows] != "", dataset.groups[given.rows], -1 - np.arange(len(given.rows)))
    in_doubt, left_out = ~gold[given.rows], np.zeros(len(objects), bool)
    left_out[in_doubt] = noise.missed(objects[in_doubt], job.rate, job.rng)

    def entries(kept: np.ndarray) -> Iterator[tuple[int, list[float]]]:
        positions: dict[int, list[list[float]]] = {}
        for row, position in zip(given.rows[kept].tolist(), given.positions[kept].round(4).tolist(), strict=True):
            positions.setdefault(row, []).append(position)
        return ((row, position) for row in range(len(dataset)) for position in positions.get(row, [[np.nan] * 2]))

    lines = {id_: line for line, id_ in reversed(list(enumerate(table["id"])))}
    table = table.take(lines[id_] for id_ in dataset.ids.tolist())
    pairs = list(zip(*(_relative(table, name, job.out) for name in ("science", "template")), strict=True))
    rows = ([dataset.ids[row], *pairs[row], *xy, gold[row], given.objects[row]] for row, xy in entries(~left_out))
    write_table(job.data, ["id", "science", "template", "x", "y", "gold", "object"], rows)
    write_table(job.truth, ["id", "x", "y"], ([dataset.ids[row], *xy] for row, xy in entries(np.ones_like(left_out))))
    return job.done(np.isin(np.unique(objects[in_doubt]), objects[left_out]), gold, of_objects=True)


def _miss_patches(job: _Job, maps: FileRows, gold: np.ndarray, arrays: dict[str, Stream | np.ndarray]) -> Corruption:
    """An object of a mask is a connected patch of non-zero pixels."""

    def patches() -> Iterator[tuple[np.ndarray, np.ndarray, int]]:
        for row in range(len(maps)):
            mask = maps[np.array([row])]
            filled = mask.reshape(*mask.shape[1:3], -1).any(axis=-1) & ~gold[row]
            numbers, count = ndimage.label(filled, np.ones((3, 3)))
            yield mask, numbers, count

    left_out = noise.missed(np.arange(sum(count for _, _, count in patches())), job.rate, job.rng)

    def spoiled() -> Iterator[np.ndarray]:
        start = 0
        for mask, numbers, count in patches():
            mask[0, np.append(False, left_out[start : start + count])[numbers]] = 0
            start += count
            yield mask

    write_npz(job.data, arrays | {"y": Stream("y", maps.shape, maps.dtype, spoiled)})
    write_npz(job.truth, {"id": arrays["id"], "y": stream_of(maps)})
    return job.done(left_out, gold, of_objects=True)


def _relative(table: Table, name: str, folder: Path) -> list[str]:
    """A column of paths, as seen from another folder."""
    route = functools.cache(lambda parent: os.path.relpath(parent.resolve(), folder.resolve()))
    paths = (table.file(name, row) for row in range(len(table)))
    return [f"{route(path.parent)}/{path.name}" for path in paths]
