"""Gives each block of a job to one of a CPU's cores, inside a step that TensorFlow traces.

Left to itself, TensorFlow shares each operation out among the cores. Rows then cross from cache to
cache at every operation, which takes longer than their arithmetic.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import tensorflow as tf

from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend.traced import in_xla

_ONE_THREAD = {"_executor": tf.compat.v1.AttrValue(s=b"SINGLE_THREADED_EXECUTOR")}


def hold(variables: Iterable[tf.Variable]) -> bool:
    """Whether a step is being traced for one CPU, and that holds all the variables."""
    if not tf.inside_function() or tf.distribute.has_strategy():
        return False
    device, *others = {variable.handle.device for variable in variables}
    return not others and tf.DeviceSpec.from_string(device).device_type == "CPU"


def usable(variables: Iterable[tf.Variable]) -> bool:
    """The same, and without XLA, which cannot compile a map."""
    return hold(variables) and not in_xla()


def mapped(block: Callable[..., Array], *arguments: Array) -> Array:
    """The stacked results of `block` on each entry of the arguments' first axis. Both may be
    nested. A result must have a static shape, and has no gradient. The block must write no
    variable, so that tracing need not put its operations in order."""

    def flat(*own: Array) -> Array:
        return block(*tf.nest.pack_sequence_as(arguments, own))

    given = tf.nest.flatten(arguments)
    return _map(tf.compat.v1.wrap_function(flat, _entries(given)), given)


def run(block: Callable[..., None], *arguments: Array) -> tf.Operation:
    """The same for blocks that write variables, though never the same entries. It returns what a
    later operation must wait for."""

    @tf.function(autograph=False)
    def done(*own: Array) -> Array:
        block(*own)
        return tf.constant(True)

    # TensorFlow takes a map to be pure, and drops one whose result nothing needs.
    finished = tf.reduce_all(_map(done.get_concrete_function(*_entries(arguments)), arguments))
    return tf.raw_ops.Assert(condition=finished, data=[finished])


def _entries(arrays: Sequence[Array]) -> list[tf.TensorSpec]:
    return [tf.TensorSpec(x.shape[1:], x.dtype) for x in arrays]


def _map(function: tf.types.experimental.ConcreteFunction, arrays: Sequence[Array]) -> Array:
    function.add_to_graph(tf.compat.v1.get_default_graph())
    results = tf.raw_ops.MapDefun(
        arguments=arrays,
        captured_inputs=function.captured_inputs,
        output_types=[x.dtype for x in function.outputs],
        output_shapes=[x.shape for x in function.outputs],
        f=tf.compat.v1.NameAttrList(name=function.name, attr=_ONE_THREAD),
        max_intra_op_parallelism=1,
    )
    return tf.nest.pack_sequence_as(function.structured_outputs, results)
