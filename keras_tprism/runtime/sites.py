"""Where a product gets its keys, numbers and subgoals. Each way to evaluate has its own kind."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Protocol

from keras import ops

from keras_tprism.equations.form import Product
from keras_tprism.runtime.operands import Operand
from keras_tprism.runtime.semirings import Real

Picks = Mapping[str, Operand]  # The ids at which one-hot vectors fix indices.


class Site(Protocol):
    """Where a product is evaluated: for one ground instance, or for many along `INSTANCE`."""

    def key(self, factor: int, position: int) -> tuple[Operand, Hashable]:
        """The ids of a factor's key, and something that is equal whenever they are the same."""

    def number(self, factor: int, column: int) -> Operand: ...

    def rows(self) -> Operand | None:
        """Each instance's row of the batch, or None if the batch is read as it is."""

    def child(self, factor: int, ring: Real, picks: Picks) -> list[Operand] | None:
        """A subgoal's value under the factor's indices, or None if it is to be filled in later."""


@dataclass(frozen=True)
class GroundSite(ABC):
    """One instance of the graph, in which only placeholders vary."""

    product: Product
    instance: int
    dtype: str

    @abstractmethod
    def variable(self, number: int) -> tuple[Operand, Hashable]:
        """Like `key`, for a placeholder."""

    def key(self, factor: int, position: int) -> tuple[Operand, Hashable]:
        slot = self.product.factors[factor].keys[position]
        if slot is not None:
            return self.variable(slot.number)
        ground = int(self.product.columns[factor][position][self.instance])
        return Operand(ops.convert_to_tensor(ground, "int32"), ()), ground

    def number(self, factor: int, column: int) -> Operand:
        number = float(self.product.columns[factor][column][self.instance])
        return Operand(ops.convert_to_tensor(number, self.dtype), ())

    def rows(self) -> Operand | None:
        return None
