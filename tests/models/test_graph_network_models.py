"""The graph networks against dense NumPy, on graphs with loops, repeats and isolated nodes."""

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

from keras_tprism import TPrismLayer

CLOSE = {"rtol": 1e-4, "atol": 1e-4}


def relu(x):
    return np.maximum(x, 0)


def ones_at(rows, *shape):
    array = np.zeros(shape)
    array[tuple(rows.T)] = 1
    return array


def by_row(array):
    """Each row that is not zero, scaled to sum to one."""
    return array / np.maximum(array.sum(axis=-1, keepdims=True), 1e-30)


def randomised(layer, *names):
    rng = np.random.default_rng(1)
    for name in names:
        layer.set_tensor(name, rng.normal(0, 0.5, layer.get_tensor(name).shape))
    return [layer.get_tensor(name).astype(float) for name in names]


def citations(nodes, seed):
    """Directed edges, of which the last nodes have none, and some of five features for each."""
    rng = np.random.default_rng(seed)
    edges = np.vstack([rng.integers(0, nodes - 2, (3 * nodes, 2)), [[0, 0], [0, 1], [0, 1]]])
    has = np.stack([np.arange(2 * nodes) // 2, rng.permutation(2 * nodes) % 5], axis=1)
    return edges, has


def convolutions(adjacency, x, w1, w2):
    linked = adjacency + np.eye(len(x))
    scale = linked.sum(axis=1) ** -0.5
    spread = scale[:, None] * linked * scale
    return spread @ relu(spread @ x @ w1) @ w2


def attentions(adjacency, x, w1, w2, *says):
    near = np.maximum(adjacency, np.eye(len(x)))

    def head(messages, receiver, sender):
        pairs = (messages @ receiver)[:, None] + messages @ sender
        return by_row(near * np.exp(np.maximum(pairs, 0.2 * pairs))) @ messages

    heads = np.stack([head(x @ w1[:, a], says[0][a], says[1][a]) for a in range(8)], axis=1)
    hidden = np.where(heads > 0, heads, np.expm1(heads))
    return head(np.tensordot(hidden, w2), *says[2:])


@pytest.mark.parametrize(
    ("program", "oracle", "others"),
    [
        ("gcn.pl", convolutions, []),
        ("gat.pl", attentions, ["u1(receiver)", "u1(sender)", "u2(receiver)", "u2(sender)"]),
    ],
    ids=["gcn", "gat"],
)
def test_a_node_classifier_matches_numpy_on_its_own_graph_and_another(program, oracle, others):
    edges, has = citations(12, seed=0)
    layer = TPrismLayer(program, facts={"edge": edges, "has": has}).adapt(np.arange(12))
    assert layer.roles == {"X": "lookup"}
    weights = randomised(layer, "w1", "w2", *others)

    def check(nodes):
        expected = oracle(ones_at(edges, nodes, nodes), by_row(ones_at(has, nodes, 5)), *weights)
        asked = np.array([nodes - 1, 3, 0, 3, 7])
        np.testing.assert_allclose(layer(layer.encode(asked)), expected[asked], **CLOSE)

    check(12)
    edges, has = citations(20, seed=1)
    layer.set_facts("edge", edges)
    layer.set_facts("has", has)
    check(20)


def test_relational_convolutions_match_numpy():
    rng = np.random.default_rng(0)
    facts = rng.integers(0, [8, 3, 8], (30, 3))
    rows = np.vstack([facts[:9], [[8, 0, 1], [2, 1, 8]]])  # The last entity has no fact.
    layer = TPrismLayer("rgcn.pl", facts={"fact": facts}, index_ranges={"i": 4}).adapt(rows)
    assert set(layer.roles.values()) == {"lookup"}
    matrices = [f"w({depth},{a})" for depth in (1, 2) for a in range(3)]
    v, r, own1, own2, *w = randomised(layer, "v", "r", "own(1)", "own(2)", *matrices)
    v, r = (layer.embeddings(name).sort_index().to_numpy() for name in "vr")
    means = by_row(ones_at(facts, 9, 3, 9))

    def convolved(x, own, w):
        return x @ own + np.einsum("xay,yi,aij->xj", means, x, np.array(w))

    x = convolved(relu(convolved(v, own1, w[:3])), own2, w[3:])
    expected = (x[rows[:, 0]] * r[rows[:, 1]] * x[rows[:, 2]]).sum(axis=1, keepdims=True)
    np.testing.assert_allclose(layer(layer.encode(rows)), expected, **CLOSE)


def test_the_isomorphism_network_matches_numpy():
    molecules, elements = np.array([0, 0, 0, 1, 1, 1, 1, 2]), np.array([0, 0, 1, 0, 2, 0, 1, 2])
    bonds = np.array([[0, 1], [1, 2], [3, 4], [4, 5], [5, 3], [5, 6]])
    bonds = np.vstack([bonds, bonds[:, ::-1]])
    atoms = pd.DataFrame({"molecule": molecules, "atom": np.arange(8), "element": elements})
    norms = {f"norm{n}": keras.layers.Rescaling(1 / n, -0.1) for n in (1, 2, 3)}
    layer = TPrismLayer("gin.pl", facts={"contains": atoms, "bond": bonds}, operators=norms)
    layer.adapt(np.arange(3))
    embedding, read, bias, out = randomised(layer, "embedding", "read", "bias", "out")

    x = embedding[elements]
    for depth in (1, 2, 3):
        first, second = randomised(layer, f"first({depth})", f"second({depth})")
        x = relu(relu((x + ones_at(bonds, 8, 8) @ x) @ first / depth - 0.1) @ second)
    expected = relu(np.eye(3)[molecules].T @ x @ read + bias) @ out
    np.testing.assert_allclose(layer(layer.encode(np.arange(3)))[:, 0], expected, **CLOSE)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "least"), [("gcn", 79), ("gat", 80), ("gin", 75), ("rgcn", 80)])
def test_an_example_learns(name, least, shared_data, run_example):
    """Each prints its figure for the test data as the last percentage."""
    shown = run_example(f"{name}.py", "--data", shared_data)
    assert float(shown.rpartition("%")[0].split()[-1]) > least


def test_a_weighted_sum_over_neighbours_is_one_sparse_product():
    edges, has = citations(12, seed=0)
    layer = TPrismLayer("gcn.pl", facts={"edge": edges, "has": has}).adapt(np.arange(12))
    ids = layer.encode(np.arange(12))
    graph = tf.function(layer).get_concrete_function(ids).graph
    assert "SparseTensorDenseMatMul" in {op.type for op in graph.get_operations()}


def test_a_weight_of_zero_in_that_product_still_gets_its_gradient():
    source = "p(X) :- edge(X,Y), tensor(a(X,Y),[]), tensor(v(Y),[i])."
    edges = np.array([[0, 1], [0, 2], [1, 2]])
    layer = TPrismLayer(source=source, facts={"edge": edges}, index_ranges={"i": 2})
    model = keras.Sequential([layer.adapt(edges[:, 0])])
    layer.set_tensor("a", np.zeros_like(layer.get_tensor("a")))
    layer.set_tensor("v(1)", [1, 2])
    model.compile(keras.optimizers.SGD(1.0), "mse")
    model.train_on_batch(layer.encode(edges[:1, 0]), np.ones((1, 2)))
    assert layer.get_tensor("a(0,1)") == pytest.approx(3)


def test_dropout_draws_for_each_goal_even_if_its_body_ignores_the_arguments():
    source = "p(X) :- edge(X,Y), kept(X,Y). kept(_,_) :- operator(dropout(0.5)), scalar(1)."
    edges = pd.DataFrame({"from": 0, "to": np.arange(400)})
    layer = TPrismLayer(source=source, facts={"edge": edges}, seed=0).adapt(edges["from"])
    assert 300 < layer(layer.encode(edges["from"][:1]), training=True)[0, 0] < 500
