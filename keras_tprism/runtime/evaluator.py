"""What every way to evaluate offers. `choice.py` chooses among them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

from keras_tprism.equations.form import Equations
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.batch import Batch, Opening
from keras_tprism.runtime.operands import CANDIDATE, ROW, Operand, in_rows
from keras_tprism.runtime.products import Products
from keras_tprism.runtime.semirings import Real
from keras_tprism.runtime.store import Store


class Evaluator(ABC):
    """One set of equations, with whatever is kept from batch to batch to run them."""

    compiles: ClassVar[bool] = False  # Whether all shapes follow from the batch size, as XLA needs.
    in_rounds: ClassVar[bool] = True  # Whether a clause may run again for the same goals.

    def __init__(self, equations: Equations) -> None:
        self.equations = equations

    @classmethod
    @abstractmethod
    def accepts(cls, equations: Equations) -> bool:
        """Whether it can run these equations."""

    @abstractmethod
    def start(self, batch: Batch) -> Evaluation:
        """Begins on a batch."""

    def bears_half_precision(self, store: Store) -> bool:
        """Whether all long sums are matrix products or reductions, which add up in 32 bits.
        A sum by index does not, nor a look-up's gradient: in bfloat16, 256 + 1 is 256."""
        return False

    def take_over(self, equations: Equations) -> bool:
        """Switches to equations that only add goals, if the steps traced so far can run them."""
        return False


class Evaluation(ABC):
    """The values of one batch. Its outputs share what they can."""

    def __init__(self, batch: Batch) -> None:
        self.batch, self.products = batch, Products(batch)
        # By kind and semiring, ones to multiply its values by. The gradient of `log q(G)` with
        # respect to them is how often a proof uses each entry.
        self.marks: dict[tuple[int, Real], Operand] = {}

    @abstractmethod
    def goals(self, ring: Real, opening: Opening | None) -> Operand:
        """The goals' values in the semiring's own form. An axis that they lack is spread later."""

    def output(self, ring: Real, opening: Opening | None = None) -> Array:
        """q(G) by row, by candidate if an argument is opened, and by the goal's free indices."""
        return ring.result(self.by_row(ring, opening).array)

    def by_row(self, ring: Real, opening: Opening | None) -> Operand:
        """The same in the semiring's own form."""
        kind, rows = self.batch.equations.root_kind, self.batch.rows
        assert kind is not None
        value, sizes = self.goals(ring, opening), {ROW: rows}
        if opening is not None:
            value = in_rows(value, opening.group_size, rows)
            sizes[CANDIDATE] = opening.ids.size(CANDIDATE)
        labels = (*sizes, *kind.indices, *ring.tail)
        return Operand(value.spread(labels, sizes), labels)
