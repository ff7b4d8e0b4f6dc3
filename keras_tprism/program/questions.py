"""The answers of a goal with variables, of any predicate, over a program's own tensors."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from keras_tprism.equations.form import Equations, slot_axis
from keras_tprism.equations.join_order import obstacle
from keras_tprism.errors import DataError, ProgramError
from keras_tprism.logic import terms
from keras_tprism.logic.graph import Ints
from keras_tprism.logic.terms import Term
from keras_tprism.program.compiled import CompiledProgram
from keras_tprism.prolog import SearchResult

_MOST_JOINED_GOALS = 2**20  # Past this, it is better to search for those that have a proof.


@dataclass(frozen=True)
class Question:
    """An answer is a row of ids: a root of the equations, then a symbol for each shown lookup.

    Args:
        found: For each structural variable that is shown, its value at each root.
    """

    text: str
    equations: Equations
    found: Mapping[str, list[Term]]

    @classmethod
    def of(
        cls, program: CompiledProgram, text: str, shapes: Mapping[str, tuple[int, ...]]
    ) -> Question:
        spelled = program.spelled(text)
        if program.equations.graph.joins:
            with suppress(ProgramError, DataError):  # The search says what is wrong, if anything.
                answer = program.source.search(spelled, joins=True, answers=True)
                joined = cls._derived(program, text, answer, shapes)
                equations = joined.equations
                goals = math.prod(map(joined.count, equations.goal.slots("lookup")))
                if equations.graph.joins and not obstacle(equations) and goals < _MOST_JOINED_GOALS:
                    return joined
        return cls._derived(program, text, program.source.search(spelled, answers=True), shapes)

    @classmethod
    def _derived(
        cls,
        program: CompiledProgram,
        text: str,
        answer: SearchResult,
        shapes: Mapping[str, tuple[int, ...]],
    ) -> Question:
        goal = answer.goal
        if not (answer.roots >= 0).any():
            raise impossible(text, "it has no proof")
        for slot in filter(goal.shows, goal.slots("label")):
            raise DataError(
                f"The program never gives {goal.variables[slot]} of {text} a value, so its values "
                "cannot be listed. Write _ in its place."
            )
        equations = program.over_own_tensors(answer, shapes)
        if equations.missing:
            raise equations.missing
        if equations.root_kind and (indices := equations.root_kind.indices):
            raise DataError(
                f"An answer needs one number, but {text} has the free indices "
                f"[{','.join(indices)}]. Use layer.query, or pick an entry with tensor(onehot(K),"
                f"[{indices[-1]}])."
            )
        return cls(text, equations, answer.values)

    @property
    def lookups(self) -> list[int]:
        """Those that are shown."""
        goal = self.equations.goal
        return list(filter(goal.shows, goal.slots("lookup")))

    @property
    def shape(self) -> tuple[int, ...]:
        """How many ids each column of an answer has."""
        return (len(self.equations.roots), *map(self.count, self.lookups))

    def count(self, slot: int) -> int:
        """How many symbols a lookup has."""
        if not (count := self.equations.layout.bounds.get(slot_axis(slot))):
            name = self.equations.goal.variables[slot]
            raise DataError(f"In {self.text}, nothing gives {name} its symbols. Bind it.")
        return count

    def frame(self, ids: Ints) -> pd.DataFrame:
        """Some answers, with a column for each variable that is shown."""
        goal, vocabularies = self.equations.goal, self.equations.layout.vocabularies
        columns = {name: column(values).take(ids[:, 0]) for name, values in self.found.items()}
        for slot, own in zip(self.lookups, ids.T[1:], strict=True):
            symbols = vocabularies[slot_axis(slot)].names(self.count(slot))
            columns[goal.variables[slot]] = column(list(map(terms.as_cell, symbols))).take(own)
        index = pd.RangeIndex(len(ids))
        ordered = {x: columns[x].set_axis(index) for x in goal.variables if x in columns}
        return pd.DataFrame(ordered, index)


def column(cells: list[Term]) -> pd.Series:
    """Cells of the type that pandas would give them, unless that would change what they are."""
    series, types = pd.Series(np.fromiter(cells, object), dtype=object), set(map(type, cells))
    return series.infer_objects() if types in ({str}, {int}, {float}) else series


def impossible(text: str, cause: str) -> DataError:
    return DataError(
        f"The evidence in {text} has the probability zero: {cause}. Nothing can be concluded from "
        "it. Check its symbols, or write _ in place of one.",
        value=text,
    )
