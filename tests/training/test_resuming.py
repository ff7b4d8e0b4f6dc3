"""Which changes let a run go on from its checkpoint, and which start it afresh."""

import keras
import numpy as np
import pandas as pd
import pytest
from interrupts import interrupt_round
from scipy import sparse

import keras_tprism as tp
from keras_tprism.training import runs
from keras_tprism.training.job import TrainingJob
from keras_tprism.training.loop import as_model

FACTS = pd.DataFrame(
    [(f"p{a}", "knows", f"p{(a + b) % 30}") for a in range(30) for b in (1, 2, 3, 4)]
)
pytestmark = pytest.mark.filterwarnings("ignore:The validation MRR")
SOURCE = """
:- set_index_range(i,2), set_index_range(j,2).
rel(S,R,O) :- question(S,R), tensor(c,[i,j]), tensor(e(O),[j]).
rel(S,_,O) :- near(S,O), tensor(w,[]).
question(S,R) :- operator(f), tensor(e(S),[i]), tensor(r(R),[i]), free([i]).
"""


def scaled(factor):
    return lambda x: x * factor


def network(activation="tanh"):
    inputs = keras.Input((2,))
    return keras.Model(inputs, keras.layers.Dense(2, activation)(inputs))


def frozen(value):
    layer = keras.layers.Dense(2, trainable=False)
    layer.build((None, 2))
    layer.kernel.assign(np.full((2, 2), value))
    return layer


def fingerprint(f=keras.ops.tanh, c=((1.0, 0), (0, 1)), near=("p1", "p2"), **settings):
    options = {"operators": {"f": f}, "tensors": {"c": sparse.csr_array(np.array(c))}}
    options |= {"facts": {"near": [near]}, "source": SOURCE, "verbose": False}
    job = TrainingJob.of(None, FACTS, False, **options, **settings)
    return job.fingerprint(as_model(job.layer()).layers[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "make", "one", "other"),
    [
        ("f", keras.layers.Activation, "tanh", "relu"),
        ("f", network, "tanh", "relu"),
        ("f", frozen, 1.0, 2.0),
        ("f", scaled, 2, 3),
        ("c", np.array, [[1.0, 0], [0, 1]], [[0, 1.0], [1, 0]]),
        ("near", tuple, ["p1", "p2"], ["p2", "p1"]),
    ],
)
@pytest.mark.filterwarnings("ignore:The object being serialized includes a `lambda`")
def test_a_run_is_known_by_all_that_its_scores_depend_on(name, make, one, other):
    first, again, changed = (fingerprint(**{name: make(x)}) for x in (one, one, other))
    assert first == again != changed


def interrupted_then_resumed(monkeypatch, first, then, **options):
    options |= {"index_ranges": {"i": 4}, "verbose": False}
    with monkeypatch.context() as patch:
        interrupt_round(patch, 2)
        part = tp.train("distmult.pl", FACTS[::2], FACTS[1::2], **first, **options)
    assert part.stopped == "interrupted"
    rest = tp.train("distmult.pl", FACTS[::2], FACTS[1::2], **then, **options)
    assert rest.history[:1].equals(part.history)
    return rest


@pytest.mark.slow
def test_a_run_of_steps_may_be_resumed_with_more(tmp_path, monkeypatch):
    run = interrupted_then_resumed(
        monkeypatch, {"steps": 10}, {"steps": 20}, checkpoint=tmp_path / "run"
    )
    assert run.history.step.tolist() == [2, 6, 10, 14, 18, 20]


def test_a_run_keeps_what_its_trials_chose_if_it_becomes_too_short_for_any(tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "chosen_by_trials", lambda _: {"regularization": 0.0123})
    run = interrupted_then_resumed(
        monkeypatch, {"epochs": 50}, {"epochs": 9}, checkpoint=tmp_path / "run"
    )
    assert run.settings.regularization == 0.0123
