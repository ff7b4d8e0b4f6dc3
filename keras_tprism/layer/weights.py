"""Makes a program's trainable tensors Keras weights, and reads and writes them by name."""

from __future__ import annotations

import difflib
import hashlib
import math
import re
from collections.abc import Callable, Iterable, Mapping, MutableMapping
from types import ModuleType

import keras
import numpy as np
import pandas as pd
from keras import ops
from numpy.typing import ArrayLike
from scipy.special import softmax

from keras_tprism.equations.form import Constant, Layout, Tensor
from keras_tprism.errors import DataError
from keras_tprism.layer.initial_values import initializer_for, new_weight
from keras_tprism.layer.labelled import aligned, name_symbols, places_of, symbols_by_axis
from keras_tprism.logic import terms
from keras_tprism.logic.graph import Ints
from keras_tprism.logic.terms import Term, readable
from keras_tprism.optimizers import mark_as_table
from keras_tprism.program.arguments import dense
from keras_tprism.runtime import constraints
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.keras_internals import forget_weight, order_weights
from keras_tprism.runtime.store import Store, without_padding


class ByTensor:
    """A Keras object for all tensors, or a dict of them by name."""

    def __init__(self, argument: str, given: object, module: ModuleType) -> None:
        self._argument, self._module = argument, module
        serialised = isinstance(given, Mapping) and "class_name" in given
        pairs = given.items() if isinstance(given, Mapping) and not serialised else [("*", given)]
        self._objects = {name: module.get(value) for name, value in pairs if value is not None}

    def get(self, tensor: Tensor) -> Callable | None:
        names = (tensor.name, getattr(tensor.pattern, "name", None), "*")
        return next((self._objects[name] for name in names if name in self._objects), None)

    def check(self, layout: Layout) -> None:
        require_tensors(self._argument, set(self._objects) - {"*"}, layout)

    def config(self) -> dict[str, object]:
        return {name: self._module.serialize(value) for name, value in self._objects.items()}


def require_tensors(argument: str, names: Iterable[str], layout: Layout) -> None:
    """Raises unless each name is that of a tensor, or the functor of some."""
    known = {
        x for t in layout.tensors.values() for x in (t.name, getattr(t.pattern, "name", t.name))
    }
    for name in sorted(set(names) - known):
        raise DataError(
            f"{argument}= names {name!r}, which is not a tensor of the program. Its tensors are: "
            f"{', '.join(list(layout.tensors)[:20])}."
        )


class Weights:
    def __init__(
        self, constants: Mapping[str, Constant], initializer: ByTensor, regularizer: ByTensor
    ) -> None:
        self.store = Store(constants)
        self.initializer, self.regularizer = initializer, regularizer
        self.layout = Layout()
        # A table can be split over devices only in equal shares, so it gets spare rows.
        spread = keras.distribution.distribution()
        splits = isinstance(spread, keras.distribution.ModelParallel)
        self._shares = int(spread.device_mesh.devices.size) if splits else 1

    def update(self, layer: keras.Layer, layout: Layout) -> bool:
        """Adds and grows weights to fit `layout`, keeping what was learned. Says if it did."""
        trainable = [tensor for tensor in layout.tensors.values() if not tensor.constant]
        shapes = [_weight_shape(tensor, layout, self._shares) for tensor in trainable]
        made = self.store.weights
        changed = any(
            t.name not in made or made[t.name].shape != s
            for t, s in zip(trainable, shapes, strict=True)
        )
        for number, (tensor, shape) in enumerate(zip(trainable, shapes, strict=True)):
            old = made.get(tensor.name)
            if old is not None and old.shape == shape:
                continue
            regularizer = self.regularizer.get(tensor)
            new = made[tensor.name] = new_weight(
                layer,
                shape,
                initializer_for(tensor, self.initializer.get(tensor), shape, number),
                name=weight_name(tensor.name),
                regularizer=None if tensor.keys else regularizer,
                autocast=False,  # A cast would copy the whole table, and make its gradient dense.
            )
            if tensor.keys:
                mark_as_table(new)
            if old is not None:
                kept, grown = (
                    _by_keys(old, tensor, self.layout),
                    _by_keys(new, tensor, layout).copy(),
                )
                grown[tuple(map(slice, kept.shape))] = kept
                _assign(new, grown)
                new.trainable = old.trainable
                forget_weight(layer, old)
        if changed:  # A saved optimizer lists its state in the order of the weights.
            order_weights(layer, [made[tensor.name] for tensor in trainable])
        self.layout = layout
        return changed

    def find(self, name: str) -> tuple[Tensor, int | None]:
        """The tensor that a name in the program means, and its row if it is one of a table."""
        tensors = self.layout.tensors
        if name in tensors:
            return tensors[name], None
        try:
            term = terms.parse(name)
        except ValueError as error:
            raise DataError(
                f"Cannot read the tensor name {name!r}: {error}. Write it as in the program, with "
                "quotes round a symbol that needs them: \"v('New York')\"."
            ) from None
        for tensor in sorted(tensors.values(), key=lambda t: -len(list(terms.subterms(t.pattern)))):
            found: dict[str, Term] = {}
            if terms.match(tensor.pattern, term, found):
                keys = tuple(found.values())
                return tensor, self._row(
                    tensor, (keys,) if tensor.joint else keys
                ) if keys else None
        near = difflib.get_close_matches(name, tensors) or list(tensors)[:20]
        raise DataError(f"The program has no tensor {name}. It has: {', '.join(near)}.", value=name)

    def _row(self, tensor: Tensor, keys: tuple[Term, ...]) -> int:
        row = 0
        for key, axis in zip(keys, tensor.axes, strict=False):
            if isinstance(key, terms.Var):
                raise DataError(f"{key.name} is a variable. If it is a symbol, write '{key.name}'.")
            vocabulary, size = self.layout.vocabularies[axis], self.layout.sizes[axis]
            (found,) = vocabulary.ids([vocabulary.spelled(key)], size)
            if found < 0:
                raise DataError(f"{tensor.name}: {vocabulary.complaint(key, size)}", value=key)
            row = row * size + int(found)
        return row

    def get(self, tensor: Tensor, row: int | None) -> Constant:
        sizes = self.layout.shape(tensor.axes)
        shape = sizes[tensor.keys :]
        if tensor.constant:
            array = self.store.given[tensor.name]
            if row is None:
                return array.copy()
            picked = array.reshape((-1, *shape))[[row]] if shape else array.reshape((-1, 1))[[row]]
            return np.reshape(dense(picked), shape)
        weight = self.store.weights[tensor.name]
        value = ops.convert_to_tensor(weight) if row is None else ops.take(weight, row, axis=0)
        if row is None and tensor.keys:
            value = without_padding(value, math.prod(sizes[: tensor.keys]))
        if tensor.constraint not in (None, "switch"):
            value = constraints.constrained(tensor.constraint, value, shape)
        return np.array(ops.convert_to_numpy(value)).reshape(sizes if row is None else shape)

    def set(self, tensor: Tensor, rows: int | Ints | None, value: ArrayLike) -> None:
        """Sets a whole tensor if `rows` is None, else one row or an array of rows."""
        if tensor.constant:
            raise DataError(f"{tensor.name} is a constant from tensors=. Set all of it at once.")
        weight, sizes = self.store.weights[tensor.name], self.layout.shape(tensor.axes)
        shape = sizes[tensor.keys :]
        wanted = sizes if rows is None else (*np.shape(rows), *shape)
        value = np.asarray(value, "float64")
        if value.shape != wanted or np.isnan(value).any():
            got = "NaN" if value.shape == wanted else f"the shape {value.shape}"
            raise DataError(f"{tensor.name} needs numbers of shape {wanted}. Received: {got}.")
        if tensor.constraint == "switch":
            value = np.maximum(value, -1e4)  # The logarithm of a probability of zero.
        value = constraints.weight_for(tensor.name, tensor.constraint, value, shape)
        if rows is not None:
            whole = np.array(ops.convert_to_numpy(weight))
            whole[rows] = value
            value = whole
        _assign(weight, value)

    def set_labelled(
        self, tensor: Tensor, row: int | None, value: pd.Series | pd.DataFrame
    ) -> None:
        """Sets a tensor or one row, each entry where its labels say."""
        axes, is_table = symbols_by_axis(tensor, self.layout), tensor.keys and row is None
        if isinstance(value, pd.Series):
            if is_table and not axes and name_symbols(value.index, self._index(tensor)[0]):
                return self._set_rows(tensor, value.to_frame())
            value = aligned(tensor.name, value, 0, axes[0]) if axes else value
        elif is_table:
            frame = aligned(tensor.name, value, 1, axes[0]) if len(axes) == 1 else value
            return self._set_rows(tensor, frame)
        elif len(axes) == 2:
            value = aligned(tensor.name, aligned(tensor.name, value, 0, axes[0]), 1, axes[1])
        self.set(tensor, row, value)

    def _set_rows(self, tensor: Tensor, frame: pd.DataFrame) -> None:
        """Sets the rows of a table that the frame's index names."""
        known, rows = self._index(tensor)
        found = places_of(frame.index, known)
        if (wrong := (found < 0) | pd.Index(found).duplicated()).any():
            symbol = frame.index[int(np.argmax(wrong))]
            raise DataError(
                f"Row {symbol!r} is not a symbol of {tensor.name}, or occurs twice. To skip "
                "unknown ones, pass "
                f"frame[frame.index.isin(layer.embeddings({tensor.name!r}).index)].",
                symbol,
            )
        values, shape = frame.to_numpy(), self.layout.shape(tensor.axes)[tensor.keys :]
        fits = values.shape[1] == math.prod(shape)
        self.set(tensor, rows[found], values.reshape(len(frame), *shape) if fits else values)

    def frame(self, tensor: Tensor) -> pd.DataFrame:
        """A table with a row for each symbol, and each row's tensor flattened."""
        index, rows = self._index(tensor)
        whole = np.asarray(dense(self.get(tensor, None)))
        count = math.prod(whole.shape[: max(tensor.keys, 1)])
        return pd.DataFrame(whole.reshape(count, -1)[rows], index)

    def probabilities(self, switch: str) -> pd.Series | pd.DataFrame:
        tensor, row = self.find(switch)
        if tensor.outcomes is None:
            raise DataError(f"{switch} is a tensor, and not a switch of msw/2. Use get_tensor.")
        outcomes = pd.Index(list(map(readable, tensor.outcomes)), tupleize_cols=False)
        if tensor.keys and row is None:
            rows = self.frame(tensor)
            return pd.DataFrame(as_shares(tensor, rows.to_numpy()), rows.index, outcomes)
        return pd.Series(as_shares(tensor, self.get(tensor, row)), outcomes, name=switch)

    def save(self, store: MutableMapping[str, Array]) -> None:
        for number, weight in enumerate(self._in_order()):
            store[str(number)] = weight
        store["symbols"] = self._digest()

    def load(self, store: MutableMapping[str, Array]) -> None:
        if not np.array_equal(store["symbols"], self._digest()):
            raise DataError(
                "These weights are for other tensors or symbols than this layer's. Adapt it on the "
                "same data in the same way, or load the whole model with keras.saving.load_model."
            )
        for number, weight in enumerate(self._in_order()):
            weight.assign(store[str(number)])

    def _in_order(self) -> list[keras.Variable]:
        return [self.store.weights[name] for name in sorted(self.store.weights)]

    def _digest(self) -> np.ndarray:
        """Changes whenever a row of a weight would change its meaning."""
        digest = hashlib.sha256()
        for name in sorted(self.store.weights):
            digest.update(name.encode())
            for axis in self.layout.tensors[name].axes:
                vocabulary = self.layout.vocabularies.get(axis)
                digest.update(vocabulary.digest if vocabulary else b"")
        return np.frombuffer(digest.digest(), np.uint8)

    def _index(self, tensor: Tensor) -> tuple[pd.Index, np.ndarray]:
        """The symbols of a table, and the row of each."""
        layout, axes = self.layout, tensor.axes[: max(tensor.keys, 1)]
        if not axes or axes[0] not in layout.vocabularies:
            raise DataError(f"{tensor.name} is not a table, so it has no symbols. Use get_tensor.")
        names = [layout.vocabularies[axis].names(layout.bounds[axis]) for axis in axes]
        grid = np.meshgrid(*(np.arange(len(symbols)) for symbols in names), indexing="ij")
        rows = np.ravel_multi_index(tuple(grid), layout.shape(axes)).ravel()
        if tensor.joint:
            return pd.MultiIndex.from_tuples(
                [tuple(map(readable, terms.parts(x))) for x in names[0]]
            ), rows
        levels = [pd.Index(list(map(readable, x)), tupleize_cols=False) for x in names]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_product(levels), rows


def weight_name(tensor: str) -> str:
    """The name of a tensor's Keras weight."""
    return re.sub(r"\W+", "_", tensor).strip("_") or "tensor"


def as_shares(switch: Tensor, values: np.ndarray) -> np.ndarray:
    """A learned switch holds logits, and a given one its probabilities."""
    values = np.asarray(dense(values))
    return softmax(values, -1) if switch.constraint == "switch" and not switch.constant else values


def _weight_shape(tensor: Tensor, layout: Layout, shares: int) -> tuple[int, ...]:
    sizes = layout.shape(tensor.axes)
    rows = (-(-math.prod(sizes[: tensor.keys]) // shares) * shares,) if tensor.keys else ()
    return (*rows, *constraints.weight_shape(tensor.name, tensor.constraint, sizes[tensor.keys :]))


def _assign(weight: keras.Variable, value: np.ndarray) -> None:
    """Assigns values of any shape. Any spare rows become zero."""
    flat = np.ravel(value).astype(weight.dtype, copy=False)
    spare = math.prod(weight.shape) - flat.size
    weight.assign((np.pad(flat, (0, spare)) if spare else flat).reshape(weight.shape))


def _by_keys(weight: keras.Variable, tensor: Tensor, layout: Layout) -> np.ndarray:
    """A weight's values with an axis for each key."""
    array, keys = ops.convert_to_numpy(weight), layout.shape(tensor.axes[: tensor.keys])
    return array[: math.prod(keys)].reshape(keys + array.shape[1:]) if keys else array
