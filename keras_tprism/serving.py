"""Exports a model as a SavedModel that takes names, and needs only TensorFlow to run."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from keras_tprism.errors import TPrismError
from keras_tprism.kg.scoring import layer_of
from keras_tprism.runner import Runner
from keras_tprism.runtime.call import Opening
from keras_tprism.runtime.operands import CANDIDATE, Operand
from keras_tprism.weights import readable


def export(model: Any, path: str | os.PathLike[str]) -> None:
    """Writes a SavedModel with endpoints by name.

    ```python
    served = tf.saved_model.load(path)
    served.score([["austria", "borders", "germany"]])
    served.top_O([["austria", "borders"]], 5)  # {"names": ..., "scores": ...}
    ```

    `score` takes rows of names, and `serve` rows of ids. There is a `top_X` for each goal
    variable `X`, which takes the other columns and a count. An unknown name is an error.
    """
    layer = layer_of(model)
    if keras.backend.backend() != "tensorflow":
        raise TPrismError("Export needs the TensorFlow backend. Save the model, and load it there.")
    import tensorflow as tf

    names = Names(layer._runner)
    archive = keras.export.ExportArchive()
    archive.track(model)
    archive.track(names.holder)
    width = len(layer._runner.compiled.goal.columns)
    archive.add_endpoint("serve", model.__call__, [tf.TensorSpec([None, width], "int32", "ids")])
    text = tf.TensorSpec([None, width], "string", "rows")
    archive.add_endpoint("score", lambda rows: model(names.encode(rows)), [text])
    for name, (function, signature) in names.top_endpoints().items():
        archive.add_endpoint(name, function, signature)
    archive.write_out(os.fspath(path), verbose=False)


class Names:
    """A layer's vocabularies as TensorFlow tables."""

    def __init__(self, runner: Runner) -> None:
        import tensorflow as tf

        self._tf, self._runner, self._engine = tf, runner, runner.ready()
        self._goal = goal = runner.compiled.goal
        if goal.slots("dense", "structural") or not goal.columns:
            raise TPrismError(
                f"To serve by name, every argument of {goal.text} must be a lookup or a label. "
                "model.export serves any model on what layer.encode returns."
            )
        self._names: dict[int, Any] = {}
        self._tables: dict[int, Any] = {}
        made: dict[int, tuple] = {}
        for slot in goal.columns:
            vocabulary, bound = runner.compiled.vocabulary(slot)
            if id(vocabulary) not in made:
                count = bound or runner.output_shape()[-1] or 0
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
        shape = self._runner.output_shape()
        slots = goal.slots("lookup") if shape == (1,) else goal.slots("label")[-1:] * (len(shape) == 1)
        return {f"top_{goal.variables[slot]}": (self._top(slot), signature) for slot in slots}

    def _top(self, slot: int) -> Callable:
        tf, runner, goal = self._tf, self._runner, self._goal
        symbols = runner.compiled.vocabulary(slot)[0].symbols
        # The inverses of relations are no answers.
        real = [not hasattr(x, "args") for x in symbols or ()] or [True] * len(self._names[slot])
        candidates = np.flatnonzero(real).astype(np.int32)

        def top(rows: Any, k: Any) -> dict[str, Any]:
            ids, opened = self._engine.checked(self.encode(rows, slot))[0], slot
            if runner.compiled.setting.inverse and slot == goal.columns[0]:
                ids, opened = runner.inverted(ids), goal.columns[2]
            run = runner.start(self._engine, tf.shape(rows)[0], ids, {}, dtype=runner.exact_dtype)
            if goal.roles[slot] == "label":
                scores = tf.gather(run.output(runner.ring), candidates, axis=1)
            else:
                opening = Opening(opened, Operand(tf.constant(candidates), (CANDIDATE,)))
                scores = tf.reshape(run.output(runner.ring, opening), [-1, len(candidates)])
            best, places = tf.math.top_k(scores, tf.minimum(k, len(candidates)))
            return {"names": tf.gather(self._names[slot], tf.gather(candidates, places)), "scores": best}

        return top
