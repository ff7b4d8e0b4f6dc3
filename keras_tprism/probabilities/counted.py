"""Chooses the predicate whose entries are counted, and the goal whose proofs count them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_matrix

from keras_tprism.equations.form import Equations, Kind
from keras_tprism.equations.ordering import adjacency, structure_of
from keras_tprism.errors import DataError
from keras_tprism.logic.graph import Ints
from keras_tprism.program.compiled import CompiledProgram, Shapes


@dataclass(frozen=True)
class Counted:
    """Attributes:
    predicate: The one that is counted, such as `upto/1`.
    roots: For each of the layer's goals, the node whose proofs are meant, or -1.
    dense: The dense inputs that those nodes read.
    """

    program: CompiledProgram
    predicate: str
    roots: Ints
    dense: list[int]

    @classmethod
    def of(cls, program: CompiledProgram, name: str | None, goal: str | None) -> Counted:
        equations = program.equations
        if equations.graph.joins:
            raise DataError(
                "This program's facts are joined, so it has no positions. For the chains of facts "
                "behind an answer, call tp.predict(layer, query, explain=True)."
            )
        predicate = _recursive(equations) if name is None else _named(equations, "of", name)
        users = _users(equations, _nodes(equations, predicate))
        if goal is not None:
            users &= _nodes(equations, _named(equations, "goal", goal))
        roots = _highest(equations, users, predicate)
        kinds = [equations.kinds[k] for k in np.unique(equations.node_kinds[roots[roots >= 0]])]
        if not kinds or any(kind.indices for kind in kinds):
            raise DataError(
                f"Expected a scalar goal whose proofs use {predicate}, with no operator between "
                f"the two. Name one in goal=. Received: {kinds[0].predicate if kinds else goal}"
            )
        slots = frozenset().union(*(kind.slots for kind in kinds))
        return cls(
            program, predicate, roots, [x for x in program.goal.slots("dense") if x in slots]
        )

    def equations(self, roots: Ints, shapes: Shapes) -> Equations:
        """Those of some nodes alone. Every row has its own values of the counted goals."""
        searched = self.program.equations.graph.below(roots)
        equations = replace(self.program, inputs=shapes).derived(False, None, searched).equations
        if equations.missing:
            raise equations.missing
        above = equations.graph.above(np.flatnonzero(_nodes(equations, self.predicate)))
        shared = {k for k in equations.node_kinds[above].tolist() if not equations.kinds[k].slots}
        kinds = [
            replace(kind, slots=frozenset([-1])) if k in shared else kind
            for k, kind in enumerate(equations.kinds)
        ]
        return replace(equations, kinds=kinds)

    def kinds(self, equations: Equations) -> dict[int, Kind]:
        return {k: x for k, x in enumerate(equations.kinds) if x.predicate == self.predicate}

    def first_kind(self, equations: Equations) -> Kind:
        return next(iter(self.kinds(equations).values()))


def _nodes(equations: Equations, predicate: str) -> np.ndarray:
    return np.array([kind.predicate == predicate for kind in equations.kinds])[equations.node_kinds]


def _named(equations: Equations, argument: str, name: str) -> str:
    predicates = sorted({kind.predicate for kind in equations.kinds})
    found = [x for x in predicates if name in (x, x.rpartition("/")[0])]
    if len(found) != 1:
        raise DataError(f"{argument}= must name one of {', '.join(predicates)}. Received: {name!r}")
    return found[0]


def _recursive(equations: Equations) -> str:
    names, numbers = np.unique([kind.predicate for kind in equations.kinds], return_inverse=True)
    callers, callees = (numbers[equations.node_kinds[nodes]] for nodes in equations.graph.edges)
    order = structure_of(callers, callees, len(names))
    found = names[order.cyclic[order.components]].tolist()
    if len(found) != 1:
        raise DataError(
            f"The goals have {len(found) or 'no'} recursive predicates, so name the one that holds "
            f"the states in of=: one of {', '.join(found or names)}."
        )
    return found[0]


def _users(equations: Equations, used: np.ndarray) -> np.ndarray:
    """For each node, whether a proof of it can hold one of the `used`. It stops at operators."""
    graph = equations.graph
    wrapped = np.array([bool(rule.operators) for rule in graph.rules])[graph.rule_ids]
    cut = replace(graph, heads=np.where(wrapped, graph.size, graph.heads))  # Those feed no node.
    return cut.above(np.flatnonzero(used))[: graph.size]


def _highest(equations: Equations, nodes: np.ndarray, predicate: str) -> Ints:
    """For each root, the first of some nodes that is met on the way down, or -1."""
    graph, roots = equations.graph, equations.roots
    callers, callees = graph.edges
    onward = ~nodes[callers] & graph.above(np.flatnonzero(nodes))[callees]
    links, proved = adjacency(callers[onward], callees[onward], graph.size), roots >= 0
    places = (np.flatnonzero(proved), roots[proved])
    met = csr_matrix((np.ones(proved.sum(), bool), places), shape=(len(roots), graph.size))
    while (more := met + met @ links).nnz > met.nnz:
        met = more
    rows, found = (x[nodes[met.nonzero()[1]]] for x in met.nonzero())
    if len(set(rows)) < len(rows):
        names = sorted({equations.kinds[k].predicate for k in equations.node_kinds[found]})
        raise DataError(
            f"The proofs of several goals use {predicate}: those of {', '.join(names)}. Name a "
            "predicate in goal= that has one goal for each row."
        )
    highest = np.full(len(roots), -1)
    highest[rows] = found
    return highest
