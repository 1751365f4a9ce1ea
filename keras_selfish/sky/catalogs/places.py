"""Tables in which every row is a place: known sources, reference stars and targets."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import Problems, quoted, some
from keras_selfish.data.tables import Table, read_table
from keras_selfish.errors import InputError
from keras_selfish.sky.catalogs.naming import with_positions_named
from keras_selfish.sky.catalogs.positions import has_positions, read_positions

_NAMES = ("object", "name", "target", "id", "objname", "object_name", "source", "source_id", "objid", "objectid")


def read_places(path: Path, problems: Problems) -> tuple[Table, np.ndarray, np.ndarray]:
    """The table, and 0-based pixels and ICRS degrees, NaN where a row lacks them.

    Where a row has both, use its pixels only for an image without a WCS: they may be those of any image.
    """
    table = read_table(path, every_column=True)
    # Elsewhere a column of this name holds label images, and so stands for the positions.
    table = with_positions_named(table.renamed({"target": "target name"})).renamed({"target name": "target"})
    if not has_positions(table):
        raise InputError(
            f"{path} has no positions; expected the columns ra and dec, or x and y. "
            f"Its header is {some(table.headers.values(), 12)}."
        )
    pixels, sky = read_positions(table, 0, problems, both=True)
    blank = np.flatnonzero(np.isnan(pixels[:, 0]) & np.isnan(sky[:, 0]))
    if len(blank) and not problems:
        more = f", as are {len(blank) - 1:,} more" * (len(blank) > 1)
        console.warn(f"{table.where(blank[0])} has no position, and is passed over{more}.")
    return table, pixels, sky


@dataclass(frozen=True)
class Targets:
    """Places at which to measure the flux, whatever is found there."""

    path: str
    pixels: np.ndarray
    sky: np.ndarray
    names: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Targets":
        problems = Problems()
        table, pixels, sky = read_places(path, problems)
        typed = next((table[name] for name in _NAMES if name in table), [""] * len(table))
        # Plain numbers are those of the objects that the scan finds.
        names = [name if name and not name.isdigit() else f"target-{name or row}" for row, name in enumerate(typed, 1)]
        first: dict[str, int] = {}
        for row, name in enumerate(names):
            if first.setdefault(name, row) != row:
                problems.add(f"{table.where(row)}: {quoted(name)} is the name of row {table.lines[first[name]]} too")
        problems.raise_if_any()
        placed = np.isfinite(pixels[:, 0]) | np.isfinite(sky[:, 0])
        return cls(str(path), pixels[placed], sky[placed], np.array(names, str)[placed])
