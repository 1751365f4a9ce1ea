"""Writing many small FITS images, quickly and under names that are safe anywhere."""

import hashlib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import files
from keras_selfish.errors import InputError

CARD = 80
BLOCK = 2880
PSF_PLANE = "PSFIMAGE"  # Rubin's name


def cards(values: Mapping[str, Any]) -> str:
    """Header text for the library's own keywords and values. Users' text goes through `text_card`."""
    return "".join(_card(key, value).ljust(CARD) for key, value in values.items())


def _card(key: str, value: str | float) -> str:
    key, _, field = key.partition(".")  # as in DQ1.NAXES, a card that holds a record
    if field:
        value = f"{field}: {str(value).upper()}"
    return f"{key:8}= '{value:8}'" if isinstance(value, str) else f"{key:8}= {str(value).upper():>20}"


def text_card(key: str, text: str) -> str:
    """Header text for any string. What a header cannot hold is written as a Python escape."""
    from astropy.io.fits import Card

    return Card(key, text.encode("unicode_escape").decode("ascii")).image


def primary_header(layout: Mapping[str, int], more: str = "") -> bytes:
    text = f"{'SIMPLE':8}= {'T':>20}".ljust(CARD) + cards(layout) + more + "END"
    return text.encode("ascii") + b" " * (-len(text) % BLOCK)


def write_image(path: Path, pixels: np.ndarray, header: str = "", psf: np.ndarray | None = None) -> None:
    """Write float32 pixels as a primary HDU, with further cards given as header text, and the PSF after it."""
    if psf is not None:
        header = f"{'EXTEND':8}= {'T':>20}".ljust(CARD) + header
    content = primary_header(_layout(pixels), header) + _data(pixels)
    if psf is not None:
        plane = {"XTENSION": "IMAGE", **_layout(psf), "PCOUNT": 0, "GCOUNT": 1, "EXTNAME": PSF_PLANE}
        content += (cards(plane) + "END").ljust(BLOCK).encode("ascii") + _data(psf)
    with files.atomic(path) as scratch:
        scratch.write_bytes(content)


def _layout(pixels: np.ndarray) -> dict[str, int]:
    return {"BITPIX": -32, "NAXIS": 2, "NAXIS1": pixels.shape[1], "NAXIS2": pixels.shape[0]}


def _data(pixels: np.ndarray) -> bytes:
    return pixels.astype(">f4").tobytes() + bytes(-4 * pixels.size % BLOCK)


def check_replaceable(path: Path, beginning: str) -> None:
    """Refuse to replace a table that does not begin as the caller's own do, since it is someone's work."""
    if not path.is_file():
        return
    with path.open(errors="replace") as file:
        if file.read(len(beginning)) != beginning:
            raise InputError(f"{path} would be overwritten, and this command did not write it; choose another --out")


def file_stems(ids: list[str]) -> list[str]:
    """A file name for each id: the id itself where that is safe, else what is left of it and a digest."""
    stems, taken = [], set()
    for name in ids:
        stem = re.sub(r"[^A-Za-z0-9_+.-]|^[.+-]", "_", name)[:80]
        reserved = re.match(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", stem, re.IGNORECASE)  # Windows devices
        # Windows and macOS take names that differ only in case for one file.
        if stem != name or reserved or not stem or stem.lower() in taken:
            stem = f"{stem.replace('.', '_')}~{hashlib.sha256(name.encode(errors='replace')).hexdigest()[:16]}"
        taken.add(stem.lower())
        stems.append(stem)
    return stems
