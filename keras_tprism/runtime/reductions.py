"""What `aggregate/1`, `attention/1` and `top/3` do with the instances that share a head.

Each takes an array with a row for each instance, each instance's segment, and their number.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from keras import ops

from keras_tprism.runtime.arrays import Array, Size
from keras_tprism.runtime.backend import joining, xp
from keras_tprism.runtime.operators import safe_sqrt


@dataclass(frozen=True)
class Weighted:
    """Instances that are each a multiple of one row of `array`. They are summed but never made."""

    array: Array
    rows: Array
    weights: Array

    def aggregated(self, name: str, segments: Array, count: Size) -> Array:
        """Their `sum` or `mean` in each segment."""
        weights, shape = self.weights, tuple(self.array.shape[1:])
        if name == "mean":
            sizes = joining.summed(ops.ones_like(weights), segments, count)
            weights = weights / xp.take(sizes, segments)
        matrix = ops.reshape(self.array, (-1, math.prod(shape)))
        sums = joining.weighted_sum(matrix, self.rows, weights, segments, count)
        return ops.reshape(sums, (-1, *shape))


def aggregated(name: str, values: Array, segments: Array, count: Size) -> Array:
    """The rows of each segment, combined entry by entry. A segment without rows gets zero."""
    if name == "sum":
        return joining.summed(values, segments, count)
    column = (-1, *[1] * (len(values.shape) - 1))
    ones = ops.ones(ops.shape(values)[:1], values.dtype)
    sizes = ops.reshape(joining.summed(ones, segments, count), column)
    if name in ("max", "min"):
        sign = 1 if name == "max" else -1
        highest = xp.segment_max(sign * values, segments, count)
        floor = xp.segment_max(ones[:0], segments[:0], 1)  # On TensorFlow it is finite.
        highest = ops.where(highest <= floor, -math.inf, highest)
        return ops.where(sizes > 0, sign * highest, 0)
    if name == "logsumexp":
        shift, _, sums = _exponentials(values, segments, count)
        return ops.where(sizes > 0, ops.log(ops.where(sizes > 0, sums, 1)) + shift, 0)
    sizes = ops.maximum(sizes, 1)
    if name == "mean":
        return joining.summed(values, segments, count) / sizes
    # Measured from one of the values, equal ones deviate by exactly zero.
    values = values - xp.take(_highest(values, segments, count), segments)
    deviations = values - xp.take(joining.summed(values, segments, count) / sizes, segments)
    return safe_sqrt(joining.summed(ops.square(deviations), segments, count) / sizes)


def softmax(values: Array, segments: Array, count: Size) -> Array:
    """Each row's share of its segment, entry by entry."""
    _, powers, sums = _exponentials(values, segments, count)
    return powers / joining.repeated(sums, segments)


def _exponentials(values: Array, segments: Array, count: Size) -> tuple[Array, Array, Array]:
    shift = _highest(values, segments, count)
    powers = ops.exp(values - xp.take(shift, segments))
    return shift, powers, joining.summed(powers, segments, count)


def _highest(values: Array, segments: Array, count: Size) -> Array:
    highest = xp.segment_max(ops.stop_gradient(values), segments, count)
    return ops.stop_gradient(ops.where(ops.isfinite(highest), highest, 0))


def best(scores: Array, segments: Array, ties: Array, count: Size, keep: int) -> Array:
    """The positions of the `keep` highest scores of each segment, ordered by segment.

    Of equal scores, that with the lower entry in `ties` wins. Those are below 2**31.
    """
    keys = xp.descending(scores) * 2**31 + xp.ints(ties)
    return xp.lowest_by_segment(keys, xp.ints(segments), count, keep)
