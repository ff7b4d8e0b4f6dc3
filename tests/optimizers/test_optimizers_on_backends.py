"""The lazy optimizers on other backends and on several devices, each in a process of its own."""

import contextlib
import importlib.util
import json
import os
import subprocess
import sys
import warnings
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf

from keras_tprism import TPrismLayer
from keras_tprism.optimizers import LazyAdagrad, LazyAdam, mark_as_table
from keras_tprism.regularizers import N3

BACKENDS = ("jax", "torch", "tensorflow")


def trained_weights(scope=contextlib.nullcontext):
    """Trains a table and a dense layer with each optimizer, on batches of different rows."""
    rng = np.random.default_rng(0)
    start = [rng.normal(size=shape) for shape in ((20, 3), (6, 1), (1,))]
    ids, labels = rng.integers(0, 19, (12, 2)), rng.normal(size=(12, 1))
    results = []
    for make in (
        lambda: LazyAdam(0.1, weight_decay=0.1),
        lambda: LazyAdagrad(0.1, weight_decay=0.1),
        lambda: LazyAdagrad(0.1, rowwise=True),
    ):
        with scope():
            layers = [keras.layers.Embedding(20, 3), keras.layers.Flatten(), keras.layers.Dense(1)]
            model = keras.Sequential([keras.Input((2,), dtype="int32"), *layers])
            model.set_weights(start)
            model.compile(make(), "mse")
        model.fit(ids, labels, batch_size=4, shuffle=False, verbose=0)
        results.append(np.concatenate([w.ravel() for w in model.get_weights()]).tolist())
    return results


def trained_programs(scope=contextlib.nullcontext):
    """Rows of weight zero have no gradient, so only a row-sparse step decays and moves them."""
    rng = np.random.default_rng(0)
    ids, labels = rng.integers([19, 2, 19], size=(12, 3)), rng.normal(size=(12, 1))
    looked_up = "p(S,R,O) :- tensor(v(S),[i]), tensor(r(R),[i]), tensor(v(O),[i])."
    also_whole = looked_up + " p(_,R,_) :- tensor(v,[n,i]), tensor(r(R),[i]), free([])."
    matrices = "p(S,R,O) :- tensor(v(S),[i]), tensor(r(R),[i,j]), tensor(v(O),[j])."
    joined = "p(S,R,O) :- e(S,X), tensor(v(X),[i]), tensor(r(R),[i]), tensor(v(O),[i])."
    ring = [(n, (n + 1) % 20) for n in range(20)]
    results = []
    for source, penalty, make in (
        (joined, None, lambda: LazyAdam(0.1, weight_decay=0.1)),  # JAX runs it op by op.
        (looked_up, None, lambda: LazyAdam(0.1, weight_decay=0.1, loss_scale_factor=2.0)),
        (looked_up, {"v": N3(0.1), "r": N3(0.1, -1)}, lambda: keras.optimizers.SGD(0.1)),
        (matrices, None, lambda: LazyAdam(0.1, beta_1=0, amsgrad=True)),
        (also_whole, None, lambda: LazyAdagrad(0.1, rowwise=True)),
        (looked_up, None, lambda: LazyAdam(0.1, clipnorm=1.0)),
    ):
        with scope():
            # PyTorch writes rows in another way if their length is a multiple of four.
            ranges = {"i": 4, "j": 4} if source is matrices else {"i": 3}
            sizes = {"index_ranges": ranges, "vocabularies": {"v": 20, "r": 2}}
            facts = {"e": ring} if source is joined else None
            layer = TPrismLayer(source=source, regularizer=penalty, facts=facts, **sizes)
            model = keras.Sequential([keras.Input((3,), dtype="int32"), layer])
            for name in "vr":
                layer.set_tensor(name, rng.normal(size=layer.get_tensor(name).shape))
            # As a file that was saved under JAX asks. PyTorch's compiler cannot follow the layer.
            model.compile(make(), "mse", jit_compile=keras.backend.backend() != "tensorflow")
        assert model.jit_compile == (keras.backend.backend() == "jax" and source is not joined)
        counted = np.arange(12.0) % 2
        model.fit(ids, labels, sample_weight=counted, batch_size=4, shuffle=False, verbose=0)
        results += [float(x) for name in "vr" for x in layer.get_tensor(name).ravel()]
    return results


def trained(scope=contextlib.nullcontext):
    return [*np.ravel(trained_weights(scope)).tolist(), *trained_programs(scope)]


def two_devices():
    cpu = tf.config.list_physical_devices("CPU")[0]
    tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
    return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"]).scope


def check_a_large_table_on_another_device_than_its_gradient(rowwise):
    """As where a table is too large for the GPU that computes. Row-wise state stays behind."""
    with tf.device("CPU:1"):
        table = mark_as_table(keras.Variable(np.ones((40_000, 64), "float32")))
    optimizer = LazyAdagrad(rowwise=rowwise)
    optimizer.build([table])

    @tf.function
    def step(values):
        with tf.device("CPU:0"):
            optimizer.apply([tf.IndexedSlices(values * 2, tf.constant([3, 3]))], [table])

    step(tf.ones((2, 64)))
    np.testing.assert_allclose(table.numpy()[2:5, 0], [1, 0.9, 1], rtol=1e-6)


def check_that_only_jax_warns_of_a_step_left_uncompiled():
    for eager in (False, True):
        layer = TPrismLayer(source="p(X) :- tensor(v(X),[]).", vocabularies={"v": 2})
        model = keras.Sequential([layer])
        model.compile("sgd", "mse", jit_compile=False, run_eagerly=eager)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            model.fit(np.zeros((2, 1), "int32"), np.ones(2), verbose=0)
        warned = any("model.jit_compile = True" in str(x.message) for x in caught)
        assert warned == (keras.backend.backend() == "jax" and not eager)


@pytest.fixture(scope="module")
def expected():
    return trained()


@pytest.fixture(scope="module")
def children():
    """One process a backend, all started at once. TensorFlow's uses `MirroredStrategy`."""
    root = Path(__file__).resolve().parents[2]
    with contextlib.ExitStack() as stack:
        started = {}
        for backend in filter(importlib.util.find_spec, BACKENDS):
            child = subprocess.Popen(
                [sys.executable, __file__],
                env={**os.environ, "KERAS_BACKEND": backend, "PYTHONPATH": str(root)},
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                text=True,
            )
            started[backend] = stack.enter_context(child)
            stack.callback(child.kill)
        yield started


@pytest.mark.slow
@pytest.mark.parametrize("backend", BACKENDS)
def test_same_weights_as_in_this_process(backend, children, expected):
    if backend not in children:
        pytest.skip(f"needs {backend}")
    output, errors = children[backend].communicate(timeout=600)
    assert children[backend].returncode == 0, errors
    # On several devices Keras clips each one's own gradient, so the last case differs there.
    same = slice(-(20 + 2) * 3 if backend == "tensorflow" else None)
    np.testing.assert_allclose(json.loads(output.splitlines()[-1])[same], expected[same], atol=1e-4)


if __name__ == "__main__":
    scope = contextlib.nullcontext
    if keras.backend.backend() == "tensorflow":
        scope = two_devices()
        for rowwise in (False, True):
            check_a_large_table_on_another_device_than_its_gradient(rowwise)
    check_that_only_jax_warns_of_a_step_left_uncompiled()
    print(json.dumps(trained(scope)))
