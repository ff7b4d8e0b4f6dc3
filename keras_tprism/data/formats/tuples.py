"""Reads facts in brackets, such as Python prints: `('ann', 'likes', 'tea')`. Nothing is run."""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Iterator
from dataclasses import replace

from keras_tprism.data.formats.cells import read_rows
from keras_tprism.data.request import Blocks, Chunk, Request, excerpt

_QUOTED = "|".join(rf"u?{q}(?:[^{q}\\\n]|\\.|{q}{q})*+{q}" for q in "'\"")
_BARE = r"""(?![\s'"(\[])(?:[^,()\[\]\n\t]|\([^()'"\n]*+\))++"""
_CELL = re.compile(rf"{_QUOTED}|{_BARE}")
_CELLS = rf"\s*+(?>{_CELL.pattern})(?:\s*+,\s*+(?>{_CELL.pattern}))*+\s*+,?\s*+"
_ROW = re.compile(rf"\({_CELLS}\)|\[{_CELLS}\]")
_GAP = r"(?:[\s,;\])}{]++|#.*+|[\[(](?=\s*+[\[(]))*+"  # with the brackets of an enclosing list
_BETWEEN = re.compile(_GAP)
_OPENING = re.compile(rf"{_GAP}({_ROW.pattern})[ ,;\])}}]*+(?:\n|$|(?<=[ ,])(?:{_ROW.pattern}))")
_MAX_ROW_CHARACTERS = 1 << 16


def looks_like_tuples(text: str) -> bool:
    """Whether the first line is wholly made of cells in brackets."""
    opening = _OPENING.match(text)
    return bool(opening and len(_CELL.findall(opening[1][1:-1])) > 1)


def read_tuples(blocks: Blocks, request: Request) -> Iterator[Chunk]:
    """Yields the facts of tuples or lists, one a line or all in one list."""
    request = replace(request, separator=None, unit="record")
    return read_rows(enumerate(_rows(blocks, replace(request, unit="line")), 1), request)


def _rows(blocks: Blocks, request: Request) -> Iterator[list[str]]:
    line, text = 0, ""
    for first, block in blocks:
        line, text, at = line or first, text + block, 0
        while (gap := _BETWEEN.match(text, at)) and (row := _ROW.match(text, gap.end())):
            line, at = line + text.count("\n", at, row.end()), row.end()
            yield _names(_CELL.findall(row[0][1:-1]), line, request)
        text = text[at:]  # a row that the next block may complete
        if len(text) > _MAX_ROW_CHARACTERS and not _BETWEEN.fullmatch(text):
            break
    if (gap := _BETWEEN.match(text)) and gap.end() < len(text):
        found = text[gap.end() :].partition("\n")[0]
        raise request.error(
            line + gap[0].count("\n"),
            f"expected a tuple such as ('a', 'likes', 'b'), but found {excerpt(found)}. Check its "
            "quotes and brackets, or pass format='delimited'.",
            value=found,
        )


def _names(cells: list[str], line: int, request: Request) -> list[str]:
    quoted = [bool(re.fullmatch(_QUOTED, cell)) for cell in cells]
    missing = ("None", "nan", "NULL") if any(quoted) else ()
    return [
        _unquoted(cell.removeprefix("u"), line, request).strip()
        if is_quoted
        else cell.strip() * (cell.strip() not in missing)
        for cell, is_quoted in zip(cells, quoted, strict=True)
    ]


def _unquoted(cell: str, line: int, request: Request) -> str:
    quote, name = cell[0], cell[1:-1]
    if "\\" not in name:
        return name.replace(quote * 2, quote)  # as SQL writes a quote
    try:
        with warnings.catch_warnings(action="error"):
            name = ast.literal_eval(cell)
        name.encode()
    except (SyntaxError, ValueError):
        message = f"{excerpt(cell)} has a bad escape. Write a backslash as two."
        raise request.error(line, message, value=cell) from None
    return name
