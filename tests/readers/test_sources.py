"""Tables, folders and objects as other tools make them."""

import base64
import gzip
import io
import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from PIL import Image
from pyarrow.parquet import write_table

from keras_selfish import console
from keras_selfish.data.scaling import unscaled
from keras_selfish.data.tables import read_table
from keras_selfish.errors import InputError
from keras_selfish.readers.arrays import from_arrays
from keras_selfish.readers.features import metrics, with_features
from keras_selfish.readers.fingerprint import fingerprint
from keras_selfish.readers.load import load
from keras_selfish.settings import DataSettings

NAMES = ["cat", "dog"] * 6
PIXELS = np.random.default_rng(0).integers(0, 255, (12, 8, 6, 3), "u1")
ROWS = [{"id": 10**18 + n, "text": f"a {name}\u2028{n}", "label": [name]} for n, name in enumerate(NAMES)]


def png(pixels):
    Image.fromarray(pixels).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


def read(path, **settings):
    return load(str(path), DataSettings(**settings), path.parent / "decoded")


def labels_of(data):
    return np.array(data.labels.names)[data.labels.given].tolist()


def pixels_of(data):
    return unscaled(data.x)[np.arange(len(data))]


@pytest.mark.parametrize(
    "content",
    [
        "".join(json.dumps(row, ensure_ascii=False) + "\r\n\r\n" for row in ROWS).encode("utf-8-sig"),
        gzip.compress("\n".join(map(json.dumps, ROWS)).encode()),
        "\n".join(json.dumps(row, indent=2) for row in ROWS).encode(),
        json.dumps(ROWS, indent=1).encode("utf-16"),
        ("```json\n" + json.dumps({"version": 1, "data": ROWS}) + "\n```").encode(),
    ],
    ids=["lines", "gzip", "jq", "array", "wrapped"],
)
def test_json_in_any_layout(tmp_path, content):
    (tmp_path / "rows").write_bytes(content)
    data = read(tmp_path / "rows")
    assert (data.ids.tolist(), labels_of(data)) == ([str(row["id"]) for row in ROWS], NAMES)
    assert data.look(1)[1] == [("text", ROWS[1]["text"])]


def test_nested_cells_of_json_are_kept_and_faults_name_their_line(tmp_path):
    (path := tmp_path / "t.jsonl").write_text('{"label": ["a", "é"]}\n\n{"meta": {"k": [1]}, "label": null}\n', "utf-8")
    table = read_table(path)
    assert (table.columns, table.lines) == ({"label": ['["a", "é"]', ""], "meta": ["", '{"k": [1]}']}, [1, 3])
    for text, message in [
        ('{"a": 1}\n{"a": }', "line 2: this is not valid JSON"),
        ('{"a": 1}\n3', "row 2: a row must"),
    ]:
        path.write_text(text)
        with pytest.raises(InputError, match=message):
            read_table(path)


@pytest.mark.parametrize("odd", [('"Oil is up', 'a screen of 55"'), ('"Oil" is up', "x"), ('"Never closed', "x")])
def test_stray_quotes_in_a_tsv_are_text(tmp_path, odd):
    texts = ["a", odd[0], "b", odd[1], "c"]
    (tmp_path / "t.tsv").write_text("text\tlabel\n" + "".join(f"{text}\tk\n" for text in texts))
    assert read_table(tmp_path / "t.tsv")["text"] == texts
    pd.DataFrame({"text": [*texts, "two\nlines\tmore"], "label": "k"}).to_csv(tmp_path / "t.tsv", sep="\t")
    assert read_table(tmp_path / "t.tsv")["text"] == [*texts, "two\nlines\tmore"]


def test_stray_quotes_that_merge_the_rows_of_a_csv_are_named(tmp_path):
    (tmp_path / "t.csv").write_text('text,label\n"Oil,a\nb,a\nc,a\n55",a\n')
    with console.collect_warnings() as warnings:
        read_table(tmp_path / "t.csv")
    assert "row 2: a cell in quotes holds 2 lines that look like rows" in warnings[0]


@pytest.mark.parametrize(
    ("first", "rows"),
    [("$,kg,", 12), ("EUR/m2,-,class", 12), ("°C,%,", 12), ("unknown,none,cat", 13), (",,", 12), ("NA,?,", 13)],
)
def test_a_row_of_units_is_told_from_a_row_of_data(tmp_path, first, rows):
    lines = ["price,weight,label", first, *(f"{n}.5,{n},{name}" for n, name in enumerate(NAMES))]
    (tmp_path / "t.csv").write_text("\n".join(lines))
    assert len(read_table(tmp_path / "t.csv")) == rows


@pytest.mark.parametrize("column", ["gold_label", "label"])
@pytest.mark.parametrize("word", ["NA", "NULL", "nan"])
def test_a_word_for_nothing_checks_no_row(tmp_path, column, word):
    pd.DataFrame({"size": np.arange(12) / 2, "label": NAMES}).to_csv(tmp_path / "t.csv", index=False)
    pd.DataFrame({column: ["dog", word, word]}).to_csv(tmp_path / "gold.csv", index_label="id")
    data = read(tmp_path / "t.csv", gold_table=str(tmp_path / "gold.csv"))
    assert (np.flatnonzero(data.gold).tolist(), labels_of(data)) == ([0], ["dog", *NAMES[1:]])


def test_na_stays_a_class_where_it_is_one(tmp_path):
    rows = {"size": np.arange(12) / 2, "label": ["NA", "EU"] * 6, "gold_label": ["NA", "NA"] + [""] * 10}
    pd.DataFrame(rows).to_csv(tmp_path / "t.csv", index=False)
    assert labels_of(read(tmp_path / "t.csv"))[:4] == ["NA", "NA", "NA", "EU"]


def test_parquet_of_hugging_face_gives_its_images_and_the_names_of_its_classes(tmp_path):
    features = {"label": {"_type": "ClassLabel", "names": ["dog", "cat"]}, "image": {"_type": "Image"}}
    columns = {"image": [{"bytes": png(one), "path": None} for one in PIXELS], "label": [1, 0] * 6}
    write_table(
        pa.table(columns, metadata={"huggingface": json.dumps({"info": {"features": features}})}), tmp_path / "t"
    )
    assert (pixels_of(data := read(tmp_path / "t")).tolist(), labels_of(data)) == (PIXELS.tolist(), NAMES)
    columns["image"][3] = {"bytes": png(PIXELS[3])[:20], "path": None}
    write_table(pa.table(columns), tmp_path / "t")
    with pytest.raises(InputError, match="row 4: the image is torn"):
        read(tmp_path / "t")


def test_images_in_cells_of_any_kind(tmp_path):
    encoded = ["data:image/png;base64," + base64.b64encode(png(one)).decode() for one in PIXELS]
    pd.DataFrame({"photo": encoded, "label": NAMES}).to_json(tmp_path / "t.json", orient="records")
    np.testing.assert_array_equal(pixels_of(read(tmp_path / "t.json")), PIXELS)
    for x in (list(map(Image.fromarray, PIXELS)), pd.DataFrame({"photo": map(png, PIXELS), "size": 1})):
        np.testing.assert_array_equal(pixels_of(from_arrays(x, NAMES, None)), PIXELS)
    assert with_features(from_arrays(x, NAMES, None), DataSettings(image_size=4)).x.shape == (12, 4, 4, 3)


def test_arrows_view_types_are_ordinary_columns(tmp_path):
    words = {name: pa.array(NAMES, pa.string_view()) for name in ("shop", "label")}
    write_table(pa.table(words), tmp_path / "t.parquet")
    assert metrics(read(tmp_path / "t.parquet"))["columns"] == {"shop": "category"}


def test_polars_reads_as_pandas_does():
    polars = pytest.importorskip("polars")
    cells = {"size": [1.5, None, 3] * 4, "tags": [["a"], ["a", "b"]] * 6, "v": PIXELS[:, 0, 0].tolist(), "kind": NAMES}
    frame, expected = (
        polars.DataFrame(cells),
        with_features(from_arrays(pd.DataFrame(cells), "kind", None), DataSettings()),
    )
    for x, y in ((frame.lazy(), "kind"), (frame.drop("kind"), frame["kind"].cast(polars.Categorical))):
        data = with_features(from_arrays(x, y, None), DataSettings())
        assert (pixels_of(data).tolist(), labels_of(data)) == (pixels_of(expected).tolist(), NAMES)


def test_a_dataset_of_hugging_face_brings_its_images_and_labels_in_its_own_order():
    datasets = pytest.importorskip("datasets")
    features = datasets.Features({"image": datasets.Image(), "label": datasets.ClassLabel(names=["dog", "cat"])})
    rows = {"image": [{"bytes": png(one), "path": None} for one in PIXELS], "label": [1, 0] * 6}
    dataset = datasets.Dataset.from_dict(rows, features).select(range(11, -1, -1))
    data = from_arrays(dataset, None, None)
    assert (pixels_of(data).tolist(), labels_of(data)) == (PIXELS[::-1].tolist(), NAMES[::-1])
    assert labels_of(from_arrays(dataset["image"], dataset["label"], None)) == ["0", "1"] * 6


def save_images(root, names):
    for name, pixels in zip(names, PIXELS, strict=False):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(png(pixels))
    return root


@pytest.mark.parametrize("splits", [("Training", "Testing"), ("seg_train", "val2017")])
def test_splits_are_not_classes(tmp_path, splits):
    root = save_images(tmp_path / "pets", [f"{splits[n // 6]}/{name}/{n}.png" for n, name in enumerate(NAMES)])
    data = read(root, gold_rows=0)
    assert labels_of(data) == [id_.split("/")[1] for id_ in data.ids]


def test_what_a_folder_passes_over_or_may_have_misread_is_named(tmp_path):
    names = [f"site{n // 4}/{name}/{n}.png" for n, name in enumerate(NAMES[:8])]
    with console.collect_warnings() as warnings:
        read(save_images(tmp_path / "pets", [*names, "loose.png", "site0/cat/phone.heic"]), gold_rows=0)
    assert [word in one for word, one in zip(["'cat', 'dog'", "loose.png", "phone.heic"], warnings, strict=True)] == [
        True
    ] * 3


def test_a_folders_own_table_gives_its_labels(tmp_path):
    table = pd.DataFrame({"file_name": [f"batch{n // 6}/{n}.png" for n in range(12)], "label": NAMES, "by": "Ann"})
    root = save_images(tmp_path / "photos", table.file_name)
    table.to_csv(root / "metadata.csv", index=False)
    before, data = fingerprint(str(root), DataSettings()).digest, read(root)
    assert (pixels_of(data).tolist(), labels_of(data)) == (PIXELS.tolist(), NAMES)
    table.assign(label=NAMES[::-1]).to_csv(root / "metadata.csv", index=False)
    assert fingerprint(str(root), DataSettings()).digest != before
