"""Evaluates one clause body: gathers its operands, contracts them, and applies its operators.

A value is a list of operands, to be added. Parts that vary by row and parts that vary by
candidate stay apart for as long as they can, so that a distance between the two is a matrix
product and not an array of rows by candidates by dimensions.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace

import keras
from keras import ops

from keras_tprism.equations.contraction_order import Step
from keras_tprism.equations.form import Factor, Product
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batch import Batch, Opening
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
    in_groups,
    in_rows,
    labelled,
    select,
    total_size,
    union,
)
from keras_tprism.runtime.operators import dropout_rate, safe_sqrt
from keras_tprism.runtime.semirings import REAL, Real
from keras_tprism.runtime.sites import Picks, Site

_MAX_EXPANDED_TERMS = 16


@dataclass(frozen=True)
class Body:
    """A product's operands by factor, and the ids at which its one-hot vectors fix indices."""

    product: Product
    operands: dict[int, Sequence[AnyOperand]]
    picks: dict[str, Operand]
    noise: dict[int, Operand] = field(default_factory=dict)  # Dropout masks drawn beforehand.
    value: Operand | None = None  # In place of all these, if it has been evaluated already.

    def sliced(self, start: object, end: object) -> Body:
        """The same for a range of the instances."""

        def cut(operand: Operand) -> Operand:
            if INSTANCE not in operand.labels:
                return operand
            labels = union(operand)
            return Operand(operand.arranged(labels)[start:end], labels)

        return self._mapped(cut)

    def detached(self) -> Body:
        """The same values, which a gradient function may keep."""
        return self._mapped(lambda operand: Operand(xp.detached(operand.array), operand.labels))

    def _mapped(self, function: Callable[[Operand], Operand]) -> Body:
        def apply(operand: Array) -> Array:
            return function(operand) if isinstance(operand, Operand) else operand

        return replace(
            self,
            operands={n: [apply(part) for part in parts] for n, parts in self.operands.items()},
            picks={index: apply(key) for index, key in self.picks.items()},
            noise={n: apply(mask) for n, mask in self.noise.items()},
            value=apply(self.value),
        )


class Products:
    """Evaluates the products of one batch. It reads each table once for each set of keys."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self._read: dict[Hashable, Operand] = {}
        self._counted: set[Hashable] = set()

    def gather(
        self,
        product: Product,
        site: Site,
        ring: Real,
        opening: Opening | None,
        penalised: bool = True,
    ) -> Body:
        """The operands. Without an opening, the rows that it reads are `penalised`."""
        picks: dict[str, Operand] = {}
        operands: dict[int, Sequence[AnyOperand]] = {}
        for n, factor in enumerate(product.factors):
            if factor.kind == "onehot":
                key = site.key(n, 0)[0]
                first = picks.setdefault(factor.indices[0], key)
                if first is not key:
                    operands[n] = [self._agreement(first, key, opening)]
        # Ids by group meet operands by row only in `evaluate`, which regroups those.
        early = {index: key for index, key in picks.items() if GROUP not in key.labels}
        for n, factor in enumerate(product.factors):
            if factor.kind in ("tensor", "scalar", "input"):
                operands[n] = [self.operand(factor, n, site, early, opening, penalised)]
            elif factor.kind == "subgoal" and factor.has_value:
                parts = site.child(n, REAL if product.rule.operators else ring, early)
                if parts is not None:
                    operands[n] = parts
        return Body(product, operands, picks)

    def _agreement(self, one: Operand, other: Operand, opening: Opening | None) -> Operand:
        one, other = _regrouped([one, other], opening)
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
            return self._input(factor, site, picks)
        if factor.kind == "scalar":
            number = site.number(n)
            return Operand(ops.cast(number.array, batch.dtype), number.labels)
        found = [site.key(n, p) for p in range(len(factor.keys))]
        same = (factor.source, *(identity for _, identity in found))
        operand: AnyOperand
        if (rows := self._read.get(same)) is not None:
            operand = labelled(ops.cast(rows.array, batch.dtype), rows.leading + factor.indices)
        else:
            keys = _regrouped([key for key, _ in found], opening)
            picks = {} if any(GROUP in key.labels for key in keys) else picks
            operand, rows = batch.store.read(
                batch.equations.layout, factor.source, keys, factor.indices, picks, batch.dtype
            )
        if rows is not None:
            self._read[same] = rows
            if penalised and opening is None and same not in self._counted:
                self._counted.add(same)
                batch.looked_up.append((factor.source, rows))
        return operand

    def _input(self, factor: Factor, site: Site, picks: Picks) -> Operand:
        array, rows = ops.cast(self.batch.inputs[factor.source], self.batch.dtype), site.rows()
        if len(array.shape) > len(factor.indices) + 1:
            array = ops.squeeze(array, -1)
        operand = labelled(array, (ROW, *factor.indices))
        return operand if rows is None else select(operand, {**picks, ROW: rows})

    def draw_noise(self, body: Body, count: object) -> Body:
        """Fixes the dropout masks of `count` instances, for a body that is evaluated repeatedly."""
        product, noise = body.product, {}
        sizes = self.batch.equations.layout.shape(
            tuple(product.axes[index] for index in product.free)
        )
        for position, operator in reversed(list(enumerate(product.rule.operators))):
            if (rate := dropout_rate(operator)) and self.batch.training:
                ones = ops.ones([count, *sizes], self.batch.dtype)
                mask = keras.random.dropout(ones, rate, seed=self.batch.seed)
                noise[position] = Operand(mask, (INSTANCE, *_numbered(len(sizes))))
            change = self.batch.operators.shape(operator, sizes)
            sizes = sizes[: len(sizes) - change] if isinstance(change, int) else change or ()
        return replace(body, noise=noise)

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
            return [ring.lifted(body.value)]
        product, dtype = body.product, self.batch.dtype
        kept = product.free if kept is None else kept
        inner = REAL if product.rule.operators else ring
        grouped = any(
            GROUP in operand.labels
            for operand in itertools.chain(*body.operands.values(), body.picks.values())
        )
        opening = opening if grouped else None
        picks = dict(
            zip(body.picks, _regrouped(list(body.picks.values()), opening, True), strict=True)
        )
        factors = {
            n: [_picked(part, picks) for part in _regrouped(parts, opening, True)]
            for n, parts in body.operands.items()
        }
        if math.prod(map(len, factors.values())) > _MAX_EXPANDED_TERMS:
            factors = {n: [total(p, REAL, opening)] if p[1:] else p for n, p in factors.items()}
        for n, (index, key) in enumerate(picks.items()):
            if index in kept and not scatter:
                size = self.batch.equations.layout.sizes[product.axes[index]]
                vector = ops.one_hot(ops.cast(key.array, "int32"), size, dtype=dtype)
                factors[-1 - n] = [Operand(vector, (*key.labels, index))]
        log: list[Step] = []
        choices = [n for n in factors if n >= 0 and product.factors[n].kind == "subgoal"]
        parts = [
            self._multiply(dict(zip(factors, choice, strict=True)), choices, kept, inner, log)
            for choice in itertools.product(*factors.values())
        ]
        if self.batch.plans is not None:
            self.batch.plans.append((product, log))
        if not product.rule.operators:
            return parts
        return [ring.lifted(self.operate(body, parts, opening))]

    def _multiply(
        self,
        factors: dict[int, AnyOperand],
        subgoals: list[int],
        kept: Labels,
        ring: Real,
        log: list[Step],
    ) -> Operand:
        operands = list(factors.values()) or [Operand(ops.ones((), self.batch.dtype), ())]
        if ring.maximises:
            # A proof chooses among a subgoal's entries. An inner product of tensors stays a sum.
            shown = {*kept, *(label for n in subgoals for label in factors[n].labels)}
            private = [x for x in operands if not shown.union(x.leading).issuperset(x.labels)]
            if private:
                operands = [x for x in operands if x not in private]
                operands.append(contract(private, shown, REAL, log))
        return contract(operands, kept, ring, log)

    def operate(self, body: Body, parts: list[Operand], opening: Opening | None) -> Operand:
        """Applies the clause's operators to a sum of parts that have its free indices."""
        product, batch = body.product, self.batch
        indices = _numbered(len(product.free))
        parts = merged([part.renamed(product.free, indices) for part in parts], REAL, opening)
        for position, operator in reversed(list(enumerate(product.rule.operators))):
            function, rate = batch.operators.function(operator), dropout_rate(operator)
            if operator == "l2_norm" and function and len(parts) > 1:
                indices = indices[:-1]
                parts = [self._norm_of_sum(product, parts, indices, opening)]
                continue
            value = total(parts, REAL, opening)
            if batch.plans is not None and len(parts) > 1:
                batch.plans.append((product, [_as_step(parts, value)]))
            if position in body.noise:
                value = contract([value, body.noise[position]], indices, REAL)
            leading = value.leading
            array = value.arranged(leading + indices)
            if function is not None:
                array = function(array)
            elif rate is None:
                if MEMBER in leading:
                    assert opening is not None
                    value = in_rows(value, opening.group_size, batch.rows)  # No padding gets in.
                    leading = value.leading
                array = self._call_given(operator, value, leading, indices)
            elif rate and batch.training and position not in body.noise:
                array = keras.random.dropout(array, rate, seed=batch.seed)
            indices = _numbered(len(array.shape) - len(leading))
            parts = [Operand(array, leading + indices)]
        return parts[0].renamed(indices, product.result)

    def _norm_of_sum(
        self, product: Product, parts: list[Operand], kept: Labels, opening: Opening | None
    ) -> Operand:
        """The length of a sum of vectors, from their inner products with each other."""
        log: list[Step] = []
        squares = []
        for a, b in itertools.combinations_with_replacement(_regrouped(parts, opening), 2):
            twice = b if a is b else Operand(b.array * 2, b.labels)
            squares.append(contract([a, twice], kept, REAL, log))
        if self.batch.plans is not None:
            self.batch.plans.append((product, log))
        squared = total(squares, REAL, opening)
        return Operand(safe_sqrt(ops.relu(squared.array)), squared.labels)

    def _call_given(self, operator: str, value: Operand, leading: Labels, indices: Labels) -> Array:
        """Runs the user's operator on one batch, made of all the leading axes."""
        function, sizes = self.batch.operators.given[operator], value.sizes(leading)
        batch = value.arranged(leading + indices)
        if len(leading) != 1:
            batch = ops.reshape(batch, [total_size(sizes), *value.sizes(indices)])
        is_layer = isinstance(function, keras.Layer)
        result = function(batch, training=self.batch.training) if is_layer else function(batch)
        result = ops.cast(result, self.batch.dtype)
        shape = self.batch.operators.shape(operator, tuple(value.sizes(indices)))
        assert isinstance(shape, tuple)
        return ops.reshape(result, [*sizes, *shape])


def _numbered(count: int) -> Labels:
    return tuple(f"@{n}" for n in range(count))


def _as_step(parts: list[Operand], value: Operand) -> Step:
    size = math.prod(n if isinstance(n, int) else 1 for n in value.sizes(value.labels))
    return Step((), tuple(part.labels for part in parts), value.labels, 0, size)


def _picked(operand: AnyOperand, picks: Picks) -> AnyOperand:
    return select(operand, picks) if isinstance(operand, Operand) else operand.selected(picks)


def _regrouped(operands: Sequence, opening: Opening | None, always: bool = False) -> list:
    """The operands by group, if any of them is."""
    if opening is None or not (always or any(GROUP in x.labels for x in operands)):
        return list(operands)
    return [in_groups(x, opening.group_size) if ROW in x.labels else x for x in operands]


def total(parts: Sequence, ring: Real, opening: Opening | None) -> Operand:
    """The sum of operands that have the same indices."""
    if len(parts) == 1:
        return parts[0]
    parts = _regrouped(parts, opening)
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
