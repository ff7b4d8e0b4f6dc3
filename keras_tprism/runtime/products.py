"""Evaluates one clause body: gathers its operands, contracts them, and applies its operators.

A value is a list of operands, to be added. Parts that vary by row and parts that vary by
candidate stay apart for as long as they can, so that a distance between the two is a matrix
product and not an array of rows by candidates by dimensions.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence

from keras import ops

from keras_tprism.equations.contraction_order import Step
from keras_tprism.equations.form import Factor, Product
from keras_tprism.runtime.batch import Batch, Opening, regrouped
from keras_tprism.runtime.body import Body
from keras_tprism.runtime.contraction import AnyOperand, contract
from keras_tprism.runtime.operands import (
    CANDIDATE,
    GROUP,
    INSTANCE,
    MEMBER,
    PART,
    ROW,
    Labels,
    Operand,
    as_size,
    labelled,
    select,
    union,
)
from keras_tprism.runtime.operators import safe_sqrt
from keras_tprism.runtime.padding import DenseInputs, shifted, without_zeros
from keras_tprism.runtime.semirings import REAL, Log, Real
from keras_tprism.runtime.sites import Picks, Site
from keras_tprism.runtime.wrapping import Wrapping

_MAX_EXPANDED_TERMS = 16
_FIRST_MASK = -1000  # Masks and one-hot vectors are numbered below the factors of the body.


class Products:
    """Evaluates the products of one batch. It reads each table once for each set of keys."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self._read: dict[Hashable, Operand] = {}
        self._counted: set[Hashable] = set()
        self._inputs = DenseInputs(batch)

    def gather(
        self,
        product: Product,
        site: Site,
        ring: Real,
        opening: Opening | None,
        penalised: bool = True,
    ) -> Body:
        """The operands. Without an opening, the rows that it reads are `penalised`."""
        ring = self.batch.ring_below(product, ring)
        picks: dict[str, Operand] = {}
        operands: dict[int, Sequence[AnyOperand]] = {}
        for n, factor in enumerate(product.factors):
            if factor.kind == "onehot":
                (index,), key = factor.indices, site.key(n, 0)[0]
                first = picks.setdefault(index, self._clipped(key, product.axes[index]))
                if first is not key:
                    operands[n] = [self._agreement(first, key, opening)]
        # Ids by group meet operands by row only in `evaluate`, which regroups those.
        early = {index: key for index, key in picks.items() if GROUP not in key.labels}
        for n, factor in enumerate(product.factors):
            own = {index: key for index, key in early.items() if index not in factor.shifted}
            parts: Sequence[AnyOperand] | None = None
            if factor.kind == "scalar" and isinstance(ring, Log):
                mantissa, power = (self._number(site, n, column) for column in (1, 2))
                parts = [Operand(ring.scaled(mantissa.array, power.array), (*power.labels, PART))]
            elif factor.kind in ("tensor", "scalar", "input"):
                parts = [self.operand(factor, n, site, own, opening, penalised)]
            elif factor.kind == "subgoal" and factor.has_value:
                parts = site.child(n, ring, own)
            if parts is not None:
                operands[n] = [shifted(part, factor.shifted, ring) for part in parts]
        return Body(product, operands, picks, masks=self._inputs.masks(product, site))

    def _clipped(self, key: Operand, axis: str) -> Operand:
        """Positions that an axis of any size has in this batch. One past its end is no longer
        in agreement with itself, and so counts as padding does."""
        if axis not in self.batch.equations.unsized:
            return key
        last = as_size(*self.batch.shape([axis])) - 1
        return Operand(ops.minimum(ops.cast(key.array, "int32"), last), key.labels)

    def _number(self, site: Site, factor: int, column: int) -> Operand:
        number = site.number(factor, column)
        return Operand(ops.cast(number.array, self.batch.dtype), number.labels)

    def _agreement(self, one: Operand, other: Operand, opening: Opening | None) -> Operand:
        one, other = regrouped([one, other], opening)
        labels = union(one, other)
        equal = ops.equal(*(ops.cast(key.arranged(labels), "int32") for key in (one, other)))
        return Operand(ops.cast(equal, self.batch.dtype), labels)

    def operand(
        self,
        factor: Factor,
        n: int,
        site: Site,
        picks: Picks,
        opening: Opening | None,
        penalised: bool,
    ) -> AnyOperand:
        """A tensor, a number or a dense input."""
        batch = self.batch
        if factor.kind == "input":
            return self._inputs.read(factor, site, picks)
        if factor.kind == "scalar":
            return self._number(site, n, 0)
        found = [site.key(n, p) for p in range(len(factor.keys))]
        same = (factor.source, *(identity for _, identity in found))
        operand: AnyOperand
        rows, twin = self._read.get(same), self._twin(factor, found)
        if rows is None and twin is not None:
            halves = ops.flip(ops.reshape(twin.array, (1, 2, -1)), 1)  # Its one quick form.
            rows = Operand(ops.reshape(halves, twin.sizes(twin.labels)), twin.labels)
        if rows is not None:
            operand = labelled(ops.cast(rows.array, batch.dtype), rows.leading + factor.indices)
        else:
            keys = regrouped([key for key, _ in found], opening)
            picks = {} if any(GROUP in key.labels for key in keys) else picks
            operand, rows = batch.store.read(
                batch.equations.layout, factor.name, keys, factor.indices, picks, batch.dtype
            )
        if rows is not None:
            self._read[same] = rows
            if penalised and opening is None and same not in self._counted:
                self._counted.add(same)
                batch.looked_up.append((factor.name, twin or rows))  # Their penalties are equal.
        return operand

    def _twin(self, factor: Factor, keys: Sequence[tuple[Operand, Hashable]]) -> Operand | None:
        """The rows that were read for the same ids with their halves swapped. Where each row
        comes both ways, the optimizer then has half as many rows to sum."""
        batch = self.batch
        for (_, own), (slot, other) in itertools.permutations(batch.swapped.items(), 2):
            if len(keys) == 1 and keys[0][0].array is own and batch.ids[slot] is other:
                return self._read.get((factor.source, batch.keys(slot, None)[1]))
        return None

    def evaluate(
        self,
        body: Body,
        ring: Real,
        opening: Opening | None,
        kept: Labels | None = None,
        scatter: bool = False,
    ) -> list[Operand]:
        """The body's value under the product's `result` indices.

        Args:
            kept: The indices to leave free, in place of the product's own.
            scatter: Whether to leave out the free indices that a one-hot vector fixes. The
                caller must then put each instance's value at its ids.
        """
        if body.value is not None:
            return [ring.adopted(body.value)]
        product, dtype = body.product, self.batch.dtype
        kept = product.free if kept is None else kept
        inner = self.batch.ring_below(product, ring)
        grouped = any(
            GROUP in operand.labels
            for operand in itertools.chain(*body.operands.values(), body.picks.values())
        )
        opening = opening if grouped else None
        picks = dict(
            zip(body.picks, regrouped(list(body.picks.values()), opening, True), strict=True)
        )
        masks = self._inputs.unapplied(body)
        factors = {
            n: [_picked(part, picks) for part in regrouped(parts, opening, True)]
            for n, parts in (body.operands | dict(enumerate(masks, _FIRST_MASK))).items()
        }
        if math.prod(map(len, factors.values())) > _MAX_EXPANDED_TERMS:
            factors = {n: [total(p, REAL, opening)] if p[1:] else p for n, p in factors.items()}
        for n, (index, key) in enumerate(picks.items()):
            if index in kept and not scatter:
                (size,) = self.batch.shape([product.axes[index]])
                vector = ops.one_hot(ops.cast(key.array, "int32"), size, dtype=dtype)
                factors[-1 - n] = [Operand(vector, (*key.labels, index))]
        log: list[Step] = []
        choices = [n for n in factors if n >= 0 and product.factors[n].kind == "subgoal"]
        summed = {
            x: regrouped([m], opening, True)[0] for x, m in body.masks.items() if x not in kept
        }
        parts = [
            self._multiply(
                dict(zip(factors, choice, strict=True)), choices, kept, inner, summed, log
            )
            for choice in itertools.product(*factors.values())
        ]
        if self.batch.plans is not None:
            self.batch.plans.append((product, log))
        if not product.rule.operators:
            return parts
        return [self.operate(body, parts, opening, ring)]

    def _multiply(
        self,
        factors: dict[int, AnyOperand],
        subgoals: list[int],
        kept: Labels,
        ring: Real,
        masks: Mapping[str, Operand],
        log: list[Step],
    ) -> Operand:
        operands = list(factors.values()) or [Operand(ops.ones((), self.batch.dtype), ())]
        if ring.maximises:
            # A proof chooses among a subgoal's entries. An inner product of tensors stays a sum.
            shown = {*kept, PART, *(label for n in subgoals for label in factors[n].labels)}
            private = [x for x in operands if not shown.union(x.leading).issuperset(x.labels)]
            if private:
                operands = [x for x in operands if x not in private]
                operands.append(contract(private, shown, REAL, log))
            if not isinstance(ring, Log):  # The padding's zero would beat a negative proof.
                operands = [without_zeros(operand, masks) for operand in operands]
        return contract(operands, kept, ring, log)

    def operate(
        self, body: Body, parts: list[Operand], opening: Opening | None, ring: Real = REAL
    ) -> Operand:
        """Applies the clause's operators to a sum of parts that have its free indices."""
        product, batch = body.product, self.batch
        wrapping = Wrapping(batch, body, ring, opening)
        parts = [part.renamed(product.free, wrapping.indices) for part in parts]
        parts = merged(parts, batch.ring_below(product, ring), opening)
        for position, operator in reversed(list(enumerate(product.rule.operators))):
            if operator == "l2_norm" and batch.operators.function(operator) and len(parts) > 1:
                wrapping.reshape(operator)
                parts = [self._norm_of_sum(product, parts, wrapping.indices, opening)]
                continue
            value = total(parts, REAL, opening)
            if batch.plans is not None and len(parts) > 1:
                batch.plans.append((product, [_as_step(parts, value)]))
            parts = [wrapping.apply(position, value)]
        return ring.adopted(parts[0].renamed(wrapping.indices, product.result))

    def _norm_of_sum(
        self, product: Product, parts: list[Operand], kept: Labels, opening: Opening | None
    ) -> Operand:
        """The length of a sum of vectors, from their inner products with each other."""
        log: list[Step] = []
        squares = []
        for a, b in itertools.combinations_with_replacement(regrouped(parts, opening), 2):
            twice = b if a is b else Operand(b.array * 2, b.labels)
            squares.append(contract([a, twice], kept, REAL, log))
        if self.batch.plans is not None:
            self.batch.plans.append((product, log))
        squared = total(squares, REAL, opening)
        return Operand(safe_sqrt(ops.relu(squared.array)), squared.labels)


def _as_step(parts: list[Operand], value: Operand) -> Step:
    size = math.prod(n if isinstance(n, int) else 1 for n in value.sizes(value.labels))
    return Step((), tuple(part.labels for part in parts), value.labels, 0, size)


def _picked(operand: AnyOperand, picks: Picks) -> AnyOperand:
    return select(operand, picks) if isinstance(operand, Operand) else operand.selected(picks)


def total(parts: Sequence, ring: Real, opening: Opening | None) -> Operand:
    """The sum of operands that have the same indices."""
    if len(parts) == 1:
        return parts[0]
    parts = regrouped(parts, opening)
    labels = union(*parts)
    if ring is REAL:
        arrays = [part.arranged(labels) for part in sorted(parts, key=lambda x: len(x.labels))]
        return Operand(sum(arrays[1:], arrays[0]), labels)
    sizes = {label: part.size(label) for part in parts for label in part.labels if label != PART}
    return Operand(ring.add([part.spread(labels, sizes) for part in parts]), labels)


def merged(parts: Sequence[Operand], ring: Real, opening: Opening | None) -> list[Operand]:
    """Adds up the parts, but keeps those by row from those by candidate if they are tensors."""
    by_candidate = [part for part in parts if CANDIDATE in part.labels]
    by_row = [part for part in parts if CANDIDATE not in part.labels]
    if ring is REAL and by_row and by_candidate:
        apart = [total(by_row, ring, opening), total(by_candidate, ring, opening)]
        crossed = not {ROW, MEMBER, INSTANCE}.isdisjoint(apart[1].labels)
        if apart[0].leading and not crossed and len(apart[0].labels) > len(apart[0].leading):
            return apart
        parts = apart
    return [total(parts, ring, opening)]
