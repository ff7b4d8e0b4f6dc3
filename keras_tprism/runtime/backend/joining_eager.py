"""Groups, repeats and sums the rows of a join on JAX and PyTorch. See `joining_tensorflow`."""

from __future__ import annotations

from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend.eager import arange, placed, segment_sum, take, unique

repeated = take
summed = segment_sum


def grouped(keys: Array) -> tuple[Array, Array]:
    distinct, places = unique(keys)
    return placed(arange(len(keys))[::-1], places[::-1], len(distinct)), places


def weighted_sum(matrix: Array, rows: Array, weights: Array, segments: Array, count: int) -> Array:
    return segment_sum(take(matrix, rows) * weights[:, None], segments, count)
