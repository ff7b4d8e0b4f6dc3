"""Adding ones stalls at 256 in bfloat16, and at 2,048 in float16. No sum of a layer may."""

import keras
import numpy as np
import pytest
from scipy import sparse

from keras_tprism import TPrismLayer

MANY = 6000
ONE_ROW, SAME_ROWS, ALL_ROWS = np.zeros(1, int), np.zeros(MANY, int), np.arange(MANY)
HUB = {"facts": {"e": np.stack([SAME_ROWS, ALL_ROWS], 1)}}
SPARSE = {"tensors": {"a": sparse.csr_array(np.ones((8, MANY)))}}
# With all weights at one: each entry of the output, and of the gradient of its sum by w.
CASES = {
    "look-up": ("p(X) :- tensor(w(X),[i]).", {}, SAME_ROWS, 1, MANY),
    "broadcast": ("p(X) :- tensor(v(X),[i]), tensor(w,[i]).", {}, SAME_ROWS, 8, MANY),
    "onehot": ("p(X) :- tensor(onehot(X),[j]), h. h :- tensor(w,[j,i]).", {}, SAME_ROWS, 1, MANY),
    "sparse": (
        "p(X) :- tensor(v(X),[]), tensor(a,[i,k]), tensor(w,[k]).",
        SPARSE,
        ONE_ROW,
        MANY,
        8,
    ),
    "sum": ("p(X) :- e(X,Y), tensor(w(Y),[i]).", HUB, ONE_ROW, MANY, 1),
    "mean": ("p(X) :- aggregate(mean), e(X,Y), tensor(w(Y),[i]).", HUB, ONE_ROW, 1, 1 / MANY),
    "shared neighbour": ("p(X) :- e(Y,X), tensor(w(Y),[i]).", HUB, ALL_ROWS, 1, MANY),
}
pytestmark = pytest.mark.parametrize("policy", ["mixed_bfloat16", "mixed_float16"])


def stepped(layer, rows):
    """The output, and the gradient of its sum by the weight w, which starts at one."""
    model, rows = keras.Sequential([layer.adapt(rows)]), layer.encode(rows)
    output = model(rows)
    assert output.dtype == layer.compute_dtype
    model.compile(keras.optimizers.SGD(1.0), lambda _, y: keras.ops.sum(y), auto_scale_loss=False)
    model.train_on_batch(rows, np.zeros(len(rows)))
    return np.asarray(output, "float32"), 1 - layer.get_tensor("w")


@pytest.mark.parametrize("name", CASES)
def test_a_long_sum_is_only_rounded(name, policy):
    clauses, data, rows, value, gradient = CASES[name]
    source = f":- set_index_range(i,8), set_index_range(j,1). {clauses}"
    layer = TPrismLayer(source=source, initializer="ones", dtype=policy, **data)
    for found, expected in zip(stepped(layer, rows), (value, gradient), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0.01)


def test_a_join_takes_an_operator_of_half_precision(policy):
    source = """
        :- set_index_range(i,8).
        p(X) :- e(X,Y), q(Y).
        q(Y) :- operator(net), tensor(w(Y),[i]).
    """
    net = keras.layers.Dense(8, kernel_initializer="identity", dtype=policy)
    layer = TPrismLayer(
        source=source, goal="p(X)", operators={"net": net}, initializer="ones", dtype=policy, **HUB
    )
    for found, expected in zip(stepped(layer, ONE_ROW), (MANY, 1), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0.01)
