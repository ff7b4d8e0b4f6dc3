"""Row-sparse gradients on TensorFlow, where a gather from a variable has one by itself."""

from __future__ import annotations

from typing import TypeAlias

import keras
import tensorflow as tf

from keras_tprism.runtime.arrays import Array

Variable: TypeAlias = keras.Variable | tf.Variable  # Keras hands `update_step` the latter.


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


def summed(gradient: Rows, variable: Variable | None = None) -> Rows:
    """The same gradient with each row named once, and fit for its variable if that is given.

    XLA needs static shapes, so there the result has as many places as it could need. The spare
    ones hold zeros and an index past the end of any table, which XLA's scatter skips.
    """
    ids, values = gradient.indices, gradient.values
    if variable is not None:  # An all-reduce loses the shape.
        values = tf.cast(tf.ensure_shape(values, (None, *variable.shape[1:])), variable.dtype)
    if not _in_xla():
        # Reading rows while the forward pass still holds the whole table would copy it.
        with tf.control_dependencies([values]):
            rows, places = tf.unique(ids)
        order = tf.argsort(places)  # A sum of sorted segments is several times as fast.
        values = tf.sparse.segment_sum(values, order, tf.gather(places, order))
        return Rows(values, rows, gradient.dense_shape)
    order = tf.argsort(ids)
    ids = tf.gather(ids, order)
    is_first = tf.not_equal(ids, tf.concat([ids[:1] - 1, ids[:-1]], 0))
    groups = tf.cumsum(tf.cast(is_first, tf.int32)) - 1
    places = tf.scatter_nd(order[:, None], groups, [tf.size(ids)])
    count = tf.size(ids) if variable is None else tf.minimum(tf.size(ids), variable.shape[0])
    rows = tf.math.unsorted_segment_min(ids, groups, count)  # XLA needs no kernel for int64.
    return Rows(tf.math.unsorted_segment_sum(values, places, count), rows, gradient.dense_shape)


def read(variable: Variable, rows: Array) -> Array:
    """Some rows of a variable."""
    values = tf.raw_ops.ResourceGather(
        resource=_handle(variable), indices=rows, dtype=variable.dtype
    )
    return tf.ensure_shape(values, (None, *variable.shape[1:]))


def write(variable: Variable, rows: Array, values: Array) -> None:
    """Replaces distinct rows of a variable."""
    tf.raw_ops.ResourceScatterUpdate(resource=_handle(variable), indices=rows, updates=values)


def subtract(variable: Variable, rows: Array, values: Array) -> None:
    """Subtracts from distinct rows of a variable."""
    if _in_xla():
        tf.raw_ops.ResourceScatterSub(resource=_handle(variable), indices=rows, updates=values)
        return
    write(variable, rows, read(variable, rows) - values)  # Twice as fast as the kernel for it.
    # After a sparse write, TensorFlow copies a variable whenever it is read whole, and
    # `keras.ops.take` reads it whole before it gathers.
    tf.raw_ops.DisableCopyOnRead(resource=_handle(variable))


def _in_xla() -> bool:
    return tf.__internal__.get_enclosing_xla_context() is not None


def _handle(variable: Variable) -> Array:
    """The resource of a variable; under a strategy, that of the copy being updated."""
    return (variable.value if isinstance(variable, keras.Variable) else variable).handle
