"""Reads Excel workbooks and Parquet files, with libraries that are optional."""

from __future__ import annotations

import datetime
import importlib
import re
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import chain, islice
from types import ModuleType
from typing import IO, Any

from keras_tprism.data.header import SAMPLE_ROWS, find_layout, layout_under
from keras_tprism.data.request import CHUNK_ROWS, Chunk, Request, Row
from keras_tprism.errors import DataError


def read_xlsx(stream: IO[bytes], request: Request) -> Iterator[Chunk]:
    """Yields the facts of the sheet that was asked for, or of the only one with a table."""
    openpyxl = _optional("openpyxl", request)
    with (
        _reporting_damage("an xlsx workbook", request),
        closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as workbook,
    ):
        sheet = _choose_sheet(workbook.worksheets, request)
        request = replace(request, name=f"{request.name}, sheet {sheet.title!r}", unit="row")
        rows = _sheet_rows(sheet, request.skip_lines)
        sample = list(islice(rows, SAMPLE_ROWS))
        if not sample:
            return
        layout = find_layout(sample, request)
        padded = (
            (line, cells + [""] * (layout.width - len(cells)))
            for line, cells in chain(sample, rows)
            if line >= layout.first_line
        )
        while batch := list(islice(padded, CHUNK_ROWS)):
            yield layout.take_rows(batch)


def read_parquet(stream: IO[bytes], request: Request) -> Iterator[Chunk]:
    """Yields the facts of a Parquet file. Its column names are the header."""
    parquet = _optional("pyarrow.parquet", request)
    request = replace(request, unit="row")
    with _reporting_damage("a Parquet file", request):
        file = parquet.ParquetFile(stream)
        names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
        wanted = layout_under(0, names, request)
        read = list(dict.fromkeys(names[position] for position in wanted.positions))
        positions = [read.index(names[position]) for position in wanted.positions]
        layout = replace(wanted, positions=positions, width=len(read), header=None)
        line = 1
        for batch in file.iter_batches(CHUNK_ROWS, columns=read):
            columns = [_column_text(batch.column(name), name, request) for name in read]
            rows = enumerate(map(list, zip(*columns, strict=True)), line)
            yield layout.take_columns(columns.__getitem__) or layout.take_rows(rows)
            line += len(batch)


def _choose_sheet(sheets: list[Any], request: Request) -> Any:
    if request.sheet is not None:
        found = [sheet for sheet in sheets if sheet.title == request.sheet]
        problem = f"no sheet is called {request.sheet!r}"
    else:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
        widths = [
            max((sum(map(bool, cells)) for _, cells in islice(_sheet_rows(sheet), 30)), default=0)
            for sheet in visible
        ]
        found = [s for s, width in zip(visible, widths, strict=True) if width >= request.count]
        found = found or [visible[widths.index(max(widths))]]
        problem = "several sheets hold a table"
    if len(found) != 1:
        titles = [sheet.title for sheet in found or sheets]
        raise DataError(
            f"{request.name}: {problem}. Choose one of {titles}, as in sheet={titles[0]!r}."
        )
    return found[0]


def _sheet_rows(sheet: Any, skip: int = 0) -> Iterator[Row]:
    sheet.reset_dimensions()  # some programs record too small a size, which would hide rows
    for line, row in enumerate(sheet.iter_rows(), 1):
        cells = [_as_shown(cell).strip() for cell in row]
        if line > skip and any(cells):
            yield line, cells


def _as_shown(cell: Any) -> str:
    """Returns a cell as text, with the zeros that a format such as `000` or `0.00` shows."""
    value = cell.value
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, int | float) and re.fullmatch(r"0+(\.0+)?", cell.number_format):
        decimals = len(cell.number_format.partition(".")[2])
        shown = f"{value:0{len(cell.number_format)}.{decimals}f}"
        if float(shown) == value:  # rounding could merge two names
            return shown
    return _text(value)


def _column_text(column: Any, name: str, request: Request) -> list[str]:
    if column.type.num_fields:
        raise DataError(
            f"{request.name}: the column {name!r} holds {column.type}, not names. "
            "Choose others with `columns`.",
            column=name,
        )
    if str(column.type) in ("string", "large_string"):
        return column.fill_null("").to_pylist()
    return [_text(value) for value in column.to_pylist()]


def _text(value: object) -> str:
    if value is None or value != value:
        return ""
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value)


def _optional(module: str, request: Request) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"{request.name}: reading this format needs {module.partition('.')[0]}. "
            "Install it with: pip install 'keras-tprism[files]'"
        ) from None


@contextmanager
def _reporting_damage(kind: str, request: Request) -> Iterator[None]:
    try:
        yield
    except (DataError, MemoryError, Warning):
        raise
    except Exception as error:  # a damaged file fails in the zip, XML or Thrift layers, in any way
        raise DataError(
            f"{request.name}: cannot read it as {kind} ({error}). Save it again, or as CSV."
        ) from error
