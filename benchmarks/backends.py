"""Milliseconds a training step on each Keras backend, each in a process of its own.

python benchmarks/backends.py
"""

from __future__ import annotations

import importlib.util
import os
import sys
from functools import partial

from measure import fresh, interleaved, report


def one_backend() -> None:
    import keras
    import numpy as np
    from language_search import encoded, random_sequences

    import keras_tprism as tp

    random, loss = np.random.default_rng(0), tp.losses.NegativeSamplingHinge()
    distmult = tp.TPrismLayer("distmult.pl", loss=loss, vocabularies={"v": 40_943, "r": 18})
    triples = random.integers([40_943, 18, 40_943], size=(256 * 40, 3))
    images = random.random((128 * 40, 784), "float32"), random.integers(10, size=128 * 40)
    hmm, sequences = encoded(random_sequences(32, 10))
    cases = {
        "distmult": (distmult, None, (triples,), 256),
        "mlp": (tp.TPrismLayer("mlp.pl"), "sparse_categorical_crossentropy", images, 128),
        "hmm": (hmm, None, (np.tile(sequences, (4, 1)),), 32),
    }
    jobs, steps = {}, {}
    for name, (layer, loss, data, size) in cases.items():
        model = keras.Sequential([layer])
        model.compile(tp.optimizers.LazyAdam(), loss)
        jobs[name] = partial(model.fit, *data, batch_size=size, shuffle=False, verbose=0)
        steps[name] = len(data[0]) // size
    report(**{name: 1000 * x / steps[name] for name, x in interleaved(jobs, rounds=3).items()})


def main() -> None:
    figures = {}
    for backend in filter(importlib.util.find_spec, ("tensorflow", "jax", "torch")):
        os.environ["KERAS_BACKEND"] = backend
        figures[backend] = fresh(__file__, "one")
    report(step_ms=figures)


if __name__ == "__main__":
    one_backend() if sys.argv[1:] else main()
