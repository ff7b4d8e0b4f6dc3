"""Finds the title, the header and the wanted columns in the first rows of a table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from keras_tprism.data.layout import Layout, is_comment
from keras_tprism.data.request import ROLES, Request, Row, excerpt
from keras_tprism.errors import DataError

SAMPLE_ROWS = 200
_MAX_TITLE_ROWS = 20

# For each role, the names that settle it, then those that count only if none of these is there.
_NAMES = (
    ("subject head", "s h subj source src from lhs entity entity1 e1 node1 start"),
    ("relation predicate", "p r rel pred relationship property attribute edge type label verb"),
    ("object tail", "o t obj target dst destination to rhs value entity2 e2 node2 end"),
)
_ROLE_OF = {
    name: (role, rank)
    for role, ranks in enumerate(_NAMES)
    for rank, names in enumerate(ranks)
    for name in names.split()
}


def find_layout(sample: Sequence[Row], request: Request) -> Layout:
    """Works out where a table's data starts and which cells of a row are wanted.

    Args:
        sample: The first rows that are not empty, with their cells trimmed.
        request: What the caller asked for.
    """
    index = _find_header(sample, request)
    if index is None:
        return _without_header(sample, request)
    layout = layout_under(*sample[index], request)
    if index + 1 < len(sample):  # a quoted header can take up several lines
        layout.first_line = sample[index + 1][0]
    return layout


def layout_under(line: int, header: list[str], request: Request) -> Layout:
    """Returns the layout of a table with this header."""
    width = _filled_width(header)
    positions = [_position(column, line, header, request) for column in request.chosen]
    positions = positions or _positions_by_role(line, header, request)
    names = request.result_names([header[position] for position in positions])
    return Layout(request, names, positions, width, first_line=line + 1, header=header)


def is_header(cells: Sequence[str], request: Request) -> bool:
    """Whether a row has the names that the caller chose, or else a known name for each role."""
    wanted = {_plain(column) for column in request.chosen if isinstance(column, str)}
    if wanted:
        return wanted <= {_plain(cell) for cell in cells}
    return len({role for role, _, _ in _roles(cells)}) == len(ROLES)


def _find_header(sample: Sequence[Row], request: Request) -> int | None:
    by_name = any(isinstance(column, str) for column in request.chosen)
    if request.header is False:
        if by_name:
            raise DataError("With header=False, give `columns` as positions from 0, not as names.")
        return None
    full: list[int] = []  # the rows so far that are wide enough to be facts
    for index, (line, cells) in enumerate(sample[:_MAX_TITLE_ROWS]):
        if is_header(cells, request):
            if len(full) > 1:
                raise request.error(
                    line,
                    f"{excerpt(cells)} looks like a header, but the rows above it look like facts. "
                    f"Move it to the top, or pass skip_lines={line - 1} or header=False.",
                )
            for above, title in (sample[row] for row in full):
                request.warn(above, f"skipped {excerpt(title)} as a title above the header.")
            return index
        if sum(map(bool, cells)) >= request.count and not cells[0].startswith("# "):
            full.append(index)
    return (full or [0])[0] if request.header or by_name else None


def _without_header(sample: Sequence[Row], request: Request) -> Layout:
    rows = [row for row in sample if not is_comment(row[1], request.count)] or list(sample)
    line, first = rows[0]
    widths = Counter(_filled_width(cells) for _, cells in rows)
    width = widths.most_common(1)[0][0]
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
    margin = min(margin, max(width - request.count, 0))
    if request.header is None and len(rows) > 1 and sum(map(bool, first)) == 1 < width - margin:
        raise request.error(
            line,
            f"{excerpt(first[: _filled_width(first)])} is a short row, or a title with no known "
            f"header below it. Complete the row, or pass skip_lines={line} for a title, with "
            "header=True if column names follow.",
        )
    if request.chosen:
        positions = [_position(column, line, [""] * width, request) for column in request.chosen]
        margin = 0
    elif width - margin > request.count and request.count + margin not in widths:
        raise _too_many_columns(line, first[margin:width], request)
    else:
        width = margin + request.count
        positions = list(range(margin, width))
    if request.header is None and request.count >= len(ROLES):
        _doubt_first_row(rows, positions[1], request)
    return Layout(request, request.result_names(), positions, width, sample[0][0], margin=margin)


def _doubt_first_row(rows: Sequence[Row], relation: int, request: Request) -> None:
    """Speaks up if the first row may be a header of names that are not known."""
    line, first = rows[0]
    if any(not set(first).isdisjoint(filter(None, cells)) for _, cells in rows[1:]):
        return
    ranks = {role: rank for role, rank, _ in sorted(_roles(first), reverse=True)}
    cure = "Pass header=True if it is a header, or header=False if it is a fact."
    if len(ranks) == 2 and 0 in ranks.values():
        raise request.error(line, f"{excerpt(first)} could be a header or a fact. {cure}")
    uses = Counter(cells[relation] for _, cells in rows[1:] if len(cells) > relation)
    wordy = all(re.fullmatch(r"[^\W\d_][\w .()-]*", cell) for cell in first if cell)
    if wordy and len(rows) > 5 and min(uses.values(), default=0) > 1:
        request.warn(line, f"{excerpt(first)} is read as a fact, but is unlike the rest. {cure}")


def _position(column: str | int, line: int, header: list[str], request: Request) -> int:
    if not isinstance(column, str):
        if not 0 <= column < len(header):
            message = f"`columns` has the position {column}, but they run from 0 to "
            raise request.error(line, f"{message}{len(header) - 1} here.", column)
        return column
    found = [i for i, cell in enumerate(header) if cell == column]
    found = found or [i for i, cell in enumerate(header) if _plain(cell) == _plain(column)]
    if len(found) != 1:
        raise request.error(
            line,
            f"{'more than one' if found else 'no'} column is called {column!r}. The header has "
            f"{excerpt(header)}. Correct `columns`, or give positions from 0.",
            column,
        )
    return found[0]


def _positions_by_role(line: int, header: list[str], request: Request) -> list[int]:
    """Places the columns with known names, then fills up with the others from left to right."""
    placed: dict[int, int] = {}
    roles = sorted(_roles(header)) if request.count >= len(ROLES) else []
    for role, name in enumerate(ROLES):
        rivals = [(rank, position) for other, rank, position in roles if other == role]
        if len(rivals) > 1 and rivals[0][0] == rivals[1][0]:
            one, other = (header[position] for _, position in rivals[:2])
            raise request.error(
                line, f"both {one!r} and {other!r} could be the {name}. Choose with `columns`."
            )
        if rivals:
            placed[role] = rivals[0][1]
    others = [i for i, cell in enumerate(header) if cell and i not in placed.values()]
    missing = request.count - len(placed)
    if len(others) > missing > 0:
        raise _too_many_columns(line, header, request)
    if len(others) < missing:
        raise request.error(
            line,
            f"expected {request.count} columns, but the header has only {excerpt(header)}. "
            "Add what is missing, or check `separator`.",
        )
    return [placed[i] if i in placed else others.pop(0) for i in range(request.count)]


def _too_many_columns(line: int, cells: list[str], request: Request) -> DataError:
    return request.error(
        line,
        f"expected {request.count} columns, but found {len(cells)}: {excerpt(cells)}. Choose with "
        f"`columns`, by name or as in columns={list(range(request.count))}, or keep them all with "
        f"columns={len(cells)}.",
    )


def _roles(cells: Sequence[str]) -> list[tuple[int, int, int]]:
    """Returns the role, rank and position of each known name. `head_id` ranks below `head`."""
    found = []
    for position, cell in enumerate(cells):
        name = re.sub(r"[\W_]", "", _plain(cell))
        stem = re.sub("(id|name|label|entity|node|type)$", "", name)
        if name in _ROLE_OF:
            found.append((*_ROLE_OF[name], position))
        elif stem in _ROLE_OF and len(stem) > 2:
            found.append((_ROLE_OF[stem][0], 2, position))
    return found


def _plain(name: str) -> str:
    return re.sub(r"[\s_-]+", " ", name.casefold()).strip()


def _filled_width(cells: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)
