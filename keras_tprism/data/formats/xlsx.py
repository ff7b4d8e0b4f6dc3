"""Reads Excel workbooks, with openpyxl."""

from __future__ import annotations

import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache
from itertools import islice
from typing import IO, TYPE_CHECKING

from keras_tprism.data.formats.cells import Unreadable, as_text, read_rows
from keras_tprism.data.request import Chunk, Request, Row, optional_library, reporting_damage
from keras_tprism.errors import DataError

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell as Cell
    from openpyxl.workbook import Workbook
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet as Sheet


def read_xlsx(stream: IO[bytes], request: Request) -> Iterator[Chunk]:
    """Yields the facts of the sheet that was asked for, or of the only one with a table."""
    openpyxl = optional_library("openpyxl", request)
    with reporting_damage("an xlsx workbook", request.name), ExitStack() as stack:

        @cache
        def workbook(values: bool) -> Workbook:
            """openpyxl shows either formulas or their values, so each takes a pass of its own."""
            book = openpyxl.load_workbook(stream, read_only=True, data_only=values)
            return stack.enter_context(closing(book))

        sheet = _choose_sheet(workbook(False).worksheets, request)
        request = replace(request, name=f"{request.name}, sheet {sheet.title!r}", unit="row")
        rows = _rows(sheet, lambda: workbook(True)[sheet.title], _is_uncalculated(stream))
        yield from read_rows((row for row in rows if row[0] > request.skip_lines), request)


def _is_uncalculated(stream: IO[bytes]) -> bool:
    """Whether the writer left the formulas to a spreadsheet. XlsxWriter then stores 0 for each."""
    with zipfile.ZipFile(stream) as archive:
        part = "xl/workbook.xml"
        return part in archive.namelist() and b'fullCalcOnLoad="1"' in archive.read(part)


def _choose_sheet(sheets: list[Sheet], request: Request) -> Sheet:
    if request.sheet is not None:
        found = [sheet for sheet in sheets if sheet.title == request.sheet]
        problem = f"no sheet is called {request.sheet!r}"
    else:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
        widths = [_width(sheet) for sheet in visible]
        found = [s for s, width in zip(visible, widths, strict=True) if width >= request.count]
        found = found or [visible[widths.index(max(widths))]]
        problem = "several sheets hold a table"
    if len(found) != 1:
        titles = [sheet.title for sheet in found or sheets]
        raise DataError(
            f"{request.name}: {problem}. Choose one of {titles}, as in sheet={titles[0]!r}."
        )
    return found[0]


def _width(sheet: Sheet) -> int:
    counts = (sum(bool(_as_shown(cell)) for cell in row) for row in _cells(sheet))
    return max(islice(filter(None, counts), 30), default=0)


def _cells(sheet: Sheet) -> Iterator[tuple[Cell, ...]]:
    sheet.reset_dimensions()  # some programs record too small a size, which would hide rows
    return iter(sheet.iter_rows())


def _rows(sheet: Sheet, values: Callable[[], Sheet], uncalculated: bool) -> Iterator[Row]:
    """Yields a sheet's rows. Its `values` are read only if it has a formula."""
    stored = None
    for line, row in enumerate(_cells(sheet), 1):
        cells = [_as_shown(cell) for cell in row]
        if formulas := [index for index, cell in enumerate(row) if cell.data_type == "f"]:
            stored = stored or enumerate(_cells(values()), 1)
            results = next(results for number, results in stored if number == line)
            for index in formulas:
                cells[index] = _result(results[index], cells[index], uncalculated)
        yield line, cells


def _result(cell: Cell, formula: str, uncalculated: bool) -> str:
    # A formula that gave the empty text has no value either, but has the type of text.
    if (cell.value is None and cell.data_type == "n") or (uncalculated and cell.value == 0):
        return Unreadable(
            formula,
            f"the formula in the cell {cell.coordinate} has no stored value. Open the file in a "
            "spreadsheet, recalculate it and save it from there.",
        )
    return _as_shown(cell)


def _as_shown(cell: Cell) -> str:
    """Returns a cell as text, with the zeros that a format such as `000` or `0.00` shows."""
    value = cell.value
    if cell.data_type == "e":
        problem = f"the cell {cell.coordinate} has the error {value}. Correct it or remove the row."
        return Unreadable(str(value), problem)
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float) and re.fullmatch(r"0+(\.0+)?", cell.number_format):
        decimals = len(cell.number_format.partition(".")[2])
        shown = f"{value:0{len(cell.number_format)}.{decimals}f}"
        if float(shown) == value:  # rounding could merge two names
            return shown
    return as_text(value)
