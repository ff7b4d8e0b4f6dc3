from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache, partial

import keras
from keras import ops

from keras_tprism.errors import TPrismError
from keras_tprism.losses.labels import at_labels
from keras_tprism.losses.subclasses import overrides
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.keras_internals import get_keras_mask, note_of

_SMALLEST = 1e-37


@keras.saving.register_keras_serializable(package="keras_tprism")
class NegativeLogLikelihood(keras.losses.Loss):
    """`-log q(G)`, for a program whose values are probabilities.

    A scalar goal needs no labels. A goal with one free index takes an integer label a row.
    Under `semiring="log"`, training stops with an error at a row whose probability is zero.

    Args:
        from_logs: Whether the values are logarithms already. By default, whether they come
            straight from a layer with `semiring="log"`.
    """

    def __init__(self, from_logs: bool | None = None, **kwargs: object) -> None:
        super().__init__(**kwargs)
        self.from_logs = from_logs

    def __call__(self, y_true: Array, y_pred: Array, sample_weight: Array | None = None) -> Array:
        note = note_of(y_pred)
        from_logs = bool(note and note.logarithm) if self.from_logs is None else self.from_logs
        values = ops.convert_to_tensor(y_pred, self.dtype)
        if tuple(values.shape[1:]) not in ((), (1,)):
            values = at_labels(None if y_true is None else ops.convert_to_tensor(y_true), values)[1]
        if from_logs and note and note.refuse_zeros:
            note.refuse_zeros(values)
        if not from_logs:
            error = TPrismError(
                "NegativeLogLikelihood got a negative value, or only zeros. It needs "
                "probabilities: "
                'use msw/2 or a softmax, and semiring="log" if they underflow. For logarithms '
                "from elsewhere, pass from_logs=True."
            )
            xp.require(
                ops.logical_not(ops.logical_or(ops.any(values < 0), ops.all(ops.equal(values, 0)))),
                error,
            )
            values = ops.log(ops.where(ops.equal(values, 0), _SMALLEST, values))
        plain = sample_weight is None and get_keras_mask(values) is None
        changed = overrides(self, NegativeLogLikelihood, "call")
        reduced = _fused(self) if plain and not changed else super().__call__
        return reduced(values, values, sample_weight)

    def call(self, y_true: Array, y_pred: Array) -> Array:
        return -ops.reshape(y_pred, (-1,))

    def get_config(self) -> dict[str, object]:
        return super().get_config() | {"from_logs": self.from_logs}


@lru_cache(maxsize=8)
def _fused(loss: NegativeLogLikelihood) -> Callable[..., Array]:
    """Keras's reduction is a dozen ops, which JAX would differentiate one by one in each step."""
    return xp.fused(partial(keras.losses.Loss.__call__, loss))
