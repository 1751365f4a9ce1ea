"""A scan's page: one entry for each object, with its clearest sighting and its light curve."""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np

from keras_selfish.data.problems import some
from keras_selfish.labels.base import Verdict
from keras_selfish.report.content import MapEntry, Point, Report
from keras_selfish.sky.images import heatmaps
from keras_selfish.tasks.maps.shown import gallery_places
from keras_selfish.tasks.scan.night import on_sky
from keras_selfish.tasks.scan.result import ScanResult


def report_of(
    result: ScanResult, said: Sequence[str], warnings: Sequence[str], key: str, folder: str, limit: int | None
) -> Report:
    count = len(result.listed)
    ranks = gallery_places(count, int(result.accepted.sum()), limit or count)
    ranks = sorted({*ranks, *(result.groups[list(result.verdicts)] - 1).tolist()})
    measured = result.photometry(result.listed[ranks])
    return Report(
        key,
        said,
        kind="sources",
        about={
            "Frames": some([night.name for night in result.nights], 3),
            "Date": datetime.now().astimezone().strftime("%Y-%m-%d"),
        },
        warnings=warnings,
        candidates=count,
        entries=[_entry(result, rank, measured.points(row, result.nights)) for row, rank in enumerate(ranks)],
        run=folder,
        verdicts=[Verdict(result.names[index], action) for index, action in result.verdicts.items()],
    )


def _entry(result: ScanResult, rank: int, points: list[dict[str, Any]]) -> MapEntry:
    index, line, found = result.listed[rank], int(result.first_rows[rank]), result.objects.sightings
    sighting, row = result.rows[line], result.table.line(line)
    night = result.nights[found["night"][sighting]]
    pair, position = night.found["shown"][found["row"][sighting]].astype(np.float32), found["position"][sighting]
    inside = position - np.rint(position) + len(pair) // 2
    ra, dec = on_sky(result.objects.places[[index]])[0].round(8).tolist()
    record = {"ra": ra, "dec": dec} | {name: row[name] for name in ("flux", "flux_err", "mag", "mjd", "band")}
    facts = result.table.facts(line) | {"Object": str(rank + 1), "Frame": night.name}
    if len(result.nights) > 1:
        facts["Found in"] = f"{result.objects.counts[index]} of {len(points)} frames"
    measured = [point for point in points if math.isfinite(point["flux"])]
    return MapEntry(
        id=result.names[index],
        x=pair,
        given=np.zeros(pair.shape[:2]),
        corrected=heatmaps.render(inside, pair.shape, 1.2),
        position=(float(inside[0]), float(inside[1])),
        score=float(result.scores[index]),
        cube=np.zeros((0, *pair.shape[:2])),
        accepted=bool(result.accepted[index]),
        verdict=result.verdicts.get(index, ""),
        facts=facts,
        record=record,
        photometry=[Point(*(point[name] for name in Point._fields)) for point in measured],
    )
