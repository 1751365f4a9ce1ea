"""Whole frames of the simulated sky: one template, and a science frame for each epoch."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from keras_selfish.sky.settings import SkySettings
from keras_selfish.sky.simulation import scenes
from keras_selfish.sky.simulation.blemishes import Blemish, add_artefacts, log_uniform, saturate
from keras_selfish.sky.simulation.scenes import PIXEL, SKY_LEVEL, Source

ZERO_POINT = 31.0  # of the template; a science frame's is lower by its clouds
SATURATION = 1e5  # counts
FIRST_MJD, CADENCE = 61000.25, 3.0
BAD_COLUMN, SATURATED = 1, 2  # bits of the mask
_MARGIN = 8  # least pixels between a transient and the frame's edge
_BRIGHT_STARS_PER_PIXEL = 4e-6


@dataclass(frozen=True)
class Frame:
    pixels: np.ndarray
    variance: np.ndarray
    mask: np.ndarray
    seeing: float  # FWHM in arcsec
    zero_point: float
    sources: list[Source]
    blemishes: list[Blemish]


class Field:
    """Half of the transients lie on a host of their own, and half anywhere."""

    def __init__(self, settings: SkySettings) -> None:
        self.settings, size = settings, settings.frame_size
        rng = np.random.default_rng([settings.seed, 3])
        self.wcs = scenes.tangent_plane(rng.uniform(50, 73), rng.uniform(-44, -27), np.full(2, (size - 1) / 2))
        self.transients = _places(settings.transients, size, rng)
        self.on_host = np.arange(settings.transients) % 2 == 0
        self._light = scenes.field_light(rng, size) + [
            scenes.host(rng, place) for place in self.transients[self.on_host]
        ]
        self._template_seeing = settings.template_fwhm * PIXEL or rng.uniform(0.65, 0.85)
        others = np.random.default_rng([settings.seed, 4])
        self._variables = scenes.choose_variables(self._light, settings.variable_share, others)
        self.variable_stars = np.reshape([self._light[index][1] for index in self._variables], (-1, 2))
        self._bright = others.uniform(0, size, (others.poisson(_BRIGHT_STARS_PER_PIXEL * size**2), 2))
        self._bright = self._bright if settings.artefacts else self._bright[:0]
        self._light += [(scenes.star(log_uniform(others, 3e6, 2e7)), place) for place in self._bright]

    def template(self) -> Frame:
        rng, size = np.random.default_rng([self.settings.seed, 5]), self.settings.frame_size
        depth = self.settings.template_depth or rng.uniform(5, 20)
        expected = scenes.draw(self._light, self._template_seeing, np.zeros(2), size) + SKY_LEVEL
        pixels = rng.poisson(expected * depth) / depth
        mask = SATURATED * saturate(pixels, SATURATION)
        return Frame(pixels, pixels.clip(1) / depth, mask, self._template_seeing, ZERO_POINT, [], [])

    def epochs(self) -> Iterator[Frame]:
        """The astrometric error moves all that a frame shows away from where its WCS says."""
        settings, size = self.settings, self.settings.frame_size
        for epoch in range(settings.epochs):
            rng, others = (np.random.default_rng([settings.seed, stream, epoch]) for stream in (6, 7))
            usual, clear, sky = rng.uniform(0.6, 1.1), rng.uniform(0.7, 1), SKY_LEVEL * log_uniform(rng, 0.5, 2.5)
            seeing, shift = settings.fwhm * PIXEL or usual, others.normal(0, settings.astrometric_error, 2)
            light = scenes.varied(self._light, self._variables, others)
            expected = scenes.draw(light, seeing, -shift, size) * clear + sky
            places = self.transients + shift
            sources = [
                _add_transient(expected, number, place, seeing, log_uniform(rng, settings.min_snr, settings.max_snr))
                for number, place in enumerate(places)
            ]
            pixels = rng.poisson(expected).astype(float)
            found, bad = add_artefacts(pixels, settings.artefacts, math.sqrt(sky), seeing / PIXEL, places, others)
            mask = BAD_COLUMN * bad + SATURATED * saturate(pixels, SATURATION)
            found += [Blemish("variable_star", *place) for place in self.variable_stars + shift]
            found += [Blemish("bright_star", *place) for place in self._bright + shift]
            yield Frame(pixels, pixels.clip(1), mask, seeing, ZERO_POINT + 2.5 * math.log10(clear), sources, found)


def _places(count: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Each in a cell of its own, and so never close to another."""
    cells = math.ceil(math.sqrt(count)) or 1
    corners = np.stack(np.divmod(rng.permutation(cells**2)[:count], cells), axis=1) * size / cells
    return corners + rng.uniform(_MARGIN, size / cells - _MARGIN, (count, 2))


def _add_transient(expected: np.ndarray, number: int, place: np.ndarray, seeing: float, snr: float) -> Source:
    side = min(64, len(expected))
    x, y = np.clip(place.astype(int) - side // 2, 0, len(expected) - side)
    around = expected[y : y + side, x : x + side]
    image = scenes.point_source(seeing, place[0] - x, place[1] - y, side)
    flux = snr / math.sqrt(np.sum(image**2 / around))
    around += flux * image
    return Source(number, place[0], place[1], flux, snr)
