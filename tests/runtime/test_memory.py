import inspect
import mmap
import os
import platform
import resource
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import keras
import numpy as np
import pytest

import keras_tprism as tp
from keras_tprism.runtime.backend import memory

needs_glibc = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="needs glibc")


def faults_of_a_second_array(megabytes):
    for _ in range(2):
        before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
        bytes(1) * (megabytes * 2**20)
    return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before


@needs_glibc
def test_a_threads_large_array_is_reused(monkeypatch):
    if tuple(map(int, platform.libc_ver()[1].split(".")[:2])) < (2, 35):
        pytest.skip("an older glibc maps every array above 32 MB")
    monkeypatch.setattr(memory.os, "environ", {})
    with ThreadPoolExecutor(1) as thread, memory.reused_memory():
        assert thread.submit(faults_of_a_second_array, 40).result() < 10


IN_A_FULL_HEAP = f"""
import resource, runpy, sys, threading
{inspect.getsource(faults_of_a_second_array)}
def step():
    held = [bytes(1) * 2**23 for _ in range(6)]  # A heap has room for eight.
    print(faults_of_a_second_array(20))

bytes(1) * (31 * 2**20)  # glibc adjusts itself to this size.
if sys.argv[1:]:
    runpy.run_path(sys.argv[1])["expect_large_arrays"]()
threading.Thread(target=step).start()
"""


@needs_glibc
@pytest.mark.parametrize("environment", [{}, {"MALLOC_ARENA_MAX": "64"}])
def test_an_array_that_its_threads_heap_has_no_room_for_is_reused(environment):
    def faults(*arguments):
        command = [sys.executable, "-c", IN_A_FULL_HEAP, *arguments]
        return int(subprocess.check_output(command, env={**os.environ, **environment}))

    if faults() < 10:
        pytest.skip("this system reuses it unasked")
    assert faults(memory.__file__) < 10


def test_a_lazy_optimizer_expects_large_arrays():
    memory.expect_large_arrays.cache_clear()
    tp.optimizers.LazyAdagrad().build([keras.Variable([0.0])])
    assert memory.expect_large_arrays.cache_info().misses == 1


@pytest.mark.parametrize(
    "environment",
    [{"MALLOC_TRIM_THRESHOLD_": "1"}, {"GLIBC_TUNABLES": "glibc.malloc.top_pad=1"}],
)
def test_a_users_own_tuning_of_malloc_stands(monkeypatch, environment):
    monkeypatch.setattr(memory.os, "environ", environment)
    monkeypatch.setattr(memory.ctypes, "CDLL", lambda _: pytest.fail("malloc was tuned"))
    memory.expect_large_arrays.cache_clear()
    with memory.reused_memory():
        pass


def flags_at(address):
    inside = False
    for line in Path("/proc/self/smaps").read_text().splitlines():
        first, *rest = line.split()
        if not first.endswith(":"):
            start, end = (int(x, 16) for x in first.split("-"))
            inside = start <= address < end
        elif inside and first == "VmFlags:":
            return rest


def address_of(variable):
    if keras.backend.backend() == "torch":
        return variable.value.data_ptr()
    return np.from_dlpack(variable.value.read_value_no_copy()).ctypes.data


needs_huge_pages = pytest.mark.skipif(
    not memory.huge_pages_on_request(), reason="needs a Linux that gives huge pages on request"
)


@needs_huge_pages
@pytest.mark.skipif(keras.backend.backend() == "jax", reason="needs TensorFlow or PyTorch")
def test_a_large_table_and_its_state_ask_for_huge_pages():
    loss = tp.losses.SampledSoftmax(4)
    layer = tp.TPrismLayer("distmult.pl", loss=loss, vocabularies={"v": 40_000, "r": 2})
    model = keras.Sequential([layer])
    model.compile(tp.optimizers.LazyAdagrad())
    model.train_on_batch(np.ones((4, 3), "int32"))
    large = [x for x in (*model.weights, *model.optimizer.variables) if x.shape[:1] == (40_000,)]
    assert ["hg" in flags_at(address_of(x) + mmap.PAGESIZE) for x in large] == [True, True]


@pytest.mark.slow
@needs_huge_pages
def test_they_ask_on_pytorch_too(run_on):
    run_on("torch", __file__)


@pytest.mark.skipif(keras.backend.backend() != "tensorflow", reason="needs TensorFlow")
def test_a_step_that_makes_a_large_tables_state_while_it_is_traced_runs():
    import tensorflow as tf

    table, optimizer = keras.Variable(np.ones((40_000, 64), "float32")), tp.optimizers.LazyAdagrad()
    gradient = tf.IndexedSlices(tf.ones((1, 64)), tf.constant([3]), tf.constant(table.shape))
    tf.function(lambda: optimizer.apply([gradient], [table]))()
    np.testing.assert_allclose(table.numpy()[2:5, 0], [1, 0.9, 1], rtol=1e-6)


@needs_huge_pages
@pytest.mark.skipif(keras.backend.backend() != "tensorflow", reason="needs TensorFlow")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_large_tables_state_starts_at_zero_in_memory_that_was_used(dtype, monkeypatch):
    import tensorflow as tf

    monkeypatch.setattr(tf.raw_ops, "Empty", lambda shape, dtype: tf.ones(shape, dtype))
    table, optimizer = keras.Variable(np.ones((40_001, 63)), dtype=dtype), tp.optimizers.LazyAdam()
    optimizer.build([table])
    states = [x.numpy() for x in optimizer.variables if x.shape == table.shape]
    assert [(x.dtype, np.count_nonzero(x)) for x in states] == [(dtype, 0)] * 2


if __name__ == "__main__":
    test_a_large_table_and_its_state_ask_for_huge_pages()
