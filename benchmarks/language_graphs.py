"""Programs over large graphs. `language.py` runs these.

As a script, this measures the memory of one graph convolution: `language_graphs.py EDGES`.
"""

from __future__ import annotations

import sys
import time
from collections.abc import Callable
from functools import partial

import keras
import numpy as np
import pandas as pd
from measure import Figures, fresh, interleaved, peak_gigabytes, report
from scipy import sparse
from scipy.sparse import csgraph

import keras_tprism as tp


def convolution_step(edges: int) -> Callable[[], object]:
    """A training step on every node of a random graph, with ten edges and 16 features a node."""
    rng, nodes = np.random.default_rng(0), np.arange(edges // 10)
    layer = tp.TPrismLayer(
        "graph_convolution.pl",
        facts={"edge": pd.DataFrame(rng.choice(nodes, (edges, 2)))},
        tensors={"x": rng.random((len(nodes), 16)), "d": np.full(len(nodes), 11**-0.5)},
    ).adapt(nodes)
    model = keras.Sequential([layer])
    model.compile("adam", "mse")
    return partial(model.train_on_batch, layer.encode(nodes), np.ones((len(nodes), 16), "float32"))


def convolution_memory(edges: int) -> None:
    convolution_step(100)()
    before, start = peak_gigabytes(), time.perf_counter()
    convolution_step(edges)()
    report(
        seconds_to_first_step=time.perf_counter() - start,
        peak=peak_gigabytes(),
        added=peak_gigabytes() - before,
    )


def convolution() -> Figures:
    """Graph convolution's step time and memory, up to a million edges."""
    sizes = ("10000", "100000", "1000000")
    runs = {edges: fresh(__file__, edges) for edges in sizes}
    times = interleaved({edges: convolution_step(int(edges)) for edges in sizes})
    return {
        "by_edges": {edges: {"step_ms": 1000 * times[edges], **runs[edges]} for edges in sizes},
        "time_ratio_at_ten_times": times[sizes[2]] / times[sizes[1]],
        "memory_ratio_at_ten_times": runs[sizes[2]]["added"] / runs[sizes[1]]["added"],
    }


def closure() -> Figures:
    """Peak memory of the closure from one source: all that is below "entity" in WN18RR."""
    triples = pd.concat(tp.datasets.load("wn18rr"))
    ids, names = pd.factorize(triples.iloc[:, [0, 2]].to_numpy().ravel())
    below, above = ids.reshape(-1, 2)[triples.iloc[:, 1] == "_hypernym"].T
    edge = sparse.csr_array((np.ones(len(below)), (above, below)), shape=(len(names),) * 2)
    source = names.tolist().index("00001740")

    before, start = peak_gigabytes(), time.perf_counter()
    layer = tp.TPrismLayer("transitive_closure.pl", tensors={"edge": edge})
    reached = np.flatnonzero(layer.query(f"closure({source})"))
    elapsed = time.perf_counter() - start
    expected = csgraph.breadth_first_order(edge, source, return_predecessors=False)[1:]
    np.testing.assert_array_equal(reached, np.sort(expected))
    return {
        "nodes": len(names),
        "edges": edge.nnz,
        "reached": len(reached),
        "seconds": elapsed,
        "peak": peak_gigabytes(),
        "added": peak_gigabytes() - before,
    }


if __name__ == "__main__":
    convolution_memory(int(sys.argv[1]))
