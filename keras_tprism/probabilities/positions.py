"""The states of a sequence model at each position: their probabilities, and the best path."""

from __future__ import annotations

import math
from typing import Any

import keras
import pandas as pd
from keras import ops

from keras_tprism.errors import DataError
from keras_tprism.layer import TPrismLayer
from keras_tprism.layer.inputs import split_inputs, split_masks
from keras_tprism.probabilities.counted import Counted
from keras_tprism.probabilities.usage import position_first, usage
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.padding import mask_of
from keras_tprism.runtime.semirings import Log, OneProof


def marginals(
    layer: TPrismLayer,
    inputs: Array,
    of: str | None = None,
    goal: str | None = None,
    mask: Array | None = None,
) -> Array:
    """The probability of each state at each position, for a whole batch.

    ```python
    tp.marginals(hmm, frame)  # An array of (rows, positions, states).
    keras.Model(words, tp.marginals(crf, scores))  # A model to run, save or export.
    ```

    Args:
        inputs: The layer's, but for dense inputs that `goal` does not read. A DataFrame is encoded.
        of: The predicate whose indices are the states. By default, the recursive one. Its positions
            are those of a dense input if it has their index, and else its goals, the highest first.
        goal: The predicate whose proofs are weighed. By default, the highest that uses `of` with no
            operator between them.
        mask: In place of the inputs' Keras masks.

    Returns:
        An array, or a Keras tensor for Keras tensors. It is 0 at the padding.
    """
    return _called(Positions(layer, False, of, goal), inputs, mask)


def viterbi(
    layer: TPrismLayer,
    inputs: Array,
    of: str | None = None,
    goal: str | None = None,
    mask: Array | None = None,
) -> Array:
    """The state at each position in each row's best proof. The arguments are `marginals`'s.

    Returns:
        Integers of shape `(rows, positions)`, with one more axis if a state has several indices.
        They are -1 at the padding, and where the proof does not use `of`.
    """
    return _called(Positions(layer, True, of, goal), inputs, mask)


def _called(positions: Positions, inputs: Array, mask: Array | None) -> Array:
    def encoded(part: Array) -> Array:
        return positions.layer.encode(part) if isinstance(part, pd.DataFrame | pd.Series) else part

    inputs = list(map(encoded, inputs)) if isinstance(inputs, list | tuple) else encoded(inputs)
    result = positions(inputs) if mask is None else positions(inputs, mask=mask)
    is_known = not keras.backend.is_keras_tensor(result) and xp.is_concrete(result)
    return ops.convert_to_numpy(result) if is_known else result


@keras.saving.register_keras_serializable(package="keras_tprism")
class Positions(keras.Layer):
    """What `marginals` and, with `best`, `viterbi` put in a model. It passes no gradient."""

    def __init__(
        self, layer: TPrismLayer, best: bool, of: str | None, goal: str | None, **kwargs: Any
    ) -> None:
        super().__init__(**{**kwargs, "autocast": False})
        if not isinstance(layer, TPrismLayer):
            raise ValueError(f"layer must be a TPrismLayer. Received: {layer!r}")
        self.layer, self.best, self.of, self.goal = layer, best, of, goal
        self.supports_jit = layer.supports_jit

    def build(self, input_shape: object) -> None:
        program = self.layer.program
        if program.goal.slots("dense") and not program.inputs:
            raise DataError(
                "The shapes of the layer's inputs are not known. Call it on them first."
            )
        self.layer.executable()

    def _read(self, inputs: Array, mask: Array) -> tuple[Counted, Array, dict, dict]:
        counted = Counted.of(self.layer.program, self.of, self.goal)
        table, dense, _ = split_inputs(counted.program.goal, False, inputs, counted.dense)
        return counted, table, dense, split_masks(counted.program.goal, dense, mask)

    def call(self, inputs: Array, mask: Array = None) -> Array:
        return xp.plain_python(self._call)(inputs, mask)

    def _call(self, inputs: Array, mask: Array) -> Array:
        counted, table, dense, masks = self._read(inputs, mask)
        table = table if table is None or table.shape[1:] else ops.expand_dims(table, 1)
        ring = OneProof() if self.best else Log()
        counts = usage(self.layer.executable(), counted, ring, table, dense, masks)
        return _states(counts) if self.best else counts

    def compute_mask(self, inputs: Array, previous_mask: Array = None) -> Array | None:
        counted, _, _, masks = self._read(inputs, previous_mask)
        equations = counted.program.equations
        return mask_of(equations, position_first(counted.first_kind(equations)), masks)

    def compute_output_spec(self, inputs: Array, mask: Array = None) -> keras.KerasTensor:
        counted, _, dense, _ = self._read(inputs, mask)
        kind = position_first(counted.first_kind(counted.program.equations))
        if kind is None or counted.program.goal.slots("structural"):
            raise DataError(
                f"A model can hold only positions along a dense input, in a program that is the "
                f"same for every row. For those of {counted.predicate}, pass the rows themselves."
            )
        rows, length = dense[kind.along[kind.indices[0]][0]].shape[:2]
        states = tuple(map(counted.program.layout.sizes.get, kind.axes[1:]))
        if self.best:
            return keras.KerasTensor((rows, length, *[len(states)] * (len(states) > 1)), "int32")
        return keras.KerasTensor((rows, length, *states), self.layer.executable().dtype)

    def get_config(self) -> dict[str, Any]:
        # Keras serialises the layer. Were it done here, Keras would not see that it is shared.
        own = {"layer": self.layer, "best": self.best, "of": self.of, "goal": self.goal}
        return super().get_config() | own

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Positions:
        layer = keras.saving.serialize_keras_object(config["layer"])  # If it is not yet.
        return cls(**config | {"layer": keras.saving.deserialize_keras_object(layer)})


def _states(counts: Array) -> Array:
    """For each row and position, the indices of the entry that is used."""
    shape = ops.shape(counts)
    flat = ops.reshape(counts, [*shape[:2], math.prod(shape[2:])])
    used, entry = ops.any(flat > 0.5, axis=-1), ops.cast(ops.argmax(flat, axis=-1), "int32")
    indices = [entry // math.prod(shape[n + 1 :]) % shape[n] for n in range(2, len(shape))]
    states = [ops.where(used, index, -1) for index in indices or [entry]]
    return ops.stack(states, axis=-1) if states[1:] else states[0]
