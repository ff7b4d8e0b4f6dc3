"""`read_triples`: tells a file's format and hands it to the reader for that format."""

from __future__ import annotations

import gzip
import io
import os
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any

import pandas as pd

from keras_tprism.data import ntriples, prolog_facts
from keras_tprism.data.binary_tables import read_parquet, read_xlsx
from keras_tprism.data.delimited import read_delimited
from keras_tprism.data.request import Chunk, Request
from keras_tprism.data.text import FilePath, decode_blocks, open_bytes
from keras_tprism.errors import DataError

_BINARY_READERS = {"xlsx": read_xlsx, "parquet": read_parquet}
_TEXT_READERS = {
    "delimited": read_delimited,
    "ntriples": ntriples.read_ntriples,
    "prolog": prolog_facts.read_prolog_facts,
}
_SIGNATURES = {b"PK\x03\x04": "xlsx", b"PAR1\x15": "parquet"}
_SUFFIXES = {".nt": "ntriples", ".pl": "prolog", ".pro": "prolog", ".prolog": "prolog"}
_FOREIGN_SUFFIXES = (".json", ".jsonl", ".jsonld", ".xml", ".rdf", ".owl", ".html", ".ods")
_CURE = "Save it as CSV, TSV, xlsx, Parquet, N-Triples or Prolog facts."


def read_triples(
    path: FilePath,
    columns: int | Sequence[str | int] = 3,
    *,
    header: bool | None = None,
    separator: str | None = None,
    quoted: bool | None = None,
    skip_lines: int = 0,
    encoding: str | None = None,
    sheet: str | None = None,
    predicate: str | None = None,
    format: str | None = None,
) -> pd.DataFrame:
    """Reads a file of facts. Every name stays text: `NA` is not missing, and `007` is not 7.

    The file may be TSV, CSV, space-separated, xlsx, Parquet, N-Triples or Prolog facts, gzipped
    or not. Its format, encoding, title and header are detected. The other arguments are for
    files where that is ambiguous, and the error then names the one to pass.

    Args:
        path: The file.
        columns: The names, or positions from 0, of the subject, relation and object, then of any
            further columns to keep. Or just how many columns a fact has.
        header: Whether there is a header. By default, a row of known names is one.
        separator: The character between cells. `" "` stands for any run of spaces and tabs.
        quoted: Whether `"` encloses cells, as in CSV, or is part of a name, as in TSV.
        skip_lines: How many lines to ignore at the top.
        encoding: The code page of a file that is not Unicode, such as `"cp1251"`.
        sheet: The name of the sheet, in a workbook.
        predicate: The one predicate to read, in a file of Prolog facts.
        format: `"delimited"`, `"xlsx"`, `"parquet"`, `"ntriples"` or `"prolog"`.

    Returns:
        A DataFrame with the text columns `subject`, `relation` and `object`, then any further
        ones, and a row for each fact in the file's order.

    Raises:
        DataError: If the file is faulty or ambiguous. `row` holds the line, counted from 1.

    Example:

    ```python
    train = read_triples("train.tsv")
    events = read_triples("events.xlsx", ["Who", "Did", "Whom", "Year"])
    ```
    """
    name = os.fspath(path)
    request = Request(name, columns, header, separator, quoted, skip_lines, sheet, predicate)
    return pd.concat(_frames(request, format, encoding), ignore_index=True)


def iter_triples(
    path: FilePath,
    columns: int | Sequence[str | int] = 3,
    *,
    chunk_size: int = 1_000_000,
    encoding: str | None = None,
    format: str | None = None,
    **options: Any,
) -> Iterator[pd.DataFrame]:
    """Reads a file of facts piece by piece, in memory that does not grow with the file.

    Args:
        path: The file.
        columns: As in `read_triples`.
        chunk_size: The number of rows in each piece but the last.
        encoding: As in `read_triples`.
        format: As in `read_triples`.
        **options: The other arguments of `read_triples`.

    Returns:
        An iterator over DataFrames that together equal the result of `read_triples`, index
        included. A fault in the file is raised when the reading gets there.
    """
    if chunk_size < 1:
        raise DataError(f"Expected `chunk_size` to be at least 1. Received: {chunk_size}")
    request = Request(os.fspath(path), columns, **options)
    return _regroup(_frames(request, format, encoding), chunk_size)


def _regroup(frames: Iterator[pd.DataFrame], size: int) -> Iterator[pd.DataFrame]:
    held: list[pd.DataFrame] = []
    for frame in frames:
        held.append(frame)
        if sum(map(len, held)) >= size:
            joined = pd.concat(held)
            whole = len(joined) - len(joined) % size
            yield from (joined.iloc[start : start + size] for start in range(0, whole, size))
            held = [joined.iloc[whole:]] if whole < len(joined) else []
    if held:
        yield pd.concat(held)


def _frames(request: Request, format: str | None, encoding: str | None) -> Iterator[pd.DataFrame]:
    rows = 0
    for chunk in _chunks(request, format, encoding):
        frame = pd.DataFrame(chunk, dtype=str)
        frame.index += rows
        rows += len(frame)
        if len(frame):
            yield frame
    if not rows:
        which = f" of the predicate {request.predicate!r}" if request.predicate else ""
        raise DataError(f"{request.name}: found no facts{which}. Check that it is the right file.")


def _chunks(request: Request, format: str | None, encoding: str | None) -> Iterator[Chunk]:
    formats = [*_TEXT_READERS, *_BINARY_READERS]
    if format not in (None, *formats):
        raise DataError(f"Expected `format` to be one of {formats}. Received: {format!r}")
    with open_bytes(request.name) as stream:
        format = format or _declared_format(stream.peek(8), request)
        if format in _BINARY_READERS:
            jumps = stream.seekable() and not isinstance(stream, gzip.GzipFile)
            yield from _BINARY_READERS[format](
                stream if jumps else io.BytesIO(stream.read()), request
            )
            return
        blocks = decode_blocks(stream, request.name, encoding)
        first = next(blocks, (1, ""))
        yield from _TEXT_READERS[format or _text_format(first[1])](chain([first], blocks), request)


def _declared_format(start: bytes, request: Request) -> str | None:
    """Returns the format that the first bytes, the arguments or the file's name show."""
    suffix = os.path.splitext(request.name.lower().removesuffix(".gz"))[1]
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(f"{request.name}: this is an old or encrypted Excel file. {_CURE}")
    if suffix in _FOREIGN_SUFFIXES:
        raise DataError(f"{request.name}: {suffix} files are not read. {_CURE}")
    for signature, format in _SIGNATURES.items():
        if start.startswith(signature):
            return format
    if request.separator:
        return "delimited"
    return "prolog" if request.predicate else _SUFFIXES.get(suffix)


def _text_format(text: str) -> str:
    if ntriples.looks_like_rdf(text):
        return "ntriples"
    return "prolog" if prolog_facts.looks_like_prolog(text) else "delimited"
