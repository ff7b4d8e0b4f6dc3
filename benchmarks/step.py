"""Training steps that are bound by rows and by a matrix product, beside another checkout's.

    python benchmarks/step.py --against CHECKOUT [--threads-an-op 1]

Each checkout has a process of its own, and they take turns on the same random ids, from the same
weights. So their losses must agree. The row-bound steps are those of `bandwidth.py`, and one of
DistMult's hinge loss at WN18's size. The product-bound one is ComplEx's at FB15k-237's size, under
XLA.
"""

from __future__ import annotations

import argparse
import functools
import os
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
from measure import epoch_of, interleaved, report, resident

ROW_STEPS, PRODUCT_STEPS = 96, 8
FACTS, NEGATIVES, SIZE, RELATIONS = 500, 1536, 256, 237
# Each row, both ways, meets the sample, the batch's answers and the relations, in three products.
PRODUCT_FLOP = 3 * 2 * (2 * FACTS) * (NEGATIVES + 2 * FACTS + 2 * RELATIONS) * (2 * SIZE)
BARE = 2048


def race() -> Callable:
    import keras

    import keras_tprism as tp

    layer = tp.TPrismLayer(
        "distmult.pl",
        loss=tp.losses.NegativeSamplingHinge(negatives=32, group_size=128),
        vocabularies={"v": 40_943, "r": 18},
        initializer=keras.initializers.RandomNormal(stddev=0.2),
        regularizer=keras.regularizers.L2(0.003),
    )
    model = keras.Sequential([layer])
    model.compile(tp.optimizers.LazyAdagrad(0.2), steps_per_execution=32)
    rows = np.random.default_rng(0).integers([40_943, 18, 40_943], size=(2048 * ROW_STEPS, 3))
    return epoch_of(model, rows, batch_size=2048)


def product() -> Callable:
    import keras
    import pandas as pd

    import keras_tprism as tp

    ids = np.random.default_rng(0).integers([14_541, RELATIONS, 14_541], size=(100_000, 3))
    facts = pd.DataFrame(ids.astype(str))
    layer = tp.TPrismLayer(
        "complex.pl",
        loss=tp.losses.SampledSoftmax(NEGATIVES, ["O", "R"], 2 * FACTS, in_group=1, reflexive=1),
        index_ranges={"i": SIZE},
        initializer=keras.initializers.RandomNormal(stddev=0.001),
        regularizer=tp.regularizers.N3(0.025, complex_axis=-2),
        inverse=True,
    ).adapt(facts)
    model = keras.Sequential([layer])
    model.compile(tp.optimizers.LazyAdagrad(0.2), jit_compile=True, steps_per_execution=8)
    return epoch_of(model, layer.encode(facts[: FACTS * PRODUCT_STEPS]), batch_size=FACTS)


_fits: dict[str, Callable] = {}


def prepare(root: Path) -> list[str]:
    """Makes a checkout's models, in a process that has not imported the package yet."""
    sys.path.insert(0, str(root))
    import bandwidth
    import keras

    import keras_tprism as tp

    if not Path(tp.__file__).is_relative_to(root):
        raise SystemExit(f"{root} is not a checkout of keras-tprism.")
    keras.utils.set_random_seed(0)
    _fits.update({f"bandwidth_{name}": x for name, x in bandwidth.fits(ROW_STEPS).items()})
    _fits.update(race=race(), product=product())
    for name in _fits:
        loss_of(name)
    return list(_fits)


def loss_of(name: str) -> float:
    return _fits[name]().history["loss"][0]


@functools.cache
def _bare() -> Callable:
    import tensorflow as tf

    return functools.partial(tf.function(tf.matmul, jit_compile=True), *[tf.ones((BARE, BARE))] * 2)


def bare_product() -> None:
    """By XLA, whose product is faster than TensorFlow's own, with no array made or copied."""
    _bare()()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", type=Path, metavar="CHECKOUT")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--threads-an-op", metavar="N", help="TensorFlow's, on both sides")
    args = parser.parse_args()
    if args.threads_an_op:
        os.environ["TF_NUM_INTRAOP_THREADS"] = args.threads_an_op
    roots = {"this": Path(__file__).parents[1], "other": args.against}
    roots = {side: root.resolve() for side, root in roots.items() if root}
    processes = {side: resident() for side in roots}
    names, *_ = [processes[side](prepare, root) for side, root in roots.items()]
    losses = {}

    def turn(name: str, side: str) -> None:
        losses[name, side] = processes[side](loss_of, name)

    figures = {}
    for name in names:
        jobs = {side: functools.partial(turn, name, side) for side in roots}
        if name == "product":
            jobs["bare"] = functools.partial(processes["this"], bare_product)
        times = interleaved(jobs, args.rounds)
        steps = PRODUCT_STEPS if name == "product" else ROW_STEPS
        figures[name] = {
            "step_ms": {side: 1000 * times[side] / steps for side in roots},
            "loss": {side: losses[name, side] for side in roots},
        }
        if args.against:
            figures[name]["times_as_fast"] = times["other"] / times["this"]
    bare = 2 * BARE**3 / times["bare"]
    shares = {side: PRODUCT_FLOP * PRODUCT_STEPS / times[side] / bare for side in roots}
    report(**figures, bare_gflops=bare / 1e9, share_of_bare=shares)


if __name__ == "__main__":
    main()
