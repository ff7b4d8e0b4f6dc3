"""The layer in hand-written loops of PyTorch and JAX. The backends run this file's functions."""

import sys
import warnings

import numpy as np
import pandas as pd
import pytest

import keras_tprism as tp

FACTS = pd.DataFrame([list("arb"), list("brc")])
FIRST_USES = {
    "set_tensor": lambda layer: layer.set_tensor("v", np.ones((3, 4))),
    "embeddings": lambda layer: layer.embeddings("v"),
    "query": lambda layer: layer.query("rel(a,r,b)"),
    "answers": lambda layer: layer.answers("rel(a,r,X)"),
    "plan": lambda layer: layer.plan(),
}


def new_layer():
    return tp.TPrismLayer("distmult.pl", index_ranges={"i": 4}).adapt(FACTS)


def assert_a_step_is_numpys(layer, module, parameters):
    import torch

    optimizer = torch.optim.SGD(parameters, 0.5)
    v, r = layer.get_tensor("v"), layer.get_tensor("r")
    module(torch.tensor(layer.encode(FACTS))).sum().backward()
    optimizer.step()
    expected = r - 0.5 * (v[0] * v[1] + v[1] * v[2])
    np.testing.assert_allclose(layer.get_tensor("r"), expected, atol=1e-6)


def on_torch():
    import torch

    for name, use in FIRST_USES.items():
        use(layer := new_layer())
        outer = torch.nn.Sequential(layer)
        outer(torch.tensor(layer.encode(FACTS)))
        assert (3, 4) in [tuple(x.shape) for x in outer.state_dict().values()], name
        assert_a_step_is_numpys(layer, outer, outer.parameters())
    layer = new_layer()
    assert_a_step_is_numpys(layer, layer, list(layer.parameters()))

    source, module = "f(X) :- operator(net), tensor(v(X),[i]).", torch.nn.Linear(4, 2)
    options = {"source": source, "index_ranges": {"i": 4}, "operators": {"net": module}}
    with pytest.warns(UserWarning, match="TorchModuleWrapper"):
        tp.TPrismLayer(**options)
    module.requires_grad_(False)
    with warnings.catch_warnings(action="error", category=UserWarning):
        tp.TPrismLayer(**options)


def on_jax():
    import jax

    source = "values(b,[y,n]). values(a(_),[y,n]). n(B,A) :- msw(b,B), msw(a(B),A)."
    rows = pd.DataFrame([list("yy"), list("nn")])
    layer = tp.TPrismLayer(source=source).adapt(rows)
    ids = layer.encode(rows)
    assert layer(ids).shape == (2, 1)
    with pytest.raises(tp.TPrismError, match="supports_jit is False"):
        jax.jit(lambda x: layer(x))(ids)


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["jax", "torch"])
def test_in_a_loop_of_ones_own(backend, run_on):
    run_on(backend, __file__, backend)


if __name__ == "__main__":
    {"jax": on_jax, "torch": on_torch}[sys.argv[1]]()
