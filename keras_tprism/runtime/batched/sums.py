"""The sum for a kind: one gather, one einsum and one segment sum over each product's instances."""

from __future__ import annotations

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace

from keras import ops

from keras_tprism.equations.form import Product
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batch import Batch, Opening
from keras_tprism.runtime.batched.combining import (
    Term,
    aggregate,
    alive_in,
    attended,
    attends,
    only_alive,
    with_alive,
)
from keras_tprism.runtime.batched.schedule import Instances, LoadedTables, Schedule
from keras_tprism.runtime.batched.survival import Survival
from keras_tprism.runtime.body import Body
from keras_tprism.runtime.evaluator import Evaluation
from keras_tprism.runtime.operands import (
    CANDIDATE,
    GROUP,
    INSTANCE,
    Labels,
    Operand,
    as_size,
    combined,
    labelled,
    select,
    stacked,
    total_size,
)
from keras_tprism.runtime.products import total
from keras_tprism.runtime.semirings import REAL, Real
from keras_tprism.runtime.sites import Picks
from keras_tprism.runtime.wrapping import with_noise

_ITEM = "@item"


class Sums(Evaluation):
    """The values of one batch, by kind: arrays with a row for each item."""

    def __init__(self, batch: Batch, tables: LoadedTables, schedule: Schedule) -> None:
        super().__init__(batch)
        self.tables = tables
        self.kinds = batch.equations.kinds
        self.schedule = schedule
        self.strata = tables.by_kind
        self.survival = Survival(batch, tables, self.schedule, self._score)
        self._operated: dict[tuple, Operand] = {}
        self._bare: dict[Product, Product] = {}

    def reaching(self, kind: int, opening: Opening | None) -> Opening | None:
        return opening if opening and opening.slot in self.kinds[kind].slots else None

    def labels(self, kind: int, ring: Real, opening: Opening | None) -> Labels:
        opened = [CANDIDATE] if self.reaching(kind, opening) else []
        return (INSTANCE, *opened, *self.kinds[kind].indices, *ring.tail)

    @abstractmethod
    def value(self, kind: int, ring: Real, opening: Opening | None) -> Array:
        """The values of a kind's items."""

    def gather(
        self, kind: int, p: int, ring: Real, opening: Opening | None, later: Sequence[int] = ()
    ) -> Body:
        """A product's operands, but for subgoals of the kinds `later`."""
        product = self.kinds[kind].products[p]
        site = _Site(self, (kind, p), product, self.schedule.instances[kind, p], opening, later)
        alive, count = self.survival.instances(kind, p, opening), xp.length(site.instances.ids)
        if not product.rule.operators or any(
            f.source in later for f in product.factors if f.kind == "subgoal"
        ):
            return with_alive(self.products.gather(product, site, ring, opening), alive)
        # An operator's result is the same in every semiring, and a network should run once.
        if (product, opening) not in self._operated:
            body = with_alive(self.products.gather(product, site, REAL, opening), alive)
            if self.batch.training:
                body = with_noise(self.batch, body, as_size(count))
            if attends(product):  # Its shares wait for the clause's other products.
                return body
            self._operated[product, opening] = self.evaluate(body, self.batch.ring_above(product))
        return with_alive(Body(product, {}, {}, value=self._operated[product, opening]), alive)

    def marked(self, kind: int, ring: Real, values: Array) -> Array:
        """The values of a kind's items, times their marks if they have any."""
        mark = self.marks.get((kind, ring))
        return values if mark is None else ring.multiply(values, ring.lift(mark.array))

    def _score(self, kind: int, p: int, opening: Opening | None) -> Operand:
        """The values of the one subgoal of a product of rivals."""
        (score,) = self.gather(kind, p, REAL, opening).operands[0]
        assert isinstance(score, Operand)
        return score

    def evaluate(
        self, body: Body, ring: Real, kept: Labels | None = None, scatter: bool = False
    ) -> Operand:
        """The value of each instance. That of one which `top/3` left out is zero."""
        product, alive, body = body.product, alive_in(body), with_alive(body, None)
        if alive is not None and product.rule.operators and body.value is None:
            # The operators get ones there, for the logarithm of zero would spoil the gradient.
            bare = replace(product, rule=replace(product.rule, operators=()))
            bare = self._bare.setdefault(product, bare)
            inner = only_alive(self.evaluate(replace(body, product=bare), REAL), alive, 1)
            return only_alive(self.products.operate(body, [inner], None), alive, 0)
        value = total(self.products.evaluate(body, ring, None, kept, scatter), ring, None)
        return value if alive is None else only_alive(value, alive, 0)

    def child(
        self, array: Array, product: Product, f: int, ring: Real, opening: Opening | None
    ) -> Operand:
        """Values of a subgoal's kind, under the indices that a factor gives them."""
        factor = product.factors[f]
        named = Operand(array, self.labels(factor.number, ring, opening))
        return labelled(
            array, named.renamed(self.kinds[factor.number].indices, factor.indices).labels
        )

    def sum(
        self,
        kind: int,
        terms: Sequence[Term],
        count: Array,
        ring: Real,
        opening: Opening | None,
    ) -> Array:
        """The values of `count` items, from each product's body and its instances' items."""
        labels = self.labels(kind, ring, opening)
        sizes = {CANDIDATE: opening.ids.size(CANDIDATE)} if opening else {}
        arrays, targets, sums = [], [], []
        aggregates = defaultdict(list)
        for body, parents in attended(terms, count):
            product, rule = body.product, body.product.rule
            fixed = {i: key for i, key in body.picks.items() if i in product.free}
            scatter = ring is REAL and not rule.operators and rule.aggregate == "sum"
            scatter &= bool(fixed) and all(key.labels == (INSTANCE,) for key in fixed.values())
            value = self.evaluate(body, ring, scatter=scatter)
            names = product.head
            if scatter:
                value = self._scattered(product, value, fixed, parents, count)
                sums.append(value.renamed(names, self.kinds[kind].indices).spread(labels, sizes))
                continue
            value = value.renamed(names, self.kinds[kind].indices)
            array = value.spread(labels, {**sizes, INSTANCE: xp.length(parents)})
            if rule.aggregate != "sum":
                part = Operand(array, labels), parents, alive_in(body)
                aggregates[rule.aggregate, rule.site].append(part)
                continue
            arrays.append(array)
            targets.append(parents)
        if ring is not REAL:
            return ring.segment(stacked(arrays), xp.concat(targets), count)
        sums += [ring.segment(a, ids, count) for a, ids in zip(arrays, targets, strict=True)]
        sums += [aggregate(name, parts, count) for (name, _), parts in aggregates.items()]
        return sum(sums[1:], sums[0])

    def _scattered(
        self, product: Product, value: Operand, fixed: Picks, parents: Array, count: Array
    ) -> Operand:
        rest = tuple(label for label in value.labels if label != INSTANCE)
        sizes = [
            as_size(count),
            *self.batch.shape(product.axes[index] for index in fixed),
        ]
        ids = combined([Operand(parents, (INSTANCE,)), *fixed.values()], sizes).array
        array = value.spread((INSTANCE, *rest), {INSTANCE: xp.length(parents)})
        flat = xp.segment_sum(array, ids, total_size(sizes))
        return Operand(ops.reshape(flat, sizes + value.sizes(rest)), (INSTANCE, *fixed, *rest))


@dataclass(frozen=True)
class _Site:
    graph: Sums
    place: tuple[int, int]
    product: Product
    instances: Instances
    opening: Opening | None
    later: Sequence[int]

    def _column(self, factor: int, position: int) -> Operand:
        ids = self.graph.tables.at(self.instances.ids, "column", *self.place, factor, position)
        return Operand(ids, (INSTANCE,))

    def key(self, factor: int, position: int) -> tuple[Operand, Hashable]:
        slot, opening = self.product.factors[factor].keys[position], self.opening
        if slot is None:
            return self._column(factor, position), (self.place, factor)
        if opening is not None and slot.number == opening.slot:
            groups = Operand(self.instances.rows // opening.group_size, (INSTANCE,))
            return select(opening.ids, {GROUP: groups}), (self.place, opening)
        ids = xp.take(self.graph.batch.ids[slot.number], self.instances.rows)
        return Operand(ids, (INSTANCE,)), (self.place, slot)

    def number(self, factor: int, column: int) -> Operand:
        return self._column(factor, column)

    def rows(self) -> Operand:
        return Operand(self.instances.rows, (INSTANCE,))

    def child(self, factor: int, ring: Real, picks: Picks) -> list[Operand] | None:
        graph, kind = self.graph, self.product.factors[factor].number
        if kind in self.later:
            return None
        if self.product.factors[factor].use == "attention":
            picks = {}  # Instances that pick different entries still compete in each.
        values = graph.child(
            graph.value(kind, ring, self.opening), self.product, factor, ring, self.opening
        )
        if graph.strata[kind].single:
            first = Operand(ops.convert_to_tensor(0, "int32"), ())
            return [select(select(values, {INSTANCE: first}), picks)]
        places = Operand(self.instances.children[factor].places, (INSTANCE,))
        return [select(values.renamed([INSTANCE], [_ITEM]), {**picks, _ITEM: places})]
