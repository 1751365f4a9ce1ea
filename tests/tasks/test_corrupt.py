import numpy as np
import pytest
from astropy.io import fits
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from keras_selfish.cli.corrupt import corrupt as command
from keras_selfish.errors import InputError
from keras_selfish.labels import noise
from keras_selfish.readers.arrays import from_arrays
from keras_selfish.readers.load import load
from keras_selfish.readers.truth import read_true_classes, read_true_masks, read_true_sources
from keras_selfish.settings import DataSettings
from keras_selfish.tasks.corrupt import corrupt

X = np.random.default_rng(0).integers(0, 256, (30, 8, 8), np.uint8)
Y = np.arange(30) % 3
ALL = np.arange(30)
DEFAULTS = DataSettings()


def reopen(made):
    dataset = load(str(made.data), DEFAULTS, made.data.parent / "decoded", need_gold=True)
    read = {"classes": read_true_classes, "masks": read_true_masks, "sources": read_true_sources}[dataset.labels.kind]
    return dataset, read(made.truth, dataset)


@given(st.integers(2, 200), st.floats(0, 1), st.integers(0, 99))
def test_noise_spoils_exactly_its_share(classes, rate, seed):
    rng = np.random.default_rng(seed)
    labels = np.append(rng.integers(classes, size=50), -1)
    labels.flags.writeable = False
    for spoil in (noise.symmetric, noise.pair_flip):
        noisy = spoil(labels, rate, classes, rng)
        wrong = noisy != labels
        assert wrong.sum() == round(50 * rate) and noisy[-1] == -1 and noisy.max() < classes
    assert ((noisy - labels)[wrong] % classes == 1).all()
    objects = rng.permutation(np.repeat(np.arange(20), 3))
    assert sorted(np.bincount(objects, noise.missed(objects, rate, rng))) == [0] * (20 - round(20 * rate)) + [
        3
    ] * round(20 * rate)


def test_symmetric_noise_is_even_over_the_other_classes():
    noisy = noise.symmetric(np.full(9000, 2), 1, 4, np.random.default_rng(0))
    np.testing.assert_allclose(np.bincount(noisy), [3000, 3000, 0, 3000], rtol=0.05)


@pytest.mark.parametrize("kind", ["npz", "table", "folders"])
def test_classes(tmp_path, kind):
    names = np.array(["-a", "007", "=c"])
    source = tmp_path / "in"
    files = [f"{names[Y[row]]}/{row:02}.png" for row in ALL]
    for row, name in enumerate(files):
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        Image.fromarray(X[row]).save(source / name)
    if kind == "npz":
        np.savez(source := source / "a.npz", x=X, y=names[Y], id=files)
    elif kind == "table":
        (source := source / "a.csv").write_text("file,label\n" + "".join(f"{f},{f.split('/')[0]}\n" for f in files))
    made = corrupt(source, DEFAULTS, "symmetric", 0.75, tmp_path / "out", gold=6)
    dataset, truth = reopen(made)
    rows = [files.index(id_) for id_ in dataset.ids]
    assert (dataset.labels.names, truth.tolist()) == (names.tolist(), Y[rows].tolist())
    np.testing.assert_allclose(dataset.x[ALL][..., 0] * 255, X[rows], atol=1e-4)
    wrong = dataset.labels.given != truth
    assert (wrong.sum(), wrong[dataset.gold].sum(), made.spoiled, made.total) == (18, 0, 18, 24)
    assert np.bincount(truth[dataset.gold]).tolist() == [2, 2, 2]


def test_missed_sources_take_all_sightings_of_an_object(tmp_path):
    rng, lines = np.random.default_rng(0), ["id,science,template,x,y,gold,object"]
    for name in "st":
        fits.writeto(tmp_path / f"{name}.fits", rng.normal(size=(24, 24)))
    lines += [f"c{row},s.fits,t.fits,{row + 1.5},3,{int(row < 8)},sn{row // 2}" for row in range(16)]
    (tmp_path / "a.csv").write_text("\n".join([*lines, "blank,s.fits,t.fits,,,0,"]))
    made = corrupt(tmp_path / "a.csv", DataSettings(pixel_origin=1), "missed", 0.5, tmp_path / "out")
    dataset, truth = reopen(made)
    assert (truth.rows.tolist(), truth.positions.tolist()) == (list(range(16)), [[row + 0.5, 2] for row in range(16)])
    sightings = np.bincount(dataset.labels.rows // 2, minlength=8).tolist()
    assert (sightings[:4], sorted(sightings[4:]), made.spoiled, len(dataset)) == ([2] * 4, [0, 0, 2, 2], 2, 17)


def test_missed_patches_of_masks(tmp_path):
    masks = np.zeros((30, 8, 8), np.uint8)
    masks[:, :2, :2] = masks[:, 5:7, 5:7] = 255
    np.savez(tmp_path / "a.npz", x=X, y=masks, gold=ALL < 10)
    dataset, truth = reopen(corrupt(tmp_path / "a.npz", DEFAULTS, "missed", 0.25, tmp_path / "out"))
    np.testing.assert_array_equal(truth[..., 0], masks)
    patches = dataset.labels.maps[ALL].sum(axis=(1, 2, 3)) / (4 * 255)
    assert (patches[:10].sum(), patches[10:].sum(), set(patches) <= {0, 1, 2}) == (20, 30, True)


def test_the_command_is_seeded_and_leaves_its_input_alone(tmp_path):
    np.savez(source := tmp_path / "data.npz", x=X, y=Y + 1, gold=ALL < 10)

    def run(out, seed, kind="pair-flip"):
        arguments = ["--data", source, "--noise", kind, "--rate", "0.5", "--out", tmp_path / out, "--seed", seed]
        result = CliRunner().invoke(command, list(map(str, arguments)), catch_exceptions=False)
        assert "10 of 20 labels were made wrong" in result.output
        return np.load(tmp_path / out / "data.npz")["y"].tolist()

    assert run("a", 0) == run("b", 0) != run("c", 1)
    assert set(run("a", 0)) == {1, 2, 3}
    with pytest.raises(InputError, match="would change the input"):
        run(".", 0)
    with pytest.raises(InputError, match="is symmetric or pair-flip"):
        run("d", 0, "missed")


def test_truth_is_matched_by_id(tmp_path):
    dataset, path = from_arrays(X[:4], [1, 2, 1, 2], [0], ids=list("abcd")), tmp_path / "truth.csv"
    path.write_text("id,label\nd,1.0\nc,7\nb,2\nz,1\n")
    assert read_true_classes(path, dataset).tolist() == [0, 1, 2, 0]
    path.write_text("id,label\nd,1\n")
    with pytest.raises(InputError, match="no truth for 2 of the ids in the data: 'b', 'c'"):
        read_true_classes(path, dataset)
