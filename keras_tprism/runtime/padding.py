"""Dense inputs and their padding.

A padded batch is first packed, so that each row's sequence starts at position 0 and has no gap.
From there on, every value is zero at the positions past its row's length.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce

from keras import ops

from keras_tprism.equations.form import (
    Equations,
    Factor,
    InputAxis,
    Kind,
    Product,
    ids_axis,
    input_axis,
)
from keras_tprism.errors import DataError
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batch import Batch
from keras_tprism.runtime.body import Body
from keras_tprism.runtime.contraction import AnyOperand
from keras_tprism.runtime.operands import ROW, BySlot, Operand, labelled, select, size_of, union
from keras_tprism.runtime.semirings import REAL, Real
from keras_tprism.runtime.sites import Picks, Site


class Packing:
    """Attributes: `batch`, whose sequences are packed and have their lengths.

    Inputs that share an index share their positions. Each that has a mask is zero outside it.
    """

    def __init__(self, batch: Batch, masks: BySlot) -> None:
        _require_one_length(batch)
        sequences, inputs = batch.equations.sequences, dict(batch.inputs)
        self._masks: dict[InputAxis, Array] = {}
        for slot in (slot for slot in masks if (slot, 0) in sequences):
            inputs[slot] = _zeroed(inputs[slot], 0, masks[slot])
            others = self._masks.get(sequences[slot, 0])
            mask = masks[slot] if others is None else ops.logical_or(others, masks[slot])
            self._masks[sequences[slot, 0]] = mask
        self._places, lengths = {}, {}
        for sequence, mask in self._masks.items():
            counts = ops.cast(mask, "int32")
            lengths[sequence] = ops.sum(counts, axis=1)
            padding = ops.cumsum(1 - counts, axis=1) + lengths[sequence][:, None]
            self._places[sequence] = ops.where(mask, ops.cumsum(counts, axis=1), padding) - 1
        orders = {x: ops.argsort(places, axis=1) for x, places in self._places.items()}
        for (slot, n), sequence in sequences.items():
            if sequence in orders:
                array, mask = inputs[slot], self._masks[sequence]
                array = array if n == 0 and slot in masks else _zeroed(array, n, mask)
                inputs[slot] = _moved(array, n, orders[sequence])
        self.batch = replace(batch, inputs=inputs, lengths=lengths)

    def restored(self, array: Array, kind: Kind | None) -> Array:
        """A kind's values by row, with the positions as they were given and 0 at the padding."""
        for n, sequence in enumerate(map(kind.along.get, kind.indices) if kind else ()):
            if sequence is not None and sequence in self._masks:
                array = _moved(array, n, self._places[sequence])
                array = _zeroed(array, n, self._masks[sequence])
        return array


def _by_row(array: Array) -> Operand:
    return Operand(array, (ROW, *map(str, range(len(array.shape) - 1))))


def _zeroed(array: Array, axis: int, mask: Array) -> Array:
    whole = _by_row(array)
    return REAL.where(Operand(mask, (ROW, str(axis))), whole).arranged(whole.labels)


def _moved(array: Array, axis: int, sources: Array) -> Array:
    whole, label = _by_row(array), str(axis)
    return select(whole, {label: Operand(sources, (ROW, label))}).arranged(whole.labels)


def _require_one_length(batch: Batch) -> None:
    """An axis of size 1 would otherwise be repeated to fit the other."""
    variables, unsized = batch.equations.goal.variables, batch.equations.unsized
    for slot, array in batch.inputs.items():
        for n in range(len(array.shape) - 1):
            first = unsized.get(input_axis(variables[slot], n), (slot, n))
            if first != (slot, n):
                sizes = batch.input_size(first), batch.input_size((slot, n))
                error = DataError(
                    f"The inputs {variables[first[0]]} and {variables[slot]} share an index, so "
                    "they must be padded to the same length."
                )
                xp.require(sizes[0] == sizes[1], error, *sizes)


class DenseInputs:
    """Reads the dense inputs of a batch that is packed."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._views: dict[tuple[int, str], Array] = {}

    def read(self, factor: Factor, site: Site, picks: Picks) -> Operand:
        array = self._view(factor.number, factor.view)
        if len(array.shape) > len(factor.indices) + 1:
            array = ops.squeeze(array, 1)
        operand, rows = labelled(array, (ROW, *factor.indices)), site.rows()
        return operand if rows is None else select(operand, {**picks, ROW: rows})

    def masks(self, product: Product, site: Site) -> dict[str, Operand]:
        """For each padded index of a product, 1 at the positions that count."""
        masks = {}
        for index, sequence in product.along.items():
            if sequence in self._batch.lengths:
                mask = Factor("input", sequence[0], (index,), (), (), 0, view="mask")
                masks[index] = self.read(mask, site, {})
        return masks

    def unapplied(self, body: Body) -> list[list[AnyOperand]]:
        """The masks that must be factors, since none of the others is zero at that padding."""
        kinds, zero = self._batch.equations.kinds, set()
        for factor in body.product.factors if body.masks else ():
            if factor.kind == "input" and factor.view != "ids":
                zero |= set(factor.indices).difference(factor.shifted)
            elif factor.kind == "subgoal" and factor.use == "factor":
                kind = kinds[factor.number]
                pairs = zip(factor.indices, kind.indices, strict=True)
                zero |= {x for x, own in pairs if own in kind.along}.difference(factor.shifted)
        return [[mask] for index, mask in body.masks.items() if index not in zero]

    def _view(self, slot: int, view: str) -> Array:
        if (slot, view) not in self._views:
            array = self._batch.inputs[slot]
            if view != "values":
                array = self._onehot(slot) if view == "ids" else self._positions(slot, view)
            self._views[slot, view] = ops.cast(array, self._batch.dtype)
        return self._views[slot, view]

    def _positions(self, slot: int, view: str) -> Array:
        batch, size = self._batch, self._batch.input_size((slot, 0))
        lengths = batch.lengths.get(batch.equations.sequences.get((slot, 0), (slot, 0)))
        lengths = ops.full([batch.rows], size, "int32") if lengths is None else lengths
        if view == "empty":
            return ops.equal(lengths, 0)
        positions, lengths = ops.arange(size, dtype="int32")[None], lengths[:, None]
        if view == "mask":
            return positions < lengths
        return ops.equal(positions, lengths - 1 if view == "last" else ops.minimum(lengths - 1, 0))

    def _onehot(self, slot: int) -> Array:
        """Under XLA, which cannot raise an error, an id out of range gives NaN."""
        batch, name = self._batch, self._batch.equations.goal.variables[slot]
        ids, (size,) = batch.inputs[slot], batch.shape([ids_axis(name)])
        hits = ops.equal(ops.expand_dims(ids, -1), ops.cast(ops.arange(size), ids.dtype))
        known = ops.any(hits, axis=-1, keepdims=True)
        error = DataError(
            f"The input {name} is read by onehot(in({name})), so wherever it is not masked it must "
            f"hold whole numbers from 0 to {size - 1}. If an earlier layer drops the mask, "
            "pass mask=."
        )
        xp.require(ops.all(known), error)
        return ops.where(known, ops.cast(hits, batch.dtype), ops.cast(math.nan, batch.dtype))


def shifted(operand: AnyOperand, shifts: Mapping[str, int], ring: Real) -> AnyOperand:
    """At each position of an index, the entry that lies so many further on, or else zero."""
    for index, steps in shifts.items():
        if not isinstance(operand, Operand):
            raise DataError(f"The index {index} of a sparse constant cannot be shifted.")
        axis = operand.labels.index(index)
        size = size_of(operand.array, axis)
        sources = ops.arange(size, dtype="int32") + steps
        inside = Operand(ops.logical_and(sources >= 0, sources < size), (index,))
        operand = ring.where(inside, Operand(ops.roll(operand.array, -steps, axis), operand.labels))
    return operand


def without_zeros(operand: AnyOperand, masks: Mapping[str, Operand]) -> AnyOperand:
    """The first position again in place of the padding, which changes no maximum."""
    for index, mask in masks.items():
        if isinstance(operand, Operand) and index in operand.labels:
            labels = union(mask, operand)
            array = operand.arranged(labels)
            first = array[(slice(None),) * labels.index(index) + (slice(1),)]
            operand = Operand(ops.where(mask.arranged(labels) > 0, array, first), labels)
    return operand


def mask_of(equations: Equations, kind: Kind | None, masks: BySlot) -> Array | None:
    """The Keras mask of a kind's values by row, if their first index runs along a padded input."""
    sequence = kind.along.get(kind.indices[0]) if kind and kind.indices else None
    own = [
        x
        for slot, x in masks.items()
        if sequence and equations.sequences.get((slot, 0)) == sequence
    ]
    return reduce(ops.logical_or, own) if own else None
