"""Gives entities with many facts back the lead that N3 takes from them."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np
import pandas as pd
from keras import ops

from keras_tprism.layer import TPrismLayer


class Popularity:
    """N3 leaves all rows about equally long, though an entity with many facts is a likelier answer.

    Their lengths are changed after training, which gains more than a bias in the loss does.

    Args:
        facts: The training rows.
        tables: The tables that may be changed.
    """

    def __init__(self, layer: TPrismLayer, facts: pd.DataFrame, tables: Collection[str]) -> None:
        program, rows = layer.program, layer.encode(facts)
        self._layer, self._ids = layer, dict[str, list[np.ndarray]]()
        for column in (0, 2):
            for table in program.tables_by(program.goal.columns[column]):
                if table.name in tables:
                    self._ids.setdefault(table.name, []).append(rows[:, column])

    def lengthen(self, power: float) -> None:
        """Multiplies each entity's rows by a power of one more than its number of facts.

        The factors' geometric mean is 1, so scores keep their scale.
        """
        for name, ids in self._ids.items():
            weight = self._layer.executable().store.weights[name]
            logs = np.log1p(np.bincount(np.concatenate(ids), minlength=weight.shape[0]))
            factors = np.exp(power * (logs - logs[logs > 0].mean())).astype(weight.dtype)
            weight.assign(ops.multiply(weight, factors.reshape(-1, *[1] * (weight.ndim - 1))))
