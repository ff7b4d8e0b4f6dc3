"""Adam on the rows that a batch looked up."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import keras
from keras import ops

from keras_tprism.optimizers.lazy_optimizer import LazyOptimizer, LearningRate, Update
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import sparse_rows, xp

if _TORCH := keras.backend.backend() == "torch":
    from keras_tprism.optimizers import adam_torch


@keras.saving.register_keras_serializable(package="keras_tprism")
class LazyAdam(LazyOptimizer):
    """Adam that touches only the rows of a table that a batch looked up.

    The other rows keep their values and their moments, and do not decay, so a step costs the same
    whatever the size of the table. Bias correction counts the optimizer's steps, not the row's.
    A weight with a dense gradient is updated as by `keras.optimizers.Adam`.

    On JAX and PyTorch that holds for a `TPrismLayer`'s tables under `fit`. Any other table (see
    `mark_as_table`) has a dense gradient there. Its rows whose gradient is all zero are left
    alone, and a step takes time in proportion to the table.

    Args:
        learning_rate: A float, a `LearningRateSchedule`, or a callable of no arguments.
        beta_1: The decay rate of the first moment, in `[0, 1)`.
        beta_2: The decay rate of the second moment, in `[0, 1)`.
        epsilon: Added to the root of the second moment.
        amsgrad: Whether to divide by the largest second moment so far.
        **kwargs: The arguments of every Keras optimizer, such as `weight_decay` and `clipnorm`.

    Example:

    ```python
    model = keras.Sequential([keras.layers.Embedding(1000, 8), keras.layers.Dense(1)])
    model.compile(optimizer=LazyAdam(1e-3), loss="mse")
    ```
    """

    def __init__(
        self,
        learning_rate: LearningRate = 0.001,
        beta_1: float = 0.9,
        beta_2: float = 0.999,
        epsilon: float = 1e-7,
        amsgrad: bool = False,
        **kwargs: object,
    ) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        for name, beta in (("beta_1", beta_1), ("beta_2", beta_2)):
            if not 0 <= beta < 1:
                raise ValueError(f"`{name}` must be in [0, 1). Received: {name}={beta}")
        if not epsilon > 0:
            raise ValueError(f"`epsilon` must be positive. Received: epsilon={epsilon}")
        self.beta_1 = beta_1
        self.beta_2 = beta_2
        self.epsilon = epsilon
        self.amsgrad = amsgrad

    def build(self, variables: Sequence[keras.Variable]) -> None:
        if self.built:
            return
        super().build(variables)
        self._momentums, self._velocities = self.add_optimizer_variables(
            variables, ["momentum", "velocity"]
        )
        if self.amsgrad:
            self._velocity_hats = self.add_optimizer_variables(variables, "velocity_hat")

    def _slots(self, index: int) -> list[keras.Variable]:
        slots = [self._momentums[index], self._velocities[index]]
        return [*slots, self._velocity_hats[index]] if self.amsgrad else slots

    def _factor(self, rate: Array) -> Array:
        return _corrected(rate, ops.convert_to_tensor(self.iterations), self.beta_1, self.beta_2)

    def _rule(self, gradient: Array, state: list[Array], rate: Array) -> tuple[Array, list[Array]]:
        return _adam(gradient, state, rate, 1 - self.beta_1, 1 - self.beta_2, self.epsilon)

    def _update_of_block(
        self, variables: list[sparse_rows.Variable], rate: Array, decay: Array | None
    ) -> Update:
        if not (_TORCH and adam_torch.AVAILABLE and xp.is_concrete(rate)):
            return super()._update_of_block(variables, rate, decay)
        return partial(
            adam_torch.update,
            variables=variables,
            rate=float(rate),
            decay=0.0 if decay is None else float(decay),
            done=int(ops.convert_to_tensor(self.iterations)),
            betas=(float(self.beta_1), float(self.beta_2)),
            epsilon=self.epsilon,
        )

    def get_config(self) -> dict[str, object]:
        return {
            **super().get_config(),
            "beta_1": self.beta_1,
            "beta_2": self.beta_2,
            "epsilon": self.epsilon,
            "amsgrad": self.amsgrad,
        }


@xp.fused
def _corrected(rate: Array, done: Array, *betas: float) -> Array:
    steps = ops.cast(done + 1, rate.dtype)
    bias_1, bias_2 = (1 - beta**steps for beta in betas)
    return rate * ops.sqrt(bias_2) / bias_1


@xp.fused
def _adam(
    gradient: Array, state: list[Array], rate: Array, pull_1: float, pull_2: float, epsilon: float
) -> tuple[Array, list[Array]]:
    momentum = xp.once(xp.towards(state[0], gradient, pull_1))
    velocity = xp.once(xp.towards(state[1], ops.square(gradient), pull_2))
    largest = [ops.maximum(before, velocity) for before in state[2:]]
    step, root = momentum * rate, ops.sqrt(largest[0] if largest else velocity)
    root += epsilon  # PyTorch does these in place, which spares it two new arrays.
    step /= root
    return step, [momentum, velocity, *largest]
