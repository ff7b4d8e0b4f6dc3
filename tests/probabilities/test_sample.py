"""The frequencies of `layer.sample`, by seeded tests of fit."""

import pickle

import numpy as np
import pandas as pd
import pytest
from probability_cases import shared_hmm, shared_network
from scipy.stats import chisquare

import keras_tprism as tp
from keras_tprism import TPrismLayer

PROGRAMS = """
values(coin, [h,t]). values(die(_), [1,2,3]).
all :- msw(coin,_), member(K,[a,b,1-[x]]), msw(die(K),_).

by_clause(first) :- msw(coin,h).
by_clause(N) :- msw(coin,t), msw(die(a),N).

failing(A,B) :- msw(die(a),A), msw(die(a),B), A < B.

overlapping(X) :- member(K,[a,a,b]), msw(die(K),X), X > 1.
overlapping(0) :- msw(coin,h).

keyed(Y,pair(N,[Y])) :- edge(a,Y), msw(coin,Side),
    ( Side == h -> msw(die(1-[x]),N) ; N = 'No go' ).

fixed([]) :- scalar(0.3).
fixed([X]) :- scalar(0.7), ( X = a, scalar(0.1) ; X = b, scalar(0.6) ).

weighted(N) :- msw(die(b),N), scalar(N).

endless(N) :- msw(coin,_), M is N+1, endless(M).
silent :- silent, msw(coin,h).
unlikely :- heads(40).
heads(0).
heads(N) :- N > 0, M is N-1, msw(coin,h), heads(M).
unknown(X) :- msw(die(new),X).
"""


@pytest.fixture(scope="module")
def layer():
    seeded = {"class_name": "RandomNormal", "config": {"stddev": 0.7, "seed": 1}}
    return TPrismLayer(
        source=PROGRAMS,
        goal="all",
        facts={"edge": pd.DataFrame([["a", "b"], ["a", "c"], ["b", "c"]])},
        initializer=seeded,
        limits=tp.Limits(choices=1000, search_memory=2**25),
    )


def assert_fits(layer, goal, count=4000):
    expected, drawn = layer.answers(goal), layer.sample(goal, count, seed=0)
    assert [*drawn, "value", "share"] == list(expected)
    shares = {tuple(row[:-2]): row[-1] for row in expected.itertuples(index=False)}
    rows = list(drawn.itertuples(index=False))
    counts = list(map(rows.count, shares))
    assert sum(counts) == count
    assert chisquare(counts, count * np.array(list(shares.values()))).pvalue > 0.01


@pytest.mark.filterwarnings("ignore:The goal overlapping")
@pytest.mark.parametrize(
    "goal",
    ["by_clause(X)", "failing(A,B)", "overlapping(X)", "keyed(Y,P)", "fixed(L)", "weighted(N)"],
)
def test_draws_follow_the_answers(layer, goal):
    assert_fits(layer, goal)


def test_a_loaded_chain_is_drawn_given_evidence():
    assert_fits(pickle.loads(pickle.dumps(shared_hmm())), "hmm([X,c,_,Y])")


def test_a_program_of_tensors_is_drawn_by_its_values():
    assert_fits(shared_network()[0], "net(A,_,C,_,_,F,no)")


def test_a_grammar_has_endless_sentences_and_a_new_layer_adapts_to_them():
    layer = TPrismLayer("grammar.pl", initializer="zeros")
    drawn = layer.sample("sentence(Words)", 2000, seed=0)["Words"]
    assert drawn.map(len).max() > 20
    assert (drawn == ("stars", "shine")).mean() == pytest.approx(1 / 4 / 3, abs=0.015)
    assert layer.probabilities("pp").tolist() == [0.5, 0.5]


def test_a_seed_fixes_the_draws(layer):
    first, again, other = (layer.sample("failing(A,B)", 20, seed) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)
    assert first.dtypes.tolist() == [np.int64, np.int64]
    assert layer.sample("failing(A,_)", 0).shape == (0, 1)


def test_drawn_terms_are_rows_again():
    layer = TPrismLayer(
        source="values(c,[leaf,node]). t(x) :- msw(c,leaf). t(f([T])) :- msw(c,node), t(T).",
        initializer="zeros",
    )
    drawn = layer.sample("t(T)", 30, seed=0)
    assert "f([f([x])])" in drawn["T"].tolist()
    expected = [0.5 ** (1 + text.count("f")) for text in drawn["T"]]
    np.testing.assert_allclose(layer(layer.encode(drawn))[:, 0], expected, rtol=1e-5)


def test_a_switch_without_weights_is_named(layer):
    with pytest.warns(UserWarning, match=r"no weights for the switches die\(new\)"):
        assert set(layer.sample("unknown(X)", 50, seed=0)["X"]) == {1, 2, 3}


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ("endless(0)", r"line \d+: a run of the sampler passed the limit choices"),
        ("silent", "search_memory=.* A run of silent may never end"),
        ("heads(many)", r"line \d+: a number is needed here, but the symbol many"),
        ("unlikely", "nearly always fails: 0 of 10,000 runs .* attempts=10000"),
    ],
)
def test_a_sampler_that_gets_nowhere_is_an_error(layer, goal, message):
    with pytest.raises(tp.ProgramError, match=message):
        layer.sample(goal, 10, seed=0)


@pytest.mark.parametrize(("count", "seed"), [(-1, 0), (2.5, 0), (1, "a")])
def test_counts_and_seeds_are_whole_numbers(layer, count, seed):
    with pytest.raises(ValueError, match="must be a whole number"):
        layer.sample("fixed(L)", count, seed)
