"""However each constant's rows and columns are shuffled, the values are those of pandas."""

import keras
import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp

SOURCE = """
    h(X) :- {}edge(X,Y), tensor(near(X,Y),[]), tensor(size(Y),[]), tensor(x(Y),[i]),
        tensor(y(X),[i]), tensor(w,[i]), free([]).
"""
FEATURES = ["age", "height", "wealth"]


def shuffled(value, rng):
    for axis, labels in enumerate(value.axes):
        value = value.take(rng.permutation(len(labels)), axis=axis)
    return value


def world(nodes, rng):
    def table(columns):
        return pd.DataFrame(rng.normal(size=(len(nodes), len(columns))), nodes, columns)

    constants = {"x": table(FEATURES), "y": table(FEATURES), "near": table(nodes)}
    edges = [(a, b) for a in nodes for b in nodes if a == b or rng.random() < 0.5]
    return edges, constants | {"size": table(["size"])["size"]}


def by_pandas(edges, constants, w):
    x, y, near, size = constants.values()
    terms = [(a, near.loc[a, b] * size[b] * (x.loc[b] * y.loc[a] * w).sum()) for a, b in edges]
    return pd.DataFrame(terms).groupby(0)[1].sum()


@pytest.mark.parametrize("test", ["", "atomic(X), "], ids=["joined", "searched"])
@pytest.mark.parametrize("seed", range(2))
def test_constants_are_given_replaced_and_reloaded(seed, test, tmp_path):
    rng, names = np.random.default_rng(seed), [list("abcdefghi"), list(range(1, 10))][seed]
    edges, constants = world(names[:4], rng)
    given = {name: shuffled(value, rng) for name, value in constants.items()}
    layer = tp.TPrismLayer(source=SOURCE.format(test), facts={"edge": edges}, tensors=given)
    w = pd.Series(layer.adapt(names[:4]).get_tensor("w"), given["x"].columns)

    def check():
        wanted = by_pandas(edges, constants, w)
        found = layer.adapt(list(wanted.index))(layer.encode(list(wanted.index)))
        np.testing.assert_allclose(np.ravel(found), wanted, rtol=1e-4, atol=1e-6)

    check()
    for nodes in (names[:4], names[4:], names[:5]):
        keras.Sequential([keras.Input((1,), dtype="int32"), layer]).save(tmp_path / "m.keras")
        layer = keras.saving.load_model(tmp_path / "m.keras").layers[0]
        edges, constants = world(nodes, rng)
        layer.set_facts("edge", edges)
        for name in rng.permutation(list(constants)).tolist():
            layer.set_tensor(name, shuffled(constants[name], rng))
        check()
