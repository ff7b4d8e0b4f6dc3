"""Milliseconds a training step on each Keras backend, each in a process of its own.

    python benchmarks/backends.py
    python benchmarks/backends.py tables

`tables` times `distmult.pl` alone, at two numbers of entities a hundredfold apart.
"""

from __future__ import annotations

import argparse
import importlib.util
import os

import numpy as np
from measure import epoch_of, fresh, interleaved, report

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


def one_backend(cases: dict[str, Case]) -> None:
    import keras

    import keras_tprism as tp

    jobs, steps = {}, {}
    for name, (layer, loss, data, size) in cases.items():
        model = keras.Sequential([layer])
        model.compile(tp.optimizers.LazyAdam(), loss)
        jobs[name] = epoch_of(model, *data, batch_size=size)
        steps[name] = len(data[0]) // size
    report(**{name: 1000 * x / steps[name] for name, x in interleaved(jobs, rounds=3).items()})


def main() -> None:
    sets = {each.__name__: each for each in (programs, tables)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="?", choices=sets, default="programs")
    parser.add_argument("--here", action="store_true", help="only KERAS_BACKEND, in this process")
    args = parser.parse_args()
    if args.here:
        return one_backend(sets[args.cases]())
    figures = {}
    for backend in filter(importlib.util.find_spec, ("tensorflow", "jax", "torch")):
        os.environ["KERAS_BACKEND"] = backend
        figures[backend] = fresh(__file__, args.cases, "--here")
    report(step_ms=figures)


if __name__ == "__main__":
    main()
