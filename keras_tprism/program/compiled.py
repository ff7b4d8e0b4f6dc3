"""A program with its goal, searched and derived: all of a layer that is not Keras."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from keras_tprism.equations.derive import (
    FORGOTTEN_ADAPT,
    Known,
    derive,
    derive_in_order,
    why_no_symbols,
)
from keras_tprism.equations.form import (
    Declarations,
    Equations,
    Layout,
    Tensor,
    slot_axis,
)
from keras_tprism.equations.join_order import obstacle
from keras_tprism.equations.symbols import UnknownKey
from keras_tprism.errors import DataError, ProgramError
from keras_tprism.logic import terms
from keras_tprism.logic.columns import Column, Frames, Rows, row_name, streamed
from keras_tprism.logic.graph import EMPTY, Goal, Graph, Ints, Role
from keras_tprism.logic.terms import Struct, Term
from keras_tprism.logic.vocabulary import Vocabulary, inverse
from keras_tprism.program.frames import column_ids, goal_columns, symbols_in, unproved
from keras_tprism.program.goal_codes import with_codes
from keras_tprism.program.respelling import goal_arguments, goal_texts, query_text
from keras_tprism.program.roles import Triple, warn_of_roles, with_headings
from keras_tprism.prolog import SearchResult, Source
from keras_tprism.prolog.replies import Replied

Shapes = Mapping[int, tuple[int | None, ...]]


@dataclass(frozen=True, eq=False)
class CompiledProgram:
    """Immutable, so a step that fails leaves the layer as it was.

    Args:
        asked: The goal as the user gave it, or None for the default.
        goals: For each distinct value of the structural arguments, its place in `equations.roots`.
        codes: By that place, what stands for the goal in encoded rows.
        inputs: The dense inputs' shapes, once they are known.
        weights: Whether the layer has made weights for `equations.layout`.
        fallback: Why its facts are searched by Prolog and not joined, if they are.
        reads_facts: Whether Prolog read facts to find the graph.
        widest: The sizes up to which `tp.train` may widen indices. They are not saved.
    """

    source: Source
    asked: str | None
    declarations: Declarations
    equations: Equations
    outline: tuple[Replied, ...] = ()
    goals: dict[str, int] = field(default_factory=dict)
    inputs: Shapes = field(default_factory=dict)
    weights: bool = False
    codes: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    fallback: str | None = None
    reads_facts: bool = True
    widest: Mapping[str, int] = field(default_factory=dict)

    @property
    def goal(self) -> Goal:
        return self.equations.goal

    @property
    def layout(self) -> Layout:
        return self.equations.layout

    def slot_of(self, variable: str, *roles: Role) -> int:
        """The slot of a goal variable that must have one of these roles."""
        slots = {self.goal.variables[slot]: slot for slot in self.goal.slots(*roles)}
        if variable not in slots:
            raise DataError(
                f"Expected a {' or '.join(roles)} variable of {self.goal.text}: one of "
                f"{list(slots)}. Received: {variable!r}"
            )
        return slots[variable]

    def vocabulary(self, slot: int) -> tuple[Vocabulary, int | None]:
        """A column's vocabulary, and the number of its ids if that is bounded."""
        axis = slot_axis(slot)
        return self.layout.vocabularies[axis], self.layout.bounds.get(axis)

    @property
    def output_shape(self) -> tuple[int | None, ...]:
        """Of one row, as far as it is known."""
        kind = self.equations.root_kind
        if kind is not None:
            return tuple(map(self.layout.sizes.get, kind.axes)) or (1,)
        if self.goal.sketch is None:
            return (None,)
        return tuple(map(self.declarations.ranges.get, self.goal.sketch)) or (1,)

    def tables_by(self, slot: int) -> list[Tensor]:
        """The tables whose rows are the symbols of a column."""
        symbols, vocabularies = self.vocabulary(slot)[0], self.layout.vocabularies
        tables = [tensor for tensor in self.layout.tensors.values() if tensor.keys]
        return [table for table in tables if vocabularies.get(table.axes[0]) is symbols]

    def weights_by(self, vocabulary: Vocabulary) -> list[Tensor]:
        """The weights that have an axis for the symbols of a vocabulary."""
        layout = self.layout
        weights = (tensor for tensor in layout.tensors.values() if not tensor.constant)
        return [x for x in weights if any(layout.vocabularies.get(a) is vocabulary for a in x.axes)]

    @property
    def triple(self) -> Triple:
        """The columns of subject, relation and object."""
        return Triple.of(self.goal, lambda slot: self.vocabulary(slot)[0])

    def without_inverses(self, slot: int) -> list[Term] | None:
        """A column's own symbols, if it has the inverses of relations too."""
        symbols = self.vocabulary(slot)[0]
        if not self.declarations.inverse or symbols is not self.vocabulary(self.goal.columns[1])[0]:
            return None
        return [x for x in symbols.symbols or () if not isinstance(x, Struct)]

    def inverse_ids(self) -> Ints:
        """For each relation's id, that of its inverse."""
        relations = self.vocabulary(self.goal.columns[1])[0]
        return relations.ids([inverse(symbol) for symbol in relations.symbols or ()])

    def derived(
        self,
        grow: bool,
        data: Mapping[str, Sequence[Term]] | None = None,
        searched: tuple[Graph, Ints] | None = None,
    ) -> CompiledProgram:
        graph, roots = searched or (self.equations.graph, self.equations.roots)
        known = Known(self.layout, self.weights, grow, data or {}, self.inputs)
        declarations, equations = derive_in_order(self.goal, graph, roots, self.declarations, known)
        return replace(self, declarations=declarations, equations=equations)

    def having_met(self, texts: Sequence[str]) -> CompiledProgram:
        """This, with other goals in place of its own. The roots must come to follow their order."""
        goals = {text: number for number, text in enumerate(texts)}
        return replace(self, goals=goals, codes=with_codes(self.codes[:0], texts))

    def adapted(
        self, frames: Sequence[Frames], zeros: bool, blanks: bool = False
    ) -> CompiledProgram:
        """This, with the symbols and goals of the frames. Of a stream, only those are kept."""
        tables, pool, summed = [], dict[Term, Term](), set[int]()
        met: dict[int, set[Term]] = {slot: set() for slot in self.goal.slots("lookup", "label")}
        goal = self.goal
        for frame in frames:
            is_stream = isinstance(frame, Iterator)
            for chunk in streamed(frame):
                index, columns = goal_columns(goal, chunk, blanks)
                goal = with_headings(goal, [x.name for x in columns.values()])
                for slot, symbols in met.items():
                    values = symbols_in(columns[slot], blanks)
                    summed.update([slot] if len(values) < len(columns[slot].values) else ())
                    symbols.update(map(pool.setdefault, values, values) if is_stream else values)
                if not is_stream or self.goal.slots("structural"):
                    tables.append((index, columns))
        slots = list(met)
        data = {slot_axis(slot): list(met.pop(slot)) for slot in slots}
        pool.clear()
        after = self._for(goal)._with_goals(tables, zeros, grow=True, data=data)[0]
        for _, columns in tables:
            warn_of_roles(self.goal, after.triple, [str(x.name) for x in columns.values()])
            for slot in slots:
                vocabulary, bound = after.vocabulary(slot)
                if vocabulary.count == 0 and slot in summed:
                    raise DataError(
                        f"Every cell of {self.goal.variables[slot]} is empty, so there is nothing "
                        "to sum over. Add rows that have its symbols, or pass vocabularies=."
                    )
                column_ids(columns[slot], vocabulary, bound, True, blanks)
        return after._summing(summed)

    def _summing(self, slots: Iterable[int]) -> CompiledProgram:
        """This, for rows that may leave these lookups empty too."""
        summed = tuple(sorted({*self.goal.summed, *slots}))
        if summed == self.goal.summed:
            return self
        if self.declarations.inverse or self.declarations.hide:
            raise DataError(
                f"A cell of {self.goal.variables[summed[0]]} is empty, but with inverse= or hide= "
                "each row must be a whole fact. To sum over a variable, use layer.answers."
            )
        return self._for(replace(self.goal, summed=summed))

    def _for(self, goal: Goal) -> CompiledProgram:
        return replace(self, equations=replace(self.equations, goal=goal))

    def accepting(self, data: Rows, blanks: bool = False) -> CompiledProgram:
        """This, with any new symbols that only facts are asked about. Those facts do not hold."""
        if not self.equations.graph.joins:
            return self
        columns, new = goal_columns(self.goal, data, blanks)[1], {}
        for slot in self.goal.slots("lookup"):
            vocabulary, symbols = self.vocabulary(slot)[0], symbols_in(columns[slot], blanks)
            if not self.weights_by(vocabulary) and vocabulary.extended(symbols) is not vocabulary:
                new[slot_axis(slot)] = symbols
        return self.derived(True, new) if new else self

    def encoded(
        self, data: Rows, zeros: bool, strict: bool = True, blanks: bool = False
    ) -> tuple[CompiledProgram, NDArray[np.int32], NDArray[np.bool_]]:
        """This with any new goals, the rows as ids, and which rows have only known symbols.

        Structural columns all hold the goal's code as a negative number. Small natural numbers
        that were never encoded are then refused, and not taken for goals.
        """
        index, columns = goal_columns(self.goal, data, blanks)
        ids = np.zeros((len(index), len(columns)), np.int32)
        known = np.ones(len(index), bool)
        for n, slot in enumerate(self.goal.columns):
            if self.goal.roles[slot] != "structural" and len(self.equations.roots):
                ids[:, n], found = self._ids(slot, columns[slot], strict, blanks)
                known &= found
        empty = compress(self.goal.columns, (ids[known] == EMPTY).any(axis=0)) if blanks else ()
        if not self.goal.slots("structural") or not len(index):
            return self._summing(empty), ids, known
        if not len(self.equations.roots):  # Without adapt, only a program that learns nothing runs.
            try:
                after = self._with_goals([(index, columns)], zeros, grow=False)[0]
            except DataError as error:
                raise DataError(f"{FORGOTTEN_ADAPT} ({error})") from error
            return after.encoded(data, zeros, strict, blanks)
        after, (numbers,) = self._with_goals([(index, columns)], zeros, grow=False)
        for n, slot in enumerate(self.goal.columns):
            if self.goal.roles[slot] == "structural":
                ids[:, n] = -1 - after.codes[numbers]
        return after._summing(empty), ids, known

    def _ids(
        self, slot: int, column: Column, strict: bool, blanks: bool
    ) -> tuple[Ints, NDArray[np.bool_]]:
        vocabulary, bound = self.vocabulary(slot)
        if vocabulary.count == 0 and column.values:
            raise DataError(why_no_symbols(self.declarations, self.weights))
        names, hint = list(self.equations.facts), ""
        if names and vocabulary.symbols and not self.weights_by(vocabulary):
            hint = f" For the entities of another graph, call layer.set_facts({names[0]!r}, frame)."
        return column_ids(column, vocabulary, bound, strict, blanks, hint)

    def _with_goals(
        self,
        tables: list[tuple[pd.Index, dict[int, Column]]],
        zeros: bool,
        grow: bool,
        data: Mapping[str, Sequence[Term]] | None = None,
    ) -> tuple[CompiledProgram, list[Ints]]:
        """Searches for the goals that are new. Also returns the number of each row's goal."""
        structural, goals, numbers = self.goal.slots("structural"), dict(self.goals), []
        for _, columns in tables if structural else ():
            texts, rows = goal_texts(self.source, self.goal, self.asked, columns, goals)
            distinct = [goals.setdefault(text, len(goals)) for text in texts]
            numbers.append(np.array(distinct, np.int64)[rows])
        graph, roots = self.equations.graph, self.equations.roots
        if new := list(goals)[len(self.goals) :]:
            answer = self.source.search(self.asked, new)
            roots = np.append(roots, np.where(answer.roots < 0, -1, answer.roots + graph.size))
            graph = graph.extended(answer.graph)
        for (index, _), own in zip(tables, numbers, strict=False):
            if not zeros and (roots[own] < 0).any():
                raise unproved(self.goal, index, own, roots[own] < 0, list(goals))
        if not new and not grow:
            return self, numbers
        after = replace(self, goals=goals, codes=with_codes(self.codes, new))
        try:
            return after.derived(grow, data, (graph, roots)), numbers
        except UnknownKey as error:
            needs = np.append(graph.above(error.nodes), False)
            for (index, _), own in zip(tables, numbers, strict=False):
                if needs[roots[own]].any():
                    row = row_name(index, int(np.argmax(needs[roots[own]])))
                    raise DataError(f"Row {row!r}: {error}", row, None, error.value) from None
            raise

    def arguments(self, text: str) -> dict[int, Term] | None:
        """By slot, what a goal's text puts for each variable; None if it is some other goal."""
        found: dict[str, Term] = {}
        try:
            if not terms.match(terms.parse(self.goal.text), terms.parse(text), found):
                return None
        except (ValueError, RecursionError):
            return None
        if "_" in found:
            return None
        values = {slot: found[name] for slot, name in enumerate(self.goal.variables)}
        for slot in self.goal.slots("lookup", "label"):
            values[slot] = self.vocabulary(slot)[0].spelled(values[slot])
        return values | goal_arguments(self.source, self.goal, self.asked, values, self.goals)

    def goal_of(self, row: np.ndarray) -> str:
        """The text of the goal that an encoded row stands for."""
        goal = self.goal
        ids, values = dict(zip(goal.columns, map(int, row), strict=False)), {}
        for slot in goal.slots("lookup", "label"):
            symbols, n = self.vocabulary(slot)[0].symbols, ids[slot]
            values[slot] = terms.ANY if n == EMPTY else n if symbols is None else symbols[n]
        if structural := goal.slots("structural"):
            number = int(np.argmax(self.codes == -1 - ids[structural[0]]))
            own = terms.parts(terms.parse(list(self.goals)[number]))
            values.update(zip(structural, own, strict=True))
        return self._with_values(values)

    def _with_values(self, values: Mapping[int, Term]) -> str:
        named = {terms.Var(self.goal.variables[slot]): value for slot, value in values.items()}
        return terms.show(terms.substitute(terms.parse(self.goal.text), named))

    def spelled(self, text: str) -> str:
        """A goal of any predicate, with its arguments in the forms in which rows have them."""
        values = self.arguments(text)
        return self._with_values(values) if values else query_text(self.source, text)

    def ground(self, text: str, shapes: Mapping[str, tuple[int, ...]], labels: bool) -> Equations:
        """The equations of one goal of any predicate, over this layer's tensors."""
        text = self.spelled(text)
        if self.equations.graph.joins and not labels:
            with suppress(ProgramError, DataError):  # The search says what is wrong, if anything.
                equations = self._ground(self.source.search(text, joins=True), text, shapes)
                if equations.graph.joins and not obstacle(equations):
                    return equations
        return self._ground(self.source.search(text, labels=labels), text, shapes)

    def _ground(
        self, answer: SearchResult, text: str, shapes: Mapping[str, tuple[int, ...]]
    ) -> Equations:
        for name, role in zip(answer.goal.variables, answer.goal.roles, strict=True):
            if role in ("lookup", "structural"):
                raise DataError(
                    f"The goal {text} is not ground: {name} is a variable. Put a symbol in quotes "
                    f"if it starts with a capital or an underscore, as in '{name}'. To list or "
                    "sum a variable's values, call layer.answers."
                )
        return self.over_own_tensors(answer, shapes)

    def over_own_tensors(
        self, answer: SearchResult, shapes: Mapping[str, tuple[int, ...]]
    ) -> Equations:
        """The equations of another goal. `shapes` are those of its dense inputs, by variable."""
        names = {slot: answer.goal.variables[slot] for slot in answer.goal.slots("dense")}
        for name in (name for name in names.values() if name not in shapes):
            raise DataError(f"{name} is a dense input. Pass its array, as in {name}=array.")
        inputs = {slot: shapes[name] for slot, name in names.items()}
        unread = self.declarations.constants.keys() - self.layout.tensors.keys()
        declared = {name: x for name, x in self.declarations.declared.items() if name in unread}
        declarations = replace(
            self.declarations, declared=declared, inverse=False, hide=None, inverted=()
        )
        own = set(map(slot_axis, self.goal.columns))  # The other goal's slots are other variables.
        vocabularies = {x: v for x, v in self.layout.vocabularies.items() if x not in own}
        known = Known(replace(self.layout, vocabularies=vocabularies), True, False, {}, inputs)
        return derive(answer.goal, answer.graph, answer.roots, declarations, known)
