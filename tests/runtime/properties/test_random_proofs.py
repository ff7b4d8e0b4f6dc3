"""`explain` gives the proofs that an enumeration finds best."""

import math

import numpy as np
import pytest
import random_programs as families
from layer_checks import assert_close
from program_syntax import compound
from random_cases import LONE_VARIABLES, drawn, seeds

pytestmark = LONE_VARIABLES

FAMILIES = [families.lists, families.lookups, families.cyclic_paths, families.numbers]
TOP = 4


@pytest.mark.parametrize("seed", seeds(2))
def test_best_proofs(seed):
    def best(case):
        """The first row's best proofs."""
        values = case.interpreter.proofs(case.weights, TOP, zeros=False)["top", case.rows[0]][1]
        return np.sort(values[~np.isnan(values)])[::-1][:TOP]

    def has_a_choice(case):
        return case.rows[0] in case.proved and len(best(case)) > 1

    # Round a cycle, negative proofs could come ever closer to zero.
    family = FAMILIES[seed % len(FAMILIES)]
    signed = family is not families.cyclic_paths and seed % 3 != 2
    with drawn(family, seed, fit=has_a_choice, signed=signed, operators=0.1) as case:
        layer, goal = case.layer(), compound("top", case.rows[0])
        proofs = layer.explain(goal, top=TOP)
        assert_close(np.array([proof.value for proof in proofs]), best(case))
        for proof in proofs:
            assert proof.steps[0].goal.replace(" ", "") == goal
            assert math.prod(step.factor for step in proof.steps) == pytest.approx(proof.value)
