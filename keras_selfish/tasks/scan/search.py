"""The search of one pair of frames, block by block."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from keras_selfish import console
from keras_selfish.data.splits import random_stream
from keras_selfish.errors import InputError
from keras_selfish.files import Arrays
from keras_selfish.sky.files.fits import Image
from keras_selfish.sky.sources import injection
from keras_selfish.sky.subtraction import psf
from keras_selfish.sky.subtraction.psf import Psf, stamps
from keras_selfish.tasks.scan import judge
from keras_selfish.tasks.scan.field import Detections, Field, Plane, nearest, shared_objects

SHOWN_RADIUS = 16
_BLOCK, _MARGIN, _MIDDLE = 700, 48, 1200
_SMALLEST_SIDE = 48
_LEAST_OWN_STARS = 10
_TRAINING, _ARTEFACTS, _TESTING = 2500, 1200, 1000  # added to a frame of any size
_WITH_RUN = 120  # of each of the first and last, since a run's networks are slower than a forest
_RUN_SNR = 4.0
_ARTEFACT_SCORE = 0.01  # the most for a sharp detection
Window = tuple[slice, slice]


@dataclass(frozen=True)
class Reader:
    """A finished run, as a judge of cutouts."""

    shape: tuple[int, int]  # of its cutouts
    fwhm: float  # of their sources
    strengths: Callable[[np.ndarray, np.ndarray], np.ndarray]  # pairs (K, H, W, 2) and a place in each -> (K,)


def search(science: Image, template: Image, name: str, purity: float, reader: Reader | None, seed: int) -> Arrays:
    found = search_frames(science, template, name, reader, seed)
    accepted = judge.accept(found["score"], purity)
    least = min(found["score"][accepted].min(initial=1), purity)
    return {key: values for key, values in found.items() if values.ndim and "/" not in key} | {
        "accepted": accepted,
        "injected/snr": found["injected/snr"],
        "injected/found": found["injected/score"] >= least,
        "psf": np.array([found["fwhm"], found["psf_stars"]]),
        "sky_error": found["sky_error"],
    }


def search_frames(science: Image, template: Image, name: str, reader: Reader | None, seed: int) -> Arrays:
    """A column for each property of the candidates, best first; and, under `injected/`, of the sources that test it."""
    shape = science.pixels.shape
    if min(shape) < _SMALLEST_SIDE:
        raise InputError(
            f"{name} has a side of under {_SMALLEST_SIDE} pixels. List such cutouts in a table, for predict."
        )
    whole = _middle_field(science, template, name)
    usable = np.count_nonzero(np.isfinite(science.pixels) & np.isfinite(template.pixels))
    parts: dict[str, list[Arrays]] = {kind: [] for kind in ("own", "swapped", "artefacts", "training", "testing")}
    trials, blocks, stars = [], list(_blocks(shape)), []
    planes = np.full((3, *shape), np.nan, np.float32)
    with console.progress(f"Searching {name}", len(blocks), "blocks") as bar:
        for number, (window, core) in enumerate(blocks):
            if field := whole if len(blocks) == 1 else _block_field(science, template, window, whole):
                block = _Block(field, window, core, shape, reader, random_stream(seed, "scan", number))
                for plane, part in zip(planes, field.planes(), strict=True):
                    plane[window][core] = part[core]
                stars.append(block.stars())
                share = np.count_nonzero(block.searched) / usable
                parts["own"].append(block.describe(block.own, shown=True))
                parts["swapped"].append(block.describe(field.detect(sign=-1), swapped=True))
                parts["artefacts"] += block.artefacts(0 if reader else round(share * _ARTEFACTS))
                parts["training"] += block.sources(math.ceil(share * (_WITH_RUN if reader else _TRAINING)), True)[0]
                detected, given = block.sources(math.ceil(share * (_WITH_RUN if reader else _TESTING)), False)
                parts["testing"] += detected
                trials += given
            bar.update()
    if not parts["training"]:
        raise InputError(f"{name} has too few pixels that are usable in both frames.")
    found = {kind: _joined(its or [parts["own"][0]], bool(its)) for kind, its in parts.items()}
    own, testing = found["own"], found["testing"]
    injected, swapped, own_ranks, test_ranks = _ranks(found, reader, seed)
    slope, offset = judge.calibrate(injected, swapped[~found["swapped"]["sharp"]], own_ranks[~own["sharp"]])
    own["score"], test_scores = (
        np.minimum(expit(slope * ranks + offset), np.where(its["sharp"], _ARTEFACT_SCORE, 1))
        for ranks, its in ((own_ranks, own), (test_ranks, testing))
    )
    order = np.lexsort((-own["flux"] / own["flux_err"], -own["score"]))
    own = {key: values[order] for key, values in own.items() if key not in ("features", "cutout", "place")}
    tested = np.concatenate(trials)
    scores = dict(zip(testing["truth"], test_scores, strict=True))
    prior = logit((own["score"].sum() + 1) / (len(own["score"]) + 2))
    figures = {
        "fwhm": whole.psf.fwhm,
        "psf_stars": whole.psf.stars,
        "sky_error": whole.sky_error * whole.science.noise,
        "shot": whole.science.shot * whole.science.noise * 1.3,
        "template_share": 1 - whole.science_share,
        "flux_ratio": whole.matching.flux_ratio * whole.science.noise / whole.template.noise,
        "flux_floor": 0.01,
        "prior_log_odds": prior,
    }
    return (
        own
        | {"log_ratio": logit(own["score"].clip(1e-9, 1 - 1e-9)) - prior}
        | {"injected/snr": tested, "injected/score": np.array([scores.get(one, 0.0) for one in tested])}
        | dict(zip(("planes/flux", "planes/flux_err", "planes/difference"), planes, strict=True))
        | _joined(stars, True)
        | {key: np.array(value) for key, value in figures.items()}
    )


class _Block:
    """Its `core` is the part that no other block searches."""

    def __init__(
        self,
        field: Field,
        window: Window,
        core: Window,
        frame: tuple[int, ...],
        reader: Reader | None,
        rng: np.random.Generator,
    ) -> None:
        self.field, self._reader, self._rng, self._frame = field, reader, rng, np.array(frame[::-1])
        self._corner, self._core = np.array([window[1].start, window[0].start]), np.zeros_like(field.usable)
        self._core[core] = True
        self.searched = self._core & field.usable
        self.own, hosts = field.detect(), field.hosts()
        self._hosts = hosts[self._is_inside(hosts)]

    def describe(
        self, found: Detections, added: np.ndarray | None = None, swapped: bool = False, shown: bool = False
    ) -> Arrays:
        field, places = self.field, found.positions + self._corner
        edge = np.minimum(places, self._frame - 1 - places).min(axis=1) < field.psf.fwhm
        columns = {"position": places, "features": found.features, "edge": edge, **found.flags}
        columns |= {"flux": found.flux * field.science.noise, "flux_err": found.error * field.science.noise}
        columns["host_flux"] = stamps(field.host, found.positions, 0)[:, 0, 0] * field.science.noise
        kept = self._is_inside(found.positions) & (found.flux / found.error >= (_RUN_SNR if self._reader else 0))
        columns, positions = {key: values[kept] for key, values in columns.items()}, found.positions[kept]
        science = field.science.pixels if added is None else field.science.pixels + added
        pair = [science * field.usable, field.template.pixels * field.usable]
        if shown:
            pair_shown = [pair[0], pair[1] * field.matching.flux_ratio]
            columns["shown"] = (
                np.stack([stamps(one, positions, SHOWN_RADIUS) for one in pair_shown], -1).clip(-6e4, 6e4).astype("f2")
            )
        if self._reader:
            columns["cutout"], columns["place"] = self._cutouts(pair[:: -1 if swapped else 1], positions, self._reader)
        return columns

    def stars(self) -> Arrays:
        field = self.field
        places = shared_objects(field.science, field.template)
        places = places[self._is_inside(places)]
        models = np.reshape([field.psf.stamp(9, *(one - np.rint(one))) for one in places], (-1, 19, 19))
        norms = np.square(models).sum(axis=(1, 2))
        flux = (stamps(field.science.pixels, places, 9) * models).sum(axis=(1, 2)) / norms * field.science.noise
        return {
            "stars/position": places + self._corner,
            "stars/flux": flux,
            "stars/flux_err": field.science.noise / np.sqrt(norms),
        }

    def sources(self, count: int, for_training: bool) -> tuple[list[Arrays], list[np.ndarray]]:
        """The detections of injected sources, each with the S/N that it was given as `truth`; and all those S/N."""
        field, rng, found, given = self.field, self._rng, [], []
        for positions in self._passes(count):
            bright = rng.random(len(positions)) < 0.25
            low, high = (np.where(bright, 20, 4.5), np.where(bright, 500, 20)) if for_training else (3, 50)
            snr, added = (
                np.exp(rng.uniform(np.log(low), np.log(high), len(positions))),
                np.zeros_like(field.science.pixels),
            )
            for position, flux in zip(positions, snr * field.error_at(positions), strict=True):
                shape = injection.varied(field.psf, rng) if for_training else field.psf
                injection.add_source(added, shape, position, flux, field.science.shot, rng)
            columns = self.describe(field.detect(added, positions), added)
            source = nearest(positions + self._corner, columns["position"], max(2, field.psf.fwhm / 2))
            found.append(
                {key: values[source >= 0] for key, values in columns.items()} | {"truth": snr[source[source >= 0]]}
            )
            given.append(snr)
        return found, given

    def artefacts(self, count: int) -> list[Arrays]:
        found = []
        for positions in self._passes(count):
            added = np.zeros_like(self.field.science.pixels)
            for position in positions:
                injection.add_artefact(added, self.field.psf, position, self._rng)
            columns = self.describe(self.field.detect(added, positions))
            # The frame's own detections may be real, and must not be learnt as artefacts.
            made = nearest(self.own.positions + self._corner, columns["position"], self.field.psf.fwhm) < 0
            found.append({key: values[made] for key, values in columns.items()})
        return found

    def _passes(self, count: int) -> Iterator[np.ndarray]:
        """Places for `count` things in all, far enough apart in each pass not to touch."""
        fwhm = self.field.psf.fwhm
        spacing = max(7 * fwhm, 22, max(self._reader.shape) if self._reader else 0)
        room = max(1, round(np.count_nonzero(self.searched) / (3 * spacing**2)))
        for _ in range(min(40, math.ceil(count / room))):
            positions = injection.places(self.searched, self._hosts, spacing, fwhm, min(count, room), self._rng)
            count -= len(positions)
            yield positions

    def _cutouts(self, pair: list[np.ndarray], positions: np.ndarray, reader: Reader) -> tuple[np.ndarray, np.ndarray]:
        """Binned until sources are about as wide as the run's, and off centre as the run's were."""
        binning, (height, width) = max(1, round(self.field.psf.fwhm / reader.fwhm - 0.2)), reader.shape
        radius = binning * max(height, width) // 2 + 1
        centres = np.rint(positions + self._rng.uniform(-0.3, 0.3, positions.shape) * radius)
        cut = np.stack([stamps(one, centres, radius)[:, : binning * height, : binning * width] for one in pair], -1)
        binned = cut.reshape(len(cut), height, binning, width, binning, 2).sum(axis=(2, 4)) / binning
        return binned, (positions - centres + radius + 0.5) / binning - 0.5

    def _is_inside(self, positions: np.ndarray) -> np.ndarray:
        return stamps(self._core, positions, 0)[:, 0, 0]


def _ranks(found: dict[str, Arrays], reader: Reader | None, seed: int) -> list[np.ndarray]:
    """Of the training sources, the swapped detections, the frame's own, and the testing sources."""
    sets = [found[kind] for kind in ("training", "swapped", "own", "testing")]
    if reader:
        strengths = reader.strengths(*(np.concatenate([one[key] for one in sets]) for key in ("cutout", "place")))
        ranks = np.split(2 * np.log(strengths + 0.02) + 3, np.cumsum([len(one["flux"]) for one in sets])[:-1])
    else:
        injected, swapped, own, testing = (one["features"] for one in sets)
        ranks = judge.rank_by_forest(
            injected, np.concatenate([swapped, found["artefacts"]["features"]]), own, testing, seed
        )
        ranks[1] = ranks[1][: len(swapped)]
    # No judge can be surer than its examples allow, but noise never makes a bright source of the right shape.
    brightness = (np.log(np.clip(one["flux"] / one["flux_err"] / 5, 1, 5)) for one in sets)
    return [rank + 2 * expit(rank) ** 4 * its for rank, its in zip(ranks, brightness, strict=True)]


def _middle_field(science: Image, template: Image, name: str) -> Field:
    """It gives the PSF and the kernel for blocks with too few stars of their own."""
    margins = [max(0, length - _MIDDLE) // 2 for length in science.pixels.shape]
    lines, columns = (
        slice(margin, length - margin) for margin, length in zip(margins, science.pixels.shape, strict=True)
    )
    for window in [(lines, columns), *(window for window, _ in _blocks(science.pixels.shape))]:
        planes = Plane.cut(science, window), Plane.cut(template, window)
        objects = shared_objects(*planes)
        if first := psf.measure(planes[0].pixels, planes[0].usable, objects):
            break
    else:
        raise InputError(f"{name} and its template share no star or galaxy, so they cannot be matched.")
    if not first.stars and psf.NARROWEST <= science.exposure.fwhm <= psf.WIDEST:
        first = Psf(science.exposure.fwhm)
    if not first.stars:
        console.warn(
            f"{name} has too few stars to measure the PSF. Its FWHM is taken as {first.fwhm:.1f} pixels, so fluxes "
            "are rough."
        )
    broadening = psf.broadening(planes[0].pixels, planes[1].pixels, planes[0].usable & planes[1].usable, objects)
    return Field(*planes, first, broadening, objects, None)


def _block_field(science: Image, template: Image, window: Window, whole: Field) -> Field | None:
    planes = Plane.cut(science, window), Plane.cut(template, window)
    if np.count_nonzero(planes[0].usable & planes[1].usable) < _SMALLEST_SIDE**2:
        return None
    objects, its_psf = shared_objects(*planes), whole.psf
    if science.pixels.size > _MIDDLE**2:
        own = psf.measure(planes[0].pixels, planes[0].usable, objects)
        its_psf = own if own and own.stars >= _LEAST_OWN_STARS else its_psf
    noise_ratio = (whole.science.noise / planes[0].noise) / (whole.template.noise / planes[1].noise)
    return Field(
        *planes,
        its_psf,
        whole.broadening,
        objects,
        dataclasses.replace(whole.matching, on_template=whole.matching.on_template * noise_ratio),
    )


def _blocks(shape: tuple[int, ...]) -> Iterator[tuple[Window, Window]]:
    """Each block's window on the frame, and its core within that window."""

    def along(length: int) -> list[tuple[slice, slice]]:
        edges = np.linspace(0, length, math.ceil(length / _BLOCK) + 1).round().astype(int).tolist()
        outer = [(max(0, low - _MARGIN), low, high) for low, high in itertools.pairwise(edges)]
        return [
            (slice(start, min(length, high + _MARGIN)), slice(low - start, high - start)) for start, low, high in outer
        ]

    for (lines, core_lines), (columns, core_columns) in itertools.product(*map(along, shape)):
        yield (lines, columns), (core_lines, core_columns)


def _joined(parts: list[Arrays], filled: bool) -> Arrays:
    return {key: np.concatenate([part[key] for part in parts])[: None if filled else 0] for key in parts[0]}
