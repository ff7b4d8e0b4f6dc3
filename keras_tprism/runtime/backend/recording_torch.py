"""Records the kernels that lead from rows of tables to a loss and back, on PyTorch.

Replaying them spares a step the Python that chose them. No choice may depend on a tensor's values.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence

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
        def with_gradients(*given: Array) -> tuple:
            with detached_look_ups() as look_ups:
                output, loss = function(*given)
            trained = [x for x in look_ups if x.rows.requires_grad]
            found = torch.autograd.grad(loss, [x.rows for x in trained], allow_unused=True)
            used = [(x, g) for x, g in zip(trained, found, strict=True) if g is not None]
            return output, loss, [[(x.ids, g) for x, g in used if x.table is t] for t in tables]

        with _one_at_a_time:
            self._kernels = make_fx(with_gradients)(*(x.contiguous() for x in arrays))
        streamline(self._kernels)
        self._tables = tables

    def replay(self, arrays: Sequence[Array], bare: Callable[[], Array]) -> tuple[Array, Array]:
        """`bare` gives the output again, and is called only if that needs a gradient too."""
        with torch.inference_mode():
            output, loss, gradients = self._kernels.forward(*(x.contiguous() for x in arrays))
        tables = self._tables

        def of_output(given: Array) -> Sequence[Array | None]:
            with torch.enable_grad():
                return torch.autograd.grad(bare(), tables, given, allow_unused=True)

        def of_loss(given: Array) -> Sequence[Array | None]:
            pairs, factor = zip(tables, gradients, strict=True), float(given)
            return [_sparse(table, parts, factor) if parts else None for table, parts in pairs]

        return _Attached.apply(output, of_output, *tables), _Attached.apply(loss, of_loss, *tables)


def _sparse(table: Array, parts: Sequence[tuple[Array, Array]], factor: float) -> Array:
    """Joins the gradients of a table's look-ups, and scales them."""
    ids = torch.cat([own for own, _ in parts])
    values = torch.cat([x.reshape(len(own), *table.shape[1:]) for own, x in parts])
    values = values if factor == 1 else values.mul_(factor)
    return torch.sparse_coo_tensor(ids[None], values, table.shape, check_invariants=False)


class _Attached(torch.autograd.Function):
    """A value whose gradient a given function turns into those of the tables."""

    @staticmethod
    def forward(context: Array, value: Array, backward: Callable, *tables: Array) -> Array:
        context.to_tables = backward
        return value.clone()

    @staticmethod
    def backward(context: Array, given: Array) -> tuple:
        return None, None, *context.to_tables(given)
