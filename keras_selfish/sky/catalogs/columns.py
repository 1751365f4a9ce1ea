"""The columns of a catalogue besides its positions: what they say of the exposure, and the user's own."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import Problems
from keras_selfish.data.tables import Table
from keras_selfish.errors import InputError
from keras_selfish.settings import COLUMNS
from keras_selfish.sky.catalogs.positions import position_columns
from keras_selfish.sky.files.exposure import Exposure, as_mjd

EXPOSURE_COLUMNS = ("frame_x", "frame_y", "mjd", "band", "zero_point")


def own_columns(table: Table, lines_of: Sequence[Sequence[int]]) -> dict[str, np.ndarray]:
    """The columns that mean nothing to us, by header as typed. Each group of lines gives its first filled cell."""
    ours = {*COLUMNS, *EXPOSURE_COLUMNS, *position_columns(table)}
    return {
        table.headers.get(name, name): np.array(
            [next((cells[line] for line in lines if cells[line]), "") for lines in lines_of], str
        )
        for name, cells in table.columns.items()
        if name not in ours
    }


class StatedExposures:
    """What a table says of each line's exposure. It counts for more than the image's header."""

    def __init__(self, table: Table) -> None:
        problems = Problems()
        self.bands = table.get("band")
        self.numbers = {
            name: table.numbers(name, problems) for name in EXPOSURE_COLUMNS if name in table and name != "band"
        }
        try:
            problems.raise_if_any()
        except InputError as error:  # no label depends on these cells
            console.warn(f"{error}\n  Such cells are taken as empty.")

    def over(self, exposure: Exposure, line: int) -> Exposure:
        stated = {name: value for name, values in self.numbers.items() if math.isfinite(value := float(values[line]))}
        mjd = as_mjd(stated.get("mjd", math.nan))
        return dataclasses.replace(
            exposure,
            mjd=mjd if math.isfinite(mjd) else exposure.mjd,
            band=self.bands[line] or exposure.band,
            zero_point=stated.get("zero_point", exposure.zero_point),
            offset=(stated.get("frame_x", exposure.offset[0]), stated.get("frame_y", exposure.offset[1])),
        )
