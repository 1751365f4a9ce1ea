"""A simulated field as FITS frames, with its truth in separate files."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from keras_selfish import console, files, limits
from keras_selfish.data.tables import write_table
from keras_selfish.sky.files import world
from keras_selfish.sky.files.writing import cards
from keras_selfish.sky.settings import SkySettings
from keras_selfish.sky.simulation import fields
from keras_selfish.sky.simulation.fields import Field, Frame

ORIGIN = "keras-selfish simulate"
_TABLES = {
    "truth.csv": ("frame", "object", "x", "y", "ra", "dec", "snr", "flux", "mag", "on_host", "seeing"),
    "artefacts.csv": ("frame", "kind", "x", "y"),
    "variables.csv": ("variable", "ra", "dec"),
}


def simulate_frames(folder: Path, settings: SkySettings) -> list[Path]:
    """Write the frames and their tables into an empty folder. Returns the science frames, then the template."""
    digits = len(str(settings.epochs))
    paths = [folder / f"science-{epoch + 1:0{digits}}.fits" for epoch in range(settings.epochs)]
    template = folder / "template.fits"
    limits.check_disk(folder, 9 * (settings.epochs + 1) * settings.frame_size**2, "the frames")

    field = Field(settings)
    wcs = world.parse_wcs(cards(field.wcs))
    places, truth, artefacts = world.to_sky(wcs, field.transients).round(8), [], []
    with console.progress("Simulating", settings.epochs + 1, "frames") as bar:
        _write(template, field.template(), field.wcs | {"MJD-OBS": fields.FIRST_MJD - 365})
        bar.update()
        for epoch, (path, frame) in enumerate(zip(paths, field.epochs(), strict=True)):
            _write(path, frame, field.wcs | {"MJD-OBS": fields.FIRST_MJD + epoch * fields.CADENCE})
            for one, place, on_host in zip(frame.sources, places, field.on_host, strict=True):
                light = np.round([one.snr, one.flux, frame.zero_point - 2.5 * math.log10(one.flux)], 3)
                pixel = np.round([one.x, one.y], 3)
                truth.append(
                    [path.name, f"sn{one.number:05d}", *pixel, *place, *light, on_host, round(frame.seeing, 3)]
                )
            artefacts += [[path.name, one.kind, round(one.x, 3), round(one.y, 3)] for one in frame.blemishes]
            bar.update()
    variables = [[f"var{n:05d}", *place] for n, place in enumerate(world.to_sky(wcs, field.variable_stars).round(8))]
    for (name, header), rows in zip(_TABLES.items(), (truth, artefacts, variables), strict=True):
        if rows or name == "truth.csv":
            write_table(folder / name, header, rows)
    return [*paths, template]


def _write(path: Path, frame: Frame, values: dict[str, Any]) -> None:
    """The header says nothing of the PSF, which a search must measure."""
    from astropy.io import fits

    values = values | {"FILTER": "r", "MAGZP": frame.zero_point, "SATURATE": fields.SATURATION, "ORIGIN": ORIGIN}
    planes = [
        fits.PrimaryHDU(frame.pixels.astype(np.float32), fits.Header(values)),
        fits.ImageHDU(frame.mask.astype(np.uint8), fits.Header({"MP_BAD": 0, "MP_SAT": 1}), "MASK"),
        fits.ImageHDU(frame.variance.astype(np.float32), name="VARIANCE"),
    ]
    with files.atomic(path) as scratch, scratch.open("wb") as file:
        fits.HDUList(planes).writeto(file)
