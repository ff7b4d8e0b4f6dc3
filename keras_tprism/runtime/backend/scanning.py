"""Loops that can be differentiated, compiled and exported.

Keras's own `scan` gives XLA no bound for its gradient, and can stack only arrays like its state.
"""

from __future__ import annotations

from collections.abc import Callable

import keras
from keras import ops

from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp

Arrays = list[Array]
Step = Callable[[Arrays, Arrays], tuple[Arrays, Arrays]]


def scan(step: Step, state: Arrays, timed: Arrays, outputs: int, reverse: bool) -> Arrays:
    """Repeats `state, found = step(state, rows)` for the rows of `timed`, and stacks each of the
    `outputs` arrays that are found, in the order of the rows. They have the type of the state."""
    if timed[0].shape[0] == 0:
        return [stack[:0] for stack in scan(step, state, _longer(timed, 1), outputs, reverse)]
    if keras.backend.backend() == "jax":
        import jax

        return jax.lax.scan(step, state, timed, reverse=reverse)[1]
    if not all(map(xp.is_concrete, state + timed)) and keras.backend.backend() == "tensorflow":
        return _traced(step, state, timed, outputs, reverse)
    order, found = -1 if reverse else 1, []
    for rows in list(zip(*map(ops.unstack, timed), strict=True))[::order]:
        state, arrays = step(state, list(rows))
        found.append(arrays)
    return [ops.stack(list(arrays)) for arrays in zip(*found[::order], strict=True)]


def counted_down(step: Callable[[Arrays, Array], Arrays], state: Arrays, count: int) -> Arrays:
    """On JAX, the state after a step for each number from `count - 1` to 0."""
    import jax

    return jax.lax.fori_loop(0, count, lambda n, state: step(state, count - 1 - n), state)


def _longer(arrays: Arrays, rows: int) -> Arrays:
    return [ops.pad(x, [[0, rows]] + [[0, 0]] * (len(x.shape) - 1)) for x in arrays]


def _traced(step: Step, state: Arrays, timed: Arrays, outputs: int, reverse: bool) -> Arrays:
    import tensorflow as tf

    length, count, shapes = timed[0].shape[0], tf.shape(timed[0])[0], list[list]()
    # One step is taken on zeros in place of none, as an empty loop leaves its shapes unknown.
    steps = tf.maximum(count, 1) if length is None else length
    timed = _longer(timed, steps - count) if length is None else timed
    rows = [tf.TensorArray(x.dtype, steps, element_shape=x.shape[1:]).unstack(x) for x in timed]

    def body(n: Array, state: Arrays, stacks: list) -> tuple:
        at = steps - 1 - n if reverse else n
        after, found = step(state, [row.read(at) for row in rows])
        after = [tf.ensure_shape(new, old.shape) for new, old in zip(after, state, strict=True)]
        shapes[:] = [[length, *array.shape] for array in found]
        return n + 1, after, [stack.write(at, x) for stack, x in zip(stacks, found, strict=True)]

    *_, stacks = tf.while_loop(
        lambda n, *_: n < steps,
        tf.autograph.experimental.do_not_convert(body),
        (0, state, [tf.TensorArray(state[0].dtype, steps) for _ in range(outputs)]),
        maximum_iterations=steps,
    )
    pairs = zip(stacks, shapes, strict=True)
    return [tf.ensure_shape(stack.stack()[:count], shape) for stack, shape in pairs]
