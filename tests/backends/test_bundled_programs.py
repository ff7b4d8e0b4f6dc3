"""Bundled programs under XLA and on the other backends.

`TPRISM_ALL_PROGRAMS=1` takes every program to every backend, and not just one of each kind.
"""

import importlib.util
import os
import subprocess
import sys
import warnings

import bundled_programs
import keras
import numpy as np
import pytest
from bundled_programs import NAMES

import keras_tprism as tp

DYNAMIC = {
    *("complex_rules", "path_rules", "graph_convolution", "transitive_closure"),
    *("grammar", "hmm", "many_digit_addition", "markov_chain"),
}
EXCHANGED = NAMES if os.environ.get("TPRISM_ALL_PROGRAMS") else ["distmult", "hmm"]


@pytest.mark.parametrize("name", NAMES)
def test_a_step_compiles_with_xla_or_the_layer_declares_that_it_cannot(name):
    layers, inputs, labels = bundled_programs.case(name)
    model = keras.Sequential(layers)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Model doesn't support `jit_compile=True`")
        loss = None if labels is None else "mse"
        model.compile(tp.optimizers.LazyAdam(), loss, jit_compile=True)
    assert model.jit_compile == layers[0].supports_jit == (name not in DYNAMIC)
    assert np.isfinite(model.fit(inputs, labels, verbose=0).history["loss"]).all()


def test_each_backend_trains_and_opens_the_files_of_the_others(tmp_path):
    others = list(filter(importlib.util.find_spec, ("jax", "torch")))
    if not others:
        pytest.skip("needs JAX or PyTorch")
    for name in EXCHANGED:
        bundled_programs.exchange(tmp_path, name)
    everything = bool(os.environ.get("TPRISM_ALL_PROGRAMS"))
    for n, backend in enumerate(others + others[:-1] * everything):
        command = [sys.executable, bundled_programs.__file__, tmp_path, *EXCHANGED]
        environment = {**os.environ, "KERAS_BACKEND": backend}
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr[-3000:]
        assert int(done.stdout) == min(n + 1, len(others)) * len(EXCHANGED)
    for name in EXCHANGED:
        assert bundled_programs.check_others(tmp_path, name) == len(others)
