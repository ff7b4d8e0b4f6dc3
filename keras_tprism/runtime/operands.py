"""Arrays with named axes, and the operations that only move their entries."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import mul

from keras import ops

from keras_tprism.runtime.arrays import Array, Size
from keras_tprism.runtime.backend import xp

BySlot = Mapping[int, Array]  # An array for each of some variables of the goal.
Labels = tuple[str, ...]

# The axes that are no index of the program.
INSTANCE = "@instance"  # The ground instances of a clause, or the nodes of a kind, in a batch.
ROW = "@row"  # The goals of a batch.
GROUP, MEMBER = "@group", "@member"  # The same, in groups that share a sample of candidates.
CANDIDATE = "@candidate"  # The values of an opened argument.
LEADING = (INSTANCE, ROW, GROUP, MEMBER, CANDIDATE)
PART = "@part"  # The two numbers that stand for one in some semirings. Always last.


@dataclass(frozen=True, eq=False)
class Operand:
    array: Array
    labels: Labels

    def size(self, label: str) -> Size:
        return size_of(self.array, self.labels.index(label))

    def sizes(self, labels: Sequence[str]) -> list[Size]:
        return [self.size(label) for label in labels]

    @property
    def leading(self) -> Labels:
        return tuple(label for label in LEADING if label in self.labels)

    def arranged(self, labels: Sequence[str]) -> Array:
        """The array with its axes in this order, and an axis of size 1 for each that it lacks."""
        order = [self.labels.index(label) for label in labels if label in self.labels]
        array = self.array if order == sorted(order) else ops.transpose(self.array, order)
        for axis, label in enumerate(labels):
            if label not in self.labels:
                array = ops.expand_dims(array, axis)
        return array

    def spread(self, labels: Sequence[str], sizes: Mapping[str, Size]) -> Array:
        """Like `arranged`, but repeated along the axes that it lacks."""
        if len(labels) == len(self.labels):
            return self.arranged(labels)
        shape = [self.size(x) if x in self.labels else as_size(sizes[x]) for x in labels]
        return ops.broadcast_to(self.arranged(labels), shape)

    def renamed(self, old: Sequence[str], new: Sequence[str]) -> Operand:
        names = dict(zip(old, new, strict=True))
        return Operand(self.array, tuple(names.get(label, label) for label in self.labels))


def size_of(array: Array, axis: int) -> Size:
    """An integer where the size is known when tracing, else a tensor."""
    size = array.shape[axis]
    return ops.shape(array)[axis] if size is None else size


def as_size(size: Size) -> Size:
    """A size in the type that shapes take."""
    return ops.cast(size, "int32") if ops.is_tensor(size) else int(size)


def total_size(sizes: Sequence[Size]) -> Size:
    return reduce(mul, sizes, 1)


def stacked(arrays: Sequence[Array]) -> Array:
    return arrays[0] if len(arrays) == 1 else ops.concatenate(list(arrays), axis=0)


def union(*operands: Operand) -> Labels:
    """Every label of the operands: the leading ones, then the indices, then `PART`."""
    met = dict.fromkeys(label for operand in operands for label in operand.labels)
    indices = [label for label in met if label not in LEADING and label != PART]
    return tuple(label for label in (*LEADING, *indices, PART) if label in met)


def combined(keys: Sequence[Operand], sizes: Sequence[Size]) -> Operand:
    """Ids along the first axes of an array of these sizes, as ids along those axes flattened."""
    if len(keys) == 1:
        return keys[0]
    labels = union(*keys)
    flat = ops.cast(keys[0].arranged(labels), "int32")
    for key, size in zip(keys[1:], sizes[1 : len(keys)], strict=True):
        flat = flat * size + ops.cast(key.arranged(labels), "int32")
    return Operand(flat, labels)


def select(operand: Operand, picks: Mapping[str, Operand]) -> Operand:
    """One gather that fixes each picked axis at its ids."""
    picked = [label for label in operand.labels if label in picks]
    if not picked:
        return operand
    keys = [picks[label] for label in picked]
    shared = [x for x in union(*keys) if x in operand.labels and x not in picked]
    keys = [Operand(ops.arange(operand.size(x), dtype="int32"), (x,)) for x in shared] + keys
    front = shared + picked
    rest = tuple(label for label in operand.labels if label not in front)
    ids, array = combined(keys, operand.sizes(front)), operand.arranged((*front, *rest))
    if len(front) > 1:
        array = ops.reshape(array, [total_size(operand.sizes(front)), *operand.sizes(rest)])
    return Operand(xp.take(array, ids.array), ids.labels + rest)


def labelled(array: Array, labels: Labels) -> Operand:
    """An operand without repeated labels: where one is repeated, it takes the diagonal."""
    if len(set(labels)) == len(labels):
        return Operand(array, labels)
    apart = Operand(
        array, tuple(f"{x} {n}" if labels.count(x) > 1 else x for n, x in enumerate(labels))
    )
    picks = {
        own: Operand(ops.arange(apart.size(own), dtype="int32"), (label,))
        for own, label in zip(apart.labels, labels, strict=True)
        if own != label
    }
    return select(apart, picks)


def in_groups(operand: Operand, size: int) -> Operand:
    """Splits `ROW` into `GROUP` and `MEMBER`, filling the last group with zeros."""
    if ROW not in operand.labels:
        return operand
    rest = tuple(label for label in operand.labels if label != ROW)
    array, rows = operand.arranged((ROW, *rest)), operand.size(ROW)
    groups = (rows + size - 1) // size
    if size > 1 and not _whole_groups(rows, size):
        array = ops.pad(array, [(0, groups * size - rows)] + [(0, 0)] * len(rest))
    return Operand(ops.reshape(array, [groups, size, *operand.sizes(rest)]), (GROUP, MEMBER, *rest))


def in_rows(operand: Operand, size: int, rows: Size) -> Operand:
    """Undoes `in_groups`."""
    if GROUP not in operand.labels:
        return operand
    rest = tuple(label for label in operand.labels if label not in (GROUP, MEMBER))
    array = operand.spread((GROUP, MEMBER, *rest), {MEMBER: size})
    array = ops.reshape(array, [operand.size(GROUP) * size, *operand.sizes(rest)])
    return Operand(array if _whole_groups(rows, size) else array[:rows], (ROW, *rest))


def _whole_groups(rows: Size, size: int) -> bool:
    """Whether the rows are known to need no filling. Adding it or cutting it off costs a copy."""
    return isinstance(rows, int) and rows % size == 0
