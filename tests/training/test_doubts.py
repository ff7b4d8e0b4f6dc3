"""Warnings of a run that works, but hardly as its user means it to."""

import warnings
from types import SimpleNamespace

import pandas as pd
import pytest

import keras_tprism as tp
from keras_tprism.training import doubts

FACTS = pd.DataFrame([(f"p{a}", "knows", f"p{(a + b) % 30}") for a in range(30) for b in (1, 2, 3)])


def warned(function, *arguments, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        function(*arguments, **options)
    return " ".join(str(x.message) for x in caught)


def warned_in_training(valid=False, **options):
    quick = {"index_ranges": {"i": 2}, "epochs": 1, "verbose": False}
    return warned(tp.train, "distmult.pl", FACTS, valid, **quick, **options)


@pytest.mark.parametrize("negatives", [None, 8])
def test_hard_negatives_need_a_sample(negatives):
    said = warned_in_training(in_group=2, reflexive=5, negatives=negatives)
    for name in ("in_group", "reflexive"):
        assert (f"`{name}` has no effect" in said) == (negatives is None)


@pytest.mark.parametrize(("strangers", "warns"), [(1, False), (3, True)])
def test_many_validation_rows_with_an_untrained_entity(strangers, warns):
    rows = [(f"p{n}", "knows", f"p{n + 9}" if n < 10 - strangers else "new") for n in range(10)]
    said = warned_in_training(pd.DataFrame(rows))
    assert ("30% of the validation rows, such as row 7," in said) == warns
    assert ("no training row" in said) == warns


@pytest.mark.parametrize(("mrr", "warns"), [(0.022, True), (0.05, False)])
def test_an_mrr_below_that_of_guessing_warns_on_a_small_graph_too(mrr, warns):
    said = warned(doubts.warn_of_guessing, mrr, 136, SimpleNamespace(regularization=0.0))
    assert ("guessing, 0.0404" in said) == warns
    assert "regularization" not in said


RULES = "rel(S,R,O) :- fact(S,A,X), fact(X,B,O), tensor(w(R,A,B),[])."
QUICK = {"source": RULES, "epochs": 1, "verbose": False}


def test_facts_that_the_training_rows_replace():
    said = warned(
        tp.train, None, FACTS, False, facts={"fact": FACTS[:9]}, triples_as="fact", **QUICK
    )
    assert "take the place of the facts that were given as 'fact'" in said


@pytest.mark.parametrize(("relation", "warns"), [("knows", True), ("likes", False)])
def test_rows_that_are_facts_beside_the_constant_of_their_goal(relation, warns):
    facts = pd.concat([FACTS, pd.DataFrame([("p1", "likes", "p2")])])
    loss, goal = tp.losses.SampledSoftmax(None), f"rel(S,{relation},O)"
    layer = tp.TPrismLayer(source=RULES, goal=goal, facts={"fact": facts}, loss=loss)
    assert ("own proof. Make the goal's constant" in warned(layer.adapt, FACTS[[0, 2]])) == warns


def test_validation_rows_that_are_training_rows_as_text():
    rows = pd.DataFrame({"s": range(20), "r": "r", "o": range(1, 21)})
    valid = pd.concat([rows[:3], rows[:1].assign(o=9)]).astype(str)
    with pytest.warns(UserWarning, match="About 75% of the validation rows"):
        doubts.warn_of_copies(rows, valid)
