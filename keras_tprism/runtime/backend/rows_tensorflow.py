"""Row-sparse gradients on TensorFlow, where a gather from a variable has one by itself."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import keras
import tensorflow as tf

from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import cores, memory, state_tensorflow
from keras_tprism.runtime.backend.traced import in_xla, search

Variable: TypeAlias = keras.Variable | tf.Variable  # Keras hands `update_step` the latter.

_BLOCK_ENTRIES = 2**15  # An update's arrays then stay in a core's cache, and on its thread.
_REPEATS_A_ROUND = 128
_SLOTS_AN_ID = 8


class Rows(tf.IndexedSlices):
    """A gradient that is zero but for `values` at the rows `indices`, which may repeat."""

    def with_values(self, values: Array) -> Rows:
        return Rows(values, self.indices, self.dense_shape)

    def __truediv__(self, divisor: Array) -> Rows:  # Keras divides by `loss_scale_factor`.
        return self.with_values(self.values / divisor)


def look_up(table: Array, ids: Array) -> Array:
    """Rows of a weight's value, with a gradient that `recognised` turns into `Rows`."""
    return tf.gather(table, ids)


def recognised(gradient: Array) -> Rows | Array:
    """A gradient as `Rows` if it is row-sparse, and otherwise as it is."""
    if not isinstance(gradient, tf.IndexedSlices):
        return gradient
    return Rows(gradient.values, gradient.indices, gradient.dense_shape)


def each_block(
    gradient: Rows, variables: Sequence[Variable], update: Callable[[Rows], None]
) -> None:
    """Calls `update` on the gradient's distinct rows, whole or in blocks that may run at once.

    Args:
        variables: The weight, then its state. `update` may use no other variable.
    """
    weight = variables[0]
    gradient.values.set_shape((None, *weight.shape[1:]))  # An all-reduce loses it.
    gradient = gradient.with_values(tf.cast(gradient.values, weight.dtype))
    large = math.prod(weight.shape) > memory.CACHED_ENTRIES
    past_cache = large and cores.hold(map(_own, variables))
    if past_cache and memory.huge_pages_on_request():
        for each in variables:
            state_tensorflow.onto_huge_pages(_own(each))
    if in_xla():
        few = past_cache and 0 < (gradient.indices.shape[0] or 0) < weight.shape[0]
        update(_summed_in_place(gradient) if few else summed(gradient, weight.shape[0]))
    elif past_cache:
        _in_blocks(gradient, variables, update)
    else:
        update(summed(gradient))
        _release([weight])


def _release(variables: Sequence[Variable]) -> list[tf.Operation]:
    """After a sparse write, TensorFlow copies a variable whenever it is read whole, and
    `keras.ops.take` reads it whole before it gathers. This undoes that. It counts as a write, so
    it follows all earlier uses of the variables, and precedes all later ones."""
    return [tf.raw_ops.DisableCopyOnRead(resource=_handle(each)) for each in variables]


def _in_blocks(
    gradient: Rows, variables: Sequence[Variable], update: Callable[[Rows], None]
) -> None:
    """A block's rows are still in the cache when it writes them, and TensorFlow's kernels for
    summing and writing rows use only one thread."""
    size = max(_BLOCK_ENTRIES // max(math.prod(gradient.values.shape[1:]), 1), 1)
    rows, order, places = _sorted(gradient.indices)

    def block(first: Array) -> None:
        edges = tf.add(first, [0, size])
        own, segments = _between(search(places, edges), order, places)
        # The one kernel for both waits for each row, where a gather fetches ahead.
        values = tf.math.segment_sum(tf.gather(gradient.values, own), segments - first)
        update(Rows(values, *_between(edges, rows)))

    with tf.control_dependencies(_release(variables)):
        finished = cores.run(block, tf.range(0, tf.size(rows), size))
    with tf.control_dependencies([finished]):
        _release(variables)


def _between(edges: Array, *vectors: Array) -> list[Array]:
    """`vector[edges[0] : edges[1]]` of each, in few ops."""
    bounds = *tf.split(edges, 2), tf.constant([1], edges.dtype)
    return [tf.strided_slice(vector, *bounds) for vector in vectors]


def _sorted(ids: Array) -> tuple[Array, Array, Array]:
    """The distinct ids; an order of all; and in that order, each one's place among the distinct.
    A sum of sorted segments is several times as fast as one of unsorted ones."""
    rows, places = tf.unique(ids)
    negated, order = tf.math.top_k(-places, tf.size(places))  # `argsort` traces twice the ops.
    return rows, order, -negated


def summed(gradient: Rows, most: int | None = None) -> Rows:
    """The same gradient with each row named once. The table has at `most` so many.

    XLA needs static shapes, so there the result has as many places as it could need. The spare
    ones hold zeros and an index past the end of any table, which XLA's scatter skips.
    """
    ids, values = gradient.indices, gradient.values
    if not in_xla():
        # Reading rows while the forward pass still holds the whole table would copy it.
        with tf.control_dependencies([values]):
            rows, order, places = _sorted(ids)
        return Rows(tf.sparse.segment_sum(values, order, places), rows, gradient.dense_shape)
    count = tf.size(ids) if most is None else tf.minimum(tf.size(ids), most)
    places = ids if most is not None and most <= (ids.shape[0] or 0) else _places(ids)
    rows = tf.math.unsorted_segment_min(ids, places, count)  # XLA needs no kernel for int64.
    return Rows(tf.math.unsorted_segment_sum(values, places, count), rows, gradient.dense_shape)


def _summed_in_place(gradient: Rows) -> Rows:
    """Under XLA: adds a row's repeats to its first mention, and gives them an index past the end.
    Only the repeats are moved, in a loop that a GPU would have to wait for."""
    ids, count = gradient.indices, tf.size(gradient.indices)
    firsts, here = _first_mentions(ids), tf.range(count)
    is_repeat = tf.not_equal(firsts, here)
    seen = tf.cumsum(tf.cast(is_repeat, tf.int32))
    targets = tf.where(is_repeat, firsts, count)
    # The list ends in zeros, and mention 0 has no target.
    repeats = tf.math.unsorted_segment_sum(
        here, tf.where(is_repeat, seen - 1, -1), count + _REPEATS_A_ROUND
    )

    def add(start: Array, values: Array) -> tuple[Array, Array]:
        own = tf.slice(repeats, [start], [_REPEATS_A_ROUND])
        to, added = tf.gather(targets, own)[:, None], tf.gather(values, own)
        return start + _REPEATS_A_ROUND, tf.tensor_scatter_nd_add(values, to, added)

    _, values = tf.while_loop(lambda start, _: start < seen[-1], add, (0, gradient.values))
    return Rows(values, tf.where(is_repeat, ids.dtype.max, ids), gradient.dense_shape)


def _first_mentions(ids: Array) -> Array:
    """Where each id is first, by hashing, because XLA sorts slowly on a CPU. Each round settles
    the first unsettled id of every slot."""
    count = ids.shape[0]
    slots = count * _SLOTS_AN_ID + 1
    own = tf.cast(ids % slots, tf.int32)

    def settle(firsts: Array) -> list[Array]:
        waiting = tf.where(firsts < 0, own, -1)
        winners = tf.gather(tf.math.unsorted_segment_min(tf.range(count), waiting, slots), own)
        return [tf.where((firsts < 0) & (tf.gather(ids, winners) == ids), winners, firsts)]

    return tf.while_loop(lambda x: tf.reduce_min(x) < 0, settle, [tf.fill([count], -1)])[0]


def _places(ids: Array) -> Array:
    """Each id's place among the distinct ones, without `tf.unique`, whose size XLA cannot know."""
    order = tf.argsort(ids)
    ids = tf.gather(ids, order)
    is_first = tf.not_equal(ids, tf.concat([ids[:1] - 1, ids[:-1]], 0))
    groups = tf.cumsum(tf.cast(is_first, tf.int32)) - 1
    return tf.scatter_nd(order[:, None], groups, [tf.size(ids)])


def read(variable: Variable, rows: Array) -> Array:
    """Some rows of a variable."""
    values = tf.raw_ops.ResourceGather(
        resource=_handle(variable), indices=rows, dtype=variable.dtype
    )
    values.set_shape((None, *variable.shape[1:]))
    return values


def write(variable: Variable, rows: Array, values: Array) -> None:
    """Replaces distinct rows of a variable."""
    tf.raw_ops.ResourceScatterUpdate(resource=_handle(variable), indices=rows, updates=values)


def subtract(variable: Variable, rows: Array, values: Array) -> None:
    """Subtracts from distinct rows of a variable."""
    if in_xla():
        tf.raw_ops.ResourceScatterSub(resource=_handle(variable), indices=rows, updates=values)
    else:  # Faster than the kernel for it.
        write(variable, rows, read(variable, rows) - values)


def _own(variable: Variable) -> tf.Variable:
    return variable.value if isinstance(variable, keras.Variable) else variable


def _handle(variable: Variable) -> Array:
    """The resource of a variable; under a strategy, that of the copy being updated."""
    return _own(variable).handle
