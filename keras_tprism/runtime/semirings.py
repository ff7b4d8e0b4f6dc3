"""What a sum and a product are. Each semiring works on arrays whose axes already agree."""

from __future__ import annotations

import math
from collections.abc import Sequence

from keras import ops

from keras_tprism.runtime.arrays import Array, Size
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.operands import PART, Labels, Operand, union


class Real:
    """Ordinary arithmetic."""

    tail: Labels = ()  # The axes that the semiring adds to a value.
    maximises = False

    def lift(self, array: Array) -> Array:
        """The semiring's form of ordinary numbers."""
        return array

    def result(self, array: Array) -> Array:
        """What the layer returns for a value."""
        return array

    def multiply(self, a: Array, b: Array) -> Array:
        return a * b

    def reduce(self, array: Array, axes: Sequence[int]) -> Array:
        return ops.sum(array, axis=tuple(axes))

    def add(self, arrays: Sequence[Array]) -> Array:
        """The sum of arrays of one shape."""
        return self.reduce(ops.stack(list(arrays)), [0])

    def segment(self, array: Array, ids: Array, count: Size) -> Array:
        """Sums the rows that have the same id. An id without rows gets zero."""
        return xp.segment_sum(array, ids, count)

    def rebase(self, array: Array, like: Array) -> Array:
        """The same value, in a form that can be compared with `like` entry by entry."""
        return array

    def magnitude(self, array: Array) -> Array:
        """What a change of each entry is measured against."""
        return ops.abs(array)

    def lifted(self, operand: Operand) -> Operand:
        if not self.tail or PART in operand.labels:
            return operand
        return Operand(self.lift(operand.array), (*operand.labels, PART))

    def adopted(self, operand: Operand) -> Operand:
        """The semiring's form of an operator's result, which is ordinary or in that of `LOG`."""
        if PART in operand.labels:
            operand = Operand(LOG.lower(operand.arranged(union(operand))), union(operand)[:-1])
        return self.lifted(operand)

    def where(self, condition: Operand, operand: Operand, otherwise: float = 0) -> Operand:
        """The operand where the condition holds, and elsewhere a number."""
        labels, other = union(condition, operand), ops.full((), otherwise, operand.array.dtype)
        other = self.lift(other) if PART in labels else other
        holds = ops.cast(condition.arranged(labels), "bool")
        return Operand(ops.where(holds, operand.arranged(labels), other), labels)


def _pair(first: Array, second: Array) -> Array:
    return ops.stack([first, second], axis=-1)


def _split(array: Array) -> Sequence[Array]:
    return ops.unstack(array, 2, axis=-1)


@xp.fused
def _logarithm(array: Array) -> Array:
    mantissa, power = Log.parts(array)
    zero = ops.equal(mantissa, 0)
    value = ops.log(ops.where(zero, ops.ones_like(mantissa), mantissa)) + power * math.log(2)
    return ops.where(zero, ops.full_like(value, -math.inf), value)


class Log(Real):
    """Numbers as a mantissa and a power of two, which neither underflow nor lose digits.

    Unlike logarithms they can be negative, so a program may subtract. The powers are whole
    numbers, and carry no gradient.
    """

    tail = (PART,)
    _ZERO = -1e30  # The power of zero.

    pair = staticmethod(_pair)

    def _normal(self, mantissa: Array, power: Array) -> Array:
        return _pair(*self.normal(mantissa, power))

    def normal(self, mantissa: Array, power: Array) -> tuple[Array, Array]:
        """The same numbers with mantissas near 1."""
        size = ops.abs(ops.stop_gradient(mantissa))
        shift = ops.clip(ops.round(ops.log(size) / math.log(2)), -120.0, 120.0)
        zero = ops.equal(size, 0)
        scale = ops.where(zero, ops.zeros_like(shift), self.two_to(-shift))
        return mantissa * scale, ops.where(zero, ops.full_like(shift, self._ZERO), power + shift)

    @staticmethod
    def two_to(power: Array) -> Array:
        return ops.exp(power * math.log(2))

    @staticmethod
    def parts(array: Array) -> tuple[Array, Array]:
        mantissa, power = _split(array)
        return mantissa, ops.stop_gradient(power)

    def lift(self, array: Array) -> Array:
        return self._normal(array, ops.zeros_like(array))

    def adopted(self, operand: Operand) -> Operand:
        return self.lifted(operand)

    def scaled(self, array: Array, power: Array) -> Array:
        """The semiring's form of ordinary numbers times powers of two."""
        mantissa, own = self.parts(self.lift(array))
        return _pair(mantissa, own + power)

    def lower(self, array: Array) -> Array:
        """Undoes `lift`, for values that a float can hold."""
        mantissa, power = self.parts(array)
        return mantissa * self.two_to(power)

    def exp(self, array: Array) -> Array:
        """The semiring's form of the exponentials of ordinary numbers."""
        array = ops.maximum(array, self._ZERO)
        fixed = ops.stop_gradient(array)
        power = ops.round(fixed / math.log(2))
        rest = ops.clip(fixed - power * math.log(2), -1.0, 1.0)  # Rounding may leave more.
        return _pair(
            ops.exp(array - fixed + rest) * ops.cast(fixed > self._ZERO, fixed.dtype), power
        )

    def reciprocal(self, array: Array) -> Array:
        mantissa, power = self.parts(array)
        return _pair(1 / mantissa, -power)

    def result(self, array: Array) -> Array:
        return _logarithm(array)

    def multiply(self, a: Array, b: Array) -> Array:
        (mantissa, power), (other, its_power) = self.parts(a), self.parts(b)
        return _pair(mantissa * other, power + its_power)

    def reduce(self, array: Array, axes: Sequence[int]) -> Array:
        mantissa, power = self.parts(array)
        top = xp.highest(power, axis=tuple(axes), keepdims=True)
        summed = self._total(mantissa * self.two_to(power - top), tuple(axes))
        return self._normal(summed, ops.squeeze(top, tuple(axes)))

    def segment(self, array: Array, ids: Array, count: Size) -> Array:
        mantissa, power = self.parts(array)
        top = xp.segment_max(power, ids, count)
        scaled = mantissa * self.two_to(power - xp.take(top, ids))
        return self._normal(self._segment_total(scaled, ids, count), top)

    def _total(self, mantissas: Array, axes: tuple[int, ...]) -> Array:
        return ops.sum(mantissas, axis=axes)

    def _segment_total(self, mantissas: Array, ids: Array, count: Size) -> Array:
        return xp.segment_sum(mantissas, ids, count)

    def magnitude(self, array: Array) -> Array:
        return ops.abs(array[..., :1])

    def rebase(self, array: Array, like: Array) -> Array:
        (mantissa, power), (_, base) = self.parts(array), self.parts(like)
        return _pair(mantissa * self.two_to(ops.clip(power - base, -100.0, 100.0)), base)


class LogMax(Log):
    """The logarithm of the best proof's value, for programs without negative factors."""

    maximises = True

    def lift(self, array: Array) -> Array:
        error = ValueError('semiring="log_max" met a negative factor. Use semiring="max".')
        xp.require(ops.logical_not(ops.any(array < 0)), error)
        return super().lift(ops.where(array < 0, ops.full_like(array, math.nan), array))

    def adopted(self, operand: Operand) -> Operand:
        if PART not in operand.labels:
            return self.lifted(operand)
        return Operand(self.scaled(*self.parts(operand.arranged(union(operand)))), union(operand))

    def _total(self, mantissas: Array, axes: tuple[int, ...]) -> Array:
        return xp.highest(mantissas, axis=axes)

    def _segment_total(self, mantissas: Array, ids: Array, count: Size) -> Array:
        return ops.relu(xp.segment_max(mantissas, ids, count))


class OneProof(LogMax):
    """The same values. Of proofs that tie, the first gets the whole gradient, and not a share."""

    def _total(self, mantissas: Array, axes: tuple[int, ...]) -> Array:
        for axis in sorted(axes, reverse=True):
            best = ops.equal(mantissas, xp.highest(mantissas, axis=axis, keepdims=True))
            best = ops.cast(best, mantissas.dtype)
            first = best * ops.cast(ops.equal(ops.cumsum(best, axis), 1), best.dtype)
            mantissas = ops.sum(mantissas * first, axis)
        return mantissas

    def _segment_total(self, mantissas: Array, ids: Array, count: Size) -> Array:
        best = ops.equal(mantissas, xp.take(xp.segment_max(mantissas, ids, count), ids))
        place = -ops.cumsum(ops.ones_like(mantissas), 0)
        place = ops.where(best, place, ops.full_like(place, -math.inf))
        first = ops.equal(place, xp.take(xp.segment_max(place, ids, count), ids))
        return xp.segment_sum(mantissas * ops.cast(first, mantissas.dtype), ids, count)


class Max(Real):
    """The highest and the lowest value of a proof: a negative factor turns one into the other."""

    tail = (PART,)
    maximises = True

    def lift(self, array: Array) -> Array:
        return _pair(array, array)

    def result(self, array: Array) -> Array:
        return _split(array)[0]

    def multiply(self, a: Array, b: Array) -> Array:
        products = ops.stack([x * y for x in _split(a) for y in _split(b)])
        return _pair(xp.highest(products, axis=0), -xp.highest(-products, axis=0))

    def reduce(self, array: Array, axes: Sequence[int]) -> Array:
        high, low = _split(array)
        return _pair(xp.highest(high, axis=tuple(axes)), -xp.highest(-low, axis=tuple(axes)))

    def segment(self, array: Array, ids: Array, count: Size) -> Array:
        high, low = _split(array)
        both = _pair(xp.segment_max(high, ids, count), -xp.segment_max(-low, ids, count))
        filled = xp.segment_sum(ops.ones_like(ops.stop_gradient(array)), ids, count) > 0
        return ops.where(filled, both, ops.zeros_like(both))


REAL, LOG = Real(), Log()
SEMIRINGS = {"real": REAL, "log": LOG, "max": Max(), "log_max": LogMax()}
