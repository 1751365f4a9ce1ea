"""The user's catalogue with the repaired sources, in its own conventions."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from keras_selfish import console
from keras_selfish.data.problems import Problems
from keras_selfish.exports.alerts import write_alert_table
from keras_selfish.exports.edits import Cells, Edits, common_edits, moved_cells
from keras_selfish.exports.original import Original
from keras_selfish.exports.tables import write_edited
from keras_selfish.labels.sources import SourceLabels
from keras_selfish.readers.transients.catalog import SAME_SOURCE
from keras_selfish.sky.catalogs.naming import PIXEL_COLUMNS, SKY_COLUMNS
from keras_selfish.sky.catalogs.positions import read_positions
from keras_selfish.sky.catalogs.spelling import angle_speller, pixel_speller
from keras_selfish.sky.files import world
from keras_selfish.sky.images import pairs

_OF_THE_CUTOUT = ("id", "science", "template", "object", "gold")  # other columns may describe one source


def write_catalog(original: Original, sources_of: Callable[[int], np.ndarray]) -> Path:
    """`sources_of` gives all of a row's sources, (K, 2) in 0-based pixels."""
    if (seen := original.data.labels.observations) and seen.anchor is not None:
        return write_alert_table(original, seen.anchor, sources_of)
    table, catalog = original.table, _Catalog(original)
    lines_of = defaultdict(list)
    for line, id_ in enumerate(table["id"]):
        lines_of[id_].append(line)
    for id_, lines in lines_of.items():
        if (row := original.row_of.get(id_)) is not None:
            catalog.repair(row, lines, sources_of(row))
    further = original.further
    for id_, line in {id_: line for line, id_ in reversed(list(enumerate(further["id"])))}.items():
        row = original.row_of[id_]
        cutout = {name: further[name][line] for name in _OF_THE_CUTOUT if name in further}
        cutout |= moved_cells(original, further, line) | catalog.no_source
        for cells in [catalog.spell(row, position) for position in sources_of(row)] or [{}]:
            catalog.edits.add(len(table) - 1, cutout | cells)
    catalog.give_pixels_if_mixed()
    return write_edited(original, catalog.edits)


class _Catalog:
    def __init__(self, original: Original) -> None:
        self._table = table = original.table
        self._row_of, self._labels = original.row_of, original.data.labels
        self.edits: Edits = common_edits(original)
        with console.silenced():
            self._pixels, self._sky = read_positions(table, original.settings.pixel_origin, Problems())
        pixel_pairs, sky_pairs = ([one for one in kind if one[0] in table] for kind in (PIXEL_COLUMNS, SKY_COLUMNS))
        # Where every line has RA and Dec and only some have pixels, RA and Dec say where the cutout is.
        blank = np.isnan(self._pixels[:, 0]) & np.isnan(self._sky[:, 0])
        centres = [pair for pair in sky_pairs if all(table[pair[0]]) and blank.any()]
        self._copied = [name for name in (*_OF_THE_CUTOUT, *np.ravel(centres).tolist()) if name in table.places]
        self._has_pixels = bool(pixel_pairs)
        self._in_pixels = [pixel_speller(table, pair, original.settings.pixel_origin) for pair in pixel_pairs]
        self._in_pixels = self._in_pixels or [pixel_speller(table, ("x", "y"), original.settings.pixel_origin)]
        self._on_sky = [angle_speller(table, pair) for pair in sky_pairs if pair not in centres]
        columns = ("target", *(name for pair in pixel_pairs + sky_pairs if pair not in centres for name in pair))
        self.no_source = {name: "" for name in columns if name in table}

    def repair(self, row: int, lines: list[int], sources: np.ndarray) -> None:
        """Lines whose sources still stand are left as they are."""
        kept, free, gone = [], [], []
        missing = np.ones(len(sources), bool)
        for line in lines:
            near = cdist(self._sources_on(line, row), sources) <= SAME_SOURCE
            if not near.any(axis=1).all():
                gone.append(line)
            elif len(near) or ("target" in self._table and self._table["target"][line]):
                kept.append(line)
                missing &= ~near.any(axis=0)
            else:
                free.append(line)
        cutout = {name: self._table[name][lines[0]] for name in self._copied}
        cutout |= {name: cell for name, cell in self.edits.changed[lines[0]].items() if name != "target"}
        if gone and not kept and not free:
            self.edits.set(gone[0], self.no_source)
            free.append(gone.pop(0))
        self.edits.dropped.update(gone)
        for position in sources[missing]:
            if free:
                self.edits.set(free.pop(0), self.spell(row, position))
            else:
                self.edits.add(lines[-1], cutout | self.spell(row, position))

    def spell(self, row: int, position: np.ndarray) -> Cells:
        wcs = self._wcs(row) if self._on_sky else None
        parts = [spell(world.to_sky(wcs, position[None].astype(float))[0]) for spell in self._on_sky] if wcs else []
        if self._has_pixels or not parts:
            parts += [spell(position) for spell in self._in_pixels]
        return {name: cell for part in parts for name, cell in part.items()}

    def give_pixels_if_mixed(self) -> None:
        """A line with RA and Dec alone would be read as blank, once no line lacks them and some have pixels."""
        names = {name for pair in PIXEL_COLUMNS for name in pair}
        if not any(cells.get(name) for cells in self.edits.all_cells() for name in names):
            return
        for line in np.flatnonzero(~np.isnan(self._sky[:, 0])).tolist():
            row = self._row_of.get(self._table["id"][line])
            if row is not None and self.no_source.keys().isdisjoint(self.edits.changed[line].keys() - {"target"}):
                self.edits.set(line, self._in_pixels[0](self._sources_on(line, row)[0]))

    def _wcs(self, row: int) -> "world.WCS | None":
        labels: SourceLabels = self._labels
        return world.parse_wcs(str(labels.wcs[np.array([row])][0]))

    def _sources_on(self, line: int, row: int) -> np.ndarray:
        if not np.isnan(self._pixels[line, 0]):
            return self._pixels[[line]]
        if not np.isnan(self._sky[line, 0]) and (wcs := self._wcs(row)):
            return world.to_pixels(wcs, self._sky[[line]])
        if "target" in self._table and self._table["target"][line]:
            return pairs.target_positions(self._table.file("target", line), tuple(self._labels.sizes[row]))
        return np.empty((0, 2))
