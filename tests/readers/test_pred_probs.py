import numpy as np
import pandas as pd
import pytest

from keras_selfish import console
from keras_selfish.errors import InputError
from keras_selfish.readers.arrays import from_arrays
from keras_selfish.readers.features import with_features
from keras_selfish.readers.load import load
from keras_selfish.readers.preparation import Preparation
from keras_selfish.settings import DataSettings

RNG = np.random.default_rng(0)
TRUTH = np.arange(240) % 12
GIVEN = np.where(RNG.random(240) < 0.2, RNG.integers(0, 12, 240), TRUTH)
PROBABILITIES = 0.7 * np.eye(12)[TRUTH] + 0.3 * RNG.dirichlet(np.ones(12), 240)
NAMES = np.array(["cat", "Cat food", "class A", "p", *"qrstuvwx"])
ROWS, COLUMNS = RNG.permutation(240), RNG.permutation(12)
IDS = np.array([f"r{n}.png" for n in range(240)])


def assert_matched(data, names):
    order = [data.labels.names.index(str(name)) for name in names]
    np.testing.assert_allclose(data.pred_probs[:, order], PROBABILITIES, atol=1e-5)


@pytest.mark.parametrize("form", ["{}", "p_{}", "P({})", "model v2 says {}", "{}_score", ".pred_{}", "Pr[{}]"])
@pytest.mark.parametrize("names", [NAMES, np.arange(12)])
def test_headers_name_the_classes_whatever_stands_around_them(form, names):
    frame = pd.DataFrame(PROBABILITIES, columns=map(form.format, names)).iloc[:, COLUMNS]
    with console.collect_warnings() as warnings:
        assert_matched(from_arrays(None, names[GIVEN], None, probabilities=frame.assign(fold=3, by="me")), names)
    assert not warnings


@pytest.mark.parametrize("columns", [sorted(range(12), key=str), COLUMNS, [1, 0, *range(2, 12)]])
def test_unnamed_columns_take_the_order_that_plainly_fits_and_new_rows_follow(columns):
    with console.collect_warnings() as warnings:
        data = from_arrays(None, GIVEN, None, probabilities=PROBABILITIES[:, columns])
    assert_matched(data, range(12))
    assert "another order" in warnings[0]
    like = Preparation.of(with_features(data, DataSettings()))
    assert_matched(from_arrays(None, None, None, like=like, probabilities=PROBABILITIES[:, columns]), range(12))


def test_a_model_may_count_from_one_and_know_more_classes():
    assert_matched(from_arrays(None, GIVEN + 1, None, probabilities=np.c_[PROBABILITIES, 0 * TRUTH]), range(1, 13))


def test_a_model_that_knows_nothing_is_not_put_into_another_order():
    guesses = RNG.dirichlet(np.arange(1, 13) / 20, 240)
    np.testing.assert_allclose(from_arrays(None, GIVEN, None, probabilities=guesses).pred_probs, guesses, atol=1e-5)


def test_rows_are_matched_by_id_or_index():
    x, frame = pd.DataFrame({"size": RNG.normal(size=240)}, IDS), pd.DataFrame(PROBABILITIES, IDS).iloc[ROWS]
    with_id = frame.reset_index(names="id")
    for data, scores in ((x, frame), (x, with_id), (x.reset_index(names="id"), with_id)):
        assert_matched(from_arrays(data, GIVEN, None, probabilities=scores), range(12))
    with pytest.raises(InputError, match="has no row for the ids"):
        from_arrays(x, GIVEN, None, probabilities=with_id[1:])


@pytest.mark.parametrize("values", [PROBABILITIES, PROBABILITIES[np.argsort(ROWS)]])
def test_the_labels_show_whether_an_index_only_counts(values):
    assert_matched(from_arrays(None, pd.Series(GIVEN, ROWS), None, probabilities=pd.DataFrame(values)), range(12))


@pytest.mark.parametrize("header", ["id", "image", ""])
def test_a_files_ids_may_have_any_header(tmp_path, header):
    pd.DataFrame({"id": IDS, "label": GIVEN}).to_csv(tmp_path / "t.csv", index=False)
    pd.DataFrame(PROBABILITIES, IDS).iloc[ROWS, COLUMNS].to_csv(tmp_path / "p.csv", index_label=header)
    settings = DataSettings(pred_probs=str(tmp_path / "p.csv"))
    assert_matched(load(str(tmp_path / "t.csv"), settings, tmp_path / "decoded"), range(12))
