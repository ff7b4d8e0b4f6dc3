"""Large graphs: a step's cost, a whole run's memory, and how each stage grows.

    python benchmarks/scale.py large --entities 5000000 --triples 20000000

Each sub-command prints one line of JSON. All data is generated.
"""

from __future__ import annotations

import argparse
import os
import socket
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import keras
import numpy as np
import pandas as pd
from measure import epoch_of, fresh, interleaved, peak_gigabytes, report

import keras_tprism as tp
from keras_tprism.training.cluster import Cluster
from keras_tprism.training.cluster.shares import distribution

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


def step_times(sizes: tuple[int, int], steps: int, rows: int = 1024) -> dict[str, Any]:
    """A sampled step at two numbers of entities. This process gives it `rows` rows."""
    jobs, random = {}, np.random.default_rng(0)
    for entities in sizes:
        model = model_of(vocabularies={"v": entities, "r": RELATIONS})
        ids = random.integers([entities, RELATIONS, entities], size=(rows * steps, 3))
        jobs[str(entities)] = epoch_of(model, ids, batch_size=rows)
    times = interleaved(jobs)
    small, big = times.values()
    return {"step_ms": {name: 1000 * x / steps for name, x in times.items()}, "ratio": big / small}


def step(args: argparse.Namespace) -> dict[str, Any]:
    """A sampled step of 1,024 rows at 40,000 and at 4 million entities."""
    return step_times((40_000, 4_000_000), 200)


def cluster(args: argparse.Namespace) -> dict[str, Any]:
    """That step in two workers on loopback, at 10,000 and at a million entities, in both modes."""
    if args.worker:
        with Cluster(args.worker[0], 2, int(args.worker[1])).joined(print, str):
            modes = {}
            for name, split, rows in (("whole", None, 512), ("split", ["v"], 1024)):
                with distribution(split).scope():
                    modes[name] = step_times((10_000, 1_000_000), 20, rows)
        return modes
    with socket.create_server(("127.0.0.1", 0)) as free:
        worker = partial(
            fresh, __file__, "cluster", "--worker", f"127.0.0.1:{free.getsockname()[1]}"
        )
    os.environ["KERAS_BACKEND"] = "jax"
    with ThreadPoolExecutor(2) as pool:
        first, _ = pool.map(worker, range(2))
    return {name: first[name] for name in ("whole", "split")}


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


def name_stages(
    timed: Stages, frame: pd.DataFrame, layer: tp.TPrismLayer
) -> tuple[pd.DataFrame, pd.DataFrame, np.ndarray]:
    """The stages that look up every name. Returns the two parts, and the first as ids.

    Beside them are a bare look-up of each name and a bare shuffle, whose work a row is constant.
    """
    timed.run("pandas_factorize", lambda: [frame[name].factorize() for name in frame])
    cells, random = np.ones(frame.shape, np.int32), np.random.default_rng(0)
    timed.run("numpy_shuffle", lambda: cells.take(random.permutation(len(cells)), axis=0))
    train, _, test = timed.run("split", tp.split, frame, 0, len(frame) // 150)
    timed.run("adapt", layer.adapt, frame)
    return train, test, timed.run("encode", layer.encode, train)


def graph_file(folder: Path, entities: int, triples: int) -> Path:
    path = folder / f"{entities}-{triples}.tsv"
    if not path.exists():
        write_graph(path, entities, triples, seed=0)
    return path


def stages(args: argparse.Namespace) -> dict[str, Any]:
    """The seconds of each stage for one size of graph."""
    timed, model = Stages(), model_of()
    frame = timed.run("read", tp.read_triples, graph_file(args.folder, args.entities, args.triples))
    train, test, ids = name_stages(timed, frame, model.layers[0])
    model.fit(ids[:1024], batch_size=1024, verbose=0)
    timed.run("rank", tp.evaluate, model, test[:2000], train)
    timed.run("save", model.save, args.folder / "model.keras")
    timed.run("load", keras.saving.load_model, args.folder / "model.keras")
    return {"seconds": timed, "peak_gigabytes": peak_gigabytes()}


def growth(args: argparse.Namespace) -> dict[str, Any]:
    """Each stage at FB15k-237's size and at ten times that: the median of three turns each.

    `same_names` has ten times the facts on the small graph's entities, whose tables fit the cache.
    """
    entities, triples = FB15K_237.values()
    same_names = tp.read_triples(graph_file(args.folder, entities, 10 * triples))
    runs: dict[str, list[Stages]] = {"x1": [], "x10": [], "same_names": []}
    for _ in range(3):
        for scale in (1, 10):
            sizes = {name: size * scale for name, size in FB15K_237.items()}
            runs[f"x{scale}"].append(
                stages(argparse.Namespace(folder=args.folder, **sizes))["seconds"]
            )
        runs["same_names"].append(timed := Stages())
        name_stages(timed, same_names, model_of().layers[0])
    seconds = {name: pd.DataFrame(times).median() for name, times in runs.items()}
    return {
        **{name: times.to_dict() for name, times in seconds.items()},
        "ratios": (seconds["x10"] / seconds["x1"]).to_dict(),
        "same_names_ratios": (seconds["same_names"] / seconds["x1"]).dropna().to_dict(),
    }


def main() -> None:
    runs = {run.__name__: run for run in (step, cluster, large, stages, growth)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("benchmark", choices=runs)
    parser.add_argument("--entities", type=int, default=5_000_000)
    parser.add_argument("--triples", type=int, default=20_000_000)
    parser.add_argument("--epochs", type=int, default=1)
    parser.add_argument("--worker", nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    keras.utils.set_random_seed(0)
    with tempfile.TemporaryDirectory() as folder:
        args.folder = Path(folder)
        report(benchmark=args.benchmark, **runs[args.benchmark](args))


if __name__ == "__main__":
    main()
