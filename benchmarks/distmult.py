"""DistMult on WN18: the paper's result, and speed beside PyKEEN and hand-written Keras.

    python benchmarks/distmult.py paper
    python benchmarks/distmult.py race --target 0.82 --peers PYTHON

Each sub-command prints one line of JSON. `KERAS_TPRISM_DATA` must name a folder that holds `wn18`
as `.tsv.gz` files, if PyKEEN takes part.
"""

from __future__ import annotations

import argparse
import json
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
from measure import fresh, interleaved, peak_gigabytes, report, seconds

import keras_tprism as tp
from keras_tprism.data import Splits

PEER = Path(__file__).parent / "peers" / "pykeen_distmult.py"
HEADLINE = ("mrr", "hits@10", "hits@1")


def peer(args: argparse.Namespace, command: str, *words: object) -> dict[str, Any]:
    folder = Path(os.environ["KERAS_TPRISM_DATA"], "wn18")
    return fresh(PEER, command, folder, *words, python=args.peers)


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


def plain(data: Splits) -> tuple[keras.Model, dict[str, Any]]:
    """The quickest way found to MRR 0.82. With uniform negatives DistMult ends near 0.84."""
    layer = tp.TPrismLayer(
        "distmult.pl",
        loss=tp.losses.NegativeSamplingHinge(negatives=32, group_size=128),
        initializer=keras.initializers.RandomNormal(stddev=0.2),
        regularizer=keras.regularizers.L2(0.003),
    ).adapt(*data)
    model = keras.Sequential([layer])
    model.compile(tp.optimizers.LazyAdagrad(0.2), steps_per_execution=32)
    return model, {"x": layer.encode(data.train), "batch_size": 2048}


def with_neighbours(data: Splits) -> tuple[keras.Model, dict[str, Any]]:
    """The quickest way found to MRR 0.90: inverse relations, and neighbours as negatives."""
    layer = tp.TPrismLayer(
        "distmult.pl",
        loss=tp.losses.SampledSoftmax(16, group_size=16, in_group=30),
        initializer=keras.initializers.RandomNormal(stddev=0.001),
        regularizer=tp.regularizers.N3(0.001),
        inverse=True,
        both_ways=False,
    ).adapt(*data)
    model = keras.Sequential([layer])
    model.compile(tp.optimizers.LazyAdagrad(0.2), steps_per_execution=8)
    return model, {"x": tp.Neighbourhoods(layer, data.train, 2048)}


def time_to(data: Splits, target: float) -> dict[str, Any]:
    """Seconds in `fit`, tracing included, until the validation MRR reaches the target."""
    model, inputs = (plain if target <= 0.83 else with_neighbours)(data)
    result, clock = {"seconds": 0.0}, [time.perf_counter()]

    def validate(epoch: int, _: object) -> None:
        result["seconds"] += time.perf_counter() - clock[0]
        result["epochs"], result["valid_mrr"] = (
            epoch + 1,
            tp.evaluate(model, data.valid, data)["mrr"],
        )
        model.stop_training = result["valid_mrr"] >= target
        clock[0] = time.perf_counter()

    watch = keras.callbacks.LambdaCallback(on_epoch_end=validate)
    model.fit(**inputs, epochs=40, verbose=0, callbacks=[watch])
    test = tp.evaluate(model, data.test, data)["mrr"]
    return {**result, "reached": result["valid_mrr"] >= target, "test_mrr": test}


def race(data: Splits, args: argparse.Namespace) -> dict[str, Any]:
    """Training time to a validation MRR, beside PyKEEN. If PyKEEN is stopped short of it, the
    ratio is a lower bound."""
    runs: dict[str, list[dict[str, Any]]] = {"ours": [], "pykeen": []}
    for seed in range(args.rounds):
        keras.utils.set_random_seed(seed)
        runs["ours"].append(time_to(data, args.target))
        limit = args.patience * runs["ours"][-1]["seconds"]
        words = ["--target", args.target, "--seed", seed, "--max-seconds", limit]
        theirs = peer(args, "train", *words, "--settings", json.dumps(args.peer_settings))
        best = max(epoch["valid_mrr"] for epoch in theirs["history"])
        kept = ("seconds", "epochs", "reached", "test_mrr", "peak_gigabytes")
        runs["pykeen"].append({"best_valid_mrr": best, **{name: theirs[name] for name in kept}})
    ours, theirs = (statistics.median(run["seconds"] for run in own) for own in runs.values())
    return {"target": args.target, **runs, "ratio": theirs / ours, "peak": peak_gigabytes()}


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
            jobs[name] = partial(model.fit, rows, batch_size=256, verbose=0)
        times = {name: 1000 * x / steps for name, x in interleaved(jobs, rounds=9).items()}
        figures["xla" if xla else "default"] = {**times, "ratio": times["program"] / times["hand"]}
    return {"step_ms": figures}


def ranking(data: Splits, args: argparse.Namespace) -> dict[str, Any]:
    """Ranking the test set beside PyKEEN's evaluator, on the same weights."""
    model, inputs = plain(data)
    model.fit(**inputs, epochs=2, verbose=0)
    v, r = (model.layers[0].embeddings(name) for name in "vr")
    rank = partial(tp.evaluate, model, data.test, data)
    times = [seconds(rank) for _ in range(2)]
    with tempfile.TemporaryDirectory() as folder:
        names = {"entity_names": list(v.index), "relation_names": list(r.index)}
        np.savez(f"{folder}/weights.npz", entities=v, relations=r, **names)
        theirs = peer(args, "rank", f"{folder}/weights.npz", "--rows", args.rows)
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
    for run in (paper, race, step, ranking, derive):
        command = commands.add_parser(run.__name__, help=run.__doc__.splitlines()[0])
        command.set_defaults(run=run)
        add = command.add_argument
        if run in (race, ranking):
            add("--peers", required=True, help="the Python of peers/requirements.txt")
        if run is ranking:
            add("--rows", type=int, default=5000, help="PyKEEN ranks these, and its time is scaled")
        if run is paper:
            add("--epochs", type=int, default=20)
        if run is race:
            add("--target", type=float, default=0.9)
            add("--rounds", type=int, default=1)
            add("--patience", type=float, default=20, help="PyKEEN's time, as a multiple of ours")
            add(
                "--peer-settings", type=json.loads, default={}, help="JSON; see the peer's Settings"
            )
    args = parser.parse_args()
    keras.utils.set_random_seed(0)
    report(benchmark=args.run.__name__, **args.run(tp.datasets.load("wn18"), args))


if __name__ == "__main__":
    main()
