"""What is in no instance has no bearing on a join, whatever its value."""

import warnings

import keras
import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp

EDGES = [("a", "b"), ("a", "c"), ("b", "c")]
DEGREES = pd.Series({"a": 2.0, "b": 1.0, "c": 0.0})
HELPERS = """
    :- set_index_range(i,64).
    total(X) :- edge(X,Y), tensor(v(Y),[i]).
    share(X) :- operator(reciprocal), tensor(degree(X),[]).
"""


@pytest.mark.parametrize(
    "clause",
    [
        "mean(X) :- edge(X,Y), share(X), tensor(v(Y),[i]).",
        "mean(X) :- total(X), share(X).",
        "mean(X) :- edge(X,Y), tensor(inverse(X),[]), tensor(v(Y),[i]).",
        "mean(X) :- total(X), tensor(inverse(X),[]).",
    ],
)
def test_an_isolated_node_is_zero_though_its_factor_is_infinite(clause):
    tensors = {"inverse": 1 / DEGREES} if "inverse" in clause else {"degree": DEGREES}
    layer = tp.TPrismLayer(
        source=HELPERS + clause, goal="mean(X)", facts={"edge": EDGES}, tensors=tensors
    )
    rows, v = layer.encode(list("abc")), layer.embeddings("v")
    expected = [(v.loc["b"] + v.loc["c"]) / 2, v.loc["c"], np.zeros(64)]
    np.testing.assert_allclose(layer(rows), expected, atol=1e-6)
    model = keras.Sequential([layer])
    model.compile(keras.optimizers.SGD(), "mse")
    model.train_on_batch(rows, np.ones((3, 64)))
    assert np.isfinite(layer.get_tensor("v")).all()


@pytest.mark.parametrize(
    ("clause", "cause"),
    [
        ("p(X) :- edge(X,Y), atom(Y), scalar(1).", "atom/1 needs the value"),
        ("p(X) :- edge(X,_), !, scalar(1).", "its cut"),
        ("p(X) :- edge(X,Y), p(Y).\np(_) :- scalar(1).", "depends on itself"),
    ],
)
def test_the_plan_names_the_clause_that_cannot_be_joined(clause, cause):
    layer = tp.TPrismLayer(source=f"% A comment.\n{clause}", facts={"edge": EDGES}).adapt(["a"])
    assert layer.roles == {"X": "structural"}
    plan = repr(layer.plan())
    assert "line 2" in plan
    assert cause in plan
    assert clause.splitlines()[0] in plan


@pytest.mark.parametrize(
    ("opened", "order"),
    [
        (None, "edge(Y,Z), walk(K,X,Y)"),
        ("X", "edge(Y,Z), walk(K,X,Y)"),
        ("Z", "walk(K,X,Y), edge(Y,Z)"),
    ],
)
def test_the_plan_shows_from_which_end_a_path_is_followed(opened, order):
    source = """
        p(X,Z) :- walk(3,X,Z).
        walk(0,X,X) :- scalar(1).
        walk(L,X,Z) :- L > 0, K is L-1, walk(K,X,Y), edge(Y,Z).
    """
    ring = [(n, (n + 1) % 200) for n in range(200)]
    plan = tp.TPrismLayer(source=source, facts={"edge": ring}).plan(opened, rows=2)
    assert plan.joins == [f"walk(L,X,Z) :- {order}."]
    assert plan.joins[0] in repr(plan)


@pytest.mark.parametrize("negatives", [None, 3])
def test_a_filtered_loss_leaves_out_the_other_true_answers(negatives):
    facts = [("a", "r", other) for other in "bcd"] + [("e", "r", "a")]
    met = []

    class Spy(tp.losses.SamplingLoss):
        def score_loss(self, positive, scores, weights):
            met.extend(np.asarray(scores)[np.asarray(weights) > 0])
            return positive[:, 0]

    layer = tp.TPrismLayer(
        source="rel(_,_,O) :- tensor(n(O),[]). rel(S,R,O) :- fact(S,R,O), scalar(0).",
        goal="rel(S,R,O)",
        facts={"fact": facts},
        tensors={"n": pd.Series([1, 2, 3, 4, 5], list("abcde"))},
        hide="fact",
        loss=Spy(negatives, group_size=1, filtered=True),
        seed=0,
    )
    layer(layer.encode(facts[:3] * 8), training=True)
    assert set(met) == {1, 5}


@pytest.mark.parametrize(("semiring", "value"), [("real", 7), ("log", np.log(7)), ("max", 4)])
def test_each_semiring_joins(semiring, value):
    layer = tp.TPrismLayer(
        source="m(X) :- n(X). m(X) :- edge(X,Y), n(Y). n(X) :- tensor(x(X),[]).",
        facts={"edge": EDGES},
        tensors={"x": pd.Series({"a": 1, "b": 2, "c": 4})},
        semiring=semiring,
    )
    assert layer.roles == {"X": "lookup"}
    np.testing.assert_allclose(layer.query("m(a)"), value, rtol=1e-6)


@pytest.mark.parametrize("test", ["\\+ bad(Y)", "Y \\= S"])
def test_a_test_before_its_binding_means_what_it_does_in_prolog(test):
    source = f"""
        far(S,O) :- top(4,X,one(S,X)), edge(X,O), scalar(1).
        far(S,O) :- edge(S,O), bad(S), scalar(1).
        one(S,Y) :- {test}, edge(S,Y), scalar(1).
    """
    with pytest.warns(UserWarning, match="line 4: .* is not yet bound"):
        layer = tp.TPrismLayer(source=source, facts={"edge": EDGES, "bad": ["z"]})
    assert "not yet bound" in layer.program.fallback
    assert layer.query("far(a,c)") == 0


@pytest.mark.parametrize(("test", "total"), [("\\+ edge(X,Y)", 2), ("X \\= Y", 1)])
def test_an_underscore_that_meets_a_test_unbound_is_pointed_to_answers(test, total):
    source = f"p(X,Y) :- edge(X,b), {test}, tensor(degree(Y),[])."
    layer = tp.TPrismLayer(source=source, facts={"edge": EDGES}, tensors={"degree": DEGREES})
    with pytest.warns(UserWarning, match=r"(?s)not yet bound.*layer\.answers"):
        layer.query("p(a,_)")
    assert layer.answers("p(a,_)")["value"].tolist() == [total]


def test_rows_that_are_their_own_facts_get_a_warning():
    options = {"facts": {"edge": EDGES}, "loss": tp.losses.SampledSoftmax()}
    source = "link(X,Y) :- edge(X,Y), tensor(w,[])."
    with pytest.warns(UserWarning, match="hide='edge'"):
        tp.TPrismLayer(source=source, **options).adapt(EDGES)
    with warnings.catch_warnings(action="error"):
        tp.TPrismLayer(source=source, hide="edge", **options).adapt(EDGES)
        tp.TPrismLayer(source=source, **options).adapt([*EDGES, ("c", "a")])


@pytest.mark.parametrize(
    ("step", "message"),
    [("N > 0, M = N-1", "needs `is`"), ("M is N-1", "line 3.*N > 0"), ("M = N", "line 3.*counter")],
)
def test_a_faulty_counter_is_named_before_hide(step, message):
    source = f"""link(X,Y) :- walk(2,X,Y).
        walk(0,X,X) :- tensor(w,[]).
        walk(N,X,Z) :- {step}, walk(M,X,Y), edge(Y,Z).
        link(_,_) :- scalar(0)."""
    with pytest.raises(tp.ProgramError, match=message):
        tp.TPrismLayer(source=source, facts={"edge": EDGES}, hide="edge")
