"""The short runs that choose settings."""

import math
import re
from dataclasses import replace

import keras
import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp
from keras_tprism.ranking.metrics import Ranking
from keras_tprism.ranking.scoring import Scorer
from keras_tprism.training import loop, trials
from keras_tprism.training.job import TrainingJob
from keras_tprism.training.settings import Settings
from keras_tprism.training.trials import for_longer, steady_merit, summit

SMALL = {"index_ranges": {"i": 16}, "epochs": 50}


@pytest.fixture(scope="module")
def facts():
    """Half of the facts between twelve groups of ten."""
    rows = [
        (f"e{a}", f"r{step}", f"e{b}")
        for a in range(120)
        for b in range(120)
        for step in (0, 1)
        if b // 10 == (a // 10 + step) % 12
    ]
    return pd.DataFrame(rows).sample(frac=0.5, random_state=0)


@pytest.mark.parametrize("top", [0.0004, 0.007, 0.01, 0.2])
def test_the_top_of_a_hill_is_found_between_the_trials(top):
    tried = []
    found = summit(lambda x: tried.append(x) or 100 - math.log(x / top) ** 2, 0.01)
    assert found == pytest.approx(top, rel=0.05)
    assert len(tried) == len(set(tried)) <= 6


def test_a_collapsed_trial_does_not_push_the_choice_away():
    assert summit({9.0: 0.5, 3.0: 0.4, 27.0: 0.001}.get, 9.0) == 9


def test_a_run_gets_more_penalty_only_than_a_trial_that_met_each_entity_seldom():
    assert [for_longer(0.01, visits) for visits in (1, 96, 10_000)] == [0.025, 0.02, 0.01]


def test_the_raised_penalty_stays_where_rows_still_grow():
    assert [for_longer(strength, 1) for strength in (0.04, 0.08, 0.2)] == [0.1, 0.12, 0.2]


def test_the_merit_hears_margins_that_change_no_rank_but_not_their_scale():
    margins = np.random.default_rng(0).normal(-2, 1.5, (200, 10))
    wider = np.where(margins < 0, margins - 0.2, margins)
    assert steady_merit(wider) > 1.03 * steady_merit(margins)
    assert steady_merit(2 * margins) == pytest.approx(steady_merit(margins), rel=1e-6)


def test_a_model_that_scores_all_alike_has_less_merit_than_one_that_learned_a_little():
    def merit(scores):  # The answer is the first of 3,000 candidates.
        return steady_merit(np.sort(scores[:, 1:] - scores[:, :1])[:, -128:])

    scores = np.random.default_rng(0).normal(0, 4, (200, 3000))
    collapsed = [merit(1e-6 * scores), merit(0 * scores)]
    scores[:8, 0] += 20
    assert merit(scores) > 1.1 * max(collapsed)


def test_a_run_that_ends_at_chance_warns():
    noise = np.random.default_rng(0).integers([1500, 2, 1500], size=(12_000, 3))
    with pytest.warns(UserWarning, match="hardly above that of guessing"):
        tp.train("distmult.pl", noise, index_ranges={"i": 2}, epochs=1)


def test_margins_are_those_of_the_best_rivals(triples, distmult, scores_of, monkeypatch):
    layer, rows = distmult(), triples[:20]
    every, own = scores_of(layer, rows)
    names = list(layer.embeddings("v").index)
    for n, (s, r, _) in enumerate(rows.itertuples(index=False)):
        every[n, [names.index(o) for o in triples.o[(triples.s == s) & (triples.r == r)]]] = -np.inf
    monkeypatch.setattr(Scorer, "_block_shape", lambda *_: (8, 7))
    margins = Ranking(layer, rows, triples, side="tail").margins(29)
    np.testing.assert_allclose(np.sort(margins), np.sort(every - own[:, None])[:, 1:], atol=1e-6)


def test_a_search_that_runs_out_of_time_keeps_its_best_or_nothing():
    assert summit({9.0: 1, 3.0: 2}.get, 9.0) == 3
    assert summit({9.0: 1}.get, 9.0) is None


@pytest.mark.parametrize(
    ("options", "searched"),
    [
        ({}, ["regularization", "popularity"]),
        ({"regularization": 0.5}, ["popularity"]),
        ({"regularization": 0.5, "popularity": 0}, []),
        ({"regularizer": "l2"}, []),
        ({"valid": False}, []),
    ],
)
def test_what_the_user_passes_is_not_searched(facts, options, searched):
    job = TrainingJob.of("distmult.pl", facts, **{"valid": None, **options})
    assert job.searched == searched


@pytest.mark.slow
def test_trials_mend_a_bad_first_guess_and_are_not_repeated_on_resuming(
    facts, tmp_path, monkeypatch, capsys
):
    choose, real = Settings.choose, loop.Loop._round

    def too_strong(*arguments):  # Every entry of a table would stay near zero.
        return replace(choose(*arguments), regularization=3.0)

    def interrupted(self):
        if self._ranking is not None and self.state.history:
            raise KeyboardInterrupt
        return real(self)

    monkeypatch.setattr(Settings, "choose", too_strong)
    options = {"checkpoint": tmp_path / "run", "predict_relation": False, **SMALL}
    with monkeypatch.context() as patch:
        patch.setattr(loop.Loop, "_round", interrupted)
        chosen = tp.train("complex.pl", facts, **options).settings.regularization
    assert chosen < 0.5
    assert f"Chosen by trials: regularization {chosen}," in capsys.readouterr().err

    run = tp.train("complex.pl", facts, **options)
    said = capsys.readouterr().err
    assert "Resuming" in said
    assert "Trial" not in said
    assert run.settings.regularization == chosen
    assert np.nanmax(run.history.val_mrr) > 0.5


def test_a_trial_that_is_repeated_says_so(facts, capsys):
    job = TrainingJob.of("distmult.pl", facts, None, epochs=1)
    trial = trials._Trial(job, job.settings, reserved=0.0)
    for strength in (0.1, 0.3, 0.3, 0.1):
        trial.run(strength)
    said = re.findall("Trial with regularization (.*):", capsys.readouterr().err)
    assert said == ["0.1", "0.3", "0.1 again"]


SPAN = """:- set_index_range(i,{}).
rel(S,R,O) :- tensor(v(S),[i]), tensor(r(R),[i,j]), tensor(v(O),[j]).
"""


@pytest.mark.slow
def test_a_trial_widens_rows_that_are_too_narrow(facts):
    fixed = {"regularization": 0.001, "predict_relation": False, "epochs": 50}
    run = tp.train(None, facts, source=SPAN.format("2-3"), **fixed)
    assert run.settings.widening == 2
    assert run.model.layers[0].get_tensor("r").shape == (4, 3, 3)


@pytest.fixture(scope="module")
def tree():
    """Too many entities to score them all, with two facts each."""
    rows = [(n, name, n // k) for n in range(2, 3000) for name, k in (("half", 2), ("third", 3))]
    return pd.DataFrame(rows)


def chosen_after(monkeypatch, job, first, gain):
    """The settings if every trial ranks this share first, and any change gains so much."""

    def judged(_, name, start):
        changed = "widening" in name or "popularity" in name
        return trials._Result(gain if changed else 1.0, first, seconds=2.0)

    monkeypatch.setattr(loop.Loop, "run", lambda *_: "epochs")
    monkeypatch.setattr(trials._Trial, "_judged", judged)
    return replace(job, chosen=trials.chosen_by_trials(job)).settings


@pytest.mark.parametrize(
    ("first", "gain", "options", "expected"),
    [
        (0.3, 1.1, {}, (True, 4)),
        (0.3, 1.0, {}, (True, 1)),
        (0.8, 1.1, {}, (False, 1)),
        (0.3, 1.1, {"minutes": 0.5}, (True, 2)),
        (0.3, 1.1, {"minutes": 0.2}, (False, 1)),  # Too short for any trial.
        (0.3, 1.1, {"neighbourhoods": False, "widening": 2}, (False, 2)),
        (0.3, 1.1, {"in_group": 0.0}, (False, 4)),
    ],
)
def test_a_hard_sparse_graph_gets_closer_rivals_and_the_width_that_it_can_afford(
    tree, monkeypatch, first, gain, options, expected
):
    job = TrainingJob.of(None, tree, None, source=SPAN.format("2-8"), **options)
    settings = chosen_after(monkeypatch, job, first, gain)
    assert (settings.neighbourhoods, settings.widening) == expected
    assert (settings.in_group > 0) == settings.neighbourhoods


@pytest.mark.parametrize(
    ("first", "gain", "options", "power"),
    [
        (0.3, 1.01, {"regularization": 0.04}, 0.02),
        (0.3, 1.01, {"regularization": 0.5}, 0.06),
        (0.3, 0.99, {}, 0),
        (0.8, 1.01, {}, 0),
        (0.3, 1.01, {"popularity": 0}, 0),
        (0.3, 1.01, {"regularizer": "l2"}, 0),
    ],
)
def test_popularity_follows_n3_on_a_hard_graph_where_it_gains(
    tree, monkeypatch, first, gain, options, power
):
    job = TrainingJob.of("distmult.pl", tree, None, **options)
    assert chosen_after(monkeypatch, job, first, gain).popularity == power


@pytest.mark.parametrize(("epochs", "expected"), [(200, 0.1), (20, 0.12)])
def test_only_a_long_trial_can_refuse_the_raised_penalty(tree, monkeypatch, epochs, expected):
    def run(self, strength):
        self.results.append(trials._Result(1.0 if strength == 0.1 else 0.5, 0.3, seconds=1.0))
        return self.results[-1]

    monkeypatch.setattr(trials._Trial, "run", run)
    job = TrainingJob.of("distmult.pl", tree, None, epochs=epochs)
    assert trials.chosen_by_trials(job)["regularization"] == expected


def test_neighbourhoods_are_not_tried_where_every_entity_is_scored(facts):
    assert "neighbourhoods" not in TrainingJob.of("distmult.pl", facts, None).searched
    assert TrainingJob.of("distmult.pl", facts, None, neighbourhoods=True).settings.negatives == 120


@pytest.mark.parametrize(("relations", "corrupt"), [(5, "SO"), (30, "SOR")])
def test_the_relation_is_ranked_too_unless_there_are_few(relations, corrupt):
    rows = [(f"e{n % 7}", f"r{n % relations}", f"e{n % 11}") for n in range(240)]
    assert TrainingJob.of("distmult.pl", rows, False).layer().loss.corrupt == list(corrupt)


def test_only_a_span_that_the_user_left_open_is_widened(facts):
    def job(span, **options):
        return TrainingJob.of(None, facts, None, source=SPAN.format(span), **options)

    assert "widening" in job("2-8").searched
    assert "widening" not in job("64-256").searched  # There are only 120 entities.
    assert "widening" not in job("2-8", index_ranges={"i": 4}).searched
    with pytest.raises(ValueError, match="needs an index whose range is a span"):
        job("2", widening=2).layer()
    with pytest.raises(tp.ProgramError, match="line 1"):
        job("8-2")


@pytest.mark.parametrize(("program", "axis"), [("complex.pl", -2), ("rescal.pl", None)])
def test_the_default_penalty_takes_the_modulus_of_numbers_in_parts(program, axis):
    rows = [("a", "r", "b"), ("b", "r", "c")]
    run = tp.train(program, rows, valid=False, epochs=1, verbose=False)
    assert run.model.layers[0].get_config()["regularizer"]["v"]["config"]["complex_axis"] == axis


def test_trials_leave_an_operator_as_they_found_it(facts):
    layers = [keras.Input((2, 16)), keras.layers.Flatten(), keras.layers.Dense(16)]
    net = keras.Sequential(layers)
    before, options = net.get_weights(), SMALL | {"epochs": 10, "negatives": 16, "verbose": False}
    job = TrainingJob.of("conve.pl", facts[60:], facts[:60], operators={"net": net}, **options)
    trials.chosen_by_trials(job)
    for weight, start in zip(net.get_weights(), before, strict=True):
        np.testing.assert_array_equal(weight, start)
