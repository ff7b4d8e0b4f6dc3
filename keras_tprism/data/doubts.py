"""Warns when the facts that were read from a table suggest that it was misread."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import filterfalse

from keras_tprism.data.column_names import plain, role_positions
from keras_tprism.data.layout import FALSE, TRUE, Layout, are_truth_values
from keras_tprism.data.request import ROLES, Chunk, Request, excerpt

Columns = list[list[str]]

NUMBER = re.compile(r"[-+]?\d+(\.\d+)?([eE][-+]?\d+)?")
WORDS = re.compile(r"[?:_#]*[^\W\d_][\w .:()\[\]?-]*")
HEADER_OR_FACT = "Pass header=True if it is a header, or header=False if it is a fact."

JUDGED_ROWS = 20_000
_FEWEST_ROWS = 4
_OPENED = re.compile(r"""[(\[{<\u201c\u2018\uff08]|[bu]?['"]""")
_UNCLOSED = re.compile(r""".*(\([^)]*|\[[^\]]*|\{[^}]*)|<[^>]*|'[^']*|"[^"]*""")
_QUOTED_COMMA = re.compile(r'"[^",]*,[^"]*"')
_TERMINATED = re.compile(r"\S+[.,;]")
_USUAL_FORMS = {0xA0: " "} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}  # full width
_CODE = re.compile(r"[\d/]")


def doubted(chunks: Iterable[Chunk], layout: Layout) -> Iterator[Chunk]:
    """Passes a table's chunks on, and judges its first rows and the columns that are left out."""
    columns: Columns = [[] for _ in layout.names]
    for chunk in chunks:
        if room := JUDGED_ROWS - len(columns[0]):
            for column, cells in zip(columns, chunk.values(), strict=True):
                column += cells[:room]
            if len(columns[0]) == JUDGED_ROWS:
                _judge(columns, layout)
        yield chunk
    if 0 < len(columns[0]) < JUDGED_ROWS:
        _judge(columns, layout)
    for position, values in layout.flags.items():
        if layout.header and any(value.lower() in FALSE for value in values):
            title, request = layout.header[position], layout.request
            wanted = _as_argument([*layout.positions, position], layout)
            cure = keeping_true_rows(wanted, title, values, request)
            request.warn(layout.first_line, f"every row is read as a true fact. {cure}")


def keeping_true_rows(
    columns: Sequence[str | int], title: str, values: set[str], request: Request
) -> str:
    """Says how to keep the rows that the last of these columns marks as true."""
    shown = sorted(filter(None, values))
    true = next((value for value in shown if value.lower() in TRUE), "1")
    titles = [""] * request.count + [title]
    name = replace(request, columns=len(titles)).result_names(titles)[-1]
    return (
        f"The column {title or columns[-1]!r} holds only {' and '.join(shown)}, so it may mark "
        f"rows as false. To keep the true ones, read with columns={list(columns)} and take "
        f"frame[frame[{name!r}] == {true!r}]. To keep all, pass columns={list(columns[:-1])}."
    )


def _judge(columns: Columns, layout: Layout) -> None:
    request = layout.request
    if layout.header is None and request.header is None and _first_row_stands_out(columns):
        first = excerpt([column[0] for column in columns])
        message = f"{first} is read as a fact, but is unlike the rest. {HEADER_OR_FACT}"
        request.warn(layout.first_line, message)
        columns = [column[1:] for column in columns]
    if twins := _look_alikes(columns):
        message = f"{twins[0]!a} and {twins[1]!a} look alike, but are read as two names."
        request.warn(0, f"{message} If they are one, spell it one way throughout.")
    if request.separator == "\t" and request.quoted is None and (name := _excel_quoted(columns)):
        cure = "Pass quoted=True to remove them, or quoted=False to keep them."
        request.warn(0, f"names with a comma, such as {name}, are read with their quotes. {cure}")
    if request.chosen or not columns[0]:
        return
    doubt = _stray_syntax(columns, layout)
    if request.count == len(ROLES):
        doubt = doubt or _no_relation(columns, layout) or _misplaced_relation(columns, layout)
    if doubt:
        as_read = _as_argument(layout.positions, layout)
        request.warn(layout.first_line, f"{doubt} If it is right as read, pass columns={as_read}.")


def _first_row_stands_out(columns: Columns) -> bool:
    """Whether the first row's cells occur nowhere else, and their columns make that unlikely."""
    first, rest = [column[0] for column in columns], [column[1:] for column in columns]
    if first == [str(n) for n in range(max(len(first), 3))]:  # what pandas calls unnamed columns
        return True
    if len(rest[0]) >= _FEWEST_ROWS and all(map(WORDS.fullmatch, first)):
        numbers = (all(map(NUMBER.fullmatch, column)) for column in rest[:-1])
        if any(numbers):  # a last column of numbers may hold an attribute's values
            return True
    if any(cell in column for cell in first for column in rest):
        return False
    if len(role_positions(first)) > 1:
        return True
    if len(rest[0]) < _FEWEST_ROWS or not all(map(WORDS.fullmatch, first)):
        return False
    for cell, column in zip(first, rest, strict=True):
        if not _CODE.search(cell) and all(map(_CODE.search, column)):
            return True  # a word above ids
        # The share of values that occur once estimates the chance that a row has a new one.
        if 100 * list(Counter(column).values()).count(1) <= len(column):
            return True
    return False


def _look_alikes(columns: Columns) -> tuple[str, str] | None:
    """Two names that differ only in how a character is encoded, or two relations only in case."""
    names: set[str] = set().union(*columns)
    for name in sorted(filterfalse(str.isascii, names)):
        usual = unicodedata.normalize("NFC", name).translate(_USUAL_FORMS)
        if usual != name and usual in names:
            return usual, name
    if len(columns) >= len(ROLES):
        relations: dict[str, str] = {}
        for name in dict.fromkeys(columns[1]):
            if len(name) > 2 and relations.setdefault(name.lower(), name) != name:
                return relations[name.lower()], name
    return None


def _excel_quoted(columns: Columns) -> str | None:
    """A name in quotes, if just those with a comma have any. Excel writes them so between tabs."""
    names = [name for name in set().union(*columns) if "," in name or name[0] == '"']
    return min(names) if names and all(map(_QUOTED_COMMA.fullmatch, names)) else None


def _stray_syntax(columns: Columns, layout: Layout) -> str | None:
    """Brackets, quotes or full stops that belong to the file's syntax, and not to the names."""
    if layout.request.separator is None or layout.request.quoted is False or len(columns[0]) < 2:
        return None
    if all(all(map(_OPENED.match, column)) for column in columns):
        sign = "name begins with a bracket or a quote"
    elif all(map(_UNCLOSED.fullmatch, columns[0])):
        sign = f"{layout.names[0]} has a bracket or a quote that it does not close"
    elif len(columns[0]) >= _FEWEST_ROWS and all(map(_TERMINATED.fullmatch, columns[-1])):
        sign = f"{layout.names[-1]} ends in punctuation"
    else:
        return None
    return (
        f"every {sign}, as in {excerpt([column[0] for column in columns])}. If that is no part of "
        "the names, remove it, or name the file's real format with `format`."
    )


def _no_relation(columns: Columns, layout: Layout) -> str | None:
    """Pairs with a label or a weight, which is read as the relation or the object."""
    subjects, relations, objects = map(set, columns)
    titles = [layout.header[i] for i in layout.positions] if layout.header else []
    named = role_positions(titles)
    if 0 in named and 2 in named and (1 not in named or plain(titles[1]) == "label"):
        labels = are_truth_values(relations) and len(relations) > 1
        if labels or (1 not in named and all(map(NUMBER.fullmatch, relations))):
            return (
                f"the column {titles[1]!r} is read as the relation, but holds labels or numbers "
                f"such as {columns[1][0]}. If it marks the true rows, keep only those."
            )
    ids = all(map(str.isdecimal, subjects)) and objects <= {"0", "1"}
    if 1 in named or ids or len(objects) < 2 or not are_truth_values(objects):
        return None
    if len(columns[1]) >= _FEWEST_ROWS and (
        subjects & relations or 2 * len(relations) > len(columns[1])
    ):
        return (
            f"the last column is read as the object, but holds only {' and '.join(sorted(objects))}"
            ". If it marks the true rows, keep only those. If it is the relation, pass "
            f"columns={_as_argument([layout.positions[i] for i in (0, 2, 1)], layout)}."
        )
    return None


def _misplaced_relation(columns: Columns, layout: Layout) -> str | None:
    if layout.header and 1 in role_positions([layout.header[i] for i in layout.positions]):
        return None
    if doubt := misplaced_relation(columns, titled=layout.header is not None):
        order, sign = doubt
        better = _as_argument([layout.positions[index] for index in order], layout)
        return f"{sign} If so, pass columns={better}."
    return None


def misplaced_relation(columns: Columns, titled: bool = True) -> tuple[Sequence[int], str] | None:
    """If a first or last column has few values, beside two that share theirs: the likely order of
    the three, and a sentence on the sign of it. Columns without titles are doubted sooner."""
    values, rows = [set(column) for column in columns], len(columns[0])
    ids = all(all(map(str.isdecimal, distinct)) for distinct in values)
    as_read = _overlap(values[0], values[2])
    for place, order in (("last", (0, 2, 1)), ("first", (1, 0, 2))):
        heads, relations, tails = (values[index] for index in order)
        shared = _overlap(heads, tails)
        few = 2 * len(relations) <= min(len(values[1]), rows)
        if ids:  # entities and relations are numbered alike, so they overlap by chance
            few = few and place == "last" and len(relations) < len(heads)
            likely = few or shared > max(2 * as_read, 0.5)
        else:
            likely = shared > max(2 * as_read, 0.02) and (few or shared > 0.25)
        if place == "last" and not titled and len(heads) > len(relations):
            likely = likely or (not as_read and 10 * len(relations) <= len(tails))
        if likely and rows >= _FEWEST_ROWS and len(relations) < rows:
            return order, (
                f"the {place} column looks like the relation: it has {len(relations):,} distinct "
                f"values, and the second, which is read as the relation, has {len(values[1]):,}."
            )
    return None


def _overlap(one: set[str], other: set[str]) -> float:
    shared = len(one & other)
    return shared / (len(one) + len(other) - shared)


def _as_argument(positions: list[int], layout: Layout) -> Sequence[str | int]:
    """Returns the value of `columns` that picks these positions."""
    if layout.header is None or layout.request.separator is not None:
        return positions
    names = [layout.header[position] for position in positions]  # keys have no evident order
    return names if len(set(filter(None, names))) == len(names) else positions
