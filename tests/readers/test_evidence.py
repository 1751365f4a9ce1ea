import numpy as np
import pandas as pd
import pytest
from scipy.sparse import csr_array

from keras_selfish.readers.arrays import from_arrays
from keras_selfish.readers.evidence import empty_rows, is_table, source_columns
from keras_selfish.readers.features import with_features
from keras_selfish.runs import decoded
from keras_selfish.settings import DataSettings

RNG = np.random.default_rng(0)
TEXTS = [f"the {word} sat on mat {n}" for n, word in enumerate(["cat", "dog"] * 15)]


def read(x):
    return with_features(from_arrays(x, np.arange(30) % 2, None), DataSettings())


def blanked(values, blank):
    values[3] = blank
    return values


@pytest.mark.parametrize(
    ("x", "table", "empty"),
    [
        (blanked(RNG.normal(size=(30, 5)), 0), True, []),
        (pd.DataFrame(blanked(RNG.normal(size=(30, 5)), np.nan)), True, [3]),
        (blanked(RNG.normal(size=(30, 200)), 0), False, [3]),
        (pd.DataFrame(RNG.normal(size=(30, 200))).add_prefix("f"), False, []),
        (csr_array(blanked(RNG.normal(size=(30, 200)), 0)), False, [3]),
        (blanked(RNG.integers(0, 255, (30, 8, 8, 3), "u1"), (9, 0, 200)), False, [3]),
        (blanked(list(TEXTS), " "), False, [3]),
    ],
)
def test_tables_are_told_from_content_and_empty_rows_are_found(tmp_path, x, table, empty):
    decoded.save(read(x), tmp_path)
    for data in (read(x), decoded.open_dataset(tmp_path)):
        assert (is_table(data), np.flatnonzero(empty_rows(data)).tolist()) == (table, empty)


def test_each_feature_names_its_column():
    data = read(pd.DataFrame({"note": TEXTS, "size": [1.5, None, 2] * 10, "town": list("abc") * 10}))
    assert source_columns(data).tolist() == [1, 1, 2, 2, 2] + [0] * (data.x.shape[1] - 5)
