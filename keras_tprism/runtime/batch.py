"""What an evaluator is given: one batch of rows, and all that its equations read."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field

import keras

from keras_tprism.equations.contraction_order import Step
from keras_tprism.equations.form import Equations, Product
from keras_tprism.limits import Limits
from keras_tprism.runtime.arrays import Array, Size
from keras_tprism.runtime.operands import ROW, BySlot, Operand
from keras_tprism.runtime.operators import Operators
from keras_tprism.runtime.store import Store

PlanLog = list[tuple[Product, list[Step]]]  # The contractions that were run, in order.


@dataclass(frozen=True, eq=False)
class Opening:
    """A lookup variable that takes many values at once, in place of the one in each row.

    `ids` has the axis `CANDIDATE`. If it has `GROUP` too, each `group_size` rows share a sample.
    If it is `whole`, they are all the variable's ids, in order.
    """

    slot: int
    ids: Operand
    group_size: int = 1
    whole: bool = False


@dataclass(eq=False)
class Batch:
    equations: Equations
    store: Store
    operators: Operators
    limits: Limits
    dtype: str
    rows: Size
    ids: BySlot  # The encoded columns, by slot.
    inputs: BySlot  # The dense inputs, by slot.
    training: bool = False
    seed: keras.random.SeedGenerator | int | None = None
    hidden: Mapping[str, list[list[Array]]] = field(default_factory=dict)  # Facts, for each row.
    looked_up: list[tuple[str, Operand]] = field(default_factory=list)  # Tables' rows, as read.
    penalised: Collection[str] = ()  # The tables whose rows a regulariser wants in `looked_up`.
    opened: Sequence[int] = ()  # The slots that a loss will open once it has the goals' values.
    plans: PlanLog | None = None

    def keys(self, slot: int, opening: Opening | None) -> tuple[Operand, Hashable]:
        """A variable's ids by row or by candidate, and what identifies them."""
        if opening is not None and slot == opening.slot:
            return opening.ids, opening
        return Operand(self.ids[slot], (ROW,)), ("slot", slot)
