"""The paper's DistMult on FB15k: a hinge loss on corrupted objects, and Adam.

python benchmarks/fb15k.py
python benchmarks/fb15k.py --generated --epochs 2
"""

from __future__ import annotations

import argparse
import time

import keras
import numpy as np
import pandas as pd
from measure import peak_gigabytes, report

import keras_tprism as tp
from keras_tprism.data import Splits
from keras_tprism.training.streaming import batches


def generated() -> Splits:
    """Uniformly random triples, with FB15k's numbers of entities, relations and rows."""
    random, counts = np.random.default_rng(0), [14_951, 1_345, 14_951]
    sizes = (483_142, 50_000, 59_071)
    return Splits(*(pd.DataFrame(random.integers(counts, size=(rows, 3))) for rows in sizes))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--epochs", type=int, default=20)
    parser.add_argument("--generated", action="store_true", help="only time it, on random triples")
    args = parser.parse_args()
    keras.utils.set_random_seed(0)
    start, data = time.perf_counter(), generated() if args.generated else tp.datasets.load("fb15k")
    layer = tp.TPrismLayer(
        "distmult.pl",
        loss=tp.losses.NegativeSamplingHinge(margin=1.0, negatives=100),
        index_ranges={"i": 256},
        regularizer=keras.regularizers.L2(1e-5),
    ).adapt(*data)
    model = keras.Sequential([layer])
    model.compile(tp.optimizers.LazyAdam(1e-3), jit_compile=True, steps_per_execution=8)
    rows, random = layer.encode(data.train), np.random.default_rng(0)
    for _ in range(args.epochs):
        model.fit(batches(random.permutation(rows), 512), shuffle=False, verbose=0)
    metrics = {x: tp.evaluate(layer, getattr(data, x), list(data)) for x in ("valid", "test")}
    shown = {} if args.generated else metrics  # Ranks of random triples mean nothing.
    report(**shown, seconds=time.perf_counter() - start, peak_gigabytes=peak_gigabytes())


if __name__ == "__main__":
    main()
