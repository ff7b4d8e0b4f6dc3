"""Rows that grow with their entities' numbers of facts."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp
from keras_tprism.training import loop
from keras_tprism.training.job import TrainingJob

FIXED = {"epochs": 3, "regularization": 0.01, "verbose": False}


@pytest.fixture(scope="module")
def facts():
    """Low numbers are objects far more often than high ones."""
    random = np.random.default_rng(0)
    rows = zip(random.integers(60, size=600), random.geometric(0.1, size=600), strict=True)
    return pd.DataFrame([(f"e{s}", f"r{s % 3}", f"e{o}") for s, o in rows]).drop_duplicates()


def factors(names, mentions, power):
    counts = np.array([Counter(mentions)[name] for name in names])
    return ((1 + counts) / np.prod((1.0 + counts) ** (1 / np.count_nonzero(counts)))) ** power


@pytest.mark.parametrize("neighbourhoods", [False, True])
def test_only_training_rows_count_and_training_itself_is_unchanged(facts, neighbourhoods):
    train, valid = facts[:-40], facts[-40:]
    options = {"vocabulary": valid, "neighbourhoods": neighbourhoods, **FIXED}
    plain, grown = (
        tp.train("complex.pl", train, False, popularity=power, **options).model.layers[0]
        for power in (0, 0.3)
    )
    rows = plain.embeddings("v")
    expected = rows.mul(factors(rows.index, [*train[0], *train[2]], 0.3), axis=0)
    np.testing.assert_allclose(grown.embeddings("v"), expected, rtol=1e-4, atol=1e-7)
    np.testing.assert_allclose(grown.get_tensor("r"), plain.get_tensor("r"), rtol=1e-4, atol=1e-7)


@pytest.mark.slow
def test_tables_with_other_symbols_have_their_own_counts(facts):
    source = """:- set_index_range(i,4).
    rel(S,R,O) :- tensor(user(S),[i]), tensor(r(R),[i]), tensor(item(O),[i])."""
    plain, grown = (
        tp.train(None, facts, False, source=source, inverse=False, popularity=power, **FIXED)
        for power in (0, 0.3)
    )
    for name, column in (("user", 0), ("item", 2)):
        rows = plain.model.layers[0].embeddings(name)
        expected = rows.mul(factors(rows.index, facts[column], 0.3), axis=0)
        np.testing.assert_allclose(
            grown.model.layers[0].embeddings(name), expected, rtol=1e-4, atol=1e-7
        )


@pytest.mark.slow
def test_validation_measures_the_model_that_is_returned_and_leaves_no_trace(facts):
    train, valid = facts[:-40], facts[-40:]
    plain, grown = (
        tp.train("distmult.pl", train, valid, popularity=power, **FIXED) for power in (0, 0.5)
    )
    np.testing.assert_allclose(grown.history.loss, plain.history.loss, rtol=1e-5)
    assert grown.best["val_mrr"] != pytest.approx(plain.best["val_mrr"])
    assert tp.evaluate(grown.model, valid, train)["mrr"] == pytest.approx(grown.best["val_mrr"])


@pytest.mark.slow
def test_a_resumed_run_lengthens_its_rows_once(facts, tmp_path, monkeypatch):
    def trained(**options):
        run = tp.train("distmult.pl", facts[:-40], facts[-40:], popularity=0.5, **FIXED, **options)
        return run.stopped, run.model.layers[0].get_tensor("v")

    def interrupted(self, real=loop.Loop._round):
        if self.state.history:
            raise KeyboardInterrupt
        return real(self)

    with monkeypatch.context() as patch:
        patch.setattr(loop.Loop, "_round", interrupted)
        assert trained(checkpoint=tmp_path / "run")[0] == "interrupted"
    resumed, unbroken = trained(checkpoint=tmp_path / "run")[1], trained()[1]
    np.testing.assert_allclose(resumed, unbroken, rtol=1e-4, atol=1e-7)


def test_a_score_that_is_no_product_refuses_it(facts):
    with pytest.raises(ValueError, match="`popularity` needs a score that is a sum of products"):
        tp.train("transe.pl", facts, False, popularity=0.1, **FIXED)


@pytest.mark.parametrize("power", [True, 100])
def test_a_power_that_would_swamp_the_scores_is_refused(facts, power):
    with pytest.raises(ValueError, match="`popularity` is a power"):
        tp.train("distmult.pl", facts, False, popularity=power, **FIXED)


@pytest.mark.slow
def test_of_a_goal_in_parts_only_the_embeddings_get_it(facts):
    job = TrainingJob.of("paths_complex.pl", facts, False, popularity=0.1)
    powers = {part.joins: job.of_part(part, 0.5).settings.popularity for part in job.parts}
    assert powers == {True: 0, False: 0.1}
