import keras
import numpy as np
import pandas as pd
import pytest
from scipy.stats import rankdata

import keras_tprism as tp
from keras_tprism import TPrismLayer
from keras_tprism.ranking import scoring


def naive_ranks(layer, test, known, column):
    """By one score at a time, with SciPy's mean ranks for ties."""
    v, r = layer.embeddings("v"), layer.embeddings("r")
    true, ranks = set(map(tuple, known.to_numpy())), []
    for row in map(tuple, test.to_numpy()):
        rows = [(*row[:column], name, *row[column + 1 :]) for name in v.index]
        rows = [row] + [other for other in rows if other != row and other not in true]
        s, p, o = map(list, zip(*rows, strict=True))
        scores = (v.loc[s].to_numpy() * r.loc[p].to_numpy() * v.loc[o].to_numpy()).sum(axis=1)
        ranks.append(rankdata(-scores)[0])
    return np.array(ranks)


@pytest.fixture
def tied(distmult):
    """Small whole numbers as weights, so that many scores are exactly equal."""
    layer, random = distmult(), np.random.default_rng(0)
    layer.set_tensor("v", random.integers(-1, 2, (30, 8)))
    layer.set_tensor("r", random.integers(-1, 2, (2, 8)))
    return layer


@pytest.mark.parametrize("entries", [2**25, 40])
def test_metrics_match_a_naive_ranking(entries, tied, triples, monkeypatch):
    monkeypatch.setattr(scoring, "_BLOCK_ENTRIES", entries)
    test, train = triples[:12], triples[12:]
    for known, rivals in (([train], triples), (None, triples[:0])):
        metrics = tp.evaluate(tied, test, known)
        head, tail = (naive_ranks(tied, test, rivals, column) for column in (0, 2))
        for prefix, ranks in (("head_", head), ("tail_", tail), ("", np.append(head, tail))):
            assert metrics[prefix + "mrr"] == pytest.approx((1 / ranks).mean())
            assert metrics[prefix + "mean_rank"] == pytest.approx(ranks.mean())
            for k in (1, 3, 10):
                assert metrics[f"{prefix}hits@{k}"] == pytest.approx((ranks <= k).mean())


def test_by_relation_and_by_side(tied, triples):
    table = tp.evaluate_by_relation(tied, triples, filtered=True, side="R")
    near = triples[triples.r == "near"]
    assert table.rows.to_dict() == {"near": 60, "opposite": 30}
    assert table.loc["near", "mrr"] == tp.evaluate(tied, near, triples, side="R")["R_mrr"]


def test_a_constant_model_is_not_perfect_and_nan_is_an_error(distmult, triples):
    layer = distmult(initializer="zeros")
    assert tp.evaluate(layer, triples)["mean_rank"] == 15.5
    layer.weights[0].assign(np.full((30, 8), np.nan))
    with pytest.raises(tp.TPrismError, match="NaN scores for row 0,"):
        tp.evaluate(layer, triples)
    with pytest.raises(tp.TPrismError, match="NaN scores for the query,"):
        tp.predict(layer, f"rel({triples.s[0]}, near, X)")


def test_layers_that_change_the_order_are_refused(tied, triples):
    same = keras.Sequential([tied, keras.layers.Activation("sigmoid")])
    assert tp.evaluate(same, triples) == tp.evaluate(tied, triples)
    with pytest.raises(tp.TPrismError, match="pass that layer"):
        tp.evaluate(keras.Sequential([tied, keras.layers.Dense(1)]), triples)


def test_unknown_symbols_are_dropped_only_on_request(tied, triples):
    rows = pd.concat([triples[:3], pd.DataFrame([["e1", "near", "e999"]], [77], triples.columns)])
    with pytest.raises(tp.DataError, match="Row 77, column 'o'"):
        tp.evaluate(tied, rows)
    with pytest.warns(UserWarning, match="1 of 4"):
        metrics = tp.evaluate(tied, rows, unknown="drop")
    assert metrics == {**tp.evaluate(tied, triples[:3]), "dropped": 1}


@pytest.mark.parametrize("entries", [2**25, 40])
def test_top_k(entries, distmult, triples, scores_of, monkeypatch):
    monkeypatch.setattr(scoring, "_BLOCK_ENTRIES", entries)
    layer = distmult()
    scores = pd.Series(scores_of(layer, triples[:1])[0][0], layer.embeddings("v").index)
    best = tp.predict(layer, "rel(e0, near, X)", k=29, known=triples)
    expected = scores.drop(["e1", "e29"]).sort_values(ascending=False)
    assert best["O"].tolist() == expected.index.tolist()
    np.testing.assert_allclose(best.score, expected, atol=1e-6)
    few = tp.predict(layer, triples[["r", "o"]][:2], 1, open="S", candidates=["e4", "e5"])
    assert few.index.tolist() == [0, 1] and set(few["S"]) <= {"e4", "e5"}


def test_a_structural_argument_is_ranked_by_search():
    source = "likes(X,Y) :- path(X,Y,N), scalar(1/N)."
    paths = pd.DataFrame([["a", "b", 1], ["a", "c", 2], ["a", "d", 4]])
    layer = TPrismLayer(source=source, facts={"path": paths}).adapt(paths[[0, 1]])
    assert tp.evaluate(layer, paths[[0, 1]], side="Y", candidates=list("abcd"))["mean_rank"] == 2
    assert tp.predict(layer, "likes(a,Y)", candidates=list("dcba")).score.tolist() == [
        1,
        0.5,
        0.25,
        0,
    ]
