"""Whole frames with known new sources. Their PSF is two Gaussians, which the product does not model."""

import numpy as np
from astropy.io import fits

SKY = 1000.0


def shine(image, x, y, flux, fwhm, size=0.0):
    lines, columns = np.ogrid[: image.shape[0], : image.shape[1]]
    for share, width in ((0.85, 0.96), (0.15, 2.0)):
        variance = (width * fwhm / 2.355) ** 2 + size**2
        across, down = np.exp(-((columns - x) ** 2) / (2 * variance)), np.exp(-((lines - y) ** 2) / (2 * variance))
        image += share * flux / (2 * np.pi * variance) * across * down


def star_field(fwhm=3.0, template_fwhm=2.6, depth=6.0, shift=0.0, shape=(240, 260), seed=0, night=0):
    """Science, template, and the x, y and flux of twelve sources of about 20σ. A third are on galaxies."""
    rng, science, template = np.random.default_rng(seed), np.zeros(shape), np.zeros(shape)
    grid = rng.permutation([(x, y) for x in range(20, shape[1] - 10, 31) for y in range(20, shape[0] - 10, 31)])
    grid = grid + rng.uniform(-4, 4, grid.shape)
    for number, (x, y) in enumerate(grid[8:48]):
        flux, size = np.exp(rng.uniform(9.5, 12)), rng.uniform(2, 4) * (number < 14)
        shine(science, x, y, flux, fwhm, size)
        shine(template, x + shift, y, flux, template_fwhm, size)
    sources = np.column_stack([grid[:12] + 2, np.full(12, 1150 * fwhm)])
    for source in sources:
        shine(science, *source, fwhm)
    noisy = rng.poisson(science + SKY), rng.poisson((template + SKY) * depth) / depth
    if night:  # the same sky and template, with other noise in the science frame
        noisy = np.random.default_rng([seed, night]).poisson(science + SKY), noisy[1]
    return *(image.astype(np.float32) for image in noisy), sources


def write_frames(folder, science, template, name="science", header=None):
    fits.writeto(folder / f"{name}.fits", science, header, overwrite=True)
    fits.writeto(folder / "template.fits", template, header, overwrite=True)
    return folder / f"{name}.fits", folder / "template.fits"


def found_among(rows, sources):
    """The accepted rows that lie on one of the sources."""
    near = (np.hypot(*(sources[:, :2] - (float(row["x"]), float(row["y"]))).T).min() < 2 for row in rows)
    return [row for row, on in zip(rows, near, strict=True) if on and row["accepted"] == "1"]
