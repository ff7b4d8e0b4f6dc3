"""One training run over several processes, with `keras.distribution` on JAX."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import keras
import numpy as np

from keras_tprism.data.text import FilePath
from keras_tprism.errors import TPrismError
from keras_tprism.layer import TPrismLayer
from keras_tprism.layer.weights import weight_name
from keras_tprism.logic.columns import Rows
from keras_tprism.runtime.arrays import Array
from keras_tprism.training.job import TrainingJob
from keras_tprism.training.loop import Loop, as_model
from keras_tprism.training.model_files import require_model_path, save_model
from keras_tprism.training.schedules import Schedule

_GATHERED_ENTRIES = 2**24


@dataclass(frozen=True)
class Cluster:
    """Where this process stands among those that train together.

    Args:
        coordinator: The `host:port` at which process 0 listens.
        processes: How many there are.
        process_id: This one's number, from 0.
        split_table: Whether each holds only its share of the entity table's rows. Otherwise each
            holds all the weights, and takes its share of every batch.
    """

    coordinator: str
    processes: int
    process_id: int
    split_table: bool = False

    def join(self) -> None:
        """Waits for the others. It must come before any other use of JAX."""
        if keras.backend.backend() != "jax":
            raise TPrismError("Training across processes needs KERAS_BACKEND=jax.")
        if not 0 <= self.process_id < self.processes:
            raise ValueError(
                f"`process_id` must be from 0 to {self.processes - 1}. Received: {self.process_id}"
            )
        if not re.fullmatch(r".+:\d+", self.coordinator):
            raise ValueError(f"`coordinator` must be HOST:PORT. Received: {self.coordinator}")
        # JAX would listen on every interface.
        os.environ.setdefault("JAX_COORDINATOR_BIND_ADDRESS", self.coordinator)
        keras.distribution.initialize(self.coordinator, self.processes, self.process_id)

    def distribution(self, tables: list[str]) -> keras.distribution.ModelParallel:
        spread = keras.distribution
        if not self.split_table:
            return spread.DataParallel(auto_shard_dataset=False)
        devices = spread.list_devices()
        mesh = spread.DeviceMesh((1, len(devices)), ["batch", "rows"], devices)
        layouts = spread.LayoutMap(mesh)
        for name in tables:
            layouts[f".*/{weight_name(name)}"] = ("rows",)
        return spread.ModelParallel(
            layout_map=layouts, batch_dim_name="batch", auto_shard_dataset=False
        )


def train_on_cluster(
    cluster: Cluster, program: FilePath, triples: Rows, output: FilePath, **options: Any
) -> dict[str, Any]:
    """Trains as `tp.train(..., valid=False)` does, in each process of a cluster that it has joined.

    Process 0 saves the model. Returns the history, and the bytes of weights that this one held.
    """
    if cluster.process_id == 0:
        require_model_path(output)
    job = TrainingJob.of(program, triples, False, **options)
    layer = job.layer()
    if job.settings.steps is not None:
        raise TPrismError("A network over facts cannot be trained on a cluster. Use train.")
    job.describe()
    job.announce(layer)
    if not layer.supports_jit:
        raise TPrismError(f"A cluster needs a step that XLA compiles, and {layer.goal} has none.")
    _require_agreement(job, layer, cluster.split_table)
    entities = layer.program.tables_by(layer.program.goal.columns[0])
    distribution = cluster.distribution([table.name for table in entities])
    replicas = distribution.device_mesh.shape[0]
    if job.settings.batch_size % replicas:
        raise ValueError(
            f"`batch_size` must be a multiple of the {replicas} devices. "
            f"Received: {job.settings.batch_size}"
        )
    with distribution.scope():
        shared = job.layer()
        schedule = Schedule.of(job.settings, job.seed, len(job.rows))
        loop = _SharedLoop(shared, shared.encode(job.rows), None, schedule, job.progress)
        if loop.run(None) == "interrupted":
            raise KeyboardInterrupt
    held = sum(x.data.nbytes for w in shared.weights for x in w.value.addressable_shards)
    model = as_model(layer) if cluster.process_id == 0 else None
    for n, weight in enumerate(shared.weights):
        blocks = [block for block in _gathered(weight.value) if model is not None]
        if model is not None:
            target = layer.weights[n]
            target.assign(np.concatenate(blocks)[: target.shape[0]] if target.shape else blocks[0])
    if model is not None:
        save_model(model, output)
    return {"history": loop.state.history, "weight_bytes": held}


class _SharedLoop(Loop):
    def _share(self, order: np.ndarray) -> np.ndarray:
        import jax

        if keras.distribution.distribution().device_mesh.shape[0] == 1:
            return order
        return np.split(order, jax.process_count(), axis=1)[jax.process_index()]

    def _snapshot(self) -> list[np.ndarray]:
        return []

    def _restore(self, weights: list[np.ndarray]) -> None:
        """It keeps the last ones."""


def _require_agreement(job: TrainingJob, layer: TPrismLayer, split_table: bool) -> None:
    """Processes with different data or settings would silently train nonsense."""
    from jax.experimental.multihost_utils import process_allgather

    own = [*bytes.fromhex(job.fingerprint(layer)), job.settings.epochs, split_table]
    every = process_allgather(np.array(own, np.int32))
    differing = np.flatnonzero((every != every[0]).any(axis=1))
    if len(differing):
        raise TPrismError(
            f"Process {differing[0]} has another program, data or settings than process 0."
        )


def _gathered(array: Array) -> Iterator[np.ndarray]:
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
