"""Sums over the symbols of the lookups that a row leaves empty, with any other evaluator.

A lookup that each proof meets in just one one-hot vector becomes a dense input: that vector, or all
ones. The einsum then sums over it at no cost, however many are empty. For any other lookup, the
row is repeated for each symbol.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from dataclasses import replace

import keras
from keras import ops

from keras_tprism.equations.form import Equations, Factor, Product, slot_axis
from keras_tprism.errors import JoinTooLarge
from keras_tprism.logic.graph import EMPTY
from keras_tprism.logic.terms import Slot
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batch import Batch, Opening
from keras_tprism.runtime.choice import evaluator_for
from keras_tprism.runtime.evaluator import Evaluation, Evaluator
from keras_tprism.runtime.operands import CANDIDATE, GROUP, Operand, as_size
from keras_tprism.runtime.semirings import Real


class Summed(Evaluator):
    def __init__(self, equations: Equations) -> None:
        super().__init__(equations)
        self.vectors = vector_sizes(equations)
        self._inner: dict[frozenset[int], Evaluator] = {}

    @classmethod
    def accepts(cls, equations: Equations) -> bool:
        return bool(equations.goal.summed)

    def start(self, batch: Batch) -> Evaluation:
        return SummedEvaluation(batch, self)

    def inner(self, dense: frozenset[int]) -> Evaluator:
        """The evaluator for which these lookups are dense inputs."""
        if dense not in self._inner:
            equations = _with_inputs(self.equations, dense)
            self._inner[dense] = evaluator_for(equations)(equations)
        return self._inner[dense]

    def take_over(self, equations: Equations) -> bool:
        same = vector_sizes(equations) == self.vectors and bool(self._inner)
        if same and all(x.take_over(_with_inputs(equations, n)) for n, x in self._inner.items()):
            self.equations = equations
            return True
        return False


class SummedEvaluation(Evaluation):
    def __init__(self, batch: Batch, evaluator: Summed) -> None:
        super().__init__(batch)
        self._evaluator = evaluator
        self._started: dict[tuple, tuple[Evaluation, Array | None]] = {}

    def goals(self, ring: Real, opening: Opening | None) -> Operand:
        equations = self.batch.equations
        summed = frozenset(equations.goal.summed) - {opening.slot if opening else None}
        # An einsum adds where the best proof would choose.
        dense = summed.intersection(() if ring.maximises else self._evaluator.vectors)
        if (dense, summed) not in self._started:
            self._started[dense, summed] = self._start(dense, sorted(summed - dense))
        evaluation, owners = self._started[dense, summed]
        if opening is not None and GROUP in opening.ids.labels:
            ids = ops.maximum(opening.ids.arranged((GROUP, CANDIDATE)), 0)  # Rows' own may be here.
            rows = xp.arange(self.batch.rows) if owners is None else owners
            by_row = Operand(xp.take(ids, rows // opening.group_size), (GROUP, CANDIDATE))
            opening = replace(opening, ids=by_row, group_size=1)
        value = evaluation.by_row(ring, opening)
        if owners is None:
            return value
        return Operand(ring.segment(value.array, owners, self.batch.rows), value.labels)

    def _start(self, dense: frozenset[int], repeated: list[int]) -> tuple[Evaluation, Array | None]:
        """The inner evaluation, and for each of its rows the one that it repeats, if any does."""
        batch, inner, owners = self.batch, self._evaluator.inner(dense), None
        inputs = {**batch.inputs, **{slot: self._vector(slot) for slot in dense}}
        ids = {slot: ops.maximum(own, 0) for slot, own in batch.ids.items()}
        if repeated:
            owners, symbols = self._repeats(repeated)
            ids, inputs, lengths = keras.tree.map_structure(
                lambda x: xp.take(x, owners), (ids, inputs, dict(batch.lengths))
            )
            ids |= symbols
            batch = replace(batch, rows=as_size(xp.length(owners)), lengths=lengths)
        batch = replace(batch, equations=inner.equations, ids=ids, inputs=inputs)
        return inner.start(batch), owners

    def _vector(self, slot: int) -> Array:
        ids = ops.expand_dims(self.batch.ids[slot], 1)
        places = ops.arange(self._evaluator.vectors[slot], dtype="int32")
        symbols = places < self.batch.equations.layout.bounds[slot_axis(slot)]
        chosen = ops.where(ops.equal(ids, EMPTY), symbols, ops.equal(ids, places))
        return ops.cast(chosen, self.batch.dtype)

    def _repeats(self, slots: list[int]) -> tuple[Array, dict[int, Array]]:
        """A row for each way to fill a row's empty cells: which row that is, and their ids."""
        equations, limit = self.batch.equations, self.batch.limits.join_size
        given = {slot: xp.ints(self.batch.ids[slot]) for slot in slots}
        bounds = equations.layout.bounds
        counts = {n: 1 + xp.ints(given[n] == EMPTY) * (bounds[slot_axis(n)] - 1) for n in slots}
        extra = ops.sum(math.prod(ops.cast(x, "float32") for x in counts.values()) - 1)
        names = ", ".join(equations.goal.variables[slot] for slot in slots)
        error = JoinTooLarge(
            f"Summing over the empty cells of {names} in {equations.goal.text} repeats the rows of "
            f"a batch past the limit join_size={limit}. Use smaller batches, or pass "
            "limits=tp.Limits(join_size=...). A variable that meets only one tensor(onehot(X),[i]) "
            "is summed at no cost."
        )
        xp.require(extra <= limit / row_entries(equations), error)
        ways = math.prod(counts.values())
        (owners, way), ids = xp.spans(0 * ways, ways), {}
        for slot in slots:
            own, count = xp.take(given[slot], owners), xp.take(counts[slot], owners)
            ids[slot], way = ops.cast(xp.where(own < 0, way % count, own), "int32"), way // count
        return owners, ids


def row_entries(equations: Equations) -> int:
    """About how many entries the largest clause reads for one row."""
    shape = equations.layout.sizes.get
    return max(
        sum(math.prod(shape(product.axes[i], 1) for i in f.indices) for f in product.factors) + 1
        for kind in equations.kinds
        for product in kind.products
    )


def vector_sizes(equations: Equations) -> dict[int, int]:
    """The size of each summed lookup's one-hot vector, if each proof is linear in just one."""
    kinds, sizes = equations.kinds, {}
    roots = set(equations.node_kinds[equations.roots[equations.roots >= 0]].tolist())
    for slot in () if equations.graph.joins else equations.goal.summed:
        products = [product for kind in kinds if slot in kind.slots for product in kind.products]
        readers = [_only_reader(equations, product, slot) for product in products]
        if all(readers) and all(slot in kinds[n].slots for n in roots):
            axes = (x.key_axes[0] for x in readers if x and x.kind == "onehot")
            if len(found := {equations.layout.sizes[str(axis)] for axis in axes}) == 1:
                sizes[slot] = found.pop()
    return sizes


def _only_reader(equations: Equations, product: Product, slot: int) -> Factor | None:
    """The one factor that depends on a lookup, if the product is linear in it and it is no key."""
    readers = [
        factor
        for factor in product.factors
        if Slot(slot) in factor.keys
        or (factor.kind == "subgoal" and slot in equations.kinds[factor.number].slots)
    ]
    linear = len(readers) == 1 and not (product.rule.operators or product.rule.construct)
    if not linear or readers[0].kind not in ("onehot", "subgoal"):
        return None
    is_position = readers[0].shifts or not product.along.keys().isdisjoint(readers[0].indices)
    return None if is_position else readers[0]


def _with_inputs(equations: Equations, slots: Collection[int]) -> Equations:
    """The equations with a dense input in place of each one-hot vector of these lookups."""

    def changed(factor: Factor) -> Factor:
        key = factor.keys[0] if factor.kind == "onehot" else None
        if key is None or key.number not in slots:
            return factor
        return replace(factor, kind="input", source=key.number, keys=(), key_axes=())

    kinds = [
        replace(
            kind,
            products=[replace(x, factors=tuple(map(changed, x.factors))) for x in kind.products],
        )
        for kind in equations.kinds
    ]
    return replace(equations, kinds=kinds)
