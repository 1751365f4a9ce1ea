"""Each night's zero point, which is the magnitude of a flux of 1, and one flux scale for all nights."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from keras_selfish import console
from keras_selfish.data.problems import some
from keras_selfish.sky.catalogs.reference import ReferenceStars, short_band
from keras_selfish.tasks.scan.night import Night, places_of_rows
from keras_selfish.tasks.scan.stars import Ensemble

STARS, OPTION, HEADER = "reference stars", "--zero-point", "header"
_TEMPLATE_HEADER, _OTHER_HEADERS = "template's header", "other frames' headers"
_AGREEMENT = 0.1  # magnitudes


@dataclass(frozen=True)
class Calibration:
    """Each array has an entry for every night. What is unknown is NaN."""

    zero_points: np.ndarray  # for fluxes in the night's own unit
    errors: np.ndarray
    sources: list[str]
    stars: np.ndarray  # how many reference stars gave the zero point
    scales: np.ndarray  # the night's unit is this many times smaller than the common one

    @property
    def common_zero_points(self) -> np.ndarray:
        return self.zero_points - 2.5 * np.log10(self.scales)


def calibrate(
    nights: Sequence[Night], reference: ReferenceStars | None, stated: float | None, arcsec: float
) -> Calibration:
    """The common scale is that of the first template that has a zero point. One without keeps its own."""
    zero_points, errors, gains = np.full((3, len(nights)), np.nan)
    sources, counts, series = [""] * len(nights), np.zeros(len(nights), int), defaultdict(list)
    for number, night in enumerate(nights):
        series[night.template, short_band(night.text("band"))].append(number)
    reference = _for_these_bands(reference, [band for _, band in series])
    for members in series.values():
        own = [nights[number] for number in members]
        ensemble = Ensemble.of(own)
        gains[members] = ensemble.gains
        if reference and (measured := _from_stars(reference, ensemble, own[0], arcsec)):
            zero_point, error, counts[members] = measured
            values, names = zero_point + ensemble.gains, [STARS] * len(own)
            errors[members] = np.hypot(error, np.nan_to_num(ensemble.gain_errors))
        elif stated is not None:
            values, names = stated + ensemble.gains, [OPTION] * len(own)
        else:
            values, names = _from_headers(own, ensemble.gains)
        zero_points[members] = values
        for number, name in zip(members, names, strict=True):
            sources[number] = name
    known = np.isfinite(zero_points)
    if first := next((members for members in series.values() if known[members].all()), None):
        gains = np.where(known, zero_points - np.median((zero_points - gains)[first]), gains)
    if len(series) > 1 and OPTION in sources:
        console.warn("--zero-point is taken to hold for every template and band. Scan them apart if it does not.")
    if len({night.template for night, has in zip(nights, known, strict=True) if not has}) + known.any() > 1:
        console.warn("Without a zero point, each template keeps its own flux scale: do not compare their fluxes.")
    return Calibration(zero_points, errors, sources, counts, 10 ** (0.4 * gains))


def _for_these_bands(reference: ReferenceStars | None, bands: list[str]) -> ReferenceStars | None:
    named = sorted(set(filter(None, bands)))
    if reference and len(named) > 1 and not any(reference.bands):
        console.warn(
            f"{reference.path} is not used: the frames are in the bands {some(named)}, and it does not say which its "
            "magnitudes are in. Give it a column band."
        )
        return None
    return reference


def _from_stars(
    reference: ReferenceStars, ensemble: Ensemble, night: Night, arcsec: float
) -> tuple[float, float, int] | None:
    """The template's zero point, its error, and the number of stars that gave it."""
    band = night.text("band")
    rows = reference.rows_for(band)
    places = places_of_rows(reference.pixels[rows], reference.sky[rows], night)
    placed = np.isfinite(places[:, 0])
    reach = max(math.radians(arcsec / 3600) if night.wcs else 0, 2 * night.pixel)
    distances, nearest = KDTree(places[placed]).query(ensemble.places, distance_upper_bound=reach)
    closest_first = np.argsort(distances)[: np.isfinite(distances).sum()]
    matched = closest_first[np.unique(nearest[closest_first], return_index=True)[1]]
    if not len(matched):
        if not rows.any():
            cause = f"its bands are {some(np.unique(reference.bands))}, and the frame's is {band or 'not stated'}"
        elif not placed.any():
            cause = "the frame has no WCS, so the stars need x and y"
        else:
            cause = "none of its stars is there, unsaturated and bright enough to measure"
        console.warn(f"{reference.path} gives no zero point for {night.name} and frames like it: {cause}.")
        return None
    each = reference.mags[rows][placed][nearest[matched]] - ensemble.mags[matched]
    offsets = np.abs(each - np.median(each))
    kept = each[offsets <= max(_AGREEMENT, 3 * 1.48 * np.median(offsets))]
    if len(kept) == 1:
        console.warn(f"Only one star of {reference.path} gives the zero point, so nothing checks it.")
        return float(kept[0]), math.nan, 1
    if (scatter := float(kept.std(ddof=1))) > 2 * _AGREEMENT:
        console.warn(f"The stars of {reference.path} disagree on the zero point by {scatter:.2f} mag. Check its band.")
    return float(kept.mean()), scatter / math.sqrt(len(kept)), len(kept)


def _from_headers(nights: Sequence[Night], gains: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """A frame without a zero point of its own gets one through the stars that it shares with the others."""
    own = np.array([night.number("header_zero_point") for night in nights])
    bands = {short_band(nights[0].text(name)) for name in ("band", "template_band")} - {""}
    of_template = nights[0].number("template_zero_point") if len(bands) < 2 else math.nan
    has, implied = np.isfinite(own), own - gains
    if not has.any():
        return of_template + gains, [_TEMPLATE_HEADER * math.isfinite(of_template)] * len(nights)
    if np.ptp(own[has]) == 0 and np.ptp(implied[has]) > _AGREEMENT:
        # It is the instrument's nominal value, which knows nothing of clouds.
        on_template = of_template == own[has][0]
        console.warn(
            f"Every header gives the zero point {own[has][0]:g}, but the stars vary by {np.ptp(implied[has]):.2f} mag "
            f"between nights. It is taken to hold for {'the template' if on_template else 'the clearest night'}."
        )
        return (of_template if on_template else implied[has].min()) + gains, [HEADER] * len(nights)
    usual = np.median(implied[has])
    if odd := [night.name for night, value in zip(nights, implied, strict=True) if abs(value - usual) > _AGREEMENT]:
        console.warn(
            f"By its stars, the zero point in the header of {some(odd)} is off the other nights' by up to "
            f"{np.nanmax(np.abs(implied - usual)):.2f} mag. --reference-stars would measure it."
        )
    return np.where(has, own, usual + gains), [HEADER if stated else _OTHER_HEADERS for stated in has]
