"""The search of one pair of frames: subtract, find the peaks, score them, and test all that on injected sources."""

import math
from collections import defaultdict

import numpy as np
from scipy import ndimage
from scipy.special import logit

from keras_selfish import console
from keras_selfish.data.splits import random_stream
from keras_selfish.files import Arrays
from keras_selfish.sky.files.fits import Image
from keras_selfish.sky.sources import injection
from keras_selfish.sky.subtraction.blocks import Block, Subtraction
from keras_selfish.sky.subtraction.filters import sample
from keras_selfish.sky.subtraction.psf import stamps
from keras_selfish.tasks.scan import by_run, judge
from keras_selfish.tasks.scan.by_run import Reader
from keras_selfish.tasks.scan.field import FLUX_FLOOR, Detections, Field, nearest

__all__ = ["SHOWN_RADIUS", "Reader", "search_frames"]

SHOWN_RADIUS = 16
_INJECTED, _MOST_PASSES = 300, 6  # in a frame of any size
_PLANES = ("planes/flux", "planes/flux_err", "planes/difference")


def search_frames(science: Image, template: Image, name: str, reader: Reader | None, seed: int) -> Arrays:
    """A column for each property of the candidates, best first, and the frame's figures, in the science file's unit.

    Under `planes/` are the flux of a point source at each pixel, its error if it is faint, and the difference. A flux
    f adds `shot` × f + (`flux_floor` × f)² to that variance. `stars/` are measured by the same filter, and `injected/`
    are the sources that test the search.
    """
    subtraction = Subtraction(science, template, name)
    planes = {key: np.full(science.pixels.shape, np.nan, np.float32) for key in _PLANES}
    parts: dict[str, list[Arrays]] = defaultdict(list)
    exposures: dict[str, float] = defaultdict(float)
    with console.progress(f"Searching {name}", len(subtraction), "blocks") as bar:
        for number, block in enumerate(subtraction):
            field = Field(block.difference, subtraction.area)
            searched = _Searched(block, field, science.pixels.shape, reader, random_stream(seed, "scan", number))
            for key, plane in zip(_PLANES, searched.planes(), strict=True):
                planes[key][block.window][block.core] = plane[block.core]
            parts["own"].append(searched.describe(field.detect(), shown=True))
            parts["dips"].append(searched.describe(field.detect(sign=-1), swapped=True))
            searched.inject(math.ceil(_INJECTED * searched.pixels.sum() / subtraction.area), parts)
            parts["stars"].append(searched.stars())
            parts["figures"].append(searched.figures())
            parts["saturated"].append({"position": searched.on_frame(field.new_saturated())})
            for cause, exposure in field.exposures(searched.pixels).items():
                exposures[cause] += exposure
            bar.update()
    found = {kind: {key: np.concatenate([one[key] for one in its]) for key in its[0]} for kind, its in parts.items()}
    own, injected = found["own"], found["injected"]
    if reader:
        own_odds, injected_odds = reader.log_odds(own, found["dips"], injected)
    else:
        rates = judge.Rates.fit(own["causes"], found["dips"]["causes"], exposures)
        own_odds, injected_odds = rates.log_odds(own["causes"], own=True), rates.log_odds(injected["causes"], own=False)
    own["score"] = judge.as_scores(own_odds)
    prior = logit((own["score"].sum() + 0.5) / (len(own_odds) + 1))
    own["log_ratio"] = own_odds - prior
    order = np.lexsort((-own["flux"] / own["flux_err"], -own["score"]))
    own = {key: values[order] for key, values in own.items() if key not in ("causes", "cutout", "place")}
    figures = {key: np.array(np.median(values)) for key, values in found["figures"].items()}
    figures |= {"psf_stars": found["figures"]["psf_stars"].sum(), "prior_log_odds": np.array(prior)}
    _warn_of_saturated(name, found["saturated"]["position"], own, float(figures["fwhm"]))
    tested = {"injected/snr": found["tried"]["snr"], "injected/score": np.zeros(len(found["tried"]["snr"]))}
    np.maximum.at(tested["injected/score"], injected["source"], judge.as_scores(injected_odds))
    return own | planes | figures | tested | {f"stars/{key}": values for key, values in found["stars"].items()}


class _Searched:
    """What one block adds to the frame's lists."""

    def __init__(
        self, block: Block, field: Field, frame: tuple[int, ...], reader: Reader | None, rng: np.random.Generator
    ) -> None:
        self._block, self._field, self._reader, self._rng = block, field, reader, rng
        self._difference, self._unit = block.difference, block.difference.science.noise
        self._corner, self._frame = np.array([one.start for one in block.window[::-1]]), np.array(frame[::-1])
        self._core = np.zeros_like(block.difference.usable)
        self._core[block.core] = True
        self.pixels = self._core & block.difference.usable

    def on_frame(self, positions: np.ndarray) -> np.ndarray:
        """Those that are this block's to report."""
        return positions[sample(self._core, positions)] + self._corner

    def planes(self) -> list[np.ndarray]:
        difference = self._difference
        measured = difference.response > 0.25
        planes = (difference.change.flux, measured), (difference.error, measured)
        return [
            np.where(known, plane * self._unit, np.nan)
            for plane, known in (*planes, (difference.change.difference, difference.usable))
        ]

    def figures(self) -> Arrays:
        difference = self._difference
        figures = {
            "fwhm": difference.fwhm,
            "psf_stars": difference.psf.stars * bool(len(self._block.stars)),
            "sky_error": difference.sky_error * self._unit,
            "shot": difference.shot * self._unit,
            "flux_floor": math.hypot(difference.psf.doubt, FLUX_FLOOR),
            "flux_ratio": difference.matching.flux_ratio * self._unit / difference.template.noise,
            "template_share": difference.template_share,
            "residual_share": difference.residual_share,
        }
        return {key: np.array([value]) for key, value in figures.items()}

    def stars(self) -> Arrays:
        difference, places = self._difference, self._block.stars
        whole = stamps(difference.usable, places, math.ceil(difference.fwhm)).all(axis=(1, 2))
        places = places[whole & sample(self._core, places)]
        flux = ndimage.map_coordinates(difference.static.flux + difference.change.flux, places.T[::-1], mode="nearest")
        variance = difference.science_share * difference.sky_error**2 + difference.shot * flux.clip(0)
        error = np.sqrt(variance + np.square(difference.psf.doubt * flux))
        return {"position": places + self._corner, "flux": flux * self._unit, "flux_err": error * self._unit}

    def describe(
        self, found: Detections, added: np.ndarray | None = None, swapped: bool = False, shown: bool = False
    ) -> Arrays:
        difference, places = self._difference, found.positions + self._corner
        edge = np.minimum(places, self._frame - 1 - places).min(axis=1) < difference.fwhm
        fluxes = {"flux": found.flux, "flux_err": found.error, "host_flux": found.host}
        columns = {"position": places, "causes": found.causes, "edge": edge, **found.flags}
        columns |= {key: values * self._unit for key, values in fluxes.items()}
        kept = sample(self._core, found.positions)
        if self._reader:
            kept &= found.flux / found.error >= by_run.LEAST_SNR
        columns, positions = {key: values[kept] for key, values in columns.items()}, found.positions[kept]
        if not (shown or self._reader):
            return columns
        science = difference.science.pixels if added is None else difference.science.pixels + added
        pair = [science * difference.usable, difference.template.pixels * difference.usable]
        if shown:
            both = np.stack([stamps(one, positions, SHOWN_RADIUS) for one in pair], -1)
            columns["shown"] = (both * [1, difference.matching.flux_ratio]).clip(-6e4, 6e4).astype("f2")
        if self._reader:
            columns |= self._reader.cutouts(pair[:: -1 if swapped else 1], positions, difference.fwhm, self._rng)
        return columns

    def inject(self, count: int, parts: dict[str, list[Arrays]]) -> None:
        """Add the sources to `tried`, and their detections to `injected`. Those of one pass do not touch."""
        difference, rng = self._difference, self._rng
        spacing = max(6 * difference.matching.fwhm, 22, max(self._reader.shape) if self._reader else 0)
        room = max(1, round(self.pixels.sum() / (2.5 * spacing**2)))
        shot = difference.science.shot * min(1.0, difference.pixel_noise**2)
        passes = min(_MOST_PASSES, max(1, round(count / room)))
        for _ in range(passes):
            places = injection.places(
                self.pixels, self._field.hosts, spacing, difference.fwhm, min(room, math.ceil(count / passes)), rng
            )
            snr, added = np.exp(rng.uniform(math.log(3), math.log(50), len(places))), np.zeros_like(difference.noise)
            images = difference.psf.images(places, math.ceil(4 * difference.fwhm))
            for place, light, flux in zip(places, images, snr * sample(difference.error, places), strict=True):
                injection.add_light(added, flux * light.clip(0), place, shot, rng)
            columns = self.describe(self._field.detect(difference.with_light(added), places), added)
            source = nearest(places + self._corner, columns["position"], max(2, difference.fwhm / 2))
            earlier = sum(len(one["snr"]) for one in parts["tried"])
            columns["source"] = source + earlier
            parts["injected"].append({key: values[source >= 0] for key, values in columns.items()})
            parts["tried"].append({"snr": snr})


def _warn_of_saturated(name: str, places: np.ndarray, found: Arrays, fwhm: float) -> None:
    missed = places[nearest(found["position"][found["score"] > 0.5], places, fwhm) < 0]
    if len(missed):
        listed = ", ".join(f"({x:.0f}, {y:.0f})" for x, y in missed[:5]) + " and elsewhere" * (len(missed) > 5)
        console.warn(f"{name} is saturated at {listed}, where its template shows nothing as bright. Look there.")
