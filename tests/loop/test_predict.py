"""A finished run on new rows, and its models in other runs."""

import pickle
import shutil

import keras
import numpy as np
import pytest
from blobs import QUICK, blobs
from commands import read_rows, run

from keras_selfish import InputError, load_model, load_run, relabel
from keras_selfish.runs.folder import open_run

NAMES = np.array(["ant", "bee", "cat"], object)


def in_units(seed):
    """Features whose raw values are far from their scaled ones."""
    x, given, gold, truth = blobs(seed=seed)
    return x * np.float32([1, 50, 0.02, 9, 3]) + 100, NAMES[given], gold, NAMES[truth]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fitted")
    return folder, relabel(*in_units(0)[:3], settings=QUICK, super_epochs=1, run=folder)


def test_new_rows_are_repaired_or_labelled_by_a_run_without_its_data(finished, tmp_path):
    x, given, _, truth = in_units(1)
    given[:100] = None
    shutil.copy(finished[0] / "fitted.npz", tmp_path)
    fitted = load_run(tmp_path)
    result = fitted.predict(x, given)
    assert np.mean(result.labels == truth) > 0.98 and not result.metrics["warnings"]
    np.testing.assert_array_equal(result.changed, result.labels != given)
    np.testing.assert_allclose(fitted.predict(x[7:8]).confidence, result.confidence[7:8], rtol=1e-5)
    unpickled = pickle.loads(pickle.dumps(finished[1]))
    np.testing.assert_allclose(unpickled.predict(x, given).confidence, result.confidence, rtol=1e-5)
    assert "unlike those that the run learnt from" in fitted.predict(x / 10).metrics["warnings"][0]
    with pytest.raises(InputError, match=r"shape \(4,\), but the run's had \(5,\)"):
        fitted.predict(x[:, :4])
    with pytest.raises(InputError, match="'dog'"):
        fitted.predict(x[:2], ["dog", "cat"])


def test_the_command_writes_labels_and_a_report_beside_the_users_files(finished, tmp_path):
    x, _, _, truth = in_units(1)
    np.savez(tmp_path / "new.npz", x=x[:50])
    (tmp_path / "metrics.json").write_text("mine")
    assert "Gave a label to 50 rows" in run(
        "predict", "--run", finished[0], "--data", tmp_path / "new.npz", "--out", tmp_path
    )
    assert [row["label"] for row in read_rows(tmp_path / "labels.csv")] == truth[:50].tolist()
    assert (tmp_path / "report.html").exists() and (tmp_path / "metrics.json").read_text() == "mine"
    assert "holds a run" in run("predict", "--run", finished[0], "--data", "new.npz", "--out", finished[0], expect=2)


def test_a_result_is_short_in_print_and_gives_the_table_of_its_file(finished):
    folder, result = finished
    assert repr(result) == f"Result(600 rows, {result.changed.sum()} changed)"
    frame, rows = result.to_frame(), read_rows(folder / "labels.csv")
    assert list(frame) == list(rows[0]) and frame["label"].tolist() == [row["label"] for row in rows]


def test_errors_name_arguments_and_not_flags(finished):
    with pytest.raises(InputError, match="restart=True") as refusal:
        relabel(*in_units(1)[:3], run=finished[0])
    assert "--" not in str(refusal.value)


def test_one_saved_model_takes_raw_rows_and_a_later_run_scales_them_for_the_other(finished, tmp_path):
    x, given, gold, truth = in_units(1)
    raw, scaled = (load_model(finished[0] / name) for name in ("primary-raw.keras", "primary.keras"))
    assert np.mean(NAMES[np.argmax(raw(x), axis=1)] == truth) > 0.98
    for name, rows in {"raw": x, "already-scaled": (x - x.mean(0)) / x.std(0)}.items():
        np.savez(tmp_path / f"{name}.npz", x=rows, y=given.astype(str), gold=gold)
        with open_run(tmp_path / name, data=str(tmp_path / f"{name}.npz"), model=finished[0] / "primary.keras") as new:
            fed = new.data_of(new.rounds[0]).x[np.arange(len(x))]
        assert np.mean(NAMES[np.argmax(scaled(fed), axis=1)] == truth) > 0.98


def test_a_run_remembers_a_model_from_python_and_notices_another(tmp_path):
    def model(width):
        return keras.Sequential([keras.Input((5,)), keras.layers.Dense(width), keras.layers.Dense(3)])

    x, given, gold, truth = blobs()
    options = {"settings": QUICK, "super_epochs": 1, "run": tmp_path}
    first = relabel(x, given, gold, model(7), **options)
    for same in (None, model(7)):
        np.testing.assert_array_equal(relabel(x, given, gold, same, **options).confidence, first.confidence)
    with pytest.raises(InputError, match="did not start from this model"):
        relabel(x, given, gold, model(8), **options)
    assert np.mean(load_run(tmp_path).predict(x).labels == truth) > 0.98
