import csv
import gzip
import io
import re
import zipfile

import numpy as np
import openpyxl
import pytest
from astropy.table import MaskedColumn
from astropy.table import Table as AstropyTable
from hypothesis import example, given
from hypothesis import strategies as st

from keras_selfish import limits
from keras_selfish.console import collect_warnings
from keras_selfish.data.problems import Problems
from keras_selfish.data.tables import read_table, write_table
from keras_selfish.data.tables.text import read_text
from keras_selfish.errors import InputError

IDS = ["007", "NA", "1048197683315015009"]
LABELS = ["café", "None", "big dog"]
X = [12.5, np.nan, -0.25]
PLAIN = "id,label,x,gold\n007,café,12.5,1\nNA,None,,0\n1048197683315015009,big dog,-0.25,1\n"
TEXT_FORMS = {
    "plain": PLAIN.encode(),
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")},
    "crlf": PLAIN.replace("\n", "\r\n").encode(),
    "cr": PLAIN.replace("\n", "\r").encode(),
    "tabs": PLAIN.replace(",", "\t").encode(),
    "decimal commas": ("sep=;\n" + PLAIN.replace(",", ";").replace(".", ",")).encode(),
    "quoted decimal commas": PLAIN.replace("12.5", '"12,5"').replace("-0.25", '"−0,25"').encode(),
    "header style": PLAIN.replace("id,label,x,gold", "# ID , Label,X (px),GOLD").encode(),
    "spaces": PLAIN.replace(",", " , ").encode(),
    "empty rows": PLAIN.replace("\n", "\n\n,,,\n").encode(),
    "title": ("My id, label and gold; checked\n\n" + PLAIN).encode(),
    "units": PLAIN.replace("gold\n", "gold\n,,px,-\n---,---,---,---\n").encode(),
    "extra columns": "".join(f"{line},note,\n" for line in PLAIN.splitlines()).replace("0,note", "0,").encode(),
    "words": PLAIN.replace(",1\n", ",TRUE\n", 1).replace(",1\n", ",yes\n").replace(",0\n", ",\n").encode(),
    "joined": PLAIN.replace("NA,", "\ufeffid,label,x,gold\nNA,").encode(),
    "gzip": gzip.compress(PLAIN.encode()),
}


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


def read(path, content, **options):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_table(path, **options)


def assert_is_the_sample(table, labels=LABELS):
    assert (table["id"], table["label"]) == (IDS, labels)
    np.testing.assert_array_equal(table.numbers("x"), X)
    assert table.flags("gold").tolist() == [True, False, True]


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    return book


def as_bytes(book):
    book.save(content := io.BytesIO())
    return content.getvalue()


def astropy_form(path, form, labels=LABELS):
    x = MaskedColumn(X, mask=np.isnan(X), unit="pix")
    AstropyTable({"ID": IDS, "label": labels, "x": x, "gold": [True, False, True]}).write(
        path, format=form, overwrite=True
    )
    return path.read_bytes()


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_text_tables_as_people_save_them(scratch, form):
    assert_is_the_sample(read(scratch, TEXT_FORMS[form]))


@pytest.mark.parametrize("form", ["ascii.ecsv", "fits", "votable"])
def test_astronomers_tables(scratch, form):
    labels = ["cafe", *LABELS[1:]] if form == "fits" else LABELS
    table = read(scratch, astropy_form(scratch, form, labels))
    assert_is_the_sample(table, labels)
    assert table.units == {"x": "pix"}


def test_votable_in_a_declared_code_page(scratch):
    content = astropy_form(scratch, "votable").decode().replace("utf-8", "windows-1252").encode("cp1252")
    assert_is_the_sample(read(scratch, content))


def test_sextractor_catalogue(scratch):
    table = read(scratch, "#   1 NUMBER  Running number\n#   2 X_IMAGE  Position [pixel]\n  1  10.5\n  2  3.25\n")
    assert table.numbers("x_image").tolist() == [10.5, 3.25]


def test_workbook_with_notes_a_title_and_a_formatted_id(scratch):
    rows = [[7, "café", 12.5, True], ["NA", "None", None, False], [IDS[2], "big dog", -0.25, 1]]
    book = workbook([["Notes"]], [["Our labels"], [], ["Id", "Label", "X", "Gold"], *rows])
    book.worksheets[-1]["A4"].number_format = "000"
    table = read(scratch, as_bytes(book))
    assert_is_the_sample(table)
    assert table.lines == [4, 5, 6]


def test_rows_are_numbered_as_the_user_sees_them(scratch):
    table = read(scratch, "Title\n\nid,x\na,1\n\nb,one\nc,two\n")
    with pytest.raises(InputError, match=r"(?s)2 problems.*row 6: x 'one' is not a number.*row 7"):
        table.numbers("x")


def test_a_mapped_column_wins_over_one_with_our_name(scratch):
    table = read(scratch, "Bild;label;Klasse Neu\na.png;old;new\n", columns={"file": "bild", "label": "Klasse Neu"})
    assert (table["file"], table["label"]) == (["a.png"], ["new"])


def test_code_page_is_warned_of_or_named(scratch):
    content = "id,label\n1,кошка\n".encode("cp1251")
    with collect_warnings() as warnings:
        read(scratch, content)
        assert read(scratch, content, encoding="cp1251")["label"] == ["кошка"]
    assert len(warnings) == 1 and "line 2" in warnings[0] and "data.encoding" not in warnings[0]


def test_text_with_a_stray_byte_keeps_its_utf8(scratch):
    scratch.write_bytes("ü".encode() + b"\xe9\r\n")
    assert read_text(scratch) == "üé\n"


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("1,234", [1.234]),
        ("1.234", [1.234]),
        ("1,234\n2,5", [1.234, 2.5]),
        ("1.234,5\n1 234,5", [1234.5, 1234.5]),
        ("1,234.5\n1,234,567", [1234.5, 1234567]),
        ("1,5E+2\n.5\n+3", [150, 0.5, 3]),
    ],
)
def test_numbers(scratch, cells, expected):
    table = read(scratch, "id;x\n" + "".join(f"a;{cell}\n" for cell in cells.split("\n")))
    assert table.numbers("x").tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ('id,x\na,"1,234"\n', "row 2: x '1,234' is ambiguous"),
        ("id;x\na;2,5\nb;1.234\n", "row 3: x '1.234' is ambiguous"),
        ("id,x\na,1,5\n", "row 2: 3 cells under a header of 2"),
        ('id,x\n"a,1\nb,2\n', "row 2: a quotation mark is never closed"),
        ("id,x,X\na,1,2\n", "2 different columns named 'x'"),
        ("id,x\na,1_0\n", "not a number"),
        ("id,x\na,1e999\n", "not a number"),
        ("id,col\na,1\n", "no column 'x'; its header is 'id', 'col'.$"),
        ("\n", "is empty"),
        (b"\xd0\xcf\x11\xe0 an old workbook", "save it as CSV"),
        (as_bytes(workbook([["id", "x"]], [["id", "x"]])), "several tables that fit"),
        ('<VOTABLE><STREAM href="other.bin"/></VOTABLE>', "outside its table"),
        ('<VOTABLE><TABLE nrows="99999999999"/></VOTABLE>', "the limit is"),
        ('<VOTABLE><FIELD arraysize="99999x99999"/></VOTABLE>', "the limit is"),
        ("id,x\n" + "," * 1_000_001, "characters; the limit"),
        ("id,x" + ",c" * 2_000, "columns; the limit"),
    ],
    ids=lambda value: str(value[:30]) if isinstance(value, str) else "bytes",
)
def test_what_is_ambiguous_or_too_large_names_its_cause(scratch, content, message):
    with pytest.raises(InputError, match=message):
        read(scratch, content).numbers("x")


def test_packed_tables_are_limited_by_their_unpacked_size(scratch, monkeypatch):
    monkeypatch.setattr(limits, "MAX_TABLE_BYTES", 100_000)
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", " " * 200_000)
    for content in (gzip.compress(b" " * 200_000), packed.getvalue()):
        with pytest.raises(InputError, match="limit"):
            read(scratch, content)


CELL = st.text(st.characters(codec="utf-8", exclude_characters="\0\x1a\ufeff"), max_size=6) | st.text(
    "'=+-@ \t\r\n\",;#1.`", max_size=5
)


@given(st.lists(st.tuples(CELL.filter(bool), CELL), max_size=8))
@example([("=1+1", "-5"), ("'=x", "-5+1"), (" a ", "@b"), ("'", "'-1"), ("a\rb", "# c")])
def test_written_cells_are_no_formulas_and_come_back_exactly(scratch, rows):
    write_table(scratch, ["id", "label"], rows)
    table = read_table(scratch)
    assert list(zip(table["id"], table["label"], strict=True)) == rows
    with scratch.open(newline="", encoding="utf-8") as file:
        for cell in (cell for row in csv.reader(file) for cell in row):
            if cell.startswith(tuple("=+-@\t\r")):
                float(cell)


def test_written_values(scratch):
    write_table(scratch, ["id", "x", "gold"], [["=a", -1.5, True], ["b", np.nan, np.False_], ["c", None, -2]])
    assert scratch.read_text() == "id,x,gold\n'=a,-1.5,1\nb,,0\nc,,-2\n"


@given(st.floats(-1e9, 1e9), st.booleans())
def test_any_number_reads_back_with_either_decimal_mark(scratch, number, comma):
    cell = repr(number).replace(".", ",") if comma else repr(number)
    assert read(scratch, f"id;x\na;{cell}\n").numbers("x")[0] == number


@pytest.mark.parametrize("form", ["csv", "xlsx", "ascii.ecsv", "fits", "votable"])
def test_damaged_tables_give_a_result_or_a_clear_error(scratch, form):
    whole = {"csv": PLAIN.encode(), "xlsx": as_bytes(workbook(csv.reader(PLAIN.splitlines())))}.get(form)
    whole = whole or astropy_form(scratch, form, ["a", "b", "c"])
    rng, refused = np.random.default_rng(0), 0
    for _ in range(60):
        content = bytearray(whole[: rng.integers(1, 3 * len(whole))])
        for place in rng.integers(0, len(content), 3):
            content[place] = rng.choice([rng.integers(256), *b'\n",;9 '])
        try:
            table = read(scratch, bytes(content))
            assert len(table.numbers("x")) == len(table.flags("gold")) == len(table)
        except InputError as error:
            assert str(scratch) in str(error)
            refused += 1
    assert refused


def test_long_lists_of_problems_are_shortened_by_kind():
    problems = Problems()
    for row in range(1000):
        problems.add(f"t.csv, row {row}: images/{row}.png is missing")
    problems.add("Too little gold")
    with pytest.raises(InputError) as caught:
        problems.raise_if_any()
    lines = [line.strip() for line in str(caught.value).splitlines()]
    assert (lines[0], lines[6:]) == ("1,001 problems:", ["... and 995 more like that", "Too little gold"])


def patched(book, *changes):
    """A workbook with other XML, as programs that calculate, or pretend to, would save it."""
    with zipfile.ZipFile(io.BytesIO(as_bytes(book))) as old, zipfile.ZipFile(content := io.BytesIO(), "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            for pattern, replacement in changes:
                text = re.sub(pattern, replacement, text)
            new.writestr(name, text)
    return content.getvalue()


def test_a_formula_counts_only_with_its_result(scratch):
    book, empty = workbook([["id", "x", "note"], ["a", "=1+2", "b"]]), r"<v ?/>|<v></v>"
    for content in (as_bytes(book), patched(book, (empty, "<v>0</v>"))):
        with pytest.raises(InputError, match="row 2: cell B2 holds a formula with no saved result"):
            read(scratch, content)
    assert read(scratch, patched(book, (empty, "<v>3</v>")))["x"] == ["3"]
    assert read(scratch, patched(book, (empty, "<v>0</v>"), ('fullCalcOnLoad="1"', "")))["x"] == ["0"]
    assert read(scratch, patched(book, ('r="B2"', 'r="B2" t="str"')))["x"] == [""]
    with collect_warnings() as warnings:
        assert read(scratch, as_bytes(workbook([["id", "x", "note"], ["a", 1, "=B2"]])))["note"] == [""]
    assert "'C2'" in warnings[0]


def test_error_values_are_no_labels(scratch):
    with collect_warnings() as warnings:
        assert read(scratch, as_bytes(workbook([["id", "label"], ["a", "#N/A"], ["b", "cat"]])))["label"] == ["", "cat"]
    assert "#N/A are read as empty: 'B2'" in warnings[0]
    with pytest.raises(InputError, match="cell B2 holds #REF!"):
        read(scratch, as_bytes(workbook([["id", "label"], ["a", "#REF!"]])))


def test_a_merged_cell_counts_in_each_of_its_rows(scratch):
    rows = [["id", "Place", None, "gold"], [None, "x", "y"], ["a", 1, 2, 1], [None, 3, 4], ["b", 5, 6], ["c", 7, 8]]
    book = workbook(rows)
    for cells in ("A1:A2", "B1:C1", "D1:D2", "A3:A4", "D3:D5", "A6:A7"):
        book.worksheets[-1].merge_cells(cells)
    table = read(scratch, as_bytes(book))
    assert [table[name] for name in ("id", "x", "gold")] == [list("aabc"), list("1357"), ["1", "1", "1", ""]]


@pytest.mark.parametrize(
    ("last", "rows"),
    [("Total;;4;0,75", 3), ("TOTAL:;;4;", 3), ("Total;;5;0,75", 4), ("Total;cat;4;0,75", 4), ("d;;4;0,75", 4)],
)
def test_a_line_of_totals_is_no_row(scratch, last, rows):
    scratch.write_text(f"id;label;count;weight\na;cat;1;0,25\nb;dog;3;0,5\nc;dog;;0\n{last}\n")
    with collect_warnings() as warnings:
        assert len(read_table(scratch)) == rows
    assert ["row 5 holds the totals" in warning for warning in warnings] == [True] * (rows == 3)
