"""The transient table, decoded once into arrays on disk."""

import dataclasses
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np

from keras_selfish import console
from keras_selfish.data.dataset import Dataset
from keras_selfish.data.problems import Problems, quoted
from keras_selfish.data.tables import Table
from keras_selfish.errors import InputError
from keras_selfish.labels.sources import CHANNELS, SourceLabels
from keras_selfish.readers.earlier import content_keys, known_rows
from keras_selfish.readers.preparation import Preparation
from keras_selfish.readers.transients.alerts import Alerts
from keras_selfish.readers.transients.inspection import Inspection, warn_if_centred
from keras_selfish.readers.transients.spool import Spool
from keras_selfish.settings import DataSettings
from keras_selfish.sky.catalogs.columns import StatedExposures, own_columns
from keras_selfish.sky.catalogs.positions import has_positions, read_positions
from keras_selfish.sky.files import world
from keras_selfish.sky.files.exposure import Exposure
from keras_selfish.sky.files.fits import split_spec
from keras_selfish.sky.images import pairs
from keras_selfish.sky.images.pairs import Pair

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


def load_catalog(
    table: Table,
    settings: DataSettings,
    folder: Path,
    problems: Problems,
    like: Preparation | None = None,
    earlier: Dataset | None = None,
    alerts: Alerts | None = None,
    unchecked: Table | None = None,
) -> Dataset[SourceLabels]:
    """Read every pair once into `folder`. Raises all that is in `problems`, with what it finds itself."""
    table.require("id", "science", "template")
    has_catalogue = has_positions(table) or "target" in table
    if like:
        like.require_kind(SourceLabels, str(table.path))
    elif not has_catalogue:
        raise InputError(f"{table.path} has no positions; expected the columns x and y, ra and dec, or target")
    lines_of: dict[str, list[int]] = defaultdict(list)
    for line, name in enumerate(table["id"]):
        lines_of[name].append(line)
    first = [lines[0] for lines in lines_of.values()]
    gold = table.flags("gold", problems)
    pixels, sky = read_positions(table, settings.pixel_origin, problems)
    stated = StatedExposures(table)

    before = _Unchecked(unchecked, settings.pixel_origin)
    keys = _keys(table, first, alerts)
    known = known_rows(keys, earlier) if earlier and getattr(earlier.labels, "observations", None) else {}
    chosen = like.decoding if like else earlier.decoding if earlier and known else {}
    folder.mkdir(parents=True, exist_ok=True)
    inspection, sources = Inspection(table), []
    with tempfile.TemporaryFile(dir=folder) as file, console.progress("Reading", len(first), "pairs") as bar:
        spool = Spool(file, folder, len(first))
        for row, lines in enumerate(lines_of.values()):
            _check_repeats(table, lines, gold, problems)
            if earlier and row in known:
                pair: Pair | None = _stored_pair(earlier, known[row])
            elif pair := _read_pair(table, lines[0], alerts, problems):
                inspection.note(pair, lines[0])
            if pair:
                sources.append(_locate(table, lines, pair, pixels, sky, problems))
                if gold[lines[0]]:
                    before.note(row, table["id"][lines[0]], pair)
                if not problems:
                    pair = dataclasses.replace(pair, exposure=stated.over(pair.exposure, lines[0]))
                    spool.add(pair, at_common_depth=row in known)
            bar.update()
        inspection.conclude(problems)
        if not first:
            problems.add(f"{table.path} has no rows")
        problems.raise_if_any()
        # A run of format 1 did not keep this choice, so its new rows make their own.
        decoding = chosen or {"template_depth": spool.template_depth()}
        x, valid, wcs = spool.finish(decoding["template_depth"])
        observed = spool.observations(decoding["template_depth"], own_columns(table, list(lines_of.values())))

    ids, objects = np.array(list(lines_of)), np.array(table.get("object"))[first]
    rows = np.repeat(np.arange(len(ids)), [len(found) for found in sources])
    labels = SourceLabels(rows, np.concatenate(sources), spool.sizes, wcs, objects, valid, {}, has_catalogue, observed)
    labels = dataclasses.replace(labels, before_check=np.reshape(before.sources, (-1, 3)))
    if not like:
        warn_if_centred(labels)
    owners = [f"object {name}" if name else f"row {row}" for row, name in enumerate(objects)]
    return Dataset(
        ids,
        x,
        labels,
        gold[first],
        np.unique(owners, return_inverse=True)[1],
        channels=CHANNELS,
        decoding=decoding,
        keys=keys,
    )


class _Unchecked:
    """What the catalogue held in the rows that a gold table then checked."""

    def __init__(self, table: Table | None, pixel_origin: int) -> None:
        self.sources: list[tuple[float, ...]] = []
        self._table, self._lines = table, defaultdict(list)
        if table is not None:
            self._positions = read_positions(table, pixel_origin, Problems())
            for line in np.flatnonzero(np.not_equal(table["gold"], "1")).tolist():
                self._lines[table["id"][line]].append(line)

    def note(self, row: int, name: str, pair: Pair) -> None:
        if self._table is not None and name in self._lines:
            found = _locate(self._table, self._lines[name], pair, *self._positions, Problems())  # gold has mended them
            self.sources += [(row, x, y) for x, y in found.tolist() or [(np.nan, np.nan)]]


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


def _keys(table: Table, lines: list[int], alerts: Alerts | None) -> np.ndarray:
    if not alerts:
        return content_keys(table, ["science", "template"], lines)
    listed = ((line, alerts.listed.get(table["id"][line])) for line in lines)
    return np.array([one.key if one else _keys(table, [line], None)[0] for line, one in listed], "S24")


def _read_pair(table: Table, line: int, alerts: Alerts | None, problems: Problems) -> Pair | None:
    if alerts and table["id"][line] in alerts.listed:
        return alerts.pair(table["id"][line])
    images = []
    for name in ("science", "template"):
        with problems.catching(table.where(line)):
            if not table[name][line]:
                raise InputError(f"{name} is empty")
            images.append(pairs.read_cutout(table.file(name, line)))
    with problems.catching(table.where(line)):
        return pairs.make_pair(*images) if len(images) == 2 else None
    return None


def _stored_pair(data: Dataset[SourceLabels], row: int) -> Pair:
    rows, (height, width) = np.array([row]), data.labels.sizes[row]
    pixels = np.where(data.labels.valid[rows][..., None], data.x[rows], np.float32(np.nan))[0, :height, :width]
    seen = data.labels.observations
    assert seen is not None
    psf = None if seen.psf is None else seen.psf[rows][0]
    exposure = Exposure(
        **{name: getattr(seen, name)[row] for name in ("mjd", "band", "zero_point", "fwhm", "saturation")},
        offset=tuple(seen.offset[row]),
        psf=psf if psf is not None and psf.any() else None,
    )
    return Pair(
        pixels,
        (seen.noise[row], seen.template_noise[row]),
        str(data.labels.wcs[rows][0]),
        wcs_agrees=True,
        stars=True,
        exposure=exposure,
        sky=seen.sky[row],
        anchor=Pair.anchor if seen.anchor is None else tuple(seen.anchor[row]),
        variance=None if seen.variance is None else seen.variance[rows][0, :height, :width],
        template_scale=np.nan if seen.template_scale is None else seen.template_scale[row],
        difference=None if seen.difference is None else seen.difference[rows][0, :height, :width],
    )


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
                positions = _pixels_of(pair, sky[[line]])
            elif "target" in table and table["target"][line]:
                positions = pairs.target_positions(table.file("target", line), shape)
            for position in positions:
                _check_inside(position, shape, from_sky=not np.isnan(sky[line, 0]))
            found += [new for new in positions if all(np.hypot(*(new - old)) > SAME_SOURCE for old in found)]
    return np.reshape(found, (-1, 2))


def _pixels_of(pair: Pair, sky: np.ndarray) -> np.ndarray:
    if wcs := world.parse_wcs(pair.wcs_text):
        return world.to_pixels(wcs, sky)
    x, y, ra, dec, pixel = pair.anchor
    if np.isnan(pixel):
        raise InputError("RA and Dec are given, but neither image has a usable celestial WCS")
    if np.linalg.norm(world.unit_vectors(sky) - world.unit_vectors(np.array([[ra, dec]]))) > np.radians(2 * pixel):
        raise InputError("RA and Dec are not those of the alert's own source, and its stamps have no WCS; give x and y")
    return np.array([[x, y]])


def _check_inside(position: np.ndarray, shape: tuple[int, ...], from_sky: bool) -> None:
    if world.inside(position, shape):
        return
    place = "far away" if np.isnan(position).any() else f"at 0-based pixel ({position[0]:.6g}, {position[1]:.6g})"
    hint = f"; if pixels count from 1, use {console.setting('data.pixel_origin', 1)}" * bool(
        world.inside(position - 1, shape)
    )
    hint = ", by its RA and Dec" if from_sky else hint
    raise InputError(f"the source is off the image of {pairs.size_text(shape)} pixels, {place}{hint}")
