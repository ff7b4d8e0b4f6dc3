"""`tp.em` against Baum-Welch, and against counts by hand."""

import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import CategoricalHMM
from probability_cases import EMIT, MOVE, START, SYMBOLS, hmm, lists

import keras_tprism as tp
from keras_tprism import TPrismLayer

PAIR = "values(_,[y,n]). p(A,B) :- msw(a,A), msw(b(A),B)."


def test_each_iteration_is_one_of_baum_welch():
    rng = np.random.default_rng(0)
    sequences = [rng.integers(0, 3, length) for length in (1, 2, 2, 2, 5, 7)]
    frame = lists(*([SYMBOLS[n] for n in sequence] for sequence in sequences))
    layer, peer = hmm(semiring="max"), CategoricalHMM(2, n_iter=1, init_params="")
    peer.startprob_, peer.transmat_, peer.emissionprob_ = START, MOVE, EMIT
    data = np.concatenate(sequences)[:, None], list(map(len, sequences))
    for _ in range(5):
        assert tp.em(layer, frame, iterations=1) == pytest.approx([peer.score(*data)], abs=1e-4)
        peer.fit(*data)
        theirs = {"start": peer.startprob_, "move": peer.transmat_, "emit": peer.emissionprob_}
        for name, shares in theirs.items():
            np.testing.assert_allclose(layer.probabilities(name), shares, atol=1e-5)


def test_it_converges_on_rows_with_empty_cells():
    layer = TPrismLayer(source=PAIR, initializer="zeros")
    rows = [["y", "y"]] * 3 + [["y", "n"], ["n", "n"]] + [["n", None]] * 5 + [[None, None]] * 4
    history = tp.em(layer, pd.DataFrame(rows), 300, tolerance=1e-9)
    assert 2 < len(history) < 300
    assert (np.diff(history) > -1e-9).all()
    assert history[0] == pytest.approx(15 * np.log(0.5))
    np.testing.assert_allclose(layer.probabilities("a"), [0.4, 0.6], atol=1e-4)
    shares = layer.probabilities("b").loc[["y", "n"]]
    np.testing.assert_allclose(shares, [[0.75, 0.25], [0, 1]], atol=1e-4)


def test_pseudo_counts_are_added_and_other_switches_stay():
    layer = TPrismLayer(source=PAIR).adapt(pd.DataFrame([["y", "y"], ["n", "y"]]))
    unused, frame = layer.probabilities("b(n)"), pd.DataFrame([["y", "y"]] * 3)
    tp.em(layer, frame, iterations=1)
    np.testing.assert_allclose(layer.probabilities("b(n)"), unused, atol=1e-6)
    with pytest.raises(tp.DataError, match=r"Row 'odd': p\(y,n\) has the probability zero"):
        tp.em(layer, pd.DataFrame([["y", "y"], ["y", "n"]], ["fine", "odd"]))
    next(x for x in layer.weights if x.name == "a").trainable = False
    tp.em(layer, frame, iterations=1, pseudo_count=1)
    np.testing.assert_allclose(layer.probabilities("b(y)"), [0.8, 0.2], atol=1e-6)
    assert layer.probabilities("a").tolist() == [1, 0]


def test_counts_pass_round_a_cycle():
    """The coin is tossed until it shows heads: once, and then three times on average."""
    layer = TPrismLayer(
        source="""values(coin,[h,t]).
        p(once) :- msw(coin,h). p(any) :- msw(coin,h). p(any) :- msw(coin,t), p(any)."""
    ).adapt(pd.DataFrame(["any"]))
    layer.set_tensor("coin", np.log([1 / 3, 2 / 3]))
    tp.em(layer, pd.DataFrame(["once", "any"]), iterations=1)
    np.testing.assert_allclose(layer.probabilities("coin"), [0.5, 0.5], atol=1e-4)


def test_counts_pass_through_joined_facts():
    layer = TPrismLayer(
        source="""values(kind,[old,new]).
        p(X) :- msw(kind,old), old(X). p(X) :- msw(kind,new), new(X).""",
        facts={"old": pd.DataFrame(["a", "b"]), "new": pd.DataFrame(["b", "c"])},
        initializer="zeros",
    )
    assert layer.roles == {"X": "lookup"}
    tp.em(layer, pd.DataFrame(["a", "a", "b", "c"]), iterations=1)
    np.testing.assert_allclose(layer.probabilities("kind"), [2.5 / 4, 1.5 / 4], atol=1e-6)


@pytest.mark.parametrize(
    ("clauses", "message"),
    [
        ("p(X) :- tensor(w(X),[]).", r"no proof of p\(X\) has a trainable one"),
        ("p(X) :- operator(sqrt), msw(c,X).", "cannot learn through an operator"),
        ("p(X) :- msw(c,X), tensor(w,[i]).", "needs one probability for each row"),
        ("p(y) :- scalar(1). p(y) :- scalar(-1), msw(c,n).", "count of the switch c is negative"),
    ],
)
def test_it_refuses_what_is_no_program_of_switches(clauses, message):
    layer = TPrismLayer(source=f":- set_index_range(i,2). values(c,[y,n]). {clauses}")
    with pytest.raises(tp.ProgramError, match=message):
        tp.em(layer, pd.DataFrame(["y"]))


def test_a_given_switch_has_the_probabilities_that_the_program_reads():
    layer = TPrismLayer(source=PAIR, tensors={"a": np.array([0.9, 0.1])}, initializer="zeros")
    layer.adapt(pd.DataFrame([["y", "y"], ["n", "n"]]))
    assert layer.query("p(y,y)") == pytest.approx(0.45)
    np.testing.assert_allclose(layer.probabilities("a"), [0.9, 0.1], atol=1e-6)
