"""Frames with known sources, and a classical search of them. No PSF here is of the family that the product fits."""

from dataclasses import dataclass
from pathlib import Path

import galsim
import numpy as np
import sep
from astropy.io import fits
from scipy import ndimage, optimize
from scipy.spatial import KDTree

SKY = 1000.0  # electrons


@dataclass(frozen=True)
class Night:
    fwhm: float  # of the science frame, in pixels
    template_fwhm: float
    depth: float  # of the template, in science exposures
    shift: float = 0.0  # pixels


def profile(fwhm: float, telescope: bool = False) -> galsim.GSObject:
    """Turbulence, or the diffraction of a telescope with an obstruction."""
    if telescope:
        return galsim.Convolve(galsim.Airy(lam_over_diam=fwhm / 1.1, obscuration=0.2), galsim.Gaussian(fwhm=0.4 * fwhm))
    return galsim.Kolmogorov(fwhm=0.95 * fwhm).shear(g1=0.02, g2=-0.015)


def draw(image: np.ndarray, light: galsim.GSObject, position: np.ndarray, radius: int, method: str = "auto") -> None:
    left, top = np.rint(position).astype(int) - radius
    stamp = light.drawImage(
        nx=2 * radius + 1, ny=2 * radius + 1, scale=1, offset=position - np.rint(position), method=method
    ).array
    target = image[max(0, top) : top + len(stamp), max(0, left) : left + len(stamp)]
    target += stamp[max(0, -top) :, max(0, -left) :][: target.shape[0], : target.shape[1]]


def spaced(candidates: np.ndarray, count: int, spacing: float, shape: tuple[int, ...]) -> np.ndarray:
    kept = np.empty((0, 2))
    for one in candidates[((candidates > 12) & (candidates < np.subtract(shape[::-1], 12))).all(axis=1)]:
        if len(kept) < count and (np.hypot(*(kept - one).T) > spacing).all():
            kept = np.vstack([kept, one])
    return kept


def simulated(
    night: Night, seed: int, side: int = 1000, sources: int = 100, least_snr: float = 6
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Science, template, and x, y, flux and S/N of each source. Half are on galaxies.

    There are 60 cosmic rays and hot pixels to a megapixel, and one star in 20 varies by 10%.
    """
    rng, area = np.random.default_rng(seed), side**2 / 1e6
    psfs, frames = [profile(night.fwhm), profile(night.template_fwhm)], np.zeros((2, side, side))
    galaxies, radius = (
        rng.uniform(0, side, (round(250 * area), 2)),
        round(16 + 5 * max(night.fwhm, night.template_fwhm)),
    )
    for place in galaxies:
        disc = galsim.Exponential(half_light_radius=np.exp(rng.uniform(0.4, 2)), flux=np.exp(rng.uniform(8, 12.5)))
        disc = disc.shear(q=rng.uniform(0.3, 1), beta=rng.uniform(0, np.pi) * galsim.radians)
        for frame, psf, shift in zip(frames, psfs, (0, night.shift), strict=True):
            draw(frame, galsim.Convolve(disc, psf), place + shift * np.array([0.8, -0.6]), radius + 10)
    for place in rng.uniform(0, side, (round(200 * area), 2)):
        flux, change = np.exp(rng.uniform(7.5, 13.5)), 1 + (rng.random() < 0.05) * rng.normal(0, 0.1)
        draw(frames[0], psfs[0] * flux * change, place, radius)
        draw(frames[1], psfs[1] * flux, place + night.shift * np.array([0.8, -0.6]), radius)
    on_hosts = galaxies[: sources // 2 + 5] + rng.normal(0, 3, (min(len(galaxies), sources // 2 + 5), 2))
    places = spaced(np.vstack([on_hosts, rng.uniform(0, side, (3 * sources, 2))]), sources, 25, (side, side))
    unit, truth = psfs[0].drawImage(nx=41, ny=41, scale=1).array, []
    for place, snr in zip(places, np.exp(rng.uniform(np.log(least_snr), np.log(40), len(places))), strict=True):
        column, line = np.rint(place).astype(int)
        flux = snr * np.sqrt((SKY + frames[0, line, column]) / np.square(unit).sum())
        draw(frames[0], psfs[0] * flux, place, radius)
        truth.append([*place, flux, snr])
    science = rng.poisson(frames[0].clip(0) + SKY).astype(np.float32)
    for place in rng.uniform(10, side - 10, (round(60 * area), 2)):
        angle, height = rng.uniform(0, np.pi), np.exp(rng.uniform(np.log(10), np.log(200))) * np.sqrt(SKY)
        for step in range(rng.choice([1, 1, 2, 4, 7])):
            science[int(place[1] + step * np.sin(angle)), int(place[0] + step * np.cos(angle))] += height * rng.uniform(
                0.5, 1
            )
    return (
        science,
        (rng.poisson((frames[1].clip(0) + SKY) * night.depth) / night.depth).astype(np.float32),
        np.reshape(truth, (-1, 4)),
    )


def injected(
    science: np.ndarray, template: np.ndarray, psf: galsim.GSObject, count: int, seed: int
) -> tuple[np.ndarray, np.ndarray]:
    """A real science frame with sources of 6σ to 40σ, half on objects; and their x, y, flux and S/N.

    The S/N is that of a matched filter on the science frame's sky, whose noise may be correlated.
    """
    rng, science = np.random.default_rng(seed), science.astype(np.float32)
    unit, flat = psf.drawImage(nx=31, ny=31, scale=1).array, _flattened(science)
    filtered = ndimage.convolve(flat, unit) / np.square(unit).sum()
    error = 1.4826 * np.median(np.abs(filtered - np.median(filtered)))
    objects = rng.permutation(
        sep.extract(_flattened(template), 3, err=sep.Background(template.astype(np.float32)).globalrms, minarea=9)
    )
    on_hosts = np.column_stack([objects["x"], objects["y"]])[: count // 2] + rng.normal(
        0, 3, (min(len(objects), count // 2), 2)
    )
    places = spaced(np.vstack([on_hosts, rng.uniform(0, min(science.shape), (5 * count, 2))]), count, 30, science.shape)
    snr = np.exp(rng.uniform(np.log(6), np.log(40), len(places)))
    for place, flux in zip(places, snr * error, strict=True):
        draw(science, psf * flux, place, 30)
    return science, np.column_stack([places, snr * error, snr])


def classical(science: np.ndarray, template: np.ndarray, fwhm: float) -> np.ndarray:
    """x, y and S/N of sep's detections, best first: after L.A.Cosmic, and the best blur, scale and shift.

    It is told the FWHM. Its noise grows with the template by 3%, which keeps bright objects off the top of its list.
    """
    import astroscrappy

    first, second = _flattened(science), _flattened(template)
    first, second = (one / sep.Background(one).globalrms for one in (first, second))
    cleaned = astroscrappy.detect_cosmics(
        100 * first + 1e4, gain=1, readnoise=0, satlevel=np.inf, objlim=5, psffwhm=fwhm
    )[1]
    first, bright = (cleaned - 1e4) / 100, ndimage.gaussian_filter(second, 2) > 1

    def parts(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        blur, scale, dx, dy = values
        moved = scale * ndimage.shift(second, (dy, dx), order=1)
        return ndimage.gaussian_filter(first, max(0, -blur)), ndimage.gaussian_filter(moved, max(0, blur))

    scale = first[bright].sum() / second[bright].sum()
    fits_ = (
        optimize.least_squares(
            lambda v: np.subtract(*parts(v))[bright],
            [blur, scale, 0.1, 0.1],
            loss="soft_l1",
            diff_step=0.02,
            max_nfev=12,
        )
        for blur in (-1, 1)
    )
    matched, static = parts(min(fits_, key=lambda found: found.cost).x)
    filtered = ndimage.gaussian_filter(_flattened(matched - static), fwhm / 2.355)
    noise = np.hypot(1.4826 * np.median(np.abs(filtered)), 0.03 * ndimage.gaussian_filter(static, fwhm / 2.355))
    snr = np.ascontiguousarray(filtered / noise, np.float32)
    found = sep.extract(snr, 3.0, minarea=1, filter_kernel=None, deblend_cont=1e-3)
    return np.column_stack([found["xpeak"], found["ypeak"], found["peak"]])[np.argsort(-found["peak"])]


def matches(found: np.ndarray, truth: np.ndarray, reach: float) -> np.ndarray:
    """The source that each line is the first to find, or -1."""
    distances, sources = KDTree(truth[:, :2]).query(found[:, :2])
    sources[distances > reach] = -1
    return np.where(np.isin(np.arange(len(found)), np.unique(sources, return_index=True)[1]), sources, -1)


def read(path: Path) -> np.ndarray:
    return fits.getdata(path).astype(np.float32)


def _flattened(image: np.ndarray) -> np.ndarray:
    image = np.nan_to_num(image.astype(np.float32))
    return image - sep.Background(image).back()
