"""Gives the SavedModel of `model.export` endpoints that take and return names.

`score` takes rows of names. There is a `top_X` for each goal variable `X`, which takes the other
columns and a count. Keras's own `serve` takes ids.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from keras_tprism.errors import TPrismError
from keras_tprism.logic.terms import Struct, readable
from keras_tprism.ranking.scoring import layer_of
from keras_tprism.runtime.executable import Executable
from keras_tprism.runtime.keras_internals import EXPORT_LISTENERS


def add_endpoints(model: keras.Model, archive: Any) -> None:
    """Adds them if the model is one layer whose inputs are all symbols."""
    try:
        layer = layer_of(model)
    except TPrismError:
        return
    goal = layer.program.goal
    by_symbol = goal.columns and not goal.slots("dense", "structural") and not layer.weighted
    if not by_symbol or "score" in archive._endpoint_names:
        return
    import tensorflow as tf

    try:
        names = Names(layer.executable())
    except TPrismError as error:
        warnings.warn(f"{error} The exported model takes only ids.", stacklevel=2)
        return
    archive.track(names.holder)
    dtype = keras.tree.flatten(archive._endpoint_signatures["serve"])[0].dtype
    text = tf.TensorSpec([None, len(goal.columns)], "string", "rows")
    archive.add_endpoint("score", lambda rows: model(tf.cast(names.encode(rows), dtype)), [text])
    for name, (function, signature) in names.top_endpoints().items():
        archive.add_endpoint(name, function, signature)


class Names:
    """A layer's vocabularies as TensorFlow tables."""

    def __init__(self, executable: Executable) -> None:
        import tensorflow as tf

        self._tf, self._executable = tf, executable
        self._goal = goal = executable.program.goal
        self._names: dict[int, Any] = {}
        self._tables: dict[int, Any] = {}
        made: dict[int, tuple] = {}
        for slot in goal.columns:
            vocabulary, bound = executable.program.vocabulary(slot)
            if id(vocabulary) not in made:
                count = bound or executable.program.output_shape[-1] or 0
                texts = [str(readable(symbol)) for symbol in vocabulary.names(count)]
                if len(set(texts)) < len(texts):
                    raise TPrismError(f"Two symbols of {goal.variables[slot]} have the same text.")
                keys = tf.constant(texts)
                rows = tf.lookup.KeyValueTensorInitializer(keys, np.arange(count, dtype=np.int32))
                made[id(vocabulary)] = keys, tf.lookup.StaticHashTable(rows, -1)
            self._names[slot], self._tables[slot] = made[id(vocabulary)]
        self.holder = tf.Module()
        self.holder.tables = [table for _, table in made.values()]

    def encode(self, rows: Any, without: int | None = None) -> Any:
        """Rows of names as ids. The column of the slot `without` is absent, and becomes 0."""
        tf, slots = self._tf, [slot for slot in self._goal.columns if slot != without]
        ids = {}
        for slot, names in zip(slots, tf.unstack(rows, len(slots), axis=1), strict=True):
            ids[slot] = self._tables[slot].lookup(names)
            unknown = tf.boolean_mask(names, ids[slot] < 0)
            message = f"Unknown symbols for {self._goal.variables[slot]}:"
            with tf.control_dependencies([tf.Assert(tf.size(unknown) == 0, [message, unknown])]):
                ids[slot] = tf.identity(ids[slot])
        zeros = tf.zeros(tf.shape(rows)[:1], "int32")
        return tf.stack([ids.get(slot, zeros) for slot in self._goal.columns], axis=1)

    def top_endpoints(self) -> dict[str, tuple[Callable, list]]:
        tf, goal = self._tf, self._goal
        signature = [
            tf.TensorSpec([None, len(goal.columns) - 1], "string", "rows"),
            tf.TensorSpec([], "int32", "k"),
        ]
        shape = self._executable.program.output_shape
        labels = goal.slots("label")[-1:] if len(shape) == 1 else []
        slots = goal.slots("lookup") if shape == (1,) else labels
        return {f"top_{goal.variables[slot]}": (self._top(slot), signature) for slot in slots}

    def _top(self, slot: int) -> Callable:
        tf, executable, goal = self._tf, self._executable, self._goal
        symbols = executable.program.vocabulary(slot)[0].symbols
        # The inverses of relations are no answers.
        candidates = np.arange(len(self._names[slot]), dtype=np.int32)
        if symbols and executable.program.declarations.inverse and slot == goal.columns[1]:
            candidates = candidates[[not isinstance(x, Struct) for x in symbols]]

        def top(rows: Any, k: Any) -> dict[str, Any]:
            scores = executable.scores(self.encode(rows, slot), slot, tf.constant(candidates))
            best, places = tf.math.top_k(scores, tf.minimum(k, len(candidates)))
            names = tf.gather(self._names[slot], tf.gather(candidates, places))
            return {"names": names, "scores": best}

        return top


EXPORT_LISTENERS.append(add_endpoints)
