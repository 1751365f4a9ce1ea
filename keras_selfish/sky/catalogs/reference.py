"""Stars of known magnitude, from which zero points are measured."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keras_selfish import console
from keras_selfish.data.problems import Problems, some
from keras_selfish.data.tables import Table
from keras_selfish.errors import InputError
from keras_selfish.sky.catalogs.places import read_places

_BANDS = ("band", "filter", "passband", "bandpass")
_MAGNITUDES = ("mag", "magnitude", "mag_psf", "psf_mag", "psfmag", "mag_auto", "ref_mag", "mag_ref")
# As VizieR, APASS, SDSS, Pan-STARRS and SkyMapper name a band's column. A bare x, y or z may be a coordinate.
_OF_A_BAND = re.compile(
    r"(?P<a>[a-z])['p_]?[ _]?(mag|meanpsfmag|psfmag|psf)|(psf)?mag(_psf|_auto)?[ _]?(?P<b>[a-z])|(?P<c>[ubvgrijhk])",
    re.IGNORECASE,
)
_SYSTEMS = r"ztf|sdss|sloan|ps1|lsst|des|decam|hsc|bessell?|johnson|cousins"
_BRIGHTEST, _FAINTEST = -2, 40  # catalogues write 99 or -999 for none


@dataclass(frozen=True)
class ReferenceStars:
    """A row for each star in each band."""

    path: str
    pixels: np.ndarray
    sky: np.ndarray
    mags: np.ndarray
    bands: np.ndarray  # empty where the table does not say

    @classmethod
    def read(cls, path: Path) -> "ReferenceStars":
        problems = Problems()
        table, pixels, sky = read_places(path, problems)
        columns = _magnitude_columns(table)
        mags = np.concatenate([table.numbers(name, problems) for name in columns])
        problems.raise_if_any()
        known = (mags > _BRIGHTEST) & (mags < _FAINTEST)
        if not known.any():
            raise InputError(f"{path} has no star with a magnitude")
        if missing := int(np.sum(~known.reshape(len(columns), -1).any(axis=0))):
            console.warn(f"{path}: stars without a magnitude are passed over ({missing:,} of {len(table):,}).")
        pixels, sky = (np.tile(one, (len(columns), 1))[known] for one in (pixels, sky))
        return cls(str(path), pixels, sky, mags[known], np.concatenate(list(columns.values()))[known])

    def rows_for(self, band: str) -> np.ndarray:
        """A mask of the rows for frames of that band. Case counts where it can: Cousins R is not Sloan r."""
        names = np.unique(self.bands).tolist()
        if not band and len(names) == 1:
            return np.ones(len(self.bands), bool)
        for form in (str, short_band, lambda name: short_band(name).casefold()):
            if same := [name for name in names if name and form(name) == form(band)]:
                if short_band(same[0]) != short_band(band):
                    console.warn(f"{self.path}: its band {same[0]} is taken to be the frames' {band}.")
                return np.isin(self.bands, [*same, ""])
        return self.bands == ""


def short_band(name: str) -> str:
    """`ZTF_g`, `SDSS-g`, `g'` and `gp` are all `g`."""
    name = re.sub(rf"^({_SYSTEMS})[-_:. ]*|[-_ ]+({_SYSTEMS}|band)$", "", name.strip(), flags=re.IGNORECASE)
    return re.sub(r"^([ugriz])['p]$", r"\1", name)


def _magnitude_columns(table: Table) -> dict[str, np.ndarray]:
    """By column: the band of each of its cells."""
    if plain := next((name for name in _MAGNITUDES if name in table), None):
        bands = next((table[name] for name in _BANDS if name in table), [""] * len(table))
        return {plain: np.array(bands, str)}
    headers = {name: re.sub(r"\s*[(\[].*", "", header.strip()) for name, header in table.headers.items()}
    found = {name: match for name, header in headers.items() if (match := _OF_A_BAND.fullmatch(header))}
    if not found:
        raise InputError(
            f"{table.path} has no column mag, nor one for each band such as gmag; its header is "
            f"{some(table.headers.values(), 12)}"
        )
    return {name: np.full(len(table), match["a"] or match["b"] or match["c"]) for name, match in found.items()}
