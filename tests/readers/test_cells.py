"""A column is read as what it plainly is."""

import json
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

from keras_selfish import console
from keras_selfish.data.dataset import INPUTS
from keras_selfish.data.scaling import Scaling, scaling_of, unscaled
from keras_selfish.readers import evidence
from keras_selfish.readers.arrays import from_arrays
from keras_selfish.readers.columns import meaning, times
from keras_selfish.readers.features import metrics, with_features
from keras_selfish.readers.load import load
from keras_selfish.readers.preparation import Preparation
from keras_selfish.runs.inputs import compare
from keras_selfish.settings import DataSettings

ROWS = 60
RNG = np.random.default_rng(0)
LABELS = np.arange(ROWS) % 3
AMOUNTS = (RNG.normal(size=ROWS) * 90_000).round(2)
MOMENTS = [datetime(2023, 1, 1, tzinfo=UTC) + timedelta(seconds=int(n)) for n in RNG.integers(0, 5e7, ROWS)]
TEXTS = [f"the {word} sat on mat {n}" for n, word in enumerate(["cat", "dog", "owl"] * 20)]


def read(x, like=None, earlier=None, **settings):
    data = from_arrays(pd.DataFrame(x), None if like else LABELS, None, like=like)
    return with_features(data, DataSettings(**settings), like=like, earlier=earlier)


def read_file(folder, x, like=None, earlier=None):
    pd.DataFrame(x).assign(label=LABELS).to_csv(folder / "t.csv", index=False)
    return load(str(folder / "t.csv"), DataSettings(), folder / "decoded", like=like, earlier=earlier)


def values(data):
    return unscaled(data.x)[np.arange(len(data))]


@pytest.mark.parametrize(
    "spell",
    [
        lambda n: f"${n:,.2f}",
        lambda n: f"({-n:,.2f})" if n < 0 else f"{n:,.2f}",
        lambda n: f"$ ({-n:,.2f})" if n < 0 else f"$ {n:,.2f}",
        lambda n: f"{abs(n):,.2f}{'-' * (n < 0)}",
        lambda n: f"{abs(n):.2f} {'CR' if n < 0 else 'DR'}",
        lambda n: f"{n:,.2f} €".translate(str.maketrans(",.-", ".,−")),
        lambda n: f"CHF {n:,.2f}".replace(",", "'"),
        lambda n: f"{n:,.2f} zł".replace(",", "\u202f").replace(".", ","),
        lambda n: f"{n} kg",
        lambda n: "".join(chr(ord(letter) + 0xFEE0) for letter in str(n)),
        lambda n: f"{n / 1e6}M" if n > 1e5 else f"{n / 1e3}k",
    ],
)
def test_numbers_as_accountants_write_them(tmp_path, spell):
    cells = {"amount": list(map(spell, AMOUNTS.tolist()))}
    for data in (read(cells), read_file(tmp_path, cells)):
        np.testing.assert_allclose(values(data)[:, 0], AMOUNTS, rtol=1e-6)


def test_a_decimal_comma_elsewhere_shows_that_a_point_marks_thousands(tmp_path):
    assert values(read_file(tmp_path, {"price": "1.234,5", "count": ["1.286", "7"] * 30}))[0].tolist() == [1234.5, 1286]


@pytest.mark.parametrize(("word", "every"), [("unknown", 7), ("inconnu", 2), (".", 3), ("#DIV/0!", 5)])
def test_a_word_among_numbers_is_missing_and_is_named(word, every):
    gaps = np.arange(ROWS) % every != 1 if every == 2 else np.arange(ROWS) % every == 0
    with console.collect_warnings() as warnings:
        found = values(read({"amount": np.where(gaps, word, AMOUNTS.astype(str))}))
    np.testing.assert_allclose(found, np.c_[np.where(gaps, np.median(AMOUNTS[~gaps]), AMOUNTS), gaps], rtol=1e-6)
    assert "'amount'" in warnings[0] and repr(word) in warnings[0]


@pytest.mark.parametrize(
    "cells",
    [
        ["2", "3", "4", "5more", "more"],
        ["12A", "14B", "3C"],
        ["1.2.10", "1.3.11", "2.1.12"],
        ["10-19", "20-29", "30-39"],
        ["May", "June", "March"],
        ["4WD", "FWD", "RWD"],
        ["007", "012", "100"],
        ["Paris, France", "Lyon, France", "Rome, Italy"],
    ],
)
def test_what_only_looks_like_numbers_or_dates_is_a_category(cells):
    assert meaning.kind_of(np.array(cells * 10, object)) == "category"


@pytest.mark.parametrize(
    ("form", "step"),
    [
        ("%Y-%m-%dT%H:%M:%SZ", 1),
        ("%Y-%m-%d %H:%M:%S.%f UTC", 1),
        ("%Y%m%dT%H%M%SZ", 1),
        ("%Y:%m:%d %H:%M:%S", 1),
        ("%a, %d %b %Y %H:%M:%S %z", 1),
        ("%a %b %d %H:%M:%S %z %Y", 1),
        ("%d/%b/%Y:%H:%M:%S %z", 1),
        ("%d-%b-%y %I.%M.%S %p", 1),
        ("%m/%d/%y %I:%M %p", 60),
        ("%d.%m.%Y, %H:%M", 60),
        ("%A, %B %dth, %Y at %I%p", 3600),
        ("%Y/%m/%d", 86400),
        ("%d%b%Y", 86400),
        ("%Y年%m月%d日", 86400),
        ("%Y%m%d", 86400),
    ],
)
def test_dates_in_any_common_spelling(form, step):
    zone = timezone(timedelta(hours=-5.5 if "%z" in form else 0))
    data = read({"when": [moment.astimezone(zone).strftime(form) for moment in MOMENTS]})
    expected = np.array([moment.timestamp() // step * step for moment in MOMENTS]) / 86400
    np.testing.assert_allclose(values(data)[:, 0], expected - np.median(expected), atol=1e-4)


def test_times_of_day_and_durations_are_seconds():
    cells = ["09:30", "9:30 PM", "12:00:01 am", "3 days 01:00:00", "PT1H30M", "-1 days +23:00:00"]
    assert list(map(times.seconds_in, cells)) == [34200, 77400, 1, 262800, 5400, -3600]
    assert metrics(read({"at": [moment.time() for moment in MOMENTS]}))["columns"] == {"at": "time"}


@pytest.mark.parametrize(
    "spell", [list, np.array, json.dumps, lambda cell: str([*np.array(cell)]), lambda cell: str(np.array(cell))]
)
def test_vectors_and_lists_in_any_spelling(tmp_path, spell):
    vectors, tags = RNG.normal(size=(ROWS, 3)).round(3), [["new york", "b"], ["b"], [], ["c"]] * 15
    cells = {"v": list(map(spell, vectors.tolist())), "tags": list(map(spell, tags))}
    expected = np.c_[vectors, [[1, 0, 1, 2], [1, 0, 0, 1], [0, 0, 0, 0], [0, 1, 0, 1]] * 15]
    like = Preparation.of(read(cells))
    for data in (read(cells), read_file(tmp_path, cells), read_file(tmp_path, cells, like)):
        np.testing.assert_allclose(values(data), expected, atol=1e-6)


def test_the_keys_of_mappings_are_columns_that_new_rows_may_lack():
    data = read({"meta": [{"size": size, "at": {"town": "ab"[n % 2]}} for n, size in enumerate(AMOUNTS.tolist())]})
    assert metrics(data)["columns"] == {"meta.size": "number", "meta.at.town": "category"}
    assert values(read({"meta": [{"size": 5}]}, Preparation.of(data))).tolist() == [[5, 0, 0]]


def test_every_column_that_is_left_out_is_named_with_its_reason():
    cells = {"size": AMOUNTS, "remark": np.nan, "n": RNG.permutation(ROWS), "sound": [b"RIFF\0\xff"] * ROWS}
    with console.collect_warnings() as warnings:
        data = read(cells)
    reasons = ["'remark': it is empty", "'n': it numbers the rows", "'sound': it holds bytes"]
    assert [reason in warning for reason, warning in zip(reasons, warnings, strict=True)] == [True] * 3
    assert values(read({"size": [2.0], "remark": "late"}, Preparation.of(data))).tolist() == [[2]]


def test_copies_of_rows_make_no_measurement_a_giveaway():
    with console.collect_warnings() as warnings:
        read({"size": np.tile(AMOUNTS[:12], 5), "code": LABELS * 10})
    assert [warning.split()[2] for warning in warnings] == ["'code'"]


@pytest.mark.parametrize("wrap", [np.array, pd.DataFrame])
@pytest.mark.parametrize(("rows", "huge"), [([5], 999_999), ([5], -1e30), (range(0, 600, 8), -999)])
def test_far_out_cells_do_not_set_the_scale_of_their_column(wrap, rows, huge):
    plain = 100 + 10 * np.random.default_rng(1).normal(size=(600, 2))
    spoiled = plain.copy()
    spoiled[rows, 1] = huge
    data = with_features(from_arrays(wrap(spoiled * [1e-6, 1e3]), np.arange(600) % 2, None), DataSettings())
    found, scaling = np.delete(data.x[np.arange(600)], rows, axis=0), scaling_of(data.x)
    assert found.std(axis=0).min() > 0.4
    assert np.corrcoef(found[:, 1], np.delete(plain[:, 1], rows))[0, 1] > 0.9999
    assert Scaling.from_json(json.loads(json.dumps(scaling.to_json()))).limits == scaling.limits


def test_hundreds_of_categories_keep_their_levels_apart_in_few_features():
    codes = np.random.default_rng(2).integers(0, 20, (ROWS, 300))
    data = read(np.char.add("k", codes.astype(str)))
    own = values(data)[:, evidence.source_columns(data) == 0]
    assert data.x.shape[1] <= 4096
    assert len(np.unique(own, axis=0)) >= (np.bincount(codes[:, 0]) > 1).sum()


def test_columns_beside_a_text_are_used_unless_they_give_the_label_away(tmp_path):
    cells = {"text": TEXTS, "price": AMOUNTS, "topic": np.array(["x", "y", "z"])[LABELS], "day": "01/02/2024"}
    for data in (read(cells), read_file(tmp_path, cells)):
        assert metrics(data)["columns"] == {"text": "text", "price": "number"}
        assert metrics(data)["left_out"].keys() == {"topic", "day"} and not evidence.is_table(data)
    spreads = (data.x[np.arange(ROWS)] * evidence.content_units(data)).var(axis=0)
    assert spreads[0] < spreads[1:].sum() / 4
    with console.collect_warnings() as warnings:
        new = read_file(tmp_path, {"text": TEXTS}, Preparation.of(data))
    np.testing.assert_allclose(values(new)[:, 1:], values(data)[:, 1:], atol=1e-5)
    assert "lacks 'price'" in warnings[0]


def test_a_run_that_read_the_text_alone_goes_on_so(tmp_path):
    old = read_file(tmp_path, {"text": TEXTS})
    del old.decoding[INPUTS]["version"]
    old.encoder["ngrams-0/scales"] *= -1
    new = read_file(tmp_path, {"text": TEXTS, "price": AMOUNTS}, earlier=old)
    np.testing.assert_allclose(values(new), -values(old), atol=1e-6)
    assert (metrics(new)["columns"], compare(old, new).conflict) == ({"text": "text"}, "")


def test_the_forecast_comes_before_the_features_of_texts(monkeypatch, caplog):
    monkeypatch.setattr("keras_selfish.readers.features._SECONDS_PER_CHARACTER", 1.0)
    with caplog.at_level("INFO", "keras_selfish"):
        read({"text": TEXTS})
    assert "texts: expect roughly" in caplog.messages[1] and "Columns used" in caplog.messages[-1]
