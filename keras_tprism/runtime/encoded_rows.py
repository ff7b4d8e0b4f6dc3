"""Reads what `encode` wrote, and refuses anything else."""

from __future__ import annotations

import math

import keras
import numpy as np
from keras import ops

from keras_tprism.equations.form import slot_axis
from keras_tprism.errors import DataError
from keras_tprism.logic.graph import EMPTY, Ints
from keras_tprism.program import CompiledProgram
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp

# The largest integer below which each float type holds them all.
_EXACT = {"bfloat16": 2**8, "float16": 2**11, "float32": 2**24, "float64": 2**53}


class EncodedRows:
    """The ids and goal codes that one program accepts."""

    def __init__(self, program: CompiledProgram) -> None:
        self._goal, self._bounds, self._largest_code = program.goal, program.layout.bounds, 0
        self._tables = list(map(xp.Table, self._index(program.codes)))

    def _index(self, codes: Ints) -> tuple[Ints, ...]:
        """The codes in order, and each one's goal. A last entry matches no code."""
        if not self._goal.slots("structural"):
            return ()
        order, self._largest_code = np.argsort(codes), int(codes.max())
        return np.append(codes[order], np.iinfo(np.int64).max), np.append(order, 0)

    def take_over(self, codes: Ints) -> None:
        """Accepts more goals, also in the steps traced so far."""
        for table, values in zip(self._tables, self._index(codes), strict=True):
            table.replace(values)

    def checked(self, table: Array) -> tuple[dict[int, Array], Array | None]:
        """The encoded columns by slot, and whether each row's ids are in range, unless all are.

        An id out of range is an error. Under XLA, which cannot raise one, it is read as 0, and
        the caller must spoil that row's results.
        """
        goal = self._goal
        dtype = ops.dtype(table)
        structural = [goal.roles[slot] == "structural" for slot in goal.columns]
        bounds = [self._bounds.get(slot_axis(slot), 2**31 - 1) for slot in goal.columns]
        counts = [
            self._largest_code + 1 if s else n for s, n in zip(structural, bounds, strict=True)
        ]
        if _EXACT.get(dtype, math.inf) < max(n for n in (*counts, 0) if n < 2**31 - 1):
            raise DataError(
                f"The ids reached the layer as {dtype}, which cannot hold them all exactly. "
                'Declare the input as keras.Input(shape, dtype="int32").'
            )
        ids, valid = {}, None
        if xp.is_concrete(table) and keras.backend.backend() != "tensorflow":
            lib, columns = np, list(ops.convert_to_numpy(table).T)  # Far quicker, op by op.
        else:
            lib, columns = ops, ops.unstack(table, len(goal.columns), axis=1)
        for n, (slot, column) in enumerate(zip(goal.columns, columns, strict=True)):
            count = counts[n]
            if structural[n]:
                known, goals = (table.array for table in self._tables)
                codes = -1 - xp.ints(column)
                places = xp.search(known, codes)
                inside, column = xp.take(known, places) == codes, xp.take(goals, places)
                cause = "is not a goal that this layer has encoded"
            else:
                least = EMPTY if slot in goal.summed else 0
                inside = lib.logical_and(column >= least, column < count)
                cause = f"is out of range: it must be a whole number from 0 to {count - 1}"
            if dtype in _EXACT:
                inside = lib.logical_and(inside, lib.equal(columns[n], lib.floor(columns[n])))
            _require_all(inside, columns[n], n, goal.variables[slot], cause)
            if lib is ops:
                column = ops.where(inside, column, ops.zeros_like(column))
                valid = inside if valid is None else ops.logical_and(valid, inside)
            ids[slot] = ops.cast(column, "int32")
        return ids, valid


def _require_all(inside: Array, ids: Array, column: int, name: str, cause: str) -> None:
    def error(what: str, row: int | None = None, value: float | None = None) -> DataError:
        cure = "Pass what layer.encode(frame) returns."
        return DataError(f"{what} in column {column} ({name}) {cause}. {cure}", row, column, value)

    if not xp.is_concrete(inside):
        signed = ops.cast(ids, "int64") if ops.dtype(ids).startswith("uint") else ids
        lowest = -ops.max(-signed)  # `min` of int64 has no GPU kernel.
        xp.require(ops.all(inside), error("An id"), lowest, ops.max(ids))
    elif not np.all(inside):
        row = int(np.argmin(inside))
        value = np.asarray(ids)[row].item()
        raise error(f"Row {row}: the id {value}", row, value)
