"""Constant sparse matrices, which are read entry by entry and never filled in."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from keras import ops
from scipy import sparse

from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.operands import Labels, Operand, select, total_size

ENTRY = "@entry"


class SparseMatrix:
    """A SciPy matrix, with the views of it that the backend needs."""

    def __init__(self, matrix: sparse.sparray | sparse.spmatrix) -> None:
        self.matrix = sparse.csr_array(matrix)
        self.shape: tuple[int, int] = self.matrix.shape

    @cached_property
    def entries(self) -> tuple[Array, Array, Array]:
        """Rows, columns and values."""
        coo = self.matrix.tocoo()
        row, column = (xp.constant(ids.astype(np.int32)) for ids in coo.coords)
        return row, column, xp.constant(coo.data)

    @cached_property
    def transposed(self) -> SparseMatrix:
        return SparseMatrix(self.matrix.T)

    @cached_property
    def _starts(self) -> Array:
        return xp.constant(self.matrix.indptr.astype(np.int32))

    def rows(self, ids: Array, dtype: str) -> tuple[Array, Array]:
        """The columns and values of some rows, padded with zeros to the longest of all."""
        if not self.matrix.nnz:
            nothing = ops.expand_dims(ops.zeros_like(ids, "int32"), -1)
            return nothing, ops.cast(nothing, dtype)
        steps = ops.arange(int(np.diff(self.matrix.indptr).max()), dtype="int32")
        places = ops.expand_dims(xp.take(self._starts, ids), -1) + steps
        inside = places < ops.expand_dims(xp.take(self._starts, ids + 1), -1)
        places = ops.minimum(places, self.matrix.nnz - 1)
        _, columns, values = self.entries
        kept = ops.cast(xp.take(values, places), dtype) * ops.cast(inside, dtype)
        return xp.take(columns, places), kept


@dataclass(frozen=True, eq=False)
class SparseOperand:
    matrix: SparseMatrix
    labels: Labels
    dtype: str
    leading: Labels = ()

    def size(self, label: str) -> int:
        return self.matrix.shape[self.labels.index(label)]

    def by_entry(self) -> tuple[Operand, dict[str, Operand]]:
        """The stored values, and where each lies along the two axes."""
        *places, values = self.matrix.entries
        picks = {x: Operand(ids, (ENTRY,)) for x, ids in zip(self.labels, places, strict=True)}
        return Operand(ops.cast(values, self.dtype), (ENTRY,)), picks

    def selected(self, picks: Mapping[str, Operand]) -> Operand | SparseOperand:
        first, second = self.labels
        if first == second:
            diagonal = xp.constant(self.matrix.matrix.diagonal())
            return select(Operand(ops.cast(diagonal, self.dtype), (first,)), picks)
        if first not in picks:
            if second not in picks:
                return self
            return SparseOperand(self.matrix.transposed, (second, first), self.dtype).selected(
                picks
            )
        key, width = picks[first], self.size(second)
        columns, values = self.matrix.rows(ops.reshape(key.array, [-1]), self.dtype)
        shape = key.sizes(key.labels)
        if second in picks and picks[second].labels == key.labels:
            wanted = ops.reshape(ops.cast(picks[second].array, "int32"), [-1, 1])
            found = ops.sum(values * ops.cast(ops.equal(columns, wanted), self.dtype), axis=1)
            return Operand(ops.reshape(found, shape), key.labels)
        count = total_size(shape)
        places = ops.expand_dims(ops.arange(count, dtype="int32"), 1) * width + columns
        dense = xp.segment_sum(ops.reshape(values, [-1]), ops.reshape(places, [-1]), count * width)
        return select(Operand(ops.reshape(dense, [*shape, width]), (*key.labels, second)), picks)
