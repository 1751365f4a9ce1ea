"""Star fields as FITS files, for the tests of everything that reads them."""

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from keras_selfish.data.problems import Problems
from keras_selfish.data.tables import read_table
from keras_selfish.readers.transients.catalog import load_catalog
from keras_selfish.settings import DataSettings


class Telescope:
    """Makes star fields and their files with astropy alone, and loads a table that names them."""

    def __init__(self, folder):
        self.folder = folder
        self.rng = np.random.default_rng(0)

    def field(self, stars=(), shape=(32, 32), height=300):
        y, x = np.indices(shape)
        light = sum(height * np.exp(-((x - sx) ** 2 + (y - sy) ** 2) / 4.5) for sx, sy in stars)
        return 100 + light + self.rng.normal(0, 2, shape)

    def wcs(self, ra=150.0, dec=-0.5, crpix=(16, 16), scale=(-1, 1), ctype=("RA---TAN", "DEC--TAN")):
        wcs = WCS(naxis=2)
        wcs.wcs.ctype, wcs.wcs.crval, wcs.wcs.crpix, wcs.wcs.cdelt = ctype, (ra, dec), crpix, np.divide(scale, 3600)
        return wcs

    def save(self, name, pixels=None, wcs=None):
        header = wcs.to_header(relax=True) if wcs else None
        fits.writeto(self.folder / name, self.field() if pixels is None else pixels, header, overwrite=True)
        return self.folder / name

    def table(self, *lines, name="catalog.csv"):
        (self.folder / name).write_text("\n".join(lines) + "\n", encoding="utf-8")
        return read_table(self.folder / name)

    def load(self, *lines, **settings):
        return self.load_table(self.table(*lines), **settings)

    def load_table(self, table, **settings):
        return load_catalog(table, DataSettings(**settings), self.folder / "cache", Problems())
