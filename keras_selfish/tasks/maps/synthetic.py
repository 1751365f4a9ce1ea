"""Synthetic gold for a catalogue that has none, and rows with injected sources."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import ndimage

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.rows import ComputedRows, Rows
from keras_selfish.data.sizes import GroupedRows
from keras_selfish.data.splits import random_stream, spread_groups
from keras_selfish.labels.sources import SourceLabels
from keras_selfish.sky.sources import injection
from keras_selfish.sky.sources.flux import Seeing, expected_error
from keras_selfish.sky.subtraction.psf import Psf
from keras_selfish.tasks.maps import measuring

_CATALOGUED, _FEWEST_CATALOGUED, _INJECTED = 240, 60, 400
_CLEARANCE, _BORDER = 6, 3  # pixels from other sources, and from the edge
Change = Callable[[int, np.ndarray], np.ndarray]  # a new row's place among the new ones, and the values that it copies


def with_synthetic_gold(data: Dataset[SourceLabels], seed: int) -> Dataset[SourceLabels]:
    """`data` and, if it has no gold, further rows that are marked as gold.

    Copies of catalogued rows show real sources, and injected ones do where those are few. The same pairs with science
    and template swapped show a source that faded, and so stand for blank rows. Each belongs to its original's object.
    """
    if data.gold.any():
        return data
    # The name of the stream is part of every stored run.
    labels, rng, common = data.labels, random_stream(seed, "stand-ins"), common_rows(data)
    listed = common[labels.counts[common] > 0]
    places = spread_groups(data.groups[listed], np.zeros(len(listed)), rng)
    copied = listed[places * len(listed) <= _CATALOGUED]
    few = len(copied) < _FEWEST_CATALOGUED
    hosts = np.resize(rng.permutation(common), min(_INJECTED, 4 * len(common)) * few)
    snr = np.exp(rng.uniform(np.log(5), np.log(50), len(hosts)))
    positions, inject = injected(data, hosts, snr, measuring.seeing_of(data) if few else Seeing(), {}, rng)
    sources = [
        *map(labels.positions_in, copied),
        *map(np.vstack, zip(map(labels.positions_in, hosts), positions, strict=True)),
    ]
    base = np.concatenate([copied, hosts])

    def change(place: int, pair: np.ndarray) -> np.ndarray:
        pair = inject(place % len(base) - len(copied), pair) if place % len(base) >= len(copied) else pair
        return pair[..., ::-1] if place >= len(base) else pair

    longer = with_rows(data, np.tile(base, 2), change, [*sources, *[np.empty((0, 2))] * len(base)])
    made = "injected sources" if not len(copied) else "catalogued and injected sources" if few else "catalogued sources"
    basis = f"{len(base):,} held-out cutouts with {made}, and the same pairs swapped"
    return dataclasses.replace(
        longer,
        gold=np.arange(len(longer)) >= len(data),
        labels=dataclasses.replace(longer.labels, synthetic_gold=basis),
    )


def common_rows(data: Dataset) -> np.ndarray:
    return data.x.members[0] if isinstance(data.x, GroupedRows) else np.arange(len(data))


def injected(
    data: Dataset[SourceLabels],
    rows: np.ndarray,
    snr: np.ndarray,
    seeing: Seeing,
    others: dict[int, list[tuple[float, float]]],
    rng: np.random.Generator,
    against_host: bool = False,
) -> tuple[np.ndarray, Change]:
    """A place in each row, and what adds a source there. Half are on the template's light, and none is near another.

    The S/N is that of a matched filter on the science image's sky. With `against_host`, it is the flux over an error
    that includes the light already there, as in a run's list.
    """
    labels, positions, psfs, seeds = data.labels, np.empty((len(rows), 2)), [], rng.integers(2**31, size=len(rows))
    for place, row in enumerate(rows[:, None]):
        free = ndimage.minimum_filter(labels.valid[row][0], 2 * _BORDER + 1, mode="constant").astype(float)
        lines, columns = np.indices(free.shape)
        for x, y in [*labels.of_row(row[0]), *others.get(row[0], ())]:
            free[np.hypot(columns - x, lines - y) < _CLEARANCE] = 0
        light = ndimage.gaussian_filter(data.x[row][0, ..., 1], 1.5).clip(0.5, 10) - 0.499
        chances = (free * (light if place % 2 else 1) + 1e-12).ravel()
        positions[place] = np.array(np.unravel_index(rng.choice(free.size, p=chances / chances.sum()), free.shape))[
            ::-1
        ]
        own = measuring.seeing_in(labels, row[0], seeing)
        psfs.append(
            Psf(own.fwhm, own.beta).wider(rng.lognormal(0, own.scatter / 2))
        )  # the rest is error of measurement
    positions += rng.uniform(-0.49, 0.49, positions.shape)

    def inject(place: int, pair: np.ndarray) -> np.ndarray:
        science, psf = pair[..., 0].copy(), psfs[place]
        flux = snr[place] / np.linalg.norm(psf.stamp(12))
        if against_host:
            flux = snr[place] * expected_error(science, psf, positions[place])
        injection.add_source(science, psf, positions[place], flux, 0.03, np.random.default_rng(seeds[place]))
        return np.stack([science * (pair[..., 0] != 0), pair[..., 1]], axis=-1)

    return positions, inject


def with_rows(
    data: Dataset[SourceLabels], base: np.ndarray, change: Change, sources: list[np.ndarray], keep: bool = True
) -> Dataset[SourceLabels]:
    """Changed copies of the `base` rows, which are of the common size: after the data's own rows, or without them."""
    labels, own = data.labels, len(data) * keep
    origin = np.concatenate([np.arange(own), base])

    def follow(values: Rows, change: Change | None = None) -> Rows:
        def read(rows: np.ndarray) -> np.ndarray:
            copies = np.array(values[origin[rows]])
            if change:
                for index in np.flatnonzero(rows >= own):
                    copies[index] = change(rows[index] - own, copies[index])
            return copies

        if not keep or not isinstance(values, GroupedRows):
            return ComputedRows((len(origin), *values.shape[1:]), read)
        members = np.concatenate([values.members[0], np.arange(own, len(origin))])
        first = ComputedRows((len(members), *values.shape[1:]), lambda places: read(members[places]))
        return GroupedRows([first, *values.parts[1:]], [members, *values.members[1:]], len(origin))

    longer = dataclasses.replace(
        labels,
        rows=np.concatenate(
            [labels.rows[: None if keep else 0], own + np.repeat(np.arange(len(base)), list(map(len, sources)))]
        ).astype(int),
        positions=np.concatenate([labels.positions[: None if keep else 0], *sources]),
        sizes=labels.sizes[origin],
        objects=labels.objects[origin],
        wcs=follow(labels.wcs),
        valid=follow(labels.valid),
        observations=labels.observations and labels.observations.of_rows(origin, follow),
        judged=labels.judged if keep else {},
    )
    ids = np.array([*data.ids[:own], *(f"made row {place} of {data.ids[row]}" for place, row in enumerate(base))])
    return Dataset(
        ids,
        follow(data.x, change),
        longer,
        data.gold[origin],
        data.groups[origin],
        channels=data.channels,
        decoding=data.decoding,
    )
