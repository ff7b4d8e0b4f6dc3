"""Mistakes that would give a plausible wrong number get a warning or an error."""

import contextlib

import keras
import numpy as np
import pandas as pd
import pytest
import tensorflow as tf

import keras_tprism as tp
from keras_tprism import TPrismLayer

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROWS = pd.DataFrame([[1, 1, 2], [2, 1, 3], [3, 2, 4], [4, 2, 5]])


def distmult(rows=ROWS):
    layer = TPrismLayer("distmult.pl", index_ranges={"i": 2}, loss=tp.losses.SampledSoftmax())
    model = keras.Sequential([layer.adapt(rows)])
    model.compile("sgd")
    return layer, model


def test_integer_symbols_that_were_never_encoded():
    with pytest.warns(UserWarning, match=r"1 in column 0 \(S\) stands for the symbol 2.*encode"):
        distmult()[1].fit(ROWS[:2].to_numpy("int32"), verbose=0)
    with pytest.warns(UserWarning, match="encode"):
        distmult(ROWS.astype(str))[0](ROWS[:2].to_numpy())


@pytest.mark.parametrize("raw", [ROWS[:2], ROWS[:2].to_numpy()], ids=["frame", "array"])
def test_integer_symbols_after_encoded_rows(raw):
    layer, model = distmult()
    model.predict(layer.encode(ROWS), verbose=0)
    model.predict(layer.encode(ROWS).astype(float), verbose=0)
    with pytest.warns(UserWarning, match="encode"):
        model.predict(raw, verbose=0)


def test_symbols_that_are_their_own_ids_need_no_encoding():
    distmult(ROWS - 1)[1].predict((ROWS - 1).to_numpy(), verbose=0)


@pytest.mark.parametrize(("own_loss", "eager"), [(True, False), (False, False), (True, True)])
def test_training_stops_at_a_row_of_probability_zero(own_loss, eager):
    loss, rows = tp.losses.NegativeLogLikelihood(), [["x"], ["z"], ["y"]]
    source = "values(a,[x,y]). obs(A) :- msw(a,A)."
    layer = TPrismLayer(source=source, semiring="log", loss=loss if own_loss else None)
    ids = layer.adapt(rows, unproved="zero").encode(rows, unproved="zero")
    model, labels = keras.Sequential([layer]), None if own_loss else np.zeros(3)
    model.compile("sgd", None if own_loss else loss, run_eagerly=eager)
    assert model.evaluate(ids, labels, verbose=0) == np.inf
    with pytest.raises((tp.DataError, tf.errors.InvalidArgumentError), match=r"obs\(z\), number 1"):
        model.fit(ids, labels, shuffle=False, verbose=0)
    history = model.fit(ids[::2], None if own_loss else labels[::2], verbose=0)
    assert np.isfinite(history.history["loss"]).all()


def test_a_label_of_probability_zero_is_named():
    layer = TPrismLayer(
        source="p(X,Y) :- tensor(t(X),[i]).",
        tensors={"t": pd.DataFrame([[0.5, 0.5], [1.0, 0.0]], ["a", "b"])},
        semiring="log",
        loss=tp.losses.NegativeLogLikelihood(),
    )
    with pytest.raises(tp.DataError, match=r"p\(b,1\)"):
        layer(layer.encode([("a", 1), ("b", 0), ("b", 1)]), training=True)


@pytest.mark.parametrize(("semiring", "zero"), [("real", 0), ("log", -np.inf), ("max", 0)])
def test_a_goal_without_a_proof_has_its_shape(semiring, zero):
    source = """:- set_index_range(i,2), set_index_range(j,3).
        tensor_atom(u,[4]).
        p(X) :- q(X), tensor(u,[k]), free([i]).
        q(a) :- tensor(w,[i,j]).
        r(a) :- tensor(u,[k])."""
    layer = TPrismLayer(source=source, goal="p(X)", semiring=semiring)
    layer.adapt(["a"])
    for goal, shape in (("p(b)", (2,)), ("q(b)", (2, 3)), ("r(b)", (4,))):
        np.testing.assert_array_equal(layer.query(goal), np.full(shape, zero, "f"), strict=True)


def test_the_first_query_may_have_no_proof():
    source = "p(a) :- tensor(w,[i])."
    assert TPrismLayer(source=source, index_ranges={"i": 2}).query("p(b)").tolist() == [0, 0]
    shaped = TPrismLayer(
        source="tensor_atom(w,[3]). p(a) :- tensor(w,[i]).", tensors={"w": [1, 2, 3]}
    )
    assert shaped.query("p(b)").tolist() == [0, 0, 0]


def test_facts_whose_names_suggest_another_order():
    facts = pd.DataFrame([["a", "b", "r"]], columns=["head", "tail", "relation"])
    source = "rel(S,R,O) :- scalar(0). rel(S,R,O) :- f(O,R,S), tensor(w(R),[])."
    with pytest.warns(UserWarning, match=r"by position, as f\(head, tail, relation\)"):
        TPrismLayer(source=source, facts={"f": facts})
    layer = TPrismLayer(source=source, facts={"f": facts}, hide="f", inverse=True).adapt(facts)
    assert layer.query("rel(b,r,a)") == layer.get_tensor("w(r)")


def test_a_loss_whose_arguments_would_not_be_saved():
    class Gap(tp.losses.NegativeSamplingHinge):
        def __init__(self, gap=1.0, margin=1.0, **kwargs):
            super().__init__(margin, **kwargs)
            self.gap = gap

    class Saved(Gap):
        def get_config(self):
            return super().get_config() | {"gap": self.gap}

    with pytest.warns(UserWarning, match="would lose gap of its loss Gap"):
        TPrismLayer("distmult.pl", loss=Gap(5.0)).get_config()
    assert TPrismLayer("distmult.pl", loss=Saved(5.0)).get_config()["loss"]["config"]["gap"] == 5


def test_ids_where_symbols_belong():
    layer, model = distmult(named := "x" + ROWS.astype(str))
    with pytest.raises(tp.DataError, match="If these are ids from encode, pass the frame"):
        tp.evaluate(model, layer.encode(named), named)


def test_a_number_that_is_nearly_a_symbol():
    layer, _ = distmult("12345" + ROWS.astype(str) + "x")
    with pytest.raises(tp.DataError, match=r"Did you mean '123451x'.* If these are ids"):
        layer.encode([[123451, "123451x", "123451x"]])


@pytest.mark.parametrize(
    ("clause", "doubt"),
    [
        ("p(X) :- e(X,Mid), tensor(w(Mdi),[]), e(_,Mdi).", "Mid stands only once.*misspelt"),
        ("p(X) :- tensor(w(x),[]).", "X stands only once.*atom x be X"),
        ("p(X) :- e(x,Y), tensor(w(Y),[]).", "X stands only once.*atom x be X"),
        ("p(X) :- e(X,_Any), tensor(w(X),[]).", None),
        ("p(I) :- tensor(i,[i]), tensor(u,[i]).", None),
        (":- style_check(-singleton). p(X) :- e(X,Any), tensor(w(X),[]).", None),
    ],
)
@pytest.mark.parametrize("joined", [True, False])
def test_a_variable_that_stands_once(clause, doubt, joined):
    source = f":- set_index_range(i,2). p(X) :- e(X,_), tensor(w(X),[]).\n{clause}"
    given = {"facts": {"e": [("x", "y")]}} if joined else {}
    expected = pytest.warns(UserWarning, match=f"line 2: the variable {doubt}")
    with expected if doubt else contextlib.nullcontext([None]) as seen:
        TPrismLayer(source=source + "\ne(x,y)." * (not joined), **given)
    assert len(seen) == 1


def test_symbols_that_differ_only_in_spaces():
    source, doubt = "p(X,Z) :- e(X,Y), e(Y,Z), scalar(1).", "' b' and 'b' differ only in spaces"
    TPrismLayer(source=source, facts={"e": [("a", " b"), (" b", "c")]})
    with pytest.warns(UserWarning, match=doubt):
        TPrismLayer(source=source, facts={"e": [("a", " b"), ("b", "c")]})
    layer, _ = distmult(pd.DataFrame([("a", " r", " b")]))
    with pytest.warns(UserWarning, match=doubt):
        layer.adapt([("b", " r", "a")])
    layer.adapt([("a", " r", "a")])


def test_train_gives_a_warning_once():
    source = "rel(S,R,O) :- tensor(v(S),[i]), tensor(r(R),[i]), tensor(v(O),[i]), Odd = 1."
    with pytest.warns(UserWarning, match="Odd stands only once") as seen:
        tp.train(None, ROWS, False, source=source, index_ranges={"i": 2}, epochs=1, verbose=False)
    assert sum("Odd" in str(x.message) for x in seen) == 1


def test_a_graph_that_is_emptied():
    source, edges = "p(X,Y) :- e(X,Y), tensor(w,[]).", [("a", "b")]
    layer = TPrismLayer(source=source, facts={"e": edges}).adapt(edges)
    layer.set_tensor("w", 3)
    layer.set_facts("e", pd.DataFrame(edges)[:0])
    with pytest.raises(tp.TPrismError, match=r"facts 'e' are empty.*set_facts"):
        tp.predict(layer, "p(a,X)")
    layer.set_facts("e", edges)
    assert layer.query("p(a,b)") == 3


def test_adapt_refuses_a_column_of_nothing_but_empty_cells():
    source = "p(A,B) :- tensor(u(A),[]), tensor(v(B),[])."
    frame = pd.DataFrame({"a": ["x", "y"], "b": [None, None]})
    with pytest.raises(tp.DataError, match="Every cell of B is empty"):
        TPrismLayer(source=source).adapt(frame, missing="sum")
    layer = TPrismLayer(source=source, vocabularies={"v": ["m", "n"]})
    assert layer.adapt(frame, missing="sum").symbols("B") == ["m", "n"]


def test_a_graph_that_was_always_empty():
    layer = TPrismLayer(source="p(X,Y) :- e(X,Y), tensor(w,[]).", facts={"e": ROWS.iloc[:0, ::2]})
    for use in (lambda: layer.encode([("a", "b")]), lambda: layer.embeddings("w")):
        with pytest.raises(tp.TPrismError, match=r"adapt.*facts 'e' are empty"):
            use()


@pytest.mark.parametrize("options", [{"hide": "fact"}, {"inverse": True}])
@pytest.mark.parametrize(
    ("goal", "cause", "blames_joins"),
    [("atom_length(S,1)", "needs the value", True), ("operator(odd)", "unknown operator", False)],
)
def test_an_error_speaks_of_joins_only_if_they_are_its_cause(goal, cause, blames_joins, options):
    source = f"rel(S,R,O) :- fact(S,A,O), tensor(w(R,A),[]), {goal}."
    with pytest.raises(tp.ProgramError, match=cause) as caught:
        TPrismLayer(source=source, facts={"fact": ROWS}, **options)
    assert ("only if the facts are joined" in str(caught.value)) == blames_joins
