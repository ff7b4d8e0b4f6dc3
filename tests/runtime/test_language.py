"""Constructs that the random programs do not cover."""

import xml.etree.ElementTree as ElementTree

import keras
import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp
from keras_tprism import TPrismLayer


@pytest.mark.parametrize(
    ("source", "value"),
    [
        ("e(1). e(1). e(2). p :- e(X), scalar(X).", 3),
        ("e(1). e(2). p :- e(_), scalar(5).", 10),
        ("p :- scalar(2) ; scalar(2).", 4),
        ("p :- member(X, [3,4]), !, scalar(X). p :- scalar(100).", 3),
        ("p :- findall(X, between(1,4,X), L), sum_list(L, N), not N = 0, scalar(N).", 10),
        ("e(a,b). e(b,a). t(X,Y) :- t(X,Z), e(Z,Y). t(X,Y) :- e(X,Y). p :- t(a,_), scalar(1).", 2),
        ("e(a,b). e(b,a). t(X,Y) :- e(X,Y). t(X,Y) :- e(X,Z), t(Z,Y). p :- t(a,_), scalar(1).", 2),
        ("s --> [], {scalar(1)}. s --> s, [a], {scalar(2)}. p :- phrase(s, [a,a,a]).", 8),
        ("q(N) :- scalar(N). twice(G) :- subgoal(G, []), subgoal(G, []). p :- twice(q(3)).", 9),
        ("free(tea). p :- free(tea), scalar(2).", 2),
        ("succ(a, 7). p :- succ(a, X), scalar(X).", 7),
        (":- op(700, xfx, ~>). a ~> 3. p :- a ~> X, scalar(X).", 3),
        ("p :- member(_, [a, b]).", 1),
    ],
)
def test_small_programs(source, value):
    assert TPrismLayer(source=source, goal="p").query("p") == value


def test_a_program_for_the_authors_release_loads_unchanged(tmp_path):
    (tmp_path / "net.psm").write_text("""
        tensor_atom(w(K), [N, M]) :- size(K, N, M).
        tensor_atom(get(in,_), [4]).
        size(0, 2, 3).
        size(1, 3, 4).
        index_atoms([i,j]).
        index_list([i,j]).
        values(unused, [a,b]).
        :- set_prism_flag(error_on_cycle, off).

        output(Y, X) :- layer(0, X, Y).
        layer(2, X, _) :- vector(get(in,X), [i]).
        layer(K, X, Y) :- K < 2, L is K+1, get_values(unused, [_|_]),
            operator(tanh), matrix(w(K), [i,j]), subgoal(layer(L, X, Y), [j]).

        prism_main([Path]) :-
            not var(Path), goals(Gs), foreach(I in 1..3, (A @= Gs[I], writeln(A))),
            save_expl_graph(Path, Gs).
        goals(Gs) :- load_clauses('data.dat', All), Gs @= [G : G in All], output(_, _).
    """)
    layer, x = TPrismLayer(tmp_path / "net.psm"), np.ones((1, 4), "float32")
    assert layer.roles == {"Y": "label", "X": "dense"}
    expected = np.tanh(layer.get_tensor("w(0)") @ np.tanh(layer.get_tensor("w(1)") @ x[0]))
    np.testing.assert_allclose(layer([layer.encode([1]), x])[0], expected, atol=1e-6)


HOLDS = {
    "symmetric": lambda w: np.allclose(w, w.T),
    "skew": lambda w: np.allclose(w, -w.T),
    "sphere": lambda w: np.allclose(np.linalg.norm(w, axis=1), 1, atol=1e-5),
    "orthogonal": lambda w: np.allclose(w @ w.T, np.eye(4), atol=1e-5),
    "low_rank(2)": lambda w: np.linalg.matrix_rank(w, tol=1e-5) == 2,
    "positive_definite": lambda w: np.allclose(w, w.T) and np.linalg.eigvalsh(w).min() > 0,
    "nonneg": lambda w: (w >= 0).all(),
}


@pytest.mark.parametrize("constraint", HOLDS)
def test_a_constraint_holds_through_training(constraint):
    keras.utils.set_random_seed(0)
    source = f"tensor_atom(w(_), [4,4], {constraint}). p(K) :- matrix(w(K), [i,j])."
    layer = TPrismLayer(source=source, vocabularies={"w": ["a", "b"]})
    model, target = keras.Sequential([layer]), np.random.default_rng(0).normal(size=(1, 4, 4))
    model.compile(tp.optimizers.LazyAdam(0.03), "mse")
    losses = model.fit(np.zeros((4, 1), int), target[[0] * 4], 1, epochs=2, verbose=0).history[
        "loss"
    ]
    learned = layer.get_tensor("w(a)")
    assert losses[-1] < losses[0] and HOLDS[constraint](learned)
    layer.set_tensor("w(b)", learned)
    np.testing.assert_allclose(layer.query("p(b)"), learned, atol=1e-4)
    with pytest.raises(tp.DataError, match="constrained"):
        layer.set_tensor("w(b)", target[0])


def test_dropout_acts_in_training_alone():
    source = ":- set_index_range(i,1000). p(X) :- operator(dropout(0.25)), tensor(in(X),[i])."
    layer, ones = TPrismLayer(source=source, seed=0), np.ones((1, 1000), "float32")
    dropped = layer(ones, training=True).numpy()
    assert (layer(ones).numpy() == 1).all() and dropped.max() == pytest.approx(4 / 3)
    assert (dropped == 0).mean() == pytest.approx(0.25, abs=0.05)


def test_columns_of_any_type_and_embeddings_by_symbol():
    frame = pd.DataFrame({"a": pd.Categorical(["y", "x"], ["unused", "x", "y"]), "b": [30, 7]})
    source = ":- set_index_range(i,2). p(A,B) :- tensor(u(A),[i]), tensor(w(B),[i])."
    layer = TPrismLayer(source=source).adapt(frame)
    assert layer.encode(frame).tolist() == [[1, 1], [0, 0]] and layer.encode(frame).dtype == "int32"
    layer.set_tensor("u", pd.DataFrame([[1, 2]], ["y"]))
    layer.set_tensor("w(30)", [10, 100])
    assert layer.query("p(y, 30)") == 210


def test_seeing_a_program():
    source = """
        :- set_index_range(i,3), set_index_range(j,3).
        walk(0) :- tensor(start_at,[i]).
        walk(N) :- N > 0, M is N-1, operator(relu), tensor(t,[i,j]), subgoal(walk(M),[j]).
    """
    layer = TPrismLayer(source=source)
    before, text = layer.equations(), layer.adapt([2]).equations()
    assert before == text
    assert (
        text.splitlines()[1] == "walk(N)[i] = relu(sum[j] t[i,j] * walk(M)[j])   for N>0, M is N-1"
    )
    assert r"\mathrm{walk(0)}_{i} &= \mathrm{start\_at}_{i}" in text._repr_latex_()
    picture = layer.draw("walk(2)")
    words = [node.text for node in ElementTree.fromstring(picture._repr_svg_()).iter()]
    assert {"walk(2)", "walk(0)", "2>0", "tensor(t,[i,j])"} <= set(words)
    assert picture.dot.count("->") == 5


def test_the_plan_multiplies_by_candidates_last(distmult):
    plan = distmult().plan("O", rows=10)
    assert (plan.cost, plan.largest) == (10 * 8 + 10 * 8 * 30, 10 * 30)
