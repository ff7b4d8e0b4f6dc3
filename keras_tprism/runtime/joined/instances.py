"""The value of each instance of a body whose conditions have been joined."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

from keras import ops

from keras_tprism.equations.contraction_order import Step
from keras_tprism.equations.form import Factor
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.body import Body
from keras_tprism.runtime.contraction import contract
from keras_tprism.runtime.joined.bindings import BATCH_ROW, Bindings
from keras_tprism.runtime.joined.factors import Elimination, Placed
from keras_tprism.runtime.joined.tables import Table
from keras_tprism.runtime.operands import INSTANCE, Operand, labelled
from keras_tprism.runtime.products import Products, total
from keras_tprism.runtime.reductions import Weighted
from keras_tprism.runtime.semirings import REAL, Real
from keras_tprism.runtime.sites import GroundSite, Picks


class Instances:
    """Multiplies one body's factors: in `values` by instance, then in `finish` by head.

    Args:
        shares: By factor, each instance's attention.
        penalised: Whether the rows that it reads count for the regulariser.
    """

    def __init__(
        self, bindings: Bindings, products: Products, shares: Mapping[int, Array], penalised: bool
    ) -> None:
        self._bindings, self._products, self._shares = bindings, products, shares
        self._product, self._penalised = bindings.body.product, penalised
        self._log: list[Step] = []
        self._later: list[Placed] = []  # The factors that are left to `finish`.
        self._labels: tuple[str, ...] = ()  # The axes of `values`, after `INSTANCE`.
        self._shared: tuple[Array, Array] | None = None  # Each instance's row, and its weight.

    def values(self, heads: Table | None) -> Array:
        """By instance. Factors that only depend on `heads`, if given, may be left to `finish`,
        and the rest may then be `Weighted`."""
        bindings = self._bindings
        if bindings.ring is not REAL or not self._is_plain():
            value = self._gathered()
        else:
            value = self._eliminated(heads)
        labels = tuple(x for x in value.labels if x != INSTANCE)
        self._labels = labels if self._later else self._in_order()
        if self._shared is not None:
            return Weighted(value.arranged((INSTANCE, *self._labels)), *self._shared)
        return value.spread((INSTANCE, *self._labels), {INSTANCE: bindings.table.size})

    def finish(self, sums: Array, heads: Table) -> Array:
        """Applies what `values` left, to the sum for each head."""
        if not self._later:
            return sums
        operands = [Operand(sums, (INSTANCE, *self._labels))]
        operands += [factor.at(heads) for factor in self._later]
        value = contract(operands, self._product.free, REAL, self._log)
        return value.arranged((INSTANCE, *self._in_order()))

    def _in_order(self) -> tuple[str, ...]:
        return (*self._product.head, *self._bindings.ring.tail)

    def _is_plain(self) -> bool:
        """Whether it is an einsum of whole dense factors of fixed sizes, in ordinary numbers."""
        product, batch = self._product, self._products.batch
        return (
            batch.ring_below(product, REAL) is REAL
            and batch.lengths.keys().isdisjoint(product.along.values())
            and batch.equations.unsized.keys().isdisjoint(product.axes.values())
            and not any(x.shifts or batch.store.goes_by_index(x) for x in product.factors)
        )

    def _gathered(self) -> Operand:
        """The product, with every factor read for every instance."""
        ring, site = self._bindings.ring, self._site(self._bindings.table)
        body = self._products.gather(self._product, site, ring, None, self._penalised)
        return total(self._products.evaluate(self._spread(body), ring, None), ring, None)

    def _spread(self, body: Body) -> Body:
        """An operator such as dropout must see each instance, even if they are all alike."""
        if not self._operates_each():
            return body
        ones = ops.ones_like(
            ops.cast(xp.arange(self._bindings.table.size), self._products.batch.dtype)
        )
        each = {-1 - len(body.picks): [Operand(ones, (INSTANCE,))]}
        return replace(body, operands={**body.operands, **each})

    def _operates_each(self) -> bool:
        operators = self._products.batch.operators
        return any(operators.function(x) is None for x in self._product.rule.operators)

    def _site(self, table: Table | None) -> _TableSite:
        body, dtype = self._bindings.body, self._products.batch.dtype
        return _TableSite(body.product, body.instance, dtype, self._bindings, table, self._shares)

    def _safely_placed(self, n: int, factor: Factor) -> Placed:
        """A smaller table has rows that are in no instance, where an infinity must not count.
        One over the degree of an isolated node is such a value."""
        bindings, batch, placed = self._bindings, self._products.batch, self._placed(n, factor)
        called = (
            x for call in bindings.body.calls if call.factor == n for x in call.node.operators
        )
        if batch.store.finite and not batch.operators.may_overflow(called):
            return placed
        # A projection of the instances themselves has no other rows.
        exact = placed.home is None or bindings.table.projects_onto(placed.home)
        return placed if exact else Placed(placed.at(bindings.table), bindings.table)

    def _placed(self, n: int, factor: Factor) -> Placed:
        """A factor's values, on the smallest table that determines them."""
        bindings, table = self._bindings, self._bindings.table
        if n in self._shares:
            return Placed(labelled(self._shares[n], (INSTANCE, *factor.indices)), table)
        if factor.kind == "subgoal":
            found = bindings.found[n]
            return Placed(
                labelled(found.values, (INSTANCE, *factor.indices)), found.home, found.rows
            )
        variables = [BATCH_ROW] if factor.kind == "input" else [x.number for x in factor.keys if x]
        home = table.projected([bindings.columns[v] for v in variables]) if variables else None
        operand = self._products.operand(factor, n, self._site(home), {}, None, penalised=False)
        assert isinstance(operand, Operand)
        counts = factor.kind == "tensor" and factor.source in self._products.batch.penalised
        if self._penalised and counts:  # Once for each instance.
            self._products.operand(factor, n, self._site(table), {}, None, penalised=True)
        return Placed(operand, home)

    def _eliminated(self, heads: Table | None) -> Operand:
        """The product, with each factor applied where its relation is smallest."""
        product, table, batch = self._product, self._bindings.table, self._products.batch
        if batch.plans is not None:
            batch.plans.append((product, self._log))
        factors = [self._safely_placed(n, x) for n, x in enumerate(product.factors) if x.has_value]
        factors = factors or [Placed(Operand(ops.ones((), batch.dtype), ()))]
        plan, later = Elimination(table, factors, product.free, self._log), frozenset[int]()
        linear = not product.rule.operators and product.rule.aggregate in ("sum", "mean")
        if heads is not None and linear:
            reached = heads.ancestors()
            known = [n for n, x in enumerate(factors) if x.home is None or x.home in reached]
            later = plan.split(known, heads.estimate)
            self._later = [factors[n] for n in sorted(later)]
            if found := plan.weighted(without=later):
                return self._weighted(*found)
        # An operator must not see what is no instance, and may be zero.
        operand = plan.product(without=later).at(table)
        return self._operated(operand) if product.rule.operators else operand

    def _weighted(self, shared: Placed, scalars: Sequence[Placed]) -> Operand:
        """The rows of which the instances are multiples. Notes each one's row and weight."""
        table = self._bindings.table
        rows = shared.rows_for(table)
        ones = Operand(ops.ones_like(ops.cast(rows, self._products.batch.dtype)), (INSTANCE,))
        weights = contract([ones, *(x.at(table) for x in scalars)], (), REAL, self._log)
        self._shared = rows, weights.array
        return shared.operand

    def _operated(self, operand: Operand) -> Operand:
        product, table = self._product, self._bindings.table
        if self._operates_each():
            labels = (INSTANCE, *(x for x in operand.labels if x != INSTANCE))
            operand = Operand(operand.spread(labels, {INSTANCE: table.size}), labels)
        return self._products.operate(Body(product, {}, {}), [operand], None)


@dataclass(frozen=True)
class _TableSite(GroundSite):
    bindings: Bindings
    table: Table | None
    shares: Mapping[int, Array]

    def variable(self, number: int) -> tuple[Operand, Hashable]:
        assert self.table is not None
        column = self.bindings.columns[number]
        return Operand(self.table.ids(column), (INSTANCE,)), (self.table, column)

    def rows(self) -> Operand:
        return self.variable(BATCH_ROW)[0]

    def child(self, factor: int, ring: Real, picks: Picks) -> list[Operand]:
        assert self.table is not None
        values = self.shares.get(factor)
        values = self.bindings.found[factor].at(self.table) if values is None else values
        return [labelled(values, (INSTANCE, *self.product.factors[factor].indices, *ring.tail))]
