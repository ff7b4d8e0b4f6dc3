"""The values that a new weight starts from."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator

import keras
from keras import initializers

from keras_tprism.equations.form import Tensor
from keras_tprism.runtime.arrays import Array

_BLOCK_ENTRIES = 2**22
_ENTRY_BY_ENTRY = (
    initializers.RandomNormal,
    initializers.RandomUniform,
    initializers.TruncatedNormal,
    initializers.VarianceScaling,
)


def initializer_for(
    tensor: Tensor, given: keras.Initializer | None, shape: tuple[int, ...], number: int
) -> keras.Initializer:
    """The initializer of a layer's weight number `number`, from the user's if there is one."""
    if isinstance(given, keras.Initializer):
        # One initializer object gives every tensor of a shape the same numbers.
        config = given.get_config()
        if isinstance(config.get("seed"), int):
            config["seed"] += number
        return type(given).from_config(config) if "seed" in config else given
    if given is not None:
        return given
    if tensor.constraint == "switch":
        return initializers.RandomNormal(stddev=0.3)
    if tensor.keys and len(shape) > 2:  # Each row is a matrix with fans of its own.
        return initializers.VarianceScaling(shape[0], "fan_avg", "uniform")
    return initializers.GlorotUniform()


def new_weight(
    layer: keras.Layer, shape: tuple[int, ...], initializer: keras.Initializer, **options: object
) -> keras.Variable:
    """Adds a weight. A large one is drawn in blocks, as drawing it whole takes twice its memory."""
    large = math.prod(shape) > 8 * _BLOCK_ENTRIES and isinstance(initializer, _ENTRY_BY_ENTRY)
    if not large or keras.backend.backend() != "tensorflow":
        return layer.add_weight(shape=shape, initializer=initializer, **options)
    import tensorflow as tf

    def draw(shape: tuple[int, ...], dtype: str) -> Array:
        if not tf.executing_eagerly():
            return initializer(shape, dtype)
        whole = tf.raw_ops.Empty(shape=shape, dtype=dtype)
        for start, block in _blocks(initializer, tuple(shape), dtype):
            whole = tf.raw_ops.InplaceUpdate(x=whole, i=start + tf.range(len(block)), v=block)
        return whole

    with tf.init_scope():  # Made while a step is traced, it would be copied.
        return layer.add_weight(shape=shape, initializer=draw, **options)


def _blocks(
    initializer: keras.Initializer, shape: tuple[int, ...], dtype: str
) -> Iterator[tuple[int, Array]]:
    initializer = copy.copy(initializer)
    if isinstance(initializer.seed, int):
        initializer.seed = keras.random.SeedGenerator(initializer.seed)
    rows = max(1, _BLOCK_ENTRIES // math.prod(shape[1:]))
    for start in range(0, shape[0], rows):
        part = (min(rows, shape[0] - start), *shape[1:])
        block = initializer(part, dtype)
        if isinstance(initializer, initializers.VarianceScaling):
            block *= math.sqrt(_fan(part, initializer.mode) / _fan(shape, initializer.mode))
        yield start, block


def _fan(shape: tuple[int, ...], mode: str) -> float:
    """What `VarianceScaling` divides its variance by."""
    fan_in, fan_out = (math.prod(shape[:-2]) * size for size in (shape * 2)[-2:])
    return {"fan_in": fan_in, "fan_out": fan_out}.get(mode, (fan_in + fan_out) / 2)
