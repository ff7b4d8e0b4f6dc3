"""Conditional questions, empty cells and the warning of overlapping proofs."""

import itertools
import warnings

import keras
import numpy as np
import pandas as pd
import pytest
from probability_cases import (
    PARENTS,
    STATES,
    SYMBOLS,
    hmm,
    hmm_log,
    lists,
    marginal,
    network,
    shared_hmm,
    shared_network,
)

import keras_tprism as tp
from keras_tprism import TPrismLayer
from keras_tprism.equations.contraction_order import plan

WET = "values(_,[yes,no]). wet(lawn) :- msw(rain,yes). wet(lawn) :- {}msw(sprinkler,yes)."


def output(layer, rows):
    return keras.ops.convert_to_numpy(layer(rows))[:, 0]


def test_answers_are_the_conditional_distribution():
    found = shared_hmm().answers("hmm([X,_,c,Y])")
    assert list(found) == ["X", "Y", "value", "share"]
    assert set(zip(found.X, found.Y, strict=True)) == set(itertools.product(SYMBOLS, SYMBOLS))
    expected = np.exp([hmm_log([x, None, "c", y]) for x, y in zip(found.X, found.Y, strict=True)])
    np.testing.assert_allclose(found.value, expected, rtol=1e-5)
    np.testing.assert_allclose(found.share, expected / expected.sum(), rtol=1e-5)
    assert found.share.is_monotonic_decreasing


def test_shares_survive_evidence_that_underflows():
    layer = TPrismLayer(
        source="p(X) :- member(X,[1,3]), scalar(X), tiny, tiny. tiny :- scalar(1.0e-200).",
        goal="tiny",
    )
    assert layer.answers("p(X)").to_dict("list") == {
        "X": [3, 1],
        "value": [0, 0],
        "share": pytest.approx([0.75, 0.25]),
    }


def test_answers_sum_over_lookups():
    layer, joint = shared_network()
    found = layer.answers("net(_,B,_,_,E,_,yes)").set_index(["B", "E"]).sort_index()
    expected = joint[..., 1].sum(axis=(0, 2, 3, 5)).ravel()
    np.testing.assert_allclose(found.share, expected / expected.sum(), atol=1e-6)


def test_answers_over_facts_are_those_with_a_proof():
    edges = pd.DataFrame([["a", "b"], ["a", "c"], ["b", "d"], ["c", "d"], ["c", "a"]])
    source = "two(X,Z) :- edge(X,Y), edge(Y,Z), scalar(1)."
    layer = TPrismLayer(source=source, facts={"edge": edges})
    assert layer.answers("two(a,Z)")[["Z", "value"]].values.tolist() == [["d", 2], ["a", 1]]
    rows = layer.encode(pd.DataFrame([["a", None], [None, "d"], [None, None]]), missing="sum")
    assert output(layer, rows).tolist() == [3, 2, 5]


def test_a_new_layer_answers_with_dense_inputs():
    layer = TPrismLayer(
        source="p(X,K) :- member(K,[0,1]), tensor(in(X),[i]), tensor(onehot(K),[i])."
    )
    assert layer.answers("p(X,K)", X=[1.0, 3.0]).values.tolist() == [[1, 3, 0.75], [0, 1, 0.25]]


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ("p(c)", r"p\(c\) has the probability zero: it has no proof"),
        ("never(X)", r"never\(X\) has the probability zero"),
        ("endless(L)", r"search_seconds=0.3 .* endless\(L\) may have endless answers"),
        ("open(X)", "leaves X open, as f"),
        ("vector(X)", r"has the free indices \[i\]"),
    ],
)
def test_a_question_without_a_distribution_is_an_error(goal, message, faulty):
    with pytest.raises(tp.TPrismError, match=message):
        faulty.answers(goal)


@pytest.fixture(scope="module")
def faulty():
    source = """
        p(X) :- member(X,[a,b]), scalar(0.5).
        never(X) :- p(X), scalar(0).
        endless([]) :- scalar(0.5).
        endless([x|L]) :- scalar(0.5), endless(L).
        open(f(_)) :- scalar(1).
        vector(X) :- p(X), tensor(onehot(0),[i]).
    """
    limits = tp.Limits(search_seconds=0.3)
    return TPrismLayer(source=source, goal="p(a)", index_ranges={"i": 2}, limits=limits)


def test_empty_places_in_lists_are_summed_over():
    layer, rows = hmm(semiring="log"), [["a", None, "c"], [np.nan, "b"], ["a", "b"]]
    with pytest.raises(tp.DataError, match="Row 0, column 'L': the cell is empty"):
        layer.encode(lists(*rows))
    found = output(layer, layer.encode(lists(*rows), missing="sum"))
    expected = [hmm_log(["a", None, "c"]), hmm_log([None, "b"]), hmm_log(["a", "b"])]
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_integers_stay_integers_beside_an_empty_cell():
    layer = TPrismLayer(
        source="values(die,[1,2,3]). two(A,B) :- msw(die,A), msw(die,B).", initializer="zeros"
    )
    frame = pd.DataFrame({"A": [1, np.nan, np.nan], "B": [2, 3, np.nan]})
    rows = layer.adapt(frame, missing="sum").encode(frame, missing="sum")
    np.testing.assert_allclose(output(layer, rows), [1 / 9, 1 / 3, 1], rtol=1e-6)


@pytest.mark.parametrize("semiring", ["real", "log"])
def test_a_table_with_other_cells_empty_in_each_row(semiring, tmp_path):
    layer, joint = network(semiring=semiring)
    cells = np.random.default_rng(1).choice([*STATES, None, None], (40, len(PARENTS)))
    rows = layer.encode(pd.DataFrame(cells), missing="sum")
    if semiring == "real":
        keras.Sequential([keras.Input((len(PARENTS),)), layer]).save(tmp_path / "m.keras")
        layer = keras.saving.load_model(tmp_path / "m.keras")
    found = output(layer, rows) if semiring == "real" else np.exp(output(layer, rows))
    np.testing.assert_allclose(found, [marginal(joint, row) for row in cells], rtol=1e-5)


def test_a_long_einsum_is_planned_by_elimination():
    """A ladder of ten rungs with evidence at each node: no step needs over three of them."""
    nodes = [f"{side}{n}" for n in range(10) for side in "ab"]
    tables = [tuple(nodes[max(n - 2, 0) : n + 1]) for n in range(len(nodes))]
    inputs = (*tables, *(("row", node) for node in nodes))
    steps = plan(inputs, ("row",), (("row", 256), *((node, 4) for node in nodes)))
    assert max(step.size for step in steps) <= 256 * 4**3


@pytest.mark.parametrize(
    ("body", "semiring", "value"),
    [
        (
            "operator(tanh), tensor(onehot(X),[i]), tensor(onehot(Y),[j]), tensor(m,[i,j])",
            "real",
            np.tanh,
        ),
        ("tensor(onehot(X),[i]), tensor(onehot(Y),[j]), tensor(m,[i,j])", "max", np.positive),
        ("tensor(m(X,Y),[]), tensor(m(X,Y),[])", "real", np.square),
    ],
)
def test_any_lookup_is_summed_over(body, semiring, value):
    matrix = np.random.default_rng(0).normal(size=(3, 2))
    layer = TPrismLayer(source=f"p(X,Y) :- {body}.", tensors={"m": matrix}, semiring=semiring)
    rows = layer.encode(pd.DataFrame([[None, 1], [2, 0], [None, None], [0, None]]), missing="sum")
    total, each = np.max if semiring == "max" else np.sum, value(matrix)
    expected = [total(each[:, 1]), each[2, 0], total(each), total(each[0])]
    np.testing.assert_allclose(output(layer, rows), expected, rtol=1e-5)


def test_a_traced_model_follows_into_empty_cells(distmult, triples, scores_of):
    layer = distmult(loss=tp.losses.SampledSoftmax(4, group_size=2))
    model, frame = keras.Sequential([layer]), triples.head(3).copy()
    before = model.predict_on_batch(layer.encode(frame)), tp.ranks(layer, frame, known=triples)
    every, own = scores_of(layer, frame)
    frame.loc[1, "o"] = None
    found = model.predict_on_batch(layer.encode(frame, missing="sum"))
    np.testing.assert_allclose(found[:, 0], [own[0], every[1].sum(), own[2]], atol=1e-6)
    np.testing.assert_allclose(found[0], before[0][0], atol=1e-6)
    pd.testing.assert_frame_equal(tp.ranks(layer, triples.head(3), known=triples), before[1])


def test_a_model_that_was_compiled_for_xla_runs_empty_cells_without_it():
    layer = TPrismLayer(source="p(X) :- tensor(m(X),[]).", tensors={"m": [1, 2]})
    model = keras.Sequential([layer])
    model.compile(jit_compile=True)
    rows = layer.encode(pd.DataFrame([None, 1]), missing="sum")
    assert not model.jit_compile
    assert model.predict_on_batch(rows).tolist() == [[3], [2]]


@pytest.mark.skipif(keras.backend.backend() != "tensorflow", reason="others trace no uint64")
def test_the_largest_unsigned_id_is_no_empty_cell():
    import tensorflow as tf

    layer = TPrismLayer(source="p(X) :- tensor(m(X),[]).", tensors={"m": [1, 2]})
    layer(layer.encode(pd.DataFrame([None, 1]), missing="sum"))
    traced = tf.function(layer, autograph=False)
    assert traced(tf.constant([[1]], "uint64")).numpy().tolist() == [[2]]
    with pytest.raises(tf.errors.InvalidArgumentError, match="out of range"):
        traced(tf.constant([[2**64 - 1]], "uint64"))


def test_what_cannot_be_summed_over_is_an_error(distmult):
    empty = pd.DataFrame([[None, "near", None]])
    layer = distmult(limits=tp.Limits(join_size=1000))
    with pytest.raises(tp.JoinTooLarge, match=r"empty cells of S, O .* join_size=1000"):
        layer(layer.encode(empty, missing="sum"))
    with pytest.raises(tp.DataError, match="each row must be a whole fact"):
        distmult(inverse=True).encode(empty, missing="sum")
    with pytest.raises(ValueError, match='missing must be "error" or "sum"'):
        layer.encode(empty, missing="drop")


@pytest.mark.parametrize("ask", ["query", "answers", "predict"])
def test_overlapping_proofs_are_named_once(ask):
    layer = TPrismLayer(source=WET.format(""), semiring="log").adapt(pd.DataFrame(["lawn"]))
    for switch in ("rain", "sprinkler"):
        layer.set_tensor(switch, np.log([0.81, 0.19]))
    rows, model = layer.encode(pd.DataFrame(["lawn"])), keras.Sequential([layer])
    run = {
        "query": lambda: layer.query("wet(lawn)"),
        "answers": lambda: layer.answers("wet(lawn)"),
        "predict": lambda: model.predict_on_batch(rows),
    }[ask]
    with pytest.warns(UserWarning, match=r"wet\(lawn\) has the value 1.62.*exclude each") as seen:
        run(), run()
    assert len(seen) == 1


@pytest.mark.parametrize(("first", "value"), [("msw(rain,no), ", 0.75), ("scalar(2), ", 1.5)])
def test_other_programs_get_no_warning(first, value):
    layer = TPrismLayer(source=WET.format(first), goal="wet(lawn)", initializer="zeros")
    with warnings.catch_warnings(action="error"):
        assert layer.query("wet(lawn)") == pytest.approx(value)


@pytest.mark.parametrize("keyword", [{"C": "h"}, {"C": 1}, {"sede": 0}])
@pytest.mark.parametrize("body", ["msw(c,C)", "member(C,[h,t]), tensor(w(C),[])"])
def test_a_keyword_that_is_no_dense_input_is_not_ignored(body, keyword):
    layer = TPrismLayer(source=f"values(c,[h,t]). p(C) :- {body}.")
    message = f"{next(iter(keyword))}= is not a dense input of p"
    with pytest.raises(tp.DataError, match=message):
        layer.answers("p(C)", **keyword)
    with pytest.raises(tp.DataError, match=message):
        layer.sample("p(C)", 5, **keyword)
