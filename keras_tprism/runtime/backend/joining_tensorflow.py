"""Groups, repeats and sums the rows of a join on TensorFlow. None of it compiles under XLA.

On a CPU, `unique` and `unsorted_segment_sum` are several times slower for a large join.
"""

from __future__ import annotations

import tensorflow as tf

from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend.traced import (
    arange,
    ints,
    is_concrete,
    length,
    nonzero,
    plain_python,
    segment_sum,
    take,
    unique,
)

_MANY_KEYS = 2**15  # Fewer are as quick to hash.
_SLOTS_A_KEY = 16  # A larger table takes as long to fill as the keys take to hash.
_STRIP = 16  # A sparse product has a plain loop for under 32 columns, and a far slower for more.
_WIDTHS = range(4, 16 * _STRIP + 1)  # Of the rows that a product sums sooner.


@tf.function(
    input_signature=[tf.TensorSpec([None], tf.int64)],
    autograph=False,
    experimental_attributes={"_noinline": True},  # A copy for each call would slow the first step.
)
def grouped(keys: Array) -> tuple[Array, Array]:
    """Where each distinct key first appears, in that order, and each key's place among them."""
    slots = tf.minimum(length(keys) * _SLOTS_A_KEY, tf.int32.max)
    dense = (length(keys) >= _MANY_KEYS) & tf.reduce_all((keys >= 0) & (keys < slots))
    firsts, places = tf.cond(dense, lambda: _by_table(keys), lambda: _by_hashing(keys))
    return tf.ensure_shape(firsts, [None]), tf.ensure_shape(places, [None])


def _by_table(keys: Array) -> tuple[Array, Array]:
    """With a slot for every number up to the largest key."""
    keys = tf.cast(keys, tf.int32)
    firsts = nonzero(take(_first_mentions(keys), keys) == arange(length(keys)))
    places = tf.dynamic_stitch([take(keys, firsts)], [arange(length(firsts))])
    return firsts, take(places, keys)


def _by_hashing(keys: Array) -> tuple[Array, Array]:
    places = unique(keys)[1]
    return _first_mentions(tf.cast(places, tf.int32)), places


def _first_mentions(keys: Array) -> Array:
    """By key, its first position. Of two writes to one slot, a stitch keeps the later."""
    return tf.dynamic_stitch([tf.reverse(keys, [0])], [tf.range(length(keys) - 1, -1, -1)])


def repeated(array: Array, rows: Array) -> Array:
    """Rows of a computed array. Unlike those of a variable, they give it a dense gradient."""
    array = tf.convert_to_tensor(array)
    if not _suits_a_product(array):
        return take(array, rows)

    @tf.custom_gradient
    def taken(array: Array) -> tuple:
        def gradient(given: Array) -> Array:
            sums = _sums(_dense(given, array), rows, length(array))
            return tf.ensure_shape(sums, array.shape)

        return take(array, rows), plain_python(gradient)

    return taken(array)


def summed(data: Array, segments: Array, count: Array) -> Array:
    """The sum of the rows of each segment."""
    data = tf.convert_to_tensor(data)
    if not _suits_a_product(data):
        return segment_sum(data, segments, count)

    @tf.custom_gradient
    def sums(data: Array) -> tuple:
        gradient = plain_python(lambda given: take(_dense(given, data), segments))
        return _sums(data, segments, count), gradient

    return sums(data)


def weighted_sum(
    matrix: Array, rows: Array, weights: Array, segments: Array, count: Array
) -> Array:
    """The `summed` rows of a matrix, each times its weight, as one sparse product.

    It passes over the weights that are zero, as dropout makes many.
    """
    used, shape = nonzero(weights != 0), [ints(count), length(matrix)]
    places = tf.stack([ints(take(ids, used)) for ids in (segments, rows)], 1)

    @tf.custom_gradient
    def product(matrix: Array, weights: Array) -> tuple:
        sparse = tf.SparseTensor(places, take(weights, used), shape)

        def gradient(given: Array) -> tuple[Array, Array]:
            given = _dense(given, matrix)
            by_weight = tf.reduce_sum(take(given, segments) * take(matrix, rows), 1)
            return _product(sparse, given, transposed=True), by_weight

        return _product(sparse, matrix), plain_python(gradient)

    return tf.ensure_shape(product(matrix, weights), [None, matrix.shape[1]])


def _dense(gradient: Array, like: Array) -> Array:
    return tf.ensure_shape(tf.convert_to_tensor(gradient), [None, *like.shape[1:]])


def _suits_a_product(data: Array) -> bool:
    width = data.shape[1:].num_elements()
    return not is_concrete(data) and data.dtype.is_floating and width in _WIDTHS


def _sums(data: Array, segments: Array, count: Array) -> Array:
    size, count, row = length(segments), ints(count), data.shape[1:]
    places = tf.stack([ints(segments), arange(size)], 1)
    ones = tf.SparseTensor(places, tf.ones([size], data.dtype), [count, size])
    return tf.reshape(_product(ones, tf.reshape(data, [-1, row.num_elements()])), [count, *row])


def _product(sparse: tf.SparseTensor, matrix: Array, transposed: bool = False) -> Array:
    """In strips of the matrix's columns, which also run side by side."""

    def times(strip: Array) -> Array:
        return tf.sparse.sparse_dense_matmul(sparse, strip, adjoint_a=transposed)

    width = matrix.shape[1]
    if width < 2 * _STRIP or width not in _WIDTHS:
        return times(matrix)
    sizes = [min(_STRIP, width - start) for start in range(0, width, _STRIP)]
    return tf.concat(list(map(times, tf.split(matrix, sizes, 1))), 1)
