"""Dynamic loss scaling that keeps row-sparse gradients sparse."""

from __future__ import annotations

from collections.abc import Sequence

import keras

from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import sparse_rows


@keras.saving.register_keras_serializable(package="keras_tprism")
class LazyLossScaleOptimizer(keras.optimizers.LossScaleOptimizer):
    """A `LossScaleOptimizer` that looks for overflow only in the rows that a batch looked up.

    Keras's own, which `compile` adds under `"mixed_float16"`, gives the same weights around a
    lazy optimizer, but builds a dense copy of each gradient to check that it is finite. This one
    takes the same arguments.

    Example:

    ```python
    model.compile(optimizer=LazyLossScaleOptimizer(LazyAdam(1e-3)))
    ```
    """

    def check_finite(self, grads: Sequence[Array]) -> Array:
        grads = list(map(sparse_rows.recognised, grads))
        values = [g.values if isinstance(g, sparse_rows.Rows) else g for g in grads]
        return super().check_finite(values)
