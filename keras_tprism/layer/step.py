"""One call of the layer: its output for a batch, and its losses."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import keras
from keras import ops

from keras_tprism.equations.form import Tensor
from keras_tprism.layer.objective import Objective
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
        executable, program = self.executable, self.executable.program
        shallow = executable.ring is REAL and executable.evaluator.shallow
        ids, valid = executable.encoded_rows.checked(table) if program.goal.columns else ({}, None)
        rows = given = ops.shape(next(iter(inputs.values()), table))[0]
        if weights is not None:
            weights = ops.cast(ops.reshape(weights, (-1,)), executable.dtype)
        if self.both_ways:
            turned = executable.inverted(ids)
            ids = {slot: ops.concatenate([ids[slot], turned[slot]]) for slot in ids}
            inputs, masks = ({n: ops.concatenate([x[n]] * 2) for n in x} for x in (inputs, masks))
            rows, weights = 2 * rows, None if weights is None else ops.tile(weights, [2])
        batch = replace(
            executable.batch(rows, ids, inputs),
            dtype=self.dtype if shallow else executable.dtype,
            training=training,
            seed=self.seed,
            hidden=self._hidden(ids) if training else {},
            penalised=[x.name for x in program.layout.tensors.values() if self._regularizer(x)],
            opened=self.objective.opened if self.objective else (),
            swapped={slot: ids[slot] for slot in program.goal.columns[:3:2] if self.both_ways},
        )
        packing = Packing(batch, masks)
        evaluation = executable.start(batch := packing.batch)
        output = packing.restored(evaluation.output(executable.ring), batch.equations.root_kind)
        output = ops.expand_dims(output, 1) if len(output.shape) == 1 else output
        watch_overlap(executable, table, output)
        output = self._noted(output, table, training)
        losses = self._penalties(batch)
        if self.objective is not None:
            losses.append(self.objective(program, evaluation, executable.ring, output, weights))
        output = output[:given] if self.both_ways else output
        if valid is not None and not xp.can_raise(valid):
            spoiled = ops.where(valid, 0.0, math.nan)
            losses = [loss + ops.cast(ops.sum(spoiled), loss.dtype) for loss in losses]
            spoiled = ops.reshape(spoiled, (-1,) + (1,) * (len(output.shape) - 1))
            output = output + ops.cast(spoiled, output.dtype)
        return self._noted(ops.cast(output, self.dtype), table, training), losses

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

    def _penalties(self, batch: Batch) -> list[Array]:
        """A table's regulariser on the rows that the goals looked up, as a mean over the goals."""
        penalties = []
        for name, found in batch.looked_up:
            regularizer = self._regularizer(batch.equations.layout.tensors[name])
            if regularizer is not None:
                if type(regularizer) is keras.regularizers.L2:
                    penalty = regularizer.l2 * xp.sum_of_squares(found.array)
                else:
                    penalty = regularizer(found.array)
                share = ops.cast(batch.rows, penalty.dtype) if found.leading else 1
                penalties.append(penalty / share)
        return penalties
