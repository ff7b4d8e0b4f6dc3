"""Padding changes no value and no gradient, whatever the program does along a sequence."""

import itertools

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf
from scipy.special import softmax

import keras_tprism as tp

MASK = np.array([list(x) for x in ("1111", "1000", "0110", "1011")]) == "1"
X = np.float32(np.random.default_rng(0).normal(size=(*MASK.shape, 2)))

HIDDEN = """
    :- set_index_range(j,2).
    h(X) :- tensor(in(X),[t,i]), tensor(w,[i,j]).
    h(X) :- tensor(mask(X),[t]), tensor(b,[j]).
    s(X) :- h(X), tensor(v,[j]).
"""


def hidden(x, w):
    return x @ w("w") + w("b")


def score(x, w):
    return hidden(x, w) @ w("v")


def normed(x):
    return (x - x.mean()) / np.sqrt(x.var() + 1e-5)


def recurrent(x, w):
    states = [np.zeros(2)]
    for row in hidden(x, w)[::-1]:
        states.append(np.tanh(row + states[-1] @ w("u")))
    return np.array(states[:0:-1])


RNN = """
    q(X) :- operator(tanh), sum(X).
    sum(X) :- h(X).
    sum(X) :- subgoal(q(X),[t+1,k]), tensor(u,[k,j]).
"""
# For each program, its value for one sequence without padding, and the layer's other arguments.
CASES = {
    "mean of sigmoids": (
        """q(X) :- g(X), share(X), free([j]).
        g(X) :- operator(sigmoid), h(X).
        share(X) :- operator(reciprocal), tensor(mask(X),[t]), free([]).""",
        lambda x, w: (1 / (1 + np.exp(-hidden(x, w)))).mean(0),
        {},
    ),
    "self-attention": (
        """q(X) :- a(X), subgoal(h(X),[u,j]).
        a(X) :- operator(softmax), h(X), subgoal(h(X),[u,j]).""",
        lambda x, w: softmax(hidden(x, w) @ hidden(x, w).T, 1) @ hidden(x, w),
        {},
    ),
    "norm": ("q(X) :- operator(layer_norm), s(X).", lambda x, w: normed(score(x, w)), {}),
    "position": (
        "q(X) :- h(X), tensor(onehot(2),[t]).",
        lambda x, w: hidden(x, w)[2:3].sum(0),
        {},
    ),
    "neighbours": (
        "q(X) :- subgoal(s(X),[t-1]). q(X) :- subgoal(s(X),[t+2]).",
        lambda x, w: (np.eye(len(x), k=-1) + np.eye(len(x), k=2)) @ score(x, w),
        {},
    ),
    "recurrence": (RNN, recurrent, {"goal": "q(X)"}),
    "searched recurrence": (RNN + "r(X) :- aggregate(mean), q(X).", recurrent, {"goal": "r(X)"}),
    "negative maximum": (
        "q(X) :- n(X), free([]). n(X) :- operator(neg), operator(exp), s(X).",
        lambda x, w: [-np.exp(score(x, w)).min()],
        {"semiring": "max"},
    ),
    "layer": (
        "q(X) :- operator(pool), operator(exp), h(X).",
        lambda x, w: np.exp(hidden(x, w)).mean(0),
        {"operators": {"pool": keras.layers.GlobalAveragePooling1D()}},
    ),
    "function": (
        "q(X) :- g(X), free([j]). g(X) :- operator(more), h(X).",
        lambda x, w: (hidden(x, w) + 1).sum(0),
        {"operators": {"more": lambda x: x + 1}},
    ),
}


def with_gradients(layer, x, mask=None):
    with tf.GradientTape() as tape:
        values = layer(x, mask=mask)
        loss = tf.reduce_sum(tf.sin(values))
    found = tape.gradient(loss, [weight.value for weight in layer.trainable_weights])
    return values, np.concatenate([np.ravel(gradient) for gradient in found])


@pytest.mark.parametrize("name", CASES)
def test_a_padded_batch_gives_what_its_rows_give_alone(name):
    source, oracle, options = CASES[name]
    keras.utils.set_random_seed(0)
    layer = tp.TPrismLayer(source=HIDDEN + source, **{"goal": "q(X)"} | options)
    layer.build((None, None, 2))
    values, gradient = with_gradients(layer, np.where(MASK[..., None], X, np.nan), MASK)
    by_position = layer.program.output_shape[0] is None
    assert hasattr(values, "_keras_mask") == by_position
    for x, mask, value in zip(X, MASK, values.numpy(), strict=True):
        if by_position:
            assert not value[~mask].any()
        wanted = oracle(x[mask], layer.get_tensor)
        np.testing.assert_allclose(value[mask] if by_position else value, wanted, atol=1e-5)
    alone = [with_gradients(layer, x[mask][None])[1] for x, mask in zip(X, MASK, strict=True)]
    np.testing.assert_allclose(gradient, sum(alone), atol=1e-4)


def test_a_mask_is_found_after_a_nested_model_and_each_input_keeps_its_own():
    embedding = keras.Sequential([keras.layers.Embedding(4, 2, mask_zero=True)])
    source = """q(X,Y) :- sum(X), sum(Y).
        sum(X) :- subgoal(g(X),[t,i]), free([i]). g(X) :- operator(exp), tensor(in(X),[t,i])."""
    words = [keras.Input((None,), dtype="int32") for _ in range(2)]
    model = keras.Model(words, tp.TPrismLayer(source=source)(list(map(embedding, words))))
    table = np.exp(embedding.get_weights()[0])
    value = model([np.array([[1, 2, 0]]), np.array([[0, 3]])])
    assert value.numpy().item() == pytest.approx((table[1] + table[2]) @ table[3])


def test_a_size_may_change_only_if_no_tensor_depends_on_it():
    layer = tp.TPrismLayer(source=HIDDEN, goal="s(X)")
    np.testing.assert_allclose(layer(X)[:, :3], layer(X[:, :3]), atol=1e-6)
    with pytest.raises(tp.DataError, match="had the shapes"):
        layer(X[..., :1])
    placed = tp.TPrismLayer(source="q(X) :- tensor(in(X),[t,i]), tensor(w,[t,i]).")
    with pytest.raises(tp.ProgramError, match="the index t has no range"):
        placed(keras.Input((None, 2)))


def test_an_index_with_a_minus_is_a_name_where_it_has_a_range():
    source = "q(X) :- tensor(in(X),[t-1]), tensor(w,[t-1,t]). :- set_index_range(t,2)."
    layer = tp.TPrismLayer(source=source + " :- set_index_range(t-1,2).")
    np.testing.assert_allclose(layer(X[0]), X[0] @ layer.get_tensor("w"), atol=1e-6)


@pytest.mark.parametrize("facts", [False, True], ids=["searched", "joined"])
def test_rows_with_their_own_proofs_obey_their_masks(facts):
    edges = [("a", 1), ("a", 2), ("b", 2)]
    source = "q(K,X) :- edge(K,N), tensor(w(N),[]), g(X), free([i]).\n"
    source += "g(X) :- operator(exp), tensor(in(X),[t-1,i]), tensor(mask(X),[t]), free([t,i]).\n"
    source += "" if facts else "".join(f"edge({k},{n}). " for k, n in edges)
    layer = tp.TPrismLayer(source=source, facts={"edge": pd.DataFrame(edges)} if facts else None)
    rows = pd.DataFrame({"K": list("abab")})
    inputs = [keras.Input((1,), dtype="int32"), keras.Input((None, 2))]
    layer.adapt(rows)(inputs)
    one, two = (layer.get_tensor(f"w({n})") for n in (1, 2))
    sums = [1 + np.exp(x[mask][:-1]).sum(0) for x, mask in zip(X, MASK, strict=True)]
    wanted = [x * y for x, y in zip(sums, itertools.cycle([one + two, two]))]
    np.testing.assert_allclose(layer([layer.encode(rows), X], mask=MASK), wanted, rtol=1e-5)
