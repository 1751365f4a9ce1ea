"""The user's own word on alerts: a table of the ones that are known sources, or of the ones that were checked."""

import dataclasses
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from keras_selfish import console
from keras_selfish.data.problems import Problems, some
from keras_selfish.data.tables import Table
from keras_selfish.errors import InputError
from keras_selfish.readers.transients.alerts import Alerts
from keras_selfish.settings import COLUMNS, DataSettings
from keras_selfish.sky.catalogs.positions import has_positions, position_columns, read_positions
from keras_selfish.sky.files import world

MATCH_ARCSEC = 1.5


def list_alerts(alerts: Alerts, settings: DataSettings, read: Callable[[Path], Table], problems: Problems) -> Table:
    """The transient table of the alerts. `read` gives one of the user's tables."""
    if settings.pixel_origin:
        raise InputError("The pixels of alerts count from 0, so data.pixel_origin must be 0")
    table = alerts.table(settings.alert_score)
    if settings.alert_table:
        return _with_known_sources(table, alerts, read(Path(settings.alert_table)), settings.columns, problems)
    alerts.warn_if_unscored()
    return table


def _with_known_sources(
    table: Table, alerts: Alerts, known: Table, mapping: Iterable[str], problems: Problems
) -> Table:
    """The alerts' `table` with the sources that `known` lists, in place of the survey's, and with its other columns."""
    real = known.flags("real", problems) if "real" in known else np.ones(len(known), bool)
    if absent := [name for name in mapping if name not in known.mapped]:
        console.warn(f"{known.path} lacks the header that data.columns gives for {some(absent)}.")
    by, lines = _matches(alerts, known, problems)
    if all(line is None for line in lines):
        console.warn(f"{known.path} lists none of the alerts in {alerts.source}, so no source is catalogued.")
    elif by == "id" and (unknown := [id_ for id_ in known["id"] if id_ not in alerts.listed]):
        console.warn(f"{known.path}: these ids are of no alert that was read: {some(unknown)}")
    # A known object may also have faded, and then this alert shows no source.
    listed = [
        line is not None and bool(real[line]) and (by == "id" or one.brighter)
        for line, one in zip(lines, alerts.listed.values(), strict=True)
    ]
    own = [name for name in known.columns if name not in (*COLUMNS, *table.columns, *position_columns(known), "real")]
    carried = {name: ["" if line is None else known[name][line] for line in lines] for name in own}
    table = table.with_columns(**_own_sources(alerts, table["id"], listed), **carried)
    return dataclasses.replace(table, headers=table.headers | {name: known.headers[name] for name in own})


def with_positions(alerts: Alerts, gold: Table, problems: Problems) -> Table:
    """A gold table with x and y. Its column `real` says whether an alert's own source is one."""
    if "real" not in gold:
        return gold
    if has_positions(gold):
        raise InputError(f"{gold.path} has both `real` and positions; keep one of them")
    gold = gold.take(line for line, cell in enumerate(gold["real"]) if cell)  # the others were not checked
    return gold.with_columns(**_own_sources(alerts, gold["id"], gold.flags("real", problems).tolist()))


def _own_sources(alerts: Alerts, ids: list[str], present: list[bool]) -> dict[str, list[str]]:
    places = [
        alerts.listed[id_].position if real and id_ in alerts.listed else None
        for id_, real in zip(ids, present, strict=True)
    ]
    return {name: [f"{place[axis]:.4f}" if place else "" for place in places] for axis, name in enumerate("xy")}


def _matches(alerts: Alerts, known: Table, problems: Problems) -> tuple[str, list[int | None]]:
    """What they are matched by, and for each alert the line of `known` that is about it."""
    for name, keys in (("id", list(alerts.listed)), ("object", [one.object for one in alerts.listed.values()])):
        if name in known:
            line_of = {cell: line for line, cell in reversed(list(enumerate(known[name]))) if cell}
            if not line_of.keys().isdisjoint(keys) or not has_positions(known):
                return name, [line_of.get(key) for key in keys]
    if not has_positions(known):
        known.require("id")
    sky = read_positions(known, 0, problems)[1]
    lines = np.flatnonzero(~np.isnan(sky[:, 0]))
    places = world.unit_vectors(np.array([one.sky for one in alerts.listed.values()]))
    _, nearest = KDTree(world.unit_vectors(sky[lines])).query(
        places, distance_upper_bound=np.radians(MATCH_ARCSEC / 3600)
    )
    return "position", [int(lines[index]) if index < len(lines) else None for index in nearest]
