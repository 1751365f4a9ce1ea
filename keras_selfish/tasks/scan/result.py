"""From searched nights to one list: calibrate, gather objects, score, accept, apply verdicts and measure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import some
from keras_selfish.labels.base import WITHDRAW, Verdict
from keras_selfish.sky.catalogs.known import KnownSources
from keras_selfish.sky.catalogs.places import Targets
from keras_selfish.sky.catalogs.reference import ReferenceStars
from keras_selfish.sky.sources import flags
from keras_selfish.tasks.maps.discoveries import Discoveries, in_table
from keras_selfish.tasks.scan import judge, stars, verdicts
from keras_selfish.tasks.scan.night import Night, on_sky, places_of_rows
from keras_selfish.tasks.scan.objects import Objects
from keras_selfish.tasks.scan.photometry import Photometry
from keras_selfish.tasks.scan.zero_points import calibrate


@dataclass(frozen=True)
class Choices:
    """What shapes the list, and needs no frame to be searched again."""

    purity: float
    arcsec: float
    zero_point: float | None = None
    catalog: KnownSources | None = None  # these are left out of the list
    veto: KnownSources | None = None  # and these are flagged
    reference: ReferenceStars | None = None
    targets: Targets | None = None


@dataclass(frozen=True)
class LightCurve:
    """Of an accepted object, or of a target."""

    label: str  # an object's `group`, or a target's name
    name: str
    ra: float
    dec: float
    points: list[dict[str, Any]]  # by column of photometry.csv, in order of time
    sighted: tuple[str, ...] = ()  # the frames in which the search found it; none for a target
    verdict: str = ""
    vetoed: bool = False


def gather(nights: Sequence[Night]) -> tuple[list[Night], Objects]:
    """The nights in order of time, with their stars aligned, and their objects."""
    ordered = sorted(nights, key=lambda night: np.nan_to_num(night.number("mjd"), nan=math.inf))
    for template in {night.template for night in nights}:
        stars.align([night for night in ordered if night.template == template])
    return ordered, Objects.gather(ordered)


class ScanResult:
    def __init__(self, nights: Sequence[Night], choices: Choices, log: Sequence[Verdict]) -> None:
        self.choices = choices
        self.nights, self.objects = gather(nights)
        self.calibration = calibrate(self.nights, choices.reference, choices.zero_point, choices.arcsec)
        self.scores = self.objects.scores(self.nights, self.calibration.scales)
        self.names = verdicts.names_of(self.objects, self.nights)

        known = self._catalogued()
        ranked = np.lexsort((-self.objects.total_snr, -self.scores))
        ranked = ranked[~known[ranked]]
        self.accepted = np.zeros(len(self.objects), bool)
        self.accepted[ranked] = judge.accept(self.scores[ranked], choices.purity)
        if all("accepted" in night.found for night in self.nights):  # an earlier release made the list
            found = self.objects.sightings
            chosen = [
                self.nights[night].found["accepted"][row]
                for night, row in zip(found["night"], found["row"], strict=True)
            ]
            self.accepted = (np.bincount(found["object"], chosen, len(self.objects)) > 0) & ~known
        self.least_score = float(self.scores[self.accepted].min(initial=choices.purity))
        self.catalogued = int((known & (self.scores >= self.least_score))[self.objects.sightings["object"]].sum())

        actions, lost = verdicts.standing(log, self.objects, self.nights)
        self.verdicts = {index: action for index, action in actions.items() if action != WITHDRAW and not known[index]}
        for index, action in self.verdicts.items():
            self.accepted[index] = action == verdicts.ACCEPT
        if lost:
            console.warn(
                f"You accepted {some(lost)}, where these frames have no candidate. --targets measures a place."
            )
        self.listed = ranked[np.argsort(~self.accepted[ranked], kind="stable")]  # objects, best first
        self.groups = np.zeros(len(self.objects), int)
        self.groups[self.listed] = 1 + np.arange(len(self.listed))

    @cached_property
    def rows(self) -> np.ndarray:
        """The sighting in each row of the table. An object's clearest comes first."""
        found = self.objects.sightings
        groups = self.groups[found["object"]]
        order = np.lexsort((-found["snr"], found["score"] < 0.5, groups))
        return order[groups[order] > 0]

    @cached_property
    def first_rows(self) -> np.ndarray:
        """For each listed object."""
        return np.unique(self.table.columns["group"], return_index=True)[1]

    @cached_property
    def table(self) -> Discoveries:
        values = {name: column[self.rows] for name, column in self.objects.sightings.items()}
        owner, night, frame_scores = values["object"], values["night"], values["score"]

        def of_night(cells: Any) -> np.ndarray:
            return np.array(cells)[night]

        values["x"], values["y"] = values["frame_x"], values["frame_y"] = values["position"].T
        values["ra"], values["dec"] = on_sky(values["place"]).T
        values |= {name: of_night([one.found[name] for one in self.nights]) for name in ("mjd", "band")}
        values |= {
            "id": of_night([one.name for one in self.nights]),
            "zero_point": of_night(self.calibration.zero_points),
            "scale": of_night(self.calibration.scales),
            "score": self.scores[owner],
            "accepted": self.accepted[owner],
            "group": self.groups[owner],
            "verdict": np.array([self.verdicts.get(index, "") for index in owner.tolist()], str),
        }
        marks = {name: values[name] for name in flags.NAMES if name in values}
        if self.choices.veto:
            marks["veto"] = in_table(self.choices.veto, self.choices.arcsec, values)
        sizes = of_night([math.degrees(one.pixel) if one.is_on_sky else math.nan for one in self.nights])
        further = {"name": np.array(self.names, str)[owner], "frame_score": frame_scores.astype(float)}
        return Discoveries.of(values, marks, sizes, further)

    def photometry(self, objects: np.ndarray) -> Photometry:
        return Photometry.measure(self.nights, self.calibration, self.objects, self.objects.places[objects], objects)

    @cached_property
    def light_curves(self) -> list[LightCurve]:
        """Of the accepted objects, best first, and then of the targets."""
        chosen = self.listed[self.accepted[self.listed]]
        measured, columns, curves = self.photometry(chosen), self.table.columns, []
        for row, (index, (ra, dec)) in enumerate(
            zip(chosen, on_sky(self.objects.places[chosen]).tolist(), strict=True)
        ):
            lines = self.table.objects[row + 1]
            sighted = tuple(columns["id"][line] for line in lines)
            vetoed = any("veto" in columns["flags"][line] for line in lines)
            points, verdict = measured.points(row, self.nights), self.verdicts.get(index, "")
            curves.append(LightCurve(str(row + 1), self.names[index], ra, dec, points, sighted, verdict, vetoed))
        return curves + (self._of_targets(self.choices.targets) if self.choices.targets else [])

    def _of_targets(self, targets: Targets) -> list[LightCurve]:
        places = places_of_rows(targets.pixels, targets.sky, max(self.nights, key=lambda night: night.is_on_sky))
        placed = np.isfinite(places[:, 0])
        places, own = places[placed], np.full(placed.sum(), -1)
        measured = Photometry.measure(self.nights, self.calibration, self.objects, places, own)
        if not placed.all():
            console.warn(f"The frames have no WCS, so {some(targets.names[~placed])} of {targets.path} need x and y.")
        names, covered = targets.names[placed].tolist(), measured.covered.sum(axis=1) > 0
        if not covered.all():
            console.warn(f"{targets.path}: no frame covers {some(targets.names[placed][~covered])}.")
        return [
            LightCurve(names[row], names[row], ra, dec, measured.points(row, self.nights))
            for row, (ra, dec) in enumerate(on_sky(places).tolist())
            if covered[row]
        ]

    def _catalogued(self) -> np.ndarray:
        if not (catalog := self.choices.catalog):
            return np.zeros(len(self.objects), bool)
        sky, no_times = on_sky(self.objects.places), np.full(len(self.objects), np.nan)
        return catalog.holds(sky, self.objects.of_best("position"), no_times, self.choices.arcsec)
