"""Finds subject, relation and object among a goal's variables and a frame's labels."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

from keras_tprism.data.column_names import known_roles, role_order, role_positions
from keras_tprism.logic.graph import Goal
from keras_tprism.logic.vocabulary import Vocabulary

Order: TypeAlias = list[int]
Places: TypeAlias = dict[int, int]  # From a role, which is 0, 1 or 2, to its position.

# Among four columns, a name such as `T`, `Type` or `Start` is more often that of the fourth.
_SURE = ("s subj subject h head", "r rel relation p pred predicate", "o obj object tail")


class Triple(NamedTuple):
    """The positions of a goal's columns, by role. A goal of two columns has only its `ends`."""

    subject: int
    relation: int
    object: int

    @classmethod
    def of(cls, goal: Goal, symbols: Callable[[int], Vocabulary]) -> Triple:
        """In that order, unless the names of the variables tell another. Which two of the three
        share their `symbols`, given by slot, confirms a doubtful name or overrules all."""
        variables = variables_of(goal)
        plain = [0, 1, min(2, len(variables) - 1)]
        if (told := _told(variables)) and goal.slots("lookup") == goal.columns:
            own = list(map(symbols, goal.columns))
            for s, r, o in (told, plain):
                if own[s] is own[o] is not own[r]:
                    return cls(s, r, o)
        sure = len(_surely_named(variables)) == 3 or role_order(variables)
        return cls(*(told if told and sure else plain))

    @property
    def ends(self) -> list[int]:
        """The two that hold entities, from left to right."""
        return sorted([self.subject, self.object])

    @property
    def invertible(self) -> bool:
        """An inverse swaps the first column with the third."""
        return self.relation == 1 and max(self) <= 2


def variables_of(goal: Goal) -> list[str]:
    """The goal's variables that are columns of data."""
    return [goal.variables[slot] for slot in goal.columns]


def columns_named(goal: Goal, labels: Iterable[Hashable]) -> Order | None:
    """For each label, the goal's column that it names. None unless all name one, and each another.

    A label is a variable of the goal, in any case. Or it names a role as a file's header may,
    if the variables tell which of them has which role. Labels without a role take the columns left.
    """
    names, variables = [str(label) for label in labels], variables_of(goal)
    if (order := _by_name(names, variables)) is not None:
        return order
    told, places = _told(variables), _labelled(names, len(variables))
    if told is None or places is None:
        return None
    left = [n for n in range(len(variables)) if n not in told]
    others = [n for n in range(len(names)) if n not in places.values()]
    named = _by_name([names[n] for n in others], [variables[n] for n in left])
    columns = dict(zip(others, [left[n] for n in named] if named else left, strict=False))
    columns |= {position: told[role] for role, position in places.items()}
    return [columns[n] for n in range(len(names))] if len(columns) == len(names) else None


def with_headings(goal: Goal, labels: list[Hashable]) -> Goal:
    """The goal with these labels as its headings, if it has none and they are words of no role."""
    words = tuple(dict.fromkeys(x for x in labels if isinstance(x, str)))
    if goal.headings or len(words) < len(labels) or columns_named(goal, labels) is not None:
        return goal
    return replace(goal, headings=words)


def are_misplaced(goal: Goal, labels: list[str]) -> bool:
    """Whether labels that are taken by position name other columns of the goal, or other roles."""
    variables = variables_of(goal)
    for names in (variables, goal.headings):
        if any(x in names and x != own for x, own in zip(labels, names, strict=False)):
            return True
    ends, named = _surely_named(variables), role_positions(labels)
    if len(variables) == 2 and list(ends) == [0, 2]:
        named = named if named.keys() == ends.keys() else _surely_named(labels)
        return not named.items() <= ends.items()
    return role_order(labels) not in (None, [0, 1, 2])


def warn_of_roles(goal: Goal, triple: Triple, labels: list[str]) -> None:
    """Of columns that found their variables by role, where the program does not bear that out."""
    variables = variables_of(goal)
    told = _told(variables)
    if not told or told[1] == triple.relation or goal.slots("lookup") != goal.columns:
        return
    variable, label = variables[told[1]], labels[told[1]]
    if role_positions(labels).get(1) == told[1] and label.casefold() != variable.casefold():
        warnings.warn(
            f"By its name, {variable} of {goal.text} gets the column {label!r}. But training and "
            f"ranking take {variables[triple.relation]} for the relation. Call the variables S, R "
            "and O, to say which is which.",
            stacklevel=4,
        )


def _by_name(names: list[str], variables: list[str]) -> Order | None:
    for fold in (str, str.casefold):
        folded, wanted = list(map(fold, variables)), list(map(fold, names))
        if len(set(folded)) == len(folded) and len(set(wanted) & set(folded)) == len(names):
            return [folded.index(name) for name in wanted]
    return None


def _surely_named(names: list[str]) -> Places:
    """The roles that one name has beyond doubt. `T` is a tail only as a head's sole partner."""
    folded = [name.casefold() for name in names]
    found = [[n for n, name in enumerate(folded) if name in own.split()] for own in _SURE]
    objects = [x.position for x in known_roles(names) if x.role == 2]
    if [folded[n] for n in objects] == ["t"] and {"h", "head"} & set(folded):
        found[2] = objects
    return {role: places[0] for role, places in enumerate(found) if len(places) == 1}


def _told(variables: list[str]) -> Order | None:
    """The columns of subject, relation and object. `rel(X,R,Y)` tells them as `rel(H,T,R)` does."""
    if len(sure := _surely_named(variables)) == 3:
        return list(sure.values())
    first = variables[:3]
    if len(first) == 3 and list(named := role_positions(first)) == [1]:
        relation = 1 if known_roles(first[1:2]) else named[1]
        subject, object_ = (n for n in range(3) if n != relation)
        return [subject, relation, object_]
    return role_order(first)


def _labelled(names: list[str], count: int) -> Places | None:
    """The roles among the labels of a frame, for a goal of `count` columns. Queries lack one."""
    known = [x for x in known_roles(names) if names[x.position].casefold() != "t"]
    if count > 3 and any(x.role == 2 for x in known):  # Then `t` is no tail.
        names = ["" if name.casefold() == "t" else name for name in names]
    sure, every = _surely_named(names), role_positions(names)
    if len(sure) == 3 or (len(sure) == len(known) == 2 and len(names) == count - 1):
        return sure
    if len(names) < 3:
        return every if len(every) == len(names) else None
    first = role_order(names[:3])
    if first != [0, 1, 2] and len(every) == 3:
        return every
    return dict(enumerate(first)) if first else None
