"""An optimizer's state on TensorFlow, made so that the first step comes sooner."""

from __future__ import annotations

import ctypes
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import keras
import numpy as np
import tensorflow as tf

from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import memory


@contextmanager
def outside_the_step() -> Iterator[None]:
    """Variables made meanwhile have their values at once. `tf.function` would otherwise count
    them as its own, and trace the whole step a second time."""

    def unlifted(create: Callable[..., tf.Variable], **arguments: object) -> tf.Variable:
        return create(**arguments | {"experimental_enable_variable_lifting": False})

    with tf.init_scope(), tf.variable_creator_scope(unlifted):
        yield


class Zeros(keras.initializers.Zeros):
    """Asks for huge pages before it first touches a large array, which need then not be moved."""

    def __call__(self, shape: Sequence[int], dtype: str = "float32") -> Array:
        if math.prod(shape) > memory.CACHED_ENTRIES and memory.huge_pages_on_request():
            array = tf.raw_ops.Empty(shape=shape, dtype=dtype)
            if span := _span(array):
                memory.ask_for_huge_pages(*span)
                ctypes.memset(span[0], 0, span[1])
                return array
            del array  # A GPU may have no room for two.
        return super().__call__(shape, dtype)


def onto_huge_pages(variable: tf.Variable) -> None:
    """Now, and not in each step."""
    with tf.init_scope():
        if span := _span(variable.read_value_no_copy()):
            memory.ask_for_huge_pages(*span)


def _span(array: Array) -> tuple[int, int] | None:
    """The address and the bytes of an array of float32, if it lies in this process's own memory."""
    device = tf.DeviceSpec.from_string(array.device)
    if array.dtype != tf.float32 or (device.job, device.device_type) != ("localhost", "CPU"):
        return None
    shared = np.asarray(memoryview(array))
    return shared.ctypes.data, shared.nbytes
