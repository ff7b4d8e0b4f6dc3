"""What a step evaluates at once: a whole batch, or one block of it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from keras import ops

from keras_tprism.runtime.arrays import Array, Size
from keras_tprism.runtime.operands import BySlot


@dataclass(frozen=True)
class Goals:
    """Encoded rows, with their dense inputs and those inputs' masks.

    Attributes:
        weights: How much each row counts in the loss.
        samples: By group, the negatives that are drawn already.
        real: If the last rows only fill a block, how many come before them.
    """

    count: Size
    ids: BySlot
    inputs: BySlot = field(default_factory=dict)
    masks: BySlot = field(default_factory=dict)
    weights: Array | None = None
    samples: BySlot = field(default_factory=dict)
    real: Array | None = None

    def followed_by(self, others: BySlot) -> Goals:
        """These rows, and then each again with other ids."""
        return replace(
            self,
            count=2 * self.count,
            ids={slot: ops.concatenate([ids, others[slot]]) for slot, ids in self.ids.items()},
            inputs={slot: ops.concatenate([x, x]) for slot, x in self.inputs.items()},
            masks={slot: ops.concatenate([x, x]) for slot, x in self.masks.items()},
            weights=None if self.weights is None else ops.tile(self.weights, [2]),
        )

    def without_filling(self, array: Array) -> Array:
        """Of an array that has these rows once or twice over. A full block is not copied."""
        if self.real is None:
            return array
        rest = tuple(array.shape[1:])
        turns = ops.reshape(array, (-1, self.count, *rest))
        return ops.slice(turns, [0] * len(turns.shape), [turns.shape[0], self.real, *rest])


Evaluate = Callable[[Goals], tuple[Array, list[Array]]]  # Gives the output and the losses.
