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
