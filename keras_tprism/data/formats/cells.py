"""Turns typed cells, as workbooks, Parquet and JSON have them, into rows of names."""

from __future__ import annotations

import datetime
from collections.abc import Iterator
from itertools import chain, islice

from keras_tprism.data.doubts import doubted
from keras_tprism.data.header import SAMPLE_ROWS, find_layout
from keras_tprism.data.layout import Layout
from keras_tprism.data.request import CHUNK_ROWS, Chunk, Request, Row


class Unreadable(str):
    """A cell that is no name. Its `problem` is an error only in a column that is wanted."""

    problem: str

    def __new__(cls, text: str, problem: str) -> Unreadable:
        cell = super().__new__(cls, text)
        cell.problem = problem
        return cell


def as_text(value: object) -> str:
    """Returns a value as a name, which is empty for a missing one."""
    if value is None or value != value:
        return ""
    if isinstance(value, bytes):
        return value.decode()
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value).strip()


def read_rows(rows: Iterator[Row], request: Request) -> Iterator[Chunk]:
    """Yields the facts of numbered rows, among which may be a title and a header."""
    rows = (row for row in rows if any(row[1]))
    if sample := list(islice(rows, SAMPLE_ROWS)):
        layout = find_layout(sample, request)
        below = (row for row in chain(sample, rows) if row[0] >= layout.first_line)
        yield from read_under(layout, below)


def read_under(layout: Layout, rows: Iterator[Row]) -> Iterator[Chunk]:
    """Yields the facts of rows whose layout is known."""
    checked = (_checked(row, layout) for row in rows)
    batches = iter(lambda: list(islice(checked, CHUNK_ROWS)), [])
    return doubted(map(layout.take_rows, batches), layout)


def _checked(row: Row, layout: Layout) -> Row:
    line, cells = row
    cells = cells + [""] * (max(layout.width, max(layout.positions) + 1) - len(cells))
    for name, position in zip(layout.names, layout.positions, strict=True):
        if isinstance(cell := cells[position], Unreadable):
            raise layout.request.error(line, cell.problem, name, str(cell))
    return line, cells
