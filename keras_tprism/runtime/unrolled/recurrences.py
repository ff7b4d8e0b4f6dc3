"""Finds the cycles that are none along a sequence: each position needs only those on one side."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import numpy as np

from keras_tprism.equations.form import Equations, Product
from keras_tprism.runtime.operators import ON_LAST_INDEX, REDUCING, dropout_rate

Instances = dict[int, list[tuple[Product, int]]]  # By node, each product and a place in it.


@dataclass(frozen=True)
class Call:
    """A subgoal that lies on the same cycle as its caller."""

    caller: int
    product: Product
    instance: int
    factor: int
    callee: int


@dataclass(frozen=True, eq=False)
class Recurrence:
    """Attributes:
    places: By node, which of its indices is the position. A node comes after those that it calls
        at the same position.
    backwards: Whether a position needs those after it.
    """

    places: dict[int, int]
    calls: list[Call]
    backwards: bool

    def index(self, call: Call) -> str:
        """What the caller names the position."""
        return call.product.factors[call.factor].indices[self.places[call.callee]]

    def lag(self, call: Call) -> int:
        return abs(call.product.factors[call.factor].shifted.get(self.index(call), 0))


def instances_of(equations: Equations) -> Instances:
    instances = defaultdict(list)
    for product in (product for kind in equations.kinds for product in kind.products):
        for n, head in enumerate(equations.graph.heads[product.instances].tolist()):
            instances[head].append((product, n))
    return instances


def recurrences_of(equations: Equations) -> dict[int, Recurrence] | None:
    """By node, the recurrence that it is part of. None if some cycle is not one."""
    structure, instances, found = equations.structure, instances_of(equations), {}
    for component in np.flatnonzero(structure.cyclic):
        nodes = np.flatnonzero(structure.components == component).tolist()
        recurrence = _recurrence(equations, list(_calls(nodes, instances)))
        if recurrence is None:
            return None
        found.update(dict.fromkeys(nodes, recurrence))
    return found


def _calls(nodes: list[int], instances: Instances) -> Iterator[Call]:
    for node in nodes:
        for product, n in instances[node]:
            for f, factor in enumerate(product.factors):
                if factor.kind == "subgoal" and (callee := int(product.columns[f][0][n])) in nodes:
                    yield Call(node, product, n, f, callee)


def _recurrence(equations: Equations, calls: list[Call]) -> Recurrence | None:
    shifting = next((x for x in calls if x.product.factors[x.factor].shifts), None)
    if shifting is None:
        return None
    shifts = shifting.product.factors[shifting.factor].shifts
    places = {shifting.callee: int(np.flatnonzero(shifts)[0])}
    reached, steps, same = [shifting.callee], set(), defaultdict[int, set[int]](set)
    for node in reached:
        for call in (call for call in calls if call.callee == node):
            product, factor = call.product, call.product.factors[call.factor]
            index, head = factor.indices[places[node]], product.head
            if index not in head or not _by_position(equations, product, index):
                return None
            reached += [call.caller] * (call.caller not in places)
            if places.setdefault(call.caller, head.index(index)) != head.index(index):
                return None
            steps.add(int(np.sign(factor.shifted.get(index, 0))))
            same[call.caller] |= set() if index in factor.shifted else {node}
    try:
        order = list(TopologicalSorter(same).static_order())
    except CycleError:
        return None
    return (
        None if steps >= {-1, 1} else Recurrence({x: places[x] for x in order}, calls, 1 in steps)
    )


def _by_position(equations: Equations, product: Product, index: str) -> bool:
    """Whether a product's value at one position can be found without the others."""
    for factor in (factor for factor in product.factors if index in factor.indices):
        constant = factor.kind == "tensor" and equations.layout.tensors[factor.name].constant
        if constant or factor.kind == "onehot" or factor.indices.count(index) > 1:
            return False
    operators = product.rule.operators
    across = any(x in ON_LAST_INDEX or x in REDUCING for x in operators)
    return not any(map(dropout_rate, operators)) and not (across and index == product.result[-1])
