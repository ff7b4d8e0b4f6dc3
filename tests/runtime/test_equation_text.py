"""How `equations()` shows a clause's instances, and the constructs that combine them."""

import pandas as pd
import pytest

from keras_tprism import TPrismLayer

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
