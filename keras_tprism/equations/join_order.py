"""The order in which a body's conditions are joined, given which of its variables are bound."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from functools import cache

import numpy as np

from keras_tprism.equations.form import Equations
from keras_tprism.equations.join_graph import (
    Call,
    Condition,
    JoinBody,
    Lookup,
    Node,
    Variable,
    nodes_of,
)
from keras_tprism.errors import ProgramError
from keras_tprism.logic.graph import Ints

Bound = frozenset[Variable]

_MOST_LEVELS = 128
ANSWERS = 64.0  # What is assumed of the number of answers to a call with an open argument.


class JoinOrder:
    """Greedy: filters first, then whatever multiplies the bindings least. Subgoals that only have
    to be evaluated come last, where they can be asked for together."""

    def __init__(self, facts: Mapping[str, Ints]) -> None:
        self._facts = facts
        self.of, self.produces = cache(self._of), cache(self._produces)
        self._distinct = cache(self._count_distinct)

    def _produces(self, node: Node, bound: Bound) -> bool:
        """Whether the joins can find the values of all parameters that are not bound."""
        return all(self.covers(body, bound, node.parameters) for body in node.bodies)

    def covers(self, body: JoinBody, bound: Bound, wanted: Collection[Variable]) -> bool:
        found = bound.union(*(x.variables.values() for x in body.conditions))
        return found >= body.variables.union(wanted) and self.of(body, bound) is not None

    def _of(self, body: JoinBody, bound: Bound) -> tuple[Condition, ...] | None:
        """None if some condition needs a variable that no other can give."""
        left, order = list(body.conditions), []
        while left:
            chosen = min(left, key=lambda condition: self._cost(condition, bound))
            if self._cost(chosen, bound) == math.inf:
                return None
            left.remove(chosen)
            order.append(chosen)
            bound = bound.union(chosen.variables.values())
        return tuple(order)

    def _cost(self, condition: Condition, bound: Bound) -> float:
        given = frozenset(at for at, v in condition.variables.items() if v in bound)
        complete = len(given) == len(condition.variables)
        if isinstance(condition, Call):
            return self._call_cost(condition, given, complete)
        if condition.kind == "fact":
            return 0.5 if complete else 1 + self.fan_out(condition, given)
        return (
            0
            if complete or (condition.kind == "same" and (given or condition.constants))
            else math.inf
        )

    def _call_cost(self, call: Call, given: Bound, complete: bool) -> float:
        use = call.atom.use
        if (use == "absent" and not complete) or not self.produces(call.node, given - call.rivals):
            return math.inf
        if use == "top":
            alone = given | call.rivals >= call.variables.keys()
            return math.inf if not call.rivals else 0.75 if alone else 1e12
        if complete:
            return 0.6 if use in ("view", "absent") else 1e15
        return ANSWERS if given else 1e12

    def fan_out(self, fact: Lookup, given: Collection[int]) -> float:
        """The mean number of facts that agree with one binding of some columns."""
        count = len(self._facts[fact.relation])
        keys = math.prod(self._distinct(fact.relation, n) for n in (*given, *fact.constants))
        return max(count / max(keys, 1), min(count, 1))

    def _count_distinct(self, relation: str, column: int) -> int:
        return int(np.count_nonzero(np.bincount(self._facts[relation][:, column])))


def obstacle(equations: Equations) -> ProgramError | None:
    """Why the joins cannot run these equations, if they cannot."""
    nodes, order = (
        sorted(nodes_of(equations), key=lambda node: node.level),
        JoinOrder(equations.facts),
    )
    root = nodes[-1]
    if root.level > _MOST_LEVELS:
        clause = root.bodies[0].product.rule.clause
        return clause.error(f"its subgoals go more than {_MOST_LEVELS} deep.")
    for node in nodes:
        for body in node.bodies:
            if not order.covers(body, frozenset(node.parameters), ()):
                return body.product.rule.clause.error(
                    "it leaves a variable open in a subgoal whose facts do not give it a value."
                )
    return None


def reaches(equations: Equations, slot: int) -> bool:
    """Whether facts lead a clause of the goal to a variable's values, so that not all are tried."""
    if not equations.graph.joins:
        return False
    root, order = nodes_of(equations)[equations.roots[0]], JoinOrder(equations.facts)
    return any(order.covers(x, frozenset(root.parameters) - {slot}, [slot]) for x in root.bodies)
