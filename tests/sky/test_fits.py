import bz2
import contextlib
import gzip
import io
import lzma
import tracemalloc
import zipfile

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from keras_selfish.errors import InputError
from keras_selfish.sky.files import world
from keras_selfish.sky.files.fits import read_image

pytestmark = pytest.mark.filterwarnings("ignore::astropy.utils.exceptions.AstropyWarning")
RAMP = np.arange(48, dtype=np.float32).reshape(6, 8)
CORNERS = np.array([[0.0, 0], [39, 0], [5, 39]])


def as_bytes(*hdus):
    buffer = io.BytesIO()
    fits.HDUList(list(hdus)).writeto(buffer)
    return buffer.getvalue()


def header_of(*cards):
    text = "".join(card.ljust(80) for card in (*cards, "END")).encode("latin-1")
    return text + b" " * (-len(text) % 2880)


def zipped(data):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("image.fits", data)
    return buffer.getvalue()


def read_bytes(folder, data, selector=""):
    (folder / "image.fits").write_bytes(data)
    return read_image(f"{folder / 'image.fits'}{selector}")


def test_every_image_of_every_real_file_equals_astropys(forms):
    compared = 0
    for path in sorted(forms.rglob("*.fit*")):
        with fits.open(path) as opened:
            for number, hdu in enumerate(opened):
                if not hdu.is_image or len(hdu.shape) != 2:
                    continue
                image = read_image(f"{path}[{number}]")
                expected = np.where(np.abs(hdu.data.astype(float)) > 1e38, np.nan, hdu.data).astype(np.float32)
                np.testing.assert_array_equal(image.pixels, expected, err_msg=path.name)
                wcs = WCS(hdu.header, opened)
                assert (image.wcs is not None) == wcs.has_celestial, path.name
                if wcs.has_celestial:
                    sky = wcs.pixel_to_world(*(CORNERS + 60).T).icrs
                    ours = world.to_sky(image.wcs, CORNERS + 60)
                    np.testing.assert_allclose(ours, np.c_[sky.ra.deg, sky.dec.deg], atol=1e-8, rtol=0)
                    np.testing.assert_allclose(world.to_pixels(image.wcs, ours), CORNERS + 60, atol=1e-3)
                compared += 1
    assert compared == 43


def test_real_files_need_a_selector_only_when_they_hold_several_science_images(forms):
    for path in forms.glob("*.fit*"):
        if path.name in ("test0.fits", "o4sp040b0_raw.fits"):
            for spec in (path, f"{path}[SCI]"):
                with pytest.raises(InputError, match=r"ambiguous. Its images are \[1\] SCI .*\[4\] SCI"):
                    read_image(spec)
        else:
            np.testing.assert_array_equal(read_image(path).pixels, fits.getdata(path).astype(np.float32))
    for name in ("m13_gzip.fits", "m13_rice.fits", "m13_hcomp.fits"):
        np.testing.assert_array_equal(read_image(forms / name).pixels, read_image(forms / "m13.fits").pixels)


@pytest.mark.parametrize("dtype", ["u1", "i1", "<i2", ">u2", "i4", "u4", "i8", "u8", "<f4", ">f4", "f8"])
@given(data=st.data())
def test_any_stored_type_reads_back(tmp_path, dtype, data):
    shape = arrays.array_shapes(min_dims=2, max_dims=2)
    pixels = data.draw(arrays.arrays(dtype, shape, elements=st.integers(0, 127)))
    np.testing.assert_array_equal(read_bytes(tmp_path, as_bytes(fits.PrimaryHDU(pixels))).pixels, pixels)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped])
def test_packing_is_found_from_the_contents(tmp_path, pack):
    data = as_bytes(fits.PrimaryHDU(), fits.ImageHDU(RAMP))
    np.testing.assert_array_equal(read_bytes(tmp_path, pack(data)).pixels, RAMP)
    with pytest.raises(InputError, match="torn"):
        read_bytes(tmp_path, pack(data)[:-20])


@pytest.mark.parametrize("codec", ["RICE_1", "GZIP_1", "GZIP_2", "HCOMPRESS_1", "NOCOMPRESS"])
@pytest.mark.parametrize("dtype", ["u2", "f4"])
def test_tiles_read_back(telescope, codec, dtype):
    pixels = (telescope.field() + 40_000).astype(dtype)
    if dtype == "f4" and codec != "HCOMPRESS_1":
        pixels[3, 4] = np.nan
    data = as_bytes(fits.PrimaryHDU(), fits.CompImageHDU(pixels, compression_type=codec))
    np.testing.assert_allclose(read_bytes(telescope.folder, data).pixels, pixels, atol=0.2, rtol=0)


def test_selectors(tmp_path):
    planes = [("SCI", 1), ("ERR", 1), ("SCI", 2)]
    data = as_bytes(fits.PrimaryHDU(), *(fits.ImageHDU(RAMP + i, name=n, ver=v) for i, (n, v) in enumerate(planes)))
    for selector, first in {"[1]": 0, "[err]": 1, "[SCI, 2]": 2}.items():
        assert read_bytes(tmp_path, data, selector).pixels[0, 0] == first
    with pytest.raises(InputError, match=r"selects no image. Its images are \[1\] SCI 8×6, \[2\] ERR"):
        read_bytes(tmp_path, data, "[DQ]")


def test_a_cube_is_refused_but_empty_axes_are_not_a_cube(telescope):
    with pytest.raises(InputError, match="is a cube of 8×3×2"):
        read_image(telescope.save("cube.fits", RAMP.reshape(2, 3, 8)))
    header = telescope.wcs().to_header()
    header.update(WCSAXES=4, CTYPE3="FREQ", CRVAL3=1.4e9, CTYPE4="STOKES")
    image = read_bytes(telescope.folder, as_bytes(fits.PrimaryHDU(RAMP[None, None], header)))
    np.testing.assert_array_equal(image.pixels, RAMP)
    np.testing.assert_allclose(world.to_sky(image.wcs, np.array([[15.0, 15]])), [[150, -0.5]])


def test_a_sloppy_header_reads_with_its_scale_blank_and_wcs(tmp_path):
    header = header_of(
        *("SIMPLE  = T", "BITPIX  = 16", "NAXIS   = 2", "NAXIS1  = 3/width", "naxis2  =1", "OBSERVER= Jos\xe9\t\0"),
        *("BSCALE  = 5.0D-1", "BZERO   = 10", "BLANK   = -1", "COMMENT NAXIS1 = 9", "SEEING  = 'open", "EXPTIME = "),
        *("CTYPE1  = 'RA---TAN'", "CTYPE2  = DEC--TAN", "CRVAL1  = '12.5'", "CRVAL2  = 3", "CRPIX1  = 1"),
        *("CRPIX2  = 1", "CDELT1  = 1e-4", "CDELT2  = 1e-4", "CUNIT1  = 'DEGREE'", "EQUINOX = 'J2000'"),
    )
    image = read_bytes(tmp_path, header + np.array([2, -1, 5], ">i2").tobytes())  # the last block is not padded
    np.testing.assert_array_equal(image.pixels, [[11, np.nan, 12.5]])
    np.testing.assert_allclose(world.to_sky(image.wcs, np.zeros((1, 2))), [[12.5, 3]], atol=1e-5)


@pytest.mark.parametrize("unit", [1e-30, 1, 1e33])
def test_marks_of_missing_pixels_are_masked_in_any_flux_unit(telescope, unit):
    pixels = (RAMP + 1) * np.float32(unit)
    pixels[0, :4] = np.nan, np.inf, 3.4e38, np.finfo(np.float32).min
    masked = np.isnan(read_image(telescope.save("image.fits", pixels)).pixels)
    np.testing.assert_array_equal(masked, RAMP < 4)


def test_galactic_and_distorted_wcs_agree_with_astropy(telescope):
    distorted = telescope.wcs(ctype=("RA---TAN-SIP", "DEC--TAN-SIP")).to_header(relax=True)
    distorted.update(CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP", A_ORDER=2, B_ORDER=2, A_2_0=2e-3, B_1_1=-1e-3)
    swapped = telescope.wcs(-0.5, 150, ctype=("DEC--TAN", "RA---TAN"))
    for wcs in (WCS(distorted), telescope.wcs(ctype=("GLON-TAN", "GLAT-TAN")), swapped):
        ours = read_image(telescope.save("image.fits", wcs=wcs)).wcs
        sky = wcs.pixel_to_world(*CORNERS.T).icrs
        np.testing.assert_allclose(world.to_sky(ours, CORNERS), np.c_[sky.ra.deg, sky.dec.deg], atol=1e-9, rtol=0)
        np.testing.assert_allclose(world.to_pixels(ours, np.c_[sky.ra.deg, sky.dec.deg]), CORNERS, atol=1e-3)
        assert np.isnan(world.to_pixels(ours, np.c_[sky.ra.deg + 180, -sky.dec.deg])).all()


def image_header(width, height, *more):
    return header_of("SIMPLE  = T", "BITPIX  = -32", "NAXIS   = 2", f"NAXIS1  = {width}", f"NAXIS2  = {height}", *more)


def extension_header(length):
    return header_of("XTENSION= 'IMAGE'", "BITPIX  = 8", "NAXIS   = 1", f"NAXIS1  = {length}")


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: image_header(15_000, 15_000), "15000×15000 pixels; the limit"),
        (lambda: image_header(1, 1) + bytes(2880) + extension_header(10**10), "when unpacked; the limit is 2 GiB"),
        (lambda: image_header(0, 0) + extension_header(0) * 1001, "more than 1,000 HDUs"),
        (lambda: b"SIMPLE  = T", "header cards"),
    ],
)
def test_bombs_are_refused_in_little_memory(tmp_path, make, cause):
    bomb = gzip.compress(make(), 1) + gzip.compress(bytes(2**20)) * 100
    tracemalloc.start()
    with pytest.raises(InputError, match=cause):
        read_bytes(tmp_path, bomb)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_bombs_inside_a_table_of_tiles_are_refused(tmp_path):
    tile = np.frombuffer(gzip.compress(bytes(2**20)) * 100, np.uint8)
    table = fits.BinTableHDU.from_columns([fits.Column("COMPRESSED_DATA", "1PB", array=[tile])])
    table.header.update(ZIMAGE=True, ZCMPTYPE="GZIP_1", ZBITPIX=8, ZNAXIS=2, ZNAXIS1=8, ZNAXIS2=1)
    bomb = as_bytes(fits.PrimaryHDU(), table)
    with pytest.raises(InputError, match="unpack to more than the image"):
        read_bytes(tmp_path, bomb)
    with pytest.raises(InputError, match="far larger than its image"):
        read_bytes(tmp_path, bomb.replace(b"TFIELDS =" + b"1".rjust(21), b"TFIELDS =" + b"2000000000".rjust(21)))


def test_other_files_get_their_cause(tmp_path):
    causes = {b"": "is empty", b"<html>": "not a FITS file", image_header(9, 9): "324 bytes", b"SIMPLE": "no END"}
    for data, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            read_bytes(tmp_path, data)
    with pytest.raises(InputError, match="does not exist"):
        read_image("http://127.0.0.1:9/image.fits")


@pytest.mark.parametrize("form", ["plain", "gzip", "RICE_1", "GZIP_2", "HCOMPRESS_1"])
def test_damaged_files_give_an_image_or_a_message(telescope, form):
    pixels, header = telescope.field().astype("i2"), telescope.wcs().to_header()
    if form in ("plain", "gzip"):
        whole = as_bytes(fits.PrimaryHDU(pixels, header))
    else:
        whole = as_bytes(fits.PrimaryHDU(), fits.CompImageHDU(pixels, header, compression_type=form))
    values = [start + 10 for start in range(0, len(whole), 80) if whole[start + 8 : start + 10] == b"= "]
    junk = ["0", "-1", "1", "3", "99", "1.5", "1e999", "1e300", "9" * 20, "T", "''", "'RA---XYZ'", "'m'", "NaN", ""]
    rng, read = np.random.default_rng(1), 0
    for _ in range(80):
        data = bytearray(whole)
        for start in rng.choice(values, rng.integers(3)):
            data[start : start + 20] = rng.choice(junk).rjust(20).encode()
        data = bytearray(gzip.compress(data, mtime=0)) if form == "gzip" else data
        for place in rng.integers(len(data), size=rng.integers(3)):
            data[place] = rng.integers(256)
        with contextlib.suppress(InputError):
            image = read_bytes(telescope.folder, data[: rng.integers(len(data) * 8)])
            assert image.pixels.ndim == 2
            assert image.wcs is None or world.to_pixels(image.wcs, world.to_sky(image.wcs, CORNERS)).shape == (3, 2)
            read += 1
    assert 0 < read < 80


def test_an_asinh_stack_is_read_as_flux(tmp_path):
    flux = np.geomspace(1, 1e6, 48).reshape(6, 8) - 20
    header = fits.Header({"BSOFTEN": 30.0, "BOFFSET": 2.5})
    stored = 2.5 / np.log(10) * np.arcsinh((flux - 2.5) / 60)
    np.testing.assert_allclose(read_bytes(tmp_path, as_bytes(fits.PrimaryHDU(stored, header))).pixels, flux, 1e-4)
    undone = read_bytes(tmp_path, as_bytes(fits.PrimaryHDU(flux, header)))
    np.testing.assert_allclose(undone.pixels, flux, 1e-6)
    assert "BSOFTEN" in undone.oddities[0]


@pytest.mark.parametrize("key", ["EXTNAME", "EXTTYPE"])
@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_the_planes_of_rubin_and_hsc_need_no_selector(tmp_path, key, kind):
    names = ("MASK", "IMAGE", "VARIANCE", "PSFIMAGE")
    planes = [kind(RAMP.astype("i4") + number, fits.Header({key: name})) for number, name in enumerate(names)]
    data = as_bytes(fits.PrimaryHDU(), *planes)
    np.testing.assert_array_equal(read_bytes(tmp_path, data).pixels, RAMP + 1)
    np.testing.assert_array_equal(read_bytes(tmp_path, data, "[variance]").pixels, RAMP + 2)
