"""Reads a user's rows as the arguments of a goal."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from keras_tprism.equations.derive import FORGOTTEN_ADAPT
from keras_tprism.errors import DataError
from keras_tprism.logic.columns import Column, Rows, as_frame, columns_of, row_name
from keras_tprism.logic.graph import Goal, Ints
from keras_tprism.logic.vocabulary import Vocabulary

_USUAL_VARIABLES = {"subject": "S", "relation": "R", "object": "O"}


def goal_columns(goal: Goal, data: Rows) -> tuple[pd.Index, dict[int, Column]]:
    """A frame's index, and its columns by slot."""
    frame, slots = as_frame(data), goal.columns
    if frame.shape[1] != len(slots) and frame.shape != (0, 0):
        names = ", ".join(goal.variables[slot] for slot in slots)
        raise DataError(
            f"The goal {goal.text} takes {len(slots)} columns ({names}), by position, but "
            f"the data has {frame.shape[1]}: {list(frame.columns)[:8]}. Select the columns, as "
            "in frame[[...]], and pass labels and dense inputs apart from them."
        )
    variables = [goal.variables[slot] for slot in slots]
    named = [_USUAL_VARIABLES.get(name, name) for name in map(str, frame.columns)]
    if named != variables and sorted(named) == sorted(variables):
        warnings.warn(
            f"Columns are taken by position, so {list(frame.columns)} stand for "
            f"{', '.join(variables)}. If that is not meant, reorder them.",
            stacklevel=2,
        )
    frame = frame.reindex(columns=slots) if frame.shape == (0, 0) else frame
    return frame.index, dict(zip(slots, columns_of(frame), strict=True))


def column_ids(column: Column, vocabulary: Vocabulary, bound: int | None, strict: bool) -> Ints:
    """Each row's id. An unknown symbol is an error if `strict`, and else -1."""
    if vocabulary.count == 0 and column.values:
        raise DataError(FORGOTTEN_ADAPT)
    ids = vocabulary.ids(column.values, bound)
    if strict and (ids < 0).any():
        first = int(np.argmax(ids < 0))
        raise column.error(first, vocabulary.complaint(column.values[first], bound))
    return ids[column.codes]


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
        'Drop these rows, or pass unproved="zero" to give them the value zero.',
        rows[0],
        None,
        value,
    )
