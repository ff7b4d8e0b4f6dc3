"""`tp.train` on networks over facts, and on goals that add embeddings to one."""

import keras
import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp
from keras_tprism.training import checkpoint, loop, runs
from keras_tprism.training.parts import parts_of

WALKS = """
:- set_index_range(i,8), set_index_range(j,8).
walk(0,S,R,S) :- tensor(ask(R),[i]).
walk(L,S,R,Y) :- L > 0, K is L-1, walk(K,S,R,X), link(X,A,Y), tensor(go(L,A),[i]), free([i]).
seen(S,R,O) :- operator(rms_norm), walk(2,S,R,O).
near(S,R,O) :- seen(S,R,O), tensor(out,[i]).
"""
BOTH = f"""{WALKS}
holds(A,B,C) :- tensor(trust_walks,[]), near(A,B,C).
holds(A,B,C) :- tensor(trust_vectors,[]), alike(A,B,C).
alike(S,R,O) :- tensor(v(S),[j]), tensor(r(R),[j]), tensor(v(O),[j]).
"""


def families(prefix, count):
    """Only a chain of two facts tells who is whose grandparent."""
    rows = []
    for n in range(count):
        old, middle, young, friend = (f"{prefix}{n}{x}" for x in "abcd")
        rows += [(old, "parent", middle), (middle, "parent", young), (middle, "knows", friend)]
        rows += [(old, "grandparent", young)]
    return pd.DataFrame(rows, columns=["subject", "relation", "object"])


def trained(source=WALKS, valid=None, **options):
    options = {"steps": 100, "learning_rate": 0.05, "verbose": False, **options}
    return tp.train(None, families("x", 60), valid, source=source, **options)


def test_a_network_learns_a_rule_and_applies_it_to_new_entities(capsys):
    run = trained(verbose=True)
    said = capsys.readouterr().err
    assert "240 facts, 240 entities and 3 relations" in said
    assert "as link/3" in said
    assert "Device: CPU," in said or "Device: GPU" in said
    assert run.history.step.tolist() == [20, 40, 60, 80, 100]
    layer, other = run.model.layers[0], families("y", 9)
    assert len(run.train) < 240 == len(layer.program.source.facts["link"].codes) / 2
    asked = other.relation == "grandparent"
    layer.set_facts("link", other[~asked])
    assert tp.evaluate(run.model, other[asked])["mrr"] == 1


def test_the_steps_follow_the_epochs_and_the_batch():
    run = trained(valid=False, steps=None, epochs=1, batch_size=48)
    assert (run.settings.steps, run.history.epoch.iloc[-1]) == (5, 1)


@pytest.mark.slow
def test_an_interrupted_schedule_resumes_where_it_was(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_WORK_TO_WRITING", 0)
    options = {"valid": False, "steps": 10, "checkpoint": tmp_path / "run"}
    whole, next_round = trained(**options), loop.Loop._round

    def interrupted(self):
        if len(self.state.history) == 2:
            raise KeyboardInterrupt
        return next_round(self)

    with monkeypatch.context() as patch:
        patch.setattr(loop.Loop, "_round", interrupted)
        assert trained(**options).stopped == "interrupted"
    for a, b in zip(trained(**options).model.get_weights(), whole.model.get_weights(), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-5)


def test_two_undefined_predicates_are_an_error_that_names_the_first():
    source = "rel(S,R,O) :- one(S,R,X), two(X,R,O), tensor(w(R),[])."
    with pytest.raises(tp.ProgramError, match="unknown predicate one/3"):
        trained(source)


@pytest.mark.slow
def test_embeddings_and_a_network_are_trained_apart_and_then_weighed(tmp_path, monkeypatch):
    parts, run_one = [], runs.run
    monkeypatch.setattr(runs, "run", lambda *x: parts.append(run_one(*x)) or parts[-1])
    run = trained(BOTH, epochs=3, output=tmp_path / "m.keras")
    assert [x.layer.goal for x in parts] == ["near(A,B,C)", "alike(A,B,C)"]
    assert run.history.part.unique().tolist() == [1, 2]
    assert [path.name for path in tmp_path.iterdir()] == ["m.keras"]
    layer = keras.saving.load_model(tmp_path / "m.keras").layers[0]
    shares = [layer.get_tensor(name) for name in ("trust_walks", "trust_vectors")]
    assert shares[0] > 0.6
    assert all(weight.trainable for weight in run.model.weights)
    parts[0].layer.set_facts("link", families("x", 60))
    values = [x(x.encode(run.valid)) for x in (layer, parts[0].layer, parts[1].layer)]
    np.testing.assert_allclose(values[0], shares[0] * values[1] + shares[1] * values[2], atol=1e-4)


@pytest.mark.parametrize(
    ("old", "new"),
    [("r(R),[j]), ", "r(R),[j]), tensor(ask(R),[j]), "), ("alike(A,B,C).", "alike(C,B,A).")],
    ids=["a shared weight", "other arguments"],
)
def test_models_that_are_not_independent_are_trained_together(old, new):
    layer = tp.TPrismLayer(source=BOTH.replace(old, new), facts={"link": families("x", 2)})
    assert parts_of(layer.program) == []


def test_a_forgotten_side_table_is_named_and_not_the_training_rows():
    source = "rel(S,R,O) :- link(S,_,O), \\+ banned(O), tensor(w(R),[])."
    with pytest.raises(tp.ProgramError, match="unknown predicate banned/1"):
        trained(source)


@pytest.mark.parametrize(("refit", "count"), [(None, 240), (False, 228)])
def test_held_out_rows_join_the_facts_unless_a_refit_is_refused(refit, count):
    run = trained(steps=5, refit=refit)
    assert (len(run.train), len(run.valid)) == (228, 12)
    assert len(run.model.layers[0].program.equations.facts["link"]) == 2 * count


def test_held_out_rows_join_the_facts_of_plain_rules_too():
    source = "rel(S,R,O) :- link(S,A,X), link(X,B,O), tensor(w(R,A,B),[])."
    other = [("x0a", "knows", "stranger")]
    run = trained(source, steps=None, epochs=1, vocabulary=pd.DataFrame(other))
    layer = run.model.layers[0]
    assert len(run.train) < 240 == len(layer.program.equations.facts["link"]) / 2
    assert "stranger" in layer.symbols("O")
