"""How faint a source a finished run finds, by sources that are injected into its own cutouts afterwards."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.splits import random_stream
from keras_selfish.labels.sources import nearest
from keras_selfish.sky.sources import injection
from keras_selfish.sky.sources.flux import Seeing
from keras_selfish.tasks.maps import stand_ins
from keras_selfish.tasks.maps.objects import Listing
from keras_selfish.tasks.maps.search import Search


def by_injection(
    search: Search, seeing: Seeing, count: int, seed: int, list_of: Callable[[Dataset], Listing]
) -> dict[str, Any] | None:
    """`list_of` applies the run to new rows."""
    data, rng = search.objects.data, random_stream(seed, "completeness")
    rows = np.intersect1d(search.rows, stand_ins.common_rows(data))
    # Where a catalogue misses nothing beside its own sources, the run accepts nothing there.
    rows = blank if len(blank := rows[search.objects.counts[rows] == 0]) else rows
    if not len(rows):
        return None
    rows = np.resize(rng.permutation(rows), min(count, 4 * len(rows)))
    snr = np.exp(rng.uniform(np.log(injection.SNR_BINS[0]), np.log(injection.SNR_BINS[-1]), len(rows)))
    positions, inject = stand_ins.injected(data, rows, snr, seeing, _accepted(search.listing), rng, against_host=True)
    trial = stand_ins.with_rows(data, rows, inject, list(map(data.labels.positions_in, rows)), keep=False)
    accepted = _accepted(list_of(trial))
    found = [nearest(accepted.get(place, []), (x, y)) is not None for place, (x, y) in enumerate(positions.tolist())]
    return injection.completeness(snr, np.array(found))


def _accepted(listing: Listing) -> dict[int, list[tuple[float, float]]]:
    by_row = defaultdict(list)
    for candidate, accepted in zip(listing.candidates, listing.accepted, strict=True):
        if accepted:
            by_row[candidate.row].append(candidate.position)
    return by_row
