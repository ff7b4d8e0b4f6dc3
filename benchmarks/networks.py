"""The accuracy, speed and memory of the graph networks, beside PyTorch Geometric's.

    python benchmarks/networks.py cora --data DATA
    python benchmarks/networks.py mutag --data DATA --peers FOLDER
    python benchmarks/networks.py growth

Each sub-command prints one line of JSON. Times are medians of interleaved runs.
"""

from __future__ import annotations

import resource
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from itertools import cycle
from pathlib import Path

import keras
import numpy as np
import pandas as pd
from measure import Figures, interleaved, peak_gigabytes, run_command, seconds

import keras_tprism as tp

HERE = Path(__file__).resolve().parent
sys.path += [str(HERE.parent / "examples"), str(HERE / "peers")]

import cora  # noqa: E402
import gat  # noqa: E402
import gcn  # noqa: E402
import gin  # noqa: E402

EXAMPLES = {"gcn": gcn, "gat": gat}
MILLION = 1_000_000
MEMORY_CAP = 3 * 2**30


def citations(data: str) -> Figures:
    """The accuracy of gcn.pl and gat.pl on Cora, over five seeds."""
    graph, figures = cora.read(Path(data)), {}
    for name, example in EXAMPLES.items():
        runs = []
        for seed in range(5):
            keras.utils.set_random_seed(seed)
            runs.append(cora.accuracies(f"{name}.pl", graph, example.STEPS, example.PENALTY))
        tests = [run["test"] for run in runs]
        figures[name] = {**pd.DataFrame(runs).mean(), "test_by_seed": tests}
    return figures


def molecules(data: str, peers: str | None = None) -> Figures:
    """The accuracy of gin.pl and of the peer's GIN, on the same ten folds of MUTAG."""
    sys.path += [peers] if peers else []
    import geometric

    atoms, bonds, labels = gin.read(Path(data))
    folds, graphs = gin.folds(labels), geometric.molecule_graphs(atoms, bonds, labels)
    keras.utils.set_random_seed(0)
    model = gin.classifier(atoms, bonds, sum(folds != 0))
    model.optimizer.build(model.trainable_variables)
    start = [(x, x.numpy()) for x in (*model.variables, *model.optimizer.variables)]
    runs: dict[str, list[float]] = {"ours": [], "peer": []}
    for fold in range(10):
        for variable, value in start:  # One model serves all folds, so that it is traced once.
            variable.assign(value)
        runs["ours"].append(gin.accuracy(model, labels, folds == fold))
        runs["peer"].append(geometric.molecule_accuracy(graphs, folds == fold, gin.EPOCHS, fold))
    return {name: {"mean": statistics.mean(x), "by_fold": x} for name, x in runs.items()}


def step(data: str, peers: str | None = None) -> Figures:
    """A full-batch step on Cora, against the peer's with and without dropout on the features."""
    sys.path += [peers] if peers else []
    import geometric

    graph, figures = cora.read(Path(data)), {}
    train = graph.labels[graph.labels["split"] == "train"]
    papers, topics = train["paper"].to_numpy(), train["topic"].to_numpy()
    for name, example in EXAMPLES.items():
        model = cora.classifier(f"{name}.pl", graph, example.STEPS, example.PENALTY)
        every = np.unique(graph.words["paper"])
        peer = partial(geometric.cora_step, name, graph.edges, graph.words, papers, topics)
        jobs = {
            "ours": partial(model.train_on_batch, *cora.split(model, graph, "train")),
            "ours_on_all_papers": partial(
                model.train_on_batch, model.layers[0].encode(every), every % 7
            ),
            "peer": peer(0.8),
            "peer_without_dropout": peer(0),
        }
        times = interleaved(jobs, rounds=21)
        figures[name] = {
            "ms": {job: 1000 * x for job, x in times.items()},
            "ratio": times["ours"] / times["peer"],
            "ratio_without_dropout": times["ours"] / times["peer_without_dropout"],
        }
    return figures


def random_graph(edges: int) -> dict[str, pd.DataFrame]:
    """Ten edges and three of a hundred features for each node, on average."""
    rng, nodes = np.random.default_rng(0), edges // 10
    has = {"node": np.arange(3 * nodes) // 3, "feature": rng.integers(0, 100, 3 * nodes)}
    return {"edge": pd.DataFrame(rng.integers(0, nodes, (edges, 2))), "has": pd.DataFrame(has)}


def training(
    facts: dict[str, pd.DataFrame], nodes: np.ndarray, size: int = 256, name: str = "gcn"
) -> Callable[[], object]:
    """A network's training step, on the next so many of some nodes."""
    layer = tp.TPrismLayer(f"{name}.pl", facts=facts).adapt(nodes)
    model = keras.Sequential([layer])
    model.compile("adam", keras.losses.SparseCategoricalCrossentropy(from_logits=True))
    batches = cycle(layer.encode(nodes).reshape(-1, size, 1))
    return lambda: model.train_on_batch(next(batches), np.arange(size) % 7)


def some_nodes(edges: int) -> np.ndarray:
    return np.random.default_rng(1).choice(edges // 10, 256 * 32, replace=False)


def setup() -> Figures:
    """The seconds from frames of a million edges to the end of the first step of gcn.pl."""
    facts, before, start = random_graph(MILLION), peak_gigabytes(), time.perf_counter()
    first = training(facts, some_nodes(MILLION))
    ready, traced = time.perf_counter() - start, seconds(first)
    return {
        "seconds_to_encoded_rows": ready,
        "seconds_of_first_step": traced,
        "seconds": ready + traced,
        "added": peak_gigabytes() - before,
    }


def growth() -> Figures:
    """A step of 256 nodes over a million edges, and over ten million with the same degrees."""
    sizes = (MILLION, 10 * MILLION)
    jobs = {str(x): training(random_graph(x), some_nodes(x)) for x in sizes}
    small, large = interleaved(jobs, rounds=21).values()
    return {"ms": [1000 * small, 1000 * large], "ratio": large / small}


def whole(peers: str | None = None) -> Figures:
    """A step with a loss on every node of a million edges, against the peer's."""
    sys.path += [peers] if peers else []
    import geometric

    facts, nodes, figures = random_graph(MILLION), np.arange(MILLION // 10), {}
    for name in EXAMPLES:
        peer = geometric.cora_step(name, facts["edge"], facts["has"], nodes, nodes % 7, 0)
        times = interleaved({"ours": training(facts, nodes, len(nodes), name), "peer": peer}, 9)
        ms = {side: 1000 * x for side, x in times.items()}
        figures[name] = {"ms": ms, "ratio": ms["ours"] / ms["peer"]}
    return figures


def hub() -> Figures:
    """How soon a step is refused at a hub of a million edges, under a cap on memory."""
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
    facts = pd.DataFrame({"s": 0, "r": "has", "o": np.arange(1, MILLION + 1)})
    loss = tp.losses.SampledSoftmax(32)
    layer = tp.TPrismLayer("paths.pl", facts={"fact": facts}, hide="fact", inverse=True, loss=loss)
    model = keras.Sequential([layer.adapt(facts[:32])])
    model.compile("adam")
    start = time.perf_counter()
    try:
        model.fit(layer.encode(facts[:32]), verbose=0)
    except Exception as error:  # A traced step raises its backend's own error.
        message = next((x for x in str(error).splitlines() if "join_size" in x), None)
        if message is None:
            raise
        return {"seconds": time.perf_counter() - start, "peak": peak_gigabytes(), "error": message}
    raise AssertionError("The step was not refused.")


COMMANDS = {
    "cora": citations,
    "mutag": molecules,
    "step": step,
    "setup": setup,
    "growth": growth,
    "whole": whole,
    "hub": hub,
}

if __name__ == "__main__":
    peers = "a folder with torch_geometric, if it is not installed"
    run_command(__doc__, COMMANDS, data="holds cora/ and mutag/", peers=peers)
