"""What is kept of a searched pair, so that any place on it can be measured without its frames."""

from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from keras_selfish.files import Arrays
from keras_selfish.sky.files import world
from keras_selfish.sky.files.fits import Image

if TYPE_CHECKING:
    from astropy.wcs import WCS

_PLANES = ("planes/flux", "planes/flux_err", "planes/difference")
_FLAT_PIXEL = 1e-6  # the size of a pixel among the places of frames that have no WCS
_NODES = np.arange(-2, 4)  # the pixels through which a flux is interpolated


def to_keep(found: Arrays, science: Image, template: Image) -> tuple[Arrays, np.ndarray]:
    """The search's small arrays with what the headers say, and its planes. `template` is on its own grid.

    The planes are the S/N, the error and the difference. In units of the noise, half precision holds them to 0.05%.
    """
    flux, error, difference = (found[name] for name in _PLANES)
    planes = np.empty((3, *flux.shape), np.float16)
    with np.errstate(all="ignore"):
        for plane, values, unit in zip(
            planes, (flux, error, difference), (error, *[found["sky_error"]] * 2), strict=True
        ):
            plane[:] = np.clip(values / unit, -6e4, 6e4)
    # Resampling keeps the surface brightness, so the template's fluxes change with the area of a pixel.
    zoom = world.pixel_size(template.wcs) / world.pixel_size(science.wcs) if science.wcs and template.wcs else 1.0
    stated = {
        "wcs": science.wcs_text if science.wcs else "",
        "mjd": science.exposure.mjd,
        "band": science.exposure.band,
        "instrument": " ".join(str(science.header.get(key, "")) for key in ("TELESCOP", "INSTRUME")).strip(),
        "unit": str(science.header.get("BUNIT", "")),
        "header_zero_point": science.exposure.zero_point,
        "template_band": template.exposure.band,
        "template_zero_point": template.exposure.zero_point,
        "flux_ratio": found["flux_ratio"] * zoom**2,
    }
    small = {name: values for name, values in found.items() if name not in _PLANES}
    return small | {name: np.array(value) for name, value in stated.items()}, planes


class Forced(NamedTuple):
    """NaN on masked pixels and off the frame."""

    flux: np.ndarray
    error: np.ndarray
    faint_error: np.ndarray  # without the source's own noise
    inside: np.ndarray


@dataclass(eq=False)
class Night:
    """One science frame, less its template.

    A place is a unit vector on the sky. Frames without a WCS lie on a plane outside the sphere, one for each
    template, so that the same code matches both kinds.
    """

    name: str
    found: Arrays
    planes_path: Path | None  # None for a search by a release that kept no planes
    template: int  # numbers the scan's templates
    shift: np.ndarray = field(default_factory=lambda: np.zeros(3))  # of its stars' places from the other nights'

    def number(self, name: str) -> float:
        return float(self.found[name])

    def text(self, name: str) -> str:
        return str(self.found[name])

    @cached_property
    def wcs(self) -> "WCS | None":
        return world.parse_wcs(self.text("wcs"))

    @property
    def is_on_sky(self) -> bool:
        return self.wcs is not None

    @cached_property
    def pixel(self) -> float:
        """The distance between the places of two neighbouring pixels."""
        return float(np.radians(world.pixel_size(self.wcs))) if self.wcs else _FLAT_PIXEL

    @property
    def planes(self) -> np.ndarray | None:
        return np.load(self.planes_path, mmap_mode="r") if self.planes_path else None

    def places(self, positions: np.ndarray) -> np.ndarray:
        if self.wcs and len(positions):
            return world.unit_vectors(world.to_sky(self.wcs, positions)) - self.shift
        return np.column_stack([positions * _FLAT_PIXEL, np.full(len(positions), 2.0 + self.template)]) - self.shift

    def positions(self, places: np.ndarray) -> np.ndarray:
        """NaN for places that cannot be on this frame."""
        places, positions = places + self.shift, np.full((len(places), 2), np.nan)
        if not self.wcs:
            own = np.abs(places[:, 2] - 2 - self.template) < 0.1
            positions[own] = places[own, :2] / _FLAT_PIXEL
        elif (own := np.isfinite((sky := on_sky(places))[:, 0])).any():
            positions[own] = world.to_pixels(self.wcs, sky[own])
        return positions

    def measure(self, places: np.ndarray) -> Forced:
        """The flux of a point source at each place, in the science frame's unit."""
        flux, error = np.full((2, len(places)), np.nan)
        if (planes := self.planes) is None:
            return Forced(flux, error, error, np.zeros(len(places), bool))
        positions = self.positions(places)
        inside = world.inside(positions, planes.shape[1:])
        corners = np.floor(positions[inside]).astype(int)
        columns, lines = ((corners[:, axis, None] + _NODES).clip(0, planes.shape[2 - axis] - 1) for axis in (0, 1))
        snr, errors = (plane[lines[:, :, None], columns[:, None]].astype(float) for plane in planes[:2])
        across, down = map(_polynomial_weights, (positions[inside] - corners).T)
        nearest = (np.arange(len(corners)), *(np.rint(positions[inside] - corners).astype(int) - _NODES[0]).T[::-1])
        values = np.einsum("kij,ki,kj->k", snr * errors, down, across)
        flux[inside] = np.where(np.isnan(values), (snr * errors)[nearest], values) * self.number("sky_error")
        error[inside] = errors[nearest] * self.number("sky_error")
        own_noise = self.number("shot") * flux.clip(0) + (self.number("flux_floor") * flux) ** 2
        return Forced(flux, np.sqrt(error**2 + own_noise), error, inside)


def on_sky(places: np.ndarray) -> np.ndarray:
    """RA and Dec in degrees; NaN for the places of frames without a WCS."""
    x, y, z = places.T
    sky = np.degrees([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))]).T
    return np.where(z[:, None] < 1.5, sky, np.nan)


def places_of_rows(pixels: np.ndarray, sky: np.ndarray, night: Night) -> np.ndarray:
    """Of a table's rows, whose pixels are those of `night`. NaN for a row that cannot be placed."""
    places = world.unit_vectors(sky) if night.wcs else np.full((len(sky), 3), np.nan)
    by_pixel = np.isnan(places[:, 0]) & np.isfinite(pixels[:, 0])
    places[by_pixel] = night.places(pixels[by_pixel])
    return places


def _polynomial_weights(fractions: np.ndarray) -> np.ndarray:
    """Lagrange's, (K, nodes). A cubic through four pixels would cut the peak of a narrow source by several percent."""
    weights = [np.prod([(fractions - at) / (node - at) for at in _NODES if at != node], axis=0) for node in _NODES]
    return np.stack(weights, axis=1)
