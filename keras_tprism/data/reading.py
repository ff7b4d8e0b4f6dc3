"""`read_triples`: tells a file's format and hands it to the reader for that format."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Unpack

import pandas as pd

from keras_tprism.data.archives import open_source
from keras_tprism.data.formats import detection, rdf
from keras_tprism.data.formats.delimited import read_delimited
from keras_tprism.data.formats.json_records import read_json
from keras_tprism.data.formats.parquet import read_parquet, read_parquet_folder
from keras_tprism.data.formats.prolog_facts import read_prolog_facts
from keras_tprism.data.formats.tuples import read_tuples
from keras_tprism.data.formats.xlsx import read_xlsx
from keras_tprism.data.request import Blocks, Chunk, Options, Request
from keras_tprism.data.text import FilePath, after_lines, decode_blocks
from keras_tprism.errors import DataError

_BINARY_READERS = {"xlsx": read_xlsx, "parquet": read_parquet}
_TEXT_READERS: dict[str, Callable[[Blocks, Request], Iterator[Chunk]]] = {
    "delimited": read_delimited,
    "json": read_json,
    "tuples": read_tuples,
    "prolog": read_prolog_facts,
    **{syntax: partial(rdf.read_rdf, syntax) for syntax in rdf.SYNTAXES},
}
FORMATS = (*_TEXT_READERS, *_BINARY_READERS)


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

    The file may be TSV, CSV, space-separated, xlsx, Parquet, JSON, JSON lines, printed tuples, RDF
    or Prolog facts, compressed or not. Its format, encoding, title and header are detected. The
    other arguments are for files where that is ambiguous, and the error or warning then names the
    one to pass.

    Args:
        path: The file, a folder of Parquet parts, or a member as in `"graph.zip/train.tsv"`.
        columns: The names, or positions from 0, of the subject, relation and object, then of any
            further columns to keep. Or just how many columns a fact has.
        header: Whether there is a header. By default, a row of known names is one.
        separator: The character between cells. `" "` stands for any run of spaces and tabs.
        quoted: Whether `"` encloses cells, as in CSV, or is part of a name, as in TSV.
        skip_lines: How many lines to ignore at the top.
        encoding: The code page of a file that is not Unicode, such as `"cp1251"`.
        sheet: The name of the sheet, in a workbook, or the key of the list, in JSON.
        predicate: The one predicate to read, in a file of Prolog facts.
        format: `"delimited"`, `"xlsx"`, `"parquet"`, `"json"`, `"tuples"`, `"prolog"`,
            `"ntriples"`, `"nquads"`, `"turtle"`, `"trig"` or `"rdfxml"`.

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
    **options: Unpack[Options],
) -> Iterator[pd.DataFrame]:
    """Reads a file of facts piece by piece, in memory that does not grow with the file.

    `chunk_size` is the number of rows in each piece but the last. The other arguments are those of
    `read_triples`. A JSON file that is one document is held whole; JSON lines are not.

    Returns:
        An iterator over DataFrames that together equal the result of `read_triples`, index
        included. A fault in the file is raised when the reading gets there.
    """
    if chunk_size < 1:
        raise DataError(f"Expected `chunk_size` to be at least 1. Received: {chunk_size}")
    if unknown := options.keys() - Options.__annotations__:
        raise TypeError(f"A file is read with no option {min(unknown)!r}. See read_triples.")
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
    if format not in (None, *FORMATS):
        raise DataError(f"Expected `format` to be one of {list(FORMATS)}. Received: {format!r}")
    if os.path.isdir(os.path.expanduser(request.name)):
        yield from read_parquet_folder(request)
        return
    with open_source(request.name) as source:
        format = format or detection.binary_format(source, request)
        if format in _BINARY_READERS:
            yield from _BINARY_READERS[format](source.seekable(), request)
            return
        is_rdf = (format or detection.SUFFIXES.get(source.suffix)) in rdf.SYNTAXES
        blocks = decode_blocks(source.stream, request.name, encoding, allow_nul=is_rdf)
        blocks = _without_top(blocks, request.skip_lines)
        first = next(blocks, (1, ""))
        format = format or detection.text_format(first[1], source.suffix, request)
        yield from _TEXT_READERS[format](chain([first], blocks), request)


def _without_top(blocks: Blocks, count: int) -> Blocks:
    for line, text in blocks:
        if rest := after_lines(text, count + 1 - line):
            yield max(line, count + 1), rest
