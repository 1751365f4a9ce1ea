import numpy as np
import pandas as pd
import pytest

from keras_selfish import console
from keras_selfish.data.scaling import unscaled
from keras_selfish.errors import InputError
from keras_selfish.models.given import Expectation
from keras_selfish.readers.arrays import from_arrays
from keras_selfish.readers.features import metrics, with_features
from keras_selfish.readers.load import load
from keras_selfish.readers.preparation import Preparation
from keras_selfish.runs import decoded
from keras_selfish.runs.inputs import Change, compare, decode
from keras_selfish.settings import DataSettings

ROWS = 60
LABELS = np.array(["a", "b", "c"] * (ROWS // 3))


def read(x, y=LABELS, gold=None, like=None, **settings):
    return with_features(from_arrays(x, y, gold, like=like), DataSettings(**settings), like=like)


def values(data):
    return unscaled(data.x)[np.arange(len(data))]


def read_file(folder, *lines, **settings):
    (folder / "t.csv").write_text("\n".join(lines), encoding="utf-8")
    return load(str(folder / "t.csv"), DataSettings(**settings), folder / "decoded")


def mixed(rows=ROWS):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "Size (cm)": rng.normal(size=200).round(3),
            "Size (in)": rng.normal(size=200).round(3),
            "count": pd.array([None if n % 7 == 0 else n % 5 for n in range(200)], "Int64"),
            "flag": pd.array([None if n % 11 == 0 else n % 4 == 0 for n in range(200)], "boolean"),
            "dummy": rng.random(200) < 0.5,
            "city": rng.choice(["Zürich", "東京", "y", None], 200),
            "shape": rng.choice(["x", "gold"], 200),
            "seen": pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 400, 200), "D"),
        },
        [f"r{n}" for n in range(200)],
    )
    return frame.iloc[:rows]


@pytest.mark.parametrize(
    "save",
    [
        lambda frame, path: frame.to_csv(path),
        lambda frame, path: frame.to_csv(path, sep=";", decimal=",", date_format="%d.%m.%Y", na_rep="NA"),
        lambda frame, path: frame.to_csv(path, sep="\t", date_format="%m/%d/%Y", encoding="utf-16"),
        lambda frame, path: frame.to_excel(path),
        lambda frame, path: frame.to_parquet(path),
    ],
)
def test_a_file_reads_as_its_dataframe_does(tmp_path, save):
    expected = read(mixed())
    save(mixed().assign(label=LABELS, truth=LABELS), tmp_path / "t.xlsx")
    data = load(str(tmp_path / "t.xlsx"), DataSettings(), tmp_path / "decoded")
    assert data.ids.tolist() == expected.ids.tolist() == list(mixed().index)
    assert list(metrics(data)["columns"].values()) == [*["number"] * 5, "category", "category", "date"]
    np.testing.assert_allclose(np.sort(values(data)), np.sort(values(expected)), atol=1e-6)


def test_each_kind_of_cell_becomes_the_right_numbers(tmp_path):
    lines = ['"$1,200",5%,red,2024-01-01,a', "$3.50,?,red,2024-01-08,b", "$7,15%,,2024-01-15,a", "$1,25%,,2024-01-22,b"]
    found = values(read_file(tmp_path, "price,share,colour,day,label", *lines))
    expected = [[1200, 5, 0, 0, 1, -10.5], [3.5, 15, 1, 0, 1, -3.5], [7, 15, 0, 1, 0, 3.5], [1, 25, 0, 1, 0, 10.5]]
    np.testing.assert_array_equal(found[:, :6], expected)
    assert found.shape[1] == 8  # and the time of year; the weekday and the hour never change


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["01/02/2024", "03/04/2024"], "column 'when': '01/02/2024' may have the day or the month first"),
        (['"1,234"', '"2,345"'], "column 'when': '1,234' is ambiguous"),
        (["1", "inf"], "row 3: the column 'when' holds inf"),
    ],
)
def test_errors_name_the_column_and_ignoring_it_mends_them(tmp_path, cells, message):
    lines = ["when,other,label", f"{cells[0]},1,a", f"{cells[1]},2,b"]
    with pytest.raises(InputError, match=message):
        read_file(tmp_path, *lines)
    assert values(read_file(tmp_path, *lines, ignore="When")).tolist() == [[1], [2]]


@pytest.mark.parametrize("name", ["truth", "Ground Truth", "y_true", "true_label", "label", "gold_label"])
def test_answers_never_become_features(name):
    frame = mixed().iloc[:, :2]
    data = read(frame.assign(**{name: LABELS}))
    np.testing.assert_array_equal(values(data), frame.to_numpy(np.float32))
    assert name not in data.content.columns


def test_a_column_that_gives_the_label_away_is_named_and_identifiers_are_left_out():
    frame = mixed().assign(code=np.arange(ROWS) % 3 * 10, n=np.arange(ROWS), key=[f"k{n}" for n in range(ROWS)])
    with console.collect_warnings() as warnings:
        data = read(frame, ignore="Size*")
    assert [warning.split()[2] for warning in warnings if "away" in warning] == ["'code'"]
    assert list(metrics(data)["left_out"]) == ["Size (cm)", "Size (in)", "n", "key"]


def test_gold_rows_keep_features_that_are_named_like_positions(tmp_path):
    (tmp_path / "gold.csv").write_text("id,label\n1,a\n")
    data = read_file(tmp_path, "x,y,science,label", "1,2,3,a", "4,5,6,b", gold_table=str(tmp_path / "gold.csv"))
    assert (values(data).tolist(), data.gold.tolist()) == ([[1, 2, 3], [4, 5, 6]], [False, True])


@pytest.mark.parametrize("index", [np.arange(ROWS)[::-1], np.arange(ROWS) * 7, [f"r{n}" for n in range(ROWS)]])
def test_a_part_of_the_index_is_never_silently_read_as_positions(index):
    frame, mask = mixed().set_axis(index), np.arange(ROWS) < 12
    for x, y in ((frame, LABELS), (frame.iloc[:, :2].to_numpy(), pd.Series(LABELS, index))):
        np.testing.assert_array_equal(from_arrays(x, y, frame.index[mask]).gold, mask)
    with console.collect_warnings() as warnings:
        gold = from_arrays(frame, LABELS, frame.index[mask].tolist()).gold
    assert (gold == mask).all() or "taken as row numbers" in warnings[0]


def test_new_rows_get_the_features_that_they_would_have_had_in_the_run():
    frame = mixed().assign(note=[f"the {word} sat on mat {n}" for n, word in enumerate(["cat", "dog"] * 30)])
    data = read(frame)
    like, few = Preparation.of(data), frame.iloc[[14, 3], ::-1].assign(more=1)
    np.testing.assert_allclose(read(few, None, like=like).x[np.arange(2)], data.x[np.array([14, 3])], atol=1e-4)
    with pytest.raises(InputError, match="lacks columns that the run learnt from: 'city'"):
        read(few.drop(columns="city"), None, like=like)
    with pytest.raises(InputError, match="the column 'count' holds numbers in the run, but here it has 'many'"):
        read(few.assign(count="many"), None, like=like)


def test_a_rows_identity_does_not_depend_on_the_other_rows(tmp_path):
    decoded.save(read(mixed()), tmp_path)
    old, more = decoded.open_dataset(tmp_path), mixed(120).astype({"count": object})
    more.iloc[100, 2], more.iloc[101:, 5] = "3+", "Lima"
    assert compare(old, read(more, np.tile(LABELS, 2))).additions == "60 new rows"
    assert old.look(1)[1][2:4] == [("count", "1"), ("flag", "0")]
    assert "data.ignore" in compare(old, read(mixed(), ignore="city")).conflict
    more.iloc[5, 0] += 1
    assert "'r5' are of other rows" in compare(old, read(more, np.tile(LABELS, 2))).conflict


def test_a_run_that_numbered_the_rows_of_a_dataframe_goes_on(tmp_path):
    frame, gold = mixed().iloc[:, :2], np.arange(ROWS) < 12
    old = from_arrays(frame.to_numpy(), LABELS, gold)
    decode(from_arrays(frame, LABELS, gold), DataSettings(), Expectation(True), tmp_path, old)
    assert compare(old, decoded.open_dataset(tmp_path)) == Change()
