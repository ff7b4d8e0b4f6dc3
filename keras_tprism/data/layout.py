"""Takes the wanted cells from the rows of a table, and checks every row."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field

from keras_tprism.data.request import Chunk, Request, Row, excerpt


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
    """

    request: Request
    names: list[str]
    positions: list[int]
    width: int
    first_line: int
    header: list[str] | None = None
    margin: int = 0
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
        return dict(zip(self.names, columns, strict=True))

    def take_rows(self, rows: Iterable[Row]) -> Chunk:
        """Takes the wanted cells of each row that is not empty."""
        taken: list[str] = []
        for line, cells in rows:
            cells = list(map(str.strip, cells))
            regular = len(cells) == self.width and all(cells) and not self.margin
            if (regular and cells != self.header) or self._is_fact(line, cells):
                taken += [cells[position] for position in self.positions]
        step = len(self.names)
        return {name: taken[index::step] for index, name in enumerate(self.names)}

    def _is_fact(self, line: int, cells: list[str]) -> bool:
        if not any(cells):
            return False
        if cells == self.header:
            return self._skip(line, cells, "a repeat of the header")
        if self.request.unit == "line" and is_comment(cells, len(self.names)):
            return self._skip(line, cells, "a comment")
        if any(cells[self.width :]) or any(cells[: self.margin]):
            raise self.request.error(
                line,
                f"the row is too long: expected {self.width - self.margin} cells, but found "
                f"{excerpt(cells)}. Remove the extra cell, or quote a name that holds the "
                "separator (in a TSV file, also pass quoted=True).",
                value=cells,
            )
        if len(cells) < self.width:
            raise self.request.error(
                line,
                f"the row is short: expected {self.width} cells, but found {len(cells)}: "
                f"{excerpt(cells)}. Complete or remove the row, or check `separator`."
                + " If it is a title, pass skip_lines=1."
                * (line == 1),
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
