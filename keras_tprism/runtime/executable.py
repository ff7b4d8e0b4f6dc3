"""A compiled program with its weights: all that ranking, training, inspection and export need."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from keras import ops
from numpy.typing import ArrayLike

from keras_tprism.equations.form import Equations
from keras_tprism.errors import DataError
from keras_tprism.limits import Limits
from keras_tprism.program import CompiledProgram
from keras_tprism.runtime.arrays import Array, Size
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.batch import Batch, Opening, PlanLog
from keras_tprism.runtime.choice import evaluator_for
from keras_tprism.runtime.encoded_rows import EncodedRows
from keras_tprism.runtime.evaluator import Evaluation, Evaluator
from keras_tprism.runtime.operands import CANDIDATE, BySlot, Operand
from keras_tprism.runtime.operators import Operators
from keras_tprism.runtime.semirings import Log, Real
from keras_tprism.runtime.store import Store
from keras_tprism.runtime.summed import Summed


@dataclass(eq=False)
class Executable:
    """What `layer.executable()` returns. It follows the weights as they train, but not `adapt`.

    Attributes:
        dtype: The type in which values are computed outside a training step.
    """

    program: CompiledProgram
    store: Store
    operators: Operators
    ring: Real
    dtype: str

    @cached_property
    def evaluator(self) -> Evaluator:
        equations = self.program.equations
        if equations.root_kind is None:
            raise DataError(
                "No goal that the layer has seen has a proof, so its shape is unknown. Adapt it to "
                "a row that has one."
            )
        return (Summed if Summed.accepts(equations) else evaluator_for(equations))(equations)

    @cached_property
    def encoded_rows(self) -> EncodedRows:
        return EncodedRows(self.program)

    def running(self, program: CompiledProgram) -> Executable:
        """These weights under a program that has met more goals."""
        return self if program is self.program else replace(self, program=program)

    def take_over(self, program: CompiledProgram) -> bool:
        """Switches to a program that only adds goals, if the steps traced so far can run it."""
        same = "evaluator" in vars(self) and program.goal == self.program.goal
        if not (same and self.evaluator.take_over(program.equations)):
            return False
        self.encoded_rows.take_over(program.codes)
        self.program = program
        return True

    def batch(
        self, rows: Size, ids: BySlot, inputs: BySlot, equations: Equations | None = None
    ) -> Batch:
        """A batch outside training, for the program's own goal unless `equations` are given."""
        equations, limits = equations or self.program.equations, self.program.source.limits
        batch = Batch(equations, self.store, self.operators, limits, self.dtype, rows, ids, inputs)
        return replace(batch, ranged=isinstance(self.ring, Log))

    def start(self, batch: Batch) -> Evaluation:
        own = batch.equations is self.program.equations
        evaluator = self.evaluator if own else evaluator_for(batch.equations)(batch.equations)
        return evaluator.start(batch)

    def ground(self, goal: str, inputs: Mapping[str, ArrayLike], labels: bool) -> Batch:
        """A batch of one goal of any predicate, with its dense inputs by variable."""
        arrays = {name: np.asarray(array, self.dtype) for name, array in inputs.items()}
        equations = self.program.ground(goal, {x: arrays[x].shape for x in arrays}, labels)
        if equations.missing:
            raise equations.missing
        names, slots = equations.goal.variables, equations.goal.slots("dense")
        dense = {slot: ops.convert_to_tensor(arrays[names[slot]][None]) for slot in slots}
        return self.batch(1, {}, dense, equations)

    def inverted(self, ids: BySlot) -> dict[int, Array]:
        """The rows with subject and object swapped, and the relation's inverse."""
        first, relation, second = self.program.goal.columns[:3]
        turned = xp.take(ops.convert_to_tensor(self.program.inverse_ids(), "int32"), ids[relation])
        return {**ids, first: ids[second], relation: turned, second: ids[first]}

    def scores(
        self,
        table: Array,
        slot: int,
        candidates: Array,
        plans: PlanLog | None = None,
        whole: bool = False,
        limits: Limits | None = None,
        hidden: Mapping[str, list[list[Array]]] | None = None,
    ) -> Array:
        """Encoded rows by candidates: their values with each id in place of a lookup or label.

        Args:
            whole: Whether the candidates are all the ids, in order.
            limits: In place of the program's.
            hidden: Facts that each row does not see, as in `Batch`.
        """
        goal, rows = self.program.goal, ops.shape(table)[0]
        ids, is_label = self.encoded_rows.checked(table)[0], goal.roles[slot] == "label"
        if self.program.declarations.inverse and slot == goal.columns[0]:
            ids, slot = self.inverted(ids), goal.columns[2]
        batch = replace(self.batch(rows, ids, {}), hidden=hidden or {})
        evaluation = self.start(replace(batch, plans=plans, limits=limits or batch.limits))
        if is_label:
            return ops.take(evaluation.output(self.ring), candidates, axis=1)
        opening = Opening(slot, Operand(candidates, (CANDIDATE,)), whole=whole)
        return ops.reshape(evaluation.output(self.ring, opening), (rows, candidates.shape[0]))
