"""Tables of data as Prolog values. A cell is never parsed: text is an atom, whatever it holds."""

from __future__ import annotations

import os
import reprlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeAlias, cast

import numpy as np
import pandas as pd

from keras_tprism.errors import DataError
from keras_tprism.logic import terms
from keras_tprism.logic.graph import Ints
from keras_tprism.logic.spelling import as_integer
from keras_tprism.logic.terms import Term

QUERY = "the query"  # The label of a row that was given as text.
_CHUNK_ROWS = 2**20

Rows: TypeAlias = pd.DataFrame | pd.Series | np.ndarray | Sequence[Term] | dict[str, Sequence[Term]]
Frames: TypeAlias = Rows | Iterator[Rows]  # One table, or a stream of them.
Tables: TypeAlias = Frames | Iterable[Frames] | None


@dataclass(frozen=True, eq=False)
class Column:
    """A column as its distinct values and each row's position among them."""

    name: object
    values: list[Term]
    codes: Ints
    index: pd.Index

    def error(self, code: int, problem: str) -> DataError:
        """An error at the first row that holds `values[code]`."""
        position = int(np.argmax(self.codes == code))
        return _error(self.index, position, self.name, self.values[code], problem)

    def respelled(self, values: list[Term]) -> Column:
        """This column with another value in place of each. Those that are now the same merge."""
        if values is self.values:
            return self
        codes, values = _distinct(values)
        return Column(self.name, values, codes[self.codes], self.index)


@dataclass(frozen=True, eq=False)
class FactTable:
    """The distinct rows of a table."""

    values: list[list[Term]]
    codes: Ints

    @classmethod
    def of(cls, columns: Sequence[Column]) -> tuple[FactTable, Ints]:
        """The distinct rows in order of first appearance, and each row's number among them."""
        numbers = np.zeros(len(columns[0].codes), np.int64)
        for column in columns:
            numbers = pd.factorize(numbers * len(column.values) + column.codes)[0]
        first = np.unique(numbers, return_index=True)[1]
        codes = np.stack([column.codes[first] for column in columns], axis=1)
        return cls([column.values for column in columns], codes), numbers

    @property
    def arity(self) -> int:
        return len(self.values)

    def texts(self) -> Iterator[str]:
        """Each row as Prolog terms with commas between."""
        shown = [np.array([terms.show(v) for v in values], object) for values in self.values]
        picked = [texts[codes] for texts, codes in zip(shown, self.codes.T, strict=True)]
        return map(",".join, zip(*picked, strict=True))


def as_frame(data: Rows) -> pd.DataFrame:
    """A DataFrame of whatever holds rows: one itself, a Series, an array or a list."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, list | tuple):
        if data and isinstance(data[0], pd.DataFrame):
            raise DataError("Expected one DataFrame, not a list of them. Join them with pd.concat.")
        if data and isinstance(data[0], np.ndarray):
            data = [row.tolist() if isinstance(row, np.ndarray) else row for row in data]
        return pd.DataFrame(list(data), dtype=object)
    if isinstance(data, pd.Series | dict) or getattr(data, "ndim", 0) in (1, 2):
        return pd.DataFrame(data)
    received = reprlib.repr(data) if isinstance(data, str) else type(data).__name__
    raise DataError(
        "Expected a DataFrame with one goal a row; read a file with tp.read_triples or pandas "
        f"first. Received: {received}"
    )


def frames_of(data: Tables) -> list[Frames]:
    """As a list: nothing, one table of rows, a stream of tables, or several of these."""
    if data is None:
        return []
    if hasattr(data, "shape") or isinstance(data, Iterator | dict):
        return [cast(Frames, data)]
    if isinstance(data, str | os.PathLike):
        raise DataError(f"Expected rows. Read the file with tp.read_triples. Received: {data!r}")
    items = list(data)
    return cast(list[Frames], [items] if items and _is_row(items[0]) else items)


def _is_row(item: object) -> bool:
    """Whether the first item of a list is a row, and not a table."""
    if isinstance(item, np.ndarray):
        return item.ndim == 1
    cells = list(item.values()) if isinstance(item, dict) else item
    if isinstance(cells, list | tuple):
        return any(map(np.isscalar, cells))
    return np.isscalar(item) and not isinstance(item, str)


def streamed(data: Frames) -> Iterator[Rows]:
    """The frames of a stream, or a frame alone."""
    empty = True
    for frame in data if isinstance(data, Iterator) else [data]:
        empty = False
        yield frame
    if empty:
        raise DataError("The stream of frames is used up. Call tp.iter_triples again for each use.")


def in_chunks(data: Frames) -> Iterator[pd.DataFrame]:
    """A frame or a stream of them, in pieces that are cheap to hold as Python values."""
    for frame in map(as_frame, streamed(data)):
        for start in range(0, max(len(frame), 1), _CHUNK_ROWS):
            yield frame.iloc[start : start + _CHUNK_ROWS]


def columns_of(frame: pd.DataFrame, blanks: bool = False) -> list[Column]:
    """Checks and factorises every column. With `blanks`, what is empty is `terms.ANY`."""
    return [_column(series, blanks) for _, series in frame.items()]


def _distinct(cells: list[Term]) -> tuple[Ints, list[Term]]:
    """Each cell's position among the distinct ones, and those."""
    codes = pd.factorize(np.array([terms.show(cell) for cell in cells], object))[0]
    return codes.astype(np.int64), [cells[n] for n in np.unique(codes, return_index=True)[1]]


def _column(series: pd.Series, blanks: bool) -> Column:
    if series.dtype == object and pd.api.types.infer_dtype(series) not in ("string", "integer"):
        # Lists cannot be hashed, and 1, 1.0 and True are one key in Python but three terms.
        cells = [_term(cell, series, position, blanks) for position, cell in enumerate(series)]
        codes, values = _distinct(cells)
        return Column(series.name, values, codes, series.index)
    # pandas would check its own array of Python strings cell by cell again, several times over.
    text = isinstance(series.dtype, pd.StringDtype)
    bare = text and getattr(series.dtype, "storage", None) == "python"
    codes, uniques = pd.factorize(np.asarray(series.array) if bare else series)
    empty = codes < 0
    last = [_term(None, series, int(np.argmax(empty)), blanks)] if empty.any() else []
    values = uniques.tolist()
    plain = text and all(values)
    for code, value in enumerate(() if plain else values):
        if not (type(value) is int or (type(value) is str and value)):
            values[code] = _term(value, series, None, blanks)
    if last:  # pandas makes floats of the integers in a column with an empty cell.
        whole = list(map(as_integer, values))
        values = (values if float in map(type, whole) else whole) + last
        codes = codes % len(values)
    return Column(series.name, values, codes.astype(np.int64), series.index)


def _term(
    cell: object, series: pd.Series, position: int | None, blanks: bool, depth: int = 0
) -> Term:
    if isinstance(cell, np.generic | np.ndarray):
        cell = cell.tolist()
    if isinstance(cell, list | tuple):
        if depth == terms.MOST_NESTING:
            problem = f"lists are nested more than {depth} deep, which is the limit on term depth."
            raise _error(series.index, position or 0, series.name, None, problem)
        return tuple(_term(item, series, position, blanks, depth + 1) for item in cell)
    if isinstance(cell, bool):
        return "true" if cell else "false"
    if isinstance(cell, str | int | float) and cell == cell and (depth or cell != ""):
        return terms.parse(cell) if isinstance(cell, terms.Written) else cell
    empty = (isinstance(cell, str) and not cell) or pd.isna(cell) is True
    if empty and blanks:
        return terms.ANY
    if position is None:
        position = int(np.argmax((series == cell).to_numpy()))
    if empty:
        problem = (
            "the cell is empty. Fill it or drop the row. pandas reads NA, nan and null as empty "
            "unless told keep_default_na=False; tp.read_triples keeps them. To sum over an "
            'unknown value, pass missing="sum" to adapt and encode.'
        )
    else:
        problem = f"{cell!r} is not text, a number or a list. Convert it, as with astype(str)."
    raise _error(series.index, position, series.name, cell, problem)


def as_term(value: object) -> Term:
    """One symbol that a user names, as a cell would hold it."""
    value = value.tolist() if isinstance(value, np.generic | np.ndarray) else value
    if isinstance(value, list | tuple):
        return tuple(map(as_term, value))
    return str(value).lower() if isinstance(value, bool) else cast(Term, value)


def row_name(index: pd.Index, position: int) -> object:
    """The label that the user sees at a position of a frame."""
    label = index[position]
    return label.item() if isinstance(label, np.generic) else label


def _error(index: pd.Index, at: int, column: object, value: object, problem: str) -> DataError:
    row = row_name(index, at)
    asked = isinstance(row, str) and row == QUERY
    place = f"Argument {column!r}" if asked else f"Row {row!r}, column {column!r}"
    return DataError(f"{place}: {problem}", row, column, value)
