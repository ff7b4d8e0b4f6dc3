"""How `equations()` shows a clause's instances, and the constructs that combine them."""

import pandas as pd
import pytest

from keras_tprism import DataError, TPrismLayer

CONSTRUCTS = """
    :- set_index_range(i,2), set_index_range(a,2).
    p(L) :- aggregate(max), operator(relu), top(2-3, X, s(L,X)), heads(L), tensor(v(X),[a]).
    s(L,X) :- member(X,L), tensor(w(X),[]).
    heads(L) :- member(X,L), attention(logit(X)), tensor(w(X),[]).
    logit(X) :- tensor(v(X),[a]).
"""


def test_the_constructs_before_and_after_the_search():
    layer = TPrismLayer(source=CONSTRUCTS)
    before, text = layer.equations(), layer.adapt(pd.DataFrame({"L": [["x", "y"]]})).equations()
    assert before == text
    assert text.splitlines() == [
        "p(L) = max{X} relu(sum[a] heads(L)[a] * v(X)[a])   for top(2-3,X,s(L,X))",
        "s(L,X) = w(X)   for member(X,L)",
        "heads(L)[a] = sum{X} softmax{X}(logit(X)[a]) * w(X)   for member(X,L)",
        "logit(X)[a] = v(X)[a]",
    ]
    assert r"\operatorname*{max}_{X} \mathrm{relu}" in text.latex
    assert r"\sum_{X} \operatorname*{softmax}_{X}\left(\mathrm{logit(X)}_{a}\right)" in text.latex


def test_branches_under_one_aggregate_are_not_added():
    source = """
        p(L) :- aggregate(min), member(X,L), ( scalar(X) ; scalar(2) ).
        p(L) :- aggregate(min), member(X,L), scalar(X).
    """
    layer = TPrismLayer(source=source)
    before, text = layer.equations(), layer.adapt(pd.DataFrame({"L": [[1]]})).equations()
    for shown in (before, text):
        assert [line[5] for line in shown.splitlines()] == ["=", "|", "+"]


@pytest.mark.parametrize(
    ("body", "start"),
    [
        ("between(1,2,A), B is A+1, scalar(B)", "sum{A} B"),
        ("member(P,[1-2]), P = A-B, scalar(A*B)", "sum{P} A*B"),
        ("findall(X,member(X,[1]),L), length(L,N), scalar(N)", "N"),
        ("\\+ member(_,[]), atom('Big'), scalar(2)", "2"),
        ("member(_,[a,b]), scalar(2)", "sum{_} 2"),
        ("scalar(2), member(X,[1]), X > 0, ( Y = 1 ; Y = 2 )", "sum{X,Y} 2"),
        ("q(X), X > 0", "sum{X} q(X)"),
    ],
)
def test_only_variables_that_vary_are_summed_over(body, start):
    text = TPrismLayer(source=f"p :- {body}. q(1) :- scalar(1).", goal="p").equations()
    assert text.startswith(f"p = {start}   for")


def test_a_program_over_facts_is_shown_once_for_each_clause():
    source = """
        :- set_index_range(i,2).
        rel(S,O) :- score(3,S,O).
        state(0,S,S) :- tensor(start,[i]).
        state(L,S,Y) :- L > 0, K is L-1, top(2, X, score(K,S,X)), linked(X,Y), \\+ edge(Y,S),
            X \\== Y, state(K,S,X), tensor(step(L),[]).
        score(L,S,X) :- state(L,S,X), tensor(out,[i]).
        linked(X,Y) :- edge(X,Y) ; edge(Y,X).
    """
    edges = pd.DataFrame([["a", "b"], ["b", "c"], ["c", "d"], ["d", "e"]])
    layer = TPrismLayer(source=source, facts={"edge": edges})
    lines = layer.adapt(pd.DataFrame([["a", "d"]])).equations().splitlines()
    assert [line.partition("   for ")[0] for line in lines] == [
        "rel(S,O) = score(3,S,O)",
        "state(0,S,S)[i] = start[i]",
        "state(L,S,Y)[i] = sum{X} state(K,S,X)[i] * step(L)",
        "score(L,S,X) = sum[i] state(L,S,X)[i] * out[i]",
    ]
    assert set(lines[2].partition("   for ")[2].split(", ")) == {
        *("L>0", "K is L-1", "top(2,X,score(K,S,X))", "linked(X,Y)", "\\+edge(Y,S)", "X\\==Y")
    }
    assert "for" not in lines[1]


@pytest.mark.parametrize(
    "scalars", [("1-0.25", "3"), ("1+2", "3-1"), ("1/2", "-2", "1.0e-5"), ("max(1,2)-3", "2**3")]
)
def test_printed_arithmetic_has_the_value_of_the_goal(scalars):
    layer = TPrismLayer(source=f"p :- {', '.join(f'scalar({x})' for x in scalars)}.", goal="p")
    assert eval(layer.equations().removeprefix("p = ")) == pytest.approx(layer.query("p").item())


@pytest.mark.parametrize(
    ("source", "lines"),
    [
        (
            "p :- member(X,[1,2]), (X=1;X>0), scalar(X).",
            ["sum{X} X   for member(X,[1,2]), (X=1;X>0)"],
        ),
        (
            "p :- s([a,a],[]). s --> w, w. w --> [a], {scalar(2)}.",
            ["s(_1,_2) = sum{_3} w(_1,_3) * w(_3,_2)"],
        ),
        ("p :- scalar(2). p :- scalar(2).", ["p = 2\n  + 2"]),
        ("p :- r(1), r(0). r(X) :- X>0, !, scalar(2). r(_) :- scalar(5).", ["2   for X>0, !"]),
        (
            "p :- member(O,[relu,neg]), operator(O), scalar(2).",
            [
                "relu(2)   for member(O,[relu,neg]), O=relu",
                "neg(2)   for member(O,[relu,neg]), O=neg",
            ],
        ),
        (
            "p :- member(I,[i,j]), tensor(x,[i]), tensor(y,[I]), free([]).",
            ["y[i]   for member(I,[i,j]), [I]=[i]", "y[j]   for member(I,[i,j]), [I]=[j]"],
        ),
    ],
)
def test_the_text_leaves_out_nothing_that_changes_the_value(source, lines):
    ranges = ":- set_index_range(i,2), set_index_range(j,2). "
    text = TPrismLayer(source=ranges + source, goal="p").equations()
    assert [line for line in lines if line not in text] == []


def test_a_proof_shows_a_renaming_and_no_cut():
    source = "p :- !, subgoal(r,[j,i]), tensor(a,[i,j]). r :- tensor(a,[i,j])."
    layer = TPrismLayer(source=source, goal="p", index_ranges={"i": 2, "j": 2})
    assert layer.explain("p")[0].steps[0].body == ("subgoal(r,[j,i])", "tensor(a,[i,j])")


def test_proofs_and_plans_over_joined_facts():
    layer = TPrismLayer(source="p(X) :- e(X,Y), tensor(w(Y),[]).", facts={"e": [("austria", "b")]})
    with pytest.raises(DataError, match="Did you mean 'austria'"):
        layer.explain("p(austira)")
    assert "costed for one goal" in repr(layer.plan())
    with pytest.raises(ValueError, match="rows must be a positive integer"):
        layer.plan(rows=-1)
