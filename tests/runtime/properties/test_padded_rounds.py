"""On JAX a training step is padded to a few sizes and compiled, which changes no number."""

import os
from functools import partial
from unittest import mock

import pytest
import random_programs as families
from layer_checks import assert_agrees
from random_cases import LONE_VARIABLES, drawn

from keras_tprism.runtime.backend import xp

pytestmark = LONE_VARIABLES

FAMILIES = [families.numbers, families.lists]


def check(seed):
    """Returns how many evaluations were padded."""
    family = partial(FAMILIES[seed % 2], keys=(0, 0) if seed % 3 else (1, 2))
    options = {"semiring": "log", "signed": False, "switches": 0.4} if seed % 4 > 1 else {}
    with drawn(family, seed, operators=0, constants=0, **options) as case:
        layer = case.layer()
        with mock.patch.object(xp, "fused", wraps=xp.fused) as spy:
            for rows in (case.rows, case.proved[:1] * 7):  # The second fits the first's sizes.
                assert_agrees(case, layer, rows, training=True)
    return spy.call_count


@pytest.mark.slow
def test_padding_changes_no_value_and_no_gradient(run_on):
    run_on("jax", __file__, JAX_ENABLE_X64="1")


if __name__ == "__main__":
    assert all(map(check, range(int(os.environ.get("TPRISM_SEEDS", 4)))))
