"""The backend functions for TensorFlow. Integers are int64 tensors."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise

import numpy as np
import tensorflow as tf
from numpy.typing import ArrayLike
from tensorflow.compiler.tf2xla.python.xla import optimization_barrier

from keras_tprism.runtime.arrays import Array

plain_python = tf.autograph.experimental.do_not_convert
segment_max = tf.math.unsorted_segment_max
where = tf.where
largest = tf.reduce_max
total = tf.reduce_sum
highest = tf.reduce_max  # Unlike Keras's, it takes an empty batch.
at_once = tf.init_scope  # A context in which operations run now, even while a step is traced.

_FEW_MATRICES = range(2, 5)  # A CPU multiplies so many sooner one by one than as a stack.

NEEDS_VALUES: tuple[type[Exception], ...] = ()  # What a tracer raises when it is asked for values.


def detached(array: Array) -> Array:
    """The values alone, which a gradient function may keep."""
    return array


def constant(values: ArrayLike, dtype: str | None = None) -> Array:
    """A tensor that traced functions capture, so that it is not copied into their graphs."""
    with tf.init_scope():
        return tf.constant(values, dtype)


def tensors(matrix: np.ndarray) -> list[Array]:
    """A tensor of each row, in the quickest way. They may share the matrix's memory."""
    return list(map(tf.convert_to_tensor, matrix))


class Table:
    """An array that can be replaced by one of another length without tracing again."""

    def __init__(self, values: np.ndarray) -> None:
        with tf.init_scope(), tf.variable_creator_scope(_unshared):
            self.array = tf.Variable(values, trainable=False, shape=[None])

    def replace(self, values: np.ndarray) -> None:
        with tf.init_scope():
            self.array.assign(values)


def _unshared(_: Callable, **arguments: object) -> Array:
    # A distribution strategy would mirror the variable, which needs a fixed shape.
    from tensorflow.python.ops.resource_variable_ops import ResourceVariable

    return ResourceVariable(arguments["initial_value"], trainable=False, shape=[None])


def take(array: Array, ids: Array) -> Array:
    """Rows of an array. Those of a variable give it a row-sparse gradient."""
    return tf.gather(array, ids)


def segment_sum(data: Array, ids: Array, count: Array) -> Array:
    """No id is negative. TensorFlow's own gradient allows for that, at twice the cost."""

    @tf.custom_gradient
    def summed(data: Array) -> tuple:
        gradient = plain_python(lambda given: tf.gather(tf.convert_to_tensor(given), ids))
        return tf.math.unsorted_segment_sum(data, ids, count), gradient

    data = tf.convert_to_tensor(data)
    traced = data.dtype.is_floating and not is_concrete(data)
    return summed(data) if traced else tf.math.unsorted_segment_sum(data, ids, count)


def rows_by_rows(a: Array, b: Array) -> Array:
    """The dot products of two matrices' rows, along any axes that both have before them. Keras's
    einsum would transpose `b`, and so its gradient would transpose `a` too."""
    if a.shape.rank == 3 and a.shape[0] == b.shape[0] in _FEW_MATRICES and not in_xla():
        return tf.stack(list(map(rows_by_rows, tf.unstack(a), tf.unstack(b))))
    return tf.matmul(a, b, transpose_b=True)


def sum_of_squares(array: Array, factor: float) -> Array:
    """One pass over the array and one for its gradient, where the plain ops take five."""
    return 2 * factor * tf.nn.l2_loss(array)


def towards(start: Array, end: Array, share: float) -> Array:
    """The point at this share of the way from one array to another."""
    return start + (end - start) * share


def once(array: Array) -> Array:
    """The same array, without a gradient. XLA would compute it again for each use, and so store
    the rows that it is made from."""
    return optimization_barrier(array)[0] if in_xla() else array


def ints(values: Array) -> Array:
    return tf.cast(values, tf.int64)


def length(array: Array) -> Array:
    if getattr(array, "ndim", None) == 1:  # Slicing a shape traces five ops.
        return tf.size(array, tf.int64)
    return tf.shape(array, tf.int64)[0]


def arange(count: Array) -> Array:
    return tf.range(ints(count))


def concat(arrays: Sequence[Array]) -> Array:
    return tf.concat(list(arrays), 0)


def nonzero(mask: Array) -> Array:
    return tf.reshape(tf.where(mask), [-1])


def unique(keys: Array) -> tuple[Array, Array]:
    """The distinct keys in order of first appearance, and each key's position among them."""
    return tuple(tf.unique(keys, tf.int64))


def argsort(keys: Array) -> Array:
    return ints(tf.argsort(keys))


def search(ordered: Array, keys: Array, side: str = "left") -> Array:
    """`tf.searchsorted` for two vectors, in a third of its traced ops."""
    bound = tf.raw_ops.LowerBound if side == "left" else tf.raw_ops.UpperBound
    ordered, keys = tf.expand_dims(ordered, 0), tf.expand_dims(keys, 0)
    return tf.squeeze(bound(sorted_inputs=ordered, values=keys, out_type=tf.int64), 0)


def spans(starts: Array, ends: Array) -> tuple[Array, Array]:
    """Every integer of every range: which range it is from, and the integer."""
    lengths = ends - starts
    totals, count = tf.cumsum(lengths), tf.reduce_sum(lengths)
    ending = segment_sum(tf.ones_like(totals, tf.int32), totals, count + 1)  # GPUs lack int64 here.
    owners = tf.cumsum(ints(ending))[:-1]
    return owners, tf.range(count) + tf.gather(ends - totals, owners)


def drain(step: Callable[[Array], tuple[Array, Array]], pending: Array) -> tuple[Array, Array]:
    """Repeats `done, pending = step(pending)`. Returns all that was done, and each round's end."""

    def body(n: Array, pending: Array, done: Array, counts: Array) -> tuple:
        now, later = step(pending)
        return n + 1, later, done.write(n, now), counts.write(n, length(now))

    none = tf.zeros([0], tf.int64)
    done = tf.TensorArray(tf.int64, 0, True, infer_shape=False, element_shape=[None])
    counts = tf.TensorArray(tf.int64, 0, True, element_shape=[])
    loose = tf.TensorShape(None)
    rounds, _, done, counts = tf.while_loop(
        lambda n, pending, *_: tf.size(pending) > 0,
        body,
        (0, pending, done, counts),
        (tf.TensorShape([]), tf.TensorShape([None]), loose, loose),
        parallel_iterations=1,
    )
    return done.write(rounds, none).concat(), tf.cumsum(counts.stack())


def loop(going: Callable[..., Array], body: Callable[..., tuple], state: tuple) -> tuple:
    """A while loop that is never differentiated."""

    def steady(*before: Array) -> tuple:
        after = body(*before)
        return tf.nest.map_structure(
            lambda new, old: tf.ensure_shape(new, old.shape), after, before
        )

    state = tf.nest.map_structure(tf.convert_to_tensor, state)
    final = tf.while_loop(going, steady, state, parallel_iterations=1)
    return tuple(tf.nest.map_structure(tf.stop_gradient, final))


def set_rows(buffer: Array, ids: Array, rows: Array) -> Array:
    """Works in place, if nothing else holds `buffer`."""
    return tf.tensor_scatter_nd_update(buffer, ids[:, None], rows)


def add_rows(buffer: Array, ids: Array, rows: Array) -> Array:
    return tf.tensor_scatter_nd_add(buffer, ids[:, None], rows)


def pull_back(
    function: Callable[[list[Array]], list[Array]], inputs: list[Array], gradients: list[Array]
) -> list[Array]:
    """The gradients of `inputs`, given those of `function(inputs)`."""
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(inputs)
        outputs = function(inputs)
    found = tape.gradient(outputs, inputs, gradients, unconnected_gradients="zero")
    return [tf.convert_to_tensor(gradient) for gradient in found]


def with_gradient(arrays: list[Array], backward: Callable[[list[Array]], list[Array]]) -> list:
    """The arrays themselves, but their gradients pass through `backward`."""

    @tf.custom_gradient
    def identity(*values: Array) -> tuple:
        def gradient(*given: Array) -> list[Array]:
            dense = [
                tf.zeros_like(value) if one is None else tf.convert_to_tensor(one)
                for one, value in zip(given, values, strict=True)
            ]
            return backward(
                [tf.ensure_shape(d, v.shape) for d, v in zip(dense, values, strict=True)]
            )

        return [tf.identity(value) for value in values], plain_python(gradient)

    return list(identity(*arrays))


def is_concrete(array: Array) -> bool:
    return not tf.is_symbolic_tensor(array)


def can_raise(condition: Array) -> bool:
    """Whether `require` has any effect here."""
    return is_concrete(condition) or not in_xla()


def require(condition: Array, error: Exception, *details: Array) -> None:
    """Raises `error` unless `condition` holds. A traced step raises TensorFlow's own error with
    the same message, and one compiled by XLA cannot raise at all."""
    if is_concrete(condition):
        if not condition:
            raise error
    elif not in_xla():
        tf.raw_ops.Assert(condition=condition, data=[str(error), *details], summarize=8)


def require_each(fine: Array, error: Callable[[int, np.ndarray], Exception], rows: Array) -> None:
    """As `require`, with an error that is made from the first wrong position and the rows."""
    if is_concrete(fine):
        if not np.all(fine):
            raise error(int(np.argmin(fine)), np.asarray(rows))
    elif not in_xla():

        def message(fine: np.ndarray, rows: np.ndarray) -> bytes:
            return str(error(int(np.argmin(fine)), rows)).encode("utf-8", "replace")

        every = tf.reduce_all(fine)
        text = tf.cond(
            every, lambda: "", lambda: tf.numpy_function(message, [fine, rows], tf.string, False)
        )
        tf.debugging.Assert(every, [text])


def when(condition: Array, listener: Callable[..., None], *arrays: Array) -> None:
    """Gives the listener the arrays' values if the condition holds. Under XLA it does nothing."""
    if is_concrete(condition):
        if condition:
            listener(*map(np.asarray, arrays))
    elif not in_xla():

        def tell() -> None:
            tf.numpy_function(listener, arrays, [])

        tf.cond(condition, tell, lambda: None)


def traced(function: Callable) -> Callable:
    """A function of tensors, made fast for repeated calls."""
    return tf.function(function, autograph=False)


def fused(function: Callable) -> Callable:
    """A pure function of tensors, as one call where a step runs op by op on JAX."""
    return function


def widest(dtype: str) -> str:
    """The most exact type in which a layer of this type can compute."""
    return "float64"


def in_xla() -> bool:
    return tf.__internal__.get_enclosing_xla_context() is not None


def descending(scores: Array) -> Array:
    """Integers of 32 bits that rise as the scores fall."""
    values = tf.cast(tf.stop_gradient(scores), tf.float32)
    bits = ints(tf.bitcast(tf.where(values == 0, 0.0, values), tf.int32))
    return tf.where(bits < 0, bits + 2**31, -bits - 1)


def lowest_by_segment(keys: Array, segments: Array, count: Array, keep: int) -> Array:
    """The positions of the `keep` lowest keys of each segment, ordered by segment."""
    order = argsort(keys)
    order = tf.gather(order, ints(tf.argsort(tf.gather(segments, order), stable=True)))
    ordered = tf.gather(segments, order)
    starts = tf.gather(search(ordered, arange(count)), ordered)
    return tf.gather(order, nonzero(arange(length(order)) - starts < keep))


def placed(values: Array, places: Array, count: Array) -> Array:
    """`count` integers: one of the values that have each place, or -1. They are below 2**31."""
    return ints(tf.maximum(segment_max(tf.cast(values, tf.int32), places, count), -1))


def split(array: Array, sizes: Sequence[Array]) -> list[Array]:
    if not sizes[1:]:
        return [array]
    if array.dtype.is_integer:  # A GPU cannot split int64. Floats are split for their gradient.
        return [array[start:end] for start, end in pairwise(accumulate(sizes, initial=ints(0)))]
    return tf.split(array, tf.stack(sizes), num=len(sizes))
