"""Random programs have the values and gradients that a naive interpreter gives them."""

from functools import partial

import numpy as np
import pytest
import random_programs as families
from layer_checks import assert_agrees
from naive_interpreter import Interpreter
from program_syntax import Choice, Fact
from random_cases import LONE_VARIABLES, drawn, seeds
from scipy import sparse

pytestmark = LONE_VARIABLES

RECURSIVE = [families.numbers, families.lists, families.paths]
CYCLIC = [families.cycles, families.cyclic_paths]
EVERY = [families.lookups, *RECURSIVE, *CYCLIC]


def is_cyclic(case):
    return case.interpreter.cyclic


def uses(kind):
    return lambda case: any(isinstance(atom, kind) for atom in case.atoms)


@pytest.mark.parametrize("seed", seeds(4))
def test_lookup_programs(seed):
    with drawn(families.lookups, seed) as case:
        layer = case.layer()
        assert set(layer.roles.values()) == {"lookup"}
        assert_agrees(case, layer, traced=seed % 4 == 3)


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("family", RECURSIVE)
def test_recursive_programs(family, seed):
    with drawn(partial(family, keys=(0, 0) if seed % 2 else (1, 2)), seed) as case:
        assert_agrees(case, case.layer(), traced=seed % 3 == RECURSIVE.index(family))


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("family", CYCLIC)
def test_cycles_take_the_least_solution(family, seed):
    with drawn(family, seed, fit=is_cyclic, signed=seed % 2 == 1) as case:
        assert_agrees(case, case.layer(), traced=seed % 4 == 3)


@pytest.mark.parametrize("seed", seeds(1))
def test_goals_that_adapt_never_saw(seed):
    def seen(case):
        return [row for row in case.every if row[0] != case.rows[0][0]]

    def needs_no_new_weight(case):
        smaller = Interpreter(case.program, [("top", row) for row in seen(case)])
        same_atoms = {atom for atom, _ in smaller.atoms()} == set(case.atoms)
        return same_atoms and case.places(smaller) == case.places() and case.rows[0] in case.proved

    with drawn(RECURSIVE[seed % 3], seed, fit=needs_no_new_weight) as case:
        layer = case.layer(adapt=seen(case))
        assert_agrees(case, layer, seen(case)[:9])
        assert_agrees(case, layer)


@pytest.mark.parametrize("seed", seeds(1))
def test_dense_and_sparse_constants(seed):
    def has_sparse(case):
        return any(map(sparse.issparse, case.constants.values()))

    semiring = ["real", "log", "real", "max", "real"][seed % 5]
    options = {"semiring": semiring, "signed": semiring == "real", "constants": 0.7}
    with drawn(EVERY[seed % 6], seed, fit=has_sparse, onehots=0.3, **options) as case:
        assert_agrees(case, case.layer(), traced=seed % 4 == 3)


@pytest.mark.parametrize("seed", seeds(1))
def test_switches(seed):
    options = {"semiring": ["real", "log"][seed % 2], "signed": False, "switches": 0.4}
    with drawn(EVERY[(seed + 1) % 5], seed, fit=uses(Choice), **options) as case:
        assert_agrees(case, case.layer())


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize(
    ("semiring", "signed", "first"),
    [("log", True, 0), ("max", True, 0), ("max", False, 2), ("log_max", False, 3)],
)
def test_semirings(semiring, signed, first, seed):
    # Among negative proofs it would matter whether the zeros of a one-hot vector are proofs.
    best_of_signed = semiring == "max" and signed
    family = EVERY[(first + seed) % (4 if best_of_signed else 6)]
    options = {"semiring": semiring, "signed": signed, "onehots": 0 if best_of_signed else 0.2}
    with drawn(family, seed, operators=0.15, **options) as case:
        assert_agrees(case, case.layer(), traced=seed % 5 == 4)


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("fallback", [True, False])
def test_facts(fallback, seed):
    family = partial(families.rules_over_facts, fallback=fallback)
    with drawn(family, seed, fit=uses(Fact)) as case:
        layer = case.layer()
        assert "structural" not in layer.roles.values()
        assert_agrees(case, layer, traced=seed % 4 == 1)


@pytest.mark.parametrize("seed", seeds(1))
def test_a_row_does_not_see_its_own_fact_in_training(seed):
    def rows(case):
        return case.program.facts["fact"][:5] + case.rows[:2]

    def hidden(case, weights):
        values = []
        for row in rows(case):
            others = [fact for fact in case.program.facts["fact"] if fact != row]
            without = Interpreter(
                case.program, [("top", row)], case.program.facts | {"fact": others}
            )
            values.append(case.expected([row], weights, without))
        return np.concatenate(values)

    def matters(case):
        return not np.allclose(hidden(case, case.weights), case.expected(rows(case)))

    with drawn(families.rules_over_facts, seed, fit=matters) as case:
        layer = case.layer(hide="fact")
        assert_agrees(case, layer, rows(case), expected=partial(hidden, case), training=True)
        assert_agrees(case, layer, rows(case))
