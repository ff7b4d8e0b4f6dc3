"""The models that a release saved still open, answer, train and export as they did."""

import json
import os
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pytest
import release_probes as probes

import keras_tprism as tp

FRESH_PROCESS = """
import json, pickle, subprocess, sys
import keras, keras_tprism
subprocess.Popen = None  # No child, so no Prolog.

def opened(path):
    if path.endswith(".keras"):
        return keras.saving.load_model(path)
    with open(path, "rb") as file:
        return pickle.load(file)

print(json.dumps([opened(path).layers[0].roles for path in sys.argv[1:]]))
"""


def files(name, having=None):
    found = [
        pytest.param(probes.FIXTURES / release / file, case, id=f"{release}/{file}")
        for release, file, case in probes.each(name)
        if having is None or case[having]
    ]
    return pytest.mark.parametrize(("path", "case"), found)


def assert_close(found, expected, where="", tolerance=1e-5):
    """Compares arrays, or dicts of them, in which further keys are allowed."""
    if isinstance(expected, dict):
        assert set(expected) <= set(found), where
        for key, value in expected.items():
            assert_close(found[key], value, f"{where} {key}", tolerance)
    elif np.asarray(expected).dtype.kind == "U":
        assert found == expected, where
    else:
        assert np.shape(found) == np.shape(expected), where
        np.testing.assert_allclose(found, expected, tolerance, tolerance, err_msg=where)


@pytest.fixture
def no_prolog():
    with probes.without_prolog():
        with pytest.raises(probes.PrologWanted):
            tp.TPrismLayer("distmult.pl")
        yield


@pytest.mark.slow
def test_a_fresh_process_opens_every_file_without_prolog():
    """Importing the package must be enough for Keras to find each class that a file names."""
    cases = {probes.FIXTURES / x / file: case for x, file, case in probes.each("models.json")}
    printed = subprocess.run(
        [sys.executable, "-c", FRESH_PROCESS, *cases],
        cwd=Path(tp.__file__).parents[1],
        env={**os.environ, "PATH": ""},
        stdout=subprocess.PIPE,
        check=True,
    ).stdout
    assert [list(x) for x in json.loads(printed)] == [list(x["roles"]) for x in cases.values()]


@files("models.json")
def test_outputs_and_metrics_are_the_same(path, case, no_prolog):
    model = probes.opened(path, tp.load_model)
    assert_close(probes.outputs(model, case["encoded"]), case["outputs"], "the recorded ids")
    again = probes.encoded(model, case["rows"])
    assert_close(probes.outputs(model, again), case["outputs"], "the rows, encoded again")
    if case["metrics"]:
        assert_close(probes.metrics(model, case), case["metrics"])


@files("models.json")
def test_training_resumes_to_the_same_weights(path, case, no_prolog):
    model = probes.opened(path)
    assert_close(probes.weights(model, case), case["weights"], "as saved:", 1e-7)
    assert type(model.optimizer).__name__ == case["optimizer"]
    state = zip(probes.optimizer_state(model), case["optimizer_state"], strict=True)
    for number, (found, expected) in enumerate(state):
        assert_close(found, expected, f"the optimizer's variable {number}", 1e-7)
    assert_close(probes.train(model, case), case["losses"], "the losses", 1e-4)
    assert_close(probes.weights(model, case), case["resumed_weights"], "resumed:", 1e-4)


@files("models.json", having="unseen")
def test_new_goals_are_searched_in_the_stored_program(path, case):
    model = probes.opened(path)
    ids = probes.encoded(model, case["unseen"])
    assert_close(probes.outputs(model, ids), case["unseen_outputs"])
    assert_close(probes.outputs(model, case["encoded"]), case["outputs"], "the recorded ids")


@files("export.json")
def test_exported_endpoints_are_the_same(path, case, tmp_path):
    found = probes.endpoints(keras.saving.load_model(path), tmp_path / "served", case["calls"])
    assert set(case["endpoints"]) <= set(found)
    for name, old in case["endpoints"].items():
        assert found[name]["inputs"] == old["inputs"], name
        assert {x: found[name]["outputs"].get(x) for x in old["outputs"]} == old["outputs"], name
        assert_close(found[name], {x: old[x] for x in old if x.startswith("by_")}, name)
