"""Expectation maximisation for any program of switches.

A goal's value is a polynomial in the switches' probabilities. So a probability, times the
derivative of the log-likelihood by it, is the expected number of times that its outcome is chosen.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from keras import ops
from scipy.special import softmax, xlogy

from keras_tprism.equations.form import Layout
from keras_tprism.errors import DataError, ProgramError, require_count
from keras_tprism.layer import TPrismLayer
from keras_tprism.logic.columns import Rows, as_frame, row_name
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.executable import Executable
from keras_tprism.runtime.operands import BySlot, Labels, Operand, labelled, select
from keras_tprism.runtime.overlap import warn_of_overlap
from keras_tprism.runtime.semirings import LOG
from keras_tprism.runtime.sparse import SparseOperand
from keras_tprism.runtime.store import Store

_BATCH_ROWS = 4096
_TRACE_LEVELS = 32  # A trace costs about as much as running so many levels of a graph without one.


def em(
    layer: TPrismLayer,
    frame: Rows,
    iterations: int = 100,
    tolerance: float = 1e-4,
    pseudo_count: float = 0,
    *,
    missing: Literal["sum", "error"] = "sum",
) -> list[float]:
    """Adapts the layer to the rows, and learns its switches from them by expectation maximisation.

    It starts from the switches as they are. Other weights stay fixed, and so does a switch that is
    frozen or that no row uses. Proofs are summed, whatever the layer's semiring.

    Args:
        frame: The observed goals, with one column a variable.
        tolerance: It stops once an iteration changes the log-likelihood by less.
        pseudo_count: Is added to the expected count of each outcome.
        missing: An empty cell is summed over, unless this is `"error"`.

    Returns:
        The log-likelihood of all rows before each iteration.
    """
    _check_arguments(layer, iterations, tolerance, pseudo_count)
    frame = as_frame(frame)
    if not len(frame):
        raise DataError("tp.em needs at least one row.")
    table = layer.adapt(frame, missing=missing).encode(frame, missing=missing)
    expectation = _Expectation(layer.executable(), table, frame.index, iterations)
    logits = (layer.get_tensor(name).astype(np.float64) for name in expectation.switches)
    probabilities, history = [softmax(x, axis=-1) for x in logits], list[float]()
    while len(history) < iterations:
        likelihood, counts = expectation(probabilities)
        history.append(likelihood)
        for shares, own in zip(probabilities, counts, strict=True):
            totals = (own + pseudo_count).sum(axis=-1, keepdims=True)
            np.divide(own + pseudo_count, totals, out=shares, where=totals > 0)
        if len(history) > 1 and abs(history[-1] - history[-2]) < tolerance:
            break
    for name, shares in zip(expectation.switches, probabilities, strict=True):
        layer.set_tensor(name, xlogy(1, shares))
    return history


def _check_arguments(layer: object, iterations: int, tolerance: float, pseudo_count: float) -> None:
    if not isinstance(layer, TPrismLayer):
        raise TypeError(f"tp.em takes a TPrismLayer. Received: {type(layer).__name__}")
    require_count("iterations", iterations)
    for name, number in (("tolerance", tolerance), ("pseudo_count", pseudo_count)):
        if not (isinstance(number, int | float | np.number) and 0 <= number < np.inf):
            raise ValueError(f"{name} must be a number from 0 up. Received: {number!r}")
    if not layer.program.source.mentions("msw") and "msw" not in layer.goal:
        raise _no_switch(layer.goal)
    if layer.program.goal.slots("dense"):
        raise ProgramError(f"tp.em takes no dense input, as {layer.goal} has. Train it with fit.")


def _no_switch(goal: str) -> ProgramError:
    return ProgramError(
        f"tp.em learns switches, but no proof of {goal} has a trainable one. Write its choices "
        "with values/2 and msw/2, or train its tensors with fit."
    )


def _switches(executable: Executable) -> list[str]:
    """The tensors to learn. Raises unless the goals' values are polynomials in them."""
    program, weights = executable.program, executable.store.weights
    graph, tensors = program.equations.graph, program.layout.tensors.values()
    names = [x.name for x in tensors if x.constraint == "switch" and not x.constant]
    if not (names := [name for name in names if weights[name].trainable]):
        raise _no_switch(program.goal.text)
    chooses = np.array([any(x.kind == "msw" for x in rule.atoms) for rule in graph.rules])
    random = graph.above(graph.heads[chooses[graph.rule_ids]])
    for rule, instances, own in zip(graph.rules, graph.by_rule, chooses, strict=True):
        below = own or any(random[graph.column(instances, n)].any() for n in rule.children)
        if rule.construct or (rule.operators and below):
            raise rule.clause.error(
                f"tp.em needs sums of products of switches, so it cannot learn through "
                f"{rule.construct or 'an operator'}. Train this program with fit."
            )
    if program.output_shape != (1,):
        raise ProgramError(
            f"tp.em needs one probability for each row, but {program.goal.text} has the shape "
            f"{program.output_shape}. Pick an entry with tensor(onehot(K),[i])."
        )
    return names


class _Expectation:
    """Gives the log-likelihood of some encoded rows, and each outcome's expected count."""

    def __init__(
        self, executable: Executable, table: np.ndarray, index: pd.Index, iterations: int
    ) -> None:
        self._executable, self._index = executable, index
        self.switches, self._dtype = _switches(executable), xp.widest(executable.dtype)
        self._rows, self._first, repeats = np.unique(
            table, axis=0, return_index=True, return_counts=True
        )
        self._repeats, self._batches = repeats.astype(np.float64), []
        for start in range(0, len(repeats), _BATCH_ROWS):
            rows, own = (x[start : start + _BATCH_ROWS] for x in (self._rows, repeats))
            ids = (
                executable.encoded_rows.checked(ops.convert_to_tensor(rows))[0] if rows.size else {}
            )
            self._batches.append((ids, ops.convert_to_tensor(own.astype(self._dtype))))
        structure = executable.program.equations.structure
        brief = iterations * (structure.levels.max() + 1) < _TRACE_LEVELS
        is_slow = structure.cyclic.any() or not brief
        self._gradients = xp.traced(self._differentiate) if is_slow else self._differentiate

    def __call__(self, probabilities: list[np.ndarray]) -> tuple[float, list[np.ndarray]]:
        arrays = [ops.convert_to_tensor(x.astype(self._dtype)) for x in probabilities]
        counts, parts = [np.zeros_like(x) for x in probabilities], []
        for ids, repeats in self._batches:
            logs, *gradients = map(ops.convert_to_numpy, self._gradients(ids, [repeats, *arrays]))
            parts.append(logs)
            for own, shares, gradient in zip(counts, probabilities, gradients, strict=True):
                own += shares * gradient
        logs = np.concatenate(parts)
        self._check(logs, counts)
        return float(self._repeats @ logs), [np.maximum(x, 0) for x in counts]

    def _differentiate(self, ids: BySlot, arrays: list[Array]) -> list[Array]:
        """The gradients of the log-likelihood. That by a row's repeats is its own likelihood."""

        def likelihoods(arrays: list[Array]) -> list[Array]:
            (repeats, *shares), executable = arrays, self._executable
            store = _Probabilities(executable.store, dict(zip(self.switches, shares, strict=True)))
            batch = executable.batch(ops.shape(repeats)[0], ids, {})
            evaluation = executable.start(
                replace(batch, store=store, dtype=self._dtype, ranged=True)
            )
            return [repeats * ops.reshape(evaluation.output(LOG), (-1,))]

        return xp.pull_back(likelihoods, arrays, [ops.ones_like(arrays[0])])

    def _check(self, logs: np.ndarray, counts: list[np.ndarray]) -> None:
        program = self._executable.program
        if (wrong := np.flatnonzero(~np.isfinite(logs))).size:
            n = wrong[np.argmin(self._first[wrong])]
            row, goal = row_name(self._index, self._first[n]), program.goal_of(self._rows[n])
            value = "the probability zero" if logs[n] == -np.inf else "a negative or infinite value"
            raise DataError(
                f"Row {row!r}: {goal[:200]} has {value}, so tp.em cannot learn from it. Drop the "
                "row, or start from switches that make it possible.",
                row,
                value=goal,
            )
        for name, own in zip(self.switches, counts, strict=True):
            if not own.min() >= -1e-6 * own.max():
                raise ProgramError(
                    f"an expected count of the switch {name} is negative or NaN, so tp.em cannot "
                    "learn it. No proof may have a negative factor. Train this program with fit."
                )
        store, graph = self._executable.store, program.equations.graph
        warn_of_overlap(store, graph, logs, lambda n: program.goal_of(self._rows[n]), logs=True)


class _Probabilities(Store):
    """A store in which some switches are their probabilities, and not a softmax of weights."""

    def __init__(self, store: Store, arrays: Mapping[str, Array]) -> None:
        vars(self).update(vars(store))
        self._arrays = arrays

    def read(
        self,
        layout: Layout,
        name: str,
        keys: Sequence[Operand],
        indices: Labels,
        picks: Mapping[str, Operand],
        dtype: str,
    ) -> tuple[Operand | SparseOperand, Operand | None]:
        if name not in self._arrays:
            return super().read(layout, name, keys, indices, picks, dtype)
        chosen = {f"@key{n}": key for n, key in enumerate(keys)}
        return select(labelled(self._arrays[name], (*chosen, *indices)), {**picks, **chosen}), None
