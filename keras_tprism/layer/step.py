"""One call of the layer: its output for a batch, and its losses."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import keras
from keras import ops

from keras_tprism.equations.form import Tensor
from keras_tprism.layer.blocks import Blocks
from keras_tprism.layer.goals import Goals
from keras_tprism.layer.objective import Objective
from keras_tprism.layer.plain_steps import is_plain
from keras_tprism.layer.recordings import Recordings
from keras_tprism.layer.weights import ByTensor
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batch import Batch
from keras_tprism.runtime.executable import Executable
from keras_tprism.runtime.impossible_rows import refuse_impossible
from keras_tprism.runtime.keras_internals import Note, take_note
from keras_tprism.runtime.operands import BySlot
from keras_tprism.runtime.overlap import watch_overlap
from keras_tprism.runtime.padding import Packing
from keras_tprism.runtime.semirings import REAL, Log


@dataclass(frozen=True)
class LayerStep:
    """Args:
    regularizer: That of the tables, or None if the layer is frozen.
    both_ways: Whether each row is also trained on as its inverse.
    dtype: The output's, which may be of half precision.
    """

    executable: Executable
    objective: Objective | None
    regularizer: ByTensor | None
    both_ways: bool
    seed: keras.random.SeedGenerator
    dtype: str

    def __call__(
        self, table: Array, inputs: BySlot, masks: BySlot, weights: Array | None, training: bool
    ) -> tuple[Array, list[Array]]:
        executable, goal = self.executable, self.executable.program.goal
        ids, valid = executable.encoded_rows.checked(table) if goal.columns else ({}, None)
        if weights is not None:
            weights = ops.cast(ops.reshape(weights, (-1,)), executable.dtype)
        rows = ops.shape(next(iter(inputs.values()), table))[0]
        goals = Goals(rows, ids, inputs, masks, weights)
        if training and (shortcut := self._shortcut()):
            bare = replace(self, objective=None, regularizer=None, both_ways=False)
            full, alone = (partial(x._evaluated, table=table, training=True) for x in (self, bare))
            output, losses = shortcut.evaluated(full, alone, goals, self.seed)
        else:
            output, losses = self._evaluated(goals, table, training)
        if valid is not None and not xp.can_raise(valid):
            spoiled = ops.where(valid, 0.0, math.nan)
            losses = [loss + ops.cast(ops.sum(spoiled), loss.dtype) for loss in losses]
            spoiled = ops.reshape(spoiled, (-1,) + (1,) * (len(output.shape) - 1))
            output = output + ops.cast(spoiled, output.dtype)
        return self._noted(ops.cast(output, self.dtype), table, training), losses

    def _shortcut(self) -> Blocks | Recordings | None:
        """This backend's quicker way to a training batch's loss, if the step has one."""
        executable, objective, backend = self.executable, self.objective, keras.backend.backend()
        if objective is None or self.dtype != executable.dtype or backend == "jax":
            return None
        regularizers = list(map(self._regularizer, executable.program.layout.tensors.values()))
        if not is_plain(executable, objective, regularizers):
            return None
        if backend == "torch":
            return Recordings(executable, objective, regularizers, self.both_ways)
        return Blocks.of(executable, objective, self.both_ways)

    def _evaluated(self, given: Goals, table: Array, training: bool) -> tuple[Array, list[Array]]:
        executable, program = self.executable, self.executable.program
        mixed = self.dtype != executable.dtype and executable.ring is REAL
        half = mixed and executable.evaluator.bears_half_precision(executable.store)
        goals = given.followed_by(executable.inverted(given.ids)) if self.both_ways else given
        batch = replace(
            executable.batch(goals.count, goals.ids, goals.inputs),
            dtype=self.dtype if half else executable.dtype,
            training=training,
            seed=self.seed,
            hidden=self._hidden(goals.ids) if training else {},
            penalised=[x.name for x in program.layout.tensors.values() if self._regularizer(x)],
            opened=self.objective.opened if self.objective else (),
            swapped={x: goals.ids[x] for x in program.goal.columns[:3:2] if self.both_ways},
        )
        packing = Packing(batch, goals.masks)
        evaluation = executable.start(batch := packing.batch)
        output = packing.restored(evaluation.output(executable.ring), batch.equations.root_kind)
        output = ops.expand_dims(output, 1) if len(output.shape) == 1 else output
        watch_overlap(executable, table, output)
        output = self._noted(output, table, training)
        losses = self._penalties(batch, given)
        if self.objective is not None:
            ring, weights, samples = executable.ring, goals.weights, goals.samples
            own = self.objective(program, evaluation, ring, output, weights, samples)
            losses = [*(ops.cast(x, own.dtype) for x in losses), own]  # Keras adds up one type.
        return output[: given.count] if self.both_ways else output, losses

    def _hidden(self, ids: BySlot) -> dict[str, list[list[Array]]]:
        """Each row's own fact, and its inverse."""
        program = self.executable.program
        if program.declarations.hide is None:
            return {}
        versions = [ids, self.executable.inverted(ids)] if program.declarations.inverse else [ids]
        facts = [[own[slot] for slot in program.goal.columns] for own in versions]
        return {program.declarations.hide: facts}

    def _noted(self, output: Array, table: Array, training: bool) -> Array:
        equations = self.executable.program.equations
        axes = equations.root_kind.axes if equations.root_kind else ()
        candidates = equations.layout.bounds.get(axes[-1]) if axes else None
        refuse = partial(refuse_impossible, self.executable, table) if training else None
        take_note(output, Note(isinstance(self.executable.ring, Log), candidates, refuse))
        return output

    def _regularizer(self, tensor: Tensor) -> keras.Regularizer | None:
        return self.regularizer.get(tensor) if self.regularizer else None

    def _penalties(self, batch: Batch, given: Goals) -> list[Array]:
        """A table's regulariser on the rows that the goals looked up, as a mean over the goals."""
        by_goal, once = [], []
        for (name, found), times in Counter(batch.looked_up).items():
            regularizer = self._regularizer(batch.equations.layout.tensors[name])
            if regularizer is None:
                continue
            if found.leading:
                by_goal.append(_penalty(regularizer, given.without_filling(found.array), times))
            else:
                once.append(_penalty(regularizer, found.array, times))
        if not by_goal:
            return once
        goals = batch.rows if given.real is None else given.real * (2 if self.both_ways else 1)
        count = max(goals, 1) if isinstance(goals, int) else ops.cast(goals, by_goal[0].dtype)
        return [*once, sum(by_goal[1:], by_goal[0]) * (1 / count)]


def _penalty(regularizer: keras.Regularizer, rows: Array, times: int) -> Array:
    if type(regularizer) is keras.regularizers.L2:
        return xp.sum_of_squares(rows, times * regularizer.l2)
    return regularizer(rows) if times == 1 else times * regularizer(rows)
