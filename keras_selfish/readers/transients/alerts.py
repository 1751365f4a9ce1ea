"""Alerts as a transient table, whose pairs of cutouts are read from the packets."""

import dataclasses
import hashlib
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keras_selfish import console, limits
from keras_selfish.data.problems import Problems, some
from keras_selfish.data.tables import Table
from keras_selfish.errors import InputError
from keras_selfish.readers.transients.packets import Packet, packets, require_readers
from keras_selfish.readers.transients.surveys import Alert, id_of, read_alert, stamp_bytes
from keras_selfish.sky.images import pairs
from keras_selfish.sky.images.pairs import Pair

MARGIN = 3  # least pixels between an alert's source and the edge of its window


@dataclass(frozen=True)
class Listed:
    """All that is kept of an alert until its pixels are needed."""

    file: Path
    number: int  # of the packet in the file, from 1
    key: str  # follows its content
    object: str
    position: tuple[float, float]  # of its source, in its window
    sky: tuple[float, float]
    score: float
    brighter: bool
    magnitude: float


class Alerts:
    """Every usable alert of some files, by id. What cannot be used is named in a warning."""

    def __init__(self, source: Path, files: list[Path]) -> None:
        require_readers(files)
        self.source = source
        self.listed: dict[str, Listed] = {}
        self._cursor: tuple[Path, int, Iterator[Packet]] | None = None
        passed, self._unoriented = Problems(), 0
        with console.progress("Listing", len(files), "files") as bar:
            for file in files:
                with passed.catching():
                    for number, packet in enumerate(packets(file), 1):
                        self._add(file, number, packet, passed)
                limits.check_count(source, len(self.listed), limits.MAX_ROWS, "alerts or more")
                bar.update()
        try:
            passed.raise_if_any()
        except InputError as error:
            if not self.listed:
                raise InputError(f"{source} holds no alert that can be used: {error}") from None
            console.warn(f"Passed over: {error}")
        if self._unoriented:
            console.warn(
                f"The stamps of {self._unoriented:,} alerts do not say how they lie on the sky, so only a candidate at "
                "the alert's own source gets RA and Dec."
            )

    def _add(self, file: Path, number: int, packet: Packet, passed: Problems) -> None:
        name = f"{file}, packet {number}" + (f" ({id_of(packet)})" if id_of(packet) else "")
        try:
            alert = read_alert(packet)
        except InputError as error:
            passed.add(f"{name} {error}")
            return
        if first := self.listed.get(alert.id):
            passed.add(f"{name} repeats an alert of {first.file}")
            return
        stamps = stamp_bytes(packet, "Science") + stamp_bytes(packet, "Template")
        x, y = (alert.position - _window(alert)[0]).tolist()
        key = hashlib.sha256(alert.id.encode() + stamps).hexdigest()[:24]
        self.listed[alert.id] = Listed(
            file, number, key, alert.object, (x, y), alert.sky, alert.score, alert.brighter, alert.magnitude
        )
        self._unoriented += not alert.science.wcs_text

    def table(self, least_score: float) -> Table:
        """A source is catalogued if it got brighter, and the survey gave it at least this score."""
        columns = defaultdict(list)
        for id_, one in self.listed.items():
            x, y = one.position if one.brighter and one.score >= least_score else (math.nan, math.nan)
            cells = {"id": id_, "science": one.file.name, "template": one.file.name, "object": one.object, "gold": "0"}
            cells |= {"x": _text(x, 4), "y": _text(y, 4)}
            cells |= {"alert_ra": _text(one.sky[0], 7), "alert_dec": _text(one.sky[1], 7)}
            cells |= {"alert_score": _text(one.score, 4), "alert_mag": _text(one.magnitude, 4)}
            for name, cell in cells.items():
                columns[name].append(cell)
        lines, origins = [one.number for one in self.listed.values()], [one.file for one in self.listed.values()]
        return Table(self.source, dict(columns), {name: name for name in columns}, {}, lines, origins)

    def warn_if_unscored(self) -> None:
        if names := [id_ for id_, one in self.listed.items() if one.brighter and math.isnan(one.score)]:
            console.warn(f"The survey gave these alerts no score, so their sources are not catalogued: {some(names)}")

    def pair(self, id_: str) -> Pair:
        """Quick when alerts are asked for in the order of their files."""
        one = self.listed[id_]
        file, number, rest = self._cursor or (None, 0, iter(()))
        if file != one.file or number >= one.number:
            number, rest = 0, packets(one.file)
        packet: Packet = {}
        for _ in range(one.number - number):
            packet = next(rest, {})
        self._cursor = one.file, one.number, rest
        if id_of(packet) != id_:
            raise InputError(f"{one.file} changed while it was read")
        alert = read_alert(packet)
        corner, size = _window(alert)
        pair = pairs.window_of(pairs.join(alert.science, alert.template, alert.difference), corner, size)
        return dataclasses.replace(pair, anchor=(*one.position, *alert.sky, alert.pixel))


def _window(alert: Alert) -> tuple[np.ndarray, np.ndarray]:
    """The corner and size, as x and y, of the part of the stamps that is used.

    A survey puts the source in the middle, which a model would learn. The window's place is random, but follows from
    the id, so that an alert has the same pixels in every command and on every machine.
    """
    sides = np.array(alert.science.pixels.shape[::-1])
    size, pixel = np.minimum(alert.window, sides), np.rint(alert.position).astype(int)
    low, high = (np.clip(pixel - offset, 0, sides - size) for offset in (alert.window - 1 - MARGIN, MARGIN))
    draws = np.frombuffer(hashlib.sha256(alert.id.encode()).digest()[:8], "<u4")
    return low + draws % (high - low + 1), size


def _text(number: float, decimals: int) -> str:
    return f"{number:.{decimals}f}" if math.isfinite(number) else ""
