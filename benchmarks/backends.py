"""Milliseconds a training step on each Keras backend, whose processes take turns.

    python benchmarks/backends.py
    python benchmarks/backends.py tables

`tables` times `distmult.pl` alone, at two numbers of entities a hundredfold apart.
"""

from __future__ import annotations

import argparse
import importlib.util
import os
from collections.abc import Callable
from functools import partial

import numpy as np
from measure import epoch_of, interleaved, report, resident

# A layer, the loss for `compile`, the arrays for `fit` and the size of a batch.
Case = tuple[object, str | None, tuple[np.ndarray, ...], int]


def distmult(entities: int) -> Case:
    import keras_tprism as tp

    sizes, loss = {"v": entities, "r": 18}, tp.losses.NegativeSamplingHinge()
    triples = np.random.default_rng(0).integers([entities, 18, entities], size=(256 * 100, 3))
    return tp.TPrismLayer("distmult.pl", loss=loss, vocabularies=sizes), None, (triples,), 256


def programs() -> dict[str, Case]:
    from language_search import encoded, random_sequences

    import keras_tprism as tp

    random = np.random.default_rng(0)
    images = random.random((128 * 40, 784), "float32"), random.integers(10, size=128 * 40)
    hmm, sequences = encoded(random_sequences(32, 10))
    return {
        "distmult": distmult(40_943),
        "mlp": (tp.TPrismLayer("mlp.pl"), "sparse_categorical_crossentropy", images, 128),
        "hmm": (hmm, None, (np.tile(sequences, (20, 1)),), 32),
    }


def tables() -> dict[str, Case]:
    return {str(entities): distmult(entities) for entities in (10_000, 1_000_000)}


_fits: dict[str, partial] = {}


def prepare(backend: str, cases: Callable[[], dict[str, Case]]) -> dict[str, int]:
    """Makes the models, in a process that has not imported Keras yet. Returns each one's steps."""
    os.environ["KERAS_BACKEND"] = backend
    import keras

    import keras_tprism as tp

    steps = {}
    for name, (layer, loss, data, size) in cases().items():
        model = keras.Sequential([layer])
        model.compile(tp.optimizers.LazyAdam(), loss)
        _fits[name], steps[name] = epoch_of(model, *data, batch_size=size), len(data[0]) // size
    return steps


def fit(name: str) -> None:
    _fits[name]()


def main() -> None:
    sets = {each.__name__: each for each in (programs, tables)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="?", choices=sets, default="programs")
    cases = sets[parser.parse_args().cases]
    backends = filter(importlib.util.find_spec, ("tensorflow", "jax", "torch"))
    processes = {backend: resident() for backend in backends}
    steps, *_ = [call(prepare, backend, cases) for backend, call in processes.items()]
    jobs = {(x, y): partial(call, fit, x) for x in steps for y, call in processes.items()}
    times = interleaved(jobs, rounds=21)
    report(step_ms={y: {x: 1000 * times[x, y] / steps[x] for x in steps} for y in processes})


if __name__ == "__main__":
    main()
