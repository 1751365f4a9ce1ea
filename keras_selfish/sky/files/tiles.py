"""Tile-compressed images, which astropy unpacks once they are known to be within limits."""

import gzip
import io
import math
import warnings
from typing import IO, Any

import numpy as np

from keras_selfish.errors import InputError
from keras_selfish.sky.files import hdus
from keras_selfish.sky.files.hdus import Hdu
from keras_selfish.sky.files.writing import BLOCK, primary_header

MAX_COLUMNS = 20  # the standard names seven


def read_tiles(file: IO[bytes], hdu: Hdu) -> np.ndarray:
    """The stored values, before BSCALE and BZERO."""
    from astropy.io import fits

    pixels = math.prod(hdu.axes)
    if hdus.count(hdu.header, "TFIELDS") > MAX_COLUMNS or hdu.data_end - hdu.data_start > 64 * pixels + 100 * BLOCK:
        raise InputError("has a damaged header: its table of tiles is far larger than its image")
    extension = hdus.read_span(file, hdu.start, hdu.data_end)
    alone = primary_header({"BITPIX": 8, "NAXIS": 0}) + extension + bytes(-len(extension) % BLOCK)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            with fits.open(io.BytesIO(alone), disable_image_compression=True) as opened:
                _check_gzip_tiles(opened[1], 8 * pixels)
            with fits.open(io.BytesIO(alone), do_not_scale_image_data=True, uint=False) as opened:
                return np.asarray(opened[1].data)
        except Exception as error:  # each codec fails in its own way
            raise InputError(f"has damaged compressed tiles: {error}") from error


def _check_gzip_tiles(table: Any, bytes_left: int) -> None:
    """Astropy would unpack a tile of any size before it compares that with the header."""
    gzipped = {"GZIP_COMPRESSED_DATA": True, "COMPRESSED_DATA": "GZIP" in table.header["ZCMPTYPE"]}
    for name in table.columns.names:
        for tile in table.data[name] if gzipped.get(name.upper()) else []:
            with gzip.open(io.BytesIO(tile.tobytes())) as stream:
                while bytes_left >= 0 and (piece := stream.read(2**16)):
                    bytes_left -= len(piece)
            if bytes_left < 0:
                raise ValueError("they unpack to more than the image")
