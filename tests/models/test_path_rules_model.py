import itertools
import re
import runpy
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp

EXAMPLE = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "path_rules.py"))


def test_scores_are_weighted_products_of_adjacency_matrices():
    rng, relations = np.random.default_rng(0), "pq"
    adjacency = {r: (rng.random((8, 8)) < 0.2).astype(float) for r in relations}
    facts = [(f"e{s}", r, f"e{o}") for r in relations for s, o in np.argwhere(adjacency[r])]
    goals = pd.DataFrame([(f"e{s}", "p", f"e{o}") for s, o in np.ndindex(8, 8)])
    layer = tp.TPrismLayer("path_rules.pl", facts={"fact": pd.DataFrame(facts)}).adapt(goals)
    expected = np.zeros((8, 8))
    for name, length in (("two", 2), ("three", 3)):
        for path in itertools.product(relations, repeat=length):
            weight = rng.normal()
            layer.set_tensor(f"{name}(p,{','.join(path)})", weight)
            expected += weight * np.linalg.multi_dot([adjacency[r] for r in path])
    np.testing.assert_allclose(np.ravel(layer(layer.encode(goals))), expected.ravel(), atol=1e-5)


@pytest.mark.parametrize(
    "name",
    [*(pytest.param(f"countries_s{n}", marks=pytest.mark.slow) for n in (1, 2)), "countries_s3"],
)
def test_finds_the_region_and_shows_the_path(name, shared_data, monkeypatch):
    monkeypatch.setenv("KERAS_TPRISM_DATA", str(shared_data))
    keras.utils.set_random_seed(0)
    data = tp.datasets.load(name)
    model = EXAMPLE["path_rules"](data)
    assert EXAMPLE["accuracy"](model, data.test) >= 0.9

    country, relation, region = data.test.iloc[0]
    best = model.layers[0].explain(f"rel('{country}',{relation},{region})", top=1)[0]
    path = re.findall(r"fact\((.*?),(.*?),(.*?)\)", " ".join(best.goals).replace("'", ""))
    assert best.value > 0
    assert set(path) <= set(data.train.itertuples(index=False, name=None))
    assert [country, *(o for _, _, o in path)] == [*(s for s, _, _ in path), region]
