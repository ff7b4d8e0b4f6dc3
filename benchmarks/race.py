"""Training time to a validation MRR, beside PyKEEN.

    python benchmarks/race.py distmult_wn18 --peers PYTHON --rounds 3

`peers/stopwatch.py` has the rules. Our time includes tracing and compiling, and neither side's
includes imports. Each side has the quickest settings that were found for it, and each run has a
process of its own. There is a ratio only if every run reaches the MRR.
`KERAS_TPRISM_DATA` must name a folder that holds the data set as `.tsv.gz` files.
"""

from __future__ import annotations

import argparse
import json
import os
import statistics
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from measure import fresh, report
from peers.stopwatch import VALIDATED, Stopwatch

PEER = Path(__file__).parent / "peers" / "pykeen_race.py"

# Both sides reuse what a step frees, which spares PyKEEN's dense gradients their page faults.
KEEP_MEMORY = {
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(2**32),
    "MALLOC_TOP_PAD_": str(2**26),
}


@dataclass(frozen=True)
class Race:
    """The course, our settings, and the peer's. ComplEx has inverse relations on both sides."""

    program: str
    data: str
    target: float
    peer: dict[str, Any]
    learning_rate: float
    penalty: float
    relation_penalty: float | None = None
    epsilon: float = 1e-20
    deviation: float = 0.05
    relation_deviation: float = 0.05
    signs: bool = False  # Whether the entities start at plus or minus their deviation.
    size: int = 64
    inverse: bool = True
    margin: float | None = None  # Of a hinge with L2, in place of a softmax with N3.
    negatives: int = 32
    group_size: int = 256
    in_group: float = 0.0
    reflexive: float = 0.0
    batch_size: int = 1024
    reshuffled: bool = True  # Or each epoch has the order of the first.
    xla: bool = False  # Compiling takes some seconds, which these short runs do not win back.
    grappler: bool = True  # TensorFlow's optimiser of graphs, which the shortest do not win back.
    steps_a_call: int = 8
    threads_an_op: int = 1  # Its ops are too small to pay for waking a second.


COMPLEX = {"model": "complex", "inverse": True, "loss": "crossentropy", "power": 3}
RACES = {
    "distmult_wn18": Race(
        "distmult.pl",
        "wn18",
        0.82,
        peer={"uniform": True, "accumulator": 1e-13},
        inverse=False,
        margin=0.5,
        size=224,
        negatives=10,
        group_size=160,
        batch_size=4160,  # Whole groups, and whole batches hold all but two of the rows.
        learning_rate=0.14,
        epsilon=5e-12,
        signs=True,
        deviation=0.0965,
        relation_deviation=0.455,
        penalty=0.005,
        relation_penalty=0.0015,
        reshuffled=False,  # The first batches met untrained relations, and so come back first.
        steps_a_call=1,  # More would take longer to trace than they save.
        grappler=False,
    ),
    "complex_wn18rr": Race(
        "complex.pl",
        "wn18rr",
        0.44,
        peer=COMPLEX
        | {"size": 112, "negatives": 3, "batch_size": 6144}
        | {"learning_rate": 0.24, "penalty": 0.025, "deviation": 0.04, "relation_deviation": 0.3},
        size=160,
        negatives=6,
        # A block then fits a cache of 1.25 MB, with rows under the 256 KB of oneDNN's shared pool.
        group_size=60,
        reflexive=10,
        batch_size=3600,
        learning_rate=0.15,
        epsilon=1e-12,
        signs=True,
        deviation=0.02,
        relation_deviation=0.35,
        penalty=0.075,
        reshuffled=False,
        steps_a_call=1,
        grappler=False,
    ),
    "complex_fb15k237": Race(
        "complex.pl",
        "fb15k237",
        0.28,
        peer=COMPLEX
        | {"size": 32, "negatives": 32, "batch_size": 512}
        | {"learning_rate": 0.2, "penalty": 0.02, "deviation": 0.01, "relation_deviation": 0.01},
        negatives=256,
        group_size=1024,
        batch_size=512,
        learning_rate=0.2,
        penalty=0.04,
    ),
}


def model_of(race: Race, data: Any) -> Any:
    import keras

    import keras_tprism as tp

    sampling = {name: getattr(race, name) for name in ("negatives", "group_size")}
    sampling |= {"in_group": race.in_group, "reflexive": race.reflexive}
    if race.margin:
        loss, penalty = (
            tp.losses.NegativeSamplingHinge(race.margin, **sampling),
            keras.regularizers.L2,
        )
    else:
        loss, penalty = tp.losses.SampledSoftmax(**sampling), tp.regularizers.N3
    on_relations = race.penalty if race.relation_penalty is None else race.relation_penalty
    normal = keras.initializers.RandomNormal(stddev=race.deviation)

    def signs(shape: tuple[int, ...], dtype: str | None = None) -> Any:
        return race.deviation * keras.ops.sign(normal(shape, dtype))

    layer = tp.TPrismLayer(
        race.program,
        loss=loss,
        index_ranges={"i": race.size},
        initializer={
            "v": signs if race.signs else normal,
            "r": keras.initializers.RandomNormal(stddev=race.relation_deviation),
        },
        regularizer={"v": penalty(race.penalty), "r": penalty(on_relations)},
        inverse=race.inverse,
    )
    model = keras.Sequential([keras.Input((3,), dtype="int32"), layer.adapt(*data)])
    optimizer = tp.optimizers.LazyAdagrad(race.learning_rate, epsilon=race.epsilon)
    model.compile(optimizer, jit_compile=race.xla, steps_per_execution=race.steps_a_call)
    return model


def ours(race: Race, seed: int, limit: float) -> dict[str, Any]:
    import keras
    import numpy as np
    import tensorflow as tf

    import keras_tprism as tp
    from keras_tprism.ranking.metrics import Ranking
    from keras_tprism.training.streaming import batches

    tf.config.threading.set_intra_op_parallelism_threads(race.threads_an_op)
    tf.config.optimizer.set_experimental_options({"disable_meta_optimizer": not race.grappler})
    keras.utils.set_random_seed(seed)
    data = tp.datasets.load(race.data)
    model = model_of(race, data)
    layer = model.layers[0]
    ranking = Ranking(layer, data.valid[:VALIDATED], list(data))
    rows = layer.encode(data.train)  # The peer also starts from ids.
    stopwatch = Stopwatch(lambda: ranking.metrics()["mrr"], race.target, limit)

    class Referee(keras.callbacks.Callback):
        def on_train_batch_end(self, batch: int, logs: object) -> None:
            self.model.stop_training = stopwatch.finished()

    random = np.random.default_rng(seed)
    while not stopwatch.finished():
        epoch = batches(rows.take(random.permutation(len(rows)), 0), race.batch_size)
        epoch = epoch if race.reshuffled else epoch.repeat(10**4)
        model.fit(epoch, shuffle=False, verbose=0, callbacks=[Referee()])
    return stopwatch.result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("race", choices=RACES)
    parser.add_argument("--peers", help="the Python of peers/requirements.txt; else we run alone")
    parser.add_argument("--rounds", type=int, default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--max-seconds", type=float, default=600)
    parser.add_argument("--settings", default="{}", help="JSON, with other fields of `Race`")
    args = parser.parse_args()
    race = replace(RACES[args.race], **json.loads(args.settings))
    if not args.peers:
        return report(**ours(race, args.seed, args.max_seconds))
    os.environ.update(KEEP_MEMORY)
    folder = Path(os.environ["KERAS_TPRISM_DATA"], race.data)
    course = [PEER, folder, json.dumps(race.peer), "--target", race.target]
    runs: dict[str, list[dict[str, Any]]] = {"ours": [], "pykeen": []}
    for seed in range(args.seed, args.seed + args.rounds):
        words = ["--seed", seed, "--max-seconds", args.max_seconds]
        runs["ours"].append(fresh(__file__, args.race, "--settings", args.settings, *words))
        runs["pykeen"].append(fresh(*course, *words, python=args.peers))
    mine, theirs = (statistics.median(run["seconds"] for run in own) for own in runs.values())
    reached = all(run["reached"] for own in runs.values() for run in own)
    report(race=args.race, target=race.target, **runs, ratio=theirs / mine if reached else None)


if __name__ == "__main__":
    main()
