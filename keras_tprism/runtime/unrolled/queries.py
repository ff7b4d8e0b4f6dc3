"""Computes once the part of a product that a loss's candidates do not reach.

In `v(S), r(R), v(O)` with `O` sampled, that is `v(S) * r(R)`: the row's query. The true answer
and every sample are then scored against one array, and one gradient goes back through it.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import numpy as np
from keras import ops

from keras_tprism.equations.contraction_order import plan
from keras_tprism.equations.form import Factor
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batch import Batch, Opening
from keras_tprism.runtime.body import Body
from keras_tprism.runtime.contraction import USUAL_SIZES, contract
from keras_tprism.runtime.operands import CANDIDATE, LEADING, ROW, Labels, Operand, union
from keras_tprism.runtime.semirings import REAL, Real

_MOST_TERMS = 32


class Queries:
    """The queries of one batch. `literals` are the values that the program alone determines."""

    def __init__(self, batch: Batch, literals: Mapping[Hashable, list[Operand]]) -> None:
        self._batch, self._literals = batch, literals
        self._made: dict[Hashable, Operand] = {}

    def shared(self, body: Body, instance: int, ring: Real, opening: Opening | None) -> Body:
        """The same body, with its query in place of the factors that make it, if it has one."""
        slots, product = self._batch.opened, body.product
        slot = opening.slot if opening else next(iter(slots), None)
        plain = self._batch.ring_below(product, ring) is REAL and not body.picks and not body.masks
        dense = {
            n: x for n, parts in body.operands.items() for x in parts if isinstance(x, Operand)
        }
        if slot not in slots or not plain or len(dense) < sum(map(len, body.operands.values())):
            return body
        reached = [n for n in dense if slot in self._slots(product.factors[n])]
        if len(reached) != 1 or len(dense) < 3:
            return body
        answer = dense.pop(reached[0])
        if not _comes_last(answer, list(dense.values()), product.free):
            return body
        key = product, instance, slot
        if key not in self._made:
            self._made[key] = self._query(list(dense.values()), (*answer.labels, *product.free))
        return replace(body, operands={min(dense): [self._made[key]], reached[0]: [answer]})

    def _slots(self, factor: Factor) -> set[int]:
        if factor.kind == "subgoal":
            return set(self._batch.equations.kinds[factor.number].slots)
        return {key.number for key in factor.keys if key}

    def _query(self, operands: list[Operand], kept: Labels) -> Operand:
        literals = {id(x.array) for parts in self._literals.values() for x in parts}
        for operand in operands:
            if id(operand.array) in literals and xp.is_concrete(operand.array):
                others = [x for x in operands if x is not operand]
                if query := _written_out(operand, others, kept):
                    return query
        return contract(operands, kept, REAL)


def _comes_last(answer: Operand, others: Sequence[Operand], free: Labels) -> bool:
    """Whether it is cheapest to multiply many candidates by the product of all the rest."""
    candidates = (CANDIDATE, *(x for x in answer.labels if x not in LEADING))
    sizes = {x: one.size(x) for one in (answer, *others) for x in one.labels if x not in LEADING}
    sizes |= {ROW: USUAL_SIZES[ROW], CANDIDATE: USUAL_SIZES[CANDIDATE]}
    if not any(ROW in x.labels for x in others) or {type(x) for x in sizes.values()} != {int}:
        return False
    inputs = (*(x.labels for x in others), candidates)
    return candidates in plan(inputs, (ROW, CANDIDATE, *free), tuple(sizes.items()))[-1].inputs


def _written_out(table: Operand, others: Sequence[Operand], kept: Labels) -> Operand | None:
    """A product by a small multiplication table, as of complex numbers, with a term for each of
    its entries that is not zero. An einsum would form every pair of parts, and move them twice."""
    results = [x for x in table.labels if x in kept]
    parts = [[x for x in one.labels if x in table.labels] for one in others]
    rest = {tuple(x for x in one.labels if x not in table.labels) for one in others} - {()}
    if len(results) != 1 or len(rest) != 1 or any(own[1:] for own in parts):
        return None
    entries = np.asarray(ops.convert_to_numpy(table.array), float)
    axis = table.labels.index(results[0])
    places = np.argwhere(entries)
    if len(places) > _MOST_TERMS or len(set(places[:, axis])) < entries.shape[axis]:
        return None
    pieces = [_pieces(one, own) for one, own in zip(others, parts, strict=True)]
    sums: dict[int, Operand] = {}
    for place in places:
        at = dict(zip(table.labels, place, strict=True))
        chosen = [x[at[own[0]] if own else 0] for x, own in zip(pieces, parts, strict=True)]
        term, factor = contract(chosen, kept, REAL), float(entries[tuple(place)])
        array = term.arranged(labels := union(term))
        sums[place[axis]] = Operand(_added(sums.get(place[axis]), factor, array), labels)
    front = len(term.leading)
    stacked = ops.stack([sums[n].array for n in sorted(sums)], front)
    return Operand(stacked, (*labels[:front], *results, *labels[front:]))


def _added(before: Operand | None, factor: float, array: Array) -> Array:
    if before and factor == -1:
        return before.array - array
    array = array if factor == 1 else array * factor
    return before.array + array if before else array


def _pieces(operand: Operand, along: Sequence[str]) -> list[Operand]:
    """An operand at each place of one axis, or whole if none is named."""
    if not along:
        return [operand]
    labels = tuple(x for x in operand.labels if x not in along)
    arrays = ops.unstack(operand.array, axis=operand.labels.index(along[0]))
    return [Operand(array, labels) for array in arrays]
