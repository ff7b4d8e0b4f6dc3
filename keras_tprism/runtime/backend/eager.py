"""The backend functions for JAX and PyTorch. Integers are NumPy arrays; see `traced` for each."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Literal

import keras
import numpy as np
import pandas as pd
from keras import ops
from numpy.typing import ArrayLike

from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.keras_internals import current_weights

_TORCH = keras.backend.backend() == "torch"
if _TORCH:
    import torch
    from torch.fx.experimental.proxy_tensor import disable_proxy_modes_tracing
else:
    import jax
    import jax.extend

NEEDS_VALUES = (
    () if _TORCH else (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)
)

where = np.where
largest = np.max
nonzero = np.flatnonzero
length = len
total = np.sum


def plain_python(function: Callable) -> Callable:
    return function


def constant(values: ArrayLike, dtype: str | None = None) -> Array:
    if np.asarray(values).dtype.kind == "i":
        return np.asarray(values)
    with at_once():
        return ops.convert_to_tensor(values, dtype)


def tensors(matrix: np.ndarray) -> list[Array]:
    if _TORCH:
        return list(ops.convert_to_tensor(torch.from_numpy(matrix)).unbind())
    return list(map(ops.convert_to_tensor, matrix))


def at_once() -> AbstractContextManager:
    return disable_proxy_modes_tracing() if _TORCH else jax.ensure_compile_time_eval()


class Table:
    def __init__(self, values: np.ndarray) -> None:
        self.array = values

    def replace(self, values: np.ndarray) -> None:
        self.array = values


def take(array: Array, ids: Array) -> Array:
    if isinstance(array, np.ndarray) and not ops.is_tensor(ids):
        return array[ids]
    array, ids = ops.convert_to_tensor(array), ops.convert_to_tensor(ids)
    if _TORCH and not ids.ndim:  # Indexing would read the id, which a recording cannot.
        return array.index_select(0, ids.long())[0]
    return array[ids.long()] if _TORCH else array[ids]


def segment_sum(data: Array, ids: Array, count: int) -> Array:
    return add_rows(ops.zeros((int(count), *data.shape[1:]), data.dtype), ids, data)


def segment_max(data: Array, ids: Array, count: int) -> Array:
    if not _TORCH:
        return jax.ops.segment_max(data, ids, int(count))
    lowest = ops.full((int(count), *data.shape[1:]), -np.inf, data.dtype)
    spread = _long(ids).reshape(-1, *[1] * (data.ndim - 1)).expand(data.shape)
    return lowest.scatter_reduce(0, spread, data, "amax")


def highest(array: Array, axis: int | tuple[int, ...], keepdims: bool = False) -> Array:
    if 0 in array.shape:  # Of no entries, as on TensorFlow.
        return ops.sum(array, axis, keepdims) - np.inf
    return torch.amax(array, axis, keepdims) if _TORCH else array.max(axis, keepdims=keepdims)


def _long(ids: Array) -> Array:
    return ops.convert_to_tensor(ids).long()


def rows_by_rows(a: Array, b: Array) -> Array:
    return a @ b.mT


def sum_of_squares(array: Array, factor: float) -> Array:
    return factor * ops.sum(ops.square(array))


def towards(start: Array, end: Array, share: float) -> Array:
    return torch.lerp(start, end, share) if _TORCH else start + (end - start) * share


def once(array: Array) -> Array:
    return array


def ints(values: Array) -> Array:
    return np.asarray(ops.convert_to_numpy(values) if ops.is_tensor(values) else values, np.int64)


def arange(count: int) -> Array:
    return np.arange(count, dtype=np.int64)


def concat(arrays: Sequence[Array]) -> Array:
    return (ops if any(map(ops.is_tensor, arrays)) else np).concatenate(list(arrays))


def unique(keys: Array) -> tuple[Array, Array]:
    positions, distinct = pd.factorize(keys)
    return distinct, positions


def argsort(keys: Array) -> Array:
    return np.argsort(keys, kind="stable")


def search(ordered: Array, keys: Array, side: Literal["left", "right"] = "left") -> Array:
    return np.searchsorted(ordered, keys, side)


def spans(starts: Array, ends: Array) -> tuple[Array, Array]:
    owners = np.repeat(arange(len(starts)), ends - starts)
    return owners, arange(len(owners)) + (ends - np.cumsum(ends - starts))[owners]


def drain(step: Callable[[Array], tuple[Array, Array]], pending: Array) -> tuple[Array, Array]:
    done = []
    while len(pending):
        now, pending = step(pending)
        done.append(now)
    return np.concatenate([*done, pending]), np.cumsum([len(now) for now in done], dtype=np.int64)


def detached(values: Array) -> Array:
    return keras.tree.map_structure(
        lambda x: ops.stop_gradient(x) if ops.is_tensor(x) else x, values
    )


def loop(going: Callable[..., Array], body: Callable[..., tuple], state: tuple) -> tuple:
    with torch.no_grad() if _TORCH else nullcontext():
        while going(*state):
            state = detached(body(*state))
    return state


def set_rows(buffer: Array, ids: Array, rows: Array) -> Array:
    return buffer.index_copy_(0, _long(ids), rows) if _TORCH else buffer.at[ids].set(rows)


def add_rows(buffer: Array, ids: Array, rows: Array) -> Array:
    return buffer.index_add_(0, _long(ids), rows) if _TORCH else buffer.at[ids].add(rows)


def pull_back(
    function: Callable[[list[Array]], list[Array]], inputs: list[Array], gradients: list[Array]
) -> list[Array]:
    if not _TORCH:
        return jax.vjp(function, inputs)[1](gradients)[0]
    with torch.enable_grad():
        leaves = [value.detach().requires_grad_() for value in inputs]
        total = sum((out * g).sum() for out, g in zip(function(leaves), gradients, strict=True))
        return list(torch.autograd.grad(total, leaves, materialize_grads=True))


def with_gradient(arrays: list[Array], backward: Callable[[list[Array]], list[Array]]) -> list:
    if not _TORCH:
        # By then Keras has left the scope in which an operator's weights have their values.
        weights = current_weights()

        def later(_: None, given: list[Array]) -> tuple:
            with weights():
                return (backward(given),)

        identity = jax.custom_vjp(lambda values: values)
        identity.defvjp(lambda values: (values, None), later)
        return identity(arrays)

    class Identity(torch.autograd.Function):
        @staticmethod
        def forward(_: object, *values: Array) -> tuple:
            return tuple(value.clone() for value in values)

        @staticmethod
        def backward(_: object, *given: Array) -> tuple:
            return tuple(backward([gradient.clone() for gradient in given]))

    return list(Identity.apply(*arrays))


def is_concrete(array: Array) -> bool:
    if _TORCH:
        return not getattr(array, "is_meta", False) and not torch.compiler.is_compiling()
    return not isinstance(array, jax.core.Tracer)


can_raise = is_concrete


def require_each(fine: Array, error: Callable[[int, np.ndarray], Exception], rows: Array) -> None:
    if is_concrete(fine) and is_concrete(rows) and not ops.all(fine):
        raise error(int(np.argmin(ops.convert_to_numpy(fine))), ops.convert_to_numpy(rows))


def require(condition: Array, error: Exception, *details: Array) -> None:
    if is_concrete(condition) and not condition:
        raise error


def when(condition: Array, listener: Callable[..., None], *arrays: Array) -> None:
    def tell(holds: Array, *values: Array) -> None:
        if holds:
            listener(*map(ops.convert_to_numpy, values))

    if all(map(is_concrete, (condition, *arrays))):
        tell(condition, *arrays)
    elif not _TORCH:
        jax.debug.callback(tell, condition, *arrays)


traced = plain_python
fused = plain_python if _TORCH else jax.jit


def widest(dtype: str) -> str:
    return dtype


def descending(scores: Array) -> Array:
    values = np.asarray(ops.convert_to_numpy(_known(ops.stop_gradient(scores))), np.float32) + 0
    bits = values.view(np.int32).astype(np.int64)
    return np.where(bits < 0, bits + 2**31, -bits - 1)


def _known(array: Array) -> Array:
    return array if _TORCH else jax.extend.core.concrete_or_error(None, array)


def lowest_by_segment(keys: Array, segments: Array, count: int, keep: int) -> Array:
    order = np.lexsort((keys, segments))
    ordered = segments[order]
    return order[arange(len(order)) - np.searchsorted(ordered, ordered) < keep]


def placed(values: Array, places: Array, count: int) -> Array:
    result = np.full(count, -1, np.int64)
    result[places] = values
    return result


def split(array: Array, sizes: Sequence[int]) -> list[Array]:
    ends = np.cumsum(sizes).tolist()
    return [array[start:end] for start, end in zip([0, *ends], ends, strict=False)]
