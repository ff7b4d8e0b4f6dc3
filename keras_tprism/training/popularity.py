"""Gives entities with many facts back the lead that N3 takes from them.

N3 leaves all rows about equally long, though an entity with many facts is a likelier answer. Their
lengths are changed after training, which gains more than a bias in the loss does.
"""

from __future__ import annotations

from collections.abc import Callable, Collection

import numpy as np
import pandas as pd
from keras import ops

from keras_tprism.layer import TPrismLayer


def lengthening(
    layer: TPrismLayer, facts: pd.DataFrame, tables: Collection[str], power: float
) -> Callable[[], None]:
    """A call that multiplies each entity's rows in `tables` by a power of one more than its number
    of `facts`. The factors' geometric mean is 1, so scores keep their scale."""
    program, rows, weights = layer.program, layer.encode(facts), layer.executable().store.weights
    columns = dict[str, list[int]]()
    for column in program.triple.ends:
        for table in program.tables_by(program.goal.columns[column]):
            if table.name in tables:
                columns.setdefault(table.name, []).append(column)
    factors = {
        name: _factors(rows[:, own], weights[name].shape[0], power) for name, own in columns.items()
    }

    def lengthen() -> None:
        for name, own in factors.items():
            weight = weights[name]
            by_row = own.astype(weight.dtype).reshape(-1, *[1] * (weight.ndim - 1))
            weight.assign(ops.multiply(weight, by_row))

    return lengthen


def _factors(ids: np.ndarray, count: int, power: float) -> np.ndarray:
    logs = np.log1p(np.bincount(ids.ravel(), minlength=count))
    return np.exp(power * (logs - logs[logs > 0].mean()))
