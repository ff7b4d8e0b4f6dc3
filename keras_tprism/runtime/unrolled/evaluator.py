"""Runs a graph that is the same for every row, node by node, as hand-written code would."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass

from keras_tprism.equations.form import MAX_UNROLLED_INSTANCES, Equations, Kind, Product
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batch import Batch, Opening
from keras_tprism.runtime.body import Body
from keras_tprism.runtime.contraction import contract
from keras_tprism.runtime.evaluator import Evaluation, Evaluator
from keras_tprism.runtime.operands import Operand, labelled
from keras_tprism.runtime.products import merged, total
from keras_tprism.runtime.semirings import Real
from keras_tprism.runtime.sites import GroundSite, Picks
from keras_tprism.runtime.store import Store
from keras_tprism.runtime.unrolled.queries import Queries
from keras_tprism.runtime.unrolled.recurrences import Recurrence, instances_of, recurrences_of
from keras_tprism.runtime.unrolled.scan import Scan

Values = dict[Hashable, list[Operand]]


class Unrolled(Evaluator):
    """For a small graph that is the same for every row, and has no cycle but along a sequence."""

    compiles, in_rounds = True, False

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        self.literals: Values = {}  # Those that the program alone determines.
        self.recurrences = recurrences_of(equations) or {}

    @classmethod
    def accepts(cls, equations: Equations) -> bool:
        return (
            not equations.goal.slots("structural")
            and equations.root_kind is not None
            and (len(equations.graph.heads) <= MAX_UNROLLED_INSTANCES or equations.shifts)
            and not any(rule.construct for rule in equations.graph.rules)
            and recurrences_of(equations) is not None
        )

    def bears_half_precision(self, store: Store) -> bool:
        factors = (x for kind in self.equations.kinds for y in kind.products for x in y.factors)
        return not any(map(store.goes_by_index, factors))

    def start(self, batch: Batch) -> Evaluation:
        return UnrolledEvaluation(batch, self.literals, self.recurrences)


class UnrolledEvaluation(Evaluation):
    """What an opened argument does not reach is computed once."""

    def __init__(self, batch: Batch, literals: Values, recurrences: dict[int, Recurrence]) -> None:
        super().__init__(batch)
        self._kept, self._recurrences = literals, recurrences
        self._values: Values = {}
        self._queries = Queries(batch, self._kept)
        self.instances = instances_of(batch.equations)

    def goals(self, ring: Real, opening: Opening | None) -> Operand:
        return total(self.value(int(self.batch.equations.roots[0]), ring, opening), ring, opening)

    def kind(self, node: int) -> Kind:
        return self.batch.equations.kinds[self.batch.equations.node_kinds[node]]

    def mark(self, node: int, ring: Real) -> Operand | None:
        return self.marks.get((int(self.batch.equations.node_kinds[node]), ring))

    def value(self, node: int, ring: Real, opening: Opening | None) -> list[Operand]:
        kind = self.kind(node)
        if opening is not None and opening.slot not in kind.slots:
            opening = None
        if not kind.slots and all(map(self._is_literal, kind.products)):
            key = node, ring, self.batch.dtype
            if key not in self._kept:
                with xp.at_once():
                    self._kept[key] = self._sum(node, ring, None)
            return self._kept[key]
        if (node, ring, opening) not in self._values and node in self._recurrences:
            solved = Scan(self, self._recurrences[node], opening).solve(node, ring)
            self._values.update({(*member, opening): [x] for member, x in solved.items()})
        if (node, ring, opening) not in self._values:
            self._values[node, ring, opening] = self._sum(node, ring, opening)
        return self._values[node, ring, opening]

    def _sum(self, node: int, ring: Real, opening: Opening | None) -> list[Operand]:
        parts, indices = [], self.kind(node).indices
        for product, n in self.instances[node]:
            term = self.term(product, n, ring, opening)
            parts += [x.renamed(product.head, indices) for x in term]
        parts = merged(parts, ring, opening)
        if ring.tail and len(self.instances[node]) == 1:  # A sum keeps numbers in range.
            parts = [Operand(ring.add([parts[0].array]), parts[0].labels)]
        if (mark := self.mark(node, ring)) is not None:
            parts = [contract([parts[0], mark], indices, ring)]
        return parts

    def term(self, product: Product, n: int, ring: Real, opening: Opening | None) -> list[Operand]:
        """The value of one ground instance of a product."""
        slots = {key.number for factor in product.factors for key in factor.keys if key}
        for factor in product.factors:
            if factor.kind == "subgoal":
                slots |= self.batch.equations.kinds[factor.number].slots
        if opening is not None and opening.slot not in slots:
            opening = None
        # An operator's result is the same in every semiring, and a network should run once.
        own = self.batch.ring_above(product) if product.rule.operators else ring
        if (product, n, own, opening) not in self._values:
            body = self._queries.shared(self.body(product, n, own, opening, []), n, own, opening)
            self._values[product, n, own, opening] = self.products.evaluate(body, own, opening)
        parts = self._values[product, n, own, opening]
        return parts if own is ring else list(map(ring.adopted, parts))

    def body(
        self, product: Product, n: int, ring: Real, opening: Opening | None, later: list[int]
    ) -> Body:
        site = NodeSite(product, n, self.batch.dtype, self, opening, later)
        return self.products.gather(product, site, ring, opening)

    def _is_literal(self, product: Product) -> bool:
        sized = self.batch.equations.unsized.keys().isdisjoint(product.axes.values())
        plain = all(x.kind in ("onehot", "scalar") for x in product.factors)
        return sized and plain and not product.rule.operators


@dataclass(frozen=True)
class NodeSite(GroundSite):
    graph: UnrolledEvaluation
    opening: Opening | None
    later: Collection[int]

    def variable(self, number: int) -> tuple[Operand, Hashable]:
        return self.graph.batch.keys(number, self.opening)

    def child(self, factor: int, ring: Real, picks: Picks) -> list[Operand] | None:
        if factor in self.later:
            return None
        node = int(self.product.columns[factor][0][self.instance])
        own, here = self.graph.kind(node).indices, self.product.factors[factor].indices
        return [
            labelled(part.array, part.renamed(own, here).labels)
            for part in self.graph.value(node, ring, self.opening)
        ]
