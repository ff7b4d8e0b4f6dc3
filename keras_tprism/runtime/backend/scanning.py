"""A loop along the first axis that can be differentiated, compiled and exported.

Keras's own `scan` gives XLA no bound for its gradient, and cannot keep more than it returns.
"""

from __future__ import annotations

from collections.abc import Callable

import keras
from keras import ops

from keras_tprism.runtime.arrays import Array

Arrays = list[Array]
Step = Callable[[Arrays, Arrays], Arrays]


def scan(step: Step, state: Arrays, timed: Arrays, kept: int, reverse: bool) -> Arrays:
    """Repeats `state = step(state, rows)` for the rows of `timed`, and stacks the first `kept`
    arrays of each new state, in the order of the rows."""
    if timed[0].shape[0] == 0:
        return [ops.expand_dims(array, 0)[:0] for array in state[:kept]]
    loop = {"tensorflow": _traced, "jax": _compiled}.get(keras.backend.backend(), _eager)
    return loop(step, state, timed, kept, reverse)


def _traced(step: Step, state: Arrays, timed: Arrays, kept: int, reverse: bool) -> Arrays:
    import tensorflow as tf

    if tf.executing_eagerly():
        return _eager(step, state, timed, kept, reverse)
    length = timed[0].shape[0]
    count = tf.shape(timed[0])[0]
    # One step is taken on zeros in place of none, as an empty loop leaves its shapes unknown.
    steps = tf.maximum(count, 1) if length is None else length
    timed = [tf.pad(x, [[0, steps - count]] + [[0, 0]] * (x.shape.rank - 1)) for x in timed]
    rows = [tf.TensorArray(x.dtype, steps, element_shape=x.shape[1:]).unstack(x) for x in timed]
    stacks = [tf.TensorArray(x.dtype, steps, element_shape=x.shape) for x in state[:kept]]

    def body(n: Array, state: Arrays, stacks: list) -> tuple:
        at = steps - 1 - n if reverse else n
        after = step(state, [row.read(at) for row in rows])
        after = [tf.ensure_shape(new, old.shape) for new, old in zip(after, state, strict=True)]
        return n + 1, after, [stack.write(at, x) for stack, x in zip(stacks, after, strict=False)]

    *_, stacks = tf.while_loop(
        lambda n, *_: n < steps,
        tf.autograph.experimental.do_not_convert(body),
        (0, state, stacks),
        maximum_iterations=steps,
    )
    pairs = zip(stacks, state, strict=False)
    return [tf.ensure_shape(x.stack()[:count], [length, *like.shape]) for x, like in pairs]


def _compiled(step: Step, state: Arrays, timed: Arrays, kept: int, reverse: bool) -> Arrays:
    import jax

    def body(state: Arrays, rows: Arrays) -> tuple[Arrays, Arrays]:
        state = step(state, rows)
        return state, state[:kept]

    return jax.lax.scan(body, state, timed, reverse=reverse)[1]


def _eager(step: Step, state: Arrays, timed: Arrays, kept: int, reverse: bool) -> Arrays:
    order, states = -1 if reverse else 1, []
    for rows in list(zip(*map(ops.unstack, timed), strict=True))[::order]:
        state = step(state, list(rows))
        states.append(state[:kept])
    return [ops.stack(list(arrays)) for arrays in zip(*states[::order], strict=True)]
