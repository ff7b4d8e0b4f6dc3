"""Under the log semiring, `exp`, `log` and `reciprocal` neither overflow nor underflow."""

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from scipy.special import logsumexp, softmax

import keras_tprism as tp

RATIO = """
    q :- weights, tensor(onehot(0),[i]), share.
    weights :- operator(exp), tensor(w,[i]).
    share :- operator(reciprocal), weights, free([]).
"""
BY_LOGARITHMS = """
    q :- operator(exp), difference.
    difference :- tensor(w,[i]), tensor(onehot(0),[i]).
    difference :- scalar(-1), logarithm.
    logarithm :- operator(log), weights, free([]).
    weights :- operator(exp), tensor(w,[i]).
"""


def value_and_gradient(layer, rows):
    with tf.GradientTape() as tape:
        value = layer(rows)
    return value.numpy().item(), tape.gradient(value, layer.trainable_weights[0].value)


@pytest.mark.parametrize("source", [RATIO, BY_LOGARITHMS], ids=["ratio", "logarithms"])
@pytest.mark.parametrize("semiring", ["log", "log_max"])
def test_a_ratio_of_sums_of_exponentials(source, semiring):
    layer = tp.TPrismLayer(source=source, semiring=semiring, index_ranges={"i": 3})
    logits = np.array([500.0, 1000, 1001])
    layer.set_tensor("w", logits)
    value, gradient = value_and_gradient(layer, np.zeros((1, 0), "int32"))
    assert value == pytest.approx(logits[0] - logsumexp(logits), rel=1e-6)
    np.testing.assert_allclose(gradient, [1, 0, 0] - softmax(logits), atol=1e-4)


def test_a_scalar_beyond_a_float():
    layer = tp.TPrismLayer(source="q(X) :- number(X), scalar(exp(X)).", semiring="log")
    powers = pd.DataFrame({"X": [-150, 150, -5000, 5000, 0]})
    np.testing.assert_allclose(layer(layer.adapt(powers).encode(powers)), powers, atol=1e-3)
    assert layer.explain("q(-150)")[0].log_value == pytest.approx(-150)


def test_a_recursion_that_passes_through_logarithms():
    source = """
        q(N) :- operator(exp), total(N).
        total(N) :- operator(log), weights(N), free([]).
        weights(N) :- operator(exp), scores(N).
        scores(_) :- tensor(w,[i]).
        scores(N) :- N > 1, M is N-1, total(M), tensor(ones,[i]).
    """
    layer = tp.TPrismLayer(source=source, semiring="log", tensors={"ones": np.ones(2)})
    rows = pd.DataFrame({"N": [4]})
    layer.adapt(rows).set_tensor("w", [0, 200])
    value, gradient = value_and_gradient(layer, layer.encode(rows))
    assert value == pytest.approx(800)
    np.testing.assert_allclose(keras.ops.convert_to_numpy(gradient), [0, 4], atol=1e-3)


def test_joined_facts_keep_the_range_too():
    source = """
        q(X) :- operator(reciprocal), edge(X,Y), weight(Y).
        weight(Y) :- operator(exp), tensor(w(Y),[]).
    """
    facts, tensors = {"edge": pd.DataFrame([["a", "b"]])}, {"w": pd.Series({"b": 300})}
    layer = tp.TPrismLayer(source=source, semiring="log", facts=facts, tensors=tensors)
    assert layer.roles == {"X": "lookup"}
    assert layer.query("q(a)") == pytest.approx(-300)
