"""Runs the blocks of a job on all of a CPU's cores, inside a step that TensorFlow traces."""

from __future__ import annotations

import os
from collections.abc import Callable

import tensorflow as tf

from keras_tprism.runtime.arrays import Array

_MOST_LANES = 8  # Each is instantiated by itself.


def available() -> bool:
    """Whether a function is being traced, whose stateful operations TensorFlow puts in order."""
    graph = tf.compat.v1.get_default_graph()
    return getattr(graph, "experimental_acd_manager", None) is not None


def run(block: Callable[[Array], None], count: Array, device: str) -> list[Array]:
    """Calls `block` with each number below `count`, and returns what a later operation must wait
    for. The blocks may write the same variables, but never the same entries.

    Each lane is a loop that stays on one thread. TensorFlow's usual executor would hand a block's
    operations from core to core, away from the cache that holds their arrays. A lane would hang
    if it crossed devices, so its variables must all be on `device`.
    """
    threads = tf.config.threading.get_inter_op_parallelism_threads() or os.cpu_count() or 1
    graph, lanes = tf.compat.v1.get_default_graph(), min(threads, _MOST_LANES)

    def turn(n: Array) -> list[Array]:
        block(n)
        return [n + lanes]

    @tf.function(autograph=False, experimental_attributes={"_noinline": True})
    def lane(first: Array) -> Array:
        with tf.device(device):
            return tf.while_loop(lambda n: n < count, turn, [first])[0]

    with tf.device(device), tf.experimental.function_executor_type("SINGLE_THREADED_EXECUTOR"):
        ends = [lane(tf.constant(first)) for first in range(lanes)]
    for end in ends:
        graph.experimental_acd_manager.run_independently(end.op)
    return ends
