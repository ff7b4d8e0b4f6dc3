"""Constrained tensors. The weight is free, and the tensor is a function of it."""

from __future__ import annotations

import numpy as np
from keras import ops

from keras_tprism.errors import DataError, ProgramError
from keras_tprism.logic import terms
from keras_tprism.logic.terms import Struct, Term
from keras_tprism.runtime.arrays import Array

_SQUARE = ("symmetric", "skew", "positive_definite")
_NAMES = (*_SQUARE, "sphere", "orthogonal", "low_rank(K)", "nonneg")
_FLOOR = 1e-6  # The least eigenvalue of a positive definite matrix.


def _rank(constraint: Term | None) -> int | None:
    if isinstance(constraint, Struct) and constraint.name == "low_rank":
        rank = constraint.args[0]
        return rank if isinstance(rank, int) and rank > 0 else None
    return None


def weight_shape(name: str, constraint: Term | None, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of the weight behind a tensor, once the constraint is seen to fit it."""
    rank = _rank(constraint)
    if constraint in (None, "switch", "nonneg") or (constraint == "sphere" and shape):
        return shape
    if rank is None and (constraint not in _NAMES or constraint == "low_rank(K)"):
        raise ProgramError(
            f"{name} has the unknown constraint {terms.show(constraint)}. Use one of: "
            f"{', '.join(_NAMES)}."
        )
    if len(shape) < 2 or (constraint in _SQUARE and shape[-1] != shape[-2]):
        what = (
            "a vector"
            if constraint == "sphere"
            else "a square matrix"
            if constraint in _SQUARE
            else "a matrix"
        )
        raise ProgramError(
            f"the constraint {terms.show(constraint)} needs {what}, but {name} has the shape "
            f"{list(shape)}."
        )
    return shape if rank is None else (*shape[:-2], shape[-2] + shape[-1], rank)


def constrained(constraint: Term, weight: Array, shape: tuple[int, ...]) -> Array:
    """The tensor of `shape` that a weight stands for. The weight may have leading axes."""
    if constraint == "switch":
        return ops.exp(ops.log_softmax(weight))
    if constraint == "nonneg":
        return ops.where(weight < 0, -weight, weight)
    if constraint == "sphere":
        squares = ops.sum(ops.square(weight), axis=-1, keepdims=True)
        return weight * ops.rsqrt(ops.maximum(squares, 1e-30))
    flipped = _transposed(weight)
    if constraint == "symmetric":
        return (weight + flipped) / 2
    if constraint == "skew":
        return (weight - flipped) / 2
    if constraint == "positive_definite":
        return ops.matmul(weight, flipped) + _FLOOR * ops.eye(shape[-1], dtype=weight.dtype)
    if constraint == "orthogonal":
        tall = shape[-2] >= shape[-1]
        q, r = ops.qr(weight if tall else flipped)
        signs = ops.where(ops.sum(r * ops.eye(min(shape[-2:]), dtype=r.dtype), -1) < 0, -1.0, 1.0)
        q = q * ops.expand_dims(ops.cast(signs, q.dtype), -2)
        return q if tall else _transposed(q)
    return ops.matmul(weight[..., : shape[-2], :], flipped[..., shape[-2] :])


def _transposed(matrices: Array) -> Array:
    rank = len(matrices.shape)
    return ops.transpose(matrices, [*range(rank - 2), rank - 1, rank - 2])


def weight_for(
    name: str, constraint: Term | None, value: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    """A weight whose tensor is `value`. Raises if the constraint allows no such tensor."""
    if constraint in (None, "switch"):
        return value
    # Products are checked in NumPy, for a GPU may multiply with only three digits.
    weight, rank = value, _rank(constraint)
    if constraint == "positive_definite":
        values, vectors = np.linalg.eigh(value)
        weight = vectors * np.sqrt(np.maximum(values - _FLOOR, 0))[..., None, :]
        result = weight @ np.swapaxes(weight, -1, -2) + _FLOOR * np.eye(shape[-1])
    elif rank is not None:
        left, values, right = np.linalg.svd(value, full_matrices=False)
        factors = (
            np.concatenate([left, np.swapaxes(right, -1, -2)], -2) * np.sqrt(values)[..., None, :]
        )
        spare = max(0, rank - factors.shape[-1])
        weight = np.pad(factors[..., :rank], [(0, 0)] * (value.ndim - 1) + [(0, spare)])
        result = weight[..., : shape[-2], :] @ np.swapaxes(weight, -1, -2)[..., shape[-2] :]
    else:
        tensor = constrained(constraint, ops.convert_to_tensor(weight, "float32"), shape)
        result = ops.convert_to_numpy(tensor)
    if not np.allclose(result, value, atol=1e-4 * max(1, np.abs(value).max())):
        raise DataError(
            f"{name} is constrained to be {terms.show(constraint)}, and the value is not."
        )
    return weight
