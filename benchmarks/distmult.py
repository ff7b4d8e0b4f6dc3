"""DistMult on WN18: the paper's result, and speed beside PyKEEN and hand-written Keras.

    python benchmarks/distmult.py paper
    python benchmarks/distmult.py ranking --rows 500 --peers PYTHON

Each sub-command prints one line of JSON. `KERAS_TPRISM_DATA` must name a folder that holds `wn18`
as `.tsv.gz` files, if PyKEEN takes part.
"""

from __future__ import annotations

import argparse
import os
import statistics
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any

import keras
import numpy as np
from handwritten import HandwrittenDistMult
from measure import epoch_of, fresh, interleaved, peak_gigabytes, report, seconds
from race import RACES, model_of

import keras_tprism as tp
from keras_tprism.data import Splits

PEER = Path(__file__).parent / "peers" / "pykeen_ranking.py"
HEADLINE = ("mrr", "hits@10", "hits@1")


def paper(data: Splits, args: argparse.Namespace) -> dict[str, Any]:
    """The README's example: Figure 1 with the paper's settings, from the program to the metrics."""
    start = time.perf_counter()
    loss = tp.losses.NegativeSamplingHinge(margin=1.0, negatives=100)
    layer = tp.TPrismLayer("distmult.pl", loss=loss).adapt(data.train, data.test)
    model = keras.Sequential([layer])
    model.compile(optimizer=tp.optimizers.LazyAdam(1e-3))
    model.fit(layer.encode(data.train), batch_size=256, epochs=args.epochs, verbose=0)
    metrics = tp.evaluate(model, data.test, known=[data.train, data.valid])
    return {
        "epochs": args.epochs,
        **{name: metrics[name] for name in HEADLINE},
        "seconds": time.perf_counter() - start,
        "peak_gigabytes": peak_gigabytes(),
    }


def step(data: Splits, args: argparse.Namespace) -> dict[str, Any]:
    """A training step with the paper's settings, beside the same written by hand."""
    steps, figures = 300, {}
    for xla in (False, True):
        layer = tp.TPrismLayer("distmult.pl", loss=tp.losses.NegativeSamplingHinge(negatives=100))
        rows = layer.adapt(*data).encode(data.train.sample(256 * steps, random_state=0))
        counts = len(layer.symbols("S")), len(layer.symbols("R"))
        jobs = {}
        for name, each in {
            "program": layer,
            "hand": HandwrittenDistMult(*counts, 256, 100),
        }.items():
            model = keras.Sequential([keras.Input((3,), dtype="int32"), each])
            model.compile(tp.optimizers.LazyAdam(1e-3), jit_compile=xla)
            jobs[name] = epoch_of(model, rows, batch_size=256)
        times = {name: 1000 * x / steps for name, x in interleaved(jobs, rounds=9).items()}
        figures["xla" if xla else "default"] = {**times, "ratio": times["program"] / times["hand"]}
    return {"step_ms": figures}


def ranking(data: Splits, args: argparse.Namespace) -> dict[str, Any]:
    """Ranking the test set beside PyKEEN's evaluator, on the same weights."""
    model = model_of(RACES["distmult_wn18"], data)
    model.fit(model.layers[0].encode(data.train), batch_size=2048, epochs=2, verbose=0)
    v, r = (model.layers[0].embeddings(name) for name in "vr")
    rank = partial(tp.evaluate, model, data.test, data)
    times = [seconds(rank) for _ in range(2)]
    with tempfile.TemporaryDirectory() as folder:
        names = {"entity_names": list(v.index), "relation_names": list(r.index)}
        np.savez(f"{folder}/weights.npz", entities=v, relations=r, **names)
        graph = Path(os.environ["KERAS_TPRISM_DATA"], "wn18")
        theirs = fresh(PEER, graph, f"{folder}/weights.npz", "--rows", args.rows, python=args.peers)
    times += [seconds(rank) for _ in range(2)]
    scaled = theirs["seconds"] * len(data.test) / theirs["rows"]
    ours = tp.evaluate(model, data.test[: args.rows], data)
    prefixes = {"both": "", "head": "head_", "tail": "tail_"}
    differences = [
        abs(ours[prefix + name] - value) / value
        for side, prefix in prefixes.items()
        for name, value in theirs[side].items()
    ]
    return {
        "seconds": {"ours": statistics.median(times), "pykeen": scaled},
        "ratio": scaled / statistics.median(times),
        "mrr": {"ours": ours["mrr"], "pykeen": theirs["both"]["mrr"]},
        "largest_relative_difference": max(differences),
        "peak_gigabytes": peak_gigabytes(),
    }


def derive(data: Splits, args: argparse.Namespace) -> dict[str, Any]:
    """Seconds from the program to its equations, and to learning the symbols of so many rows."""
    layer = partial(tp.TPrismLayer, "distmult.pl")
    jobs = {"equations": lambda: layer().equations()}
    for rows in (100, len(data.train)):
        jobs[f"and_adapt_{rows}"] = lambda rows=rows: layer().adapt(data.train[:rows]).equations()
    return {"seconds": interleaved(jobs, rounds=5)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    for run in (paper, step, ranking, derive):
        command = commands.add_parser(run.__name__, help=run.__doc__.splitlines()[0])
        command.set_defaults(run=run)
        add = command.add_argument
        if run is ranking:
            add("--peers", required=True, help="the Python of peers/requirements.txt")
            add("--rows", type=int, default=5000, help="PyKEEN ranks these, and its time is scaled")
        if run is paper:
            add("--epochs", type=int, default=20)
    args = parser.parse_args()
    keras.utils.set_random_seed(0)
    report(benchmark=args.run.__name__, **args.run(tp.datasets.load("wn18"), args))


if __name__ == "__main__":
    main()
