"""Excel workbooks. Cells are edited in the sheet's XML, since openpyxl would lose charts and formulas' results."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from xml.sax.saxutils import escape

from keras_selfish import files
from keras_selfish.data.tables.cells import is_number
from keras_selfish.data.tables.grids import Grid
from keras_selfish.exports.edits import Cell, Line, Plan

_FORMULA = re.compile(r"<(?:\w+:)?f\b([^>]*?)(?:/>|>.*?</(?:\w+:)?f>)", re.DOTALL)
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]")
_CHAIN = "calcChain.xml"  # lists the cells with formulas; a spreadsheet makes it again


@dataclass(frozen=True)
class _Element:
    attributes: dict[str, str] = field(default_factory=dict)
    content: str = ""

    def xml(self, tag: str) -> str:
        attributes = "".join(f' {name}="{value}"' for name, value in self.attributes.items())
        return f"<{tag}{attributes}>{self.content}</{tag}>"


def write_workbook(target: Path, content: bytes, grid: Grid, plan: Plan) -> Path:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, keep_links=False)
    sheet = book[grid.sheet]._worksheet_path
    target = target if target.suffix.lower() in (".xlsx", ".xlsm") else target.with_suffix(".xlsx")
    with (
        zipfile.ZipFile(io.BytesIO(content)) as old,
        files.atomic(target) as scratch,
        zipfile.ZipFile(scratch, "w") as new,
    ):
        for member in old.infolist():
            data = old.read(member)
            if member.filename == sheet:
                data = _Sheet(data.decode()).edited(grid.header_line, plan).encode()
            elif member.filename.endswith(("[Content_Types].xml", "workbook.xml.rels")):
                data = re.sub(rf"<[^<>]*{re.escape(_CHAIN)}[^<>]*/>".encode(), b"", data)
            elif member.filename.endswith("workbook.xml") and b"fullCalcOnLoad" not in data:
                data = re.sub(rb"(<(?:\w+:)?calcPr)\b", rb'\1 fullCalcOnLoad="1"', data)  # a formula may count labels
            if not member.filename.endswith(_CHAIN):
                new.writestr(member, data)
    return target


class _Sheet:
    def __init__(self, xml: str) -> None:
        found = re.search(r"<(\w+:|)sheetData\b[^>]*>(.*)</\1sheetData>", xml, re.DOTALL)
        assert found
        self._prefix, self._before, self._after = found[1], xml[: found.start(2)], xml[found.end(2) :]
        self._rows: dict[int, _Element] = {}
        number = 0
        for row in self._elements("row", found[2]):
            number = int(float(row.attributes.get("r", number + 1)))
            self._rows[number] = row
        self._opened: dict[int, dict[int, _Element]] = {}  # by row and place
        self._types: dict[int, set[str]] = {}  # by place

    def edited(self, header_line: int, plan: Plan) -> str:
        headers = {place: Cell(name, name) for place, name in enumerate(plan.header) if place >= plan.width}
        added = zip(itertools.count(max(self._rows) + 1), itertools.chain(*plan.added.values()))
        changes = plan.changed | dict(added) | ({header_line: headers} if headers else {})
        self._unmerge({place for line in plan.all_lines() for place in line}, header_line, plan)
        cells = {number: self._spelled(number, line, header_line, plan) for number, line in changes.items()}
        self._spread_shared_formulas(
            [old for number, line in changes.items() for place in line if (old := self._cells(number).get(place))]
            + [cell for number in plan.dropped for cell in self._cells(number).values()]
        )
        for number, line in cells.items():
            self._cells(number).update(line)
        # An emptied row leaves the references of formulas as they are.
        self._opened |= {number: {} for number in plan.dropped}
        before = re.sub(rf"<{self._prefix}dimension\b[^>]*/>", self._dimension(len(plan.header)), self._before)
        return before + "".join(map(self._row_xml, sorted(self._rows))) + self._after

    def _spelled(self, number: int, line: Line, header_line: int, plan: Plan) -> dict[int, _Element]:
        cells = {}
        for place, cell in line.items():
            if cell.like:
                new = _without_formula(self._cells(cell.like[0]).get(cell.like[1], _Element()))
            else:
                new = self._new(cell, number != header_line and self._takes_numbers(place, plan))
            neighbour = self._cells(number).get(plan.width - 1) if number == header_line else None
            own = self._cells(number).get(place) or neighbour or new
            attributes = {"s": own.attributes.get("s"), "t": new.attributes.get("t")}
            cells[place] = _Element({name: value for name, value in attributes.items() if value}, new.content)
        return cells

    def _takes_numbers(self, place: int, plan: Plan) -> bool:
        if place not in self._types:
            cells = (self._cells(number).get(place) for number in plan.lines[:200])
            self._types[place] = {cell.attributes.get("t", "n") for cell in cells if cell and cell.content}
        return "n" in self._types[place] or not self._types[place]

    def _new(self, cell: Cell, takes_numbers: bool) -> _Element:
        prefix = self._prefix
        if not cell.text:
            return _Element()
        number = str(cell.value) if isinstance(cell.value, int | float) else cell.text
        if takes_numbers and is_number(number) and not re.match(r"0\d|\d{16}", number):  # those are ids or codes
            return _Element({}, f"<{prefix}v>{number}</{prefix}v>")
        text = _NOT_IN_XML.sub(lambda found: f"_x{ord(found[0]):04X}_", escape(cell.text))
        return _Element(
            {"t": "inlineStr"}, f'<{prefix}is><{prefix}t xml:space="preserve">{text}</{prefix}t></{prefix}is>'
        )

    def _unmerge(self, places: set[int], header_line: int, plan: Plan) -> None:
        """In an edited column, each row of a merged cell gets the value that it was read with."""
        from openpyxl.utils import range_boundaries

        found = re.search(r"<(\w+:|)mergeCells\b[^>]*>(.*?)</\1mergeCells>", self._after, re.DOTALL)
        kept, rows = [], set(plan.lines)
        for merged in self._elements("mergeCell", found[2]) if found else ():
            column, first, _, last = range_boundaries(merged.attributes["ref"])
            if first <= header_line or (column - 1 not in places and plan.dropped.isdisjoint(range(first, last + 1))):
                kept.append(merged.xml(f"{self._prefix}mergeCell"))
                continue
            for number in rows.intersection(range(first + 1, last + 1)):
                self._cells(number)[column - 1] = _without_formula(self._cells(first).get(column - 1, _Element()))
        if found:
            rest = _Element({"count": str(len(kept))}, "".join(kept)).xml(f"{self._prefix}mergeCells") * bool(kept)
            self._after = self._after[: found.start()] + rest + self._after[found.end() :]

    def _spread_shared_formulas(self, leaving: list[_Element]) -> None:
        """Cells that borrow their formula from one that is leaving keep their values."""
        formulas = (_attributes(found[1]) for cell in leaving if (found := _FORMULA.search(cell.content)))
        shared = {formula["si"] for formula in formulas if {"si", "ref"} <= formula.keys()}
        for cells in map(self._cells, list(self._rows)) if shared else ():
            for place, cell in cells.items():
                if (found := _FORMULA.search(cell.content)) and _attributes(found[1]).get("si") in shared:
                    cells[place] = _without_formula(cell)

    def _cells(self, number: int) -> dict[int, _Element]:
        from openpyxl.utils import coordinate_to_tuple

        if number not in self._opened:
            self._opened[number], place = {}, -1
            for cell in self._elements("c", self._rows.setdefault(number, _Element()).content):
                place = coordinate_to_tuple(cell.attributes["r"])[1] - 1 if "r" in cell.attributes else place + 1
                self._opened[number][place] = cell
        return self._opened[number]

    def _row_xml(self, number: int) -> str:
        from openpyxl.utils import get_column_letter

        row = self._rows[number]
        if number in self._opened:
            cells = (
                replace(cell, attributes=cell.attributes | {"r": f"{get_column_letter(place + 1)}{number}"})
                for place, cell in sorted(self._opened[number].items())
            )
            attributes = {name: value for name, value in row.attributes.items() if name != "spans"}
            row = _Element(attributes | {"r": str(number)}, "".join(cell.xml(f"{self._prefix}c") for cell in cells))
        return row.xml(f"{self._prefix}row")

    def _dimension(self, width: int) -> str:
        """Some readers stop at the size that a sheet declares."""
        from openpyxl.utils import column_index_from_string, get_column_letter

        declared = re.search(r'dimension ref="[A-Z]+\d+:([A-Z]+)', self._before)
        width = max(width, column_index_from_string(declared[1]) if declared else 0)
        return f'<{self._prefix}dimension ref="A1:{get_column_letter(width)}{max(self._rows)}"/>'

    def _elements(self, name: str, xml: str) -> Iterator[_Element]:
        tag = self._prefix + name
        for found in re.finditer(rf"<{tag}\b([^>]*?)(?:/>|>(.*?)</{tag}>)", xml, re.DOTALL):
            yield _Element(_attributes(found[1]), found[2] or "")


def _attributes(text: str) -> dict[str, str]:
    return {name: value for name, _, value in re.findall(r"([\w:]+)\s*=\s*([\"'])(.*?)\2", text)}


def _without_formula(cell: _Element) -> _Element:
    return replace(cell, content=_FORMULA.sub("", cell.content))
