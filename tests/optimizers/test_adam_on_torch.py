"""`LazyAdam` in PyTorch's fused kernel, against NumPy, in a process of its own."""

import itertools

import keras
import numpy as np
import pytest

from keras_tprism.optimizers import LazyAdam

TOLERANCES = {"float64": 1e-6, "float32": 1e-5, "float16": 0.01, "bfloat16": 0.08}
LOOKUPS = [[6, 0, 3, 3, 6], [4, 4, 4, 4, 4], [], [0, 1, 3, 4, 6], [6, 3, 1, 0, 0]]
BETA_1, BETA_2, EPSILON = 0.5, 0.75, 0.25  # Far enough from 1 and 0 for each to show.


def oracle(table, steps, amsgrad, decay):
    """The table and the optimizer's state, at a rate that starts at 0.5 and halves."""
    table = table.copy()
    first, second, largest = np.zeros((3, *table.shape))
    for t, (ids, values) in enumerate(steps, 1):
        rate = 0.5**t * np.sqrt(1 - BETA_2**t) / (1 - BETA_1**t)
        for row in set(ids):
            gradient = values[np.equal(ids, row)].sum(0)
            first[row] = BETA_1 * first[row] + (1 - BETA_1) * gradient
            second[row] = BETA_2 * second[row] + (1 - BETA_2) * gradient**2
            largest[row] = np.maximum(largest[row], second[row]) if amsgrad else second[row]
            table[row] *= 1 - 0.5**t * (decay or 0)
            table[row] -= rate * first[row] / (np.sqrt(largest[row]) + EPSILON)
    return [table, first, second, largest][: 4 if amsgrad else 3]


def check(dtype, row_shape, amsgrad, decay):
    import torch

    rng = np.random.default_rng(0)
    start = rng.normal(size=(7, *row_shape))
    # They shrink, so that the largest second moment is an earlier one. Their rows are strided.
    shape = row_shape[::-1]
    steps = [(ids, rng.normal(size=(*shape, len(ids))).T / 2**t) for t, ids in enumerate(LOOKUPS)]
    table = keras.Variable(start, dtype=dtype)
    rate = keras.optimizers.schedules.ExponentialDecay(0.5, 1, 0.5)
    optimizer = LazyAdam(rate, BETA_1, BETA_2, EPSILON, amsgrad, weight_decay=decay)
    for ids, values in steps:
        values = torch.from_numpy(values).to(table.value.dtype)
        gradient = torch.sparse_coo_tensor([ids], values, start.shape, check_invariants=True)
        with torch.no_grad():
            optimizer.apply([gradient], [table])
    found = [x.value.detach().double() for x in (table, *optimizer.variables) if x.ndim]
    expected, case = oracle(start, steps, amsgrad, decay), f"{dtype} {row_shape} {amsgrad} {decay}"
    np.testing.assert_allclose(found, expected, atol=TOLERANCES[dtype], err_msg=case)


@pytest.mark.slow
def test_the_table_and_its_state_match_numpy(run_on):
    run_on("torch", __file__)


if __name__ == "__main__":
    for each in itertools.product(TOLERANCES, [(), (36,), (2, 3)], [False, True], [None, 0.5]):
        check(*each)
