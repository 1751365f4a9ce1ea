import tracemalloc

import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from keras_selfish import console
from keras_selfish.errors import InputError
from keras_selfish.readers.transients.catalog import files_of
from keras_selfish.sky.files import hdus

HEADER = "id,science,template,x,y,gold"
STARS = [(7, 9), (20, 6), (50, 14), (33, 25), (12, 40), (44, 47), (26, 55)]


def test_mixed_sizes_masks_and_several_sources(telescope):
    wide, tall = telescope.field([(25, 4)], (20, 30)), telescope.field(shape=(26, 18))
    wide[10, 3] = np.nan
    telescope.save("a.fits", wide, telescope.wcs())
    telescope.save("a0.fits", telescope.field(shape=(20, 30)))
    telescope.save("b.fits", tall)
    data = telescope.load(
        HEADER + ",object",
        *("007,a.fits,a0.fits,25,4,yes,SN", "NA,b.fits,b.fits[0],,,0,", "007,a.fits,a0.fits,2.5,3,yes,SN"),
        *("007,a.fits,a0.fits,25,4,yes,SN", "c,b.fits,b.fits,1,1,1,SN", "d,b.fits,b.fits,,,0,"),
    )
    labels, x = data.labels, data.x[np.arange(4)]
    assert data.ids.tolist() == ["007", "NA", "c", "d"] and data.gold.tolist() == [True, False, True, False]
    assert data.groups[0] == data.groups[2] and len(set(data.groups)) == 3
    assert labels.rows.tolist() == [0, 0, 2] and labels.positions.tolist() == [[25, 4], [2.5, 3], [1, 1]]
    assert labels.sizes[:2].tolist() == [[20, 30], [26, 18]] and x.shape == (4, 26, 30, 2)
    valid = labels.valid[np.arange(4)]
    assert valid.sum(axis=(1, 2)).tolist() == [599, 468, 468, 468] and not valid[0, 10, 3]
    assert not x[~valid].any() and x[0, 4, 25, 0] == pytest.approx(150, rel=0.2) and abs(x[0, 4, 25, 1]) < 5
    texts = labels.wcs[np.arange(2)]
    assert WCS(fits.Header.fromstring(texts[0])).wcs.crval.tolist() == [150, -0.5] and texts[1] == ""


def test_sky_positions_and_label_images_become_pixels(telescope):
    wcs, label = telescope.wcs(), np.zeros((32, 32), "u1")
    label[4:7, 20:24], label[20, 9] = 1, 30
    telescope.save("a.fits", wcs=wcs)
    telescope.save("label.fits", label)
    telescope.save("blank.fits", label * 0)
    ra, dec = wcs.pixel_to_world(3.25, 28.5).to_string("hmsdms", sep=":", precision=4).split()
    data = telescope.load(
        "id,science,template,ra,dec,target,gold",
        *(f"a,a.fits,a.fits,{ra},{dec},,1", "b,a.fits,a.fits,,,label.fits,1", "c,a.fits,a.fits,,,blank.fits,1"),
    )
    assert data.labels.rows.tolist() == [0, 1, 1]
    np.testing.assert_allclose(data.labels.positions, [[3.25, 28.5], [9, 20], [21.5, 5]], atol=0.01)


def test_all_problems_come_at_once_with_row_and_cause(telescope):
    telescope.save("a.fits")
    telescope.save("small.fits", np.ones((8, 9)))
    telescope.save("cube.fits", np.ones((3, 32, 32)))
    telescope.save("sky.fits", wcs=telescope.wcs())
    telescope.save("moved.fits", wcs=telescope.wcs(crpix=(19, 20)))
    telescope.save("mirror.fits", wcs=telescope.wcs(scale=(1, 1)))
    (telescope.folder / "torn.fits").write_bytes((telescope.folder / "a.fits").read_bytes()[:4000])
    rows = {
        "a,gone.fits,a.fits,,,,": "gone.fits does not exist",
        "b,a.fits,torn.fits,,,,": "torn.fits is torn",
        "c,cube.fits,a.fits,,,,": "is a cube",
        "d,a.fits,small.fits,,,,": "the template is 9×8",
        "e,a.fits,a.fits,32,5,,": "off the image .* data.pixel_origin=1",
        "e,sky.fits,a.fits,,,,": "duplicate id 'e' with another science",
        "f,a.fits,a.fits,,,150,0": "neither image has a usable celestial WCS",
        "g,sky.fits,a.fits,,,330,0.5": "off the image .* far away",
        "h,sky.fits,moved.fits,,,,": "misaligned: .* 5.0 pixels apart",
        "i,sky.fits,mirror.fits,,,,": "flipped",
        "j,,a.fits,,,,": "science is empty",
    }
    with pytest.raises(InputError) as caught:
        telescope.load("id,science,template,x,y,ra,dec", *rows)
    for number, cause in enumerate(rows.values(), 2):
        caught.match(f"row {number}: .*{cause}")


@pytest.mark.parametrize(
    ("move", "cause"),
    [
        (np.flipud, "flipped top to bottom"),
        (np.fliplr, "flipped left to right"),
        (np.transpose, "transposed"),
        (lambda pixels: np.roll(pixels, (-3, 4), (0, 1)), r"misaligned: shifted by \(4, -3\) pixels"),
    ],
)
def test_stars_show_a_flip_or_a_shift(telescope, move, cause):
    for name, stars in {"many": STARS, "few": STARS[:2]}.items():
        telescope.save(f"{name}.fits", telescope.field(stars, (64, 64)))
        telescope.save(f"{name}0.fits", move(telescope.field(stars, (64, 64))))
    with pytest.raises(InputError, match=f"row 2: the template is {cause}, as 7 stars show"):
        telescope.load(HEADER, "a,many.fits,many0.fits,,,0")
    with console.collect_warnings() as warnings:
        telescope.load(HEADER, "a,few.fits,few0.fits,,,0")
    assert "row 2: the template may be" in warnings[0]


def test_a_flip_that_many_small_pairs_share_is_an_error(telescope):
    for row in range(6):
        telescope.save(f"{row}.fits", telescope.field([(6 + 3 * row, 5 + row)]))
        telescope.save(f"{row}t.fits", telescope.field([(6 + 3 * row, 5 + row)])[::-1])
    with pytest.raises(InputError, match="row 2: the template is flipped top to bottom, as in 6 pairs"):
        telescope.load(HEADER, *(f"{row},{row}.fits,{row}t.fits,,,0" for row in range(6)))


def test_epochs_of_a_transient_beside_a_star_that_only_the_template_reaches_load(telescope):
    telescope.save("science.fits", telescope.field([(8, 9)]))
    telescope.save("template.fits", telescope.field([(20, 14)], height=15))
    assert len(telescope.load(HEADER, *(f"{row},science.fits,template.fits,,,0" for row in range(12)))) == 12


def test_a_transient_beside_its_host_is_not_taken_for_a_flip(telescope):
    telescope.save("science.fits", telescope.field([(9, 11), (22, 22)]))
    telescope.save("template.fits", telescope.field([(11, 9), (22, 22)]))
    with console.collect_warnings() as warnings:
        telescope.load(HEADER, "a,science.fits,template.fits,,,0")
    assert not warnings


def test_untouched_alert_stamps_load_and_only_their_centring_is_warned_of(telescope, forms):
    stamps = sorted((forms / "ztf").glob("*_science.fits.gz"))
    rows = [f"{path.name},{path},{str(path).replace('_science', '_template')},31,31,0" for path in stamps]
    with console.collect_warnings() as warnings:
        data = telescope.load(HEADER, *rows)
    assert len(warnings) == 1 and "one pixel, (31, 31)" in warnings[0]
    x = data.x[np.arange(12)]
    assert x.shape == (12, 63, 63, 2) and -50 < x.min() < x.max() < 1e5


def test_useless_images_and_a_broken_wcs_are_warned_of(telescope):
    telescope.save("masked.fits", np.full((32, 32), np.nan))
    telescope.save("flat.fits", np.ones((32, 32)))
    fits.setval(telescope.save("a.fits", wcs=telescope.wcs()), "CTYPE1", value="RA---XYZ")
    with console.collect_warnings() as warnings:
        data = telescope.load(HEADER, "m,masked.fits,a.fits,,,0", "f,flat.fits,a.fits,,,0")
    for cause in ("unmasked in both images: 'm'", "constant science image: 'f'", "WCS that cannot be used"):
        assert any(cause in warning for warning in warnings)
    assert np.isfinite(data.x[np.arange(2)]).all() and not data.labels.wcs[np.arange(2)].any()


def test_each_file_is_decoded_once_and_none_is_kept_in_memory(telescope, monkeypatch):
    opened, unpacked = [], hdus.unpacked
    monkeypatch.setattr(hdus, "unpacked", lambda path: opened.append(path) or unpacked(path))
    telescope.save("a.fits", telescope.field(shape=(128, 128)))
    peaks = []
    for count in (4, 40):
        tracemalloc.start()
        data = telescope.load(HEADER, *(f"{row},a.fits,a.fits,{x},5,0" for row in range(count) for x in (row, 99)))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert data.x[np.arange(40)].any() and len(opened) == 2 * 44
    assert peaks[1] < 1.3 * peaks[0]


def test_files_of(telescope):
    table = telescope.table("id,science,template,target", r"a,d\a.fits[SCI],t.fits,", "b,d/a.fits[2],t.fits,l.fits")
    assert files_of(table) == [telescope.folder / name for name in ("d/a.fits", "t.fits", "l.fits")]
