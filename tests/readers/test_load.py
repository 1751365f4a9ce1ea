import gzip
import io
import os
import shutil
import struct
import tracemalloc
import zipfile
import zlib

import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner
from PIL import Image

from keras_selfish.cli.check import check
from keras_selfish.console import collect_warnings
from keras_selfish.errors import InputError
from keras_selfish.readers import fingerprint as fingerprints
from keras_selfish.readers import images
from keras_selfish.readers.arrays import from_arrays
from keras_selfish.readers.load import load
from keras_selfish.runs import decoded
from keras_selfish.settings import DataSettings

X = np.random.default_rng(0).integers(0, 256, (12, 6, 8), np.uint8)
Y = np.arange(12) % 3
GOLD = np.arange(12) >= 8


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def read(tmp_path):
    return lambda source, **settings: load(source, DataSettings(**settings), tmp_path / "decoded")


def pixels(dataset):
    return dataset.x[np.arange(len(dataset))]


def names(dataset):
    return [dataset.labels.names[index] for index in dataset.labels.given]


def write(name, content):
    os.makedirs(os.path.dirname(name) or ".", exist_ok=True)  # noqa: PTH103, PTH120
    with open(name, "wb") as file:  # noqa: PTH123
        file.write(content.encode() if isinstance(content, str) else content)
    return name


def encoded(image, form="PNG", **options):
    (Image.fromarray(image) if isinstance(image, np.ndarray) else image).save(content := io.BytesIO(), form, **options)
    return content.getvalue()


def idx(array):
    return struct.pack(f">HBB{array.ndim}I", 0, 8, array.ndim, *array.shape) + array.astype(np.uint8).tobytes()


def make(kind):
    """The sample as a source of this kind, in the folder `in`."""
    if kind == "npz":
        np.savez_compressed(write("in/data.npz", ""), x=X, y=Y, gold=GOLD)
        return "in/data.npz"
    if kind == "idx":
        write("in/train-images-idx3-ubyte.gz", gzip.compress(idx(X)))
        write("in/train-labels-idx1-ubyte", idx(Y))
        write("in/t10k-images-idx3-ubyte", idx(X[:2]))
        return "in"
    for row in range(12):
        write(f"in/{Y[row]}/{row:02}.png", encoded(X[row]))
    rows = "".join(f"{Y[row]}\\{row:02}.png,{Y[row]},{GOLD[row]}\n" for row in range(12))
    return write("in/table.csv", "file,label,gold\n" + rows) if kind == "table" else "in"


def image_table(contents):
    return write("t.csv", "file,label\n" + "".join(f"{write(name, data)},a\n" for name, data in contents.items()))


def sky_table():
    rng = np.random.default_rng(0)
    os.mkdir("in")  # noqa: PTH102
    for name in "abc":
        for part in "st":
            fits.writeto(f"in/{name}{part}.fits", rng.normal(size=(16, 16)).astype(np.float32))
    rows = "a,as.fits,at.fits,3,4\na,as.fits,at.fits,9,9\nb,bs.fits,bt.fits,6,7\nc,cs.fits,ct.fits,,\n"
    return write("in/sky.csv", "id,science,template,X_IMAGE,Y_IMAGE\n" + rows)


@pytest.mark.parametrize("kind", ["npz", "idx", "table"])
def test_sources_give_the_same_data_and_the_cache_stands_alone(read, tmp_path, kind):
    dataset = read(make(kind), gold_rows=4)
    decoded.save(dataset, tmp_path / "decoded")
    shutil.rmtree("in")
    moved = decoded.open_dataset((tmp_path / "decoded").rename(tmp_path / "moved"))
    np.testing.assert_array_equal(pixels(moved), X[..., None] / np.float32(255), strict=True)
    assert (names(moved), moved.gold.tolist()) == (list(map(str, Y)), GOLD.tolist())
    assert moved.ids[1] == ("1/01.png" if kind == "table" else "1")
    assert np.load(tmp_path / "moved" / "x.npy").dtype == np.uint8


def test_arrays_in_memory_are_cached_with_their_scaling(tmp_path):
    for x, y in ((X[:, 0] * 3.5, Y), (X, X > 99)):
        dataset = from_arrays(x, y, GOLD)
        decoded.save(dataset, tmp_path)
        again = decoded.open_dataset(tmp_path)
        np.testing.assert_array_equal(pixels(again), pixels(dataset))
    assert again.labels.shape == (6, 8)
    np.testing.assert_array_equal(again.labels.maps[np.arange(12)][..., 0], X > 99)


@pytest.mark.parametrize(
    "x", [np.asfortranarray(X), X.astype(">i2"), X.astype(float)], ids=["fortran", "big", "double"]
)
def test_npz_layouts_and_max_rows(tmp_path, x):
    np.savez("a.npz", x=x, y=np.asfortranarray(np.eye(3)[Y]), gold=GOLD, id=np.arange(12) + 10**18 + 1)
    dataset, kept = load("a.npz", DataSettings(max_rows=2), tmp_path, scale=False), [0, 1, 8, 9, 10, 11]
    np.testing.assert_array_equal(pixels(dataset), X[kept])
    assert (dataset.ids[0], dataset.labels.given.tolist()) == ("1000000000000000001", Y[kept].tolist())


def test_class_folders_pass_over_strays_and_draw_gold_evenly(read):
    make("folders")
    for stray in ("in/0/Thumbs.db", "in/0/._00.png", "in/notes.txt", "in/.git/a.png", "in/__MACOSX/0/a.png"):
        write(stray, "not an image")
    dataset = read("in", gold_rows=6)
    np.testing.assert_allclose(pixels(dataset)[..., 0] * 255, X[np.argsort(Y, kind="stable")], atol=1e-4)
    assert np.bincount(dataset.labels.given[dataset.gold]).tolist() == [2, 2, 2]
    with collect_warnings() as warnings:
        assert read("in").gold.sum() == 2
    assert "trusted as they are" in warnings[0]


@pytest.mark.parametrize(("kind", "id_"), [("npz", "1"), ("idx", "1"), ("table", "1\\01.png"), ("folders", "1/01.png")])
def test_gold_table_corrects_rows_by_id(read, kind, id_):
    source = make(kind)
    dataset = read(source, gold_table=write("gold.csv", f"ID;Label;Gold\n{id_};new;yes\nunchecked;0;0\n"))
    row = dataset.ids.tolist().index(id_.replace("\\", "/"))
    assert names(dataset)[row] == "new" and dataset.gold[row]
    assert dataset.gold.sum() == (5 if kind in ("npz", "table") else 1)
    np.testing.assert_allclose(pixels(dataset)[row, ..., 0] * 255, X[1], atol=1e-4)
    with pytest.raises(InputError, match=r"gold\.csv, row 2: id '99' is not in"):
        read(source, gold_table=write("gold.csv", "id,label\n99,0\n"))


def test_gold_table_of_files_adds_rows(read):
    write("other/new.png", encoded(X[5]))
    dataset = read(make("table"), gold_table=write("other/gold.csv", "file,label\nnew.png,1\n../in/0/00.png,2\n"))
    assert (dataset.ids[-1], names(dataset)[0]) == ("new.png", "2")
    assert np.flatnonzero(dataset.gold).tolist() == [0, 8, 9, 10, 11, 12]
    np.testing.assert_array_equal(pixels(dataset)[12], pixels(dataset)[5])


@pytest.mark.parametrize("columns", [{}, {"x": "X_IMAGE", "y": "Y_IMAGE"}])
def test_gold_table_replaces_the_sources_of_a_cutout(read, tmp_path, columns):
    gold = write("gold.csv", "id,x,y,gold\na,,,1\nc,1,2,1\nc,10,11,1\n")
    loaded = read(sky_table(), gold_table=gold, columns=columns)
    decoded.save(loaded, tmp_path / "decoded")
    dataset = decoded.open_dataset(tmp_path / "decoded")
    assert (dataset.gold.tolist(), dataset.labels.rows.tolist()) == ([True, False, True], [1, 2, 2])
    assert dataset.labels.positions.tolist() == [[5, 6], [1, 2], [10, 11]]
    np.testing.assert_array_equal(pixels(dataset), pixels(loaded))


def test_kinds_of_image_give_the_same_pixels(read):
    grey, turned = X[0], Image.Exif()
    turned[0x0112] = 6
    grey[0, :2] = 0, 255
    image = Image.fromarray(grey)
    fits.writeto(content := io.BytesIO(), grey * 3.5 - 40)
    contents = {f"{mode}.png": encoded(image.convert(mode)) for mode in ("L", "P", "LA", "RGB", "RGBA")} | {
        "deep.png": encoded(grey * np.uint16(257)),
        "deep.tif": encoded((grey * np.uint16(257)).astype(">u2"), "TIFF"),
        "float.tif": encoded(grey / np.float32(9), "TIFF"),
        "turned.png": encoded(np.rot90(grey), exif=turned),
        "turned.tif": encoded(np.rot90(grey), "TIFF", exif=turned),
        "turned.jpg": encoded(np.rot90(grey), "JPEG", exif=turned, quality=100),
        "sky.fits": content.getvalue(),
    }
    dataset = read(image_table(contents))
    assert dataset.x.shape == (len(contents), 6, 8, 3)
    for name, found in zip(contents, pixels(dataset), strict=True):
        np.testing.assert_allclose(found * 255, np.dstack([grey] * 3), atol=2 if "jpg" in name else 0.01, err_msg=name)


def test_mixed_sizes_and_clear_grounds(read):
    ink = np.zeros((100, 200, 4), np.uint8)
    ink[:, :100, 3] = 255
    table = image_table({"a.png": encoded(ink), "b.png": encoded(X[0]), "c.jpg": encoded(ink[..., 3], "JPEG")})
    dataset = read(table)
    assert dataset.x.shape == (3, 32, 64, 3)
    assert (pixels(dataset)[0, 0, [0, -1], 0] * 255).round().tolist() == [0, 128]
    assert read(table, image_size=10).x.shape == (3, 10, 10, 3)


def test_every_problem_is_listed_at_once(tmp_path):
    write("ok.png", encoded(X[0]))
    write("torn.png", encoded(X[0])[:70])
    header = b"IHDR" + struct.pack(">IIBBBBB", 13_000, 13_000, 8, 0, 0, 0, 0)
    write("huge.png", encoded(X[0])[:12] + header + struct.pack(">I", zlib.crc32(header)) + encoded(X[0])[33:])
    rows = "1,ok.png,a,1,sn\n1,gone.png,b,0,sn\n2,torn.png,a,maybe,\n3,huge.png,a|b,0,\n4,,,1,\n"
    with pytest.raises(InputError) as caught:
        load(write("t.csv", "id,file,label,gold,object\n" + rows), DataSettings(), tmp_path / "out", need_gold=True)
    for part in (
        "row 3: duplicate id '1'",
        "row 3: object 'sn' is in both splits",
        "row 3: gone.png is missing",
        "row 4: gold 'maybe'",
        "row 4: torn.png is torn",
        "row 5: huge.png is 13,000 × 13,000",
        "multi-label",
        "row 6: a gold row has no label",
        "row 6: the file cell is empty",
        "Too little gold",
    ):
        assert part in str(caught.value)


def test_labels_with_spaces_around_them_are_merged_with_a_warning(read):
    write("a.png", encoded(X[0]))
    with collect_warnings() as warnings:
        assert read(write("t.csv", "id,file,label\n1,a.png,cat\n2,a.png,cat \n")).labels.names == ["cat"]
    assert "spacing" in warnings[0]


def test_a_mapping_to_a_missing_column_is_refused(read):
    with pytest.raises(InputError, match=r"data\.columns\.label is 'worst'"):
        read(make("table"), columns={"label": "worst"})


def test_pickles_false_headers_and_what_cannot_fit_are_refused(read, monkeypatch):
    np.savez("a.npz", x=X, y=np.array([None] * 12))
    with pytest.raises(InputError, match="pickled"):
        read("a.npz")
    for shape, message in (((10**9, 2), "rows; the limit"), ((12, 10**6, 10**6), "unpacked"), ((12, 999), "torn")):
        with zipfile.ZipFile("a.npz", "w") as archive:
            for name in "xy":
                with archive.open(f"{name}.npy", "w") as file:
                    np.lib.format.write_array_header_1_0(file, {"descr": "|u1", "fortran_order": False, "shape": shape})
        with pytest.raises(InputError, match=message):
            read("a.npz")
    usage = shutil.disk_usage(".")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage._replace(free=100))
    for kind in ("npz", "table"):
        with pytest.raises(InputError, match="100 bytes of free disk space; the decoded data would take 576 bytes"):
            read(make(kind))


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("npz", "data.npz"),
        ("idx", "train-images-idx3-ubyte.gz"),
        ("idx", "train-labels-idx1-ubyte"),
        ("table", "table.csv"),
        ("table", "0/00.png"),
    ],
)
def test_damaged_files_give_a_result_or_a_clear_error(read, tmp_path, kind, name):
    source, path, rng, refused = make(kind), tmp_path / "in" / name, np.random.default_rng(0), 0
    whole = path.read_bytes()
    for _ in range(60):
        content = bytearray(whole[: rng.integers(1, 4 * len(whole))])
        content[rng.integers(len(content))] = rng.integers(256)
        path.write_bytes(content)
        try:
            assert np.isfinite(pixels(read(source))).all()
        except InputError:
            refused += 1
    assert refused


def test_memory_does_not_follow_the_size_of_an_npz(read):
    np.savez_compressed("a.npz", x=np.zeros((400, 400, 400), np.uint8), y=np.arange(400) % 2)
    tracemalloc.start()
    read("a.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 400**3 / 8


def fingerprint(source, settings):
    return fingerprints.fingerprint(source, settings).digest


def test_images_are_decoded_once_and_not_for_the_fingerprint(read, monkeypatch):
    fitted, fit = [], images.fit
    monkeypatch.setattr(images, "fit", lambda *arguments: fitted.append(1) or fit(*arguments))
    source = make("table")
    fingerprint(source, DataSettings())
    dataset = read(source)
    pixels(dataset)
    assert len(fitted) == 12


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("table", "1/04.png"),
        ("table", "table.csv"),
        ("folders", "2/05.png"),
        ("idx", "train-labels-idx1-ubyte"),
        ("sky", "bt.fits"),
    ],
)
def test_fingerprint_follows_content_alone(tmp_path, kind, name):
    source = sky_table() if kind == "sky" else make(kind)
    before = fingerprint(source, DataSettings())
    shutil.copytree("in", "copy/in", copy_function=shutil.copy)
    assert fingerprint(f"copy/{source}", DataSettings()) == before
    path = tmp_path / "in" / name
    path.write_bytes(path.read_bytes()[:-1] + b" ")
    assert fingerprint(source, DataSettings()) != before


def test_fingerprint_of_an_npz_and_its_gold_table():
    settings, seen = DataSettings(gold_table="gold.csv"), []
    for x, label in ((X, 0), (X, 0), (X[::-1], 0), (X, 1)):
        np.savez("a.npz", x=x, y=Y)
        write("gold.csv", f"id,label\n0,{label}\n")
        seen.append(fingerprint("a.npz", settings))
    assert seen[0] == seen[1] and len(set(seen)) == 3


def test_check_says_what_it_read():
    result = CliRunner().invoke(check, ["--data", make("table"), "--set", "data.image_size=4"], catch_exceptions=False)
    assert "12 rows of 4 × 4 × 1 values, 4 of them gold" in result.output
    assert "'0' 4 (1), '1' 4 (1), '2' 4 (2)" in result.output


def test_tfds_data_set_prepared_locally(read, tmp_path):
    import tensorflow_datasets as tfds

    class SelfishShapes(tfds.core.GeneratorBasedBuilder):
        VERSION = tfds.core.Version("1.0.0")

        def _info(self):
            features = {
                "picture": tfds.features.Image(shape=(None, None, 1)),
                "kind": tfds.features.ClassLabel(names=["z", "y", "x"]),
            }
            return tfds.core.DatasetInfo(
                builder=self,
                features=tfds.features.FeaturesDict(features),
                supervised_keys=("picture", "kind"),
                disable_shuffling=True,
            )

        def _split_generators(self, dl_manager):
            return {"train": self._generate_examples()}

        def _generate_examples(self):
            return ((row, {"picture": X[row, ..., None], "kind": Y[row]}) for row in range(12))

    folder = str(tmp_path / "tfds")
    before = fingerprint("tfds:selfish_shapes", DataSettings(tfds_dir=folder))  # prepares it
    dataset = read("tfds:selfish_shapes", tfds_dir=folder, gold_rows=4)
    np.testing.assert_allclose(pixels(dataset)[..., 0] * 255, X, atol=1e-4)
    assert (names(dataset), dataset.gold.tolist()) == (list("zyx" * 4), GOLD.tolist())
    assert fingerprint("tfds:selfish_shapes", DataSettings(tfds_dir=folder)) == before
    assert len(read("tfds:selfish_shapes", tfds_dir=folder, tfds_split="train[:6]")) == 6
    with pytest.raises(InputError, match="has 'train'"):
        read("tfds:selfish_shapes", tfds_dir=folder, tfds_split="test")
    with pytest.raises(InputError, match="not in the TFDS catalogue"):
        read("tfds:selfish_nothing", tfds_dir=folder)


def test_real_mnist_has_the_papers_split(read, shared_data):
    dataset = read(str(shared_data / "mnist"))
    assert (dataset.x.shape, dataset.gold.sum(), dataset.gold[51_000:].all()) == ((60_000, 28, 28, 1), 9_000, True)
    assert names(dataset)[:5] == ["5", "0", "4", "1", "9"]
