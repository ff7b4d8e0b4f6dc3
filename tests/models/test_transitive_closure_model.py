import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.sparse import csgraph

import keras_tprism as tp


def reachable(edge, sources=None):
    """By one edge or more, so a node reaches itself only round a cycle."""
    within = np.isfinite(csgraph.shortest_path(edge, unweighted=True, indices=sources))
    return within.astype("float32") @ edge > 0


@pytest.mark.parametrize("nodes", [200, pytest.param(2000, marks=pytest.mark.slow)])
def test_all_pairs_match_scipy_on_a_cyclic_graph(nodes):
    ends = np.random.default_rng(0).integers(0, nodes, (2, 2 * nodes))
    edge = sparse.csr_array((np.ones(2 * nodes), tuple(ends)), shape=(nodes, nodes))
    expected = reachable(edge)
    assert 0 < expected.diagonal().sum() < nodes

    layer = tp.TPrismLayer("transitive_closure.pl", tensors={"edge": edge})
    np.testing.assert_array_equal(layer(np.arange(nodes)[:, None]), expected)


def test_one_source_on_all_of_wn18rr_hypernyms(shared_data):
    triples = pd.concat(map(tp.read_triples, sorted(shared_data.glob("wn18rr/*.tsv.gz"))))
    ids, names = pd.factorize(triples.iloc[:, [0, 2]].to_numpy().ravel())
    below, above = ids.reshape(-1, 2)[triples.iloc[:, 1] == "_hypernym"].T
    edge = sparse.csr_array((np.ones(len(below)), (above, below)), shape=(len(names),) * 2)
    source = names.tolist().index("00001740")  # The word "entity".
    expected = reachable(edge, source)
    assert expected.sum() > 10_000

    tracemalloc.start()
    try:
        layer = tp.TPrismLayer("transitive_closure.pl", tensors={"edge": edge})
        found = layer.query(f"closure({source})")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(found, expected)
    assert peak < len(names) ** 2 / 8, "NumPy held the matrix densely"
