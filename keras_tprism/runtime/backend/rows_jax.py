"""Row-sparse gradients on JAX. See `rows_tensorflow` for each function.

JAX knows only dense gradients. So a table gets one, with a note of the rows that it was made of.
An optimizer that goes by the note leaves the dense one unused, and XLA never computes it. If the
table is used in any other way too, its gradient is a sum, which has no note.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import jax
import jax.extend
import keras
import numpy as np
from jax import numpy as jnp

from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend.eager import is_concrete
from keras_tprism.runtime.backend.plain_rows import Rows
from keras_tprism.runtime.keras_internals import Notes, model_training_rows


class _LookUps:
    """All the look-ups of one table in one trace. Each depends on the table by way of one token,
    so the gradient reaches the token after them all."""

    def __init__(self, table: Array) -> None:
        self.trace = jax.extend.core.get_opaque_trace_state()
        self._table, self._parts = jax.lax.stop_gradient(table), list[Rows]()
        zero = jnp.zeros((), table.dtype)
        token = jax.custom_vjp(lambda table: zero)
        token.defvjp(lambda table: (zero, None), lambda *_: (self._gradient(),))
        self._token = token(table)

    def at(self, ids: Array) -> Array:
        def backward(ids: Array, given: Array) -> tuple[Array, None, None]:
            self._parts.append(Rows(given.reshape(ids.size, *given.shape[ids.ndim :]), ids.ravel()))
            return jnp.zeros((), given.dtype), None, None

        tied = jax.custom_vjp(lambda token, rows, ids: rows)
        tied.defvjp(lambda token, rows, ids: (rows, ids), backward)
        return tied(self._token, self._table[ids], ids)

    def _gradient(self) -> Array:
        parts, self._parts = self._parts, []
        values = jnp.concatenate([part.values for part in parts])
        ids = jnp.concatenate([part.indices for part in parts])
        dense = jnp.zeros(self._table.shape, values.dtype).at[ids].add(values)
        _rows.take(dense, Rows(values, ids))
        return dense


_look_ups, _rows = Notes[_LookUps](), Notes[Rows]()


def look_up(table: Array, ids: Array) -> Array:
    ids = jnp.asarray(ids)
    if model_training_rows() is None:
        return jnp.asarray(table)[ids]
    look_ups = _look_ups.of(table)
    if look_ups is None or look_ups.trace != jax.extend.core.get_opaque_trace_state():
        _look_ups.take(table, look_ups := _LookUps(table))
    return look_ups.at(ids)


def recognised(gradient: Array) -> Rows | Array:
    return _rows.of(gradient) or gradient


def each_block(
    gradient: Rows, variables: Sequence[keras.Variable], update: Callable[[Rows], None]
) -> None:
    update(summed(gradient, variables[0].shape[0]))


def summed(gradient: Rows, most: int | None = None) -> Rows:
    ids, beyond = gradient.indices, jnp.iinfo(gradient.indices.dtype).max
    if is_concrete(ids):  # Op by op, each new shape is compiled. So the result has one of a few.
        rows, places = np.unique(np.asarray(ids), return_inverse=True)
        rows = np.pad(rows, (0, 2 ** len(rows).bit_length() - len(rows)), constant_values=beyond)
    else:
        count = len(ids) if most is None else min(len(ids), most)
        rows, places = jnp.unique(ids, return_inverse=True, size=count, fill_value=beyond)
    return Rows(jax.ops.segment_sum(gradient.values, places, len(rows)), rows)


def read(variable: keras.Variable, rows: Array) -> Array:
    return variable.value.at[rows].get(mode="clip")


def write(variable: keras.Variable, rows: Array, values: Array) -> None:
    variable.assign(variable.value.at[rows].set(values, mode="drop"))


def subtract(variable: keras.Variable, rows: Array, values: Array) -> None:
    variable.assign(variable.value.at[rows].add(-values, mode="drop"))
