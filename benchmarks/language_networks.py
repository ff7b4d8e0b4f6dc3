"""Programs with neural parts. `language.py` runs these."""

from __future__ import annotations

import runpy
import statistics
from functools import partial
from pathlib import Path

import keras
import numpy as np
import pandas as pd
from measure import Figures, epoch_of, fresh, interleaved, seconds

import keras_tprism as tp

HERE = Path(__file__).resolve().parent
MNIST = runpy.run_path(str(HERE.parent / "examples" / "handwritten_digits.py"))


def perceptron() -> Figures:
    """A training step of mlp.pl against Dense layers: 784-256-10, batch 128."""
    rng, steps = np.random.default_rng(0), 100
    x, y = rng.random((128 * steps, 784), "float32"), rng.integers(0, 10, 128 * steps)
    stacks = {
        "program": [tp.TPrismLayer("mlp.pl")],
        "dense": [keras.layers.Dense(256, "relu"), keras.layers.Dense(10, "softmax")],
    }
    jobs = {}
    for name, layers in stacks.items():
        model = keras.Sequential([keras.Input((784,)), *layers])
        model.compile("adam", "sparse_categorical_crossentropy")
        jobs[name] = epoch_of(model, x, y, batch_size=128)
    times = interleaved(jobs, rounds=15)
    return {
        "step_ms": {name: 1000 * time / steps for name, time in times.items()},
        "ratio": times["program"] / times["dense"],
    }


def addition(data: str, peers: str) -> Figures:
    """MNIST addition's pairs a second against DeepProbLog: LeNet, Adam, batch 32.

    Neither side's first pass, in which it compiles, is counted.
    """
    images, labels = (part[:8000] for part in MNIST["read_digits"](data))
    pairs, sums = [images[0::2], images[1::2]], labels[0::2] + labels[1::2]
    layer = tp.TPrismLayer("mnist_addition.pl", operators={"network": MNIST["lenet"]()})
    model = keras.Sequential([layer])
    model.compile("adam", "sparse_categorical_crossentropy")
    epoch = partial(model.fit, pairs, sums, batch_size=32, verbose=0)
    epoch()
    script, ours, theirs = HERE / "peers" / "deepproblog_addition.py", [], []
    for _ in range(3):
        peer = fresh(script, Path(data, "mnist"), "--pairs", 320, python=peers)
        theirs.append(peer["pairs_per_second"])
        ours += [len(sums) / seconds(epoch) for _ in range(2)]
    speeds = {"program": statistics.median(ours), "deepproblog": statistics.median(theirs)}
    return {
        "pairs_per_second": speeds,
        "ratio": speeds["program"] / speeds["deepproblog"],
        "versions": peer["versions"],
    }


def digits() -> Figures:
    """A training step of many-digit addition against the digits: LeNet, batch 8."""
    rng, steps, jobs = np.random.default_rng(0), 4, {}
    for places in (5, 15, 50, 150):
        sums = pd.DataFrame(
            {"sum": rng.integers(0, [*[9] * places, 2], (8 * steps, places + 1)).tolist()}
        )
        layer = tp.TPrismLayer(
            "many_digit_addition.pl",
            operators={"network": MNIST["lenet"]()},
            semiring="log",
            loss=tp.losses.NegativeLogLikelihood(),
        ).adapt(sums)
        model = keras.Sequential([layer])
        model.compile("adam")
        inputs = [layer.encode(sums), *rng.random((2, len(sums), places, 28, 28, 1), "float32")]
        jobs[str(places)] = partial(model.fit, inputs, batch_size=8, verbose=0)
    times = interleaved(jobs, rounds=3)
    return {
        "step_ms": {places: 1000 * time / steps for places, time in times.items()},
        "ratio_50_to_5": times["50"] / times["5"],
        "ratio_150_to_15": times["150"] / times["15"],
    }
