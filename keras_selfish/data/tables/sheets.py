"""A sheet of an .xlsx workbook as its owner sees it: merged cells filled, and no formula taken for a value it lacks."""

import io
import re
import zipfile
from collections import defaultdict
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from keras_selfish import console, limits
from keras_selfish.data.problems import Problems, some
from keras_selfish.data.tables.cells import column_name, value_text

Line = tuple[int, list[str]]  # the number that the user sees, and the cells
_NO_RESULT = "a formula with no saved result"


class Sheet:
    def __init__(self, sheet: Any, archive: zipfile.ZipFile) -> None:
        self.title: str = sheet.title
        self._sheet = sheet
        self._merged: dict[int, list[tuple[int, int]]] = defaultdict(list)  # by first row: the column and last row
        self._faults: dict[int, dict[int, str]] = defaultdict(dict)  # by row and column
        xml = archive.read(sheet._worksheet_path)
        if re.search(rb"<(\w+:)?(f|mergeCell)[\s>/]", xml):
            # A program that cannot calculate saves 0, and asks the spreadsheet to calculate on opening.
            books = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
            self._scan(xml, zeros_are_stand_ins=any(re.search(rb'fullCalcOnLoad="(1|true)"', book) for book in books))

    def lines(self, header_line: int = 0) -> Iterator[Line]:
        """The rows that hold anything. A merged cell counts in each of its rows, unless it is part of the header."""
        above: dict[int, tuple[int, str]] = {}  # by column: the last row and the text of a merged cell
        self._sheet.reset_dimensions()  # the size that a file declares is often wrong
        for number, row in enumerate(self._sheet.iter_rows(), 1):
            limits.check_count(f"sheet {self.title!r}", number, 2**20, "rows")
            cells = [self._shown(cell, number, column) for column, cell in enumerate(row[: limits.MAX_COLUMNS + 1])]
            if any(map(str.strip, cells)) or self._faults.get(number):
                for column, (last, text) in above.items():
                    if number <= last:
                        cells += [""] * (column + 1 - len(cells))
                        cells[column] = text
                yield number, cells
            for column, last in self._merged.get(number, ()):
                if column < len(cells):
                    above[column] = (min(last, header_line) if number <= header_line else last, cells[column])

    def check(self, path: Path, header: Line, known: Collection[str]) -> None:
        """Refuse a broken cell in a column that we read. `#N/A` means that there is no value, so it gets a warning."""
        from openpyxl.utils import get_column_letter

        problems, emptied = Problems(), defaultdict(list)
        needed = {column for column, name in enumerate(header[1]) if column_name(name) in known}
        for number, faults in sorted(self._faults.items()):
            for column, fault in faults.items() if number > header[0] else ():
                cell = f"{get_column_letter(column + 1)}{number}"
                if column in needed and fault != "#N/A":
                    hint = "; open the file in a spreadsheet and save it" * (fault == _NO_RESULT)
                    problems.add(f"{path}, row {number}: cell {cell} holds {fault}{hint}", kind=fault)
                else:
                    emptied[fault].append(cell)
        problems.raise_if_any()
        for fault, cells in emptied.items():
            console.warn(f"{path}: cells that hold {fault} are read as empty: {some(cells)}")

    def _shown(self, cell: Any, number: int, column: int) -> str:
        if cell.data_type == "e":
            self._faults[number].setdefault(column, str(cell.value))
        if column in self._faults.get(number, ()):
            return ""
        if type(cell.value) is int and re.fullmatch("0{2,30}", cell.number_format or ""):
            return f"{cell.value:0{len(cell.number_format)}}"  # 7 formatted as 007
        # A spreadsheet keeps 15 digits; the exponent lets the check for rounded ids see that.
        if type(cell.value) is int and abs(cell.value) >= 1e15 and cell.value % 10 == 0:
            return f"{cell.value:.14E}" if float(f"{cell.value:.14E}") == cell.value else str(cell.value)
        return value_text(cell.value)

    def _scan(self, xml: bytes, zeros_are_stand_ins: bool) -> None:
        """Openpyxl shows neither merged cells nor formulas when it streams the values."""
        from openpyxl.utils import coordinate_to_tuple, range_boundaries

        zeros, calculated = [], False
        for _, element in ElementTree.iterparse(io.BytesIO(xml)):
            tag = element.tag.rpartition("}")[2]
            if tag == "mergeCell":
                column, first, _, last = range_boundaries(element.attrib["ref"])
                self._merged[first].append((column - 1, last))
            elif tag == "c" and "r" in element.attrib and element.find("{*}f") is not None:
                place, saved = coordinate_to_tuple(element.attrib["r"]), element.findtext("{*}v")
                if not saved and element.get("t") not in ("str", "inlineStr"):
                    self._faults[place[0]][place[1] - 1] = _NO_RESULT
                elif saved == "0":
                    zeros.append(place)
                else:
                    calculated = True
            elif tag == "row":
                element.clear()
        for number, column in zeros if zeros_are_stand_ins and not calculated else ():
            self._faults[number][column - 1] = _NO_RESULT
