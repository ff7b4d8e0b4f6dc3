"""Solves a recurrence in one loop over the positions.

All that does not depend on the recurrence is computed beforehand, for all positions at once. In
the loop the position's index has size 1, so a clause is evaluated there as anywhere else.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

from keras import ops

from keras_tprism.equations.form import Kind, Product
from keras_tprism.runtime.arrays import Array, Size
from keras_tprism.runtime.backend.scanning import scan
from keras_tprism.runtime.batch import Batch, Opening, regrouped
from keras_tprism.runtime.body import Body
from keras_tprism.runtime.contraction import contract
from keras_tprism.runtime.operands import (
    CANDIDATE,
    GROUP,
    MEMBER,
    PART,
    ROW,
    Labels,
    Operand,
    labelled,
)
from keras_tprism.runtime.padding import shifted
from keras_tprism.runtime.products import Products, total
from keras_tprism.runtime.semirings import Log, Real
from keras_tprism.runtime.unrolled.chain import Chain, Link
from keras_tprism.runtime.unrolled.recurrences import Call, Instances, Recurrence

Member = tuple[int, Real]  # A node, and a semiring in which its value is wanted.
_STEP = "@step"


class Nodes(Protocol):
    """What a scan asks of the evaluation that it is part of."""

    batch: Batch
    products: Products
    instances: Instances

    def kind(self, node: int) -> Kind: ...

    def mark(self, node: int, ring: Real) -> Operand | None: ...

    def term(self, product: Product, n: int, ring: Real, opening: Opening | None) -> list[Operand]:
        """The value of one instance, under its product's `result` indices."""

    def body(
        self, product: Product, n: int, ring: Real, opening: Opening | None, later: list[int]
    ) -> Body:
        """The operands of one instance, but for the factors `later`."""


@dataclass(frozen=True)
class _Sum:
    """A member's equation: the terms that it does not call itself in, those that it does, and
    its mark if it has one."""

    base: list[Operand]
    terms: list[tuple[Body, list[Call]]]
    marks: list[Operand]


class Scan:
    def __init__(self, nodes: Nodes, recurrence: Recurrence, opening: Opening | None) -> None:
        self._nodes, self._recurrence, self._opening = nodes, recurrence, opening
        self._leading: dict[str, Size] = {ROW: nodes.batch.rows}
        if opening is not None:
            if GROUP in opening.ids.labels:
                self._leading = {GROUP: opening.ids.size(GROUP), MEMBER: opening.group_size}
            self._leading[CANDIDATE] = opening.ids.size(CANDIDATE)

    def solve(self, node: int, ring: Real) -> dict[Member, Operand]:
        """The value of a node, and of those that it needs."""
        members, order = [(node, ring)], list(self._recurrence.places)
        for caller, own in members:
            called = (self._callee(x, own) for x in self._recurrence.calls if x.caller == caller)
            members += [x for x in dict.fromkeys(called) if x not in members]
        members.sort(key=lambda member: order.index(member[0]))
        sums = {member: self._sum(*member) for member in members}
        if len(members) == 1 and (links := self._links(node, ring, sums[node, ring])):
            return {(node, ring): self._chain(node, ring, sums[node, ring], links)}
        return self._looped(sums)

    def _looped(self, sums: dict[Member, _Sum]) -> dict[Member, Operand]:
        members = list(sums)
        lags, node = dict.fromkeys(members, 1), members[0][0]
        for (_, own), equation in sums.items():
            for call in (call for _, calls in equation.terms for call in calls):
                callee = self._callee(call, own)
                lags[callee] = max(lags[callee], self._recurrence.lag(call))
        # The state has each member's last value, then its earlier ones.
        held = [(x, lag) for lag in range(max(lags.values())) for x in members if lag < lags[x]]

        def step(state: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
            values = {(x, lag + 1): array for (x, lag), array in zip(held, state, strict=True)}
            remaining = iter(rows[1:])
            for member, equation in sums.items():
                now = self._mapped(member, equation, partial(_next_row, remaining))
                values[member, 0] = self._value(member, now, values)
            return [values[place] for place in held], [values[x, 0] for x in members]

        kind = self._nodes.kind(node)
        (length,) = self._nodes.batch.shape([kind.axes[self._recurrence.places[node]]])
        timed = [ops.zeros([length], "int32")]
        for member, equation in sums.items():
            self._mapped(member, equation, partial(_note_rows, timed))
        state = [self._zeros(*member) for member, _ in held]
        stacks = scan(step, state, timed, len(members), self._recurrence.backwards)
        return {x: self._whole(*x, stack) for x, stack in zip(members, stacks, strict=True)}

    def _links(self, node: int, ring: Real, equation: _Sum) -> list[Link]:
        """The recursive terms, if they are those of a `Chain`."""
        links, head = [], self._nodes.kind(node).indices
        if self._opening or not isinstance(ring, Log) or ring.maximises or not equation.base:
            return []
        for body, (call, *others) in equation.terms:
            product, factor = body.product, body.product.factors[call.factor]
            free = {*product.free, ROW, PART}
            plain = len(set(factor.indices)) == len(factor.indices) and len(factor.shifted) == 1
            if (
                others
                or product.rule.operators
                or body.picks
                or not plain
                or body.masks.keys() - free
            ):
                return []
            outer = {n: x for n, x in body.operands.items() if free.issuperset(x[0].labels)}
            inner = {n: x for n, x in body.operands.items() if n not in outer}
            kept = tuple(dict.fromkeys(product.free + factor.indices))
            names = {index: f"@summed {index}" for index in kept}
            names |= {
                product.result[n]: index for n, index in zip(product.order, head, strict=True)
            }
            parts = (replace(body, operands=outer), replace(body, operands=inner, masks={}))
            found = [self._nodes.products.evaluate(x, ring, None, kept)[0] for x in parts]
            found = [x.renamed(list(names), list(names.values())) for x in found]
            found[0] = contract([found[0], *equation.marks], head, ring)
            called = tuple(names[index] for index in factor.indices)
            links.append(Link(found[0], found[1], called, self._recurrence.lag(call)))
        return links

    def _chain(self, node: int, ring: Real, equation: _Sum, links: list[Link]) -> Operand:
        labels = self._labels(node, ring)
        base = contract([*equation.base, *equation.marks], labels, ring)
        base = Operand(base.spread(labels, self._leading), labels)
        value = Chain(base, links, self._position(node), self._recurrence.backwards).solve()
        return Operand(value.arranged(labels), labels)

    def _callee(self, call: Call, ring: Real) -> Member:
        return call.callee, self._nodes.batch.ring_below(call.product, ring)

    def _position(self, node: int) -> str:
        return self._nodes.kind(node).indices[self._recurrence.places[node]]

    def _labels(self, node: int, ring: Real) -> Labels:
        return (*self._leading, *self._nodes.kind(node).indices, *ring.tail)

    def _named(self, node: int, product: Product, parts: list[Operand]) -> list[Operand]:
        return [part.renamed(product.head, self._nodes.kind(node).indices) for part in parts]

    def _sum(self, node: int, ring: Real) -> _Sum:
        nodes, opening, base, terms = self._nodes, self._opening, [], []
        for product, n in nodes.instances[node]:
            calls = [x for x in self._recurrence.calls if (x.product, x.instance) == (product, n)]
            if not calls:
                base += self._named(node, product, nodes.term(product, n, ring, opening))
                continue
            nodes.batch.require_repeatable(product)
            terms.append((nodes.body(product, n, ring, opening, [x.factor for x in calls]), calls))
        mark = nodes.mark(node, ring)
        base = [total(base, ring, opening)] if base else []
        return _Sum(base, terms, [] if mark is None else [ring.lifted(mark)])

    def _mapped(self, member: Member, equation: _Sum, change: Callable[..., Operand]) -> _Sum:
        """Changes each operand that varies by position, always in the same order."""

        def timed(index: str, operand: Operand) -> Operand:
            return change(index, operand) if index in operand.labels else operand

        own = partial(timed, self._position(member[0]))
        terms = [
            (body.mapped(partial(timed, self._recurrence.index(calls[0]))), calls)
            for body, calls in equation.terms
        ]
        return _Sum(list(map(own, equation.base)), terms, list(map(own, equation.marks)))

    def _value(self, member: Member, now: _Sum, values: dict[tuple[Member, int], Array]) -> Array:
        (node, ring), parts, labels = member, list(now.base), self._labels(*member)
        for body, calls in now.terms:
            filled = {call.factor: [self._child(call, ring, values)] for call in calls}
            body = replace(body, operands={**body.operands, **filled})
            found = self._nodes.products.evaluate(body, ring, self._opening)
            parts += self._named(node, body.product, found)
        value = total(parts, ring, self._opening)
        if ring.tail and len(parts) == 1:  # A sum keeps numbers in range.
            value = Operand(ring.add([value.array]), value.labels)
        value = contract([value, *now.marks], labels, ring)
        return regrouped([value], self._opening, GROUP in labels)[0].spread(labels, self._leading)

    def _child(self, call: Call, ring: Real, values: dict[tuple[Member, int], Array]) -> Operand:
        factor, (callee, ring) = call.product.factors[call.factor], self._callee(call, ring)
        array = values[(callee, ring), self._recurrence.lag(call)]
        others = {x: n for x, n in factor.shifted.items() if x != self._recurrence.index(call)}
        operand = shifted(
            labelled(array, (*self._leading, *factor.indices, *ring.tail)), others, ring
        )
        assert isinstance(operand, Operand)
        return operand

    def _zeros(self, node: int, ring: Real) -> Array:
        batch = self._nodes.batch
        shape = batch.shape(self._nodes.kind(node).axes)
        shape[self._recurrence.places[node]] = 1
        return ring.lift(ops.zeros([*self._leading.values(), *shape], batch.dtype))

    def _whole(self, node: int, ring: Real, stack: Array) -> Operand:
        labels, position = self._labels(node, ring), self._position(node)
        stack = ops.squeeze(stack, 1 + labels.index(position))
        value = Operand(stack, (position, *(label for label in labels if label != position)))
        return Operand(value.arranged(labels), labels)


def _note_rows(timed: list[Array], index: str, operand: Operand) -> Operand:
    timed.append(operand.renamed([index], [_STEP]).arranged((_STEP, *operand.labels)))
    return operand


def _next_row(rows: Iterator[Array], index: str, operand: Operand) -> Operand:
    return Operand(next(rows), operand.labels)
