"""A sampled training step against what this machine's memory allows.

    python benchmarks/bandwidth.py

The table is 1 GB, far beyond any cache. The least that a step must move is each distinct row that
it looks up: read for the scores, then read and written with its Adagrad accumulators. Bandwidth is
that of an in-place sum of large arrays on every core, measured in turn with the steps.
"""

from __future__ import annotations

import math
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import keras
import numpy as np
import tensorflow as tf
from measure import epoch_of, interleaved, report

import keras_tprism as tp

ENTITIES, RELATIONS, SIZE = 1_000_000, 20, 256
BATCH, GROUP, NEGATIVES, STEPS = 2048, 128, 32, 96
PASSES = 5


def fits(steps: int) -> dict[str, partial]:
    """For each way to compile, a `fit` of so many steps. They share their weights and state."""
    random = np.random.default_rng(0)
    rows = random.integers([ENTITIES, RELATIONS, ENTITIES], size=(BATCH * steps, 3), dtype="int32")
    layer = tp.TPrismLayer(
        "distmult.pl",
        loss=tp.losses.SampledSoftmax(NEGATIVES, group_size=GROUP),
        vocabularies={"v": ENTITIES, "r": RELATIONS},
        initializer="random_normal",
    )
    optimizer, jobs = tp.optimizers.LazyAdagrad(), {}
    for name, options in {
        "default": {},
        "steps_per_execution": {"steps_per_execution": 32},
        "xla": {"steps_per_execution": 32, "jit_compile": True},
    }.items():
        model = keras.Sequential([keras.Input((3,), dtype="int32"), layer])
        model.compile(optimizer, **options)
        jobs[name] = epoch_of(model, rows, batch_size=BATCH)
    return jobs


def main() -> None:
    random, cores = np.random.default_rng(0), os.cpu_count() or 1
    arrays = np.ones((cores, 2, 2**26), "float32")
    pool = ThreadPoolExecutor(cores)
    jobs = {"sum": lambda: list(pool.map(lambda x: np.add(x[0], x[1], out=x[0]), arrays))}
    jobs |= fits(STEPS)
    model = jobs["default"].func.__self__
    optimizer = model.optimizer

    looked_up = 2 * BATCH + BATCH // GROUP * NEGATIVES
    distinct = -ENTITIES * math.expm1(-looked_up / ENTITIES)
    optimizer.build(model.trainable_variables)
    table, (accumulators, _) = model.weights[0].value, optimizer._accumulators

    @tf.function(jit_compile=True)
    def move(batches: tf.Tensor) -> tf.Tensor:
        """The same rows, moved with no arithmetic to speak of."""
        total = tf.zeros([SIZE])
        for ids in batches:
            values = tf.gather(table, ids)
            accumulators.value.scatter_add(tf.IndexedSlices(values * 0, ids))
            table.scatter_add(tf.IndexedSlices(values * 0, ids))
            total += values[0]
        return total

    jobs["rows_alone"] = partial(move, random.integers(ENTITIES, size=(STEPS, looked_up)))
    times = interleaved(jobs)
    bandwidth = 1.5 * arrays.nbytes / times.pop("sum")
    least = distinct * SIZE * 4 * PASSES / bandwidth
    report(
        gigabytes_a_second=bandwidth / 1e9,
        least_step_ms=1000 * least,
        step_ms={name: 1000 * x / STEPS for name, x in times.items()},
        share_of_limit={name: least * STEPS / x for name, x in times.items()},
    )


if __name__ == "__main__":
    main()
