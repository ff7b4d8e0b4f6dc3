"""`10`, `10.0` and `"10"` are one symbol, wherever they come in."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp
from keras_tprism import TPrismLayer
from keras_tprism.logic.terms import Struct
from keras_tprism.logic.vocabulary import Vocabulary

FORMS = (int, float, str)
ROWS = pd.DataFrame([[10, 1, 20], [20, 1, 30], [30, 2, 10]])
NEIGHBOURS = "m(N) :- tensor(x(N),[]). m(N) :- edge(N,O), tensor(x(O),[])."
EDGES = pd.DataFrame([[0, 1], [0, 2]])


def values(layer, rows):
    return np.ravel(layer(layer.encode(rows))).tolist()


def test_a_value_is_found_exactly_and_then_by_its_plain_spelling():
    numbers, texts = Vocabulary([7, 1.1, 10.0, -3]), Vocabulary(["007", "1.10", "10", "2.5", "4.0"])
    assert numbers.ids(["7", 7.0, "7.0", "1.1", "10", "-3"]).tolist() == [0, 0, 0, 1, 2, 3]
    assert (numbers.ids(["007", "1.10", "+7", " 7", "1e1", "७", "7.00", "nan"]) < 0).all()
    assert texts.ids([7, 1.1, 10, 10.0, 2.5, 4, "10.0", "4"]).tolist() == [
        -1,
        -1,
        2,
        2,
        3,
        4,
        -1,
        -1,
    ]
    assert Vocabulary([1, "1"]).ids(["1", 1, 1.0]).tolist() == [1, 0, 0]
    assert Vocabulary(count=5).ids(["3", 3.0, "03", "5", "a"]).tolist() == [3, 3, -1, -1, -1]
    assert Vocabulary([2**60 + 1]).ids([str(2**60 + 1), str(2**60)]).tolist() == [0, -1]


def test_compound_symbols_follow_the_rule():
    held = Vocabulary([(1, "a"), Struct("inverse", ("2",))])
    asked = [("1", "a"), Struct("inverse", (2,)), Struct("inverse", ("2.0",)), ("01", "a")]
    assert held.ids(asked).tolist() == [0, 1, -1, -1]
    assert Vocabulary([]).extended([(1, 2), ("1", 2.0)]).count == 1


def test_new_symbols_keep_the_form_that_most_have():
    assert Vocabulary([]).extended([1, "1", "2", "007"]).symbols == ["007", "1", "2"]
    assert Vocabulary([]).extended(["1", 1, 2]).symbols == [1, 2]


@pytest.mark.parametrize(("first", "second"), [(int, str), (str, float), (float, int)])
def test_frames_of_two_forms_give_each_entity_one_row(first, second):
    one, other = ROWS.astype(first), ROWS.astype(second)
    together = TPrismLayer("distmult.pl", index_ranges={"i": 2}, inverse=True).adapt(one, other)
    in_turn = TPrismLayer("distmult.pl", index_ranges={"i": 2}).adapt(one).adapt(other)
    for layer, relations in ((together, 4), (in_turn, 2)):
        assert (len(layer.symbols("S")), len(layer.symbols("R"))) == (3, relations)
        assert (layer.encode(one) == layer.encode(other)).all()
        assert layer.query("rel(10,1,20)") == layer.query("rel('10',1.0,'20')")
        assert (layer.get_tensor("v(10)") == layer.get_tensor("v('10')")).all()


def test_a_model_that_holds_both_keeps_both():
    layer = TPrismLayer(source="p(X) :- tensor(v(X),[]).", vocabularies={"v": [1, "1"]})
    layer.set_tensor("v", [3, 5])
    copy = TPrismLayer.from_config(layer.get_config())
    assert copy.encode([["1"], [1], [1.0]]).ravel().tolist() == [1, 0, 0]
    assert (layer.query("p(1)"), layer.query("p('1')")) == (3, 5)


def test_a_typed_number_may_name_the_text_that_it_was_typed_as():
    layer = TPrismLayer(source="p(X) :- tensor(v(X),[]).").adapt(["007", "1.1", "1.10", "7"])
    layer.set_tensor("v", [1, 2, 3, 4])
    assert [layer.query(f"p({x})") for x in ("007", "1.1", "1.10", "7")] == [1, 2, 3, 4]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(("semiring", "expected"), [("real", 7), ("log", np.log(7)), ("max", 4)])
def test_facts_of_any_form_under_every_semiring(form, semiring, expected):
    layer = TPrismLayer(
        source=NEIGHBOURS,
        facts={"edge": EDGES.astype(form)},
        tensors={"x": [1, 2, 4]},
        semiring=semiring,
    )
    assert layer.query("m(0)") == pytest.approx(expected)
    assert values(layer, [[0], [0.0], ["0"]]) == pytest.approx([expected] * 3)


@pytest.mark.parametrize("form", FORMS)
def test_outcomes_of_any_form(form):
    rows = pd.DataFrame([0, 1]).astype(form)
    for outcomes in ("[0,1]", "['0','1']", "[0.0,1.0]"):
        layer = TPrismLayer(
            source=f"values(a,{outcomes}). obs(A) :- msw(a,A).", initializer="zeros"
        )
        assert values(layer.adapt(rows), rows) == [0.5, 0.5]


@pytest.mark.parametrize(
    ("source", "cell", "expected"),
    [
        ("n(0) :- scalar(1). n(N) :- N > 0, M is N-1, scalar(2), n(M).", 3.0, 8),
        ("n(0) :- scalar(1). n(N) :- N > 0, M is N-1, scalar(2), n(M).", "3", 8),
        ("n(X) :- between(1,X,_), scalar(1).", 4.0, 4),
        ("n(X) :- scalar(X).", "0.25", 0.25),
        ("n(X) :- Y is X^(-1), scalar(Y).", 2.0, 0.5),
        ("n(X) :- X == 5, scalar(2).", "5", 2),
        ("n(X) :- ( member(X,[4,5]) -> scalar(2) ; scalar(3) ).", 5.0, 2),
        ("n(X) :- atom_number(X,N), N > 1, scalar(N).", "5", 5),
        ("n(1) :- scalar(2). n('1') :- scalar(3). n(1.0) :- scalar(4).", "1", 3),
        ("n(1) :- scalar(2). n('1') :- scalar(3). n(1.0) :- scalar(4).", 1.0, 4),
        ("n([]) :- scalar(1). n([1|T]) :- scalar(2), n(T).", ["1", 1.0, 1], 8),
        ("n(L) :- maplist(ok,L), scalar(2). ok(1). ok(2).", ["1", 2.0], 2),
        ("n(L) :- phrase(s,L), scalar(2). s --> [1], [2].", ["1", 2.0], 2),
        ("n(X) :- member(R,[ok]), call(R,X), scalar(2). ok(1).", "1", 2),
        ("n(L) :- maplist([X]>>(X == 1), L), scalar(2).", ["1", 1.0], 2),
        ("n(X) :- X = -1, scalar(2).", "-1", 2),
        ("n(X) :- findall(Y, ok(Y), L), memberchk(X,L), scalar(2). ok(0.5).", "0.5", 2),
        ("n(X) :- \\+ ok(X), scalar(2). n(_) :- scalar(1). ok(3).", 3.0, 1),
        ("n(X) :- Y is X*0.5, ok(Y), scalar(2). ok(2.0).", 4.0, 2),
        ("n(X) :- p(f(X)), scalar(2). % n('7').\np(f(7)).", "7", 2),
    ],
)
def test_a_structural_cell_takes_the_form_that_it_meets(source, cell, expected):
    layer = TPrismLayer(source=source, goal="n(X)", trusted="call(" in source)
    assert values(layer, [[cell]]) == [expected]


def test_tables_of_facts_meet_each_other_and_the_program():
    source = "p(X) :- a(X,Y), b(Y,W), c(5,Y), scalar(W)."
    for one, other in product(FORMS, repeat=2):
        a, c = (pd.DataFrame(x) for x in ([[1, 2], [1, 3]], [[5, 2], [5, 3]]))
        b = pd.DataFrame({"y": [2, 3], "w": [10, 20]}).astype(other)
        if one is not other:
            layer = TPrismLayer(
                source=source, facts={"a": a.astype(one), "b": b, "c": c.astype(one)}
            )
            assert values(layer, [[other(1)]]) == [30]


def test_one_fact_in_two_forms_counts_once():
    facts = {"edge": [(0, 1), ("0", "1"), (0.0, 2)]}
    for semiring, expected in (("real", 7), ("log", np.log(7))):
        layer = TPrismLayer(
            source=NEIGHBOURS, facts=facts, tensors={"x": [1, 2, 4]}, semiring=semiring
        )
        assert layer.query("m(0)") == pytest.approx(expected)


def test_a_counter_has_no_say_in_the_names_of_entities():
    source = """p(X) :- h(1,X).
        h(0,X) :- tensor(v(X),[]).
        h(L,X) :- L > 0, K is L-1, edge(X,Y), h(K,Y)."""
    layer = TPrismLayer(source=source, facts={"edge": [("0", "1"), ("1", "0")]}).adapt([[0], [1]])
    assert layer.program.source.facts["edge"].values == [["0", "1"], ["1", "0"]]
    assert layer.query("p(0)") == layer.query("h(0,1)") == layer.get_tensor("v(1)")


def test_numbers_in_an_included_file_count(tmp_path):
    (tmp_path / "main.pl").write_text(":- include(part).\np :- e(X), good(X), scalar(2).")
    (tmp_path / "part.pl").write_text("good(1). good(2).")
    assert TPrismLayer(tmp_path / "main.pl", facts={"e": ["1", "2", "3"]}).query("p") == 4


def test_a_goal_that_was_met_is_not_searched_again_in_another_form():
    layer = TPrismLayer(source="p(X,Y) :- X \\== Y, tensor(v(X),[]).").adapt([[1, 2]])
    assert (layer.encode([["1", 2.0]]) == layer.encode([[1, 2]])).all()
    with pytest.raises(tp.DataError, match="no proof"):
        layer.encode([[1, "1"]])


def test_a_constant_by_symbol_takes_any_form():
    x = pd.Series([1.0, 2.0, 4.0], ["0", "1", "2"])
    assert (
        TPrismLayer(source=NEIGHBOURS, facts={"edge": EDGES}, tensors={"x": x}).query("m(0)") == 7
    )


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("half", ["T/2", "T*0.5", "T-2.0", "round(T/2)"])
def test_a_computed_number_meets_the_facts_once_in_any_form(half, form):
    source = f"p(X) :- at(X,T,T), U is {half}, at(_,U,U), scalar(1). p(X) :- at(X,_,_), scalar(10)."
    facts = pd.DataFrame([("a", 4, 4), ("b", 2, 2), ("c", 2, 3)]).astype({1: form, 2: form})
    assert TPrismLayer(source=source, facts={"at": facts}).query("p(a)") == 11


COSTS = pd.DataFrame([("a", "2"), ("b", "10")])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("goals", "expected"),
    [
        ("aggregate_all(sum(C), cost(_,C), N)", 12),
        ("aggregate_all(max(C), cost(_,C), N)", 10),
        ("aggregate_all(min(C,X), cost(X,C), min(_,a)), N = 1", 1),
        ("findall(C, cost(_,C), Cs), max_member(M, Cs), cost(b,M), N = 1", 1),
        ("setof(C, X^cost(X,C), [N|_])", 2),
    ],
)
def test_text_is_a_number_in_a_total(goals, expected):
    layer = TPrismLayer(source=f"p :- {goals}, scalar(N).", facts={"cost": COSTS})
    assert layer.query("p") == expected


@pytest.mark.parametrize(
    "goals", ["setof(C-Y, cost(Y,C), [_-X|_])", "cost(X,C), cost(_,D), C @< D"]
)
def test_numbers_that_are_sorted_as_text_get_a_warning(goals, recwarn):
    options = {
        "source": f"p :- {goals}, tensor(w(X),[]).",
        "tensors": {"w": pd.Series({"a": 1, "b": 2})},
    }
    assert TPrismLayer(facts={"cost": COSTS.astype({1: int})}, **options).query("p") == 1
    assert not [x for x in recwarn if x.category is UserWarning]
    with pytest.warns(UserWarning, match="column 1, has numbers as text"):
        TPrismLayer(facts={"cost": COSTS}, **options)
