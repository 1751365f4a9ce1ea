"""How faint a source a finished run finds, by sources that are injected into its own cutouts afterwards."""

import itertools
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_selfish.data.dataset import Dataset
from keras_selfish.data.splits import random_stream
from keras_selfish.labels.sources import nearest
from keras_selfish.sky.sources import injection
from keras_selfish.sky.sources.flux import Seeing
from keras_selfish.tasks.maps import synthetic
from keras_selfish.tasks.maps.objects import Listing
from keras_selfish.tasks.maps.search import Search

_NOTABLY_MORE = 1.2


def by_injection(
    search: Search, seeing: Seeing, count: int, seed: int, list_of: Callable[[Dataset], Listing]
) -> dict[str, Any] | None:
    """`list_of` applies the run to new rows."""
    data, rng = search.objects.data, random_stream(seed, "completeness")
    rows = np.intersect1d(search.rows, synthetic.common_rows(data))
    # Where a catalogue misses nothing beside its own sources, the run accepts nothing there.
    rows = blank if len(blank := rows[search.objects.counts[rows] == 0]) else rows
    if not len(rows):
        return None
    rows = np.resize(rng.permutation(rows), min(count, 4 * len(rows)))
    snr = np.exp(rng.uniform(np.log(injection.SNR_BINS[0]), np.log(injection.SNR_BINS[-1]), len(rows)))
    positions, inject = synthetic.injected(
        data, rows, snr, seeing, _places(search.listing, search.listing.accepted), rng, against_host=True
    )
    trial = synthetic.with_rows(data, rows, inject, list(map(data.labels.positions_in, rows)), keep=False)
    listing = list_of(trial)

    def figures(chosen: np.ndarray) -> dict[str, Any]:
        places = _places(listing, chosen)
        found = [nearest(places.get(row, []), (x, y)) is not None for row, (x, y) in enumerate(positions.tolist())]
        return injection.completeness(snr, np.array(found))

    return figures(listing.accepted) | {"probable": figures(listing.accepted | (listing.scores >= 0.5))}


def describe(figures: dict[str, Any]) -> list[str]:
    """A short list is pure only if it leaves out probable sources too, which says nothing of the model's depth."""
    accepted, probable = (sum(one["found"] for one in its["bins"]) for its in (figures, figures["probable"]))
    said = [injection.describe_completeness(figures)]
    if probable > _NOTABLY_MORE * accepted:
        total = sum(one["injected"] for one in figures["bins"])
        said.append(
            f"Of {total:,} injected, {accepted:,} are accepted, and {probable - accepted:,} more score over 0.5. "
            "Look below the accepted ones too, or ask for a lower purity."
        )
    return said


def _places(listing: Listing, chosen: np.ndarray) -> dict[int, list[tuple[float, float]]]:
    by_row = defaultdict(list)
    for candidate in itertools.compress(listing.candidates, chosen):
        by_row[candidate.row].append(candidate.position)
    return by_row
