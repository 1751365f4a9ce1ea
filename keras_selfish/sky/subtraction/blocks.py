"""Subtracting a pair of frames block by block. Each block checks itself, and borrows from the others what it lacks."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from keras_selfish import console
from keras_selfish.errors import InputError
from keras_selfish.sky.files.fits import Image
from keras_selfish.sky.images.heatmaps import find_peaks
from keras_selfish.sky.subtraction import kernel, stars
from keras_selfish.sky.subtraction.difference import Difference
from keras_selfish.sky.subtraction.filters import sample
from keras_selfish.sky.subtraction.kernel import Matching
from keras_selfish.sky.subtraction.plane import Plane, Window
from keras_selfish.sky.subtraction.psf import NARROWEST, stamps
from keras_selfish.sky.subtraction.psf_model import WIDEST, PsfModel

SMALLEST_SIDE = 48
_SIDE, _MARGIN = 1100, 48
_LEAST_OWN_STARS, _LEAST_OWN_OBJECTS = 5, 10
_POOR_RESIDUAL, _FAILED_RESIDUAL = 0.1, 0.35  # share of the objects' light that is left over
_FAILED_NOISE = 2.0  # times what the two skies explain
_LEAST_VANISHED, _FAILED_VANISHED = 6, 0.3
_UNEVEN_RATIO = 0.1


@dataclass(frozen=True)
class Block:
    window: Window  # on the frame
    core: Window  # within the window: the part that no other block searches
    difference: Difference
    stars: np.ndarray  # (K, 2) in the window


@dataclass(frozen=True)
class _Fit:
    window: Window
    core: Window
    objects: np.ndarray
    stars: np.ndarray
    shot: float
    units: float  # the science frame's noise over the template's
    psf: PsfModel | None = None
    matching: Matching | None = None

    @property
    def corner(self) -> np.ndarray:
        return np.array([self.window[1].start, self.window[0].start])

    @property
    def middle(self) -> np.ndarray:
        return np.array([one.start + one.stop - 1 for one in self.window[::-1]]) / 2


class Subtraction:
    """Raises `InputError` for a pair that cannot be subtracted, and warns of a part of it that cannot."""

    def __init__(self, science: Image, template: Image, name: str) -> None:
        self._images, self._name = (science, template), name
        self._latest: tuple[Window, Plane, Plane] | None = None
        if min(science.pixels.shape) < SMALLEST_SIDE:
            raise InputError(
                f"{name} has a side of under {SMALLEST_SIDE} pixels. List such cutouts in a table, for predict."
            )
        shared = np.isfinite(science.pixels) & np.isfinite(template.pixels)
        self.area = int(np.count_nonzero(shared))
        windows = [one for one in _windows(shared.shape) if np.count_nonzero(shared[one[0]]) >= SMALLEST_SIDE**2 / 2]
        if not windows:
            raise InputError(f"{name} has too few pixels that are usable in both frames.")
        if np.array_equal(science.pixels, template.pixels, equal_nan=True):
            raise InputError(f"{name} has the same pixels as its template.")
        self._fits = [self._fit(*one) for one in windows]
        self._donors = [fit for fit in self._fits if fit.matching]
        if not self._donors:
            raise InputError(f"{name} and its template share no star or galaxy: it may be clouded out.")
        widths = [fit.psf.fwhm for fit in self._donors if fit.psf]
        if np.median(widths) > WIDEST:
            raise InputError(
                f"{name} has no object narrower than {WIDEST:g} pixels: it may be clouded or out of focus."
            )
        if not any(fit.psf and fit.psf.stars for fit in self._fits):
            console.warn(
                f"{name} has too few stars to measure the PSF. Its FWHM is taken as {np.median(widths):.1f} pixels, so "
                "fluxes are rough."
            )

    def __len__(self) -> int:
        return len(self._fits)

    def __iter__(self) -> Iterator[Block]:
        faults, residuals = [], []
        ratios: list[float] = []
        for fit in self._fits:
            difference, fault = self._subtract(fit)
            if fault:
                faults.append((fit.window, fault))
                continue
            ratios += list(np.quantile(difference.scales, [0.05, 0.95]) * difference.matching.flux_ratio * fit.units)
            residuals.append(difference.residual_share)
            yield Block(fit.window, fit.core, difference, fit.stars)
        if not ratios:
            raise InputError(f"The subtraction of {self._name} failed: {faults[0][1]}.")
        for (lines, columns), fault in faults:
            place = f"x {columns.start} to {columns.stop - 1}, y {lines.start} to {lines.stop - 1}"
            console.warn(f"{self._name} was not searched at {place}, where the subtraction failed: {fault}.")
        if max(residuals) > _POOR_RESIDUAL:
            console.warn(
                f"{self._name} subtracts poorly: about {max(residuals):.0%} of an object's light is left over, so "
                "sources on bright hosts may be missed."
            )
        if (uneven := max(ratios) / min(ratios) - 1) > _UNEVEN_RATIO:
            console.warn(
                f"The flux ratio of {self._name} to its template changes by {uneven:.0%} across the frame, as under "
                "patchy cloud. One zero point does not hold for all of it."
            )

    def _planes(self, window: Window) -> tuple[Plane, Plane]:
        if not self._latest or self._latest[0] != window:
            self._latest = window, Plane.cut(self._images[0], window), Plane.cut(self._images[1], window)
        return self._latest[1:]

    def _fit(self, window: Window, core: Window) -> _Fit:
        science, template = self._planes(window)
        objects, units = stars.shared_objects(science, template), science.noise / template.noise
        if not np.isfinite(objects.errors).any():
            return _Fit(window, core, objects.positions, objects.positions[:0], science.shot, units)
        psf, places, shot = stars.measure_psf(science, objects)
        if not psf.stars and NARROWEST <= (stated := self._images[0].exposure.fwhm) <= WIDEST:
            psf = PsfModel.guessed(stated, psf.frame)
        usable, broadening = science.usable & template.usable, stars.broadening(objects, template)
        broadening = min(broadening, 1.5 * WIDEST / psf.fwhm)
        matching = kernel.match(science.pixels, template.pixels, usable, objects.positions, psf.fwhm, broadening)
        return _Fit(window, core, objects.positions, places, shot, units, psf, matching)

    def _subtract(self, fit: _Fit) -> tuple[Difference, str]:
        """With its own kernel or a neighbour's, whichever passes first; and else what is wrong."""
        science, template = self._planes(fit.window)
        science = dataclasses.replace(science, shot=fit.shot)
        nearby = sorted(self._donors, key=lambda other: math.dist(other.middle, fit.middle))
        source = max(nearby, key=lambda other: min(other.psf.stars if other.psf else 0, _LEAST_OWN_STARS))
        assert source.psf
        psf = (
            source.psf
            if source is fit
            else source.psf.moved((fit.middle - source.corner).clip(0, source.psf.frame[::-1]), science.pixels.shape)
        )
        for donor in sorted(nearby, key=lambda other: -min(len(other.objects), _LEAST_OWN_OBJECTS))[:2]:
            assert donor.matching
            scaled = donor.matching.on_template * donor.units / fit.units
            matching = dataclasses.replace(donor.matching, on_template=scaled)
            difference = Difference(science, template, psf, matching, fit.objects)
            if not (fault := _fault(difference)):
                break
        return difference, fault


def _fault(difference: Difference) -> str:
    if difference.residual_share > _FAILED_RESIDUAL:
        return "the stars do not cancel"
    gone, bright = _vanished(difference)
    if gone >= max(_LEAST_VANISHED, _FAILED_VANISHED * bright):
        return f"{gone} of the template's {bright} bright objects are not where they should be"
    if not (excess := difference.excess_noise()) < _FAILED_NOISE:
        return f"the difference is {excess:.1f} times as noisy as the two frames explain"
    return ""


def _vanished(difference: Difference) -> tuple[int, int]:
    """How many of the template's bright objects have lost most of their light, and how many there are."""
    peaks = find_peaks(difference.static.flux / difference.noise, 15, math.ceil(difference.matching.fwhm))[0]
    peaks = peaks[stamps(difference.usable, peaks, 2).all(axis=(1, 2))][:300]
    gone = sample(difference.change.flux, peaks) < -0.6 * sample(difference.static.flux, peaks)
    if gone.sum() >= _LEAST_VANISHED and not gone.all():  # cosmic rays vanish too, but are narrower
        widths = stars.measure_widths(difference.template, peaks).widths
        gone = gone[widths > 0.85 * np.quantile(widths[~gone], 0.25)]
    return int(gone.sum()), len(gone)


def _windows(shape: tuple[int, ...]) -> Iterator[tuple[Window, Window]]:
    """Each block's window on the frame, and its core within that window."""

    def along(length: int) -> list[tuple[slice, slice]]:
        edges = np.linspace(0, length, math.ceil(length / _SIDE) + 1).round().astype(int).tolist()
        outer = [(max(0, low - _MARGIN), low, high) for low, high in itertools.pairwise(edges)]
        return [
            (slice(start, min(length, high + _MARGIN)), slice(low - start, high - start)) for start, low, high in outer
        ]

    for (lines, core_lines), (columns, core_columns) in itertools.product(*map(along, shape)):
        yield (lines, columns), (core_lines, core_columns)
