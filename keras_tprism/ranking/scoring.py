"""Scores rows against every candidate for one argument, a block at a time."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product, starmap
from typing import TypeAlias

import keras
import numpy as np
import pandas as pd
from keras import ops

from keras_tprism.errors import DataError, JoinTooLarge, TPrismError
from keras_tprism.layer import TPrismLayer
from keras_tprism.limits import Limits
from keras_tprism.logic.columns import QUERY
from keras_tprism.logic.graph import Ints
from keras_tprism.logic.terms import Term
from keras_tprism.logic.vocabulary import Vocabulary
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.batch import PlanLog
from keras_tprism.runtime.executable import Executable
from keras_tprism.runtime.operands import CANDIDATE, INSTANCE, ROW

_BLOCK_ENTRIES = 2**25
_JOIN_ENTRIES = 2**24  # Of one clause. A block keeps the results of all its clauses at once.
_MOST_ROWS, _FEWEST_ROWS = 1024, 256
_SEARCHED_GOALS = 2_000_000
_ORDER_KEEPING = {"linear", "sigmoid", "softmax", "log_softmax", "softplus", "exponential", "tanh"}

Block: TypeAlias = tuple[slice, int, np.ndarray, np.ndarray | None]  # See `Scorer.blocks`.


def layer_of(model: keras.Layer) -> TPrismLayer:
    """The layer whose scores order candidates as the model's outputs would."""
    if isinstance(model, TPrismLayer):
        return model
    layers = [x for x in getattr(model, "layers", ()) if not isinstance(x, keras.layers.InputLayer)]
    layers = [
        x
        for x in layers
        if not (isinstance(x, keras.layers.Activation) and x.activation.__name__ in _ORDER_KEEPING)
        and not isinstance(x, keras.layers.Softmax)
    ]
    if len(layers) != 1 or not isinstance(layers[0], TPrismLayer | keras.Model):
        raise TPrismError(
            "Ranking needs a model of one TPrismLayer, and at most an activation after it. To rank "
            "by a layer's own scores, pass that layer. "
            f"Received: {[x.name for x in layers] or model}"
        )
    return layer_of(layers[0])


class Scorer:
    """Attributes:
    symbols: The candidates, in the order of the scores' columns.
    """

    def __init__(self, layer: TPrismLayer, slot: int, candidates: Sequence[Term] | None) -> None:
        self._layer, self._slot = layer, slot
        compiled = layer.executable().program
        goal, self._role = compiled.goal, compiled.goal.roles[slot]
        self.column, name = goal.columns.index(slot), goal.variables[slot]
        shape = compiled.output_shape
        if goal.slots("dense") or (len(shape) != 1 if self._role == "label" else shape != (1,)):
            raise TPrismError(
                f"To rank {name}, the goal {goal.text} must have no dense input, and one score for "
                f"each value of {name}. Its shape is {shape}."
            )
        self._ids: np.ndarray
        self._whole = False
        if self._role == "structural":
            if candidates is None:
                raise DataError(f"The program inspects {name}, so its candidates= must be given.")
            self.symbols, self._ids = Vocabulary(list(dict.fromkeys(candidates))), np.arange(0)
            return
        vocabulary, bound = compiled.vocabulary(slot)
        bound = bound or shape[0]
        candidates = compiled.without_inverses(slot) if candidates is None else candidates
        if candidates is None:
            self.symbols = Vocabulary(count=bound) if vocabulary.symbols is None else vocabulary
            self._ids = np.arange(self.symbols.count or 0, dtype=np.int32)
            self._whole = True
            return
        self.symbols = Vocabulary(list(dict.fromkeys(candidates)))
        self._ids = vocabulary.ids(self.symbols.symbols or (), bound)
        if not self.symbols.symbols:
            raise DataError("candidates=: the list is empty. Leave it out to rank among all.")
        if (self._ids < 0).any():
            wrong = self.symbols.symbols[int(np.argmin(self._ids))]
            raise DataError(f"candidates=: {vocabulary.complaint(wrong, bound)}", value=wrong)

    def blocks(self, frame: pd.DataFrame, truth: Ints | None = None) -> Iterator[Block]:
        """Yields some rows, the position of the first candidate, their scores, and the scores of
        the candidates at the positions `truth`, which come from the same computation."""

        def block(rows: slice, scores: np.ndarray) -> Block:
            """One with all the candidates."""
            own = None if truth is None else scores[np.arange(len(scores)), truth[rows]]
            return rows, 0, self._checked(scores, frame, rows.start), own

        if self._role == "structural":
            yield block(slice(0, len(frame)), self._searched(frame))
            return
        frame = frame.copy(deep=False)
        stand_in = np.fromiter(self.symbols.names(1), object)
        frame.isetitem(self.column, np.repeat(stand_in, len(frame)))
        executable = self._layer.executable()
        compiled, table, _ = executable.program.encoded(frame, zeros=True)
        executable = executable.running(compiled)
        if executable.program.equations.graph.joins and self._role == "lookup":
            yield from starmap(block, self._joined(executable, table))
            return
        rows, width = self._block_shape(executable, table)
        for start, first in product(range(0, len(table), rows), range(0, len(self._ids), width)):
            some, ids = (
                slice(start, min(start + rows, len(table))),
                self._ids[first : first + width],
            )
            if width >= len(self._ids):
                yield block(some, self._scores(executable, table[some], ids))
                continue
            # The rows' own answers may lie in other blocks, so they are scored in each.
            asked = ids if truth is None else np.append(ids, self._ids[truth[some]])
            scores = self._checked(self._scores(executable, table[some], asked), frame, start)
            own = None if truth is None else scores[:, len(ids) :].diagonal()
            yield some, first, scores[:, : len(ids)], own

    def _joined(
        self, executable: Executable, table: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Joins reach all candidates in one pass. A block has as many rows as their size allows."""
        limits, log = executable.program.source.limits, PlanLog()
        modest = replace(limits, join_size=min(limits.join_size, _JOIN_ENTRIES))
        self._scores(executable, table[:1], self._ids[:1], log)
        steps = (step for _, own in log for step in own)
        width = max((x.size for x in steps if {ROW, CANDIDATE} <= set(x.output)), default=1)
        most = min(max(_BLOCK_ENTRIES // 4 // (len(self._ids) * width), 1), _MOST_ROWS)
        start, rows = 0, float(min(most, _FEWEST_ROWS))
        while start < len(table):
            some = slice(start, min(start + int(rows), len(table)))
            block = modest if rows >= 2 else limits
            try:
                scores = self._scores(executable, table[some], self._ids, limits=block)
            except JoinTooLarge:
                if rows < 2:
                    raise
                rows /= 2
                continue
            yield some, scores
            start, rows = some.stop, min(rows * 1.05, most)

    def _block_shape(self, executable: Executable, table: np.ndarray) -> tuple[int, int]:
        """As many rows and candidates as keep the largest array of a block within bounds."""
        log: PlanLog = []
        trial, ids = table[:16], self._ids[:128]
        self._scores(executable, trial, ids, log)
        crossed = [
            step.size
            for _, steps in log
            for step in steps
            if CANDIDATE in step.output and (ROW in step.output or INSTANCE in step.output)
        ]
        pairs = _BLOCK_ENTRIES // max(1, max(crossed, default=0) // max(1, len(trial) * len(ids)))
        if self._role == "label":
            return max(1, min(_MOST_ROWS, pairs // len(self._ids))), len(self._ids)
        rows = min(
            _MOST_ROWS, max(pairs // len(self._ids), min(_FEWEST_ROWS, int(pairs**0.5) // 4), 1)
        )
        return rows, max(1, min(pairs // rows, 2**15))

    def _scores(
        self,
        executable: Executable,
        table: np.ndarray,
        ids: Ints,
        log: PlanLog | None = None,
        limits: Limits | None = None,
    ) -> np.ndarray:
        rows, candidates = ops.convert_to_tensor(table), ops.convert_to_tensor(ids, "int32")
        whole = self._whole and len(ids) == len(self._ids)
        return _as_numpy(executable.scores(rows, self._slot, candidates, log, whole, limits))

    def _searched(self, frame: pd.DataFrame) -> np.ndarray:
        """Each candidate makes a goal of its own. The layer does not keep them."""
        executable = self._layer.executable()
        symbols = np.fromiter(self.symbols.symbols or (), object)
        if len(frame) * len(symbols) > _SEARCHED_GOALS:
            raise DataError(
                f"The program inspects this argument, so {len(frame)} rows by {len(symbols)} "
                f"candidates are each a search; the most is {_SEARCHED_GOALS:,}. Pass fewer."
            )
        goals = frame.iloc[np.repeat(np.arange(len(frame)), len(symbols))].copy()
        goals.isetitem(self.column, np.tile(symbols, len(frame)))
        compiled, table, _ = executable.program.encoded(goals, zeros=True)
        executable, scores = executable.running(compiled), []
        for part in np.array_split(table, len(table) // 4096 + 1):
            ids = executable.encoded_rows.checked(ops.convert_to_tensor(part))[0]
            evaluation = executable.start(executable.batch(len(part), ids, {}))
            scores.append(_as_numpy(evaluation.output(executable.ring)))
        return np.concatenate(scores).reshape(len(frame), len(symbols))

    @staticmethod
    def _checked(scores: np.ndarray, frame: pd.DataFrame, start: int) -> np.ndarray:
        if np.isnan(scores.max(initial=0)):
            row = frame.index[start + int(np.argmax(np.isnan(scores).any(axis=1)))]
            place = row if row == QUERY else f"row {row}"
            raise TPrismError(
                f"The model gives NaN scores for {place}, so it cannot be ranked. If its "
                "weights have diverged, lower the learning rate. Or an operator, such as log, has "
                "no value for what it was given."
            )
        return scores


def _as_numpy(tensor: Array) -> np.ndarray:
    # np.asarray shares a TensorFlow tensor's memory, which convert_to_numpy would copy.
    shares = keras.backend.backend() == "tensorflow"
    return np.asarray(tensor) if shares else ops.convert_to_numpy(tensor)
