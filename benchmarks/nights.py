"""`scan` on many nights: a real supernova against aperture photometry, and what other nights add as evidence.

python -m benchmarks.nights [supernova] [evidence]
"""

import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import sep
from astropy.io import fits
from astropy.wcs import WCS
from scipy.spatial import KDTree

from keras_selfish.cli.main import main as keras_selfish
from keras_selfish.tasks.scan.judge import accept

KMTNET = Path(os.environ.get("KERAS_SELFISH_DATA", "../shared/data")) / "frames" / "kmtnet"
TEMPLATE, SUPERNOVA = "20150920.9535.fits.gz", (14.26326, -37.03990)
BRIGHT = 0.05  # a night is bright if the aperture's error is under this many magnitudes
KEPT = Path("runs/benchmarks/nights")


def scan(*arguments: object) -> float:
    """CPU-seconds."""
    start = time.process_time()
    keras_selfish(["scan", *map(str, arguments)], standalone_mode=False)
    return time.process_time() - start


def apertures(path: Path, stars: pd.DataFrame, radius: float | None = None) -> tuple[float, float, float]:
    """The supernova's flux and its error at a zero point of 25, and the radius. None of this is the product's code.

    The stars and the supernova get the same aperture, of 2.5 times the stars' half-light radius.
    """
    with warnings.catch_warnings(action="ignore"):
        pixels, header = fits.getdata(path, header=True)
        x, y = WCS(header).world_to_pixel_values([*stars.ra, SUPERNOVA[0]], [*stars.dec, SUPERNOVA[1]])
    pixels = pixels.astype(float)
    sky = sep.Background(pixels)
    pixels -= sky.back()
    x[:-1], y[:-1], _ = sep.winpos(pixels, x[:-1], y[:-1], 3.0)
    radius = radius or 2.5 * float(np.median(sep.flux_radius(pixels, x[:-1], y[:-1], [30.0] * len(stars), 0.5)[0]))
    flux, error, _ = sep.sum_circle(pixels, x, y, radius, err=sky.globalrms, bkgann=(1.5 * radius, 1.5 * radius + 10))
    unit = 10 ** np.mean(0.4 * (25 - stars.mag) - np.log10(flux[:-1]))
    return flux[-1] * unit, error[-1] * unit, radius


def supernova() -> None:
    out, stars = KEPT / "kmtnet", pd.read_csv(KMTNET / "stars.csv")
    seconds = scan("--template", KMTNET / TEMPLATE, KMTNET, "--reference-stars", KMTNET / "stars.csv", "--out", out)
    objects, measured = pd.read_csv(out / "objects.csv"), pd.read_csv(out / "photometry.csv")
    objects["arcsec"] = 3600 * np.hypot((objects.ra - SUPERNOVA[0]) * 0.8, objects.dec - SUPERNOVA[1])
    print(objects[["group", "ra", "dec", "score", "sightings", "peak_mag", "flags", "arcsec"]].to_string(index=False))
    curve = measured[measured.object == objects.group[objects.arcsec.idxmin()]].set_index("id")
    for name in curve.index:
        flux, error, radius = apertures(KMTNET / name, stars)
        host, host_error, _ = apertures(KMTNET / TEMPLATE, stars, radius)
        if flux > host:
            mag, mag_err = 25 - 2.5 * np.log10(flux - host), 1.086 * np.hypot(error, host_error) / (flux - host)
            curve.loc[name, ["aperture", "aperture_err"]] = mag, mag_err
    print(curve[["mjd", "mag", "mag_err", "limit_mag", "aperture", "aperture_err"]].round(3).to_string())
    apart = (curve.mag - curve.aperture)[curve.aperture_err < BRIGHT]
    print(
        f"On {len(apart)} bright nights, scan less aperture: median {apart.median():+.3f} mag, median size "
        f"{apart.abs().median():.3f}, largest {apart.abs().max():.3f}. The scan took {seconds:.0f} CPU-s."
    )


def series(folder: Path, seed: int, depth: float, nights: int = 6, side: int = 400) -> pd.DataFrame:
    """Write a template `depth` exposures deep, and the nights. Returns the sources: half last, and half show once."""
    rng, axis = np.random.default_rng(seed), np.arange(side)

    def expose(sources: np.ndarray, fwhm: float, time: float) -> np.ndarray:
        light = np.full((side, side), 500.0)
        for share, sigma in ((0.85, fwhm / 2.45), (0.15, fwhm / 1.2)):
            across, down = (np.exp(-((axis - at[:, None]) ** 2) / 2 / sigma**2) for at in sources.T[:2])
            light += share / (2 * np.pi * sigma**2) * (down.T * sources[:, 2]) @ across
        return (rng.poisson(light * time) / time).astype(np.float32)

    cells = rng.permutation([(x, y) for x in range(20, side - 10, 30) for y in range(20, side - 10, 30)])
    places = cells + rng.uniform(-5, 5, cells.shape)
    stars = np.column_stack([places[:60], 10 ** rng.uniform(3.3, 5.3, 60)])
    new = pd.DataFrame({"x": places[60:84, 0], "y": places[60:84, 1], "night": [-1, 0] * 12})
    new.loc[new.night == 0, "night"] = rng.integers(nights, size=12)
    noise = np.sqrt(500 * (1 + 1 / depth)) * 1.75 * 3.5  # of a flux, at the usual seeing
    new["flux"] = noise * np.where(new.night < 0, rng.uniform(3, 5, 24), rng.uniform(5, 12, 24))
    fits.writeto(folder / "template.fits", expose(stars, 3.2, depth))
    for night in range(nights):
        shining = new[new.night.isin([-1, night])][["x", "y", "flux"]].to_numpy()
        pixels = expose(np.concatenate([stars, shining]), rng.uniform(3, 4), rng.uniform(0.8, 1.2))
        fits.writeto(folder / f"night-{night}.fits", pixels, fits.Header({"MJD-OBS": 60000.0 + night}))
    return new


def evidence(seeds: range = range(100, 104)) -> None:
    """The baseline takes each object's best score on any one night."""
    rows = []
    for depth in (1, 10):
        for seed in seeds:
            with tempfile.TemporaryDirectory() as scratch:
                new = series(Path(scratch), seed, depth)
                scan("--template", f"{scratch}/template.fits", scratch, "--out", f"{scratch}/out")
                found = pd.read_csv(f"{scratch}/out/discoveries.csv").groupby("group")
            objects = found.first().assign(frame_score=found.frame_score.max())
            for column, method in (("score", "all nights"), ("frame_score", "best night")):
                ranked = objects.sort_values(column, ascending=False)
                accepted = ranked[accept(ranked[column].to_numpy(), 0.9)]
                distances, nearest = KDTree(new[["x", "y"]]).query(accepted[["x", "y"]].to_numpy())
                real = new.night[np.unique(nearest[distances < 3])]
                counts = {"lasting": (real < 0).sum(), "brief": (real >= 0).sum(), "false": len(accepted) - len(real)}
                rows.append({"template depth": depth, "scores": method, "of each kind": 12, **counts})
    print(pd.DataFrame(rows).groupby(["template depth", "scores"]).sum().to_string())


if __name__ == "__main__":
    for part in sys.argv[1:] or ("supernova", "evidence"):
        {"supernova": supernova, "evidence": evidence}[part]()
