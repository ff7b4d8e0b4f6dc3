"""`MirroredStrategy` over two virtual devices, which only a new process can set up."""

import contextlib
import json
import subprocess
import sys

import keras
import numpy as np
import pandas as pd
import tensorflow as tf
from bundled_programs import RING

import keras_tprism as tp

WALK = "p(0) :- tensor(w(0),[]). p(N) :- N > 0, M is N-1, p(M), tensor(w(N),[])."


def trained(scope, optimizer, rows, *program, **options):
    with scope():
        start = keras.initializers.RandomUniform(0.2, 1.0, seed=0)
        layer = tp.TPrismLayer(*program, initializer=start, **options).adapt(rows)
        model = keras.Sequential([keras.Input((rows.shape[1],), dtype="int32"), layer])
        model.compile(optimizer(0.05))
    losses = model.fit(layer.encode(rows), batch_size=4, epochs=3, shuffle=False, verbose=0)
    return [*losses.history["loss"], *np.concatenate(model.get_weights(), None).tolist()]


def results(scope):
    """With all candidates there is no sample, so several devices must agree with one."""
    adam, adagrad = tp.optimizers.LazyAdam, tp.optimizers.LazyAdagrad
    small = {"index_ranges": {"i": 4}, "regularizer": tp.regularizers.N3(0.1)}
    every, sampled = tp.losses.SampledSoftmax(None), tp.losses.SampledSoftmax(3, group_size=2)
    likelihood, steps = tp.losses.NegativeLogLikelihood(), pd.DataFrame({"n": [0, 3, 1, 2]})
    return {
        "all": trained(scope, adagrad, RING, "distmult.pl", loss=every, **small),
        "recursive": trained(scope, adam, steps, source=WALK, loss=likelihood),
        "sampled": trained(scope, adam, RING, "distmult.pl", loss=sampled, **small),
    }


def test_two_devices_match_one():
    done = subprocess.run([sys.executable, __file__], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    two, one = json.loads(done.stdout), results(contextlib.nullcontext)
    for name in ("all", "recursive"):
        np.testing.assert_allclose(two[name], one[name], atol=1e-4, err_msg=name)
    assert two["sampled"][2] < two["sampled"][0]


if __name__ == "__main__":
    cpu = tf.config.list_physical_devices("CPU")[0]
    tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
    print(json.dumps(results(tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"]).scope)))
