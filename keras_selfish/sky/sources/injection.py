"""Made-up sources and artefacts, added to real images in units of their noise. Positions are (x, y) from 0."""

import dataclasses
import itertools
import math

import numpy as np

from keras_selfish.sky.subtraction.psf import Psf

SNR_BINS = (3, 4, 5, 6, 8, 10, 15, 25, 50)


def add_source(
    image: np.ndarray, psf: Psf, position: np.ndarray, flux: float, shot: float, rng: np.random.Generator
) -> None:
    """`shot` is the variance that a unit of signal brings."""
    radius = math.ceil(4 * psf.fwhm)
    add_light(image, flux * psf.stamp(radius, *(position - np.rint(position))), position, shot, rng)


def add_light(
    image: np.ndarray, light: np.ndarray, position: np.ndarray, shot: float, rng: np.random.Generator
) -> None:
    """A stamp, with its noise, around the pixel nearest to `position`."""
    _paste(image, light + np.sqrt(shot * light) * rng.standard_normal(light.shape), position)


def varied(psf: Psf, rng: np.random.Generator) -> Psf:
    """A real source never has quite the profile that was measured."""
    doubt = 0.1 if psf.stars else 0.16
    first, second = np.clip(psf.shear + rng.normal(0, 0.05, 2), -0.5, 0.5).tolist()
    beta = max(1.8, psf.beta * rng.lognormal(0, 0.2))
    return dataclasses.replace(psf.wider(rng.lognormal(0, doubt)), beta=beta, shear=(first, second))


def add_artefact(image: np.ndarray, psf: Psf, position: np.ndarray, rng: np.random.Generator) -> None:
    """A hot pixel, the straight or winding track of a cosmic ray, or the trail of something that moves."""
    radius, kind, height = 14, rng.random(), math.exp(rng.uniform(math.log(4), math.log(300)))
    light = np.zeros((2 * radius + 1,) * 2)
    angle, place = rng.uniform(0, 2 * math.pi), rng.uniform(-0.5, 0.5, 2)
    if kind < 0.1:
        for along in np.linspace(-1, 1, 15) * min(radius - 2, rng.uniform(2, 4) * psf.fwhm):
            light += psf.stamp(radius, along * math.cos(angle), along * math.sin(angle))
        light *= height / 5 / light.max()
    else:
        bend, spill = rng.choice([0, 0.8]), rng.choice([0, 0, 0.25])
        for _ in range(1 if kind < 0.35 else rng.integers(2, 12)):
            column, line = np.rint(place).astype(int) + radius
            light[line, column] += height * rng.uniform(0.3, 1)
            light[line + rng.choice([-1, 1]), column] += height * spill * rng.random()
            angle += bend * rng.standard_normal()
            place += [math.cos(angle), math.sin(angle)]
    _paste(image, light, position)


def places(
    usable: np.ndarray, hosts: np.ndarray, spacing: float, fwhm: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Up to `count` positions, at least `spacing` apart along an axis: half near `hosts`, and half anywhere."""
    size = np.array(usable.shape[::-1])
    near = rng.permutation(hosts)[: count // 2]
    near = near + rng.standard_normal(near.shape) * fwhm * rng.uniform(0, 1.5, (len(near), 1))
    tried = np.concatenate([near, rng.uniform(0, size - 1, (3 * count, 2))])
    tried = tried[((tried >= 0) & (tried <= size - 1)).all(axis=1)]
    free, reach = usable.copy(), math.ceil(spacing)
    chosen: list[np.ndarray] = []
    for position in tried:
        column, line = np.rint(position).astype(int)
        if free[line, column] and len(chosen) < count:
            chosen.append(position)
            free[max(0, line - reach) : line + reach + 1, max(0, column - reach) : column + reach + 1] = False
    return np.reshape(chosen, (-1, 2))


def completeness(snr: np.ndarray, found: np.ndarray) -> dict[str, object]:
    """The share found in bins of S/N, and the S/N at which half are, as JSON values."""
    which = np.digitize(snr, SNR_BINS)
    bins = [
        {"snr": [low, high], "injected": int(np.sum(which == place)), "found": int(found[which == place].sum())}
        for place, (low, high) in enumerate(itertools.pairwise(SNR_BINS), start=1)
    ]
    # The step that fits best is where half are found.
    order = np.argsort(snr)
    lead = np.cumsum(np.where(found[order], -1, 1))
    reached = (
        len(snr) and found.any() and found[order][lead.argmax() + 1 :].sum() > 0.5 * (len(snr) - lead.argmax()) + 2
    )
    limit = round(float(np.median(snr[order][lead == lead.max()])), 1) if reached else None
    return {"bins": bins, "snr_at_half": limit}


def describe_completeness(figures: dict) -> str:
    strong = [one for one in figures["bins"] if one["snr"][0] >= 10]
    injected, found = (sum(one[key] for one in strong) for key in ("injected", "found"))
    if figures["snr_at_half"] is None or not injected:
        return "Fewer than half of the injected sources were found, at any S/N."
    half, share = figures["snr_at_half"], found / injected
    return f"Of injected sources, half are found at S/N {half:g}, and {share:.0%} of those above 10."


def _paste(image: np.ndarray, light: np.ndarray, position: np.ndarray) -> None:
    left, top = np.rint(position).astype(int) - len(light) // 2
    target = image[max(0, top) : top + len(light), max(0, left) : left + len(light)]
    target += light[max(0, -top) :, max(0, -left) :][: target.shape[0], : target.shape[1]]
