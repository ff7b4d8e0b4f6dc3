import itertools
import runpy
from pathlib import Path

import keras
import numpy as np
import pandas as pd
import pytest

from keras_tprism import TPrismLayer

EXAMPLE = Path(__file__).parents[2] / "examples" / "markov_chain.py"


def test_values_are_matrix_powers():
    matrix = np.random.default_rng(0).dirichlet(np.full(4, 0.5), 4)
    goals = list(itertools.product(range(4), (0, 1, 2, 3, 25), range(4)))
    frame = pd.DataFrame(goals)
    layer = TPrismLayer("markov_chain.pl", vocabularies={"From": 4}).adapt(frame)
    layer.set_tensor("logits", np.log(matrix))
    expected = [np.linalg.matrix_power(matrix, n)[start, end] for start, n, end in goals]
    np.testing.assert_allclose(np.ravel(layer(layer.encode(frame))), expected, rtol=1e-4)


@pytest.mark.slow
def test_training_recovers_the_transition_matrix():
    keras.utils.set_random_seed(0)
    example = runpy.run_path(str(EXAMPLE))
    layer = example["learn"](example["observe"](10_000, np.random.default_rng(1)))
    np.testing.assert_allclose(layer.query("transition"), example["TRUTH"], atol=0.04)
