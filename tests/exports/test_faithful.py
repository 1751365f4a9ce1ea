"""An export differs from the user's file in its repaired labels, and in nothing else."""

import csv
import io
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from openpyxl.chart import BarChart, Reference
from pyarrow import parquet

from keras_selfish import console
from keras_selfish.data.dataset import Dataset
from keras_selfish.exports.formulas import may_run
from keras_selfish.exports.labels import write_labels
from keras_selfish.exports.original import Original
from keras_selfish.exports.spelling import number_speller, tag_speller
from keras_selfish.settings import DataSettings


def export(source, before, after, audit=False, tags=()):
    rows = np.arange(len(after))
    data = Dataset(rows.astype(str), rows[:, None], None, rows < 0, rows)
    out = source.parent / "out"
    out.mkdir(exist_ok=True)
    original = Original(source, DataSettings(), data, out, out, (rows + 1) / 4 if audit else None)
    return write_labels(original, after, before, tags)[0]


def export_text(path, text, *arguments, **options):
    path.write_bytes(text.encode())
    return export(path, *arguments, **options).read_bytes().decode()


@pytest.mark.parametrize(
    "template",
    [
        'Survey of May\n\nnote\tlabel\n"Goal" said he\t{}\n  indented\tdog\n\n# end\n',
        '"size","label","note"\r\n1.50,"{}","a ""b""\nc"\r\n 007 ,"dog"',
        "\ufeffsep=;\nsize;label;\n1,50;{};\n\n-2,0;dog;;\n",
        "size,label\r1,{}\rsize,label\r2,dog\r",
    ],
)
def test_only_the_label_changes_in_delimited_text(tmp_path, template):
    for new in ("dog", "owl"):
        assert export_text(tmp_path / "t.csv", template.format("cat"), ["cat", "dog"], [new, "dog"]) == (
            template.format(new)
        )


@given(st.lists(st.text('a ,"\n\r;', max_size=5), min_size=3, max_size=3), st.sampled_from(['a,"b"', "c\nd", "e"]))
def test_any_cells_read_back_as_they_were(tmp_path_factory, notes, new):
    csv.writer(text := io.StringIO()).writerows([["size", "note", "label"], *([1, note, "cat"] for note in notes)])
    found = export_text(tmp_path_factory.mktemp("any") / "t.csv", text.getvalue(), ["cat"] * 3, ["cat", new, "cat"])
    assert [row[1:] for row in csv.reader(io.StringIO(found, newline=""))][1:] == [
        [note, label] for note, label in zip(notes, ["cat", new, "cat"], strict=True)
    ]


FORMULAS = [
    *("=1", " \t=A1", "＝1+1", "+A1+SUM(B1:B9)", "-A1+SUM(B1:B9)", '+A1&HYPERLINK("#B2")', "@SUM(A1)", "-A1", "+$B$2"),
    *("-2+3", "+1*2", "-(1)", "+sum (A1)", "-2+3+cmd|' /C calc'!A0", '+A1&" two words"', "+'my sheet'!A1", "@A1+B1"),
    *("＋A1＋B1", "- SUM(A1) said he", '+"a"', "--A1"),
]
TEXTS = [
    *("-5", "-1,5", "-1e-5", "+3%", "-$1,200.50", "-12:30:00.5", "+1 (555) 123-4567", "-", "--", "+/-", "-ve", "a=b"),
    *("@name", "@bob12", "@name hello & bye!", "- a dash (aside)", "-5 m/s", "+12d30m00s", "'=1"),
]


def test_formulas_are_told_from_text():
    assert [cell for cell in FORMULAS + TEXTS if may_run(cell)] == FORMULAS


def test_a_formula_is_guarded_wherever_it_stands(tmp_path):
    text = '=title\nlabel,+A1*2\ncat,"=1,2"\ncat,-5\n'
    with console.collect_warnings() as warnings:
        found = export_text(tmp_path / "t.csv", text, ["cat"] * 2, ["cat", "=x"], audit=True)
    assert found.splitlines() == [
        "'=title",
        "label,'+A1*2,given_label,changed,confidence",
        'cat,"\'=1,2",cat,0,0.25',
        "'=x,-5,cat,1,0.5",
    ]
    assert "apostrophe" in warnings[0]


def test_the_audit_of_votes_compares_with_what_they_came_to(tmp_path):
    found = export_text(tmp_path / "t.csv", "a,b\n1,2\n3,4\n", ["cat", "cat"], ["cat", "dog"], audit=True)
    assert found.splitlines()[1:] == ["1,2,cat,cat,0,0.25", "3,4,dog,cat,1,0.5"]


def test_an_audit_leaves_the_users_columns_and_a_label_column_is_added(tmp_path):
    found = export_text(tmp_path / "t.csv", "id;confidence\n0;high\n1\n", None, [2.5, 3.0], audit=True)
    assert found == "id;confidence;label;given_label;changed;confidence_2\n0;high;2,5;;1;0,25\n1;;3;;1;0,5\n"


@pytest.mark.parametrize(
    ("cells", "value", "wanted"),
    [
        (["$1,200.50", "$3.00"], 12345.5, "$12,345.50"),
        (["$1,200", "($30)"], -4000.0, "($4,000)"),
        (["1.200,5 €", "-3,25 €"], -1234.75, "-1.234,75 €"),
        (["12", "-999"], 1200.0, "1200"),
        (["1.0", "2.25"], 3.0, "3.0"),
        (["12 kg", "3 kg", "N/A"], 0.00001, "0.00001 kg"),
    ],
)
def test_a_number_is_spelled_as_its_column(cells, value, wanted):
    assert number_speller(cells, False)(value) == wanted


@pytest.mark.parametrize("cell", ["a|b", "a; b", "a,b", '["a", "b"]', '["a","b"]', "['a', 'b']", "['a' 'b']", "[a, b]"])
def test_tags_are_spelled_as_their_column(cell):
    assert tag_speller(["", "[]", cell], "abc")(["a", "c"]) == cell.replace("b", "c")


def test_tags_that_stay_keep_their_order(tmp_path):
    before, after = [["a", "c"], ["a", "b"], ["b"]], [["a", "b", "c"], ["b", "a"], []]
    found = export_text(tmp_path / "t.csv", "size,label\n1,c|a\n2,a|b\n3,b\n", before, after)
    assert found == "size,label\n1,c|a|b\n2,a|b\n3,[]\n"


@pytest.mark.parametrize(
    ("column", "before", "new", "wanted"),
    [
        (pa.array([1, 2], pa.int8()), ["1", "2"], "3", 3),
        (pa.array([True, False]), ["True", "False"], "False", False),
        (pa.array([1.5, float("inf")], pa.float32()), [1.5, None], 2.25, 2.25),
        (pa.array([10, 20]), [10.0, 20.0], 12.0, 12),
        (pa.array(["a", " b"], pa.large_string()), ["a", "b"], "c", "c"),
        (pa.array(["a", "b"], pa.string_view()), ["a", "b"], "c", "c"),
        (pa.array([["a"], ["b"]]), ["a", "b"], "c", ["c"]),
        (pa.array(["a|b", "b"]), [["a", "b"], ["b"]], ["a", "c"], "a|c"),
        (pa.array([["a", "b"], []]), [["a", "b"], []], ["c", "a"], ["a", "c"]),
        (pa.array([[1, 2], None]), [["1", "2"], None], [], []),
    ],
)
def test_parquet_keeps_its_schema(tmp_path, column, before, new, wanted):
    images = pa.array([{"bytes": b"\x89PNG", "path": None}] * 2)
    old = pa.table({"blob": images, "label": column, "size": [1, 2]}, metadata={"mine": "kept"})
    parquet.write_table(old, tmp_path / "t.parquet", compression="zstd")
    file = parquet.ParquetFile(export(tmp_path / "t.parquet", before, [new, before[1]], audit=True))
    found = file.read()
    assert found.select([0, 1, 2]).schema.equals(parquet.read_schema(tmp_path / "t.parquet"), check_metadata=True)
    assert found["label"].to_pylist() == [wanted, column[1].as_py()]
    assert found["given_label"].to_pylist() == column.to_pylist() and found["blob"] == old["blob"]
    assert (found["changed"].to_pylist(), found["confidence"].to_pylist()) == ([1, 0], [0.25, 0.5])
    assert file.metadata.row_group(0).column(0).compression == "ZSTD"


def test_hugging_faces_class_numbers_stay_numbers(tmp_path):
    described = '{"info": {"features": {"label": {"_type": "ClassLabel", "names": ["owl", "dog", "cat"]}}}}'
    table = pa.table({"size": [1, 2, 3], "label": [2, 1, -1]}, metadata={"huggingface": described})
    parquet.write_table(table, tmp_path / "t.parquet")
    path = export(tmp_path / "t.parquet", ["cat", "dog", None], ["owl", "dog", "cat"])
    assert parquet.read_table(path)["label"].to_pylist() == [0, 1, 2]


@pytest.mark.parametrize(
    "template",
    [
        '{"meta":{"label":1.0, "é":"\\u00e9"},"label":%s}\r\n\r\n{"label" : %s, "meta": 1E5}',
        '[\n  {\n    "size": 1,\n    "label": %s\n  },\n  {\n    "size": 2,\n    "label": %s\n  }\n]\n',
        '{"version": [1], "data": [{"size": "}", "label": %s}, {"size": 2, "label": %s}], "end": null}',
    ],
)
@pytest.mark.parametrize(
    ("cells", "before", "new", "wanted"),
    [
        (('"cat"', '"dog"'), ["cat", "dog"], '"é"', '"\\"é\\""'),
        (("1", "2"), ["1", "2"], "3", "3"),
        (('["cat"]', '["dog"]'), ["cat", "dog"], "owl", '["owl"]'),
        (("null", "2.50"), [None, 2.5], 3.0, "3.0"),
        (('["a", "b"]', '["a"]'), [["a", "b"], ["a"]], ["c"], '["c"]'),
    ],
)
def test_only_the_label_changes_in_json(tmp_path, template, cells, before, new, wanted):
    found = export_text(tmp_path / "t.json", template % cells, before, [new, before[1]])
    assert found == template % (wanted, cells[1])


def test_json_gains_the_audit_and_a_label_that_a_row_lacked(tmp_path):
    found = export_text(tmp_path / "t.jsonl", '{"a":1,"label":"x"}\n{"a": 2}\n', ["x", None], ["y", "x"], audit=True)
    assert found.splitlines() == [
        '{"a":1,"label":"y","given_label":"x","changed":1,"confidence":0.25}',
        '{"a": 2, "label": "x", "given_label": null, "changed": 1, "confidence": 0.5}',
    ]


def test_categories_keep_their_order_and_codes(tmp_path):
    grades = ["low", "unused", "medium", "high"]
    frame = pd.DataFrame({"size": 1, "label": pd.Categorical(["high", "low", "medium"], grades, ordered=True)})
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=2)
    found = pd.read_parquet(export(tmp_path / "t.parquet", list(frame.label), ["high", "high", "top"])).label
    assert found.dtype == pd.CategoricalDtype([*grades, "top"], ordered=True)
    assert found.cat.codes.tolist() == [3, 3, 4]


def test_a_workbook_keeps_its_formulas_charts_and_styles(tmp_path):
    book = openpyxl.Workbook()
    sheet, other = book.active, book.create_sheet("sums")
    for line in [["size", "label"], [1, "cat"], [2, None], [3, "dog"]]:
        sheet.append(line)
    sheet.merge_cells("B2:B3")
    sheet["B4"].font, other["A1"], chart = openpyxl.styles.Font(bold=True), "=SUM(Sheet!A2:A4)", BarChart()
    chart.add_data(Reference(sheet, 1, 2, 1, 4))
    sheet.add_chart(chart, "H2")
    book.save(tmp_path / "t.xlsx")
    path = export(tmp_path / "t.xlsx", ["cat", "cat", "dog"], ["dog", "cat", "=<owl>"], audit=True)
    new = openpyxl.load_workbook(path)
    assert list(new.active.values) == [
        ("size", "label", "given_label", "changed", "confidence"),
        (1, "dog", "cat", 1, 0.25),
        (2, "cat", "cat", 0, 0.5),
        (3, "=<owl>", "dog", 1, 0.75),
    ]
    assert new.active["B4"].font.b and new.active["B4"].data_type == "s" and new["sums"]["A1"].value[0] == "="
    assert zipfile.ZipFile(path).namelist() == zipfile.ZipFile(tmp_path / "t.xlsx").namelist()


def test_a_label_that_was_a_shared_formula_leaves_no_broken_one(tmp_path):
    openpyxl.Workbook().save(tmp_path / "empty.xlsx")
    header = "".join(f'<c t="inlineStr"><is><t>{name}</t></is></c>' for name in ("size", "label"))
    formulas = ['<f t="shared" ref="B2:B3" si="0">A2+1</f>', '<f t="shared" si="0"/>']
    rows = [f'<row><c><v>{n}</v></c><c r="B{n + 1}">{f}<v>{n + 1}</v></c></row>' for n, f in enumerate(formulas, 1)]
    with zipfile.ZipFile(tmp_path / "empty.xlsx") as old, zipfile.ZipFile(tmp_path / "t.xlsx", "w") as new:
        data = f"<sheetData><row>{header}</row>{''.join(rows)}</sheetData>"
        for name in old.namelist():
            new.writestr(name, re.sub(r"<sheetData ?/>|<sheetData></sheetData>", data, old.read(name).decode()))
        new.writestr("xl/calcChain.xml", "<calcChain/>")
    path = export(tmp_path / "t.xlsx", [2.0, 3.0], [2.5, 3.0])
    assert list(openpyxl.load_workbook(path).active.values)[1:] == [(1, 2.5), (2, 3)]
    assert "xl/calcChain.xml" not in zipfile.ZipFile(path).namelist()


@pytest.mark.parametrize(
    ("y", "before", "new", "wanted"),
    [
        (np.float32([[1.1], [2.2]]), [1.1, 2.2], 3.5, np.float32([[3.5], [2.2]])),
        (np.int16([1, 2]), [1.0, 2.0], 7.0, np.int16([7, 2])),
        (np.int16([1, 2]), [1.0, 2.0], 7.5, np.array([7.5, 2])),
        (np.eye(2, dtype=bool), [["0"], ["1"]], ["0", "1"], np.array([[True, True], [False, True]])),
        (np.array([b"a", b"b"]), ["a", "b"], "long", np.array([b"long", b"b"])),
    ],
)
def test_an_array_keeps_its_type_and_shape(tmp_path, y, before, new, wanted):
    np.savez(tmp_path / "a.npz", x=np.eye(2), y=y)
    path = export(tmp_path / "a.npz", before, [new, before[1]], audit=True, tags=["0", "1"] * isinstance(new, list))
    with np.load(path) as found:
        np.testing.assert_array_equal(found["y"], wanted, strict=True)
        np.testing.assert_array_equal(found["given_label"], y, strict=True)
        assert found["changed"].tolist() == [True, False]
