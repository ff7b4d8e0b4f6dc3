"""Adagrad on the rows that a batch looked up."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import keras
from keras import ops

from keras_tprism.optimizers.lazy_optimizer import LazyOptimizer, LearningRate
from keras_tprism.optimizers.tables import is_table
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp

SMALLEST_FLOAT16 = 2.0**-24


@keras.saving.register_keras_serializable(package="keras_tprism")
class LazyAdagrad(LazyOptimizer):
    """Adagrad that touches only the rows of a table that a batch looked up.

    A step costs the same whatever the size of the table. A weight with a dense gradient is
    updated as by `keras.optimizers.Adagrad` with the same arguments. The defaults differ:
    embeddings of deviation 0.001 start with gradients near 1e-9, which Keras's initial
    accumulator of 0.1, or even its epsilon of 1e-7, would leave without effect.

    On JAX and PyTorch only a `TPrismLayer`'s tables under `fit` have row-sparse gradients. For any
    other table (see `mark_as_table`), a step takes time in proportion to it. The result is the
    same, except that `weight_decay` skips the rows whose gradient is all zero.

    Args:
        learning_rate: A float, a `LearningRateSchedule`, or a callable of no arguments.
        initial_accumulator_value: What the sums of squared gradients start from.
        epsilon: Added to the sums of squared gradients, under the root.
        rowwise: Whether a table (see `mark_as_table`) has one accumulator a row, which sums the
            mean of the row's squared gradients. The state then takes almost no memory.
        **kwargs: The arguments of every Keras optimizer, such as `weight_decay` and `clipnorm`.

    Example:

    ```python
    model = keras.Sequential([keras.layers.Embedding(1000, 8), keras.layers.Dense(1)])
    model.compile(optimizer=LazyAdagrad(0.1, rowwise=True), loss="mse")
    ```
    """

    def __init__(
        self,
        learning_rate: LearningRate = 0.1,
        initial_accumulator_value: float = 0.0,
        epsilon: float = 1e-20,
        rowwise: bool = False,
        **kwargs: object,
    ) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        if min(initial_accumulator_value, epsilon) < 0 or initial_accumulator_value + epsilon == 0:
            raise ValueError(
                "`initial_accumulator_value` and `epsilon` must not be negative, nor both zero. "
                f"Received: initial_accumulator_value={initial_accumulator_value}, "
                f"epsilon={epsilon}"
            )
        self.initial_accumulator_value = initial_accumulator_value
        self.epsilon = epsilon
        self.rowwise = rowwise

    def build(self, variables: Sequence[keras.Variable]) -> None:
        if self.built:
            return
        super().build(variables)
        if self.rowwise and not any(self._is_table):
            warnings.warn(
                "`rowwise=True` has no effect, because no weight is a table. "
                "Pass each table to `keras_tprism.optimizers.mark_as_table`.",
                stacklevel=2,
            )
        self._accumulators = [self._add_accumulator(variable) for variable in variables]

    def _add_accumulator(self, variable: keras.Variable) -> keras.Variable | None:
        if self._is_overwritten(variable):
            return None
        value = self.initial_accumulator_value  # `Constant` takes a second array as large.
        start = keras.initializers.Constant(value) if value else "zeros"
        if not (self.rowwise and is_table(variable)):
            return self.add_variable_from_reference(variable, "accumulator", start)
        return self.add_variable(
            shape=(variable.shape[0], *[1] * (len(variable.shape) - 1)),
            initializer=start,
            dtype=variable.dtype,
            name=f"{variable.path.replace('/', '_')}_accumulator",
        )

    def _slots(self, index: int) -> list[keras.Variable]:
        return [self._accumulators[index]]

    def _rule(self, gradient: Array, state: list[Array], rate: Array) -> tuple[Array, list[Array]]:
        squares = ops.square(gradient)
        if tuple(state[0].shape[1:]) != tuple(gradient.shape[1:]):
            squares = ops.mean(squares, tuple(range(1, len(gradient.shape))), keepdims=True)
        accumulator = xp.once(state[0] + squares)
        epsilon = self.epsilon
        if keras.backend.standardize_dtype(gradient.dtype) == "float16":
            epsilon = max(epsilon, SMALLEST_FLOAT16)
        return gradient * (rate * ops.rsqrt(accumulator + epsilon)), [accumulator]

    def get_config(self) -> dict[str, object]:
        return {
            **super().get_config(),
            "initial_accumulator_value": self.initial_accumulator_value,
            "epsilon": self.epsilon,
            "rowwise": self.rowwise,
        }
