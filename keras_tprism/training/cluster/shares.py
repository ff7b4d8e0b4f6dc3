"""Arrays that are spread over the processes, and the share of them that this one holds."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import keras
import numpy as np

from keras_tprism.layer.weights import weight_name
from keras_tprism.runtime.arrays import Array

_GATHERED_ENTRIES = 2**24


def distribution(split: Sequence[str] | None) -> keras.distribution.DataParallel:
    """Splits the rows of the tables that are named. With None, it splits each batch."""
    spread = keras.distribution
    if split is None:
        return spread.DataParallel(auto_shard_dataset=False)
    devices = spread.list_devices()
    layouts = spread.LayoutMap(spread.DeviceMesh((1, len(devices)), ["batch", "rows"], devices))
    for name in split:
        layouts[f".*/{weight_name(name)}$"] = ("rows",)
    return spread.ModelParallel(
        layout_map=layouts, batch_dim_name="batch", auto_shard_dataset=False
    )


def spread_copy(operator: Callable) -> Callable:
    """Under a distribution, an operator as process 0 has it, with its weights in every process."""
    from jax.experimental.multihost_utils import broadcast_one_to_all

    if not isinstance(operator, keras.Layer) or not operator.variables:
        return operator
    copy = keras.saving.deserialize_keras_object(keras.saving.serialize_keras_object(operator))
    values = broadcast_one_to_all([np.asarray(x) for x in operator.variables])
    for variable, value in zip(copy.variables, values, strict=True):
        Share(variable).assign(np.asarray(value))
    return copy


@dataclass(frozen=True)
class Share:
    """This process's rows of a variable, or all of one that every process holds."""

    variable: keras.Variable

    def __array__(self, dtype: object = None, copy: object = None) -> np.ndarray:
        array = self.variable.value
        if array.is_fully_replicated:
            return np.array(array.addressable_data(0))
        blocks = {shard.index[0].start: shard.data for shard in array.addressable_shards}
        return np.concatenate([blocks[start] for start in sorted(blocks)])

    def assign(self, values: np.ndarray) -> None:
        import jax

        old = self.variable.value
        self.variable.assign(
            jax.make_array_from_process_local_data(old.sharding, values, old.shape)
        )


def bytes_held(model: keras.Layer) -> int:
    """How much of a spread model's weights this process holds."""
    return sum(x.data.nbytes for w in model.weights for x in w.value.addressable_shards)


def gathered(array: Array) -> Iterator[np.ndarray]:
    """An array's rows in blocks, so that a process that drops them never holds them all."""
    import jax

    if array.is_fully_replicated:
        yield np.asarray(array.addressable_data(0))
        return
    everywhere = jax.sharding.NamedSharding(array.sharding.mesh, jax.sharding.PartitionSpec())
    take = jax.jit(lambda table, rows: table[rows], out_shardings=everywhere)
    size = min(len(array), max(1, _GATHERED_ENTRIES * len(array) // array.size))
    for start in range(0, len(array), size):
        yield np.asarray(take(array, np.arange(start, start + size)).addressable_data(0))
