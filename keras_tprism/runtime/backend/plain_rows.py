"""A row-sparse gradient, for the backends that have no type for one that Keras can pass on."""

from __future__ import annotations

from dataclasses import dataclass

from keras_tprism.runtime.arrays import Array


@dataclass(frozen=True, eq=False)
class Rows:
    """A gradient that is zero but for `values` at the rows `indices`, which may repeat."""

    values: Array
    indices: Array

    def with_values(self, values: Array) -> Rows:
        return Rows(values, self.indices)

    def __truediv__(self, divisor: Array) -> Rows:  # Keras divides by `loss_scale_factor`.
        return self.with_values(self.values / divisor)
