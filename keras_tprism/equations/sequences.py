"""Which indices run along the positions of a dense input, and which read a neighbouring one."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass

from scipy.cluster.hierarchy import DisjointSet

from keras_tprism.equations.axes import Axes
from keras_tprism.equations.form import InputAxis, Kind, Product
from keras_tprism.logic import terms
from keras_tprism.logic.graph import Goal, Graph
from keras_tprism.logic.terms import Struct


@dataclass(frozen=True)
class Shifts:
    """Reads `t-1` as the position before `t`. It is a name like any other in a program that has
    no dense input or no index `t`, or that gives `t-1` a range."""

    by_name: Mapping[str, tuple[str, int]]

    @classmethod
    def of(cls, goal: Goal, graph: Graph, ranges: Collection[str]) -> Shifts:
        lists = [x.indices for rule in graph.rules for x in rule.atoms]
        lists += [rule.free for rule in graph.rules]
        names = {name for own in lists for name in own or ()} if goal.slots("dense") else set()
        found = {name: _shifted(name) for name in names.difference(ranges)}
        return cls({name: x for name, x in found.items() if x and x[0] in names})

    def split(self, indices: Sequence[str]) -> tuple[tuple[str, ...], tuple[int, ...]]:
        """The indices without their shifts, and the shifts if there is any."""
        pairs = [self.by_name.get(index, (index, 0)) for index in indices]
        steps = tuple(step for _, step in pairs)
        return tuple(index for index, _ in pairs), steps if any(steps) else ()


def _shifted(name: str) -> tuple[str, int] | None:
    match terms.parse(name) if re.search("[+-]", name) else None:
        case Struct("+" | "-" as sign, (index, int(steps))):
            return terms.show(index), steps if sign == "+" else -steps
    return None


def align(goal: Goal, kinds: Sequence[Kind], axes: Axes) -> dict[InputAxis, InputAxis]:
    """Fills each product's `along`. Returns the sequence of each input's axis that has one.

    A sequence is named by the first axis of an input. Sizes do not tell it: two inputs that only
    meet the same weight have one size, but each its own mask.
    """
    dense, sets, inputs = set(goal.slots("dense")), DisjointSet(), set[InputAxis]()
    varying = {k for k, kind in enumerate(kinds) if kind.slots & dense}

    def carriers(k: int, product: Product) -> Iterator[tuple[str, tuple]]:
        for n, position in enumerate(product.order):
            index = product.result[position]
            if product.axes.get(index) in axes.peers(kinds[k].axes[n]):
                yield index, ("kind", k, n)
        for factor in product.factors:
            if factor.kind == "input":
                for n, index in enumerate(factor.read_indices):
                    inputs.add((factor.number, n))
                    yield index, (factor.source, n)
            elif factor.kind == "subgoal" and factor.source in varying:
                yield from ((x, ("kind", factor.source, n)) for n, x in enumerate(factor.indices))

    products = [(k, product) for k in varying for product in kinds[k].products]
    for k, product in products:
        for index, carrier in carriers(k, product):
            sets.add(carrier)
            sets.add((product, index))
            sets.merge(carrier, (product, index))
    names = {sets[axis]: axis for axis in sorted(inputs, reverse=True) if axis[1] == 0}
    for _, product in products:
        met = {index: sets[product, index] for index in product.axes if (product, index) in sets}
        product.along.update({index: names[x] for index, x in met.items() if x in names})
    for k in varying:
        met = {x: ("kind", k, n) for n, x in enumerate(kinds[k].indices) if ("kind", k, n) in sets}
        kinds[k].along.update({i: names[sets[x]] for i, x in met.items() if sets[x] in names})
    return {axis: names[sets[axis]] for axis in sorted(inputs) if sets[axis] in names}
