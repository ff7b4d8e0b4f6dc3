"""One set of equations, ready to run: the entry to the runtime."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from keras import ops

from keras_tprism.equations.form import Equations, axis_of, slot_axis
from keras_tprism.equations.graph import Ints
from keras_tprism.equations.tables import tabulate
from keras_tprism.errors import DataError
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batched import Batched
from keras_tprism.runtime.call import Call, Opening
from keras_tprism.runtime.joins import FactIndex
from keras_tprism.runtime.operands import CANDIDATE, ROW, Array, in_rows
from keras_tprism.runtime.schedule import LoadedTables
from keras_tprism.runtime.semirings import Real
from keras_tprism.runtime.unrolled import Unrolled

# The largest integer below which each float type holds them all.
_EXACT = {"bfloat16": 2**8, "float16": 2**11, "float32": 2**24, "float64": 2**53}


class Engine:
    def __init__(self, equations: Equations, codes: Ints | None = None) -> None:
        """`codes` stand for the structural goals, in the order of their roots."""
        self.equations, bounds = equations, equations.layout.bounds
        self._tables = None if equations.unrolled else LoadedTables(tabulate(equations))
        self._largest_code = 0
        if equations.goal.slots("structural"):
            self._codes, self._goals = map(xp.Table, self._index(codes))
        self._literals: dict[tuple, Any] = {}
        self._facts = {
            name: FactIndex(
                name, ids, [bounds[axis_of(f"$fact({name})", n)] for n in range(ids.shape[1])]
            )
            for name, ids in equations.facts.items()
        }

    def _index(self, codes: Ints | None) -> tuple[Ints, Ints]:
        """The codes in order, and each one's goal. A last entry matches no code."""
        assert codes is not None
        order, self._largest_code = np.argsort(codes), int(codes.max())
        return np.append(codes[order], np.iinfo(np.int64).max), np.append(order, 0)

    def take_over(self, equations: Equations, codes: Ints) -> bool:
        """Switches to equations that only add goals, if the steps traced so far can run them."""
        old, new = self.equations.layout, equations.layout
        if self._tables is None or (old.sizes, old.bounds) != (new.sizes, new.bounds):
            return False
        tables = tabulate(equations)
        if tables.form != self._tables.form:
            return False
        self._tables.replace(tables)
        if equations.goal.slots("structural"):
            for table, values in zip((self._codes, self._goals), self._index(codes), strict=True):
                table.replace(values)
        self.equations = equations
        return True

    def checked(self, table: Array) -> tuple[dict[int, Array], Array]:
        """The encoded columns by slot, and whether each row's ids are all in range.

        An id out of range is an error. Under XLA, which cannot raise one, it is read as 0, and
        the caller must spoil that row's results.
        """
        goal = self.equations.goal
        dtype = ops.dtype(table)
        structural = [goal.roles[slot] == "structural" for slot in goal.columns]
        bounds = [
            self.equations.layout.bounds.get(slot_axis(slot), 2**31 - 1) for slot in goal.columns
        ]
        counts = [
            self._largest_code + 1 if s else n for s, n in zip(structural, bounds, strict=True)
        ]
        if _EXACT.get(dtype, math.inf) < max(n for n in (*counts, 0) if n < 2**31 - 1):
            raise DataError(
                f"The ids reached the layer as {dtype}, which cannot hold them all exactly. "
                'Declare the input as keras.Input(shape, dtype="int32").'
            )
        ids, valid = {}, None
        columns = ops.unstack(table, len(goal.columns), axis=1)
        for n, (slot, column) in enumerate(zip(goal.columns, columns, strict=True)):
            count = counts[n]
            if structural[n]:
                codes = -1 - xp.ints(column)
                places = xp.search(self._codes.array, codes)
                inside = ops.convert_to_tensor(xp.take(self._codes.array, places) == codes)
                column = ops.convert_to_tensor(xp.take(self._goals.array, places))
                cause = "is not a goal that this layer has encoded"
            else:
                inside = ops.logical_and(column >= 0, column < count)
                cause = f"is out of range: it must be a whole number from 0 to {count - 1}"
            if dtype in _EXACT:
                inside = ops.logical_and(inside, ops.equal(columns[n], ops.floor(columns[n])))
            _require_all(inside, columns[n], n, goal.variables[slot], cause)
            ids[slot] = ops.cast(ops.where(inside, column, ops.zeros_like(column)), "int32")
            valid = inside if valid is None else ops.logical_and(valid, inside)
        return ids, valid

    def start(self, call: Call) -> Run:
        if self._tables is None:
            return Run(call, Unrolled(call, self._facts, self._literals))
        structural = self.equations.goal.slots("structural")
        roots = xp.ints(call.ids[structural[0]]) if structural else xp.arange(call.rows) * 0
        return Run(call, Batched(call, self._tables, roots))


def _require_all(inside: Array, ids: Array, column: int, name: str, cause: str) -> None:
    def error(what: str, row: Any = None, value: Any = None) -> DataError:
        cure = "Pass what layer.encode(frame) returns."
        return DataError(f"{what} in column {column} ({name}) {cause}. {cure}", row, column, value)

    fine = ops.all(inside)
    if not xp.is_concrete(fine):
        xp.require(fine, error("An id"), ops.min(ids), ops.max(ids))
    elif not fine:
        row = int(ops.convert_to_numpy(inside).argmin())
        value = ops.convert_to_numpy(ids)[row].item()
        raise error(f"Row {row}: the id {value}", row, value)


class Run:
    """The results of one call, which share what they can."""

    def __init__(self, call: Call, graph: Unrolled | Batched) -> None:
        self.call, self.graph = call, graph

    def output(self, ring: Real, opening: Opening | None = None) -> Array:
        """q(G) by row, by candidate if an argument is opened, and by the goal's free indices."""
        kind, rows = self.call.equations.root_kind, self.call.rows
        assert kind is not None
        value = self.graph.output(ring, opening)
        sizes: Mapping[str, Any] = {ROW: rows}
        if opening is not None:
            value = in_rows(value, opening.group_size, rows)
            sizes = {ROW: rows, CANDIDATE: opening.ids.size(CANDIDATE)}
        return ring.result(value.spread((*sizes, *kind.indices, *ring.tail), sizes))
