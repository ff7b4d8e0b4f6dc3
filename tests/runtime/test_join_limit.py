"""A hub is refused before its joins fill the memory, with an error that names the clause."""

import json
import subprocess
import sys
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp
from keras_tprism.errors import JoinTooLarge

SOURCE = """
p(X) :- edge(X,Y), q(Y).
q(Y) :- edge(Y,Z), tensor(v(Z),[i]).
"""
REFUSAL = r"line 3: the joins of q\(Y\) give over 100 instances.*top/3.*smaller batch"


@pytest.fixture
def layer():
    """The node 0 leads to a hub, and the node 2 to a leaf with one edge."""
    edges = pd.DataFrame([(0, 1), (2, 3), (3, 4), *((1, n) for n in range(5, 1000))])
    limits = tp.Limits(join_size=800)
    made = tp.TPrismLayer(
        source=SOURCE, facts={"edge": edges}, index_ranges={"i": 8}, limits=limits
    )
    return made.adapt(np.array([0, 2]))


def test_a_call_is_refused_only_at_the_hub(layer):
    assert layer(layer.encode(np.array([2]))).shape == (1, 8)
    with pytest.raises(JoinTooLarge, match=REFUSAL):
        layer(layer.encode(np.array([0])))


def test_a_traced_step_is_refused_only_at_the_hub(layer):
    model = keras.Sequential([layer])
    model.compile("sgd", "mse")
    model.fit(layer.encode(np.array([2])), np.ones((1, 8)), verbose=0)
    with pytest.raises(Exception, match=REFUSAL):  # TensorFlow raises an error of its own.
        model.fit(layer.encode(np.array([0])), np.ones((1, 8)), verbose=0)


@pytest.mark.skipif(sys.platform != "linux", reason="caps memory with RLIMIT_DATA")
@pytest.mark.slow
def test_a_hub_of_a_million_edges_is_refused_under_a_cap_on_memory():
    script = Path(__file__).parents[2] / "benchmarks" / "networks.py"
    done = subprocess.run([sys.executable, script, "hub"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
    error = json.loads(done.stdout.splitlines()[-1])["error"]
    assert "paths.pl, line" in error and "top/3" in error
