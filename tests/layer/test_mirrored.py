"""`MirroredStrategy` over two virtual devices, which only a new process can set up."""

import contextlib
import json
import os
import subprocess
import sys

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from bundled_programs import RING

import keras_tprism as tp

pytestmark = pytest.mark.slow

WALK = "p(0) :- tensor(w(0),[]). p(N) :- N > 0, M is N-1, p(M), tensor(w(N),[])."


def trained(scope, optimizer, rows, *program, **options):
    with scope():
        start = keras.initializers.RandomUniform(0.2, 1.0, seed=0)
        layer = tp.TPrismLayer(*program, initializer=start, **options).adapt(rows)
        model = keras.Sequential([keras.Input((rows.shape[1],), dtype="int32"), layer])
        model.compile(optimizer(0.05))
    losses = model.fit(layer.encode(rows), batch_size=4, epochs=3, shuffle=False, verbose=0)
    return [*losses.history["loss"], *np.concatenate(model.get_weights(), None).tolist()]


def result(case, scope):
    """Losses and weights. Only the case "sampled" draws a sample, which differs by device."""
    adam, adagrad = tp.optimizers.LazyAdam, tp.optimizers.LazyAdagrad
    if case == "recursive":
        likelihood, steps = tp.losses.NegativeLogLikelihood(), pd.DataFrame({"n": [0, 3, 1, 2]})
        return trained(scope, adam, steps, source=WALK, loss=likelihood)
    small = {"index_ranges": {"i": 4}, "regularizer": tp.regularizers.N3(0.1)}
    optimizer, negatives = {"all": (adagrad, None), "sampled": (adam, 3)}[case]
    loss = tp.losses.SampledSoftmax(negatives, group_size=2)
    return trained(scope, optimizer, RING, "distmult.pl", loss=loss, **small)


@pytest.fixture(scope="module")
def on_two_devices(request):
    """By case, the results of one child. Only `--slow` needs more than the first."""
    cases = ["all", "recursive", "sampled"] if request.config.getoption("--slow") else ["all"]
    command = [sys.executable, __file__, *cases]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return json.loads(done.stdout)


@pytest.mark.parametrize("case", ["all", "recursive"])
def test_two_devices_match_one(case, on_two_devices):
    one = result(case, contextlib.nullcontext)
    np.testing.assert_allclose(on_two_devices[case], one, atol=1e-4)


def test_two_devices_learn_from_samples(on_two_devices):
    losses = on_two_devices["sampled"][:3]
    assert losses[2] < losses[0]


if __name__ == "__main__":
    cpu = tf.config.list_physical_devices("CPU")[0]
    tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 2)
    scope = tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"]).scope
    print(json.dumps({case: result(case, scope) for case in sys.argv[1:]}))
