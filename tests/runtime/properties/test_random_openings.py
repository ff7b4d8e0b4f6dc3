"""An argument that is opened to many candidates gives the scores that each goal has alone."""

from functools import partial

import pytest
import random_programs as families
from opening_checks import assert_all_candidates, assert_sampled_candidates
from random_cases import LONE_VARIABLES, drawn, seeds

pytestmark = LONE_VARIABLES

FAMILIES = [
    partial(families.lookups, rank=0),
    families.distances,
    partial(families.rules_over_facts, rank=0),
    partial(families.numbers, rank=0, keys=(1, 2)),
    partial(families.cycles, rank=0),
    partial(families.lookups, rank=0),
    partial(families.paths, rank=0, keys=(1, 1)),
]


def scored(seed):
    family = FAMILIES[seed % len(FAMILIES)]
    semiring = "real" if family is FAMILIES[2] else ["real", "real", "real", "log", "max"][seed % 5]

    def fit(case):
        return semiring != "log" or (case.expected(case.every) > 0).all()

    return drawn(family, seed, fit=fit, semiring=semiring, signed=semiring == "real")


@pytest.mark.parametrize("seed", seeds(4))
def test_all_candidates(seed):
    with scored(seed) as case:
        assert_all_candidates(case, case.layer())


@pytest.mark.parametrize("seed", seeds(4))
def test_sampled_candidates(seed):
    with scored(seed) as case:
        assert_sampled_candidates(case, seed)
