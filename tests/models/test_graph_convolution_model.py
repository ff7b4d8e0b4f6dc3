import keras
import numpy as np
import pandas as pd
from scipy import sparse

from keras_tprism import TPrismLayer


def test_values_and_gradient_match_scipy():
    """The graph is directed, and has repeated edges, loops and nodes with no edge."""
    rng, nodes = np.random.default_rng(0), 5000
    ends = rng.integers(0, nodes - 10, (2, 50_000))
    adjacency = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(nodes, nodes)).sign()
    x, w = rng.normal(size=(nodes, 8)), rng.normal(size=(8, 16))
    d = (1 + adjacency.sum(axis=1)) ** -0.5
    scale = sparse.diags_array(d)
    gathered = scale @ (adjacency + sparse.eye_array(nodes)) @ scale @ x
    expected = np.maximum(gathered @ w, 0)

    layer = TPrismLayer(
        "graph_convolution.pl", facts={"edge": pd.DataFrame(ends.T)}, tensors={"x": x, "d": d}
    )
    order = rng.permutation(nodes)
    ids = layer.adapt(order).encode(order)
    layer.set_tensor("w", w)
    np.testing.assert_allclose(layer(ids), expected[order], atol=1e-5)

    model = keras.Sequential([layer])
    model.compile(keras.optimizers.SGD(10.0), "mse")
    model.train_on_batch(ids, np.zeros_like(expected))
    gradient = 2 * gathered.T @ expected / expected.size
    np.testing.assert_allclose(layer.get_tensor("w"), w - 10 * gradient, atol=1e-5)
