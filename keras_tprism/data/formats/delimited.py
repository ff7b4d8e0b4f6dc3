"""Reads text whose cells are separated by tabs, commas, semicolons, bars or spaces."""

from __future__ import annotations

import csv
import re
from collections import Counter, deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice

from keras_tprism.data.doubts import doubted
from keras_tprism.data.header import SAMPLE_ROWS, find_layout, is_header
from keras_tprism.data.layout import Layout
from keras_tprism.data.request import Blocks, Chunk, Request, Row, excerpt
from keras_tprism.data.text import after_lines
from keras_tprism.errors import DataError

_SEPARATORS = "\t,;| "
_IN_QUOTES = {quote: rf"{quote}(?:[^{quote}]|{quote * 2})*+{quote}" for quote in "\"'"}
_WORD = {quote: re.compile(rf"{cell}(?![^ \t])|[^ \t]+") for quote, cell in _IN_QUOTES.items()}
_QUOTED = {quote: re.compile(cell) for quote, cell in _IN_QUOTES.items()}
_NUMBER = r"[-+\d.eE]"
_QUOTED_OR_NUMBER = re.compile(_IN_QUOTES['"'] + rf"|{_NUMBER}*")
_SINGLY_QUOTED_ROW = re.compile(
    r" *+(?:(?:" + _IN_QUOTES["'"] + rf"|{_NUMBER}++)(?:[{_SEPARATORS}]++|$))++"
)


def read_delimited(blocks: Blocks, request: Request) -> Iterator[Chunk]:
    """Yields the facts of each block of text."""
    line, text = _opening(blocks)
    separator = request.separator
    if declared := re.match(r'"?sep=([^"\n])"?[,;\t]*\n', text):  # a hint that Excel understands
        separator = separator or declared[1]
        line, text = line + 1, text[declared.end() :]
    if not text.strip():
        return
    dialect = _dialect(separator, text, request) if separator else _sniff(line, text, request)
    sample = dialect.sample(line, text)
    if not sample:
        return
    layout = find_layout(sample, replace(request, separator=dialect.separator))
    opening = (layout.first_line, after_lines(text, layout.first_line - line))
    chunks = (
        dialect.take_regular(text, layout) or layout.take_rows(dialect.rows(line, text, blocks))
        for line, text in chain([opening], blocks)
    )
    yield from doubted(chunks, layout)


@dataclass(frozen=True)
class _Dialect:
    """How a line is cut into cells. With `quoted=None`, only doubled quotes mark quoting."""

    separator: str
    quoted: bool | None
    request: Request
    quote: str = '"'

    def take_regular(self, text: str, layout: Layout) -> Chunk | None:
        """Cuts a whole block at once, if it has no quoting and all its lines are equally wide."""
        separator, width = self.separator, layout.width
        if not separator.isascii() or (separator == " " and ("\t" in text or "# " in text)):
            return None
        if self.quoted is not False and self.quote * (1 if self.quoted else 2) in text:
            return None
        text = text.rstrip("\n")
        others = bytes(set(range(256)) - {ord(separator), ord("\n")})
        marks = text.encode(errors="replace").translate(None, others).decode() + "\n"
        if marks != (separator * (width - 1) + "\n") * (len(marks) // width):
            return None
        cells = text.replace("\n", separator).split(separator)
        if separator == " " and not all(cells):
            return None
        return layout.take_columns(lambda position: cells[position::width])

    def sample(self, line: int, text: str) -> list[Row]:
        """Returns the first rows that are not empty, up to a fault in any but the first."""
        rows: list[Row] = []
        try:
            for row in islice(_filled(self.rows(line, text, None)), SAMPLE_ROWS):
                rows.append(row)
        except DataError:
            if not rows:
                raise
        return rows

    def rows(self, line: int, text: str, more: Blocks | None) -> Iterator[Row]:
        """Yields the rows of a block, and draws on `more` if it ends inside quotes."""
        if self.quoted and self.separator != " ":
            return self._csv_rows(line, text, more)
        return enumerate(map(self._cells, _lines(text)), line)

    def _cells(self, line: str) -> list[str]:
        if self.separator != " ":
            cells = line.split(self.separator)
        elif line.startswith("# "):
            return [line]
        else:
            cells = re.findall(_WORD[self.quote] if self.quoted else r"[^ \t]+", line)
        quote = self.quote
        if self.quoted is False or quote not in line:
            return cells
        return [
            cell[1:-1].replace(quote * 2, quote)
            if _QUOTED[quote].fullmatch(cell) and (self.quoted or quote * 2 in cell[1:-1])
            else cell
            for cell in cells
        ]

    def _csv_rows(self, first: int, text: str, more: Blocks | None) -> Iterator[Row]:
        pending = deque(_lines(text))
        mark, blank = re.escape(self.separator), " " if self.separator == "\t" else "[ \t]"
        padded = re.compile(rf"{blank}*({_IN_QUOTES[self.quote]}){blank}*(?={mark}|$)|[^{mark}]+")

        def feed() -> Iterator[str]:
            while pending:
                yield pending.popleft().rstrip(" ") + "\n"
                if not pending and more:
                    pending.extend(_lines(next(more, (0, ""))[1]))

        reader = csv.reader(
            feed(),
            delimiter=self.separator,
            quotechar=self.quote,
            skipinitialspace=True,
            strict=True,
        )
        cure = 'Close the quote and write any inner quote as "", or pass quoted=False.'
        while pending:
            line, start = first + reader.line_num, pending[0]
            if f"{self.quote} " in start or ("\t" in start and self.separator != "\t"):
                # The csv module takes no blank after a quoted cell, and no tab before one.
                pending[0] = padded.sub(lambda cell: cell[1] or cell[0], start)
            try:
                cells = next(reader)
            except csv.Error as error:
                message = f"the quotes in {excerpt(start)} do not pair up ({error}). {cure}"
                raise self.request.error(line, message, value=start) from None
            if more and first + reader.line_num > line + 1:
                for cell in cells:
                    if "\n" in cell and cell.count(self.separator) >= max(len(cells) - 1, 1):
                        self.request.warn(
                            line,
                            f"the quoted cell {excerpt(cell)} runs over several lines. If these "
                            "are rows of their own, pass quoted=False.",
                        )
            yield line, cells


def _dialect(separator: str, text: str, request: Request) -> _Dialect:
    quoted = request.quoted
    if quoted is not False and _quote(text) == "'":
        return _Dialect(separator, True, request, "'")
    if quoted is None and separator != "\t":
        quoted = True
    elif quoted is None:
        # A quote in a TSV file belongs to the name, unless all text is quoted.
        lines = [line for line in _first_lines(text) if "\t" in line]
        cells = [cell.strip() for line in lines for cell in line.split("\t")]
        if '"' in "".join(cells) and all(map(_QUOTED_OR_NUMBER.fullmatch, cells)):
            quoted = True
    return _Dialect(separator, quoted, request)


def _quote(text: str) -> str:
    """Returns `'` if that encloses all text in the first lines, and else `"`."""
    lines = [line for line in _first_lines(text) if line.strip()]
    used = any("'" in line.replace("''", "") for line in lines)
    return "'" if used and all(map(_SINGLY_QUOTED_ROW.fullmatch, lines)) else '"'


def _sniff(line: int, text: str, request: Request) -> _Dialect:
    """Picks the separator that gives a known header, or else the most rows of one width."""
    opening = "\n".join(_first_lines(text))
    scores = {}
    for separator in _SEPARATORS:
        dialect = _dialect(separator, opening, request)
        # Line by line and blind to what is quoted, so that a stray quote hides nothing.
        lines = _lines(opening)
        if separator != "\t":
            lines = [_without_quotes(text, dialect.quote) for text in lines]
        plain = _Dialect(separator, False, request).sample(line, "\n".join(lines))
        rows = [cells for _, cells in plain if not cells[0].startswith("# ")]
        rows = rows or [cells for _, cells in plain]
        titled = (len(cells) > 1 and is_header(cells, request) for cells in rows[:20])
        if request.header is not False and any(titled):
            return dialect
        widths = Counter(len(cells) for cells in rows if len(cells) >= request.count)
        cut = sum(len(cells) > 1 for cells in rows) / max(len(rows), 1)
        if separator == "\t" and cut > 0.5:
            return dialect
        even = max(widths.values(), default=0) / max(len(rows), 1)
        scores[separator] = (even, request.count in widths, cut)
    # Names often hold spaces, so these separate cells only if nothing else is on most lines.
    marks = [mark for mark in scores if mark != " " and scores[mark][2] > 0.5]
    if request.count == 1 and not request.chosen:
        marks = ["\t"]
    best = max(marks or scores, key=scores.__getitem__)
    rivals = [mark for mark in marks if scores[mark] == scores[best]]
    if len(rivals) > 1:
        raise request.error(
            line,
            f"both {rivals[0]!r} and {rivals[1]!r} could separate the cells. Add a header, or say "
            f"which, as in separator={rivals[1]!r}.",
        )
    return _dialect(best, opening, request)


def _without_quotes(line: str, quote: str) -> str:
    """Drops the quotes around cells, and disarms the separators between them."""
    return _QUOTED[quote].sub(lambda cell: re.sub(f"[{_SEPARATORS}]", "_", cell[0][1:-1]), line)


def _opening(blocks: Blocks) -> tuple[int, str]:
    """Joins blocks until they hold a sample of lines, from the first that is not blank."""
    text, first = "", 0
    for line, block in blocks:
        first, text = first or line, text + block
        blank = re.match(r"(?:[ \t]*\n)*+", text)
        if blank and blank.end():
            first, text = first + blank[0].count("\n"), text[blank.end() :]
        if text.count("\n") >= SAMPLE_ROWS:
            break
    return first, text


def _lines(text: str) -> list[str]:
    return text.removesuffix("\n").split("\n") if text else []


def _first_lines(text: str) -> list[str]:
    return text.split("\n", SAMPLE_ROWS)[:SAMPLE_ROWS]


def _filled(rows: Iterator[Row]) -> Iterator[Row]:
    trimmed = ((line, [cell.strip() for cell in cells]) for line, cells in rows)
    return (row for row in trimmed if any(row[1]))
