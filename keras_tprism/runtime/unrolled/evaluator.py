"""Runs a graph that is the same for every row, node by node, as hand-written code would."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass

from keras_tprism.equations.form import MAX_UNROLLED_INSTANCES, Equations, Kind, Product
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batch import Batch, Opening
from keras_tprism.runtime.evaluator import Evaluation, Evaluator
from keras_tprism.runtime.operands import Operand, labelled
from keras_tprism.runtime.products import merged, total
from keras_tprism.runtime.semirings import Real
from keras_tprism.runtime.sites import GroundSite, Picks

Values = dict[Hashable, list[Operand]]


class Unrolled(Evaluator):
    """For a small acyclic graph that is the same for every row."""

    compiles = shallow = True

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        self.literals: Values = {}  # Those that the program alone determines.

    @classmethod
    def accepts(cls, equations: Equations) -> bool:
        return (
            not equations.goal.slots("structural")
            and equations.root_kind is not None
            and len(equations.graph.heads) <= MAX_UNROLLED_INSTANCES
            and not equations.structure.cyclic.any()
            and not any(rule.construct for rule in equations.graph.rules)
        )

    def start(self, batch: Batch) -> Evaluation:
        return UnrolledEvaluation(batch, self.literals)


class UnrolledEvaluation(Evaluation):
    """What an opened argument does not reach is computed once."""

    def __init__(self, batch: Batch, literals: Values) -> None:
        super().__init__(batch)
        self._kept = literals
        self._values: Values = {}
        self._instances = defaultdict(list)
        for kind in batch.equations.kinds:
            for product in kind.products:
                for n, head in enumerate(batch.equations.graph.heads[product.instances].tolist()):
                    self._instances[head].append((product, n))

    def goals(self, ring: Real, opening: Opening | None) -> Operand:
        return total(self.value(int(self.batch.equations.roots[0]), ring, opening), ring, opening)

    def kind(self, node: int) -> Kind:
        return self.batch.equations.kinds[self.batch.equations.node_kinds[node]]

    def value(self, node: int, ring: Real, opening: Opening | None) -> list[Operand]:
        kind = self.kind(node)
        if opening is not None and opening.slot not in kind.slots:
            opening = None
        if not kind.slots and all(map(_is_literal, kind.products)):
            key = node, ring, self.batch.dtype
            if key not in self._kept:
                with xp.at_once():
                    self._kept[key] = self._sum(node, ring, None)
            return self._kept[key]
        if (node, ring, opening) not in self._values:
            self._values[node, ring, opening] = self._sum(node, ring, opening)
        return self._values[node, ring, opening]

    def _sum(self, node: int, ring: Real, opening: Opening | None) -> list[Operand]:
        parts, indices = [], self.kind(node).indices
        for product, n in self._instances[node]:
            names = [product.result[position] for position in product.order]
            parts += [x.renamed(names, indices) for x in self._product(product, n, ring, opening)]
        parts = merged(parts, ring, opening)
        if ring.tail and len(self._instances[node]) == 1:  # A sum keeps numbers in range.
            parts = [Operand(ring.add([parts[0].array]), parts[0].labels)]
        return parts

    def _product(
        self, product: Product, n: int, ring: Real, opening: Opening | None
    ) -> list[Operand]:
        slots = {key.number for factor in product.factors for key in factor.keys if key}
        for factor in product.factors:
            if factor.kind == "subgoal":
                slots |= self.batch.equations.kinds[factor.source].slots
        if opening is not None and opening.slot not in slots:
            opening = None
        if (product, n, ring, opening) not in self._values:
            self._values[product, n, ring, opening] = self.instance(product, n, ring, opening)
        return self._values[product, n, ring, opening]

    def instance(
        self, product: Product, n: int, ring: Real, opening: Opening | None
    ) -> list[Operand]:
        """The value of one ground instance of a product."""
        site = NodeSite(product, n, self.batch.dtype, self, opening)
        body = self.products.gather(product, site, ring, opening)
        return self.products.evaluate(body, ring, opening)


def _is_literal(product: Product) -> bool:
    return not product.rule.operators and all(
        x.kind in ("onehot", "scalar") for x in product.factors
    )


@dataclass(frozen=True)
class NodeSite(GroundSite):
    graph: UnrolledEvaluation
    opening: Opening | None

    def variable(self, number: int) -> tuple[Operand, Hashable]:
        return self.graph.batch.keys(number, self.opening)

    def child(self, factor: int, ring: Real, picks: Picks) -> list[Operand]:
        node = int(self.product.columns[factor][0][self.instance])
        own, here = self.graph.kind(node).indices, self.product.factors[factor].indices
        return [
            labelled(part.array, part.renamed(own, here).labels)
            for part in self.graph.value(node, ring, self.opening)
        ]
