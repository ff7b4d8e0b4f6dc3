"""Regularisers for `TPrismLayer(regularizer=...)`, beside Keras's own."""

from __future__ import annotations

from collections.abc import Callable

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
        return self.strength * ops.custom_gradient(self._cubes)(ops.convert_to_tensor(x))

    def _cubes(self, x: Array) -> tuple[Array, Callable[..., Array]]:
        """Their sum, and its gradient. A derived one would take twice the passes over `x`, and be
        NaN where a modulus is zero."""
        if self.complex_axis is None:
            slopes = x * ops.abs(x)
            cubes = x * slopes
        else:
            squares = ops.sum(ops.square(x), axis=self.complex_axis, keepdims=True)
            sizes = ops.sqrt(squares)
            cubes = squares * sizes

        def gradient(*given: Array, upstream: Array | None = None) -> Array:
            factor = 3 * (given[0] if upstream is None else upstream)
            return slopes * factor if self.complex_axis is None else x * (sizes * factor)

        return ops.sum(cubes), gradient

    def get_config(self) -> dict[str, float | None]:
        return {"strength": self.strength, "complex_axis": self.complex_axis}
