"""Gradients for what `cores.mapped` computes from the rows of tables, on TensorFlow."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import tensorflow as tf

from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import cores
from keras_tprism.runtime.backend.traced import plain_python


def summed(
    block: Callable[[Array], tuple[Array, Array]],
    argument: Array,
    shares: Array,
    tables: Sequence[tf.Variable],
) -> tuple[Array, Array]:
    """For blocks that look up rows and give an array and a number: the stacked arrays, and the
    weighted sum of the numbers. Each block finds its gradient while it has its rows at hand."""

    def with_gradients(own: Array, share: Array) -> tuple:
        array, number = block(own)
        looked_up = [_look_ups(table) for table in tables]
        rows = [x.outputs[0] for ops in looked_up for x in ops]
        found = iter(tf.gradients(number, rows, share))  # A tape would go on to the tables.
        return array, number, [_rows(ops, [next(found) for _ in ops]) for ops in looked_up]

    arrays, numbers, gradients = cores.mapped(with_gradients, argument, shares)

    def backward(given: Array) -> list[tf.IndexedSlices | None]:
        pairs = zip(tables, gradients, strict=True)
        return [_gradient(table, rows, given) if rows else None for table, rows in pairs]

    return arrays, _with_gradient(tf.reduce_sum(numbers * shares), tables, backward)


def _look_ups(table: tf.Variable) -> list[tf.Operation]:
    """Those in the function that is being traced."""
    uses = tf.compat.v1.get_default_graph().capture(table.handle).consumers()
    assert all(x.type == "ResourceGather" for x in uses)  # Another use would lose its gradient.
    return uses


def _rows(look_ups: list[tf.Operation], gradients: list[Array]) -> tuple[Array, ...]:
    """The ids and the gradients of all look-ups in one table, if any has a gradient."""
    parts = []
    for look_up, values in zip(look_ups, gradients, strict=True):
        if values is not None:
            ids = tf.cast(look_up.inputs[1], tf.int32)
            parts.append(_flattened(ids, tf.convert_to_tensor(values)))
    return tuple(tf.concat(x, 0) for x in zip(*parts, strict=True))


def _gradient(table: tf.Variable, rows: tuple[Array, ...], factor: Array) -> tf.IndexedSlices:
    """The factor is usually 1, which TensorFlow finds out before it runs the step."""
    ids, values = _flattened(*rows)
    return tf.IndexedSlices(values * factor, ids, tf.constant([*table.shape]))


def _flattened(ids: Array, values: Array) -> tuple[Array, Array]:
    if ids.shape.rank == 1:
        return ids, values
    return tf.reshape(ids, [-1]), tf.reshape(values, [-1, *values.shape[ids.shape.rank :]])


def standing_for(
    value: Array, function: Callable[[], Array], tables: Sequence[tf.Variable]
) -> Array:
    """What `function` would give. That is called only if the value's gradient is wanted."""

    def backward(given: Array) -> list[Array]:
        with tf.GradientTape() as tape:
            again = function()
        return tape.gradient(again, tables, given)

    return _with_gradient(value, tables, backward)


def _with_gradient(
    value: Array, variables: Sequence[tf.Variable], backward: Callable[[Array], Sequence[Array]]
) -> Array:
    """A value whose gradient `backward` turns into those of the variables."""

    @tf.custom_gradient
    def attached(*handles: Array) -> tuple:  # Given the variables, it would copy them.
        return value, backward

    for variable in variables:
        variable.sparse_read(tf.zeros(0, tf.int32))  # A tape watches only what was read.
    return plain_python(attached)(*(x.handle for x in variables))
