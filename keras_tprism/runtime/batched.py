"""Runs a graph that differs from goal to goal, as data.

Each product is one gather, one einsum and one segment sum over all its instances in the batch.
So the traced step depends on the program's clauses, and not on its goals.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

from keras import ops

from keras_tprism.equations.derive import output_order
from keras_tprism.equations.form import Product
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.call import Call, Opening
from keras_tprism.runtime.operands import (
    CANDIDATE,
    GROUP,
    INSTANCE,
    ROW,
    Array,
    Labels,
    Operand,
    as_size,
    combined,
    labelled,
    product,
    select,
)
from keras_tprism.runtime.products import Body, Picks, Products, total
from keras_tprism.runtime.recursion import Recursion
from keras_tprism.runtime.schedule import Instances, LoadedTables, Schedule
from keras_tprism.runtime.semirings import REAL, Real

_ITEM = "@item"


class Batched:
    """The values of one call, by kind: arrays with a row for each item."""

    def __init__(self, call: Call, tables: LoadedTables, roots: Array) -> None:
        self.call, self.tables, self.products = call, tables, Products(call)
        self.kinds = call.equations.kinds
        self.schedule = Schedule(call.equations, tables, roots)
        self.strata = {kind: stratum for stratum in tables.strata for kind in stratum.kinds}
        self._values: dict[tuple, Array] = {}
        self._operated: dict[tuple, Operand] = {}

    def output(self, ring: Real, opening: Opening | None = None) -> Operand:
        """The goals' values, under the indices of the first."""
        first = self.call.equations.root_kind
        assert first is not None
        labels = (ROW, *([CANDIDATE] if opening else []), *first.indices, *ring.tail)
        sizes = {CANDIDATE: opening.ids.size(CANDIDATE)} if opening else {}
        arrays, rows = [], []
        for kind, (own_rows, request) in self.schedule.outputs.items():
            names = [self.kinds[kind].indices[n] for n in output_order(first, self.kinds[kind])]
            values = xp.take(self.value(kind, ring, opening), request.places)
            operand = Operand(values, self.labels(kind, ring, opening))
            operand = operand.renamed([INSTANCE, *names], [ROW, *first.indices])
            arrays.append(operand.spread(labels, sizes))
            rows.append(own_rows)
        return Operand(ring.segment(_stacked(arrays), xp.concat(rows), self.call.rows), labels)

    def reaching(self, kind: int, opening: Opening | None) -> Opening | None:
        return opening if opening and opening.slot in self.kinds[kind].slots else None

    def labels(self, kind: int, ring: Real, opening: Opening | None) -> Labels:
        opened = [CANDIDATE] if self.reaching(kind, opening) else []
        return (INSTANCE, *opened, *self.kinds[kind].indices, *ring.tail)

    def value(self, kind: int, ring: Real, opening: Opening | None) -> Array:
        opening = self.reaching(kind, opening)
        if (kind, ring, opening) not in self._values:
            if self.strata[kind].recursive:
                solved = Recursion(self, self.strata[kind], ring, opening).solve()
                self._values.update({(k, ring, opening): array for k, array in solved.items()})
            else:
                terms = [
                    (self.gather(kind, p, ring, opening), self.schedule.instances[kind, p].parents)
                    for p in range(len(self.kinds[kind].products))
                ]
                count = self.schedule.counts[kind]
                self._values[kind, ring, opening] = self.sum(kind, terms, count, ring, opening)
        return self._values[kind, ring, opening]

    def gather(
        self, kind: int, p: int, ring: Real, opening: Opening | None, later: Sequence[int] = ()
    ) -> Body:
        """A product's operands, but for subgoals of the kinds `later`."""
        term = self.kinds[kind].products[p]
        site = _Site(self, (kind, p), term, self.schedule.instances[kind, p], opening, later)
        if not term.rule.operators or any(
            f.source in later for f in term.factors if f.kind == "subgoal"
        ):
            return self.products.gather(term, site, ring, opening)
        # An operator's result is the same in every semiring, and a network should run once.
        if (term, opening) not in self._operated:
            body = self.products.gather(term, site, REAL, opening)
            if self.call.training:
                body = self.products.draw_noise(body, as_size(xp.length(site.instances.ids)))
            (self._operated[term, opening],) = self.products.evaluate(body, REAL, None)
        return Body(term, {}, {}, value=self._operated[term, opening])

    def child(
        self, array: Array, term: Product, f: int, ring: Real, opening: Opening | None
    ) -> Operand:
        """Values of a subgoal's kind, under the indices that a factor gives them."""
        factor = term.factors[f]
        named = Operand(array, self.labels(factor.source, ring, opening))
        return labelled(
            array, named.renamed(self.kinds[factor.source].indices, factor.indices).labels
        )

    def sum(
        self,
        kind: int,
        terms: Sequence[tuple[Body, Array]],
        count: Array,
        ring: Real,
        opening: Opening | None,
    ) -> Array:
        """The values of `count` items, from each product's body and its instances' items."""
        labels = self.labels(kind, ring, opening)
        sizes = {CANDIDATE: opening.ids.size(CANDIDATE)} if opening else {}
        arrays, targets, sums = [], [], []
        for body, parents in terms:
            term = body.product
            fixed = {i: key for i, key in body.picks.items() if i in term.free}
            scatter = ring is REAL and not term.rule.operators
            scatter &= bool(fixed) and all(key.labels == (INSTANCE,) for key in fixed.values())
            value = total(self.products.evaluate(body, ring, None, scatter=scatter), ring, None)
            names = [term.result[position] for position in term.order]
            if scatter:
                value = self._scattered(term, value, fixed, parents, count)
                sums.append(value.renamed(names, self.kinds[kind].indices).spread(labels, sizes))
                continue
            value = value.renamed(names, self.kinds[kind].indices)
            arrays.append(value.spread(labels, {**sizes, INSTANCE: xp.length(parents)}))
            targets.append(parents)
        if ring is not REAL:
            return ring.segment(_stacked(arrays), xp.concat(targets), count)
        sums += [ring.segment(a, ids, count) for a, ids in zip(arrays, targets, strict=True)]
        return sum(sums[1:], sums[0])

    def _scattered(
        self, term: Product, value: Operand, fixed: Picks, parents: Array, count: Array
    ) -> Operand:
        rest = tuple(label for label in value.labels if label != INSTANCE)
        sizes = [
            as_size(count),
            *self.call.equations.layout.shape(tuple(map(term.axes.__getitem__, fixed))),
        ]
        ids = combined([Operand(parents, (INSTANCE,)), *fixed.values()], sizes).array
        array = value.spread((INSTANCE, *rest), {INSTANCE: xp.length(parents)})
        flat = xp.segment_sum(array, ids, product(sizes))
        return Operand(ops.reshape(flat, sizes + value.sizes(rest)), (INSTANCE, *fixed, *rest))


def _stacked(arrays: list[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else ops.concatenate(arrays, axis=0)


@dataclass(frozen=True)
class _Site:
    graph: Batched
    place: tuple[int, int]
    term: Product
    instances: Instances
    opening: Opening | None
    later: Sequence[int]

    def _column(self, factor: int, position: int) -> Operand:
        ids = self.graph.tables.at(self.instances.ids, "column", *self.place, factor, position)
        return Operand(ids, (INSTANCE,))

    def key(self, factor: int, position: int) -> tuple[Operand, Hashable]:
        slot, opening = self.term.factors[factor].keys[position], self.opening
        if slot is None:
            return self._column(factor, position), (self.place, factor)
        if opening is not None and slot.number == opening.slot:
            groups = Operand(self.instances.rows // opening.group_size, (INSTANCE,))
            return select(opening.ids, {GROUP: groups}), (self.place, opening)
        ids = xp.take(self.graph.call.ids[slot.number], self.instances.rows)
        return Operand(ids, (INSTANCE,)), (self.place, slot)

    def number(self, factor: int) -> Operand:
        return self._column(factor, 0)

    def rows(self) -> Operand:
        return Operand(self.instances.rows, (INSTANCE,))

    def child(self, factor: int, ring: Real, picks: Picks) -> list[Operand] | None:
        graph, kind = self.graph, self.term.factors[factor].source
        if kind in self.later:
            return None
        values = graph.child(
            graph.value(kind, ring, self.opening), self.term, factor, ring, self.opening
        )
        if graph.strata[kind].single:
            first = Operand(ops.convert_to_tensor(0, "int32"), ())
            return [select(select(values, {INSTANCE: first}), picks)]
        places = Operand(self.instances.children[factor].places, (INSTANCE,))
        return [select(values.renamed([INSTANCE], [_ITEM]), {**picks, _ITEM: places})]
