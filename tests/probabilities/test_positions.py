"""Marginals and best paths of programs other than `crf.pl`, against hmmlearn and enumeration."""

import itertools

import keras
import numpy as np
import pandas as pd
import pytest
from hmmlearn.hmm import CategoricalHMM
from scipy.special import logsumexp, softmax

import keras_tprism as tp

MASK = np.array([list(x) for x in ("1111", "1000", "0111")]) == "1"
SCORES = np.float32(np.random.default_rng(0).normal(size=(*MASK.shape, 2)))
TAGGED = "tagged(X) :- operator(exp), tensor(in(X),[t,j])."

SECOND_ORDER = """
    total(X) :- upto(X), tensor(last(X),[t]), free([]).
    upto(X) :- tensor(first(X),[t]), tensor(onehot(0),[i]), tagged(X), free([t,i,j]).
    upto(X) :- subgoal(upto(X),[t-1,h,i]), follows, tagged(X), free([t,i,j]).
    follows :- operator(exp), tensor(w,[h,i,j]).
"""
SEMI_MARKOV = """
    total(X) :- from(X), tensor(first(X),[t]), free([]).
    from(X) :- between(0,1,K), segment(K,X), tensor(last(X),[t+K]), free([t,j]).
    from(X) :- between(1,2,L), K is L-1, segment(K,X), follows, subgoal(from(X),[t+L,k]),
        free([t,j]).
    segment(0,X) :- tagged(X).
    segment(1,X) :- tagged(X), subgoal(tagged(X),[t+1,j]), scalar(3), free([t,j]).
    follows :- operator(exp), tensor(w,[j,k]).
"""


def second_order(scores, w):
    """Each proof's tags and score."""
    for tags in itertools.product(range(2), repeat=len(scores)):
        earlier = (0, *tags)
        yield tags, sum(w[earlier[t - 1 : t + 2]] for t in range(1, len(tags)))


def semi_markov(scores, w):
    for count in range(1, len(scores) + 1):
        for sizes in itertools.product((1, 2), repeat=count):
            for tags in itertools.product(range(2), repeat=count * (sum(sizes) == len(scores))):
                if tags:
                    steps = sum(w[pair] for pair in itertools.pairwise(tags))
                    yield np.repeat(tags, sizes), steps + np.log(3) * sizes.count(2)


@pytest.mark.parametrize(
    ("source", "proofs"), [(SECOND_ORDER, second_order), (SEMI_MARKOV, semi_markov)], ids=["2", "s"]
)
def test_a_chain_of_ones_own(source, proofs):
    layer = tp.TPrismLayer(source=source + TAGGED, semiring="log")
    values = layer(SCORES, mask=MASK).numpy()
    shares, paths = (f(layer, SCORES, "tagged", mask=MASK) for f in (tp.marginals, tp.viterbi))
    for n, mask in enumerate(MASK):
        tags, totals = map(
            np.array, zip(*proofs(SCORES[n, mask], layer.get_tensor("w")), strict=True)
        )
        totals = totals + (np.eye(2)[tags] * SCORES[n, mask]).sum((1, 2))
        assert values[n, 0] == pytest.approx(logsumexp(totals), abs=1e-5)
        wanted = np.tensordot(softmax(totals), np.eye(2)[tags], 1)
        np.testing.assert_allclose(shares[n, mask], wanted, atol=1e-5)
        assert paths[n, mask].tolist() == tags[totals.argmax()].tolist()
    if proofs is second_order:  # The recursive predicate's states are pairs of tags.
        pairs = tp.viterbi(layer, SCORES, mask=MASK)
        np.testing.assert_array_equal(pairs[0], np.stack([[0, *paths[0, :-1]], paths[0]], 1))


@pytest.fixture(scope="module")
def hmm():
    rows = pd.DataFrame({"symbols": [[0, 1, 2, 1], [1], [2, 2, 1], [0, 1, 2, 1], [1, 1]]})
    layer = tp.TPrismLayer("hmm.pl", semiring="log", vocabularies={"k": 3}).adapt(rows)
    return layer, rows


def test_a_hidden_markov_model_matches_hmmlearn(hmm):
    (layer, rows), rng, oracle = hmm, np.random.default_rng(0), CategoricalHMM(2)
    for name in "ste":
        layer.set_tensor(name, rng.normal(0, 2, layer.get_tensor(name).shape))
    oracle.startprob_, oracle.transmat_, oracle.emissionprob_ = (
        softmax(np.float64(layer.get_tensor(name)), axis=-1) for name in "ste"
    )
    shares, paths = tp.marginals(layer, rows), tp.viterbi(layer, layer.encode(rows))
    for symbols, own, path in zip(rows.symbols, shares, paths, strict=True):
        column, padding = np.c_[symbols], 4 - len(symbols)
        wanted = np.pad(oracle.predict_proba(column), [(0, padding), (0, 0)])
        np.testing.assert_allclose(own, wanted, atol=1e-5)
        assert path.tolist() == oracle.predict(column).tolist() + [-1] * padding


def test_the_states_of_a_sequence_with_empty_places():
    source = """
        :- set_index_range(i,2), set_index_range(j,2).
        days(L) :- tensor(start,[i]), from(L).
        from([X]) :- shows(X).
        from([X,Y|Rest]) :- shows(X), tensor(next,[i,j]), subgoal(from([Y|Rest]),[j]), free([i]).
        shows(X) :- member(X,[0,1,2]), tensor(sky(X),[i]).
    """
    rng = np.random.default_rng(0)
    start, moves, sky = (rng.random(shape) for shape in ((2,), (2, 2), (3, 2)))
    layer = tp.TPrismLayer(source=source, tensors={"start": start, "next": moves, "sky": sky})
    days = pd.DataFrame({"L": [[0, None, 2, None], [1, 2], [None]]})
    rows = layer.adapt(days, missing="sum").encode(days, missing="sum")
    shares, paths = tp.marginals(layer, rows), tp.viterbi(layer, rows)
    for seen, own, path in zip(days.L, shares, paths, strict=True):
        states = np.array(list(itertools.product(range(2), repeat=len(seen))))
        prior = start[states[:, 0]] * moves[states[:, :-1], states[:, 1:]].prod(1)
        sums = bests = prior
        for x, state in zip(seen, states.T, strict=True):
            possible = sky if x is None else sky[[x]]
            sums, bests = sums * possible.sum(0)[state], bests * possible.max(0)[state]
        wanted = np.tensordot(sums / sums.sum(), np.eye(2)[states], 1)
        np.testing.assert_allclose(own[: len(seen)], wanted, atol=1e-5)
        assert path.tolist() == states[bests.argmax()].tolist() + [-1] * (4 - len(seen))


def test_goals_that_are_no_positions_are_refused(hmm):
    layer, rows = hmm
    with pytest.raises(tp.DataError, match="emits/1 are no positions"):
        tp.marginals(layer, rows[1:3], of="emits")
    with pytest.raises(tp.DataError, match="Expected a scalar goal"):
        tp.marginals(layer, rows, goal="start")


@pytest.mark.parametrize("order", [(0, 1), (1, 2, 0)])
def test_outputs_that_share_a_layer_still_share_it_when_loaded(order, tmp_path):
    scores, tags = keras.Input((None, 3)), keras.Input((None,), dtype="int32")
    crf = tp.TPrismLayer("crf.pl", semiring="log")
    likelihood = crf([scores, tags])
    heads = [tp.viterbi(crf, scores), tp.marginals(crf, scores), likelihood]
    batch = [np.random.default_rng(0).normal(size=(2, 4, 3)), np.ones((2, 4), "int32")]
    inputs, batch = ([scores, tags], batch) if 2 in order else (scores, batch[0])
    model = keras.Model(inputs, [heads[n] for n in order])
    model.save(tmp_path / "tagger.keras")
    loaded = keras.saving.load_model(tmp_path / "tagger.keras")
    assert len(loaded.trainable_weights) == 1
    for before, after in zip(model(batch), loaded(batch), strict=True):
        np.testing.assert_array_equal(before, after)
