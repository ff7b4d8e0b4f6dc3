"""Runs an unrolled graph whose clauses join facts."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

from keras_tprism.equations.form import Equations, Product, axis_of
from keras_tprism.runtime.batch import Batch, Opening
from keras_tprism.runtime.evaluator import Evaluation
from keras_tprism.runtime.joined.matches import FactIndex, Matches
from keras_tprism.runtime.operands import INSTANCE, Operand, select
from keras_tprism.runtime.products import Picks, total
from keras_tprism.runtime.semirings import Real
from keras_tprism.runtime.unrolled.evaluator import NodeSite, Unrolled, UnrolledEvaluation


class Joined(Unrolled):
    compiles = False

    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        bounds = equations.layout.bounds
        self.facts = {
            name: FactIndex(
                name, ids, [bounds[axis_of(f"$fact({name})", n)] for n in range(ids.shape[1])]
            )
            for name, ids in equations.facts.items()
        }

    @classmethod
    def accepts(cls, equations: Equations) -> bool:
        return bool(equations.facts)

    def start(self, batch: Batch) -> Evaluation:
        return JoinedEvaluation(batch, self)


class JoinedEvaluation(UnrolledEvaluation):
    def __init__(self, batch: Batch, evaluator: Joined) -> None:
        super().__init__(batch, evaluator.literals)
        self._facts = evaluator.facts

    def instance(
        self, product: Product, n: int, ring: Real, opening: Opening | None
    ) -> list[Operand]:
        if not product.joins:
            return super().instance(product, n, ring, opening)
        matches = Matches(self.batch, self._facts, product, n, opening)
        site = _MatchSite(self, product, n, opening, matches)
        body = self.products.gather(product, site, ring, opening)
        return [matches.summed(total(self.products.evaluate(body, ring, opening), ring, None))]


@dataclass(frozen=True)
class _MatchSite(NodeSite):
    matches: Matches

    def key(self, factor: int, position: int) -> tuple[Operand, Hashable]:
        slot = self.product.factors[factor].keys[position]
        if slot is None:
            return super().key(factor, position)
        return Operand(self.matches.ids(slot.number), (INSTANCE,)), (self.matches, slot)

    def rows(self) -> Operand:
        return Operand(self.matches.rows, (INSTANCE,))

    def child(self, factor: int, ring: Real, picks: Picks) -> list[Operand]:
        return [select(part, self.matches.places()) for part in super().child(factor, ring, picks)]
