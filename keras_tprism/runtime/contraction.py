"""Carries out a planned einsum, in any semiring, on dense and sparse operands."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from string import ascii_letters

from keras import ops

from keras_tprism.equations.contraction_order import Step, plan
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.operands import (
    CANDIDATE,
    GROUP,
    INSTANCE,
    LEADING,
    PART,
    ROW,
    Labels,
    Operand,
    combined,
    select,
    total_size,
    union,
)
from keras_tprism.runtime.semirings import REAL, Real
from keras_tprism.runtime.sparse import ENTRY, SparseOperand

AnyOperand = Operand | SparseOperand

# What the planner assumes of a size that is only known when the step runs.
USUAL_SIZES = {ROW: 256, GROUP: 8, INSTANCE: 256, CANDIDATE: 1024}
_TINY = 64
_MOST_BROADCAST_AXES = 5  # TensorFlow has no kernel for more.


def contract(
    operands: Sequence[AnyOperand], kept: Collection[str], ring: Real, log: list[Step] | None = None
) -> Operand:
    """The product of the operands, summed over every index that is not in `kept`."""
    inputs = tuple(tuple(x for x in operand.labels if x != PART) for operand in operands)
    sizes = {}
    for operand, labels in zip(operands, inputs, strict=True):
        for label in labels:
            size = operand.size(label)
            sizes[label] = max(size, 1) if isinstance(size, int) else USUAL_SIZES.get(label, 256)
    leading = {label for operand in operands for label in operand.leading}
    output = tuple(label for label in sizes if label in kept or label in leading)
    left = list(operands)
    for step in plan(inputs, output, tuple(sizes.items())):
        taken = [left[n] for n in step.positions]
        left = [operand for n, operand in enumerate(left) if n not in step.positions]
        left.append(_step(taken, set(step.output), ring))
        if log is not None:
            log.append(step)
    assert isinstance(left[0], Operand)
    return left[0]


def _step(operands: Sequence[AnyOperand], kept: set[str], ring: Real) -> Operand:
    for n, operand in enumerate(operands):
        if isinstance(operand, SparseOperand):
            return _sparse_step(operand, [*operands[:n], *operands[n + 1 :]], kept, ring)
    dense = [ring.lifted(operand) for operand in operands if isinstance(operand, Operand)]
    if len(dense) == 1:
        return _summed(dense[0], kept, ring)
    a, b = dense
    a, b = _summed(a, kept | set(b.labels), ring), _summed(b, kept | set(a.labels), ring)
    labels = union(a, b)
    if a.labels and a.labels[-1:] == b.labels[-1:] and a.labels[-1] not in LEADING:
        # Broadcasting is fast only while the axis that both have innermost stays there.
        labels = (*(label for label in labels if label != a.labels[-1]), a.labels[-1])
    own = [set(one.labels) - set(other.labels) for one, other in ((a, b), (b, a))]
    shared = set(a.labels) & set(b.labels)
    is_matrix_product = all(own) or (any(own) and shared.isdisjoint(kept))
    if ring is REAL and not shared <= kept and is_matrix_product:
        if mixed := _mixed(a, b, kept) or _mixed(b, a, kept):
            return mixed
        output = tuple(label for label in labels if label in kept)
        if next(label for label in labels if label not in shared) in own[1]:
            a, b = b, a  # The first operand's axes come out first, so this saves a transpose.
        return Operand(_einsum(a, b, output), output)
    # An einsum would run these as a great many tiny matrix products.
    if len(labels) > _MOST_BROADCAST_AXES:  # Neighbours that are alike count as one.
        indices = [x for x in labels if x not in (*LEADING, PART)]
        indices.sort(key=lambda x: (x in shared, x in a.labels, x not in kept))
        labels = (*(x for x in LEADING if x in labels), *indices, *ring.tail)
    whole = ring.multiply(a.arranged(labels), b.arranged(labels))
    return _summed(Operand(whole, labels), kept, ring)


def _einsum(a: Operand, b: Operand, output: Labels) -> Array:
    outer, rows, summed = output[:-2], output[-2:], a.labels[len(output) - 1 :]
    if len(rows) == 2 and (a.labels, b.labels) == tuple((*outer, x, *summed) for x in rows):
        arrays = [_as_rows(x, len(summed)) for x in (a, b)]
        if arrays[0].dtype == arrays[1].dtype:
            return xp.rows_by_rows(*arrays)
    letters = dict(zip(union(a, b), ascii_letters, strict=False))
    first, second, result = (
        "".join(map(letters.__getitem__, x)) for x in (a.labels, b.labels, output)
    )
    return ops.einsum(f"{first},{second}->{result}", a.array, b.array)


def _as_rows(operand: Operand, axes: int) -> Array:
    """With so many of its last axes as one."""
    if axes == 1:
        return ops.convert_to_tensor(operand.array)
    sizes = operand.sizes(operand.labels)
    return ops.reshape(operand.array, [*sizes[:-axes], total_size(sizes[-axes:])])


def _mixed(small: Operand, large: Operand, kept: set[str]) -> Operand | None:
    """A tiny tensor times the middle axes of a batch, such as the parts of complex vectors.

    An einsum would move those axes last and back again, which costs far more than the product.
    """
    summed = tuple(label for label in large.labels if label in small.labels)
    new = tuple(label for label in small.labels if label not in summed)
    outer, inner = large.labels[: -1 - len(summed)], large.labels[-1:]
    if small.leading or not outer or large.labels != outer + summed + inner:
        return None
    entries = total_size(small.sizes(small.labels))
    if not kept.isdisjoint(summed) or not isinstance(entries, int) or entries > _TINY:
        return None
    depth = total_size(small.sizes(summed))
    matrix = ops.reshape(small.arranged(new + summed), (-1, depth))
    batch = ops.reshape(large.array, [total_size(large.sizes(outer)), depth, *large.sizes(inner)])
    shape = [*large.sizes(outer), *small.sizes(new), *large.sizes(inner)]
    return Operand(ops.reshape(ops.matmul(matrix[None], batch), shape), outer + new + inner)


def _summed(operand: Operand, kept: set[str], ring: Real) -> Operand:
    axes = [n for n, label in enumerate(operand.labels) if label not in kept and label != PART]
    if not axes:
        return operand
    labels = tuple(label for n, label in enumerate(operand.labels) if n not in axes)
    return Operand(ring.reduce(operand.array, axes), labels)


def _sparse_step(
    matrix: SparseOperand, others: Sequence[AnyOperand], kept: set[str], ring: Real
) -> Operand:
    """Gathers the other operand at the matrix's entries, and sums each product into its place."""
    values, places = matrix.by_entry()
    gathered = [select(_step([other], kept | set(places), ring), places) for other in others]
    targets = [label for label in matrix.labels if label in kept]
    by_entry = _step([values, *gathered], kept | {ENTRY} if targets else kept, ring)
    if not targets:
        return by_entry
    rest = tuple(label for label in by_entry.labels if label != ENTRY)
    sizes = [matrix.size(label) for label in targets]
    ids = combined([places[label] for label in targets], sizes).array
    total = ring.segment(by_entry.arranged((ENTRY, *rest)), ids, total_size(sizes))
    return Operand(ops.reshape(total, [*sizes, *by_entry.sizes(rest)]), (*targets, *rest))
