"""A bounded search for the chains of facts between two symbols. It knows nothing of weights."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple, TypeAlias

import numpy as np

from keras_tprism.equations.form import Equations, fact_axis
from keras_tprism.inspection.links import Link, Step
from keras_tprism.logic.graph import Ints
from keras_tprism.logic.vocabulary import Vocabulary

_BEAM = 2048
_MOST_EXTENSIONS = 2**21
_STEP_COST = 2.0  # One more fact counts as much against a chain as a symbol with e² facts.


class Move(NamedTuple):
    """A step along the fact in one row of its relation."""

    step: Step
    row: int


Walk: TypeAlias = tuple[Move, ...]
Place: TypeAlias = tuple[Vocabulary, int]  # A symbol, by its id.


class FactGraph:
    """The facts that a link may follow, as edges between symbols."""

    def __init__(self, equations: Equations, link: Link) -> None:
        self._facts, self._steps, self._depth = equations.facts, sorted(link.steps), link.depth
        layout, self._offsets, self._size = equations.layout, dict[Vocabulary, int](), 0

        def nodes(relation: str, column: int, rows: Ints) -> Ints:
            axis, ids = fact_axis(relation, column), self._facts[relation][rows, column]
            if layout.vocabularies[axis] not in self._offsets:
                self._offsets[layout.vocabularies[axis]] = self._size
                self._size += layout.bounds[axis]
            return ids + self._offsets[layout.vocabularies[axis]]

        parts = []
        for number, (name, start, end, constants) in enumerate(self._steps):
            fits = np.ones(len(self._facts[name]), bool)
            for column, symbol in constants:
                fits &= self._facts[name][:, column] == symbol
            rows = np.flatnonzero(fits)
            ends = [nodes(name, column, rows) for column in (start, end)]
            parts.append(np.stack([*ends, np.full(len(rows), number), rows]))
        edges = np.concatenate(parts, axis=1)
        edges = edges[:, np.argsort(edges[0], kind="stable")]
        self._sources, self._targets, self._kinds, self._rows = edges
        self._degrees = np.bincount(self._sources, minlength=self._size)
        self._starts = np.cumsum(self._degrees) - self._degrees

    def walks(self, start: Place, end: Place | None, most: int) -> list[Walk]:
        """Walks that pass no symbol twice: short ones through rare symbols first, and those that
        repeat a sequence of relations later. Without `end` they may stop anywhere."""
        distances = np.zeros(self._size, int) if end is None else self._distances(self._node(end))
        nodes, edges, costs = np.array([[self._node(start)]]), np.zeros((1, 0), int), np.zeros(1)
        found: list[tuple[float, list[int]]] = []
        for left in reversed(range(self._depth)):
            walks, new = self._extensions(nodes[:, -1])
            near = distances[self._targets[new]] <= left
            walks, new = walks[near], new[near]
            targets = self._targets[new]
            fresh, arrived = (nodes[walks] != targets[:, None]).all(axis=1), distances[targets] == 0
            costs = costs[walks] + _STEP_COST
            edges = np.column_stack([edges[walks], new])
            done = _cheapest(costs, arrived if end else fresh)
            found += zip(costs[done].tolist(), edges[done].tolist(), strict=True)
            costs = costs + np.log1p(self._degrees[targets])
            kept = _cheapest(
                costs + _STEP_COST * distances[targets], fresh & ~(arrived & bool(end))
            )
            nodes = np.column_stack([nodes[walks[kept]], targets[kept]])
            edges, costs = edges[kept], costs[kept]
        return self._varied([edges for _, edges in sorted(found)[:_BEAM]])[:most]

    def _node(self, place: Place) -> int:
        return self._offsets[place[0]] + place[1]

    def _distances(self, end: int) -> Ints:
        distances = np.full(self._size, self._depth + 1)
        distances[end] = 0
        for depth in range(self._depth):
            before = self._sources[distances[self._targets] == depth]
            distances[before] = np.minimum(distances[before], depth + 1)
        return distances

    def _extensions(self, tips: Ints) -> tuple[Ints, Ints]:
        """Each pair of a walk and an edge from its tip, for as many of the first walks as fit."""
        counts = self._degrees[tips]
        before = np.cumsum(counts) - counts
        walks = np.repeat(np.arange(len(tips)), np.where(before < _MOST_EXTENSIONS, counts, 0))
        return walks, self._starts[tips][walks] + np.arange(len(walks)) - before[walks]

    def _varied(self, found: list[list[int]]) -> list[Walk]:
        seen, ranked = Counter[tuple](), []
        for position, edges in enumerate(found):
            walk = tuple(Move(self._steps[self._kinds[n]], int(self._rows[n])) for n in edges)
            seen[shape := tuple(map(self._label, walk))] += 1
            ranked.append((position + 8 * (seen[shape] - 1) ** 2, position, walk))
        return [walk for *_, walk in sorted(ranked)]

    def _label(self, move: Move) -> tuple:
        step, fact = move.step, self._facts[move.step.relation][move.row].tolist()
        return step, *(x for n, x in enumerate(fact) if n not in (step.start, step.end))


def _cheapest(costs: np.ndarray, allowed: np.ndarray) -> Ints:
    places = np.flatnonzero(allowed)
    return places[np.argsort(costs[places], kind="stable")[:_BEAM]]
