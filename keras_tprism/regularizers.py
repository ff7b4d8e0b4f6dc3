"""Regularisers for `TPrismLayer(regularizer=...)`, beside Keras's own."""

from __future__ import annotations

import keras
from keras import ops

from keras_tprism.runtime.arrays import Array


@keras.saving.register_keras_serializable(package="keras_tprism")
class N3(keras.regularizers.Regularizer):
    """The sum of the cubes of the entries' sizes (Lacroix, Usunier and Obozinski, 2018).

    Args:
        strength: The factor on the sum.
        complex_axis: The axis, counted from the end, that holds real and imaginary parts. An
            entry's size is then its modulus.
    """

    def __init__(self, strength: float = 0.01, complex_axis: int | None = None) -> None:
        if complex_axis is not None and complex_axis >= 0:
            raise ValueError(f"complex_axis must be negative. Received: {complex_axis}")
        self.strength, self.complex_axis = float(strength), complex_axis

    def __call__(self, x: Array) -> Array:
        if self.complex_axis is None:
            return self.strength * ops.sum(ops.square(x) * ops.abs(x))
        squares = ops.sum(ops.square(x), axis=self.complex_axis)
        # It keeps the gradient finite at zero, in fewer passes than a test for zero takes.
        tiny = 2.0**-24 if ops.dtype(squares) == "float16" else 2.0**-126
        return self.strength * ops.sum(squares * ops.sqrt(squares + tiny))

    def get_config(self) -> dict[str, float | None]:
        return {"strength": self.strength, "complex_axis": self.complex_axis}
