"""Records the kernels that lead from rows of tables to a loss and back, on PyTorch.

Replaying them spares a step the Python that chose them. No choice may depend on a tensor's values.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain

import torch
from torch.fx.experimental.proxy_tensor import make_fx

from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend.rows_torch import detached_look_ups
from keras_tprism.runtime.backend.streamlining_torch import streamline

_one_at_a_time = threading.Lock()  # While it records, PyTorch patches its own classes.


class Recording:
    """A function that looks up rows of the tables, and gives an output and a loss. It can be
    replayed on arrays of the same shapes and types, and reads the tables as they are by then."""

    def __init__(
        self,
        function: Callable[..., tuple[Array, Array]],
        arrays: Sequence[Array],
        tables: Sequence[Array],
    ) -> None:
        self._tables = tables
        self._shapes: list[list[torch.Size]] = []  # By table, those of the ids of its look-ups.

        def with_gradients(*given: Array) -> tuple:
            with detached_look_ups() as look_ups:
                output, loss = function(*given)
            trained = [x for x in look_ups if x.rows.requires_grad]
            found = torch.autograd.grad(loss, [x.rows for x in trained], allow_unused=True)
            used = [(x, g) for x, g in zip(trained, found, strict=True) if g is not None]
            by_table = [[(x.ids, g) for x, g in used if x.table is table] for table in tables]
            self._shapes = [[ids.shape for ids, _ in own] for own in by_table]
            flat_ids = [[ids.reshape(-1) for ids, _ in own] for own in by_table]
            return output, loss, flat_ids, [gradient for own in by_table for _, gradient in own]

        with _one_at_a_time:
            self._kernels = make_fx(with_gradients)(*(x.contiguous() for x in arrays))
        streamline(self._kernels)

    def replay(self, arrays: Sequence[Array], bare: Callable[[], Array]) -> tuple[Array, Array]:
        """`bare` gives the output again, and is called only if that needs a gradient too."""
        tables = self._tables
        gradients, places = zip(*map(_room, tables, self._shapes), strict=True)
        with torch.inference_mode():
            arrays = [x.contiguous() for x in arrays]
            output, loss, ids = self._kernels.forward(*arrays, *chain(*places))

        def of_output(given: Array) -> Sequence[Array | None]:
            with torch.enable_grad():
                return torch.autograd.grad(bare(), tables, given, allow_unused=True)

        def of_loss(given: Array) -> Sequence[Array | None]:
            return list(map(partial(_sparse, float(given)), tables, ids, gradients))

        return _Attached.apply(output, of_output, *tables), _Attached.apply(loss, of_loss, *tables)


def _room(table: Array, shapes: Sequence[torch.Size]) -> tuple[Array, list[Array]]:
    """An array for the gradients of a table's look-ups, and each one's part of it."""
    counts, row = [shape.numel() for shape in shapes], table.shape[1:]
    whole = table.new_empty((sum(counts), *row))
    parts = zip(whole.split_with_sizes(counts), shapes, strict=True)
    return whole, [part.view(shape + row) for part, shape in parts]


def _sparse(factor: float, table: Array, ids: Sequence[Array], values: Array) -> Array | None:
    if not ids:
        return None
    rows = torch.cat(ids)[None], values if factor == 1 else values * factor
    return torch.sparse_coo_tensor(*rows, table.shape, check_invariants=False)


class _Attached(torch.autograd.Function):
    """A value whose gradient a given function turns into those of the tables."""

    @staticmethod
    def forward(context: Array, value: Array, backward: Callable, *tables: Array) -> Array:
        context.to_tables = backward
        return value.clone()

    @staticmethod
    def backward(context: Array, given: Array) -> tuple:
        return None, None, *context.to_tables(given)
