"""The data of the transient benchmarks, and a scorer that reads nothing but a list and the truth."""

import csv
import math
import zlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keras_selfish.sky.simulation.simulate import SkySettings, simulate

GOLD_SHARE = 0.16  # of objects, as in the ZTF catalogue
MATCH_PIXELS = 2.0


class Draw(NamedTuple):
    catalog: Path
    truth: Path


class Entry(NamedTuple):
    id: str
    x: float
    y: float
    score: float
    accepted: bool = False


def read_csv(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def write_csv(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *rows])
    return path


def ztf_draw(ztf: Path, folder: Path, seed: int, missed_rate: float = 0.5) -> Draw:
    """The ZTF cutouts with gold and missed objects drawn anew."""
    rows, truth = read_csv(ztf / "catalog.csv"), positions(ztf / "truth.csv")
    objects = np.random.default_rng(seed).permutation(sorted({row["object"] for row in rows})).tolist()
    cut = round(GOLD_SHARE * len(objects))
    gold, missed = set(objects[:cut]), set(objects[cut : cut + round(missed_rate * (len(objects) - cut))])
    table = []
    for row in rows:
        images = [(ztf / row[role]).resolve() for role in ("science", "template")]
        for position in ([] if row["object"] in missed else truth[row["id"]]) or [("", "")]:
            table.append([row["id"], *images, *position, int(row["object"] in gold), row["object"]])
    header = ["id", "science", "template", "x", "y", "gold", "object"]
    return Draw(write_csv(folder / "catalog.csv", header, table), ztf / "truth.csv")


def sky_draw(folder: Path, settings: SkySettings) -> Draw:
    if not (folder / "catalog.csv").exists():
        simulate(folder, settings)
    return Draw(folder / "catalog.csv", folder / "truth.csv")


def untouched_ids(ztf: Path) -> set[str]:
    """The recipe was tuned by its scores on the other third of the objects."""
    return {row["id"] for row in read_csv(ztf / "catalog.csv") if zlib.crc32(row["object"].encode()) % 3}


def positions(path: Path) -> dict[str, list[tuple[float, float]]]:
    by_id = defaultdict(list)
    for row in read_csv(path):
        if row["x"]:
            by_id[row["id"]].append((float(row["x"]), float(row["y"])))
    return by_id


def blank_ids(draw: Draw) -> set[str]:
    """The non-gold cutouts with nothing catalogued."""
    return {row["id"] for row in read_csv(draw.catalog) if row["gold"] == "0" and not row["x"]}


def read_list(path: Path) -> list[Entry]:
    return [
        Entry(row["id"], float(row["x"]), float(row["y"]), float(row["score"]), row["accepted"] in ("1", "True"))
        for row in read_csv(path)
    ]


def cached_list(path: Path, make: Callable[[], Iterable[Entry]]) -> list[Entry]:
    if not path.exists():
        write_csv(path.with_suffix(".partial"), Entry._fields, make()).rename(path)
    return read_list(path)


def mark(entries: Iterable[Entry], draw: Draw, ids: Collection[str]) -> tuple[list[Entry], np.ndarray, int]:
    """The entries in `ids`, best first; which of them are left-out sources; and how many were left out."""
    truth, listed = positions(draw.truth), positions(draw.catalog)
    left_out = {
        name: [one for one in truth[name] if all(math.dist(one, other) > MATCH_PIXELS for other in listed[name])]
        for name in ids
    }
    total = sum(map(len, left_out.values()))
    ranked, hits = sorted((entry for entry in entries if entry.id in ids), key=lambda entry: -entry.score), []
    for entry in ranked:
        near = [one for one in left_out[entry.id] if math.dist(one, (entry.x, entry.y)) <= MATCH_PIXELS]
        hits.append(bool(near))
        if near:
            left_out[entry.id].remove(near[0])
    return ranked, np.array(hits, bool), total


def recall(entries: Iterable[Entry], draw: Draw, ids: Collection[str], purity: float) -> float:
    """Of the longest head of the list that is at least that pure."""
    _, hits, total = mark(entries, draw, ids)
    found = np.cumsum(hits)
    return float(found[found >= purity * np.arange(1, len(hits) + 1)].max(initial=0) / total)
