"""Warns when a program of switches gives a goal more than 1, which no probability can be."""

from __future__ import annotations

import math
import warnings
import weakref
from collections.abc import Callable
from functools import partial

import numpy as np
from keras import ops

from keras_tprism.logic.graph import Graph
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.executable import Executable
from keras_tprism.runtime.keras_internals import data_of_run
from keras_tprism.runtime.semirings import Log
from keras_tprism.runtime.store import Store

_ROUNDING = {"float16": 1e-2, "bfloat16": 5e-2}
_warned: weakref.WeakSet[Store] = weakref.WeakSet()  # A layer has one store all its life.


def watch_overlap(executable: Executable, table: Array | None, output: Array) -> None:
    """Looks at the layer's output for some encoded rows. An exported step can call no Python."""
    graph, store = executable.program.equations.graph, executable.store
    if store in _warned or not graph.only_switches:
        return
    if xp.is_concrete(output) or data_of_run() is not None:
        logs, most = isinstance(executable.ring, Log), 1 + _ROUNDING.get(ops.dtype(output), 1e-4)
        values = ops.cast(ops.reshape(ops.stop_gradient(output), (-1,)), "float32")
        high = ops.any(values > (math.log(most) if logs else most))
        rows = ops.zeros((1, 0)) if table is None else table
        xp.when(high, partial(_name_row, executable, logs), values, rows)


def _name_row(executable: Executable, logs: bool, values: np.ndarray, table: np.ndarray) -> None:
    program = executable.program
    warn_of_overlap(
        executable.store,
        program.equations.graph,
        values,
        lambda n: program.goal_of(table[n % len(table)]),
        logs,
    )


def warn_of_overlap(
    store: Store, graph: Graph, values: np.ndarray, goal: Callable[[int], str], logs: bool = False
) -> None:
    """Warns once for a layer. `goal` gives the text of the goal that has a value."""
    if store in _warned or not graph.only_switches:
        return
    position = int(np.argmax(values))
    with np.errstate(over="ignore"):
        value = float(np.exp(values[position]) if logs else values[position])
    if value > 1 + 1e-4:
        _warned.add(store)
        warnings.warn(
            f"The goal {goal(position)[:200]} has the value {value:.4g}, which is no probability. "
            "Its proofs overlap: they are added up, so they must exclude each other, by differing "
            "in the outcome of some choice. In place of `p :- msw(a,yes). p :- msw(b,yes).` write "
            "`p :- msw(a,yes). p :- msw(a,no), msw(b,yes).`",
            stacklevel=2,
        )
