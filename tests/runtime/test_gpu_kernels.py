"""Holds each op of a traced training step against TensorFlow's registered GPU kernels.

An op without one would send its tensors to the host and back in every step. No GPU is needed.
"""

import functools
from collections import Counter

import bundled_programs
import keras
import pytest
import tensorflow as tf
from tensorflow.python.framework import kernels

import keras_tprism as tp

QUICK = {"distmult", "path_rules", "transitive_closure"}
TEXT = tf.string.as_datatype_enum

pytestmark = pytest.mark.skipif(
    not tf.test.is_built_with_cuda(), reason="this build of TensorFlow registers no GPU kernels"
)


@functools.cache
def gpu_kernels(op):
    registered = kernels.get_registered_kernels_for_op(op).kernel
    return [kernel for kernel in registered if kernel.device_type in ("GPU", "DEFAULT")]


def types_of(attribute):
    return [attribute.type] if attribute.HasField("type") else attribute.list.type


def fits(node, kernel):
    return all(
        dtype in constraint.allowed_values.list.type
        for constraint in kernel.constraint
        for dtype in types_of(node.attr[constraint.name])
    )


def computing(nodes):
    """All but constants, and the making of a check's message."""
    nodes = [x for x in nodes if x.op != "Const"]
    return [x for x in nodes if "Tout" not in x.attr or x.attr["Tout"].list.type != [TEXT]]


def on_the_host(function, *arguments):
    """How often each op without a GPU kernel occurs, also in loops, branches and gradients."""
    graph = tf.function(function).get_concrete_function(*arguments).graph.as_graph_def()
    bodies = [graph.node, *(inner.node_def for inner in graph.library.function)]
    return Counter(
        (node.op, *sorted(tf.as_dtype(x).name for y in node.attr.values() for x in types_of(y)))
        for body in bodies
        for node in computing(body)
        if not any(fits(node, kernel) for kernel in gpu_kernels(node.op))
    )


def test_an_op_without_a_kernel_is_found():
    ids = tf.constant([0, 1], tf.int64)
    found = on_the_host(lambda: tf.cond(ids[0] > 0, lambda: tf.as_string(ids), lambda: ""))
    assert ("AsString", "int64") in found


def step_of(name, optimizer):
    layers, inputs, labels = bundled_programs.case(name)
    model = keras.Sequential(layers)
    model.compile(optimizer, None if labels is None else "mse")
    model(inputs)
    model.optimizer.build(model.trainable_weights)
    batch = tf.nest.map_structure(
        lambda x: tf.TensorSpec([None, *x.shape[1:]], x.dtype),
        (inputs,) if labels is None else (inputs, labels),
    )
    return model.train_step, batch


@pytest.mark.parametrize(
    "name",
    [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in bundled_programs.NAMES],
)
def test_every_op_of_a_step_has_a_gpu_kernel(name):
    assert on_the_host(*step_of(name, tp.optimizers.LazyAdam())) == {}


@pytest.mark.parametrize("rowwise", [False, True])
def test_every_op_of_adagrad_has_a_gpu_kernel(rowwise):
    assert on_the_host(*step_of("distmult", tp.optimizers.LazyAdagrad(rowwise=rowwise))) == {}
