"""What an evaluator is given: one batch of rows, and all that its equations read."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import keras

from keras_tprism.equations.contraction_order import Step
from keras_tprism.equations.form import Equations, InputAxis, Product
from keras_tprism.equations.join_graph import Condition
from keras_tprism.limits import Limits
from keras_tprism.logic import terms
from keras_tprism.logic.terms import Term
from keras_tprism.runtime.arrays import Array, Size
from keras_tprism.runtime.operands import GROUP, ROW, BySlot, Operand, in_groups, size_of
from keras_tprism.runtime.operators import Operators
from keras_tprism.runtime.semirings import LOG, REAL, Real
from keras_tprism.runtime.store import Store

PlanLog = list[tuple[Product, list[Step]]]  # The contractions that were run, in order.
JoinLog = list[tuple[Product, tuple[Condition, ...]]]  # Each body's conditions, as joined.


@dataclass(frozen=True, eq=False)
class Opening:
    """A lookup variable that takes many values at once, in place of the one in each row.

    `ids` has the axis `CANDIDATE`. If it has `GROUP` too, each `group_size` rows share a sample.
    If it is `whole`, they are all the variable's ids, in order. If it has a `column`, each row's
    one candidate is its own id in that slot, whose look-ups need not be repeated.
    """

    slot: int
    ids: Operand
    group_size: int = 1
    whole: bool = False
    column: int | None = None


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
    swapped: BySlot = field(default_factory=dict)  # Two `ids`: each is the other, halves swapped.
    plans: PlanLog | None = None
    joins: JoinLog | None = None
    lengths: Mapping[InputAxis, Array] = field(default_factory=dict)  # Of the padded sequences.
    ranged: bool = False  # Whether `exp`, `log` and `reciprocal` keep the range of `LOG`.

    def shape(self, axes: Iterable[str]) -> list[Size]:
        """The sizes of axes, which may be those of this batch's inputs."""
        sizes, unsized = self.equations.layout.sizes, self.equations.unsized
        return [sizes[x] if x in sizes else self.input_size(unsized[x]) for x in axes]

    def input_size(self, axis: InputAxis) -> Size:
        return size_of(self.inputs[axis[0]], axis[1] + 1)

    def ring_below(self, product: Product, ring: Real) -> Real:
        """The semiring of a clause's body, if that of its head is `ring`."""
        if not product.rule.operators:
            return ring
        return LOG if self.keeps_range(product.rule.operators[-1], "log", "reciprocal") else REAL

    def ring_above(self, product: Product) -> Real:
        """The semiring from which any other can adopt the result of a clause's operators."""
        outermost = product.rule.operators[0]
        return LOG if self.keeps_range(outermost, "exp", "exponential", "reciprocal") else REAL

    def require_repeatable(self, product: Product) -> None:
        """For a clause that is evaluated in a loop."""
        for operator in product.rule.operators if self.training else ():
            if not self.operators.is_repeatable(operator):
                raise product.rule.clause.error(
                    f"the operator {terms.show(operator)} has dropout or batch statistics, so it "
                    "cannot wrap a recursive call. Use operator(dropout(Rate)) and layer "
                    "normalisation there."
                )

    def keeps_range(self, operator: Term, *among: str) -> bool:
        return self.ranged and operator in among and operator not in self.operators.given

    def keys(self, slot: int, opening: Opening | None) -> tuple[Operand, Hashable]:
        """A variable's ids by row or by candidate, and what identifies them."""
        if opening is not None and slot == opening.slot:
            if opening.column is None:
                return opening.ids, opening
            slot = opening.column
        return Operand(self.ids[slot], (ROW,)), ("slot", slot)


def regrouped(operands: Sequence, opening: Opening | None, always: bool = False) -> list:
    """The operands by group, if any of them is."""
    if opening is None or not (always or any(GROUP in x.labels for x in operands)):
        return list(operands)
    return [in_groups(x, opening.group_size) if ROW in x.labels else x for x in operands]
