import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from click.testing import CliRunner
from scipy import ndimage

from keras_selfish import console
from keras_selfish.cli.cutout import cutout
from keras_selfish.data.tables import read_table
from keras_selfish.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::astropy.wcs.FITSFixedWarning")
STARS = np.array([(17, 19), (40, 16), (80, 24), (53, 35), (22, 60), (74, 57), (46, 65)])


@pytest.fixture
def cut(telescope):
    def run(science, template, *options, catalog=()):
        if catalog:
            options += ("--catalog", telescope.table(*catalog, name="sources.csv").path)
        arguments = [science, template, "--out", telescope.folder / "cut", *options]
        result = CliRunner().invoke(cutout, list(map(str, arguments)), catch_exceptions=False)
        assert result.exit_code == 0, result.output
        return read_table(telescope.folder / "cut/catalog.csv")

    return run


@pytest.fixture
def frame(telescope):
    return telescope.save("frame.fits", telescope.field(STARS, (80, 100)).astype("f4"), telescope.wcs())


def pairs(table, x="x", y="y"):
    return np.c_[table.numbers(x), table.numbers(y)]


def centroid(path, near):
    pixels, (x, y) = fits.getdata(path), np.rint(near).astype(int)
    patch = pixels[y - 4 : y + 5, x - 4 : x + 5]
    return np.array(ndimage.center_of_mass(np.maximum(patch - np.median(patch), 0)))[::-1] + np.array([x, y]) - 4


def test_cutouts_are_randomly_centred_copies_with_the_frames_wcs(telescope, cut, frame):
    options = ("--size", 20, "--per-source", 8, "--blanks", 3)
    table = cut(frame, frame, *options, catalog=["X_IMAGE,Y_IMAGE,name,gold", "41,17,SN,1", "100,1,edge,0"])
    positions, corners = pairs(table), pairs(table, "frame_x", "frame_y").astype(int)
    np.testing.assert_array_equal(positions + corners, [[40, 16]] * 8 + [[99, 0]] * 8 + [[np.nan] * 2] * 3)
    assert len(np.unique(positions[:8], axis=0)) > 5 and 4 <= positions[:8].min() <= positions[:8].max() <= 15
    assert table["object"] == ["SN"] * 8 + ["edge"] * 8 + [""] * 3 and table["gold"] == ["1"] * 8 + ["0"] * 11
    for row, (x, y) in enumerate(corners):
        pixels, header = fits.getdata(table.file("science", row), header=True)
        np.testing.assert_array_equal(pixels, fits.getdata(frame)[y : y + 20, x : x + 20])
        assert WCS(header).pixel_to_world(0, 0).separation(telescope.wcs().pixel_to_world(x, y)).arcsec < 1e-5
    assert len(telescope.load_table(table)) == 19


def test_tiles_cover_the_frame_and_those_that_share_a_source_are_one_object(cut, frame):
    table = cut(frame, frame, "--tile", "--size", 48, catalog=["x,y,id,gold", "5,5,p,1", "5,40,q,1", "5,75,r,0"])
    corners = pairs(table, "frame_x", "frame_y")
    assert {tuple(corner) for corner in corners} == {(x, y) for x in (0, 48, 52) for y in (0, 32)}
    held = (pairs(table) + corners)[corners[:, 0] == 0]
    assert held.tolist() == [[5, 5], [5, 40], [5, 40], [5, 75]]
    assert set(table["object"]) == {"p", ""} and set(table["gold"]) == {"0"}
    assert set(cut(frame, frame, "--tile", "--all-gold")["gold"]) == {"1"}


@pytest.mark.parametrize("scale", [1.3, 0.5])
def test_another_grid_is_reprojected(telescope, cut, frame, scale):
    wcs = telescope.wcs(crpix=(20.3, 31.8), scale=(scale, scale))
    stars = np.transpose(wcs.world_to_pixel(telescope.wcs().pixel_to_world(*STARS.T))) + np.array([160, 0])
    wcs.wcs.crpix[0] += 160
    template = telescope.save("template.fits", telescope.field(stars, (200, 220)), wcs)
    table = cut(frame, template, "--size", 100, catalog=["x,y", "53,35"])
    np.testing.assert_allclose(centroid(table.file("template", 0), [53, 35]), [53, 35], atol=0.1)


def test_a_shift_without_a_wcs_is_refused_or_registered(telescope, cut, frame):
    template = telescope.save("template.fits", telescope.field(STARS + np.array([6.4, -3]), (80, 100)))
    with pytest.raises(InputError, match=r"shifted by \(6, -3\) pixels.*--register"):
        cut(frame, template, "--tile")
    table = cut(frame, template, "--tile", "--size", 100, "--register")
    np.testing.assert_allclose(centroid(table.file("template", 0), [53, 35]), [53, 35], atol=0.1)
    with pytest.raises(InputError, match="no shift puts"):
        cut(frame, telescope.save("flipped.fits", fits.getdata(frame)[::-1]), "--tile", "--register")


def test_bad_requests_get_their_cause(telescope, cut, frame):
    with pytest.raises(InputError, match=r"row 3: .* is off the frame of 100×80"):
        cut(frame, frame, catalog=["x,y", "1,1", "1,90"])
    with console.collect_warnings() as warnings, pytest.raises(InputError, match="nothing to cut"):
        cut(frame, frame, "--column", "ra=alpha", catalog=["alpha,dec", "10,10"])
    assert "row 2: RA and Dec are off the science frame" in warnings[0]
    own = cut(frame, frame, "--tile").path
    with pytest.raises(InputError, match="would be overwritten"):
        cut(frame, frame, "--catalog", own)


def test_the_decam_transient_is_where_astropy_puts_it(telescope, cut, forms):
    science = forms / "Stack-DEC-OBS04.fits"
    table = cut(science, forms / "Stack-DEC-OBS18.fits", catalog=["ra,dec", "21:12:25.944,-66:00:56.88"])
    expected = WCS(fits.getheader(science)).world_to_pixel_values(318.1081, -66.0158)
    np.testing.assert_allclose(pairs(table) + pairs(table, "frame_x", "frame_y"), [expected], atol=2e-3)
    np.testing.assert_allclose(expected, [130, 127], atol=1)
    place = WCS(fits.getheader(table.file("template", 0))).pixel_to_world_values(*pairs(table)[0])
    np.testing.assert_allclose(place, [318.1081, -66.0158], atol=1e-6, rtol=0)
    assert len(telescope.load_table(table)) == 1


def test_the_pair_without_a_wcs_tiles_and_loads_quietly(telescope, cut, forms):
    with console.collect_warnings() as warnings:
        table = cut(*sorted(forms.glob("aligned_eso*")), "--tile", "--size", 200)
        assert len(telescope.load_table(table)) == 24
    assert not warnings


def foreground_star(forms, survey):
    path = forms / f"{survey}_r.fits"
    return WCS(fits.getheader(path)).pixel_to_world(*centroid(path, {"DES": [157, 148], "PS1": [81, 149]}[survey]))


@pytest.mark.parametrize(("science", "template"), [("DES", "PS1"), ("PS1", "DES")])
def test_a_star_of_another_survey_lands_where_astropy_puts_it(cut, forms, science, template):
    star = foreground_star(forms, template)
    frames = [forms / f"{name}_r.fits" for name in (science, template)]
    table = cut(*frames, catalog=["ra,dec", f"{star.icrs.ra.deg},{star.icrs.dec.deg}"])
    expected = WCS(fits.getheader(frames[0])).world_to_pixel(star) - pairs(table, "frame_x", "frame_y")[0]
    np.testing.assert_allclose(pairs(table)[0], expected, atol=2e-3)
    np.testing.assert_allclose(centroid(table.file("template", 0), expected), expected, atol=0.2)


@pytest.mark.parametrize("science", ["DES", "PS1"])
def test_the_sdss_crop_with_the_crpix_of_its_whole_frame_needs_registering(cut, forms, science):
    star, frames = foreground_star(forms, science).icrs, [forms / f"{science}_r.fits", forms / "SDSS_r.fits"]
    with pytest.raises(InputError, match=r"5\.7\d arcmin apart.*--register"):
        cut(*frames, "--tile")
    table = cut(*frames, "--register", catalog=["ra,dec", f"{star.ra.deg},{star.dec.deg}"])
    np.testing.assert_allclose(centroid(table.file("template", 0), pairs(table)[0]), pairs(table)[0], atol=0.7)


@pytest.mark.parametrize(("sigma", "peaks"), [(3, (1.5, 4)), (5, (0.7, 3)), (5, (5, 40)), (8, (0.7, 3))])
def test_a_shift_of_broad_faint_stars_is_noticed_and_registered(telescope, cut, sigma, peaks):
    y, x = np.indices((400, 400))
    stars = np.c_[telescope.rng.uniform(50, 350, (20, 2)), np.geomspace(*peaks, 20)]

    def frame(name, dx, dy):
        light = sum(peak * np.exp(-((x - a - dx) ** 2 + (y - b - dy) ** 2) / (2 * sigma**2)) for a, b, peak in stars)
        return telescope.save(name, light + telescope.rng.normal(size=x.shape))

    science, options = frame("s.fits", 0, 0), ("--tile", "--size", 400)
    with console.collect_warnings() as warnings:
        cut(science, frame("same.fits", 0, 0), *options)
    assert not warnings
    with pytest.raises(InputError, match=r"shifted by \(-2\d, (8|9|1[0-6])\)"):
        cut(science, frame("t.fits", -25, 12), *options)
    moved = fits.getdata(cut(science, telescope.folder / "t.fits", *options, "--register").file("template", 0))
    assert np.isnan(moved[100]).sum() == pytest.approx(25, abs=2)
    assert np.isnan(moved[:, 100]).sum() == pytest.approx(12, abs=2)


def test_a_filled_border_is_masked_before_the_template_is_resampled(telescope, cut, frame):
    pixels = telescope.field(STARS + 0.5, (80, 100))
    pixels[:, :10] = 0
    template = telescope.save("template.fits", pixels, telescope.wcs(crpix=(16.5, 16.5)))
    assert np.nanmin(fits.getdata(cut(frame, template, "--tile", "--size", 100).file("template", 0))) > 85
