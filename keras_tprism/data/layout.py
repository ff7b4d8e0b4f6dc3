"""Takes the wanted cells from the rows of a table, and checks every row."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from keras_tprism.data.request import Chunk, Request, Row, excerpt

# A spreadsheet writes true and false in its own language.
_TRUE = "wahr vrai verdadero verdadeiro vero waar prawda sant sand tosi истина ja oui sí sì sim"
_FALSE = "falsch faux falso onwaar fałsz falskt falsk epätosi ложь nein nee nej non não"
TRUE = frozenset(f"1 +1 1.0 true t yes y positive pos {_TRUE}".split())
FALSE = frozenset(f"0 -1 0.0 -1.0 false f no n negative neg {_FALSE}".split())
_OPEN_QUOTE = re.compile(r'"[^"]+')


def are_truth_values(values: Iterable[str]) -> bool:
    """Whether each cell is empty, or says true or false as 1, 0, -1 or a word."""
    return all(not value or value.lower() in TRUE or value.lower() in FALSE for value in values)


def is_comment(cells: Sequence[str], width: int) -> bool:
    """Whether a row is a `#` comment. One that fills the table is a fact: names can start so."""
    if not cells[0].startswith("#"):
        return False
    filled = sum(map(bool, cells))
    return filled < width and (filled == 1 or cells[0].startswith("# "))


@dataclass
class Layout:
    """The shape of a table.

    Args:
        request: What the caller asked for.
        names: The names of the result's columns.
        positions: Where in a row each of them is.
        width: How many cells a row has.
        first_line: Where the data starts.
        header: The header's cells, if there is one.
        margin: How many empty columns stand to the left of the table.
        uneven: Whether rows of another width are safe to read, if the caller gave positions.
        flags: The values so far of each column that is left out and may say which rows are true.
    """

    request: Request
    names: list[str]
    positions: list[int]
    width: int
    first_line: int
    header: list[str] | None = None
    margin: int = 0
    uneven: bool = False
    flags: dict[int, set[str]] = field(default_factory=dict)
    _reported: set[str] = field(default_factory=set)

    def take_columns(self, column: Callable[[int], Iterable[str]]) -> Chunk | None:
        """The fast path, for rows of the right width. Returns `None` if any needs a closer look."""
        if self.margin:
            return None
        columns = [list(map(str.strip, column(position))) for position in self.positions]
        if not all(map(all, columns)):
            return None
        if self.header and all(
            self.header[position] in cells
            for position, cells in zip(self.positions, columns, strict=True)
        ):
            return None
        self._watch(column)
        return dict(zip(self.names, columns, strict=True))

    def take_rows(self, rows: Iterable[Row]) -> Chunk:
        """Takes the wanted cells of each row that is not empty."""
        taken: list[str] = []
        facts: list[list[str]] = []
        for line, cells in rows:
            cells = list(map(str.strip, cells))
            regular = len(cells) == self.width and all(cells) and not self.margin
            if (regular and cells != self.header) or self._is_fact(line, cells):
                taken += [cells[position] for position in self.positions]
                if self.flags:
                    facts.append(cells)
        self._watch(lambda position: (row[position] for row in facts if position < len(row)))
        step = len(self.names)
        return {name: taken[index::step] for index, name in enumerate(self.names)}

    def _watch(self, column: Callable[[int], Iterable[str]]) -> None:
        for position, seen in list(self.flags.items()):
            seen.update(map(str.strip, set(column(position))))
            if not are_truth_values(seen):
                del self.flags[position]

    def _is_fact(self, line: int, cells: list[str]) -> bool:
        if not any(cells):
            return False
        if cells == self.header:
            return self._skip(line, cells, "a repeat of the header")
        if self.request.unit == "line" and is_comment(cells, len(self.names)):
            return self._skip(line, cells, "a comment")
        guessing = self.request.separator == "\t" and self.request.quoted is None
        if guessing and len(cells) != self.width and _has_a_cut_quote(cells):
            raise self.request.error(
                line,
                f"a quoted name in {excerpt(cells)} seems to hold a tab or a line break. If so, "
                "pass quoted=True. If quotes are part of the names, pass quoted=False.",
                value=cells,
            )
        ragged = self.uneven and bool(self.request.chosen) and not self.request.by_name
        if not ragged and (any(cells[self.width :]) or any(cells[: self.margin])):
            keep = f"To ignore the extra cells, pass columns={self.positions}. Or quote"
            raise self.request.error(
                line,
                f"the row is too long: expected {self.width - self.margin} cells, but found "
                f"{excerpt(cells)}. {keep if self.uneven else 'Remove the extra cell, or quote'} "
                "a name that holds the separator (in a TSV file, also pass quoted=True).",
                value=cells,
            )
        width = max(self.positions) + 1 if ragged else self.width
        if len(cells) < width:
            raise self.request.error(
                line,
                f"the row is short: expected {width} cells, but found {len(cells)}: "
                f"{excerpt(cells)}. Complete or remove the row, or check `separator`."
                + f" If the further cells are optional, pass columns={self.positions}."
                * (self.uneven and len(cells) > max(self.positions))
                + " If it is a title, pass skip_lines=1." * (line == 1),
                value=cells,
            )
        for name, position in zip(self.names, self.positions, strict=True):
            if position >= len(cells) or not cells[position]:
                message = f"the {name} is empty in {excerpt(cells)}. Fill it in or remove the row."
                raise self.request.error(line, message, name, "")
        return True

    def _skip(self, line: int, cells: list[str], kind: str) -> bool:
        if kind not in self._reported:
            self._reported.add(kind)
            self.request.warn(line, f"skipped {excerpt(cells)} as {kind}, and any more of them.")
        return False


def _has_a_cut_quote(cells: list[str]) -> bool:
    """Whether a cell opens a quote, or the first closes one from the line above."""
    closes = cells[0].endswith('"') and cells[0].count('"') % 2 == 1
    return closes or any(map(_OPEN_QUOTE.fullmatch, cells))
