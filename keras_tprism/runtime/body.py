"""A clause's body with its operands at hand, ready to be multiplied."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from keras_tprism.equations.form import Product
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.contraction import AnyOperand
from keras_tprism.runtime.operands import INSTANCE, Operand, union


@dataclass(frozen=True)
class Body:
    """A product's operands by factor, and the ids at which its one-hot vectors fix indices."""

    product: Product
    operands: dict[int, Sequence[AnyOperand]]
    picks: dict[str, Operand]
    noise: dict[int, Operand] = field(default_factory=dict)  # Dropout masks drawn beforehand.
    value: Operand | None = None  # In place of all these, if it has been evaluated already.
    masks: dict[str, Operand] = field(default_factory=dict)  # By padded index: 0 at the padding.

    def sliced(self, start: object, end: object) -> Body:
        """The same for a range of the instances."""

        def cut(operand: Operand) -> Operand:
            if INSTANCE not in operand.labels:
                return operand
            labels = union(operand)
            return Operand(operand.arranged(labels)[start:end], labels)

        return self.mapped(cut)

    def detached(self) -> Body:
        """The same values, which a gradient function may keep."""
        return self.mapped(lambda operand: Operand(xp.detached(operand.array), operand.labels))

    def mapped(self, function: Callable[[Operand], Operand]) -> Body:
        def apply(operand: Array) -> Array:
            return function(operand) if isinstance(operand, Operand) else operand

        return replace(
            self,
            operands={n: [apply(part) for part in parts] for n, parts in self.operands.items()},
            picks={index: apply(key) for index, key in self.picks.items()},
            noise={n: apply(mask) for n, mask in self.noise.items()},
            value=apply(self.value),
            masks={index: apply(mask) for index, mask in self.masks.items()},
        )
