"""What the lazy optimizers share: applying an update rule to a batch's rows alone."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import keras
from keras import ops

from keras_tprism.optimizers.tables import is_table
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import memory, sparse_rows
from keras_tprism.runtime.keras_internals import Gradients, OpenOptimizer

_TENSORFLOW = keras.backend.backend() == "tensorflow"
if _TENSORFLOW:
    from keras_tprism.runtime.backend import state_tensorflow

LearningRate: TypeAlias = (
    float | keras.optimizers.schedules.LearningRateSchedule | Callable[[], float]
)
Update: TypeAlias = Callable[[sparse_rows.Rows], None]


class LazyOptimizer(OpenOptimizer):
    """The base of optimizers that leave alone the rows that a batch did not look up.

    A subclass makes its state in `build`, names it in `_slots`, and gives its arithmetic in
    `_rule`. This class applies the rule, with clipping and weight decay, in one of three ways:

    - To the distinct rows of a row-sparse gradient, after summing duplicates.
    - To the rows that are not all zero, where even a look-up may give a table a dense gradient:
      on JAX and PyTorch, and with `gradient_accumulation_steps`. Such a step takes time in
      proportion to the table, and skips a looked-up row whose gradient is exactly zero.
    - To the whole of any other weight.

    `use_ema` and weight constraints work on whole weights, as they do in Keras.
    """

    def build(self, variables: Sequence[keras.Variable]) -> None:
        super().build(variables)
        self._is_table = [is_table(variable) for variable in variables]
        memory.expect_large_arrays()

    def add_variable(
        self, shape: Sequence[int], initializer: object = "zeros", *args: object, **kwargs: object
    ) -> keras.Variable:
        if not _TENSORFLOW:
            return super().add_variable(shape, initializer, *args, **kwargs)
        start = state_tensorflow.Zeros() if initializer == "zeros" else initializer
        with state_tensorflow.outside_the_step():
            return super().add_variable(shape, start, *args, **kwargs)

    def _slots(self, index: int) -> list[keras.Variable]:
        """Returns the state kept for one weight. Each has the weight's rows."""
        raise NotImplementedError

    def _factor(self, rate: Array) -> Array:
        """Returns the learning rate with any correction for the step, which `_rule` is given."""
        return rate

    def _rule(self, gradient: Array, state: list[Array], rate: Array) -> tuple[Array, list[Array]]:
        """Returns the step to subtract from some rows, and their new state. It must read no
        variable, because it may run beside the rest of the step."""
        raise NotImplementedError

    def _update_of_block(
        self, variables: list[sparse_rows.Variable], rate: Array, decay: Array | None
    ) -> Update:
        """Returns what applies `_rule` to distinct rows of a table and its slots, and takes the
        share `decay` off the table's."""
        (table, *slots), factor = variables, self._factor(rate)

        def update(block: sparse_rows.Rows) -> None:
            rows = block.indices
            state = [sparse_rows.read(slot, rows) for slot in slots]
            step, state = self._rule(block.values, state, factor)
            for slot, values in zip(slots, state, strict=True):
                sparse_rows.write(slot, rows, values)
            if decay is not None:
                # One write to the table: XLA copies a table that is written twice in a step.
                step += sparse_rows.read(table, rows) * decay
            sparse_rows.subtract(table, rows, step)

        return update

    def apply(
        self, grads: Sequence[Array], trainable_variables: Sequence[keras.Variable] | None = None
    ) -> None:
        super().apply(list(map(sparse_rows.recognised, grads)), trainable_variables)

    def update_step(
        self, gradient: Array, variable: sparse_rows.Variable, learning_rate: Array
    ) -> None:
        index = self._index_of(variable)
        rate = ops.convert_to_tensor(ops.cast(learning_rate, variable.dtype))
        gradient = sparse_rows.recognised(gradient)  # An all-reduce makes a new one.
        if isinstance(gradient, sparse_rows.Rows):
            variables = [variable, *self._slots(index)]
            decay = self.weight_decay * rate if self._decays(variable) else None
            update = self._update_of_block(variables, rate, decay)
            sparse_rows.each_block(gradient, variables, update)
        else:
            gradient = ops.reshape(ops.cast(gradient, variable.dtype), tuple(variable.shape))
            self._update_whole(gradient, variable, index, rate)

    def _update_whole(
        self, gradient: Array, variable: sparse_rows.Variable, index: int, rate: Array
    ) -> None:
        slots = self._slots(index)
        before = [ops.convert_to_tensor(slot) for slot in slots]
        step, state = self._rule(gradient, before, self._factor(rate))
        if self._decays(variable):
            step = step + ops.multiply(variable, self.weight_decay * rate)
        if self._is_table[index] and self._hides_rows():
            touched = ops.not_equal(gradient, 0)
            if len(variable.shape) > 1:
                touched = ops.any(touched, tuple(range(1, len(variable.shape))), keepdims=True)
            step = ops.where(touched, step, ops.zeros_like(step))
            state = [ops.where(touched, new, old) for new, old in zip(state, before, strict=True)]
        for slot, values in zip(slots, state, strict=True):
            self.assign(slot, values)
        self.assign_sub(variable, step)

    def _hides_rows(self) -> bool:
        """Returns whether even the gradient of a lookup may arrive dense."""
        return not _TENSORFLOW or not self._takes_rows

    def _clipped(self, grads: Gradients, clip: Callable[[Gradients], Gradients]) -> Gradients:
        if not (self.clipnorm or self.global_clipnorm or self.clipvalue):
            return grads
        # Norms and bounds are those of the dense gradient, so duplicates are summed first.
        grads = [sparse_rows.summed(g) if isinstance(g, sparse_rows.Rows) else g for g in grads]
        clipped = clip([g.values if isinstance(g, sparse_rows.Rows) else g for g in grads])
        return [
            g.with_values(values) if isinstance(g, sparse_rows.Rows) else values
            for g, values in zip(grads, clipped, strict=True)
        ]
