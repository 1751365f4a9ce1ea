"""Whether `scan` tells the truth: sources injected into the real KMTNet frames, and the purity of accepted lists."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from pathlib import Path

import click
import galsim
import numpy as np
import sep
from scipy import ndimage

from benchmarks import scan_frames as frames
from benchmarks.harness import out_option, percent, print_table, real_data
from keras_selfish.files import Arrays
from keras_selfish.sky.files import planes
from keras_selfish.sky.files.fits import Image
from keras_selfish.sky.images.frames import read_frames
from keras_selfish.tasks.scan.judge import accept
from keras_selfish.tasks.scan.search import search_frames

# Places in the folder, by date. The first is the template, and the nights that are left out served for tuning.
NIGHTS = (1, 5, 6, 7, 8, 9, 12, 13, 15, 16, 17, 18, 20)
_BINS = ((5, 7), (7, 10), (10, 30), (30, 300), (300, 5000))
_STAR = np.array([294.0, 367.0])  # the brightest that is seldom saturated
_FAINTER_STAR = np.array([239.0, 751.0])
_GAIN = 1.3  # electrons in a count, for the injected sources' own noise


def star_profile(pixels: np.ndarray, fwhm: float) -> galsim.GSObject:
    """A star of the frame as it was recorded, with unit flux within 5 FWHM. Its faint wings are smoothed."""
    radius, pixels = round(5 * fwhm), np.nan_to_num(pixels, nan=1e5).astype(float)
    for place in (_STAR, _FAINTER_STAR):
        flat = pixels - sep.sum_circann(pixels, *place[:, None], 7 * fwhm, 9 * fwhm)[0] / (32 * np.pi * fwhm**2)
        (x,), (y,), _ = sep.winpos(flat, *place[:, None], fwhm / 2.355)
        stamp = flat[round(y) - radius : round(y) + radius + 1, round(x) - radius : round(x) + radius + 1]
        if stamp.max() < 25_000:
            break
    apart = np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1])
    outer = (apart / fwhm - 1.5).clip(0, 1)
    smooth = ndimage.gaussian_filter(stamp, fwhm / 3)
    smooth += ndimage.gaussian_filter(stamp - smooth, fwhm / 3)  # or the core would leak into the wings
    stamp = ((1 - outer) * stamp + outer * smooth) * (apart <= radius)
    return galsim.InterpolatedImage(galsim.Image(stamp, scale=1), flux=1, offset=(x - round(x), y - round(y)))


def injections(science: Image, template: Image, seed: int) -> Iterator[tuple[str, np.ndarray]]:
    """For each kind of PSF: the S/N, the flux, the measured flux, its error, and whether it is accepted."""
    plain, rng = search_frames(science, template, "night", None, 0), np.random.default_rng(seed)
    fwhm, shape = float(plain["fwhm"]), science.pixels.shape
    kinds = {
        "A star of the frame": (star_profile(science.pixels, fwhm), "no_pixel"),
        "Kolmogorov, round": (galsim.Kolmogorov(fwhm=np.sqrt(fwhm**2 - 0.5)), "auto"),
    }
    for kind, (profile, method) in kinds.items():
        places = frames.spaced(rng.uniform(0, max(shape), (2000, 2)), 40, 8 * fwhm, shape)
        errors = plain["planes/flux_err"][*np.rint(places.T[::-1]).astype(int)]
        places, errors = places[np.isfinite(errors)], errors[np.isfinite(errors)]
        snr = np.exp(rng.uniform(*np.log(np.array(_BINS)[np.arange(len(places)) % len(_BINS)]).T))
        light = np.zeros(shape)
        for place, flux in zip(places, snr * errors, strict=True):
            frames.draw(light, profile * flux, place, round(12 * fwhm), method)
        light += np.sqrt(light.clip(0) / _GAIN) * rng.standard_normal(shape)
        added = dataclasses.replace(science, pixels=(science.pixels + light).astype(np.float32))
        found = search_frames(added, template, "night", None, 0)
        source, table = frames.matches(found["position"], places, max(2, fwhm / 2)), np.zeros((len(places), 3))
        table[source[source >= 0]] = np.column_stack([found["flux"], found["flux_err"], accept(found["score"], 0.9)])[
            source >= 0
        ]
        yield kind, np.column_stack([snr, snr * errors, table])


def report_injections(results: Sequence[tuple[str, np.ndarray]]) -> None:
    lines = []
    for kind in dict(results):
        table = np.vstack([one for name, one in results if name == kind])
        for low, high in (*_BINS, (7, 5000)):
            _, true, flux, error, accepted = table[(table[:, 0] >= low) & (table[:, 0] < high)].T
            ratio, covered = np.median((flux / true)[error > 0]), np.mean((np.abs(flux - true) < error)[error > 0])
            lines.append(
                [kind, f"{low} to {high}", len(true), percent(accepted.mean()), f"{ratio:.3f}", percent(covered, 0)]
            )
    print_table(["PSF", "S/N", "Sources", "Accepted, %", "Flux over true flux", "Within their error, %"], lines)


def simulated_lists(seeds: Sequence[int], side: int = 500) -> Iterator[tuple[Arrays, np.ndarray, int]]:
    """Each frame's candidates, which of them are real, and how many sources it holds."""
    for seed, count in zip(seeds, np.linspace(0, 30, len(seeds)).round().astype(int), strict=True):
        rng = np.random.default_rng(seed)
        night = frames.Night(rng.uniform(2.2, 5.5), rng.uniform(2.5, 4.5), rng.choice([1, 4, 10]), rng.uniform(0, 0.5))
        science, template, truth = frames.simulated(night, seed, side, count, least_snr=3)
        found = search_frames(Image(science, ""), Image(template, ""), "frame", None, 0)
        yield found, frames.matches(found["position"], truth, max(2, night.fwhm / 2)) >= 0, len(truth)


def report_purity(lists: Sequence[tuple[Arrays, np.ndarray, int]]) -> None:
    scores, real = np.concatenate([one["score"] for one, _, _ in lists]), np.concatenate([one[1] for one in lists])
    lines = []
    for purity in (0.9, 0.99):
        heads = [np.cumsum(one["score"] - purity) >= 0 for one, _, _ in lists]
        accepted = [accept(one["score"], purity) for one, _, _ in lists]
        for name, parts in {"Accepted": accepted, "With scores under 0.5 too": heads}.items():
            taken = np.concatenate(parts)
            shares = real[taken].mean(), scores[taken].mean(), real[taken].sum() / sum(one[2] for one in lists)
            lines.append([purity, name, taken.sum(), *map(percent, shares)])
    print_table(["--purity", "List", "Length", "Real, %", "Mean score, %", "Of all sources, %"], lines)
    edges = (0, 0.02, 0.1, 0.5, 0.9, 0.99, 1)
    bins = [(low, high, (scores >= low) & (scores < high)) for low, high in itertools.pairwise(edges)]
    print_table(
        ["Score", "Candidates", "Expected to be real", "Real"],
        [[f"{low} to {high}", its.sum(), f"{scores[its].sum():.1f}", real[its].sum()] for low, high, its in bins],
    )


@click.command(help=__doc__)
@out_option
@click.argument("parts", nargs=-1, type=click.Choice(["kmtnet", "purity"]))
def main(out: Path, parts: tuple[str, ...]) -> None:
    if "kmtnet" in parts or not parts:
        paths = sorted((real_data("frames", out) / "kmtnet").glob("*.fits.gz"))
        pairs = ((read_frames(paths[night], paths[0], read=planes.read_with_planes), night) for night in NIGHTS)
        report_injections([one for pair, night in pairs for one in injections(*pair, seed=1000 + night)])
    if "purity" in parts or not parts:
        report_purity(list(simulated_lists(range(1000, 1020))))


if __name__ == "__main__":
    main()
