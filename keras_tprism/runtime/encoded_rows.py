"""Reads what `encode` wrote, and refuses anything else."""

from __future__ import annotations

import math
from collections.abc import Sequence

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
_SIGNED = {"uint32": "int64", "uint64": "int64", "int64": "int64"}  # Any other fits in int32.
_UNBOUNDED = 2**31 - 1
_CURE = "Pass what layer.encode(frame) returns."


class EncodedRows:
    """The ids and goal codes that one program accepts."""

    def __init__(self, program: CompiledProgram) -> None:
        self._goal, self._largest_code = program.goal, 0
        self._tables = list(map(xp.Table, self._index(program.codes)))
        ranges = [_range(program, slot) for slot in program.goal.columns]
        self._starts, self._ends = np.array(ranges, "int32").reshape(-1, 2).T
        self._largest_end = max((end for _, end in ranges if end < _UNBOUNDED), default=0)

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
        slots, dtype = self._goal.columns, ops.dtype(table)
        if dtype == "string":
            raise DataError(f"The rows reached the layer as text. {_CURE}")
        if _EXACT.get(dtype, math.inf) < max(self._largest_code + 1, self._largest_end):
            raise DataError(
                f"The ids reached the layer as {dtype}, which cannot hold them all exactly. "
                'Declare the input as keras.Input(shape, dtype="int32").'
            )
        starts, ends = self._starts[:, None], self._ends[:, None]
        if xp.is_concrete(table):
            lib, table = np, ops.convert_to_numpy(table)  # Far quicker, op by op.
        else:
            if dtype == "uint64":  # Its largest numbers turn negative here.
                starts = np.maximum(starts, 0)
            dtype = dtype if dtype in _EXACT else _SIGNED.get(dtype, "int32")
            lib, (table, starts, ends) = ops, (ops.cast(x, dtype) for x in (table, starts, ends))
        cells = lib.transpose(table, (1, 0))  # Ops are slow along a short last axis.
        inside = (cells >= starts) & (cells < ends)
        if dtype in _EXACT:
            inside &= cells == lib.floor(cells)
        valid = self._required(inside, cells, slots)
        if lib is np:
            columns = xp.tensors(np.array(cells, "int32", order="C"))
        else:
            columns = ops.unstack(ops.cast(ops.where(inside, cells, 0), "int32"), len(slots))
        ids = dict(zip(slots, columns, strict=True))
        for slot in self._goal.slots("structural"):
            ids[slot], known = self._goals_of(ids[slot], slot)
            valid = known if valid is None else valid & known
        return ids, valid

    def _goals_of(self, column: Array, slot: int) -> tuple[Array, Array | None]:
        known, goals = (table.array for table in self._tables)
        codes = -1 - xp.ints(column)
        places = xp.search(known, codes)
        valid = self._required((xp.take(known, places) == codes)[None], column[None], [slot])
        return ops.cast(xp.take(goals, places), "int32"), valid

    def _required(self, fine: Array, cells: Array, slots: Sequence[int]) -> Array | None:
        """Refuses the cells, given by column, that are not fine. If they are being traced, says
        which rows are."""
        if not xp.is_concrete(fine):
            lowest = -ops.max(-cells, 1)  # `min` of int64 has no GPU kernel.
            spans = ops.unstack(ops.stack([lowest, ops.max(cells, 1)], 1), len(slots))
            columns = ops.unstack(ops.all(fine, 1), len(slots))
            for slot, whole, span in zip(slots, columns, spans, strict=True):
                xp.require(whole, self._error("An id", slot), span)
            return ops.all(fine, 0)
        if not np.all(fine):
            n, row = map(int, np.argwhere(~np.asarray(fine))[0])
            value = ops.convert_to_numpy(cells)[n, row].item()
            raise self._error(f"Row {row}: the id {value}", slots[n], row, value)
        return None

    def _error(
        self, what: str, slot: int, row: int | None = None, value: float | None = None
    ) -> DataError:
        goal, column = self._goal, self._goal.columns.index(slot)
        cause = f"is out of range: it must be a whole number from 0 to {self._ends[column] - 1}"
        if goal.roles[slot] == "structural":
            cause = "is not a goal that this layer has encoded"
        text = f"{what} in column {column} ({goal.variables[slot]}) {cause}. {_CURE}"
        return DataError(text, row, column, value)


def _range(program: CompiledProgram, slot: int) -> tuple[int, int]:
    """What a column may hold, without the end. A goal's code is written as a negative number, and
    a traced step must accept those that come later."""
    if program.goal.roles[slot] == "structural":
        return -_UNBOUNDED, 0
    start = EMPTY if slot in program.goal.summed else 0
    return start, program.layout.bounds.get(slot_axis(slot), _UNBOUNDED)
