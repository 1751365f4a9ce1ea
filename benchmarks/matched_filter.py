"""The oracle for the simulated sky: a matched filter that knows each cutout's static sky and PSF.

    python benchmarks/matched_filter.py --rows 600 --seed 0

prints its recall, and how its scores compare with the S/N that each source was given.
"""

import argparse
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from keras_selfish.data.sky.heatmaps import find_peaks
from keras_selfish.data.sky.scenes import Visit, point_source, visits
from keras_selfish.data.sky.simulate import SkySettings

KERNEL = 25  # pixels along a side


class Candidate(NamedTuple):
    id: str
    x: float
    y: float
    score: float  # S/N


def significance(visit: Visit) -> np.ndarray:
    """The S/N of a point source at each pixel. Counts are Poisson, so the static sky is also the variance."""
    psf = point_source(visit.seeing, KERNEL // 2, KERNEL // 2, KERNEL)
    signal = fftconvolve((visit.science - visit.static) / visit.static, psf, mode="same")
    return signal / np.sqrt(fftconvolve(1 / visit.static, psf**2, mode="same"))


def matched_filter(settings: SkySettings, floor: float = 2.0) -> list[Candidate]:
    """Every peak above `floor` in the sky that `settings` describes, catalogued or not, best first."""
    candidates = [
        Candidate(visit.id, float(x), float(y), float(score))
        for visit in visits(settings)
        for (x, y), score in zip(*find_peaks(significance(visit), floor, radius=3), strict=True)
    ]
    return sorted(candidates, key=lambda candidate: -candidate.score)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--purity", type=float, default=0.95)
    options = parser.parse_args()
    settings = SkySettings(rows=options.rows, seed=options.seed)

    unfound = {visit.id: list(visit.sources) for visit in visits(settings)}
    total = sum(map(len, unfound.values()))
    hits, errors = [], []
    for candidate in matched_filter(settings):
        near = [s for s in unfound[candidate.id] if np.hypot(s.x - candidate.x, s.y - candidate.y) <= 2]
        hits.append(bool(near))
        if near:
            unfound[candidate.id].remove(near[0])
            errors.append(candidate.score - near[0].snr)
    found = np.cumsum(hits)
    pure = found >= options.purity * np.arange(1, len(found) + 1)
    print(f"{total} sources; recall at {options.purity:.0%} purity: {found[pure].max(initial=0) / total:.1%}")
    print(f"score less S/N: mean {np.mean(errors):+.2f}, standard deviation {np.std(errors):.2f}")


if __name__ == "__main__":
    main()
