"""Where candidates are on the sky, and which of them are sightings of one object."""

import math

import numpy as np
from scipy.spatial import KDTree

from keras_selfish.labels.sources import SAME_SOURCE, SourceLabels
from keras_selfish.sky.files import world

MATCH_PIXELS = 3.0  # two sightings of a faint source can each be off by more than a pixel


def locate(labels: SourceLabels, rows: np.ndarray, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """ICRS RA and Dec (K, 2) and the pixel size (K,), all in degrees; NaN where they are unknown.

    Without a WCS, only the place of an alert's own source is known.
    """
    sky, pixel = np.full((len(rows), 2), np.nan), np.full(len(rows), np.nan)
    for row, members in by_row(rows).items():
        if wcs := world.parse_wcs(str(labels.wcs[np.array([row])][0])):
            sky[members], pixel[members] = world.to_sky(wcs, positions[members]), world.pixel_size(wcs)
    if labels.observations and labels.observations.anchor is not None:
        anchors = labels.observations.anchor[rows]
        own = np.isnan(pixel) & (np.linalg.norm(positions - anchors[:, :2], axis=1) <= SAME_SOURCE)
        sky[own], pixel[own] = anchors[own, 2:4], anchors[own, 4]
    return sky, pixel


def by_row(rows: np.ndarray) -> dict[int, list[int]]:
    members: dict[int, list[int]] = {}
    for index, row in enumerate(rows.tolist()):
        members.setdefault(row, []).append(index)
    return members


def gather(places: np.ndarray, images: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """For each candidate, given best first, the index of the best one at its place. Each image gives that at most one.

    The best sighting gathers those around it, so a chain of faint candidates cannot join two objects.
    """
    leader, tree, furthest = np.full(len(places), -1), KDTree(places), np.nanmax(reach, initial=0)
    for index, near in enumerate(tree.query_ball_point(places, furthest, return_sorted=True)):
        if leader[index] >= 0:
            continue
        leader[index], seen = index, {images[index]}
        for other in near:
            free = leader[other] < 0 and images[other] not in seen
            if free and math.dist(places[index], places[other]) <= max(reach[index], reach[other]):
                leader[other] = index
                seen.add(images[other])
    return leader


def group(labels: SourceLabels, rows: np.ndarray, sky: np.ndarray, pixel: np.ndarray) -> np.ndarray:
    """A number from 1 for each candidate, given best first. Two candidates of one cutout never share a number."""
    leader = np.full(len(rows), -1)

    placed = np.flatnonzero(np.isfinite(sky).all(axis=1))
    reach = np.radians(MATCH_PIXELS * pixel[placed])
    leader[placed] = placed[gather(world.unit_vectors(sky[placed]), rows[placed], reach)]

    # Without a WCS, the object is taken to be a cutout's catalogued source or, failing that, its best candidate.
    claimed = set(labels.rows.tolist())
    best_of: dict[str, int] = {}
    for candidate in np.flatnonzero(leader < 0).tolist():
        row, name = rows[candidate], labels.objects[rows[candidate]]
        leader[candidate] = best_of.setdefault(name, candidate) if name and row not in claimed else candidate
        claimed.add(row)
    return np.unique(leader, return_inverse=True)[1] + 1
