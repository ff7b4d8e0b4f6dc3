"""Inverse relations in a program that has one table for subjects and another for objects."""

import json
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp

SOURCE = """:- set_index_range(i,4).
rel(S,R,O) :- tensor(a(S),[i]), tensor(w(R),[i]), tensor(b(O),[i]).
"""
CHAIN = pd.DataFrame([(f"e{n}", "next", f"e{n + 1}") for n in range(6)])
FIXTURES = Path(__file__).parents[1] / "program" / "fixtures"


def test_a_row_that_is_turned_round_keeps_its_entities():
    layer = tp.TPrismLayer(source=SOURCE, inverse=True).adapt(CHAIN)
    a, w, b = (layer.embeddings(name) for name in "awb")
    assert list(a.index) == list(b.index) == [f"e{n}" for n in range(7)]
    turned = w.drop(index="next").to_numpy()[0]
    scores = (a * turned).loc[CHAIN[2]].to_numpy() @ b.to_numpy().T
    expected = 1 + (scores > scores[np.arange(6), np.arange(6), None]).sum(axis=1)
    np.testing.assert_array_equal(tp.ranks(layer, CHAIN)["head_rank"], expected)


def test_train_gives_inverses_unless_subjects_and_objects_are_of_two_kinds():
    bought = pd.DataFrame([(f"user{n % 3}", "buys", f"item{n}") for n in range(6)])
    for facts, inverse, subjects in ((CHAIN, True, 7), (bought, False, 3)):
        run = tp.train(None, facts, False, source=SOURCE, epochs=1, verbose=False)
        assert run.settings.inverse == inverse
        assert len(run.model.layers[0].symbols("S")) == subjects


def test_two_different_vocabularies_are_refused():
    given = {"a": ["x", "y"], "b": ["y", "x"], "w": ["next"]}
    with pytest.raises(tp.ProgramError, match="meet in a and b need one vocabulary"):
        tp.TPrismLayer(source=SOURCE, inverse=True, vocabularies=given)


def test_a_model_that_the_first_release_saved_with_two_vocabularies_opens_with_a_warning():
    expected = json.loads((FIXTURES / "version_1_two_tables.json").read_text())
    with pytest.warns(UserWarning, match="mixed up their entities. Train a new one"):
        model = keras.saving.load_model(FIXTURES / "version_1_two_tables.keras")
    outputs = model.predict(model.layers[0].encode(CHAIN), verbose=0)
    np.testing.assert_allclose(outputs[:, 0], expected["outputs"], rtol=1e-5)
    sums = [np.sum(x.numpy()) for x in model.optimizer.variables]
    np.testing.assert_allclose(sums, expected["optimizer_sums"], rtol=1e-6)


@pytest.mark.filterwarnings("error:This model was trained")
def test_a_copy_of_a_model_with_one_vocabulary_needs_no_warning():
    layer = tp.TPrismLayer(source=SOURCE, inverse=True).adapt(CHAIN)
    layer.build((None, 3))
    assert tp.TPrismLayer.from_config(layer.get_config()).symbols("O") == layer.symbols("S")
