import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keras_selfish.console import collect_warnings
from keras_selfish.errors import InputError
from keras_selfish.readers.arrays import from_arrays
from keras_selfish.readers.load import check_gold

X = np.arange(6 * 5 * 5, dtype=np.uint8).reshape(6, 5, 5)
Y = np.array([0, 1, 2, 0, 1, 2])
GOLD = np.arange(6) < 2
ALL = np.arange(6)


@pytest.mark.parametrize(
    ("y", "names", "indices"),
    [
        ([10, 2, 1, 10, -1, 2], ["1", "2", "10"], [2, 1, 0, 2, -1, 1]),
        ([1.0, 3.0, np.nan, 1, 3, 3], ["1", "3"], [0, 1, -1, 0, 1, 1]),
        (["b", "NA", None, "", np.nan, "10"], ["10", "NA", "b"], [2, 1, -1, -1, -1, 0]),
        (["b", "a", np.nan, -1, "a", "a"], ["a", "b"], [1, 0, -1, -1, 0, 0]),
        (np.array([b"b", b"a"] * 3), ["a", "b"], [1, 0] * 3),
        ([1, 1, -1, -1, 1, -1], ["-1", "1"], [1, 1, 0, 0, 1, 0]),
        ([-1, 0, 1, -1, 0, 1], ["-1", "0", "1"], [0, 1, 2] * 2),
        ([True, False] * 3, ["False", "True"], [1, 0] * 3),
        (np.eye(4)[[3, 0, 1, 1, 0, 2]][:, [0, 1, 3]], ["0", "1", "2"], [2, 0, 1, 1, 0, -1]),
        (np.ma.masked_equal(Y, 2), ["0", "1"], [0, 1, -1] * 2),
        (Y[:, None], ["0", "1", "2"], Y.tolist()),
    ],
)
def test_forms_of_labels(y, names, indices):
    labels = from_arrays(X, y, GOLD).labels
    assert (labels.names, labels.given.tolist()) == (names, indices)


@pytest.mark.parametrize(
    "y",
    [
        (Y * 5 + 1).astype(np.int16),
        np.array(["x", "yy", "z"])[Y],
        np.eye(3, dtype=np.float32)[Y],
        Y[:, None],
        X > 70,
        X[..., None],
    ],
)
def test_labels_go_back_in_the_callers_form(y):
    dataset = from_arrays(X, y, GOLD)
    own = dataset.labels.given if dataset.labels.kind == "classes" else dataset.labels.maps[ALL] + 0.2
    back = dataset.labels.in_given_form(own[::-1])
    np.testing.assert_array_equal(back, y[::-1], strict=True)


@pytest.mark.parametrize("gold", [GOLD, [0, 1], {1, 0}, GOLD.astype(int), GOLD.astype(float), ["yes", "1"] + [""] * 4])
def test_forms_of_gold(gold):
    assert from_arrays(X, Y, gold).gold.tolist() == GOLD.tolist()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": np.full((6, 3), 2)}, "multi-label"),
        ({"y": ["a", "b", "a;b"] * 2}, "multi-label"),
        ({"y": np.full((6, 2), 0.5)}, "probabilities"),
        ({"y": [None, 1, 0, 0, 1, 1]}, "row 0: a gold row has no label"),
        ({"y": Y[:5]}, "y has 5 rows, but x has 6"),
        ({"y": np.zeros((6, 4, 5))}, "height and width of x"),
        ({"y": None}, "tf.data.Dataset"),
        ({"gold": [True, False]}, "gold has 2 rows"),
        ({"gold": [0, 1, 1, 0]}, "gold has 4 rows"),
        ({"gold": [2, 6]}, "from 0 to 5"),
        ({"gold": 3}, "mask or a list"),
        ({"ids": list("abcdea")}, "row 5: duplicate id 'a'"),
        ({"groups": [1, 2, 2, 3, 3, 3]}, "'2' is in both splits"),
        ({"x": np.where(X == 30, np.inf, X)}, "infinity, or nothing but NaN, in rows '1'"),
        ({"x": np.where(X == 30, np.nan, X).reshape(len(X), -1)}, "NaN or infinity in rows '1'"),
        ({"x": [list("ab")] * 6}, "real numbers"),
        ({"x": [[1], [1, 2]] * 3}, "one shape"),
    ],
)
def test_bad_input_is_refused_by_name(change, message):
    with pytest.raises(InputError, match=message):
        from_arrays(**{"x": X, "y": Y, "gold": GOLD} | change)


def test_scaling():
    np.testing.assert_allclose(from_arrays(X, Y, GOLD).x[ALL], X[..., None] / 255, rtol=1e-6)
    np.testing.assert_allclose(from_arrays(X - 20.0, Y, GOLD).x[ALL], X[..., None] / 149, rtol=1e-6)
    planes = np.random.default_rng(0).random((6, 3, 8, 7), np.float32)
    np.testing.assert_array_equal(from_arrays(planes, Y, GOLD).x[ALL], planes.transpose(0, 2, 3, 1))
    features = from_arrays(np.stack([ALL * 1e3, ALL * 0 + 7], axis=1), Y, GOLD).x[ALL]
    np.testing.assert_allclose([features.mean(axis=0), features.std(axis=0)], [[0, 0], [1, 0]], atol=1e-6)


def test_an_own_model_sees_x_as_given_and_nothing_is_changed():
    x, gold = X.astype(np.float32) - 9, GOLD.copy()
    x.flags.writeable = gold.flags.writeable = False
    dataset = from_arrays(x, Y, gold, scale=False)
    np.testing.assert_array_equal(dataset.x[ALL], x, strict=True)
    assert not np.shares_memory(dataset.gold, gold)


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"y": ["Cat", "cat", "big dog", "big  dog", "x", "y"]}, "'Cat', 'cat'; 'big  dog', 'big dog'"),
        ({"ids": ["1.04820E+18", *"abcde"]}, "rounded"),
        ({"ids": [1048197683315010000 + 10000 * row for row in range(6)]}, "rounded"),
        ({"ids": [1048197683315015005 + row for row in range(6)]}, None),
    ],
)
def test_warnings(change, warning):
    with collect_warnings() as warnings:
        from_arrays(**{"x": X, "y": Y, "gold": GOLD} | change)
    assert [warning in message for message in warnings] == [True] if warning else not warnings


@pytest.mark.parametrize(
    ("y", "gold", "message"),
    [
        (Y, None, "no gold rows.*keras-selfish suggest-gold --data"),
        (Y, GOLD, "Too little gold: 2 of the 4"),
        (Y, ALL, "nothing to relabel"),
        (Y * 0, ALL[:4], "two classes"),
        (ALL // 4, ALL[:4], "of one class"),
    ],
)
def test_gold_is_checked_apart(y, gold, message):
    dataset = from_arrays(X, y, gold)
    with pytest.raises(InputError, match=message):
        check_gold(dataset, needed=True)
    check_gold(from_arrays(X, Y, ALL[:4]))


@given(st.lists(st.integers(0, 10**12), min_size=6, max_size=6))
def test_any_whole_numbers_are_classes_in_numeric_order(y):
    dataset = from_arrays(X, y, GOLD)
    assert dataset.labels.given.tolist() == np.unique(y, return_inverse=True)[1].tolist()
    assert dataset.labels.in_given_form(dataset.labels.given).tolist() == y


@pytest.fixture(scope="module")
def slices():
    import tensorflow as tf

    return tf.data.Dataset.from_tensor_slices


@pytest.mark.parametrize(
    "y", [Y, np.array(["é", "b", "c"])[Y], np.eye(5)[Y], X > 70], ids=["int", "text", "hot", "mask"]
)
@pytest.mark.parametrize("batch", [None, (1, False), (4, False), (3, True)])
@pytest.mark.parametrize("gold", [GOLD, [0, 1]], ids=["mask", "indices"])
def test_tf_datasets(slices, y, batch, gold):
    for rows, own_y in ((slices((X, y)), None), (slices(X), y)):
        dataset = from_arrays(rows.batch(*batch) if batch else rows, own_y, gold, scale=False)
        np.testing.assert_array_equal(dataset.x[ALL], X)
        labels = dataset.labels.given if dataset.labels.kind == "classes" else dataset.labels.maps[ALL]
        np.testing.assert_array_equal(dataset.labels.in_given_form(labels), y)


def test_tf_datasets_whose_rows_cannot_be_matched_are_refused(slices):
    for rows, message in [
        (slices((X, Y)).shuffle(6, seed=0), "without shuffling"),
        (slices((X, Y)).repeat(), "never ends"),
        (slices((X, Y)).take(0), "empty"),
        (slices(X), r"must yield \(x, y\)"),
    ]:
        with pytest.raises(InputError, match=message):
            from_arrays(rows, None, GOLD)
