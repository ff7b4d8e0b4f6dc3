"""Reads a user's rows as the arguments of a goal."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from keras_tprism.data.column_names import known_roles, role_order, role_positions
from keras_tprism.errors import DataError
from keras_tprism.logic.columns import Column, Rows, as_frame, columns_of, row_name
from keras_tprism.logic.graph import EMPTY, Goal, Ints
from keras_tprism.logic.terms import ANY, Term, is_ground
from keras_tprism.logic.vocabulary import Vocabulary

Order: TypeAlias = list[int]


class Triple(NamedTuple):
    """The positions of a goal's columns, by role. A goal of two columns has only its `ends`."""

    subject: int
    relation: int
    object: int

    @property
    def ends(self) -> list[int]:
        """The two that hold entities, from left to right."""
        return sorted([self.subject, self.object])

    @property
    def invertible(self) -> bool:
        """An inverse swaps the first column with the third."""
        return self.relation == 1


def variables_of(goal: Goal) -> list[str]:
    """The goal's variables that are columns of data."""
    return [goal.variables[slot] for slot in goal.columns]


def columns_named(goal: Goal, labels: Iterable[Hashable]) -> Order | None:
    """For each label, the goal's column that it names. None unless all name one, and each another.

    A label is a variable of the goal, in any case. Or it names a role as a file's header may,
    if the variables tell which of them has which role.
    """
    names, variables = [str(label) for label in labels], variables_of(goal)
    for fold in (str, str.casefold):
        folded, wanted = list(map(fold, variables)), list(map(fold, names))
        if len(set(folded)) == len(folded) and len(set(wanted) & set(folded)) == len(names):
            return [folded.index(name) for name in wanted]
    places, roles = roles_told(variables[:3]), _roles_named(names[:3])
    if places is None or roles is None:
        return None
    return [places[role] for role in roles] + list(range(3, len(names)))


def roles_told(variables: list[str]) -> Order | None:
    """The columns of subject, relation and object. `rel(X,R,Y)` tells them as `rel(H,T,R)` does."""
    if len(variables) == 3 and list(named := role_positions(variables)) == [1]:
        relation = 1 if known_roles(variables[1:2]) else named[1]
        first, second = (n for n in range(3) if n != relation)
        return [first, relation, second]
    return role_order(variables)


def _roles_named(names: list[str]) -> Order | None:
    if len(names) == 3:
        order = role_order(names)
        return order and [order.index(n) for n in range(3)]
    roles = [known.role for known in known_roles(names)]
    return roles if len(set(roles)) == len(names) else None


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
    misplaced = any(x in variables and x != own for x, own in zip(labels, variables, strict=True))
    if misplaced or role_order(labels) not in (None, [0, 1, 2]):
        warnings.warn(
            f"Columns are taken by position, so {labels} stand for {', '.join(variables)} of "
            f"{goal.text}. If that is not meant, reorder them, or name them as the variables.",
            stacklevel=2,
        )
    return frame


def warn_of_roles(goal: Goal, triple: Triple, columns: Iterable[Column]) -> None:
    """Of columns that found their variables by role, where the program does not bear that out."""
    variables, labels = variables_of(goal), [str(column.name) for column in columns]
    told = roles_told(variables)
    if not told or told[1] == triple.relation or goal.slots("lookup") != goal.columns:
        return
    variable, label = variables[told[1]], labels[told[1]]
    if role_order(labels) == told and label.casefold() != variable.casefold():
        warnings.warn(
            f"By its name, {variable} of {goal.text} gets the column {label!r}. But training and "
            f"ranking take {variables[triple.relation]} for the relation. Call the variables S, R "
            "and O, to say which is which.",
            stacklevel=4,
        )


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
