"""New positions as cells, written as a table writes its own."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from keras_selfish.data.tables import Table, cells
from keras_selfish.sky.catalogs import angles
from keras_selfish.sky.catalogs.positions import first_pixel, parse_sexagesimal, unit_of

Speller = Callable[[np.ndarray], dict[str, str]]  # a position -> its cells, by column


def pixel_speller(table: Table, pair: tuple[str, str], pixel_origin: int) -> Speller:
    """From 0-based pixels."""
    origin, mark = first_pixel(table, pair, pixel_origin), _decimal_mark(table, pair)
    # Two decimals, because 12,345 could be read as thousands.
    return lambda xy: {name: f"{at + origin:.2f}".replace(".", mark) for name, at in zip(pair, xy, strict=True)}


def angle_speller(table: Table, pair: tuple[str, str]) -> Speller:
    """From ICRS degrees."""
    from astropy.coordinates import Angle

    mark, samples = _decimal_mark(table, pair), [next(filter(None, table[name]), "") for name in pair]
    first = next((row for row, cell in enumerate(table[pair[0]]) if cell), 0)

    def spell(name: str, sample: str, degrees: float) -> str:
        unit = unit_of(table, name)
        with suppress(ValueError):
            if parse_sexagesimal(sample, hours=False) is not None:
                hours = "h" in sample or (name == pair[0] and unit != 1 and not set("d°") & set(sample))
                letters = "hms" if hours else "dms"
                separator = ":" if ":" in sample else letters if set("hd°") & set(sample) else " "
                style = {"sep": separator, "precision": 3 + hours, "pad": True, "alwayssign": name == pair[1]}
                return str(Angle(degrees, "deg").to_string("hourangle" if hours else "deg", **style))
        return f"{degrees / (unit or 1):.{8 if unit in (None, 1) else 10}f}"

    def spell_both(sky: np.ndarray) -> dict[str, str]:
        own = angles.from_icrs(sky[None], angles.system_of(table, pair[0], first))[0]
        spelled = {one[0]: spell(*one).replace(".", mark) for one in zip(pair, samples, own, strict=True)}
        return spelled | {name: table[name][first] for name in angles.SYSTEM_COLUMNS if name in table}

    return spell_both


def _decimal_mark(table: Table, pair: tuple[str, str]) -> str:
    marks = {cells.decimal_mark(cell) for name in pair for cell in table.get(name)} - {""}
    return "," if marks == {","} or (not marks and table.decimal_comma) else "."
