import numpy as np
import pandas as pd
import pytest
from blobs import blobs
from commands import read_rows, run
from PIL import Image
from scipy import sparse

from keras_selfish import console, load_run, relabel
from keras_selfish.errors import InputError
from keras_selfish.readers.arrays import from_arrays
from keras_selfish.readers.features import with_features
from keras_selfish.readers.load import load
from keras_selfish.readers.preparation import Preparation
from keras_selfish.settings import DataSettings

TOPICS = [["goal", "match", "команда", "足球"], ["bank", "price", "рынок", "股票"], ["atom", "orbit", "наука", "实验"]]
PROBABILITIES = np.array([[0.7, 0.2, 0.1], [0.1, 0.6, 0.3], [0.25, 0.25, 0.5]])


def texts_of(truth):
    rng = np.random.default_rng(0)
    return [f"@{row} <b>{' '.join(rng.choice(TOPICS[topic], 6))}</b>, they said" for row, topic in enumerate(truth)]


def test_texts_are_repaired_continued_shown_predicted_and_exported(tmp_path):
    _, given, gold, truth = blobs(rows=420)
    frame = pd.DataFrame({"Review": texts_of(truth), "label": given, "gold": gold, "truth": truth})
    table, folder = tmp_path / "t.csv", tmp_path / "run"
    frame[:360].to_csv(table, index=False)
    run("relabel", "--data", table, "--run", folder)
    frame[:390].to_csv(table, index=False)
    assert "30 new rows" in run("relabel", "--run", folder)
    labels = np.array([int(row["label"]) for row in read_rows(folder / "labels.csv")])
    assert np.mean(labels == truth[:390]) > 0.95
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "they said" in page and '"name":"Features"' not in page and "</b>, they" not in page
    new = load_run(folder).predict(frame["Review"][390:])
    assert np.mean(new.labels == truth[390:]) > 0.9 and not new.metrics["warnings"]
    assert "another language" in new.predict(["Η ομάδα κέρδισε τον αγώνα"]).metrics["warnings"][0]
    run("export", "--run", folder, "--out", tmp_path / "out")
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / "t.csv"), frame[:390].assign(label=labels))


def test_a_dataframe_with_pred_probs_is_repaired_and_comes_back_as_a_table(tmp_path):
    x, given, gold, truth = blobs()
    frame = pd.DataFrame(x, np.arange(600)[::-1], list("abcde")).assign(kind=pd.Categorical(np.arange(600) % 4))
    probabilities, folder = 0.7 * np.eye(3)[truth] + 0.1, tmp_path / "run"
    result = relabel(frame, given, frame.index[gold], pred_probs=probabilities, run=folder)
    assert np.mean(result.labels == truth) > 0.95
    assert result.metrics["columns"]["kind"] == "category"
    assert result.predict(frame[:5], pred_probs=probabilities[:5]).to_frame()["id"].tolist()[:2] == ["599", "598"]
    with pytest.raises(InputError, match="give them for the new rows too, with pred_probs="):
        result.predict(frame[:5])
    run("export", "--run", folder, "--out", tmp_path / "out")
    settings = DataSettings(pred_probs=str(tmp_path / "out" / "pred_probs.npy"))
    again = load(str(tmp_path / "out" / "data.parquet"), settings, tmp_path / "again")
    np.testing.assert_array_equal(again.labels.given, result.labels)
    assert again.x.shape == (600, 9)


@pytest.mark.parametrize("width", [50, 2**30])
def test_a_sparse_matrix_keeps_its_rows_distances(tmp_path, width):
    dense = np.random.default_rng(0).poisson(0.3, (40, 50)).astype(float)
    rows, columns = dense.nonzero()
    matrix = sparse.coo_matrix((dense[rows, columns], (rows, columns * (width // 50))), (40, width))
    sparse.save_npz(tmp_path / "x.npz", matrix)
    (tmp_path / "t.csv").write_text("label\n" + "a\nb\n" * 20)
    data = load(str(tmp_path / "t.csv"), DataSettings(array=str(tmp_path / "x.npz")), tmp_path / "decoded")
    found = data.x.stored[np.arange(40)]
    np.testing.assert_allclose(found @ found.T, dense @ dense.T, atol=0.05)
    like = Preparation.of(data)
    new = with_features(from_arrays(matrix.tocsr()[7:9], None, None, like=like), DataSettings(), like=like)
    np.testing.assert_allclose(new.x[np.arange(2)], data.x[np.arange(7, 9)], atol=1e-3)
    np.testing.assert_array_equal(new.as_read, data.as_read[7:9])


@pytest.mark.parametrize(
    "form",
    [
        PROBABILITIES,
        np.log(PROBABILITIES),
        np.log(PROBABILITIES) + 3,
        100 * PROBABILITIES,
        pd.DataFrame(PROBABILITIES[:, ::-1], columns=["p_c", "p_b", "p_a"]),
        pd.DataFrame(PROBABILITIES),
    ],
)
def test_pred_probs_alone_become_their_logarithm_in_the_order_of_the_classes(form):
    data = with_features(from_arrays(None, ["c", "a", "b"], None, probabilities=form), DataSettings())
    np.testing.assert_allclose(data.pred_probs, PROBABILITIES, atol=1e-5)
    np.testing.assert_allclose(data.x.stored[np.arange(3)], np.log(PROBABILITIES), atol=1e-4)


def test_pred_probs_of_one_column_a_file_and_the_wrong_shape_or_order(tmp_path):
    assert from_arrays(None, [0, 1], None, probabilities=[0.25, 1]).pred_probs[0].tolist() == [0.75, 0.25]
    with pytest.raises(InputError, match="has 3 columns, but there are 2 classes"):
        from_arrays(None, ["a", "b", "a"], None, probabilities=PROBABILITIES)
    with console.collect_warnings() as warnings:
        from_arrays(None, [1, 2, 0] * 30, None, probabilities=np.tile(PROBABILITIES, (30, 1)))
    assert "another order" in warnings[0]
    (tmp_path / "t.csv").write_text("id,label\nu,cat\nv,dog\n")
    (tmp_path / "p.csv").write_text("id;Dog;Cat\nv;0,75;0,25\nw;1;0\nu;0,5;0,5\n")
    data = load(str(tmp_path / "t.csv"), DataSettings(pred_probs=str(tmp_path / "p.csv")), tmp_path / "decoded")
    assert data.pred_probs.tolist() == [[0.5, 0.5], [0.25, 0.75]]


def test_an_npz_of_pred_probs_alone_needs_no_gold(tmp_path):
    np.savez(tmp_path / "p.npz", y=[0, 1, 2] * 10, pred_probs=np.tile(PROBABILITIES, (10, 1)))
    assert "30 rows of 3 values" in run("check", "--data", tmp_path / "p.npz")


def test_an_array_beside_a_table_may_hold_masked_pixels(tmp_path):
    x = np.full((4, 6, 6, 3), 2.0)
    x[:, 0, 0], x[:, 1, 1], x[2, 3:] = -2, 6, np.nan
    np.save(tmp_path / "x.npy", x)
    (tmp_path / "t.csv").write_text("objectId,label,ra,dec\nA,1,3,4\nA,1,3,4\nB,0,5,6\nC,0,7,8\n")
    settings = DataSettings(array=str(tmp_path / "x.npy"), columns={"object": "objectId"})
    data = load(str(tmp_path / "t.csv"), settings, tmp_path / "decoded")
    np.testing.assert_array_equal(data.x[np.arange(4)], (np.nan_to_num(x, nan=2) + 2) / 8)
    assert data.groups.tolist() == [0, 0, 1, 2]
    np.save(tmp_path / "x.npy", x[:3])
    with pytest.raises(InputError, match=r"x\.npy has 3 rows, but .*t\.csv has 4"):
        load(str(tmp_path / "t.csv"), settings, tmp_path / "decoded")


def test_folders_of_labelling_tools(tmp_path):
    for name in ("data/cat", "data/dog", "data/_unlabeled", "data/no_label", "disk"):
        (tmp_path / name).mkdir(parents=True)
        Image.new("L", (4, 4)).save(tmp_path / name / "1.png")
    (tmp_path / "data/cat/more").symlink_to(tmp_path / "disk")
    (tmp_path / "disk/back").symlink_to(tmp_path / "data")
    data = load(str(tmp_path / "data"), DataSettings(gold_rows=3), tmp_path / "decoded")
    found = {id_: (data.labels.of_row(row), data.gold[row]) for row, id_ in enumerate(data.ids.tolist())}
    assert found == {
        **dict.fromkeys(["_unlabeled/1.png", "no_label/1.png"], (None, False)),
        **dict.fromkeys(["cat/1.png", "cat/more/1.png"], ("cat", True)),
        "dog/1.png": ("dog", True),
    }


def test_whole_numbers_are_one_class_however_they_are_written():
    labels = from_arrays(np.eye(5), ["1.0", "1", "2.00", "2.0", "01"], None).labels
    assert (labels.names, labels.given.tolist()) == (["01", "1", "2.0"], [1, 1, 2, 2, 0])


@pytest.mark.parametrize(
    "cell",
    [
        *(f"cat{mark}dog" for mark in (", ", ";", "|", "#", " ", "+", " & ", "/", " and ", "\n")),
        '{"choices": ["cat", "owl"]}',
        "['cat' 'owl']",
        "('cat', 'owl')",
        "[1 2]",
    ],
)
def test_several_choices_in_one_cell_are_refused(cell):
    with pytest.raises(InputError, match=r"row 4: .*multilabel"):
        from_arrays(np.eye(5), ["cat", "dog", "[1]", "[2]", cell], None)


def test_a_class_may_have_several_words():
    names = ["North", "East", "North East", "hot dog", "dog", "Sci/Tech", "C#", "(0, 5]", '{"choices": ["cat"]}']
    assert from_arrays(np.eye(9), names, None).labels.names == sorted(names)
    assert len(from_arrays(np.eye(60), ["Pop", "Rock", "Pop Rock"] * 20, None).labels.names) == 3
