"""Large graphs: a step's cost, a whole run's memory, and how each stage grows.

    python benchmarks/scale.py large --entities 5000000 --triples 20000000

Each sub-command prints one line of JSON. All data is generated.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd
from measure import interleaved, peak_gigabytes, report

import keras_tprism as tp

FB15K_237 = {"entities": 14_541, "triples": 310_116}
COMMUNITY, RELATIONS = 50, 20


def write_graph(path: Path, entities: int, triples: int, seed: int) -> None:
    """Each fact joins two entities of one community of 50, so there is something to learn."""
    random = np.random.default_rng(seed)
    with open(path, "w") as file:
        for start in range(0, triples, 100_000):
            rows = np.arange(start, min(start + 100_000, triples))
            subjects = (rows * 1_000_003 + seed) % entities
            objects = subjects // COMMUNITY * COMMUNITY + random.integers(COMMUNITY, size=len(rows))
            columns = subjects, random.integers(RELATIONS, size=len(rows)), objects % entities
            file.writelines(f"e{s}\tr{r}\te{o}\n" for s, r, o in np.stack(columns, 1).tolist())


def model_of(**options: Any) -> keras.Model:
    layer = tp.TPrismLayer(
        "distmult.pl",
        loss=tp.losses.SampledSoftmax(64, group_size=128),
        index_ranges={"i": 128},
        initializer={"v": keras.initializers.RandomNormal(stddev=0.01), "r": "ones"},
        **options,
    )
    model = keras.Sequential([layer])
    model.compile(tp.optimizers.LazyAdagrad(0.1, rowwise=True))
    return model


class Stages(dict[str, float]):
    """The seconds of each stage."""

    def run(self, name: str, job: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        result = job(*arguments, **options)
        self[name] = time.perf_counter() - start
        print(f"{name}: {self[name]:.1f} s, {peak_gigabytes():.2f} GB", file=sys.stderr)
        return result


def step(args: argparse.Namespace) -> dict[str, Any]:
    """A sampled step of 1,024 rows at 40,000 and at 4 million entities."""
    steps, jobs, random = 200, {}, np.random.default_rng(0)
    for entities in (40_000, 4_000_000):
        model = model_of(vocabularies={"v": entities, "r": RELATIONS})
        rows = random.integers([entities, RELATIONS, entities], size=(1024 * steps, 3))
        jobs[str(entities)] = partial(model.fit, rows, batch_size=1024, verbose=0)
    times = interleaved(jobs)
    ratio = times["4000000"] / times["40000"]
    return {"step_ms": {name: 1000 * x / steps for name, x in times.items()}, "ratio": ratio}


def large(args: argparse.Namespace) -> dict[str, Any]:
    """Trains and ranks a graph from its file, which is never in memory as text."""
    stages, model = Stages(), model_of()
    layer, train, test = model.layers[0], args.folder / "train.tsv", args.folder / "test.tsv"
    write_graph(train, args.entities, args.triples, seed=0)
    write_graph(test, args.entities, 250, seed=1)
    chunks = partial(tp.iter_triples, train, chunk_size=100_000)
    stages.run("read_and_adapt", layer.adapt, chunks())
    stages.run("index", layer.encode, tp.read_triples(test))
    encoded = len(stages.run("read_and_encode", layer.encode, islice(chunks(), 30)))
    batches = tp.stream(layer, train, 4096, chunk_size=100_000)
    history = stages.run("fit", model.fit, batches, epochs=args.epochs, shuffle=False, verbose=0)
    metrics = stages.run("rank", tp.evaluate, model, tp.read_triples(test), chunks())
    peak, symbols = peak_gigabytes(), layer.symbols("S")
    variables = [*model.variables, *model.optimizer.variables]
    needed = {
        "weights_and_optimizer": sum(4 * int(np.prod(x.shape)) for x in variables) / 1e9,
        "symbols": int(pd.Index(symbols, dtype=object).memory_usage(deep=True)) / 1e9,
    }
    return {
        "entities": len(symbols),
        "seconds": stages,
        "read_and_encode_seconds_a_million": 1e6
        * (stages["index"] / args.triples + stages["read_and_encode"] / encoded),
        "losses": history.history["loss"],
        "test": {name: metrics[name] for name in ("mrr", "mean_rank")},
        "gigabytes": {**needed, "peak": peak},
        "memory_ratio": peak / sum(needed.values()),
    }


def stages(args: argparse.Namespace) -> dict[str, Any]:
    """The seconds of each stage for one size of graph."""
    timed, model, path = Stages(), model_of(), args.folder / "facts.tsv"
    write_graph(path, args.entities, args.triples, seed=0)
    frame: pd.DataFrame = timed.run("read", tp.read_triples, path)
    timed.run("pandas_factorize", lambda: [frame[name].factorize() for name in frame])
    train, _, test = timed.run("split", tp.split, frame, 0, args.triples // 150)
    layer = timed.run("adapt", model.layers[0].adapt, frame)
    model.fit(timed.run("encode", layer.encode, train)[:1024], batch_size=1024, verbose=0)
    timed.run("rank", tp.evaluate, model, test[:2000], train)
    timed.run("save", model.save, args.folder / "model.keras")
    timed.run("load", keras.saving.load_model, args.folder / "model.keras")
    return {"seconds": timed, "peak_gigabytes": peak_gigabytes()}


def growth(args: argparse.Namespace) -> dict[str, Any]:
    """Each stage at FB15k-237's size and at ten times that: the median of three turns each."""
    runs: dict[int, list[dict[str, float]]] = {1: [], 10: []}
    for scale in list(runs) * 3:
        sizes = {name: size * scale for name, size in FB15K_237.items()}
        runs[scale].append(stages(argparse.Namespace(folder=args.folder, **sizes))["seconds"])
    small, big = (pd.DataFrame(times).median() for times in runs.values())
    return {"x1": small.to_dict(), "x10": big.to_dict(), "ratios": (big / small).to_dict()}


def main() -> None:
    runs = {run.__name__: run for run in (step, large, stages, growth)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("benchmark", choices=runs)
    parser.add_argument("--entities", type=int, default=5_000_000)
    parser.add_argument("--triples", type=int, default=20_000_000)
    parser.add_argument("--epochs", type=int, default=1)
    args = parser.parse_args()
    keras.utils.set_random_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        args.folder = Path(folder)
        report(benchmark=args.benchmark, **runs[args.benchmark](args))


if __name__ == "__main__":
    main()
