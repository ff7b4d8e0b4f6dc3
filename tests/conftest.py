import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from keras_tprism import TPrismLayer

ROOT = Path(__file__).resolve().parent.parent

os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")  # Children then compile faster.


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[x for x in items if x.get_closest_marker("slow")])
        items[:] = [x for x in items if not x.get_closest_marker("slow")]


@pytest.fixture(autouse=True)
def untuned_datasets(monkeypatch):
    """With both cores busy, tf.data's tuning thread would hold up the end of many epochs."""
    import tensorflow as tf

    real = tf.data.Options

    def options():
        made = real()
        made.autotune.enabled = False
        return made

    monkeypatch.setattr(tf.data, "Options", options)


@pytest.fixture
def shared_data():
    """The folder of public benchmark data beside the checkout."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the benchmark data in ../shared/data")
    return folder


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
