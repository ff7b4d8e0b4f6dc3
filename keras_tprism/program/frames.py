"""Reads a user's rows as the arguments of a goal."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from keras_tprism.errors import DataError
from keras_tprism.logic.columns import Column, Rows, as_frame, columns_of, row_name
from keras_tprism.logic.graph import EMPTY, Goal, Ints
from keras_tprism.logic.terms import ANY, Term, is_ground
from keras_tprism.logic.vocabulary import Vocabulary
from keras_tprism.program.roles import are_misplaced, columns_named, variables_of


def in_goal_order(goal: Goal, data: Rows) -> pd.DataFrame:
    """The rows with a column for each variable in turn: by name if they tell, else by position."""
    frame, variables = as_frame(data), variables_of(goal)
    if frame.shape == (0, 0):
        return frame.reindex(columns=goal.columns)
    if frame.shape[1] != len(variables):
        raise DataError(
            f"The goal {goal.text} takes {len(variables)} columns ({', '.join(variables)}), but "
            f"the data has {frame.shape[1]}: {list(frame.columns)[:8]}. Select the columns, as "
            "in frame[[...]], and pass labels and dense inputs apart from them."
        )
    named = columns_named(goal, frame.columns)
    if named is not None:
        return frame if named == sorted(named) else frame.iloc[:, np.argsort(named)]
    labels = [str(label) for label in frame.columns]
    if are_misplaced(goal, labels):
        first = f", which was adapted to {list(goal.headings)}" if goal.headings else ""
        warnings.warn(
            f"Columns are taken by position, so {labels} stand for {', '.join(variables)} of "
            f"{goal.text}{first}. If that is not meant, reorder them, or name them as the "
            "variables.",
            stacklevel=2,
        )
    return frame


def goal_columns(
    goal: Goal, data: Rows, blanks: bool = False
) -> tuple[pd.Index, dict[int, Column]]:
    """A frame's index, and its columns by slot. With `blanks`, a cell may be empty."""
    frame = in_goal_order(goal, data)
    columns = dict(zip(goal.columns, columns_of(frame, blanks), strict=True))
    for slot in goal.slots("label", "lookup") if blanks else ():
        column, name = columns[slot], goal.variables[slot]
        for code, value in enumerate(column.values):
            if value is ANY and goal.roles[slot] == "label":
                problem = f"the cell is empty, but {name} is a label, which cannot be summed over."
                raise column.error(code, f"{problem} Drop the row.")
            if isinstance(value, tuple) and not is_ground(value):
                problem = f"a part of the list is empty, but {name} takes the list as one symbol."
                raise column.error(code, f"{problem} Fill it, or leave the whole cell empty.")
    return frame.index, columns


def symbols_in(column: Column, blanks: bool) -> list[Term]:
    """The column's values, but for what stands for an empty cell."""
    return [x for x in column.values if x is not ANY] if blanks else column.values


def column_ids(
    column: Column,
    vocabulary: Vocabulary,
    bound: int | None,
    strict: bool,
    blanks: bool = False,
    hint: str = "",
) -> tuple[Ints, np.ndarray]:
    """Each row's id, and whether its symbol is known, which it must be if `strict`.

    `hint` ends the error for one that is not.
    """
    ids = vocabulary.ids(column.values, bound)
    known = ids >= 0
    if blanks:
        empty = np.array([x is ANY for x in column.values], bool)
        ids[empty], known[empty] = EMPTY, True
    if strict and not known.all():
        first = int(np.argmin(known))
        raise column.error(first, vocabulary.complaint(column.values[first], bound) + hint)
    return ids[column.codes], known[column.codes]


def unproved(
    goal: Goal, index: pd.Index, numbers: Ints, bad: np.ndarray, goals: list[str]
) -> DataError:
    """The error for the `bad` rows, each of which has one of the `goals` by its number."""
    positions = np.flatnonzero(bad)
    rows = [row_name(index, n) for n in positions[:10]]
    more = f" and {len(positions) - 10} more" if len(positions) > 10 else ""
    names = ", ".join(goal.variables[slot] for slot in goal.slots("structural"))
    value = goals[numbers[positions[0]]][1:-1]
    return DataError(
        f"The goal {goal.text} has no proof in row{'s' * (len(rows) > 1)} "
        f"{', '.join(map(repr, rows))}{more}. In the first, {names} = {value[:200]}. "
        'Drop these rows, or pass unproved="zero" to adapt and encode, for the value zero.',
        rows[0],
        None,
        value,
    )
