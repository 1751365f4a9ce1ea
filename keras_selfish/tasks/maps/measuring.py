"""Fluxes and flags of candidates in a data set of cutouts."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.labels.base import Position
from keras_selfish.labels.observations import Observations
from keras_selfish.labels.sources import SourceLabels, nearest
from keras_selfish.settings import MapSettings
from keras_selfish.sky.sources import sightings
from keras_selfish.sky.sources.flux import Cutout, Flux, Seeing, forced_flux, learn_seeing
from keras_selfish.sky.subtraction.psf import stamps
from keras_selfish.tasks.maps.discoveries import Discoveries, vetoes
from keras_selfish.tasks.maps.objects import Listing

_SNR_STEPS = (5, 10, 20)
_ZERO_POINT_ERROR = 0.02  # of the flux ratio that two zero points give
_KNOWN_SCATTER = 0.07  # of a FWHM that a file states, since surveys define it in different ways


def seeing_of(data: Dataset[SourceLabels], rows: np.ndarray | None = None) -> Seeing:
    """From the sources of `rows`, or of all rows."""
    labels = data.labels
    stated = labels.observations.fwhm[labels.observations.fwhm > 0] if labels.observations else np.empty(0)
    usual = Seeing(float(np.median(stated))) if len(stated) else Seeing()
    order = np.random.default_rng(0).permutation(len(labels.rows))
    order = order if rows is None else order[np.isin(labels.rows[order], rows)]
    return learn_seeing((_cutout(data, labels.rows[one], tuple(labels.positions[one])) for one in order), usual)


def seeing_in(labels: SourceLabels, row: int, usual: Seeing) -> Seeing:
    stated = labels.observations.fwhm[row] if labels.observations else math.nan
    return dataclasses.replace(usual, fwhm=float(stated), scatter=_KNOWN_SCATTER) if stated > 0 else usual


def measure(data: Dataset[SourceLabels], row: int, position: Position, usual: Seeing) -> Flux:
    """By the fit of the two images, which gives the flags. `photometry` then gives the best flux."""
    return _cutout(data, row, position).measure(_with_ratio(data.labels, row, usual))


def photometry(data: Dataset[SourceLabels], row: int, position: Position, usual: Seeing, found: Flux) -> Flux:
    seen = data.labels.observations
    if seen and (forced := _on_difference(seen, row, position)):
        return dataclasses.replace(found, value=forced[0], error=forced[1])
    return _cutout(data, row, position).on_lone_host(found, _with_ratio(data.labels, row, usual))


def _with_ratio(labels: SourceLabels, row: int, usual: Seeing) -> Seeing:
    seeing, ratio = seeing_in(labels, row, usual), labels.observations.flux_ratio(row) if labels.observations else 0
    return dataclasses.replace(seeing, ratio=ratio, ratio_scatter=_ZERO_POINT_ERROR * ratio) if ratio > 0 else seeing


def _on_difference(seen: Observations, row: int, position: Position) -> tuple[float, float] | None:
    """A survey knows its PSFs from a whole frame of stars, which no fit to one cutout can equal."""
    if seen.difference is None or seen.psf is None:
        return None
    rows = np.array([row])
    difference, psf = seen.difference[rows][0], seen.psf[rows][0]
    if not (difference.any() and psf.any()):
        return None
    # The survey's centroid is better than a heat map's peak, which on a dipole lies on the bright lobe.
    if seen.anchor is not None and math.dist(own := tuple(seen.anchor[row, :2]), position) <= max(
        2, seen.fwhm[row] / 2
    ):
        position = own
    variance = np.ones_like(difference) if seen.variance is None else seen.variance[rows][0]
    of_template = np.nan_to_num(seen.flux_ratio(row)) ** 2
    return forced_flux(difference, np.where(variance > 0, variance, 1) + of_template, psf, position)


def discoveries(
    data: Dataset[SourceLabels], found: Listing, flux_of: Callable[[int, Position], Flux], settings: MapSettings
) -> Discoveries:
    labels, rows = data.labels, np.array([one.row for one in found.candidates], int)
    positions = np.reshape([one.position for one in found.candidates], (-1, 2))
    values, marks = _measured(data, rows, positions, [flux_of(one.row, one.position) for one in found.candidates])
    sky, pixel_sizes = sightings.locate(labels, rows, positions)
    values |= {"id": data.ids[rows], "x": positions[:, 0], "y": positions[:, 1], "ra": sky[:, 0], "dec": sky[:, 1]}
    values |= {
        "score": found.scores,
        "accepted": found.accepted,
        "group": sightings.group(labels, rows, sky, pixel_sizes),
    }
    values["verdict"] = np.array([one.verdict for one in found.candidates], str)
    own = labels.observations.columns if labels.observations else {}
    marks |= vetoes(settings.veto_table, settings.veto_arcsec, values)
    return Discoveries.of(values, marks, pixel_sizes, {name: cells[rows] for name, cells in own.items()})


def catalogue_completeness(
    data: Dataset[SourceLabels], flux_of: Callable[[int, Position], Flux]
) -> tuple[list[str], dict[str, Any]]:
    """How many of gold's sources the catalogue held, by their S/N."""
    labels, before = data.labels, data.labels.before_check
    snr, held = [], []
    for row in np.unique(before[:, 0]).astype(int).tolist():
        listed = [(x, y) for x, y in before[before[:, 0] == row, 1:].tolist()]
        for position in labels.of_row(row):
            snr.append((flux := flux_of(row, position)).value / flux.error)
            held.append(nearest(listed, position) is not None)
    if not held:
        return [], {}
    which, bins, parts = np.digitize(snr, _SNR_STEPS), [], []
    for place, (low, high) in enumerate(zip((None, *_SNR_STEPS), (*_SNR_STEPS, None), strict=True)):
        count, found = int(np.sum(which == place)), int(np.sum(np.array(held)[which == place]))
        bins.append({"snr": [low, high], "sources": count, "catalogued": found})
        span = f"under {high}" if low is None else f"over {low}" if high is None else f"{low} to {high}"
        parts += [f"{found:,} of {count:,} at S/N {span}"] * bool(count)
    return [f"Of the sources in gold, the catalogue held {', '.join(parts)}."], {"catalogue_completeness": bins}


def _measured(
    data: Dataset[SourceLabels], rows: np.ndarray, positions: np.ndarray, fluxes: Sequence[Flux]
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The measured columns of the list, and its flags. A run of format 1 did not keep its files' units or dates."""
    labels, seen, unknown = data.labels, data.labels.observations, np.full(len(rows), np.nan)
    values, errors, widths = (
        np.array([getattr(one, name) for one in fluxes], float) for name in ("value", "error", "fwhm")
    )
    noise = seen.noise[rows] if seen else unknown
    frame = positions + (seen.offset[rows] if seen else np.nan)
    measured = {
        "flux": values * noise,
        "flux_err": errors * noise,
        "snr": values / errors,
        "zero_point": seen.zero_point[rows] if seen else unknown,
        "mjd": seen.mjd[rows] if seen else unknown,
        "band": seen.band[rows] if seen else np.full(len(rows), ""),
        "frame_x": frame[:, 0],
        "frame_y": frame[:, 1],
    }
    masked, saturated = np.zeros((2, len(rows)), bool)
    for index, (row, position) in enumerate(zip(rows[:, None], positions[:, None], strict=True)):
        (height, width), reach = labels.sizes[row[0]], math.ceil(min(widths[index], 4))
        masked[index] = stamps(~labels.valid[row][0, :height, :width], position, reach).any()
        if seen and np.isfinite(level := (seen.saturation[row] - seen.sky[row]) / seen.noise[row].clip(1e-300)):
            saturated[index] = stamps(data.x[row][0, ..., 0], position, 2 * reach).max() >= 0.999 * level
    edge = np.minimum(positions, labels.sizes[rows, ::-1] - 1 - positions).min(axis=1, initial=np.inf) < np.minimum(
        widths, 4
    )
    marks = {name: np.array([getattr(one, name) for one in fluxes], bool) for name in ("sharp", "dipole")}
    return measured, marks | {"masked": masked, "edge": edge, "saturated": saturated}


def _cutout(data: Dataset[SourceLabels], row: int, position: Position) -> Cutout:
    rows, labels = np.array([row]), data.labels
    planes = labels.observations.variance if labels.observations else None
    return Cutout(data.x[rows][0], labels.valid[rows][0], None if planes is None else planes[rows][0], position)
