"""Finds the title, the header and the wanted columns in the first rows of a table."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from keras_tprism.data.column_names import Known, known_roles, may_be_a_label, plain
from keras_tprism.data.doubts import HEADER_OR_FACT, NUMBER, WORDS, keeping_true_rows
from keras_tprism.data.layout import Layout, are_truth_values, is_comment
from keras_tprism.data.request import ROLES, Request, Row, excerpt
from keras_tprism.errors import DataError

SAMPLE_ROWS = 200
_MAX_TITLE_ROWS = 20
_RULE = re.compile(r":?-{3,}:?|")  # under the header of a Markdown table
_NUMBERED = re.compile(r"(|v|x|f|_c|col|column|field|var)[ _]?(\d{1,3})", re.IGNORECASE)


def find_layout(sample: Sequence[Row], request: Request) -> Layout:
    """Works out where a table's data starts and which cells of a row are wanted.

    Args:
        sample: The first rows that are not empty, with their cells trimmed.
        request: What the caller asked for.
    """
    index = _find_header(sample, request)
    if index is None:
        layout, rows = _without_header(sample, request), sample
    else:
        rows = sample[index + 1 :]
        layout = layout_under(*sample[index], request, [cells for _, cells in rows])
        if rows and _is_rule(rows[0][1]):
            layout.first_line, rows = rows[0][0] + 1, rows[1:]
        if rows:  # a quoted header can take up several lines
            layout.first_line = rows[0][0]
    layout.uneven = _may_be_uneven([cells for _, cells in rows], layout)
    return layout


def layout_under(
    line: int, header: list[str], request: Request, rows: Sequence[list[str]] = ()
) -> Layout:
    """Returns the layout of a table with this header, and perhaps these first rows."""
    width = _filled_width(header)
    positions = [_position(column, line, header, request) for column in request.chosen]
    positions = positions or _positions_by_role(line, header, rows, request)
    names = request.result_names([header[position] for position in positions])
    left_out = [] if request.chosen else [i for i in range(width) if i not in positions]
    flags: dict[int, set[str]] = {i: set() for i in left_out if may_be_a_label(header[i])}
    return Layout(request, names, positions, width, line + 1, header, flags=flags)


def is_header(cells: Sequence[str], request: Request) -> bool:
    """Whether a row has the names that the caller chose, or else a known name for each role."""
    wanted = {plain(column) for column in request.chosen if isinstance(column, str)}
    if wanted:
        return wanted <= {plain(cell) for cell in cells}
    return len({role for role, _, _ in known_roles(cells)}) == len(ROLES)


def _find_header(sample: Sequence[Row], request: Request) -> int | None:
    if request.header is False:
        if request.by_name:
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
    if request.header or request.by_name:
        return (full or [0])[0]
    if full and _must_be_header(sample[full[0]][1], [cells for _, cells in sample[full[0] + 1 :]]):
        return full[0]
    return None


def _must_be_header(first: list[str], rest: list[list[str]]) -> bool:
    """Whether the rows below leave no doubt that a row of unknown names is a header."""
    if not rest:
        return False
    if _is_rule(rest[0]):
        return True
    columns = _columns(rest, len(first))
    if not first[0] and _counts_up(columns[0]):  # pandas wrote its index
        return True
    named = [(cell, column) for cell, column in zip(first, columns, strict=True) if cell]
    if len(named) < 2:
        return False
    numbered = [match for cell, _ in named if (match := _NUMBERED.fullmatch(cell))]
    alike = len(numbered) == len(named) and len({match[1] for match in numbered}) == 1
    if alike and _counts_up([match[2] for match in numbered]):
        return any(column and not any(map(_NUMBERED.match, column)) for _, column in named)
    if not {cell for cell, _ in named}.isdisjoint(cell for row in rest for cell in row):
        return False
    numeric = sum(len(column) > 2 and all(map(NUMBER.fullmatch, column)) for _, column in named)
    if numeric > 1 and all(WORDS.fullmatch(cell) for cell, _ in named):
        return True
    roles = known_roles(first)
    repeats = {i for i, column in enumerate(columns) if len(column) >= 2 * len(set(column)) > 0}
    if all(len(first[found.position]) <= 2 for found in roles):  # `s` and `e1` are also entities
        return False
    if len(named) == 2:
        return {found.role for found in roles} == {0, 2}
    if len({found.role for found in roles}) == 2:
        return bool(repeats)
    return any(role == 1 and rank == 0 and i in repeats for role, rank, i in roles)


def _may_be_uneven(rows: list[list[str]], layout: Layout) -> bool:
    """Whether a row of another width has optional cells, and not a name that was cut in two."""
    if layout.request.separator in (None, "\t"):
        return True
    widths = Counter(_filled_width(row) for row in rows if not is_comment(row, len(layout.names)))
    odd = widths.total() - max(widths.values(), default=0)
    narrowest = list(range(min(widths, default=0)))
    return layout.positions == narrowest or odd >= max(2, widths.total() / 10)


def _without_header(sample: Sequence[Row], request: Request) -> Layout:
    rows = [row for row in sample if not is_comment(row[1], request.count)] or list(sample)
    line, first = rows[0]
    widths = Counter(_filled_width(cells) for _, cells in rows)
    width = widths.most_common(1)[0][0]
    margin = min(next(i for i, cell in enumerate(cells) if cell) for _, cells in rows)
    margin = min(margin, max(width - request.count, 0))
    if request.header is None and len(rows) > 1 and sum(map(bool, first)) == 1 < width - margin:
        if width == 3 and all(cell.isdecimal() for _, cells in rows for cell in cells if cell):
            raise request.error(
                line,
                "a count above rows of three numbers is the layout of OpenKE, which has the "
                f"relation last. For such a file, pass skip_lines={line} and columns=[0, 2, 1].",
            )
        raise request.error(
            line,
            f"{excerpt(first[: _filled_width(first)])} is a short row, or a title with no known "
            f"header below it. Complete the row, or pass skip_lines={line} for a title, with "
            "header=True if column names follow.",
        )
    if request.chosen:
        positions = [
            _position(column, line, [""] * max(widths), request) for column in request.chosen
        ]
        margin = 0
    elif width - margin > request.count and request.count + margin not in widths:
        raise _too_many_columns(line, first[:width], request, [cells for _, cells in rows])
    else:
        width = margin + request.count
        positions = list(range(margin, width))
    if request.header is None and request.count >= len(ROLES):
        _refuse_half_a_header(rows, request)
    return Layout(request, request.result_names(), positions, width, sample[0][0], margin=margin)


def _refuse_half_a_header(rows: Sequence[Row], request: Request) -> None:
    line, first = rows[0]
    roles = known_roles(first)
    if len({found.role for found in roles}) != 2 or all(found.rank for found in roles):
        return
    if all(set(first).isdisjoint(filter(None, cells)) for _, cells in rows[1:]):
        raise request.error(line, f"{excerpt(first)} could be a header or a fact. {HEADER_OR_FACT}")


def _position(column: str | int, line: int, header: list[str], request: Request) -> int:
    if not isinstance(column, str):
        if not 0 <= column < len(header):
            message = f"`columns` has the position {column}, but they run from 0 to "
            raise request.error(line, f"{message}{len(header) - 1} here.", column)
        return column
    found = [i for i, cell in enumerate(header) if cell == column]
    found = found or [i for i, cell in enumerate(header) if plain(cell) == plain(column)]
    if len(found) != 1:
        raise request.error(
            line,
            f"{'more than one' if found else 'no'} column is called {column!r}. The header has "
            f"{excerpt(header)}. Correct `columns`, or give positions from 0.",
            column,
        )
    return found[0]


def _positions_by_role(
    line: int, header: list[str], rows: Sequence[list[str]], request: Request
) -> list[int]:
    """Places the columns with known names, then fills up with the others from left to right."""
    placed: dict[int, int] = {}
    roles = sorted(known_roles(header)) if request.count >= len(ROLES) else []
    labels = [i for i in _label_columns(_columns(rows, len(header))) if plain(header[i]) == "label"]
    for role, name in enumerate(ROLES):
        rivals = [(rank, position) for other, rank, position in roles if other == role]
        rivals = [rival for rival in rivals if rival[1] not in labels] or rivals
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
            f"Add what is missing{', or check `separator`' * bool(request.separator)}.",
        )
    positions = [placed[i] if i in placed else others.pop(0) for i in range(request.count)]
    if partner := _passed_over(roles, positions[: len(ROLES)]):
        taken, left = header[positions[partner.role]], header[partner.position]
        request.warn(
            line,
            f"took {taken!r} for the {ROLES[partner.role]}, though {left!r} goes better with "
            f"{header[positions[2 - partner.role]]!r}. Choose with `columns`.",
        )
    return positions


def _passed_over(roles: list[Known], positions: list[int]) -> Known | None:
    """A name that pairs with one end and lost to a surer one, as `from` does in a table of mail
    with the columns `from`, `to` and `subject`."""
    ranks = {x.role: x.rank for x in roles if x.position in positions}
    ends = (x for x in roles if x.role != 1 and x.position not in positions)
    return next((x for x in ends if x.rank == ranks.get(2 - x.role)), None)


def _too_many_columns(
    line: int, cells: list[str], request: Request, rows: Sequence[list[str]] = ()
) -> DataError:
    columns = _columns(rows, len(cells))
    filled = [i for i, column in enumerate(columns) if column or not rows]
    found = f"expected {request.count} columns, but found {len(filled)}: {excerpt(cells)}."
    if len(filled) > request.count and len(rows) > 2 and _counts_up(columns[filled[0]]):
        filled = filled[1:]  # row numbers
    if len(filled) > request.count and (labels := _label_columns(columns)):
        label = labels[-1]
        wanted = [*[i for i in filled if i != label][: request.count], label]
        cure = keeping_true_rows(wanted, "", set(columns[label]), request)
        return request.error(line, f"{found} {cure}", label)
    wanted = filled[: request.count]
    return request.error(
        line,
        f"{found} Choose with `columns`, by name or as in columns={wanted}, or keep them all with "
        f"columns={len(cells)}.",
    )


def _columns(rows: Sequence[list[str]], width: int) -> list[list[str]]:
    """Returns the cells of each column that are not empty."""
    return [[row[i] for row in rows if i < len(row) and row[i]] for i in range(width)]


def _label_columns(columns: list[list[str]]) -> list[int]:
    return [i for i, column in enumerate(columns) if column and are_truth_values(column)]


def _counts_up(cells: list[str]) -> bool:
    counts = ([str(n) for n in range(start, start + len(cells))] for start in (0, 1))
    return len(cells) > 1 and cells in counts


def _is_rule(cells: list[str]) -> bool:
    return sum(map(bool, cells)) > 1 and all(map(_RULE.fullmatch, cells))


def _filled_width(cells: Sequence[str]) -> int:
    return max((index + 1 for index, cell in enumerate(cells) if cell), default=0)
