"""Integer labels along the last axis of a layer's output."""

from __future__ import annotations

from keras import ops

from keras_tprism.errors import DataError
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp


def at_labels(labels: Array | None, scores: Array) -> tuple[Array, Array]:
    """The labels as a column of integers, and each row's score at its label."""
    if labels is None or len(scores.shape) != 2 or tuple(labels.shape[1:]) not in ((), (1,)):
        got = "no labels" if labels is None else f"labels of shape {tuple(labels.shape)}"
        raise DataError(
            f"This loss needs one score a candidate and one integer label a row, as in "
            f"fit(x, x[:, 2]). Received: scores of shape {tuple(scores.shape)} and {got}."
        )
    labels, count = ops.cast(ops.reshape(labels, (-1, 1)), "int32"), scores.shape[-1]
    inside = ops.logical_and(labels >= 0, labels < count)
    error = DataError(f"A label is out of range: it must be an id from 0 to {count - 1}.")
    xp.require(ops.all(inside), error)
    picked = ops.take_along_axis(scores, ops.clip(labels, 0, count - 1), axis=1)
    return labels, picked + ops.where(inside, 0.0, float("nan"))
