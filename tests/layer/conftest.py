import numpy as np
import pandas as pd
import pytest

from keras_tprism import TPrismLayer


@pytest.fixture
def triples():
    """A ring of 30 entities, with two relations that a model can learn."""
    rows = [
        (f"e{n}", name, f"e{(n + step) % 30}")
        for n in range(30)
        for name, steps in (("near", (1, -1)), ("opposite", (15,)))
        for step in steps
    ]
    return pd.DataFrame(rows, columns=["s", "r", "o"])


@pytest.fixture
def distmult(triples):
    """Makes a small adapted DistMult layer."""

    def make(program="distmult.pl", **options):
        return TPrismLayer(program, index_ranges={"i": 8}, **options).adapt(triples)

    return make


@pytest.fixture
def scores_of():
    """DistMult in NumPy, on a layer's weights: rows by all objects."""

    def scores(layer, frame):
        v, r = layer.embeddings("v"), layer.embeddings("r")
        query = v.loc[frame.iloc[:, 0]].to_numpy() * r.loc[frame.iloc[:, 1]].to_numpy()
        every = query @ v.to_numpy().T
        return every, every[np.arange(len(frame)), v.index.get_indexer(frame.iloc[:, 2])]

    return scores
