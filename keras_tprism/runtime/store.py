"""The arrays behind a program's tensors, as the equations read them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import keras
import numpy as np
from keras import ops
from scipy import sparse

from keras_tprism.equations.form import Constant, Factor, Layout
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import sparse_rows, xp
from keras_tprism.runtime.constraints import constrained
from keras_tprism.runtime.operands import Labels, Operand, combined, labelled, select
from keras_tprism.runtime.sparse import SparseMatrix, SparseOperand

# Up to this many switches, it is cheaper to normalise them all than one for each use.
_FEW_SWITCHES = 1024


class Store:
    """Weights and constants by name. A table's weight has all its keys' axes flattened into one."""

    def __init__(self, constants: Mapping[str, Constant]) -> None:
        self.weights: dict[str, keras.Variable] = {}
        self.set_constants(constants)

    def set_constants(self, constants: Mapping[str, Constant]) -> None:
        self.given = constants
        entries = (x.data if sparse.issparse(x) else x for x in constants.values())
        self.finite = all(np.isfinite(x).all() for x in entries)
        self._constants: dict[str, Array] = {}

    def goes_by_index(self, factor: Factor) -> bool:
        """Whether a product picks or sums this factor's entries by index, as no einsum does."""
        constant = factor.kind == "tensor" and self.given.get(factor.name)
        return factor.kind == "onehot" or sparse.issparse(constant)

    def _constant(self, name: str) -> Array:
        if name not in self._constants:
            given = self.given[name]
            self._constants[name] = (SparseMatrix if sparse.issparse(given) else xp.constant)(given)
        return self._constants[name]

    def read(
        self,
        layout: Layout,
        name: str,
        keys: Sequence[Operand],
        indices: Labels,
        picks: Mapping[str, Operand],
        dtype: str,
    ) -> tuple[Operand | SparseOperand, Operand | None]:
        """The tensor at `keys`, and the rows of a weight that this looked up, if any.

        It applies those of `picks` that it can fold into the look-up; the caller applies the rest.
        """
        tensor = layout.tensors[name]
        sizes = layout.shape(tensor.axes)
        key_labels = tuple(f"@key{n}" for n in range(len(keys)))
        chosen = {**picks, **dict(zip(key_labels, keys, strict=True))}
        if tensor.constant:
            array = self._constant(name)
            if isinstance(array, SparseMatrix):
                return SparseOperand(array, key_labels + indices, dtype).selected(chosen), None
            return _cast(select(labelled(array, key_labels + indices), chosen), dtype), None
        weight, shape = self.weights[name].value, sizes[tensor.keys :]
        few = tensor.constraint == "switch" and weight.shape[0] <= _FEW_SWITCHES
        if keys and not few:
            ids = combined(keys, sizes)
            rows = sparse_rows.look_up(weight, ids.array)
            if tensor.constraint is not None:
                rows = constrained(tensor.constraint, rows, shape)
            found = Operand(rows, ids.labels + tuple(map(str, range(len(indices)))))
            return _cast(labelled(rows, ids.labels + indices), dtype), found
        if tensor.keys:
            weight = without_padding(weight, math.prod(sizes[: tensor.keys]))
        if tensor.constraint is not None:
            weight = constrained(tensor.constraint, ops.convert_to_tensor(weight), shape)
        if tensor.keys > 1:
            weight = ops.reshape(weight, sizes)
        return _cast(select(labelled(weight, key_labels + indices), chosen), dtype), None


def without_padding(table: Array, rows: int) -> Array:
    """A table without the spare rows that it has where it is split over devices."""
    return table if table.shape[0] == rows else table[:rows]


def _cast(operand: Operand, dtype: str) -> Operand:
    return Operand(ops.cast(ops.convert_to_tensor(operand.array), dtype), operand.labels)
