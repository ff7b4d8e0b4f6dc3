"""The example of a Bayesian network, against NumPy."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import opt_einsum
import pandas as pd
import pytest

EXAMPLE = Path(__file__).resolve().parents[2] / "examples" / "alarm.py"


@pytest.mark.slow
def test_each_patient_gets_the_posterior_of_their_own_findings(shared_data):
    alarm = SimpleNamespace(**runpy.run_path(str(EXAMPLE)))
    network, rng = alarm.read(alarm.find(shared_data)), np.random.default_rng(0)
    assert (len(network), network["CVP"].table[2].tolist()) == (37, [0.01, 0.29, 0.7])
    patients = pd.DataFrame(
        {x: rng.choice([*network[x].states, None, None], 4) for x in alarm.FINDINGS}
    )
    found = alarm.posteriors(alarm.model_of(network), patients, ["INTUBATION"])
    tables = [x for name, node in network.items() for x in (node.table, [*node.parents, name])]
    for n, patient in patients.iterrows():
        seen = [(np.equal(network[x].states, y) * 1.0, [x]) for x, y in patient.dropna().items()]
        joint = opt_einsum.contract(*tables, *(x for pair in seen for x in pair), ["INTUBATION"])
        np.testing.assert_allclose(found.loc[n], joint / joint.sum(), atol=1e-6)
