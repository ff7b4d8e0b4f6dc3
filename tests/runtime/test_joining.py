"""The kernels of a join change with its size and its rows' width. All must agree with NumPy."""

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from scipy import sparse

import keras_tprism as tp
from keras_tprism.runtime.backend import joining

MANY = 40_000
ROWS = [(), (3,), (4,), (31,), (32,), (41,), (5, 8), (256,), (257,)]
SIZES = [(50, 7), (0, 7), (0, 0)]  # Instances, and what they belong to.


@pytest.mark.parametrize(
    ("count", "low", "high"),
    [
        (0, 0, 1),
        (1, 0, 1),
        (200, 0, 50),
        (MANY, 0, 1),
        (MANY, 0, 1000),
        (MANY, 0, 10 * MANY),
        (MANY, -1, 1000),
        (MANY, 2**32, 2**32 + 1000),
        (MANY, 0, 2**62),
    ],
)
def test_keys_are_grouped_in_order_of_appearance(count, low, high):
    keys = np.random.default_rng(0).integers(low, high, count)
    firsts, places = joining.grouped(keys)
    np.testing.assert_array_equal(firsts, np.sort(np.unique(keys, return_index=True)[1]))
    np.testing.assert_array_equal(keys[firsts.numpy()[places]], keys)


def traced(function, floats, given):
    """The value, and the gradients for that of the value, with the numbers of rows left open."""

    def step(given, *floats):
        with tf.GradientTape() as tape:
            tape.watch(floats)
            value = function(*floats)
        return value, *map(tf.convert_to_tensor, tape.gradient(value, floats, given))

    specs = [tf.TensorSpec([None, *x.shape[1:]], x.dtype) for x in (given, *floats)]
    return tf.function(step, input_signature=specs, autograph=False)(given, *floats)


def check(found, *expected):
    for one, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(one, wanted, atol=1e-12, strict=True)


@pytest.mark.parametrize("row", ROWS)
@pytest.mark.parametrize(("instances", "heads"), SIZES)
def test_a_sum_and_a_repeat_are_each_others_gradient(instances, heads, row):
    random = np.random.default_rng(0)
    ids = random.integers(max(heads - 1, 1), size=instances)  # The last head has no instance.
    by_instance, by_head = random.normal(size=(instances, *row)), random.normal(size=(heads, *row))
    sums = np.tensordot(np.eye(heads)[ids].T, by_instance, 1)
    found = traced(lambda x: joining.summed(x, ids, heads), [by_instance], by_head)
    check(found, sums, by_head[ids])
    check(traced(lambda x: joining.repeated(x, ids), [by_head], by_instance), by_head[ids], sums)


@pytest.mark.parametrize("width", [1, 31, 32, 41, 256, 257])
@pytest.mark.parametrize(("instances", "heads"), SIZES)
def test_a_weighted_sum_is_a_matrix_product(instances, heads, width):
    random = np.random.default_rng(0)
    rows, segments = (random.integers(n, size=instances) for n in (9, max(heads, 1)))
    matrix, given = random.normal(size=(9, width)), random.normal(size=(heads, width))
    weights = random.integers(-1, 3, instances).astype(float)
    whole = np.zeros((heads, 9))
    np.add.at(whole, (segments, rows), weights)
    found = traced(
        lambda x, w: joining.weighted_sum(x, rows, w, segments, heads), [matrix, weights], given
    )
    check(found, whole @ matrix, whole.T @ given, (given @ matrix.T)[segments, rows])


def test_two_hops_over_a_large_graph_train_as_sparse_products_do():
    source = "p(X) :- edge(X,Y), q(Y). q(X) :- edge(X,Y), tensor(v(Y),[i])."
    nodes, random = np.arange(MANY // 4), np.random.default_rng(0)
    edges = pd.DataFrame(random.choice(nodes, (MANY, 2))).drop_duplicates()
    layer = tp.TPrismLayer(
        source=source, facts={"edge": edges}, index_ranges={"i": 40}, vocabularies={"v": len(nodes)}
    )
    model = keras.Sequential([layer.adapt(nodes)])
    model.compile(keras.optimizers.SGD(1.0), lambda y, found: keras.ops.sum(y * found))
    hop = sparse.csr_array((np.ones(len(edges)), tuple(edges.to_numpy().T)), (len(nodes),) * 2)
    before, given = layer.get_tensor("v"), random.normal(size=(len(nodes), 40))
    rows = layer.encode(nodes)
    np.testing.assert_allclose(model.predict_on_batch(rows), hop @ hop @ before, atol=1e-4)
    model.train_on_batch(rows, given)
    np.testing.assert_allclose(before - layer.get_tensor("v"), (hop @ hop).T @ given, atol=1e-4)
