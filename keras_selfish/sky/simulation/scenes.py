"""A sky like the Rubin Observatory's DC2 simulation, drawn with GalSim one field at a time."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import galsim
import numpy as np

from keras_selfish.sky.settings import SkySettings
from keras_selfish.sky.simulation.blemishes import Blemish, add_artefacts, log_uniform

PIXEL = 0.2  # arcsec
MARGIN = 3  # pixels between a source and the edge of its cutout
SEPARATION = 8  # least pixels between two transients
SKY_LEVEL = 1000.0  # counts per pixel in a typical visit
GALAXIES_PER_PIXEL = 4e-4
STARS_PER_PIXEL = 1.5e-4
VARIABILITY = 0.3  # rms magnitudes of a variable star
# GalSim's defaults are for weak lensing, and make the transforms many times larger.
ACCURACY = galsim.GSParams(folding_threshold=2e-2, maxk_threshold=2e-3)

Light = list[tuple[galsim.GSObject, np.ndarray]]  # profiles, each with its (x, y) in the field


@dataclass(frozen=True)
class Source:
    number: int  # among the transients of its field
    x: float
    y: float
    flux: float
    snr: float


@dataclass(frozen=True)
class Visit:
    """One pair of cutouts, with all that went into it."""

    field: int
    epoch: int
    science: np.ndarray
    template: np.ndarray
    static: np.ndarray  # the expected counts of the science image without its transients
    seeing: float  # FWHM in arcsec
    sources: list[Source]
    wcs: dict[str, str | float]
    blemishes: list[Blemish]

    @property
    def id(self) -> str:
        return f"{self.object}-{self.epoch}"

    @property
    def object(self) -> str:
        return f"sn{self.field:05d}"


def visits(settings: SkySettings) -> Iterator[Visit]:
    """Every row of the sky. The pixels do not depend on which rows are gold or missed."""
    for field in range(settings.fields):
        yield from _visit_field(field, min(settings.epochs, settings.rows - field * settings.epochs), settings)


def point_source(seeing: float, x: float, y: float, size: int) -> np.ndarray:
    """A cutout holding a source of unit flux."""
    offset = (x - (size - 1) / 2, y - (size - 1) / 2)
    image = _psf(seeing).drawImage(nx=size, ny=size, scale=PIXEL, offset=offset, method="no_pixel", dtype=np.float64)
    return image.array


def _psf(seeing: float) -> galsim.GSObject:
    """The PSF as the pixels record it, so nothing is convolved with the pixel again."""
    return galsim.Moffat(beta=3.5, fwhm=seeing, gsparams=ACCURACY)


def _visit_field(field: int, epochs: int, settings: SkySettings) -> Iterator[Visit]:
    rng = np.random.default_rng([settings.seed, 0, field])
    size = settings.size
    # The field holds every cutout that can contain its supernova, which lies at its middle.
    supernova = size - 1 + rng.uniform(0, 1, 2)
    light = [host(rng, supernova), *field_light(rng, 2 * size)]
    transients = [supernova]
    if rng.random() < settings.multiple_share:
        for angle in rng.uniform(0, 2 * np.pi) + np.pi / 2 * np.arange(rng.integers(1, 3)):
            distance = rng.uniform(SEPARATION, max(SEPARATION, size / 2))
            transients.append(supernova + distance * np.array([np.cos(angle), np.sin(angle)]))

    # What is optional has a random stream of its own, so that it changes nothing else.
    others = np.random.default_rng([settings.seed, 2, field])
    variables = choose_variables(light, settings.variable_share, others)
    depth, template_seeing = rng.uniform(5, 20), rng.uniform(0.65, 0.85)  # the depth is in visits
    depth, template_seeing = settings.template_depth or depth, settings.template_fwhm * PIXEL or template_seeing
    template = draw(light, template_seeing, np.zeros(2), 2 * size) + SKY_LEVEL
    template = rng.poisson(template * depth) / depth
    ra, dec = rng.uniform(50, 73), rng.uniform(-44, -27)

    for epoch in range(epochs):
        corner = np.floor(supernova).astype(int) - rng.integers(MARGIN, size - MARGIN - 1, 2)
        seeing, clear, sky = rng.uniform(0.6, 1.1), rng.uniform(0.7, 1), SKY_LEVEL * log_uniform(rng, 0.5, 2.5)
        seeing = settings.fwhm * PIXEL or seeing
        static = draw(light, seeing, corner, size) * clear + sky
        expected, sources = static.copy(), []
        blank = rng.random() < settings.blank_share
        for number, position in enumerate([] if blank else transients):
            x, y = position - corner
            if min(x, y) >= MARGIN and max(x, y) <= size - 1 - MARGIN:
                image = point_source(seeing, x, y, size)
                snr = log_uniform(rng, settings.min_snr, settings.max_snr)
                flux = snr / math.sqrt(np.sum(image**2 / static))
                expected += flux * image
                sources.append(Source(number, x, y, flux, snr))
        window = np.s_[corner[1] : corner[1] + size, corner[0] : corner[0] + size]
        wcs = tangent_plane(ra, dec, supernova - corner)
        science, reference = rng.poisson(expected).astype(float), template[window]
        if variables:
            change = draw(varied(light, variables, others), seeing, corner, size) * clear + sky - static
            science, static = others.poisson(expected + change).astype(float), static + change
        if settings.astrometric_error:
            moved = draw(light, template_seeing, corner + others.normal(0, settings.astrometric_error, 2), size)
            reference = others.poisson((moved + SKY_LEVEL) * depth) / depth
        places = np.reshape([(source.x, source.y) for source in sources], (-1, 2))
        found, _ = add_artefacts(science, settings.artefacts, math.sqrt(sky), seeing / PIXEL, places, others)
        stars = (light[index][1] - corner for index in variables)
        found += [Blemish("variable_star", *place) for place in stars if 0 <= place.min() <= place.max() <= size - 1]
        yield Visit(field, epoch, science, reference, static, seeing, sources, wcs, found)


def host(rng: np.random.Generator, supernova: np.ndarray) -> tuple[galsim.GSObject, np.ndarray]:
    radius = log_uniform(rng, 0.3, 1.2)
    return _galaxy(rng, log_uniform(rng, 1e3, 1e5), radius), supernova + rng.normal(0, radius / PIXEL, 2)


def field_light(rng: np.random.Generator, size: int) -> Light:
    light = []
    for _ in range(rng.poisson(GALAXIES_PER_PIXEL * size**2)):
        galaxy = _galaxy(rng, log_uniform(rng, 5e2, 3e4), log_uniform(rng, 0.2, 0.8))
        light.append((galaxy, rng.uniform(0, size, 2)))
    for _ in range(rng.poisson(STARS_PER_PIXEL * size**2)):
        light.append((star(log_uniform(rng, 1e3, 2e5)), rng.uniform(0, size, 2)))
    return light


def star(flux: float) -> galsim.GSObject:
    return galsim.DeltaFunction(flux, gsparams=ACCURACY)


def choose_variables(light: Light, share: float, rng: np.random.Generator) -> list[int]:
    """The places in `light` of the stars that vary."""
    stars = [index for index, (profile, _) in enumerate(light) if isinstance(profile, galsim.DeltaFunction)]
    return [index for index in stars if rng.random() < share]


def varied(light: Light, variables: list[int], rng: np.random.Generator) -> Light:
    """The sky at one epoch."""
    light = list(light)
    for index in variables:
        profile, position = light[index]
        light[index] = star(profile.flux * 10 ** (-0.4 * rng.normal(0, VARIABILITY))), position
    return light


def _galaxy(rng: np.random.Generator, flux: float, radius: float) -> galsim.GSObject:
    """An inclined disc with a bulge."""
    bulge_share = rng.uniform(0.02, 0.5)
    disc = galsim.Exponential(half_light_radius=radius, flux=flux * (1 - bulge_share), gsparams=ACCURACY)
    bulge = galsim.Exponential(half_light_radius=radius / 4, flux=flux * bulge_share, gsparams=ACCURACY)
    return (disc + bulge).shear(q=rng.uniform(0.3, 1), beta=rng.uniform(0, np.pi) * galsim.radians)


def draw(light: Light, seeing: float, corner: np.ndarray, size: int) -> np.ndarray:
    """The counts in the square of the field that starts at `corner`. Each profile gets a stamp of its own."""
    counts = np.zeros((size, size))
    psf = _psf(seeing)
    for profile, position in light:
        centre, reach = position - corner, 32 if profile.flux < 1e6 else 128  # beyond it, far below the noise
        low = np.maximum(centre.astype(int) - reach, 0)
        high = np.minimum(centre.astype(int) + reach, size)
        if (high > low).all():
            (nx, ny), offset = high - low, centre - (low + high - 1) / 2
            seen = psf * profile.flux if isinstance(profile, galsim.DeltaFunction) else galsim.Convolve(profile, psf)
            stamp = seen.drawImage(nx=nx, ny=ny, scale=PIXEL, offset=tuple(offset), method="no_pixel")
            counts[low[1] : high[1], low[0] : high[0]] += stamp.array
    return counts


def tangent_plane(ra: float, dec: float, pixel: np.ndarray) -> dict[str, str | float]:
    return {
        "CTYPE1": "RA---TAN",
        "CTYPE2": "DEC--TAN",
        "CRVAL1": ra,
        "CRVAL2": dec,
        "CRPIX1": pixel[0] + 1,
        "CRPIX2": pixel[1] + 1,
        "CDELT1": -PIXEL / 3600,
        "CDELT2": PIXEL / 3600,
        "RADESYS": "ICRS",
    }
