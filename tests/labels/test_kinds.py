"""Which kind of label a column or an array holds, and what is read from it."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from keras_selfish import console
from keras_selfish.errors import InputError
from keras_selfish.labels.kinds import kind_of
from keras_selfish.labels.review import apply_verdicts, read_verdicts
from keras_selfish.labels.tags import TagLabels
from keras_selfish.readers.arrays import from_arrays
from keras_selfish.readers.load import load
from keras_selfish.readers.preparation import Preparation
from keras_selfish.runs import decoded
from keras_selfish.settings import DataSettings

FLOATS = [f"{n / 8}" for n in range(1, 31)]
HOT = np.array([[1, 0, 0, 0], [1, 0, 1, 0], [0, 0, 0, 0], [0, 1, 1, 0]])


def labels_of(y, gold_label=None, **options):
    return from_arrays(
        np.eye(np.shape(y)[0] if sparse.issparse(y) else len(y)), y, None, gold_label=gold_label, **options
    ).labels


@pytest.fixture
def table(tmp_path):
    def read(labels, checked=None, separator=",", **settings):
        columns = {"label": labels, "size": np.sin(np.arange(len(labels)))} | (
            {"gold_label": checked} if checked else {}
        )
        pd.DataFrame(columns).to_csv(tmp_path / "t.csv", index=False, sep=separator)
        return load(tmp_path / "t.csv", DataSettings(**settings), tmp_path)

    return read


@pytest.mark.parametrize(
    ("cells", "kind"),
    [
        (FLOATS, "numbers"),
        ([f"${n},200" for n in range(1, 31)], "numbers"),
        ([*FLOATS, "unknown"], "numbers"),
        ([str(n * n) for n in range(99)], "classes"),
        (["0.5", "1", "1.5"] * 20, "classes"),
        ([f"0{cell}" for cell in FLOATS], "classes"),
        (["a", "b", "a|b", "a|b"], "tags"),
        (["a", "b"] * 200 + ["a|b"], "classes"),
        (["rock|pop", "jazz", "rock|pop"], "classes"),
        (['["a"]', '["a", "b"]'], "tags"),
        (['["a"]', "[]"], "tags"),
        (['["a"]', '["b"]'], "classes"),
        (["[0, 5]", "[5, 10]", "[10, 20]"], "classes"),
        (["[0, 5]", "[3, 7]"], "tags"),
    ],
)
def test_the_kind_is_learnt_from_the_cells(cells, kind):
    assert kind_of(cells).kind == kind


@pytest.mark.parametrize(
    ("y", "advice"),
    [([n * n for n in range(50)], "regression"), ([0.5, 1, 1.5], "regression"), (["a|b", "c|d"], "multilabel")],
)
def test_classes_that_may_be_something_else_name_the_flag(y, advice):
    with console.collect_warnings() as warnings:
        labels_of(list(range(100)) * 5)
        assert not warnings
        assert labels_of(y).kind == "classes"
    assert f"--task {advice}" in warnings[0]


@pytest.mark.parametrize(
    ("cells", "separator", "values"),
    [
        (["$1,200", "$950", "", "$1,200,000"], ",", [1200, 950, np.nan, 1.2e6]),
        (["1,5", "1.200", "NA", "-3"], ";", [1.5, 1200, np.nan, -3]),
        (["(1,200.50)", "3.5-", "1 200", "+7"], ",", [-1200.5, -3.5, 1200, 7]),
        (["12 %", "1e-3%", "−1%", "0%"], ",", [12, 0.001, -1, 0]),
    ],
)
def test_numbers_are_read_as_people_write_them(table, cells, separator, values):
    np.testing.assert_array_equal(table(cells, separator=separator, task="regression").labels.given, values)


def test_minus_one_is_a_checked_number(table):
    data = table(["3", "4", "5"], ["-1", "", "NA"], task="regression")
    assert data.gold.tolist() == [True, False, False]
    assert (data.labels.given.tolist(), data.labels.unchecked(data.gold).tolist()) == ([-1, 4, 5], [3, 4, 5])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([*FLOATS, "twelve"], "row 32: label 'twelve' is not a number"),
        ([*FLOATS, "inf"], "row 32: label 'inf' is not a number"),
        ([*(f"${cell}" for cell in FLOATS), "€3"], "row 32: label '€3' is not in"),
        (["cat", "dog", "cat|dog", "cat|dog", "Cat|dog"], "row 6: the tag 'Cat' is also spelled 'cat'"),
        (['["a_b", "c"]', '["a_b"]', '["a b"]'], "row 4: the tag 'a b' is also spelled 'a_b'"),
        (['["a", "b"]', '["a"]', "3.5"], "row 2: .* is a list of tags, but '3.5' in .*row 4 is not"),
        (['["a", "b"]', '["a", ["b"]]'], "row 3: .* is not a plain list"),
        (["cat", "dog", "cat;dog"], "row 4: .*--task multilabel"),
    ],
)
def test_bad_labels_are_refused_by_row(table, cells, message):
    with pytest.raises(InputError, match=message):
        table(cells)


@pytest.mark.parametrize(
    "cells",
    [
        ["a", "a | c", "", "b|c|b"],
        ["a", "a;c", "[]", "c;b"],
        ["a", "a, c", "", "b, c"],
        ['["a"]', '["a", "c"]', "[]", '["b", "c"]'],
        ["['a']", "['a' 'c']", "[]", "('b', 'c')"],
        ["[1, 0, 0]", "[1, 0, 1]", "[0, 0, 0]", "[0, 1, 1]"],
    ],
)
def test_tags_are_read_as_people_write_them(table, cells):
    assert table(cells, task="multilabel").labels.given.tolist() == HOT[:, :3].tolist()


def test_an_empty_cell_is_unchecked_and_an_empty_list_is_checked(table):
    data = table(['["a"]', '["a", "b"]', "", "[]"], ["[]", "", "", "b"])
    assert data.gold.tolist() == [True, False, False, True]
    assert [data.labels.of_row(row) for row in range(4)] == ["[]", "a|b", None, "b"]
    assert data.labels.unchecked(data.gold).tolist() == [[1, 0], [1, 1], [-1, -1], [0, 0]]


@pytest.mark.parametrize(
    "y",
    [
        HOT,
        HOT.astype(bool),
        np.array(["a", "a|c", "", "b|c"], object),
        np.fromiter([[3], [3, 10], [], [7, 10]], object),
        np.linspace(0, 1, 30, dtype=np.float32)[:, None],
    ],
)
def test_labels_go_back_in_the_form_that_they_came_in(y):
    labels = labels_of(y, task="regression" if len(y) == 30 else "multilabel")
    back = labels.in_given_form(labels.given)
    assert (back.dtype, back.tolist()) == (y.dtype, y.tolist())


def test_a_tag_that_only_gold_has_is_named(table):
    with console.collect_warnings() as warnings:
        table(["cat", "dog", "cat|dog", "cat|dog"], ["cta", "", "", ""])
    assert "Only gold has these tags, so check their spelling: 'cta'" in warnings


def test_tags_from_python_objects():
    assert labels_of(sparse.csr_array(HOT)).given.tolist() == HOT.tolist()
    assert labels_of([("a", "b"), ("b", "c")]).names == labels_of([{"a"}, {"b", "c"}]).names == list("abc")
    assert labels_of([[0, 1], [1, 2]]).names == list("012")
    labels = labels_of(pd.DataFrame(HOT, columns=list("wxyz")), [None, ["z"], None, []])
    assert [labels.of_row(row) for row in range(4)] == ["w", "z", "[]", "[]"]
    assert labels_of(HOT, [[0, 0, 0, 0], *[[np.nan] * 4] * 3]).paired.tolist() == [True, False, False, False]


@given(st.lists(st.text(min_size=1).map(str.strip).filter(bool), min_size=1, max_size=3))
def test_any_tags_survive_their_cell(words):
    labels = TagLabels(
        np.ones((1, len(words)), np.int8), {"tags": [f"{w}{n}" for n, w in enumerate(words)], "separator": ""}
    )
    assert labels.parse(labels.of_row(0)).all()


def test_new_rows_follow_the_run(table):
    like = Preparation.of(from_arrays(np.eye(4), ["a", "b", "a|b", "a|b"], None))
    assert labels_of(["b", "b", "b", "b"], like=like).given.tolist() == [[0, 1]] * 4
    with pytest.raises(InputError, match="row 1: the tag 'c' is not one of the tags"):
        labels_of(["b", "c", "b", "b"], like=like)


@pytest.mark.parametrize(
    ("cells", "typed", "final"),
    [
        (FLOATS, ["1e3", "0.250", "7"], ["1000", "0.25", "7"]),
        (["a", "b", "a|b", "a|b"], ["B|a", "b", "[]"], ["a|b", "b", "[]"]),
    ],
)
def test_verdicts_set_labels_and_survive_storage(table, tmp_path, cells, typed, final):
    def judge(*actions):
        pd.DataFrame({"id": range(3), "verdict": actions, "label": typed}).to_csv(tmp_path / "v.csv", index=False)
        return apply_verdicts(data, read_verdicts(tmp_path / "v.csv", data))

    data = table(cells)
    decoded.save(dataclasses.replace(judge("correct", "reject", "gold"), content=None), tmp_path)
    after = decoded.open_dataset(tmp_path)
    assert [after.labels.of_row(row) for row in range(3)] == final
    assert (after.reviewed.tolist(), np.flatnonzero(after.gold).tolist()) == ([0, 1], [2])
    assert after.labels.text(after.labels.unchecked(after.gold)[2]) == cells[2]
    with pytest.raises(InputError, match="reject keeps the given label"):
        judge("reject", "reject", "gold")
