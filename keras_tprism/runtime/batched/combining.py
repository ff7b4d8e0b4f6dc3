"""`aggregate/1` and `attention/1` across the products of one kind.

Below a `top/3`, a body carries a mask of the instances that are alive. It may vary by candidate.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from keras import ops

from keras_tprism.equations.constructs import aligned
from keras_tprism.equations.form import Product
from keras_tprism.runtime import reductions
from keras_tprism.runtime.arrays import Array, Size
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.body import Body
from keras_tprism.runtime.operands import CANDIDATE, INSTANCE, Labels, Operand, as_size, union

Term = tuple[Body, Array]  # A product's body, and the item that each instance adds to.
Part = tuple[Operand, Array, Operand | None]  # Its instances' values, their items, and the mask.


def with_alive(body: Body, alive: Operand | None) -> Body:
    """Keeps the mask after the last factor, where it is sliced along with the operands."""
    place = len(body.product.factors)
    operands = {n: parts for n, parts in body.operands.items() if n != place}
    return replace(body, operands=operands if alive is None else {**operands, place: [alive]})


def alive_in(body: Body) -> Operand | None:
    (alive,) = body.operands.get(len(body.product.factors), [None])
    return alive if isinstance(alive, Operand) else None


def only_alive(value: Operand, alive: Operand, otherwise: int) -> Operand:
    labels = union(value, alive)
    array = value.arranged(labels)
    filler = ops.full((), otherwise, array.dtype)
    return Operand(ops.where(alive.arranged(labels) > 0, array, filler), labels)


@dataclass(frozen=True)
class Segments:
    """The instances of several products as one array, with a row for each instance and candidate.

    Attributes:
        ids: For each row, its item and candidate. The dead share one more segment, the last.
        width: The number of candidates, if anything varies by them.
    """

    values: Array
    ids: Array
    count: Size
    width: Size | None

    @classmethod
    def of(cls, parts: Sequence[Part], indices: Labels, items: Size) -> Segments:
        given = [x for value, _, alive in parts for x in (value, alive) if x is not None]
        width = next((x.size(CANDIDATE) for x in given if CANDIDATE in x.labels), None)
        leading = (INSTANCE,) if width is None else (INSTANCE, CANDIDATE)
        columns = xp.ints(1 if width is None else width)
        arrays, ids, dump = [], [], xp.ints(items) * columns
        for value, parents, alive in parts:
            sizes = {INSTANCE: xp.length(parents), CANDIDATE: width}
            array = value.spread((*leading, *indices), sizes)
            arrays.append(ops.reshape(array, [-1, *value.sizes(indices)]))
            own = by_candidate(parents * columns, columns)
            if alive is not None:
                living = xp.ints(ops.reshape(alive.spread(leading, sizes), [-1]))
                own = dump + living * (own - dump)
            ids.append(own)
        return cls(ops.concatenate(arrays, axis=0), xp.concat(ids), dump + 1, width)

    def unflattened(self, array: Array, indices: Labels) -> Operand:
        """Gives the candidates their axis back."""
        if self.width is None:
            return Operand(array, (INSTANCE, *indices))
        shape = [-1, as_size(self.width), *ops.shape(array)[1:]]
        return Operand(ops.reshape(array, shape), (INSTANCE, CANDIDATE, *indices))


def by_candidate(ids: Array, width: Size) -> Array:
    """For each id, the `width` integers from it on."""
    flat = xp.arange(xp.length(ids) * width)
    return xp.take(ids, flat // width) + flat % width


def aggregate(name: str, parts: Sequence[Part], items: Size) -> Array:
    """The values of the items. The parts have the same labels."""
    indices = parts[0][0].labels[len(parts[0][0].leading) :]
    segments = Segments.of(parts, indices, items)
    combined = reductions.aggregated(name, segments.values, segments.ids, segments.count)
    return segments.unflattened(combined[:-1], indices).array


def attends(product: Product) -> bool:
    return any(factor.use == "attention" for factor in product.factors)


def attended(terms: Sequence[Term], items: Size) -> list[Term]:
    """The terms, with shares in place of the values of the goals under `attention/1`."""
    bodies, sites = [body for body, _ in terms], defaultdict(list)
    for n, body in enumerate(bodies):
        for f, factor in enumerate(body.product.factors):
            if factor.use == "attention":
                sites[body.product.atom(f).site].append((n, f))
    for members in sites.values():
        shown = [tuple(dict.fromkeys(bodies[n].product.factors[f].indices)) for n, f in members]
        indices, parts = shown[0], list[Part]()
        names = [aligned(indices, own) for own in shown]
        for (n, f), own in zip(members, names, strict=True):
            (logits,) = bodies[n].operands[f]
            assert isinstance(logits, Operand)
            parts.append((logits.renamed(own, indices), terms[n][1], alive_in(bodies[n])))
        segments = Segments.of(parts, indices, items)
        shares = reductions.softmax(segments.values, segments.ids, segments.count)
        every, start = segments.unflattened(shares, indices), 0
        for (n, f), own in zip(members, names, strict=True):
            end = start + xp.length(terms[n][1])
            share = Operand(every.array[start:end], every.labels).renamed(indices, own)
            bodies[n] = replace(bodies[n], operands={**bodies[n].operands, f: [share]})
            start = end
    return [(body, parents) for body, (_, parents) in zip(bodies, terms, strict=True)]
