"""Row-sparse gradients, which only the TensorFlow backend produces."""

from __future__ import annotations

from typing import TypeAlias

import keras
import tensorflow as tf

from keras_tprism.runtime.arrays import Array

Variable: TypeAlias = keras.Variable | tf.Variable  # Keras hands `update_step` the latter.


class Rows(tf.IndexedSlices):
    """A row-sparse gradient with the division that Keras applies for `loss_scale_factor`."""

    def __truediv__(self, divisor: Array) -> Rows:
        return Rows(self.values / divisor, self.indices, self.dense_shape)


def is_sparse(gradient: Array) -> bool:
    """Returns whether a gradient holds only some rows."""
    return isinstance(gradient, tf.IndexedSlices)


def with_values(gradient: tf.IndexedSlices, values: tf.Tensor) -> Rows:
    """Returns a gradient of the same rows, with other values."""
    return Rows(values, gradient.indices, gradient.dense_shape)


def conform(gradient: tf.IndexedSlices, variable: Variable) -> Rows:
    """Gives a gradient its variable's dtype and static row shape, which an all-reduce loses."""
    values = tf.ensure_shape(gradient.values, (None, *variable.shape[1:]))
    return with_values(gradient, tf.cast(values, variable.dtype))


def in_xla() -> bool:
    """Returns whether the function being traced will be compiled by XLA."""
    return tf.__internal__.get_enclosing_xla_context() is not None


def sum_duplicates(gradient: tf.IndexedSlices) -> Rows:
    """Returns the same gradient with each row named once.

    XLA needs static shapes, so there the result keeps its length. The spare places hold zeros
    and an index past the end of any table, which XLA's scatter skips.
    """
    ids = gradient.indices
    if in_xla():
        count = tf.size(ids)
        order = tf.argsort(ids)
        ids = tf.gather(ids, order)
        is_first = tf.not_equal(ids, tf.concat([ids[:1] - 1, ids[:-1]], 0))
        groups = tf.cumsum(tf.cast(is_first, tf.int32)) - 1
        places = tf.scatter_nd(order[:, None], groups, [count])
        rows = tf.math.unsorted_segment_min(ids, groups, count)  # XLA needs no kernel for int64.
    else:
        # Reading rows while the forward pass still holds the whole table would copy it.
        with tf.control_dependencies([gradient.values]):
            rows, places = tf.unique(ids)
        count = tf.size(rows)
    values = tf.math.unsorted_segment_sum(gradient.values, places, count)
    return Rows(values, rows, gradient.dense_shape)


def handle_of(variable: Variable) -> tf.Tensor:
    """Returns the resource of a variable; under a strategy, that of the copy being updated."""
    return (variable.value if isinstance(variable, keras.Variable) else variable).handle


def read(variable: Variable, rows: tf.Tensor) -> tf.Tensor:
    """Returns some rows of a variable."""
    values = tf.raw_ops.ResourceGather(
        resource=handle_of(variable), indices=rows, dtype=variable.dtype
    )
    return tf.ensure_shape(values, (None, *variable.shape[1:]))


def write(variable: Variable, rows: tf.Tensor, values: tf.Tensor) -> None:
    """Replaces some rows of a variable."""
    tf.raw_ops.ResourceScatterUpdate(resource=handle_of(variable), indices=rows, updates=values)


def subtract(variable: Variable, rows: tf.Tensor, values: tf.Tensor) -> None:
    """Subtracts from some rows of a variable."""
    tf.raw_ops.ResourceScatterSub(resource=handle_of(variable), indices=rows, updates=values)


def allow_shared_reads(variable: Variable) -> None:
    """Lets the next step read a table without copying it.

    After a sparse write, TensorFlow copies a variable whenever it is read whole, and
    `keras.ops.take` reads it whole before it gathers.
    """
    if not in_xla():
        tf.raw_ops.DisableCopyOnRead(resource=handle_of(variable))
