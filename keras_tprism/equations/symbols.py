"""Gives each set of axes its vocabulary, and turns the graph's ground keys into ids."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np

from keras_tprism.equations.axes import Axes
from keras_tprism.equations.form import (
    Declarations,
    Factor,
    Kind,
    Layout,
    Product,
    fact_axis,
    slot_axis,
)
from keras_tprism.equations.label_order import LabelOrder
from keras_tprism.equations.naming import Naming
from keras_tprism.errors import DataError, ProgramError
from keras_tprism.logic import terms
from keras_tprism.logic.graph import Goal, Graph, Ints
from keras_tprism.logic.spelling import with_numbers
from keras_tprism.logic.terms import Struct, Term
from keras_tprism.logic.vocabulary import Vocabulary, is_whole

_PLACEHOLDERS = ("$local", "$parameter")  # Their numbers hold for one search only.


def _needs_rows(factor: Factor) -> bool:
    """Whether its ground keys must have ids. Elsewhere one without just never matches."""
    return factor.has_value or (factor.kind, factor.source) == ("test", "same")


def _in_three_forms(number: Term) -> tuple[float, float, float]:
    """A scalar, its mantissa and its power of two. One beyond a float comes as `exp(X)`."""
    match number:
        case Struct("exp", (float(exponent),)):
            power, rest = divmod(exponent / math.log(2), 1)
            return math.inf if exponent > 0 else 0.0, 2**rest, power
    assert isinstance(number, int | float)
    return number, *math.frexp(number)


class UnknownKey(DataError):
    """A ground key has no row. `nodes` are those of the graph that use it."""

    nodes: Ints


class Symbols:
    """Attributes: `vocabularies`, by axis."""

    def __init__(self, graph: Graph, naming: Naming, kinds: Sequence[Kind], axes: Axes) -> None:
        self._graph, self._naming, self._axes = graph, naming, axes
        self._products = [product for kind in kinds for product in kind.products]
        self.vocabularies: dict[str, Vocabulary] = {}
        tensors = naming.tensors.values()
        self._rows = {a for t in tensors if not t.constant for a in t.axes[: t.keys]}
        self._constant = {axis for t in tensors if t.constant for axis in t.axes}
        self._keyed = {a for p in self._products for f in p.factors for a in f.key_axes if a}
        self._joined = {f.name for p in self._products for f in p.factors if f.kind == "fact"}

    def has_symbols(self, axis: str) -> bool:
        """Whether keys choose along this axis."""
        return not self._axes.space(axis).isdisjoint(self._keyed | self._rows)

    def learn(
        self,
        goal: Goal,
        declarations: Declarations,
        earlier: Layout,
        data: Mapping[str, Sequence[Term]],
        grow: bool,
    ) -> None:
        """Sets the vocabularies. With `grow` they take in `data`, by axis, and the graph's keys."""
        met: defaultdict[str, list[Sequence[Term]]] = defaultdict(list)
        if grow:
            for name, given_symbols in data.items():
                met[name].append(given_symbols)
            for name in self._joined:
                for column, symbols in enumerate(declarations.facts[name].values):
                    met[fact_axis(name, column)].append(symbols)
            for product in self._products:
                for factor in filter(_needs_rows, product.factors):
                    for position, axis in enumerate(factor.key_axes):
                        if axis and factor.keys[position] is None:
                            met[axis].append(self._keys(product, factor, position)[0])
        self._share_with_goal(goal, declarations, earlier)
        slots = {slot_axis(slot) for slot in goal.slots("lookup", "label")}
        given = {
            axis: v for name, v in declarations.declared.items() for axis in self._named(goal, name)
        }
        for axis in (*slots, *given, *self._rows, *self._keyed):
            self._axes.add(axis)
        held = {x: v for x, v in earlier.vocabularies.items() if not x.startswith(_PLACEHOLDERS)}
        order = LabelOrder(self._naming.tensors.values(), declarations, given, held)
        for space in self._axes.spaces():
            order.require_one(space, self._axes)
            if slots.union(self._keyed, self._rows, given).isdisjoint(space):
                continue
            symbols = list(chain.from_iterable(part for axis in space for part in met[axis]))
            start = self._start(space, given, order.columns, held, symbols)
            vocabulary = start.extended(symbols)
            if declarations.inverse and slot_axis(goal.columns[1]) in space:
                vocabulary = vocabulary.with_inverses()
            self.vocabularies.update(dict.fromkeys(space, vocabulary))

    def _share_with_goal(self, goal: Goal, declarations: Declarations, earlier: Layout) -> None:
        """Rows are compared with hidden facts, and turned round, by their ids."""
        columns = [slot_axis(slot) for slot in goal.columns]
        for name in self._joined & {declarations.hide, *declarations.inverted}:
            for column, axis in enumerate(columns if name == declarations.hide else columns[:3]):
                self._axes.share_symbols(fact_axis(name, column), axis)
        if declarations.inverse:
            subjects, objects = (earlier.vocabularies.get(axis) for axis in columns[:3:2])
            if subjects is objects:  # A saved model that has them apart must still open.
                self._axes.share_symbols(columns[0], columns[2])

    def _named(self, goal: Goal, name: str) -> list[str]:
        """The axes that a name in `vocabularies=` means: a tensor's first, a variable, an index."""
        tensor = self._naming.tensors.get(name)
        if tensor is not None:
            return list(tensor.axes[:1])
        if name in goal.variables:
            return [slot_axis(goal.variables.index(name))]
        return [p.axes[name] for p in self._products if name in p.axes]

    def unused(self, goal: Goal, declarations: Declarations) -> list[str]:
        return [name for name in declarations.declared if not self._named(goal, name)]

    def _start(
        self,
        space: list[str],
        given: Mapping[str, Vocabulary],
        columns: Mapping[str, Vocabulary],
        earlier: Mapping[str, Vocabulary],
        symbols: list[Term],
    ) -> Vocabulary:
        settled = [given[axis] for axis in space if axis in given]
        before = [earlier[axis] for axis in space if axis in earlier]
        settled = settled or [v for v in before if v.closed or v.symbols]
        if any(
            v is not settled[0] and (v.symbols, v.count) != (settled[0].symbols, settled[0].count)
            for v in settled
        ):
            raise ProgramError(
                f"Keys that meet in {self._tensor_names(space)} need one vocabulary, but have "
                "different ones. Give one in vocabularies=, give constants the same labels, or "
                "adapt a new layer on all the goals at once."
            )
        if settled:
            return settled[0]
        for labels in (columns[axis] for axis in space if axis in columns):
            if (Vocabulary(count=labels.count).ids(symbols) < 0).any():  # They are no positions.
                return labels
        on_constant = not self._constant.isdisjoint(space)
        on_facts = any(axis.startswith("$fact") for axis in space)
        if not on_constant and (on_facts or not self._rows.isdisjoint(space)):
            return Vocabulary([])
        positions = map(with_numbers, symbols) if on_constant else symbols
        text = next((symbol for symbol in positions if not is_whole(symbol)), None)
        if text is None:
            return Vocabulary()
        if on_constant:
            names = self._tensor_names([axis for axis in space if axis in self._constant])
            raise DataError(
                f"The symbol {terms.show(text)} picks a position in the constant {names}, whose "
                "positions have no names. Use integers, give the constant as a DataFrame, or "
                "list the symbols in order in vocabularies=.",
                value=text,
            )
        return Vocabulary([])

    @staticmethod
    def _tensor_names(space: Sequence[str]) -> str:
        names = dict.fromkeys(axis.rpartition("#")[0] for axis in space if axis[0] != "$")
        return " and ".join(names) or "the goal's arguments"

    def _keys(self, product: Product, factor: Factor, position: int) -> tuple[list[Term], Ints]:
        """The distinct symbols at one key of a factor, and each instance's among them."""
        column = self._graph.column(product.instances, factor.offset)
        names, inverse = np.unique(column, return_inverse=True)
        return [self._naming.keys[n][position] for n in names.tolist()], inverse

    def fill_columns(self, layout: Layout) -> None:
        for product in self._products:
            for factor in product.factors:
                product.columns.append(self._columns(product, factor, layout))

    def _columns(self, product: Product, factor: Factor, layout: Layout) -> tuple:
        if factor.kind == "subgoal":
            return (self._graph.column(product.instances, factor.offset),)
        if factor.kind == "call":
            return ()
        if factor.kind == "scalar":
            numbers, inverse = self._keys(product, factor, 0)
            return tuple(np.array(list(map(_in_three_forms, numbers))).T[:, inverse])
        if factor.key_axes == (None,):
            numbers, inverse = self._keys(product, factor, 0)
            return (np.array(numbers)[inverse],)
        return tuple(
            None if key else self._ids(product, factor, position, layout)
            for position, key in enumerate(factor.keys)
        )

    def _ids(self, product: Product, factor: Factor, position: int, layout: Layout) -> Ints:
        axis = str(factor.key_axes[position])
        vocabulary, size = layout.vocabularies[axis], layout.sizes.get(axis)
        symbols, inverse = self._keys(product, factor, position)
        ids = vocabulary.ids(symbols, size)
        if _needs_rows(factor) and (ids < 0).any():
            first = int(np.argmin(ids))
            clause = product.rule.clause
            error = UnknownKey(
                f"{factor.source or 'onehot'} at {clause.file}, line {clause.line}, has no row "
                f"for this key: {vocabulary.complaint(symbols[first], size)}",
                value=symbols[first],
            )
            error.nodes = self._graph.heads[product.instances[inverse == first]]
            raise error
        return ids[inverse]

    def fact_ids(self, declarations: Declarations, layout: Layout) -> dict[str, Ints]:
        """The rows of each joined relation, as ids."""
        tables = {}
        for name in sorted(self._joined):
            relation, columns = declarations.facts[name], []
            for column, symbols in enumerate(relation.values):
                axis = fact_axis(name, column)
                vocabulary, bound = layout.vocabularies[axis], layout.bounds.get(axis)
                ids = vocabulary.ids(symbols, bound)
                if (ids < 0).any():
                    symbol = symbols[int(np.argmin(ids))]
                    problem = vocabulary.complaint(symbol, bound)
                    raise DataError(f"facts[{name!r}], column {column}: {problem}", None, column)
                columns.append(ids[relation.codes[:, column]])
            tables[name] = np.stack(columns, axis=1)
        return tables
