"""Row-sparse gradients on PyTorch. See `rows_tensorflow` for each function.

Keras's own optimizers cannot take a sparse tensor, so a look-up gives one only to those that can.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

import keras
import torch
from keras import ops

from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import memory
from keras_tprism.runtime.backend.plain_rows import Rows
from keras_tprism.runtime.keras_internals import Notes, model_training_rows


class Detached(NamedTuple):
    """A look-up whose gradient ends at its rows."""

    table: Array
    ids: Array
    rows: Array


# A TPU has no sparse tensors, nor has Apple's GPU in older releases. Keras takes either unasked.
_SPARSE_DEVICES = "cpu", "cuda"

_advised = Notes[bool]()
_detached = ContextVar[list[Detached] | None]("detached", default=None)


@contextmanager
def detached_look_ups() -> Iterator[list[Detached]]:
    """Meanwhile each look-up is detached, and added to this list."""
    look_ups: list[Detached] = []
    token = _detached.set(look_ups)
    try:
        yield look_ups
    finally:
        _detached.reset(token)


class _LookUp(torch.autograd.Function):
    @staticmethod
    def forward(context: Array, table: Array, ids: Array) -> Array:
        context.ids, context.shape = ids, table.shape
        return table.index_select(0, ids)

    @staticmethod
    def backward(context: Array, given: Array) -> tuple[Array, None]:
        rows = context.ids[None], given.contiguous()
        return torch.sparse_coo_tensor(*rows, context.shape, check_invariants=False), None


def gives_rows(table: Array) -> bool:
    """Whether a look-up's gradient may be sparse now. Replicas exchange dense ones."""
    alone = not (torch.compiler.is_compiling() or torch.distributed.is_initialized())
    return alone and table.device.type in _SPARSE_DEVICES and model_training_rows() is not None


def look_up(table: Array, ids: Array) -> Array:
    ids = ops.convert_to_tensor(ids).long()
    if (look_ups := _detached.get()) is not None:
        rows = table.detach().index_select(0, ids.reshape(-1)).reshape(ids.shape + table.shape[1:])
        look_ups.append(Detached(table, ids, rows.requires_grad_(table.requires_grad)))
        return rows
    if not gives_rows(table):
        return table[ids]
    if table.ndim == 2:  # PyTorch's own look-up is quicker, and takes no other rank.
        return torch.nn.functional.embedding(ids, table, sparse=True)
    return _LookUp.apply(table, ids.reshape(-1)).reshape((*ids.shape, *table.shape[1:]))


def recognised(gradient: Array) -> Rows | Array:
    if not getattr(gradient, "is_sparse", False):
        return gradient
    return Rows(gradient._values(), gradient._indices()[0])  # `values()` would sum them first.


def each_block(
    gradient: Rows, variables: Sequence[keras.Variable], update: Callable[[Rows], None]
) -> None:
    for variable in variables:
        _onto_huge_pages(variable.value)
    update(summed(gradient))


def _onto_huge_pages(table: Array) -> None:
    if _advised.of(table):
        return
    _advised.take(table, True)
    if table.is_cpu and table.numel() > memory.CACHED_ENTRIES and memory.huge_pages_on_request():
        memory.ask_for_huge_pages(table.data_ptr(), table.nbytes)


def summed(gradient: Rows) -> Rows:
    ids, order = gradient.indices.sort(stable=True)
    rows, counts = torch.unique_consecutive(ids, return_counts=True)
    shape = gradient.values.shape[1:]
    flat = gradient.values.reshape(len(ids), math.prod(shape))
    sums = torch.nn.functional.embedding_bag(order, flat, counts.cumsum(0) - counts, mode="sum")
    return Rows(sums.view(len(rows), *shape), rows)


def read(variable: keras.Variable, rows: Array) -> Array:
    return variable.value.detach().index_select(0, rows)


def write(variable: keras.Variable, rows: Array, values: Array) -> None:
    table = variable.value.detach()
    if table.is_cpu and _in_widest_entries(table) and _in_widest_entries(values):
        # The kernel looks up the row again for each entry, whatever its size.
        table, values = table.view(torch.complex128), values.view(torch.complex128)
    table.index_copy_(0, rows, values)


def _in_widest_entries(array: Array) -> bool:
    """Whether its rows can be read as entries of 16 bytes."""
    whole = array.ndim > 1 and array.shape[-1] * array.itemsize % 16 == 0
    return whole and array.is_contiguous() and not array.storage_offset()


def subtract(variable: keras.Variable, rows: Array, values: Array) -> None:
    write(variable, rows, read(variable, rows).sub_(values))
