"""Small programs of forms that the random ones reach only now and then."""

import numpy as np
import pandas as pd
import pytest

from keras_tprism import TPrismLayer


def test_a_clause_counts_once_in_cycles_that_share_a_subgoal():
    layer = TPrismLayer(source="p(_,_) :- scalar(0.1). p(X,Y) :- p(X,X), p(Y,e). top :- p(a,b).")
    assert layer.query("p(a,b)") == pytest.approx((1 - np.sqrt(0.6)) / 2, rel=1e-5)


def test_a_constant_in_a_joined_fact_whose_column_no_tensor_uses():
    layer = TPrismLayer(
        source="top(_) :- scalar(0). top(R) :- edge(a,R), tensor(w(R),[]).",
        goal="top(R)",
        facts={"edge": pd.DataFrame([["a", "r"], ["b", "s"]])},
        initializer="ones",
    )
    rows = pd.DataFrame(["r", "s"])
    assert np.asarray(layer.adapt(rows)(layer.encode(rows))).tolist() == [[1], [0]]


def test_instances_that_differ_only_in_a_fact_count_apart():
    source = "g :- scalar(2). p(X) :- edge(X,_), g."
    layer = TPrismLayer(source=source, facts={"edge": pd.DataFrame([["a", "b"], ["a", "c"]])})
    assert layer.query("p(a)") == 4


def test_a_cycle_that_lies_wholly_under_an_operator_has_a_best_proof():
    source = "x :- scalar(1). x :- operator(abs), scalar(0.75), x."
    assert TPrismLayer(source=source, semiring="max").query("x") == pytest.approx(3, rel=1e-4)


def test_a_table_whose_keys_are_also_positions_in_a_constant():
    layer = TPrismLayer(
        source="top(P) :- tensor(onehot(P),[i]), tensor(c,[i]), tensor(w(P),[]).",
        tensors={"c": np.array([2.0, 3.0, 5.0])},
        initializer="ones",
    )
    rows = pd.DataFrame([2, 0])
    assert np.asarray(layer.adapt(rows)(layer.encode(rows))).tolist() == [[5], [2]]
