"""Reads JSON and JSON lines, in which a fact is an object or an array."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice
from typing import TypeAlias

from keras_tprism.data.formats.cells import Unreadable, read_rows, read_under
from keras_tprism.data.header import SAMPLE_ROWS, is_header, layout_under
from keras_tprism.data.request import Blocks, Chunk, Request, excerpt
from keras_tprism.errors import DataError

Json: TypeAlias = "dict[str, Json] | list[Json] | str | bool | None"
Record = tuple[int, Json]  # a fact, after the number of its line or its place in a list

# A number is a name, so it keeps its spelling.
_DECODER = json.JSONDecoder(parse_int=str, parse_float=str, parse_constant=lambda _: None)
_BETWEEN = re.compile(r"[\s,]*+")
_SURROGATE = re.compile("[\ud800-\udfff]")
_SCALAR = r'\s*+(?:"(?:[^"\\\n]|\\.)*+"|[-+\d.eE]++|null|true|false)\s*+'
_FLAT_ARRAY = rf"(?:{_SCALAR},)++{_SCALAR}\] *(?:,\s*\[|[\]\n]|,?\s*$)"
_OPENING = re.compile(rf"""\s*+(?:(?:\[\s*+)*+\{{\s*+["']|(?:\[\s*+)++{_FLAT_ARRAY})""")


def looks_like_json(text: str) -> bool:
    """Whether a text opens with an object, or with an array of JSON's own strings and numbers."""
    return bool(_OPENING.match(text))


def read_json(blocks: Blocks, request: Request) -> Iterator[Chunk]:
    """Yields the facts of a series of values, or of the table that a single value holds."""
    request = replace(request, separator=None)
    records = _values(blocks, request)
    sample = list(islice(records, SAMPLE_ROWS))
    if len(sample) == 1:
        request = replace(request, unit="record")
        records = enumerate(_table(sample[0][1], request), 1)
        sample = list(islice(records, SAMPLE_ROWS))
    if not sample:
        return
    records = chain(sample, records)
    if not isinstance(sample[0][1], dict):
        yield from read_rows(((n, _array(n, value, request)) for n, value in records), request)
        return
    keys = list({key: 0 for _, value in sample if isinstance(value, dict) for key in value})
    first_rows = [_object(n, value, keys, request) for n, value in sample]
    layout = layout_under(sample[0][0], keys, request, first_rows)
    layout.first_line = sample[0][0]
    rows = ((n, _object(n, value, keys, request)) for n, value in records)
    yield from read_under(layout, rows)


def _values(blocks: Blocks, request: Request) -> Iterator[Record]:
    """Yields each value at the top level. One that a block cuts off draws in all the rest."""
    for line, text in blocks:
        at, whole = 0, False
        while (gap := _BETWEEN.match(text, at)) and (start := gap.end()) < len(text):
            try:
                value, end = _DECODER.raw_decode(text, start)
            except json.JSONDecodeError as error:
                if not whole and error.pos >= len(text.rstrip()):
                    text, whole = text + "".join(block for _, block in blocks), True
                    continue
                found = text[max(error.pos - 30, start) : error.pos + 30]
                raise request.error(
                    line + text.count("\n", at, min(error.pos, len(text.rstrip()))),
                    f"this is not valid JSON ({error.msg}), near {excerpt(found)}. Correct it, or "
                    "name another `format`.",
                ) from None
            except RecursionError:
                raise request.error(line, "the JSON is nested too deeply to be a table.") from None
            yield line + text.count("\n", at, start), value
            line, at = line + text.count("\n", at, end), end


def _table(document: Json, request: Request) -> list[Json]:
    """Finds the list of facts in a document, which may have any `orient` of pandas."""
    if isinstance(document, list):
        return document if any(isinstance(v, dict | list) for v in document) else [document]
    if not isinstance(document, dict):
        return [document]
    if request.sheet is not None:
        if request.sheet not in document:
            raise DataError(
                f"{request.name}: no key is called {request.sheet!r}. Give `sheet` one of "
                f"{excerpt(list(document))}."
            )
        return _table(document[request.sheet], replace(request, sheet=None))
    names, data, results = (document.get(key) for key in ("columns", "data", "results"))
    if isinstance(names, list) and isinstance(data, list):
        return [_named(names, row, request) if isinstance(row, list) else row for row in data]
    if isinstance(results, dict) and isinstance(bindings := results.get("bindings"), list):
        return [_sparql_row(row) for row in bindings]
    tables = {
        key: value
        for key, value in document.items()
        if isinstance(value, list) and value and isinstance(value[0], dict | list)
    }
    # Of a graph's nodes and links, only the links name all three roles.
    firsts = {key: rows[0] for key, rows in tables.items()}
    headed = [k for k, r in firsts.items() if isinstance(r, dict) and is_header(list(r), request)]
    if len(headed) == 1:
        return tables[headed[0]]
    if len(tables) > 1:
        raise DataError(
            f"{request.name}: several keys hold a list. Choose one of {excerpt(list(tables))}, as "
            f"in sheet={list(tables)[-1]!r}."
        )
    return next(iter(tables.values())) if tables else _keyed_table(document, request)


def _keyed_table(document: dict[str, Json], request: Request) -> list[Json]:
    """Reads an object whose keys are those of columns or of rows, or that is a single fact."""
    nested = {
        key: value if isinstance(value, dict) else {str(n): cell for n, cell in enumerate(value)}
        for key, value in document.items()
        if isinstance(value, dict | list)
    }
    if len(nested) < len(document) or not nested:
        return [document]
    inner = list(dict.fromkeys(key for value in nested.values() for key in value))
    numbered = all(map(str.isdecimal, nested)), all(map(str.isdecimal, inner))
    if is_header(list(nested), request) or numbered == (False, True):
        return [{key: column.get(row) for key, column in nested.items()} for row in inner]
    if is_header(inner, request) or numbered == (True, False):
        return list(document.values())
    raise DataError(
        f"{request.name}: cannot tell the facts in an object with the keys "
        f"{excerpt(list(document))}. Write a list with an object for each fact, as "
        "DataFrame.to_json(orient='records') does, or choose a key with `sheet`."
    )


def _named(names: list[Json], row: list[Json], request: Request) -> Json:
    if len(row) != len(names):
        raise DataError(
            f"{request.name}: {excerpt(row)} does not fit the columns {excerpt(names)}."
        )
    return dict(zip(map(str, names), row, strict=True))


def _sparql_row(row: Json) -> Json:
    """Names the terms in a result of SPARQL as those in an RDF file."""

    def name(term: Json) -> Json:
        if not isinstance(term, dict) or not isinstance(value := term.get("value"), str):
            return term
        language = f"@{term['xml:lang']}" if "xml:lang" in term else ""
        return f"_:{value}" if term.get("type") == "bnode" else value + language

    return {key: name(term) for key, term in row.items()} if isinstance(row, dict) else row


def _array(number: int, value: Json, request: Request) -> list[str]:
    if not isinstance(value, list):
        raise request.error(number, f"expected an array for each fact, but found {excerpt(value)}.")
    return _cells(value)


def _object(number: int, value: Json, keys: list[str], request: Request) -> list[str]:
    if not isinstance(value, dict):
        raise request.error(
            number, f"expected an object for each fact, but found {excerpt(value)}."
        )
    cells = _cells(map(value.get, keys))
    if value and not any(cells):
        raise request.error(number, f"{excerpt(value)} has no value for any of {excerpt(keys)}.")
    return cells


def _cells(values: Iterable[Json]) -> list[str]:
    return [v.strip() if isinstance(v, str) and v.isascii() else _cell(v) for v in values]


def _cell(value: Json) -> str:
    if isinstance(value, dict | list):
        shown = excerpt(value)
        return Unreadable(shown, f"{shown} is no name. Flatten it, or choose with `columns`.")
    if not isinstance(value, str):
        return "" if value is None else json.dumps(value)
    if _SURROGATE.search(value):
        return Unreadable(ascii(value), f"{value!a} has half a character. Correct its escape.")
    return value.strip()
