"""Applies a clause's operators to the value of its body, one by one, from the inside out."""

from __future__ import annotations

import inspect
import math
from dataclasses import replace

import keras
from keras import ops

from keras_tprism.equations.form import ANY_SIZE, kept_axes
from keras_tprism.logic.terms import Term
from keras_tprism.runtime.arrays import Array, Size
from keras_tprism.runtime.batch import Batch, Opening, regrouped
from keras_tprism.runtime.body import Body
from keras_tprism.runtime.contraction import contract
from keras_tprism.runtime.operands import (
    INSTANCE,
    MEMBER,
    PART,
    Labels,
    Operand,
    in_rows,
    total_size,
)
from keras_tprism.runtime.operators import ON_LAST_INDEX, along_sequence, dropout_rate
from keras_tprism.runtime.semirings import LOG, REAL, Log, Real


class Wrapping:
    """Attributes: `indices`, the value's as they stand. They are numbered, as operators rename."""

    def __init__(self, batch: Batch, body: Body, ring: Real, opening: Opening | None) -> None:
        self._batch, self._body, self._ring, self._opening = batch, body, ring, opening
        free, sizes = body.product.free, batch.equations.layout.sizes
        self._sizes = tuple(sizes.get(body.product.axes[index], ANY_SIZE) for index in free)
        self._masks = {
            label: body.masks[index].renamed([index], [label])
            for index, label in zip(free, self.indices, strict=True)
            if index in body.masks
        }

    @property
    def indices(self) -> Labels:
        return tuple(f"@{n}" for n in range(len(self._sizes)))

    def reshape(self, operator: Term) -> list[int]:
        """Moves on to the shape that an operator gives. Returns the axes that it keeps."""
        change = self._batch.operators.shape(operator, self._sizes)
        assert change is not None
        if isinstance(change, int):
            kept = list(range(len(self._sizes) - change))
            self._sizes = self._sizes[: len(kept)]
        else:
            kept, self._sizes = kept_axes(self._sizes, change), change
        self._masks = {x: self._masks[x] for n in kept if (x := self.indices[n]) in self._masks}
        return kept

    def shape(self, whole: list[Size]) -> list[Size]:
        """The value's sizes, given those of the body."""
        return [whole[n] if size == ANY_SIZE else size for n, size in enumerate(self._sizes)]

    def apply(self, position: int, value: Operand) -> Operand:
        """The result of one operator. It is in the form of `LOG` if its range is to be kept."""
        batch, operator = self._batch, self._body.product.rule.operators[position]
        function, rate = batch.operators.function(operator), dropout_rate(operator)
        if not batch.keeps_range(operator, "log", "reciprocal"):
            value = REAL.adopted(value)
        if position in self._body.noise:
            value = contract([value, self._body.noise[position]], self.indices, REAL)
        if function is None and rate is None:
            return self._padded(self._given(operator, value), 0)
        if batch.keeps_range(operator, "exp", "exponential") and self._wants_range(position):
            value = self._padded(value, -math.inf)
            return Operand(LOG.exp(value.array), (*value.labels, PART))
        if operator in ("log", "reciprocal"):  # They have no gradient at the padding's 0.
            value = self._padded(value, 1)
        last = self._masks.get(self.indices[-1]) if self.indices else None
        leading, tail = value.leading, (PART,) * (PART in value.labels)
        labels = leading + self.indices + tail
        array = value.arranged(labels)
        if tail:
            array = LOG.result(array) if operator == "log" else LOG.reciprocal(array)
            tail = () if operator == "log" else tail
        elif last is not None and operator in ON_LAST_INDEX:
            mask = regrouped([last, value], self._opening)[0].arranged(labels)
            array = along_sequence(operator, array, mask)
        elif function is not None:
            array = function(array)
        elif rate and batch.training and position not in self._body.noise:
            array = keras.random.dropout(array, rate, seed=batch.seed)
        self.reshape(operator)
        return self._padded(Operand(array, leading + self.indices + tail), 0)

    def _wants_range(self, position: int) -> bool:
        if position == 0:
            return isinstance(self._ring, Log)
        outer = self._body.product.rule.operators[position - 1]
        return self._batch.keeps_range(outer, "log", "reciprocal")

    def _padded(self, value: Operand, filler: float) -> Operand:
        for mask in self._masks.values():
            mask, value = regrouped([mask, value], self._opening)
            value = LOG.where(mask, value, filler)
        return value

    def _given(self, operator: Term, value: Operand) -> Operand:
        """Runs the user's operator on one batch, made of all the leading axes."""
        batch, mask = self._batch, self._masks.get("@0")
        if MEMBER in value.labels:  # The rows that fill the last group do not get in.
            assert self._opening is not None
            value = in_rows(value, self._opening.group_size, batch.rows)
        function, leading = batch.operators.given[str(operator)], value.leading
        sizes, whole = (
            dict(zip(leading, value.sizes(leading), strict=True)),
            value.sizes(self.indices),
        )

        def flat(operand: Operand, indices: Labels) -> Array:
            array = operand.spread(leading + indices, sizes)
            shape = [total_size(list(sizes.values())), *operand.sizes(indices)]
            return array if len(leading) == 1 else ops.reshape(array, shape)

        options: dict[str, object] = {}
        if isinstance(function, keras.Layer):
            options["training"] = batch.training
            if mask is not None and "mask" in inspect.signature(function.call).parameters:
                options["mask"] = ops.cast(flat(mask, ("@0",)), "bool")
        result = ops.cast(function(flat(value, self.indices), **options), batch.dtype)
        kept = self.reshape(operator)
        shape = [whole[n] if n in kept else size for n, size in enumerate(self._sizes)]
        return Operand(ops.reshape(result, [*sizes.values(), *shape]), leading + self.indices)


def with_noise(batch: Batch, body: Body, count: Size) -> Body:
    """Fixes the dropout masks of `count` instances, for a body that is evaluated repeatedly."""
    product, noise, wrapping = body.product, {}, Wrapping(batch, body, REAL, None)
    whole = batch.shape(product.axes[index] for index in product.free)
    for position, operator in reversed(list(enumerate(product.rule.operators))):
        if (rate := dropout_rate(operator)) and batch.training:
            ones = ops.ones([count, *wrapping.shape(whole)], batch.dtype)
            mask = keras.random.dropout(ones, rate, seed=batch.seed)
            noise[position] = Operand(mask, (INSTANCE, *wrapping.indices))
        wrapping.reshape(operator)
    return replace(body, noise=noise)
