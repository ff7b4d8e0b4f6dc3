"""Stops training at a row whose probability is zero, and says which it is."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from keras import ops

from keras_tprism.errors import DataError
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.executable import Executable


def refuse_impossible(executable: Executable, table: Array | None, logarithms: Array) -> None:
    """Raises if a row of the encoded `table` has the logarithm of zero as its value."""
    possible = ops.reshape(ops.not_equal(logarithms, -math.inf), (-1,))
    rows = ops.zeros((1, 0)) if table is None else table
    xp.require_each(possible, partial(_error, executable), rows)


def _error(executable: Executable, position: int, table: np.ndarray) -> DataError:
    position %= len(table)  # The rows' inverses may follow them.
    goal = executable.program.goal_of(table[position])
    return DataError(
        f"The row {goal[:200]}, number {position} of its batch, has the probability zero, so the "
        "loss is infinite. Drop the row, or give it a proof with no factor of zero.",
        position,
        value=goal,
    )
