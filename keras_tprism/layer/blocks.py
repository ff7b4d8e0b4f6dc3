"""Takes a training batch in blocks of rows, each from its look-ups to its gradients on one core.

A block's arrays then stay in that core's cache. This is for TensorFlow on a CPU, without XLA.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import keras
import numpy as np
from keras import ops

from keras_tprism import losses
from keras_tprism.layer.goals import Evaluate, Goals
from keras_tprism.layer.objective import Objective, draw, filled_groups
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.executable import Executable

if keras.backend.backend() == "tensorflow":
    from keras_tprism.runtime.backend import block_gradients, cores

# A block has as many groups as fit both of these, and at least one.
_ROWS, _ENTRIES = 128, 2**16
# A group that looks up more numbers, or has more scores, is better shared among the cores.
_MOST_ENTRIES, _MOST_SCORES = 2**17, 2**13
_MOST_REPEATED = 2**13  # Where all ids are negatives, each block has a gradient for all.
_LEAST_WIDTH = 128  # With shorter rows, a block's time would go to starting its operations.


@dataclass(frozen=True)
class Blocks:
    """How a layer's batches are cut.

    Attributes:
        size: The rows of a block, which are whole groups of the loss.
        sampled: How many ids each slot has that the loss draws a sample of.
        tables: The backend's variables that are trained.
    """

    size: int
    loss: losses.SamplingLoss
    sampled: dict[int, int]
    both_ways: bool
    tables: list[Array]

    @classmethod
    def of(cls, executable: Executable, objective: Objective, both_ways: bool) -> Blocks | None:
        """For a plain step. None unless blocks would give the same loss, and give it sooner."""
        loss, weights = objective.loss, executable.store.weights.values()
        mixed = both_ways and loss.in_group  # A group's negatives may be of rows and inverse rows.
        if mixed or loss.reduction == "sum" or not cores.usable(x.value for x in weights):
            return None
        program = executable.program
        sampled = objective.sampled(program)
        unsampled = sum(program.vocabulary(x)[1] or 0 for x in objective.opened if x not in sampled)
        width, group = max(math.prod(x.shape[1:]) for x in weights), loss.group_size
        rivals = unsampled + len(sampled) * ((loss.negatives or 0) + group * bool(loss.in_group))
        entries = (group + rivals) * width * (2 if both_ways else 1)
        if (
            width < _LEAST_WIDTH
            or entries > _MOST_ENTRIES
            or group * rivals > _MOST_SCORES
            or unsampled * width > _MOST_REPEATED
        ):
            return None
        size = group * max(min(_ROWS // group, _ENTRIES // entries), 1)
        return cls(size, loss, sampled, both_ways, [x.value for x in weights if x.trainable])

    def evaluated(
        self, evaluate: Evaluate, bare: Evaluate, goals: Goals, seed: keras.random.SeedGenerator
    ) -> tuple[Array, list[Array]]:
        """What `evaluate(goals)` gives, with the losses as one. `bare` gives the output alone."""

        def block(fields: dict[str, Array]) -> tuple[Array, Array]:
            output, parts = evaluate(Goals(self.size, **fields))
            return output, ops.cast(sum(parts[1:], parts[0]), output.dtype)

        learned = [] if goals.weights is None else ["weights"]
        outputs, loss = block_gradients.summed(block, *self._cut(goals, seed), self.tables, learned)
        output = ops.reshape(outputs, (-1, 1))[: goals.count]
        output = block_gradients.standing_for(output, lambda: bare(goals)[0], self.tables)
        return output, [ops.cast(loss, self.loss.dtype)]

    def _cut(self, goals: Goals, seed: keras.random.SeedGenerator) -> tuple[dict, Array]:
        """By block: the fields of its `Goals`, and its share of the batch."""
        size, count, dtype = self.size, goals.count, self.tables[0].dtype
        lib = np if isinstance(count, int) else ops
        rows = filled_groups(count, size)
        real = lib.minimum(count - rows[:, 0], size)
        full = lib is np and count % size == 0

        def by_block(column: Array) -> Array:
            return ops.reshape(column, rows.shape) if full else xp.take(column, rows)

        fields = {"ids": {slot: by_block(ids) for slot, ids in goals.ids.items()}}
        if goals.weights is not None:
            fields["weights"] = by_block(goals.weights)
        if not full:
            is_real = lib.arange(size) < real[:, None]
            counted = ops.cast(is_real, dtype) * size / ops.cast(real[:, None], dtype)
            fields["weights"] = counted * fields.get("weights", 1)
            fields["real"] = ops.cast(real, "int32")
        firsts, total = rows[:, :: self.loss.group_size], count
        if self.both_ways:
            firsts, total = lib.concatenate([firsts, firsts + count], 1), 2 * count
        fields["samples"] = {
            slot: xp.take(draw(self.loss, total, n, seed), firsts // self.loss.group_size)
            for slot, n in self.sampled.items()
        }
        return fields, ops.cast(real, dtype) / ops.cast(count, dtype)
