"""The transient table, decoded once into arrays on disk."""

import tempfile
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np

from keras_selfish import console
from keras_selfish.data import limits
from keras_selfish.data.dataset import Dataset, SourceLabels
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.data.rows import FileRows, write_rows
from keras_selfish.data.settings import DataSettings
from keras_selfish.data.sky import alignment, pairs, world
from keras_selfish.data.sky.alignment import Mismatch
from keras_selfish.data.sky.fits import split_spec
from keras_selfish.data.sky.pairs import Pair
from keras_selfish.data.sky.positions import has_positions, read_positions
from keras_selfish.data.tables import Table
from keras_selfish.errors import InputError

SAME_SOURCE = 0.5  # pixels


def files_of(table: Table) -> list[Path]:
    """Each image file that the table names, once."""
    named = (
        split_spec(table.file(name, line))[0]
        for name in ("science", "template", "target")
        for line, cell in enumerate(table.get(name))
        if cell
    )
    return list(dict.fromkeys(named))


def load_catalog(table: Table, settings: DataSettings, folder: Path, problems: Problems) -> Dataset:
    """Read every pair once into `folder`. Raises all that is in `problems`, with what it finds itself."""
    table.require("id", "science", "template")
    if not has_positions(table) and "target" not in table:
        raise InputError(f"{table.path} has no positions; expected the columns x and y, ra and dec, or target")
    lines_of: dict[str, list[int]] = defaultdict(list)
    for line, name in enumerate(table["id"]):
        lines_of[name].append(line)
    first = [lines[0] for lines in lines_of.values()]
    gold = table.flags("gold", problems)
    pixels, sky = read_positions(table, settings.pixel_origin, problems)

    folder.mkdir(parents=True, exist_ok=True)
    survey, sources = _Survey(table), []
    with tempfile.TemporaryFile(dir=folder) as file, console.progress("Reading", len(first), "pairs") as bar:
        spool = _Spool(file, folder, len(first))
        for lines in lines_of.values():
            _check_repeats(table, lines, gold, problems)
            if pair := _read_pair(table, lines[0], problems):
                survey.note(pair, lines[0])
                sources.append(_locate(table, lines, pair, pixels, sky, problems))
                if not problems:
                    spool.add(pair)
            bar.update()
        survey.conclude(problems)
        if not first:
            problems.add(f"{table.path} has no rows")
        problems.raise_if_any()
        x, valid, wcs = spool.finish()

    ids, objects = np.array(list(lines_of)), np.array(table.get("object"))[first]
    rows = np.repeat(np.arange(len(ids)), [len(found) for found in sources])
    labels = SourceLabels(rows, np.concatenate(sources), spool.sizes, wcs, objects, valid)
    _warn_if_centred(labels)
    keys = [f"object {name}" if name else f"row {row}" for row, name in enumerate(objects)]
    return Dataset(ids, x, labels, gold[first], np.unique(keys, return_inverse=True)[1])


def _check_repeats(table: Table, lines: list[int], gold: np.ndarray, problems: Problems) -> None:
    for line in lines[1:]:
        differing = [
            name
            for name in ("science", "template", "object")
            if name in table and table[name][line] not in ("", table[name][lines[0]])
        ] + ["gold"] * bool(gold[line] != gold[lines[0]])
        if differing:
            problems.add(
                f"{table.where(line)}: duplicate id {quoted(table['id'][line])} with another {differing[0]} than in "
                f"row {table.lines[lines[0]]}; a repeated id is a further source in the same cutout"
            )


def _read_pair(table: Table, line: int, problems: Problems) -> Pair | None:
    images = []
    for name in ("science", "template"):
        with problems.catching(table.where(line)):
            if not table[name][line]:
                raise InputError(f"{name} is empty")
            images.append(pairs.read_cutout(table.file(name, line)))
    with problems.catching(table.where(line)):
        return pairs.make_pair(*images) if len(images) == 2 else None
    return None


def _locate(
    table: Table, lines: list[int], pair: Pair, pixels: np.ndarray, sky: np.ndarray, problems: Problems
) -> np.ndarray:
    """The distinct sources (K, 2) that the lines of one id give."""
    shape = pair.pixels.shape[:2]
    found: list[np.ndarray] = []
    for line in lines:
        with problems.catching(table.where(line)):
            positions = np.empty((0, 2))
            if not np.isnan(pixels[line, 0]):
                positions = pixels[[line]]
            elif not np.isnan(sky[line, 0]):
                if (wcs := world.parse_wcs(pair.wcs_text)) is None:
                    raise InputError("RA and Dec are given, but neither image has a usable celestial WCS")
                positions = world.to_pixels(wcs, sky[[line]])
            elif "target" in table and table["target"][line]:
                positions = pairs.target_positions(table.file("target", line), shape)
            for position in positions:
                _check_inside(position, shape, from_sky=not np.isnan(sky[line, 0]))
            found += [new for new in positions if all(np.hypot(*(new - old)) > SAME_SOURCE for old in found)]
    return np.reshape(found, (-1, 2))


def _check_inside(position: np.ndarray, shape: tuple[int, ...], from_sky: bool) -> None:
    if world.inside(position, shape):
        return
    place = "far away" if np.isnan(position).any() else f"at 0-based pixel ({position[0]:.6g}, {position[1]:.6g})"
    hint = "; if pixels count from 1, use --set data.pixel_origin=1" * bool(world.inside(position - 1, shape))
    hint = ", by its RA and Dec" if from_sky else hint
    raise InputError(f"the source is off the image of {pairs.size_text(shape)} pixels, {place}{hint}")


def _warn_if_centred(labels: SourceLabels) -> None:
    if len(labels.rows) < 5:
        return
    for places in (labels.positions, labels.positions - labels.sizes[labels.rows, ::-1] / 2):
        if np.mean(np.linalg.norm(places - np.median(places, axis=0), axis=1) <= 1.5) >= 0.8:
            x, y = np.median(labels.positions, axis=0)
            console.warn(
                f"All or most sources sit at one pixel, ({x:.0f}, {y:.0f}), as in alert stamps. The model may learn "
                "that position instead of what a source looks like; crop the cutouts at random offsets."
            )
            return


class _Survey:
    """What shows only across many pairs, or is said once for all of them."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.aligned = 0
        self.mismatches: dict[int, Mismatch] = {}
        self.oddities: dict[str, list[str]] = defaultdict(list)

    def note(self, pair: Pair, line: int) -> None:
        if isinstance(pair.stars, Mismatch):
            self.mismatches[line] = pair.stars
        self.aligned += pair.stars is True
        name = self.table["id"][line]
        if np.isnan(pair.pixels).all():
            self.oddities["no pixel that is unmasked in both images"].append(name)
        elif not np.nan_to_num(pair.pixels[..., 0]).any():
            self.oddities["a constant science image"].append(name)
        if pair.broken_wcs:
            self.oddities["a WCS that cannot be used, so they get no RA and Dec"].append(name)

    def conclude(self, problems: Problems) -> None:
        for oddity, names in self.oddities.items():
            console.warn(f"{self.table.path}: these cutouts have {oddity}: {some(names)}")
        if shared := alignment.shared_mismatch(self.mismatches, self.aligned):
            mismatch, lines = shared
            for line in lines:
                problems.add(f"{self.table.where(line)}: the template is {mismatch}, as in {len(lines):,} pairs")
            return
        likely = [line for line, mismatch in self.mismatches.items() if mismatch.likely]
        for line in likely[:5]:
            console.warn(f"{self.table.where(line)}: the template may be {self.mismatches[line]}; look at this pair")
        if len(likely) > 5:
            console.warn(f"{len(likely) - 5:,} more pairs may be misaligned or flipped")


class _Spool:
    """Holds the pairs on disk until the size of the largest, to which all are padded, is known."""

    def __init__(self, file: IO[bytes], folder: Path, count: int) -> None:
        self.file, self.folder, self.added = file, folder, 0
        self.sizes = np.zeros((count, 2), np.int64)
        self.text_lengths = np.zeros(count, np.int64)
        self.shape = (0, 0)

    def add(self, pair: Pair) -> None:
        height, width = pair.pixels.shape[:2]
        if height > self.shape[0] or width > self.shape[1]:
            self.shape = (max(height, self.shape[0]), max(width, self.shape[1]))
            padded, spooled = len(self.sizes) * self.shape[0] * self.shape[1] * 9, pair.pixels.nbytes
            limits.check_disk(self.folder, padded + spooled * (1 if self.added else len(self.sizes)))
        self.sizes[self.added], self.text_lengths[self.added] = (height, width), len(pair.wcs_text)
        self.file.write(pair.pixels.tobytes() + pair.wcs_text.encode("ascii"))
        self.added += 1

    def finish(self) -> tuple[FileRows, FileRows, FileRows]:
        """The images, the valid pixels and the WCS texts."""
        shape, text = (self.added, *self.shape), f"U{max(self.text_lengths.max(), 1)}"
        images = (np.where(np.isnan(pixels), 0, pixels) for pixels, _ in self._read())
        valid = (~np.isnan(pixels[..., 0]) for pixels, _ in self._read())
        return (
            write_rows(self.folder / "x.npy", (*shape, 2), np.float32, images),
            write_rows(self.folder / "valid.npy", shape, bool, valid),
            write_rows(self.folder / "wcs.npy", shape[:1], text, (np.array([wcs]) for _, wcs in self._read())),
        )

    def _read(self) -> Iterator[tuple[np.ndarray, str]]:
        self.file.seek(0)
        for (height, width), length in zip(self.sizes, self.text_lengths, strict=True):
            pixels = np.full((*self.shape, 2), np.nan, np.float32)
            pixels[:height, :width] = np.frombuffer(self.file.read(height * width * 8), "f4").reshape(height, width, 2)
            yield pixels, self.file.read(length).decode("ascii")
