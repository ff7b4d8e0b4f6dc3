"""`tp.train`: its choices, its stopping, and what it does on faults."""

import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from interrupts import interrupt_round

import keras_tprism as tp
from keras_tprism.training import checkpoint, doubts, job, loop
from keras_tprism.training.layer_factory import LayerFactory
from keras_tprism.training.settings import Settings

# Each of 60 people knows the five others of their family, and follows those of the next.
FACTS = pd.DataFrame(
    [
        (f"p{a}", relation, f"p{b}")
        for a in range(60)
        for b in range(60)
        for step, relation in enumerate(["knows", "follows"])
        if a != b and b // 6 == (a // 6 + step) % 10
    ],
    columns=["subject", "relation", "object"],
)
SMALL = {"index_ranges": {"i": 16}, "verbose": False}
DISTANCE = """
:- set_index_range(d,16).
near(A,How,B) :- operator(neg), operator(l1_norm), gap(A,How,B).
gap(A,How,_) :- tensor(place(A),[d]), tensor(move(How),[d,e]).
gap(_,_,B) :- scalar(-1), tensor(place(B),[e]).
"""
RULES = """
rel(S,R,O) :- edge(S,A,X), edge(X,B,O), tensor(w(R,A,B),[]).
rel(S,R,O) :- edge(S,A,O), tensor(direct(R,A),[]).
rel(_,_,_) :- scalar(0).
"""


def a_second_a_call(monkeypatch, compiling=0):
    """A clock that only steps move, and the rate of each call of them."""
    clock, rates, real = [0.0], [], loop.Loop._after_steps

    def after_steps(self, *arguments):
        clock[0] += 1 if rates else 1 + compiling
        rates.append(float(self._model.optimizer.learning_rate))
        real(self, *arguments)

    for module in (loop, job):
        monkeypatch.setattr(module, "time", SimpleNamespace(monotonic=lambda: clock[0]))
    monkeypatch.setattr(loop.Loop, "_after_steps", after_steps)
    return clock, rates


def test_without_a_refit_a_run_stops_early_and_keeps_its_best_weights():
    facts = FACTS.sample(frac=0.6, random_state=0).set_axis([7] * 396)
    run = tp.train("complex.pl", facts, refit=False, patience=1, **SMALL)
    assert (len(run.train), len(run.valid)) == (376, 20)
    assert run.train.merge(run.valid).empty
    assert run.stopped == "converged"
    assert run.history.val_mrr.iloc[-1] < run.best["val_mrr"] == run.history.val_mrr.max()
    assert tp.evaluate(run.model, run.valid, run.train)["mrr"] == pytest.approx(run.best["val_mrr"])
    assert run.best["val_mrr"] > 0.2


def test_the_held_out_rows_are_learned_in_the_last_epochs(capsys):
    random = np.random.default_rng(0)  # Nothing but its own row tells of a random fact.
    facts = pd.DataFrame(random.integers([60, 3, 60], size=(400, 3))).drop_duplicates()
    settings = {"epochs": 50, "regularization": 0.001}
    run = tp.train("complex.pl", facts, index_ranges={"i": 32}, **settings)
    assert "Training on the held-out rows too." in capsys.readouterr().err
    assert run.best["val_mrr"] == run.history.val_mrr.max() < 0.3
    assert run.best["epoch"] == run.history.epoch.iloc[-1]
    assert tp.evaluate(run.model, run.valid, run.train)["mrr"] > 0.8


@pytest.mark.slow
@pytest.mark.parametrize(("patience", "turns_at"), [(2, 40), (1000, 60)])
def test_the_refit_of_an_overfitted_run_is_short_and_starts_from_the_best(
    monkeypatch, patience, turns_at
):
    mrrs, starts, real = iter([0.6, 0.7, 0.6, 0.5, 0.5, 0.5]), {}, loop.Loop._steps

    def steps(self, plan):
        starts[plan.first] = self._snapshot()
        return real(self, plan)

    def validated(*_):
        return dict.fromkeys(["mrr", "hits@1", "hits@3", "hits@10"], next(mrrs))

    monkeypatch.setattr(loop.Loop, "_steps", steps)
    monkeypatch.setattr(loop.Loop, "_validated", validated)
    run = tp.train("distmult.pl", FACTS, epochs=100, patience=patience, batch_size=64, **SMALL)
    assert run.history.dropna().epoch.iloc[-1] == turns_at and run.settings.refit
    assert run.best["epoch"] == turns_at + 14  # Two thirds of the 20 epochs behind the best.
    np.testing.assert_equal(starts[turns_at], starts[20])
    assert not np.array_equal(starts[30][0], starts[20][0])


@pytest.mark.parametrize(("budget", "seconds"), [({}, 29.1), ({"started": -10}, 19.1)])
def test_a_run_fits_itself_into_its_minutes(monkeypatch, budget, seconds):
    clock, rates = a_second_a_call(monkeypatch)  # Of the 30 seconds, 3% are for saving.
    run = tp.train("distmult.pl", FACTS, minutes=0.5, epochs=1000, patience=1000, **budget, **SMALL)
    assert run.stopped == "minutes"
    assert abs(clock[0] - seconds) <= 1.1
    gone = np.maximum(np.arange(len(rates)) - 1, 0) / (seconds - 1)  # The first steps compile.
    np.testing.assert_allclose(rates, run.settings.learning_rate * (1 - gone), rtol=1e-4, atol=0.01)
    assert np.isnan(run.history.val_mrr.iloc[-1])


def test_what_compiling_leaves_of_a_budget_is_a_whole_run(monkeypatch):
    _, rates = a_second_a_call(monkeypatch, compiling=19)
    run = tp.train("distmult.pl", FACTS, minutes=0.5, epochs=1000, patience=1000, **SMALL)
    assert rates[1] == pytest.approx(run.settings.learning_rate, rel=0.01)
    assert run.history.epoch.iloc[0] > run.history.epoch.iloc[-1] / 2 and run.settings.refit


def test_a_run_that_never_reaches_its_refit_does_not_claim_one(monkeypatch):
    a_second_a_call(monkeypatch, compiling=60)
    with pytest.warns(UserWarning, match="Setting up took most"):
        run = tp.train("distmult.pl", FACTS, minutes=0.5, **SMALL)
    assert len(run.history) == 1 and not run.settings.refit


@pytest.mark.parametrize(
    ("program", "facts", "options"),
    [
        (None, FACTS, {"source": DISTANCE, "verbose": False}),
        pytest.param(
            None,
            FACTS,
            {"source": RULES, "triples_as": "edge", "verbose": False},
            marks=pytest.mark.slow,
        ),
        ("distmult_all.pl", FACTS.query("relation == 'knows'"), SMALL),
        pytest.param(
            "tcomplex.pl",
            FACTS.assign(year=lambda f: f.relation.str.len()),
            SMALL,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["distance", "rules", "label", "four columns"],
)
def test_other_kinds_of_program_learn(program, facts, options):
    assert tp.train(program, facts, epochs=10, **options).best["val_mrr"] > 0.35


def test_a_product_of_four_rows_learns_a_sparse_graph_without_trials():
    source = """
    rel(S,R,O) :- tensor(h(S),[i]), tensor(r(R),[i]), tensor(g(R),[i]), tensor(t(O),[i]).
    """
    facts = pd.DataFrame([(s, r, (s + r + 1) % 100) for s in range(100) for r in range(2)])
    run = tp.train(None, facts, False, source=source, epochs=40, **SMALL)
    assert tp.evaluate(run.model, facts)["mrr"] > 0.9


def test_settings_follow_the_plan_and_the_graph():
    def chosen(source, candidates):
        profile = LayerFactory(None, None, {"source": source}, {}).profile(FACTS)
        return Settings.choose(profile, 100_000, candidates)

    product = ":- set_index_range(d,256).\np(A,B,C) :- tensor(x(A),[d]), tensor(y(B),[d]), "
    product += "tensor(x(C),[d])."
    assert chosen(product, 1500).negatives == 1500
    sparse, dense = chosen(product, 50_000), chosen(product, 5000)
    assert (sparse.negatives, sparse.in_group) == (1024, 0)
    assert (dense.negatives, dense.in_group) == (512, 2)
    assert chosen(DISTANCE.replace("16", "256"), 50_000).negatives < 256


def test_an_interrupted_run_keeps_its_best_and_resumes_to_the_same_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_WORK_TO_WRITING", 0)
    path, options = tmp_path / "m.keras", {"epochs": 20, "negatives": 8, "batch_size": 32, **SMALL}
    whole = tp.train("distmult.pl", FACTS, False, **options)

    with monkeypatch.context() as patch:
        interrupt_round(patch, 3)
        part = tp.train("distmult.pl", FACTS, False, output=path, **options)
    assert (part.stopped, len(part.history)) == ("interrupted", 2)
    with np.load(f"{path}.checkpoint") as saved:
        np.testing.assert_array_equal(tp.load_model(path).get_weights()[0], saved["best_0"])

    resumed = tp.train("distmult.pl", FACTS, False, output=path, **options)
    assert resumed.history[:2].equals(part.history)
    np.testing.assert_allclose(resumed.model.get_weights()[0], whole.model.get_weights()[0], 1e-5)
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_a_checkpoint_of_other_data_is_not_resumed(tmp_path, monkeypatch):
    interrupt_round(monkeypatch, 2)
    options = {"checkpoint": tmp_path / "state", **SMALL}
    tp.train("distmult.pl", FACTS, False, **options)
    with pytest.warns(UserWarning, match="another program, data, settings or backend"):
        tp.train("distmult.pl", FACTS[1:], False, **options)
    (tmp_path / "state").write_bytes((tmp_path / "state").read_bytes()[:-99])
    with pytest.raises(tp.TPrismError, match="state is damaged"):
        tp.train("distmult.pl", FACTS, False, **options)


def test_an_interrupt_before_any_validation_leaves_the_earlier_model(tmp_path, monkeypatch):
    (path := tmp_path / "m.keras").write_text("earlier")
    interrupt_round(monkeypatch, 1)
    with pytest.raises(KeyboardInterrupt):
        tp.train("distmult.pl", FACTS, output=path, **SMALL)
    assert path.read_text() == "earlier"


def test_a_nan_loss_stops_training_and_leaves_the_earlier_model(tmp_path):
    (path := tmp_path / "m.keras").write_text("earlier")
    with pytest.raises(tp.TPrismError, match=r"loss became NaN.*learning_rate"):
        tp.train("distmult.pl", FACTS, output=path, learning_rate=1e30, **SMALL)
    assert path.read_text() == "earlier"


@pytest.mark.parametrize(
    ("program", "options", "message"),
    [
        ("distmult.pl", {"epochs": 0}, "epochs"),
        ("distmult.pl", {"learning_rate": float("nan")}, "learning_rate"),
        ("distmult.pl", {"started": 1.8e9}, "`started` must be an earlier time.monotonic"),
        ("distmult.pl", {"minutes": 0}, "`minutes` must be a positive number"),
        ("transe.pl", {"predict_relation": True}, "sum of products"),
        ("distmult.pl", {"output": "model.h5"}, r"end in \.keras"),
        ("distmult.pl", {"output": "no/such/m.keras"}, "not a writable folder"),
        ("mlp.pl", {}, "no dense input"),
    ],
)
def test_mistakes_are_refused_before_training(program, options, message):
    with pytest.raises((ValueError, tp.TPrismError), match=message):
        tp.train(program, FACTS, **options)


def test_a_misspelt_or_misplaced_argument_is_named():
    with pytest.raises(ValueError, match=r"no argument `epoch`. Did you mean `epochs`\?"):
        tp.train("distmult.pl", FACTS, epoch=3)
    with pytest.raises(ValueError, match=r"`regulariser`. Did you mean `regularizer`"):
        tp.train("distmult.pl", FACTS, regulariser="l2")
    with pytest.raises(ValueError, match=r"`ouput`. Did you mean `output`"):
        tp.train("distmult.pl", FACTS, ouput="model.keras")
    with pytest.raises(ValueError, match=r"`optimizer`. Its settings are .*learning_rate"):
        tp.train("distmult.pl", FACTS, optimizer="adam")
    with pytest.raises(ValueError, match=r"`program` must be a path.* Received: DataFrame"):
        tp.train(FACTS, "distmult.pl")


def test_settings_that_the_layers_arguments_replace_are_reported_as_used(capsys):
    own = {
        "loss": tp.losses.SampledSoftmax(7, ["O", "R"], reflexive=2),
        "regularizer": tp.regularizers.N3(0.05),
        "initializer": "glorot_uniform",
    }
    with pytest.warns(UserWarning, match="`regularization` has no effect beside `regularizer`"):
        run = tp.train("distmult.pl", FACTS, epochs=1, regularization=0.5, **own)
    used, said = run.settings, capsys.readouterr().err
    assert (used.regularization, used.deviation) == (None, None)
    assert (used.negatives, used.in_group, used.reflexive, used.predict_relation) == (7, 0, 2, True)
    assert "negatives 7," in said and "regularization" not in said and "deviation" not in said


def test_an_empty_cell_is_named_by_the_frames_own_labels():
    facts = FACTS.set_axis(FACTS.index + 1000)
    facts.loc[1007, "object"] = None
    with pytest.raises(tp.DataError, match="Row 1007, column 'object'"):
        tp.train("distmult.pl", facts)


def doubts_of(facts, valid=None, program="distmult.pl", **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        job.TrainingJob.of(program, facts, valid, **options)
    return " ".join(str(x.message) for x in caught if x.category is UserWarning)


@pytest.mark.parametrize("order", [[0, 2, 1], [1, 0, 2]])
def test_a_relation_in_another_column_is_doubted(order):
    moved = FACTS.iloc[:, order]
    assert f"pass frame.iloc[:, {order}]" in doubts_of(moved.set_axis(list("abc"), axis=1))
    assert not doubts_of(moved) and not doubts_of(moved.set_axis(list("SRO"), axis=1))
    assert not doubts_of(FACTS.set_axis(list("abc"), axis=1))
    apart = "p(A,B,C) :- tensor(a(A),[]), tensor(b(B),[]), tensor(c(C),[])."
    numbers = moved.apply(lambda x: pd.factorize(x)[0]).set_axis(list("xyz"), axis=1)
    assert not doubts_of(numbers, program=None, source=apart)


def test_validation_rows_that_are_trained_on_are_doubted():
    assert "50% of the validation rows are training rows" in doubts_of(FACTS[20:], FACTS[:40])
    assert not doubts_of(FACTS[20:], FACTS[:21])


def test_jax_is_advised_against_only_for_joins(monkeypatch):
    jax = SimpleNamespace(backend=SimpleNamespace(backend=lambda: "jax"))
    monkeypatch.setattr(doubts, "keras", jax)
    assert "Set KERAS_BACKEND" in doubts_of(FACTS, program=None, source=RULES)
    assert not doubts_of(FACTS)


def test_a_files_name_in_place_of_its_rows_is_shown():
    with pytest.raises(tp.DataError, match=r"read a file with .* Received: 'valid.tsv'"):
        tp.train("distmult.pl", FACTS, "valid.tsv")


def test_further_symbols_may_come_in_a_stream():
    more = iter([pd.DataFrame([[name, "knows", "p0"]]) for name in ("ann", "bob")])
    run = tp.train("distmult.pl", FACTS, vocabulary=more, epochs=1, **SMALL)
    assert {"ann", "bob"} < set(run.model.layers[0].symbols("S"))


def test_cells_that_are_lists():
    def trained(name):
        facts = FACTS.assign(subject=FACTS["subject"].map(name), object=FACTS["object"].map(name))
        return tp.train("distmult.pl", facts, epochs=2, **SMALL)

    lists, tuples = trained(lambda x: [x, [1]]), trained(lambda x: (x, (1,)))
    assert len(lists.valid) == len(tuples.valid) > 0
    np.testing.assert_array_equal(lists.model.get_weights()[0], tuples.model.get_weights()[0])


@pytest.mark.parametrize("valid", [None, False, FACTS[:20]], ids=["held", "none", "given"])
def test_a_cell_that_is_no_symbol_is_named(valid):
    facts = FACTS.astype(object).set_axis(FACTS.index + 1000)
    facts.at[1003, "object"] = {"p1"}
    with pytest.raises(tp.DataError, match=r"Row 1003, column 'object': \{'p1'\} is not text"):
        tp.train("distmult.pl", facts, valid, **SMALL)


def test_a_run_of_steps_announces_no_epochs(capsys):
    tp.train("distmult.pl", FACTS, steps=4, index_ranges={"i": 2})
    (line,) = (x for x in capsys.readouterr().err.splitlines() if "batch_size" in x)
    assert "steps 4" in line and "epochs" not in line
