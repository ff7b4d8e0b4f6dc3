"""Reads Parquet files, and folders of them as Spark and Dask write, with pyarrow."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple
from urllib.parse import unquote

from keras_tprism.data.doubts import doubted
from keras_tprism.data.formats.cells import as_text
from keras_tprism.data.header import layout_under
from keras_tprism.data.layout import Layout
from keras_tprism.data.request import (
    CHUNK_ROWS,
    Chunk,
    Request,
    excerpt,
    optional_library,
    reporting_damage,
)
from keras_tprism.errors import DataError

if TYPE_CHECKING:
    from pyarrow import Array
    from pyarrow.parquet import ParquetFile

_VERSIONED = {"_delta_log": "Delta Lake", ".hoodie": "Hudi"}
_SPLIT = re.compile(r"(?<![a-z])(train|val|dev|test)(?:id|idation|ing)?(?![a-z])")
_NULL_PARTITION = "__HIVE_DEFAULT_PARTITION__"
_MAY_HOLD_LABELS = re.compile(r"bool|u?int\d+|float|double|(large_)?string|dictionary<.*")


class _Part(NamedTuple):
    """A file, and the values that the folders above it give, as in `relation=likes/`."""

    name: str
    file: ParquetFile
    constants: dict[str, str]

    def columns(self) -> list[str]:
        stored = [n for n in self.file.schema_arrow.names if not n.startswith("__index_level_")]
        return stored + [name for name in self.constants if name not in stored]


def read_parquet(stream: IO[bytes], request: Request) -> Iterator[Chunk]:
    """Yields the facts of a Parquet file. Its column names are the header."""
    return _read(iter([_open(request.name, stream, {}, request)]), request)


def read_parquet_folder(request: Request) -> Iterator[Chunk]:
    """Yields the facts of all the parts in a folder, in the order of their names."""
    folder = Path(request.name).expanduser()

    def parts() -> Iterator[_Part]:
        for path in _part_paths(folder, request):
            pairs = (name.partition("=") for name in path.parts[:-1] if "=" in name)
            constants = {
                unquote(key): "" if value == _NULL_PARTITION else unquote(value)
                for key, _, value in pairs
            }
            part = _open(str(Path(request.name, path)), folder / path, constants, request)
            with part.file:
                yield part

    with reporting_damage("a folder of Parquet parts", request.name):
        yield from _read(parts(), request)


def _part_paths(folder: Path, request: Request) -> list[Path]:
    for mark, kind in _VERSIONED.items():
        if (folder / mark).exists():
            raise DataError(
                f"{request.name}: this is a {kind} table, whose files also hold deleted rows. "
                "Export it as plain Parquet."
            )
    paths = [path.relative_to(folder) for path in folder.rglob("*") if path.is_file()]
    paths = [p for p in paths if not any(n[0] in "._" and "=" not in n for n in p.parts)]
    paths = [path for path in paths if not path.name.lower().startswith(("readme", "licen"))]
    paths.sort(key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(20), str(path)))
    if not paths:
        raise DataError(f"{request.name}: this is a folder with no Parquet parts. Name a file.")
    for path in paths:
        with open(folder / path, "rb") as file:
            if file.read(4) != b"PAR1" and path.suffix != ".parquet":
                raise DataError(
                    f"{request.name}: this is a folder, and {path} in it is no Parquet part. "
                    f"Name one file, as in {Path(request.name, path)}"
                )
    plain_paths = (re.sub(r"[^/\\]*(?<!split)=[^/\\]*", "", str(path).lower()) for path in paths)
    if len(splits := {name for path in plain_paths for name in _SPLIT.findall(path)}) > 1:
        raise DataError(
            f"{request.name}: this folder has files for {' and '.join(sorted(splits))}, which "
            f"should not be mixed. Name one, as in {Path(request.name, paths[0])}"
        )
    return paths


def _open(name: str, file: IO[bytes] | Path, constants: dict[str, str], request: Request) -> _Part:
    parquet = optional_library("pyarrow.parquet", request)
    with reporting_damage("a Parquet file", name):
        return _Part(name, parquet.ParquetFile(file), constants)


def _read(parts: Iterator[_Part], request: Request) -> Iterator[Chunk]:
    first = next(parts)
    with reporting_damage("a Parquet file", first.name):
        names = first.columns()
        if not request.chosen and len(names) == request.count:
            # pandas shows an index first, but stores it last.
            index = (first.file.schema_arrow.pandas_metadata or {}).get("index_columns", [])
            names.sort(key=lambda name: name not in index)
    layout = layout_under(0, names, replace(request, unit="row", separator=None))
    chunks = (chunk for part in chain([first], parts) for chunk in _chunks(part, names, layout))
    yield from doubted(chunks, layout)


def _chunks(part: _Part, names: list[str], layout: Layout) -> Iterator[Chunk]:
    if sorted(part.columns()) != sorted(names):
        raise DataError(
            f"{part.name}: its columns are {excerpt(part.columns())}, but the first part has "
            f"{excerpt(names)}. Read the parts of one table only."
        )
    layout = replace(layout, request=replace(layout.request, name=part.name), header=None)
    with reporting_damage("a Parquet file", part.name):
        types = {field.name: str(field.type) for field in part.file.schema_arrow}
        labels = [
            i for i in layout.flags if _MAY_HOLD_LABELS.fullmatch(types.get(names[i], "bool"))
        ]
        stored = {names[i] for i in [*layout.positions, *labels]} & set(types)
        line = 1
        for batch in part.file.iter_batches(CHUNK_ROWS, columns=sorted(stored)):
            columns = [
                _column_text(batch.column(name), name, part)
                if name in stored
                else [part.constants.get(name, "")] * len(batch)
                for name in names
            ]
            rows = enumerate(map(list, zip(*columns, strict=True)), line)
            yield layout.take_columns(columns.__getitem__) or layout.take_rows(rows)
            line += len(batch)


def _column_text(column: Array, name: str, part: _Part) -> list[str]:
    if column.type.num_fields:
        raise DataError(
            f"{part.name}: the column {name!r} holds {column.type}, not names. "
            "Choose others with `columns`.",
            column=name,
        )
    if str(column.type) in ("string", "large_string"):
        return column.fill_null("").to_pylist()
    return [as_text(value) for value in column.to_pylist()]
