"""A list and its heat maps, scored against known truth."""

import itertools
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_selfish.tasks.maps.metrics import cosine, purity_curve, recall_at
from keras_selfish.tasks.maps.search import Search

_PURITIES = (0.9, 0.95)
Truth = Callable[[int], np.ndarray]


def score(search: Search, truth: Truth, hard_threshold: float) -> dict[str, Any]:
    """The paper's metrics and ours, outside gold. Shares run from 0 to 1, and are None where nothing counts."""
    objects, listing = search.objects, search.listing
    places = defaultdict(list)
    for place, candidate in enumerate(listing.candidates):
        places[candidate.row].append(place)
    hits, missed = np.zeros(len(listing.candidates), bool), np.zeros(len(objects.data), int)
    similarities, clean_before, clean_after = [], [], []
    settled = ((row, None) for row in objects.data.reviewed.tolist())
    for row, heat in itertools.chain(search.heat_maps(search.rows), settled):
        label, reviewed, true, own = search.given.label(row), objects.label(row), truth(row), np.array(places[row], int)
        lacking = objects.without(true, label)
        missed[row] = objects.count(lacking)
        by_person, by_model = own[own < len(search.confirmed)], own[own >= len(search.confirmed)]
        hits[by_person] = objects.hits([listing.candidates[place] for place in by_person], reviewed, label, lacking)
        if heat is not None:
            left = objects.without(true, reviewed)
            hits[by_model] = objects.hits([listing.candidates[place] for place in by_model], heat, reviewed, left)
            if objects.count(true):  # the cosine of a blank label is not defined
                similarities.append(cosine(objects.render(np.array([row]), [true])[0], heat))
        added = hits[own][listing.accepted[own]]
        clean_before.append(not objects.count(objects.without(label, true)) and not missed[row])
        clean_after.append(
            not objects.count(objects.without(reviewed, true)) and added.all() and len(added) == missed[row]
        )

    found, accepted = int((hits & listing.accepted).sum()), int(listing.accepted.sum())
    blank_rows = search.given.counts == 0
    in_blank = blank_rows[np.array([candidate.row for candidate in listing.candidates], int)]
    curve = purity_curve(listing.scores[in_blank], hits[in_blank], missed[blank_rows].sum())
    return {
        "clean_before": _mean(clean_before),
        "clean": _mean(clean_after),
        "soft_similarity": _mean(similarities),
        "hard_similarity": _mean(np.greater(similarities, hard_threshold)),
        "missed": int(missed.sum()),
        "discoveries": found,
        "false_discoveries": accepted - found,
        "recall": found / int(missed.sum()) if missed.any() else None,
        "purity": found / accepted if accepted else None,
        "missed_beside_catalogued": int(missed[~blank_rows].sum()),
        "discoveries_beside_catalogued": int((hits & listing.accepted & ~in_blank).sum()),
        "recall_at_purity": {
            f"{purity:g}": recall_at(*curve, purity) if missed[blank_rows].any() else None
            for purity in sorted({*_PURITIES, search.purity})
        },
    }


def describe(name: str, figures: dict[str, Any], noun: str, purity: float) -> str:
    def percent(value: float | None) -> str:
        return "n/a" if value is None else f"{value:.1%}"

    return (
        f"{name}: accepted {figures['discoveries']:,} of {figures['missed']:,} missed {noun}s "
        f"({percent(figures['recall'])}) and {figures['false_discoveries']:,} false ones. "
        f"Recall at {purity:.0%} purity {percent(figures['recall_at_purity'][f'{purity:g}'])}; "
        f"clean labels {percent(figures['clean_before'])} to {percent(figures['clean'])}; "
        f"similarity {percent(figures['soft_similarity'])} soft, {percent(figures['hard_similarity'])} hard."
    )


def _mean(values: Any) -> float | None:
    return float(np.mean(values)) if len(values) else None
