"""A person's verdicts on a scan. Each names a place, so it outlasts any list of candidates."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from keras_selfish.data.problems import Problems, quoted
from keras_selfish.data.tables import read_table
from keras_selfish.labels.base import WITHDRAW, Verdict
from keras_selfish.sky.catalogs.naming import with_positions_named
from keras_selfish.sky.catalogs.positions import read_positions
from keras_selfish.sky.files import world
from keras_selfish.tasks.scan.night import Night, on_sky
from keras_selfish.tasks.scan.objects import Objects

ACCEPT, REJECT = "accept", "reject"
ACTIONS = (ACCEPT, REJECT, WITHDRAW)
_WORDS = {action: action for action in ACTIONS} | {"accepted": ACCEPT, "rejected": REJECT, "withdrawn": WITHDRAW}
_ON_SKY = re.compile(r"J(\d\d)(\d\d)(\d\d(?:\.\d+)?)([+-])(\d\d)(\d\d)(\d\d(?:\.\d+)?)")
_IN_FRAME = re.compile(r"(.+) at (-?[\d.]+\d), (-?[\d.]+\d)", re.DOTALL)


def name_on_sky(ra: float, dec: float) -> str:
    """As the IAU names a source by its place: Jhhmmss.sss+ddmmss.ss."""

    def sexagesimal(value: float, decimals: int) -> str:
        seconds, fraction = divmod(round(value * 3600 * 10**decimals), 10**decimals)
        return f"{seconds // 3600:02d}{seconds // 60 % 60:02d}{seconds % 60:02d}.{fraction:0{decimals}d}"

    return f"J{sexagesimal(ra % 360 / 15, 3)}{'-' if dec < 0 else '+'}{sexagesimal(abs(dec), 2)}"


def names_of(objects: Objects, nights: Sequence[Night]) -> list[str]:
    best = zip(on_sky(objects.places).tolist(), objects.of_best("night"), objects.of_best("position"), strict=True)
    return [
        name_on_sky(*sky) if math.isfinite(sky[0]) else _name_in_frame(nights[night].name, position)
        for sky, night, position in best
    ]


def objects_named(names: Sequence[str], objects: Objects, nights: Sequence[Night]) -> np.ndarray:
    """The object that now lies at the place of each name, or -1."""
    by_name, places = {night.name: night for night in nights}, np.zeros((len(names), 3))
    for row, name in enumerate(names):
        if found := _ON_SKY.fullmatch(name):
            ra, dec = (
                np.dot(list(map(float, found.group(*parts))), [1, 1 / 60, 1 / 3600]) for parts in ((1, 2, 3), (5, 6, 7))
            )
            places[row] = world.unit_vectors(np.array([[15 * ra, -dec if found[4] == "-" else dec]]))[0]
        elif (found := _IN_FRAME.fullmatch(name)) and found[1] in by_name:
            places[row] = by_name[found[1]].places(np.array([found.group(2, 3)], float))[0]
    if not len(objects):
        return np.full(len(names), -1)
    distances, nearest = KDTree(objects.places).query(places)
    return np.where(distances <= objects.of_best("reach")[nearest], nearest, -1)


def standing(log: Sequence[Verdict], objects: Objects, nights: Sequence[Night]) -> tuple[dict[int, str], list[str]]:
    """The last action on each object, from verdicts oldest first; and the accepted places that have no object."""
    found = objects_named([one.id for one in log], objects, nights).tolist()
    actions = {index: one.action for index, one in zip(found, log, strict=True) if index >= 0}
    lost = {one.id: one.action for index, one in zip(found, log, strict=True) if index < 0}
    return actions, [name for name, action in lost.items() if action == ACCEPT]


def read_verdicts(path: Path) -> list[Verdict]:
    """The page's download, or any table with `verdict` and a place, such as discoveries.csv. Empty ones are skipped."""
    table, problems = with_positions_named(read_table(path)), Problems()
    table.require("verdict")
    table = table.take(row for row, word in enumerate(table["verdict"]) if word)
    named = [_place_name(cells) for cells in zip(table.get("name"), table.get("id"), strict=True)]
    pixels, sky = np.full((2, len(table), 2), np.nan)
    if not all(named):
        pixels, sky = read_positions(table, 0, problems, both=True)
    verdicts = []
    for row, (word, frame) in enumerate(zip(table["verdict"], table.get("id"), strict=True)):
        name = named[row] or (name_on_sky(*sky[row]) if np.isfinite(sky[row, 0]) else "")
        name = name or (_name_in_frame(frame, pixels[row]) if frame and np.isfinite(pixels[row, 0]) else "")
        if word.casefold() not in _WORDS:
            problems.add(f"{table.where(row)}: verdict {quoted(word)} is none of {', '.join(ACTIONS)}")
        elif not name:
            problems.add(f"{table.where(row)} has no place: give ra and dec, or the id that the scan's page shows")
        else:
            verdicts.append(Verdict(name, _WORDS[word.casefold()]))
    problems.raise_if_any()
    return verdicts


def _place_name(cells: Iterable[str]) -> str:
    return next((cell for cell in cells if _ON_SKY.fullmatch(cell) or _IN_FRAME.fullmatch(cell)), "")


def _name_in_frame(frame: str, position: np.ndarray) -> str:
    return "{} at {:.1f}, {:.1f}".format(frame, *position)
