"""Gradients for what `cores.mapped` computes from the rows of tables, on TensorFlow."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import tensorflow as tf

from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import cores
from keras_tprism.runtime.backend.traced import plain_python

_PLAIN_SUM = "KerasTprismSum"


def summed(
    block: Callable[[dict[str, Array]], tuple[Array, Array]],
    fields: dict[str, Array],
    shares: Array,
    tables: Sequence[tf.Variable],
    learned: Sequence[str],
) -> tuple[Array, Array]:
    """For blocks that look up rows and give an array and a number: the stacked arrays, and the
    weighted sum of the numbers. Each block finds its gradient while it has its rows at hand.
    The sum has a gradient for the tables, and for the fields that `learned` names."""

    def with_gradients(own: dict[str, Array], share: Array) -> tuple:
        with tf.compat.v1.get_default_graph().gradient_override_map({"Sum": _PLAIN_SUM}):
            array, number = block(own)
        looked_up = [_look_ups(table) for table in tables]
        rows = [x.outputs[0] for ops in looked_up for x in ops]
        sources = [*rows, *(own[name] for name in learned)]
        found = iter(tf.gradients(number, sources, share))  # A tape would go on to the tables.
        by_table = [_rows(ops, [next(found) for _ in ops]) for ops in looked_up]
        return array, number, by_table, list(found)

    arrays, numbers, by_table, by_field = cores.mapped(with_gradients, fields, shares)

    def backward(given: Array) -> list[Array | None]:
        pairs = zip(tables, by_table, strict=True)
        sparse = [_gradient(table, rows, given) if rows else None for table, rows in pairs]
        return [*sparse, *(x * given for x in by_field)]

    for table in tables:
        table.sparse_read(np.zeros(0, "int32"))  # A tape watches only what was read.
    total = tf.reduce_sum(numbers * shares)
    return arrays, _with_gradient(total, tables, backward, *(fields[name] for name in learned))


@tf.RegisterGradient(_PLAIN_SUM)
def _spread(summing: tf.Operation, given: Array) -> tuple[Array, None]:
    """A sum's gradient. TensorFlow's own runs a graph to find its shape, while it is traced."""
    (array, axes), given = summing.inputs, tf.convert_to_tensor(given)
    if 0 < given.shape.rank < array.shape.rank:
        for axis in sorted(np.ravel(tf.get_static_value(axes)) % array.shape.rank):
            given = tf.expand_dims(given, int(axis))
    shape = array.shape if array.shape.is_fully_defined() else tf.shape(array)
    return tf.broadcast_to(given, shape), None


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
    ids, values = _flattened(*rows)
    values = values if _is_one(factor) else values * factor
    return tf.IndexedSlices(values, ids, tf.constant([*table.shape]))


def _is_one(number: Array) -> bool:
    """Whether it is a constant 1, as is the gradient by a loss that was only added to others."""
    while number.op.type in ("Reshape", "Tile"):
        number = number.op.inputs[0]
    return bool(tf.get_static_value(number) == 1)


def _flattened(ids: Array, values: Array) -> tuple[Array, Array]:
    if ids.shape.rank == 1:
        return ids, values
    return tf.reshape(ids, [-1]), tf.reshape(values, [-1, *values.shape[ids.shape.rank :]])


def standing_for(
    value: Array, function: Callable[[], Array], tables: Sequence[tf.Variable]
) -> Array:
    """What `function` would give, for an array of `summed`. It is called only if the value's
    gradient is wanted."""

    def backward(given: Array) -> list[Array]:
        with tf.GradientTape() as tape:
            again = function()
        return tape.gradient(again, tables, given)

    return _with_gradient(value, tables, backward)


def _with_gradient(
    value: Array,
    variables: Sequence[tf.Variable],
    backward: Callable[[Array], Sequence[Array]],
    *arrays: Array,
) -> Array:
    """A value whose gradient `backward` turns into those of the variables and the arrays."""

    @tf.custom_gradient
    def attached(*handles: Array) -> tuple:  # Given the variables, it would copy them.
        return value, backward

    return plain_python(attached)(*(x.handle for x in variables), *arrays)
