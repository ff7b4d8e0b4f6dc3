"""Bundled programs under XLA and on the other backends."""

import warnings

import bundled_programs
import keras
import numpy as np
import pytest
from bundled_programs import BACKENDS, NAMES

import keras_tprism as tp

DYNAMIC = {
    *(
        "complex_rules",
        "path_rules",
        "paths",
        "paths_complex",
        "graph_convolution",
        "transitive_closure",
    ),
    *("grammar", "hmm", "many_digit_addition", "markov_chain"),
    *("gcn", "gat", "rgcn", "gin"),
}
QUICK = {"distmult", "graph_convolution", "mlp"}


@pytest.mark.parametrize(
    "name", [x if x in QUICK else pytest.param(x, marks=pytest.mark.slow) for x in NAMES]
)
def test_a_step_compiles_with_xla_or_the_layer_declares_that_it_cannot(name):
    layers, inputs, labels = bundled_programs.case(name)
    model = keras.Sequential(layers)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Model doesn't support `jit_compile=True`")
        loss = None if labels is None else "mse"
        model.compile(tp.optimizers.LazyAdam(), loss, jit_compile=True)
    assert model.jit_compile == layers[0].supports_jit == (name not in DYNAMIC)
    if model.jit_compile or name in QUICK:  # The next test trains every program without XLA.
        assert np.isfinite(model.fit(inputs, labels, verbose=0).history["loss"]).all()


@pytest.mark.slow
def test_each_backend_trains_and_opens_the_files_of_the_others(tmp_path, run_on):
    others = BACKENDS[1:]
    if not others:
        pytest.skip("needs JAX or PyTorch")
    for name in NAMES:
        bundled_programs.exchange(tmp_path, name)
    for earlier, backend in enumerate(others, 1):
        opened = run_on(backend, bundled_programs.__file__, tmp_path, *NAMES)
        assert int(opened) == len(NAMES) - 1 + earlier
    for name in NAMES:
        opened = bundled_programs.check_others(tmp_path, name)
        assert opened == (len(others) if name == "distmult" else 1)
