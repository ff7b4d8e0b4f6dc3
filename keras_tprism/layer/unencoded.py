"""Warns when integer symbols seem to reach the layer in place of their ids."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from keras_tprism.logic.vocabulary import Vocabulary
from keras_tprism.program import CompiledProgram
from keras_tprism.runtime.keras_internals import data_of_run, in_symbolic_scope

_CHECKED_ROWS = 4096


class EncodingWatch:
    """A symbol and an id look alike in a tensor, so this goes by how the rows came.

    Attributes:
        ids_exist: Whether `encode` has been called, or may have been before the layer was saved.
    """

    def __init__(self, ids_exist: bool) -> None:
        self.ids_exist, self._warned = ids_exist, False

    def check(self, program: CompiledProgram) -> None:
        """Warns once, during a call of the layer."""
        goal = program.goal
        slots = goal.slots("lookup", "label")
        columns = {goal.columns.index(slot): program.vocabulary(slot)[0] for slot in slots}
        columns = {n: symbols for n, symbols in columns.items() if symbols.misread_id is not None}
        if self._warned or not columns or in_symbolic_scope():
            return
        if self.ids_exist and not _are_symbols(data_of_run(), len(goal.columns), columns):
            return
        self._warned = True
        column, symbols = next(iter(columns.items()))
        number = symbols.misread_id or 0
        warnings.warn(
            f"These rows do not seem to come from layer.encode. The layer reads integers as ids, "
            f"so {number} in column {column} ({goal.variables[goal.columns[column]]}) stands for "
            f"the symbol {symbols.names(number + 1)[number]!r}. Pass layer.encode(frame).",
            stacklevel=2,
        )


def _are_symbols(data: object, width: int, columns: dict[int, Vocabulary]) -> bool:
    """Whether a model's data is not what `encode` returns, and reads as symbols."""
    if isinstance(data, list | tuple) and data:
        data = data[0]
    if not isinstance(data, np.ndarray | pd.DataFrame | pd.Series) or not len(data):
        return False
    rows = np.asarray(data[:_CHECKED_ROWS])
    rows = rows.reshape(len(rows), -1)
    if rows.shape[1] != width or (isinstance(data, np.ndarray) and rows.dtype == np.int32):
        return False
    return all((symbols.ids(rows[:, n].tolist()) >= 0).all() for n, symbols in columns.items())
