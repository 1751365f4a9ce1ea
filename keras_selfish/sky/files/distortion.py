"""Distortions that a file keeps in look-up tables, as Hubble's do, folded into the polynomial of its WCS."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from keras_selfish.sky.files import world
from keras_selfish.sky.files.writing import cards

TABLE_NAMES = ("WCSDVARR", "D2IMARR")
TOLERANCE = 0.25  # pixels
_KEY = re.compile(r"(CPDIS|D2IMDIS)[12]|(DP|D2IM)[12]\.[A-Z0-9.]+|AXISCORR")
_ORDER = 7

Tables = Sequence[tuple[Mapping[str, Any], np.ndarray]]  # the header and values of each


def is_declared(header: Mapping[str, Any]) -> bool:
    return any(key in header for key in ("CPDIS1", "CPDIS2", "D2IMDIS1", "D2IMDIS2", "AXISCORR"))


def fold(text: str, header: Mapping[str, Any], tables: Tables, shape: Sequence[int]) -> tuple[str, str]:
    """The WCS `text` with the tables in its SIP terms, and what the user should be told, if anything."""
    from astropy.io import fits

    if (wcs := world.parse_wcs(text)) is None:
        return text, ""
    x, y = np.meshgrid(np.linspace(1, shape[1], 40), np.linspace(1, shape[0], 40))
    grid = np.stack([x.ravel(), y.ravel()], axis=1)
    moved = _through_tables(text, header, tables, grid)
    if moved is None or not np.isfinite(moved).all():
        return text, "a distortion whose look-up table is missing or cannot be read, so it is left out of RA and Dec"

    offsets = grid - wcs.wcs.crpix
    reach = max(np.abs(offsets).max(), 1)
    powers = np.array([(p, q) for p in range(_ORDER + 1) for q in range(_ORDER + 1 - p)])
    terms = np.prod((offsets[:, None] / reach) ** powers, axis=2)
    missing = moved - wcs.pix2foc(grid, 1) if wcs.sip is None else moved - wcs.sip_pix2foc(grid, 1) - wcs.wcs.crpix
    fitted = np.linalg.lstsq(terms, missing, rcond=1e-9)[0]
    error = np.linalg.norm(terms @ fitted - missing, axis=1).max()

    values = {key: value for key, value in fits.Header.fromstring(text).items() if key[:3] not in ("AP_", "BP_")}
    for axis, letter in enumerate("AB"):
        values[f"CTYPE{axis + 1}"] = values[f"CTYPE{axis + 1}"][:8] + "-SIP"
        values[f"{letter}_ORDER"] = max(values.get(f"{letter}_ORDER", 0), _ORDER)
        for (p, q), coefficient in zip(powers.tolist(), fitted[:, axis].tolist(), strict=True):
            values[f"{letter}_{p}_{q}"] = values.get(f"{letter}_{p}_{q}", 0) + coefficient / float(reach) ** (p + q)
    return cards(values), f"a look-up distortion that is followed to within {error:.1f} pixels" * bool(
        error > TOLERANCE
    )


def _through_tables(text: str, header: Mapping[str, Any], tables: Tables, grid: np.ndarray) -> np.ndarray | None:
    """Where all of the file's distortions put the 1-based pixels of `grid`."""
    from astropy.io import fits
    from astropy.wcs import WCS

    with warnings.catch_warnings(action="ignore"):
        try:
            full = fits.Header.fromstring(text + cards({key: header[key] for key in header if _KEY.fullmatch(key)}))
            planes = [
                fits.ImageHDU(values, fits.Header({k: v for k, v in its.items() if re.match("EXT[NV]|CR|CDELT", k)}))
                for its, values in tables
            ]
            wcs = WCS(full, fits.HDUList([fits.PrimaryHDU(), *planes]))
            applied = any(table is not None for table in (wcs.cpdis1, wcs.cpdis2, wcs.det2im1, wcs.det2im2))
            return wcs.pix2foc(grid, 1) if applied else None
        except Exception:  # astropy reports a missing table or card in many ways
            return None
