"""Writes a SavedModel with endpoints that take and return names.

`score` takes rows of names. There is a `top_X` for each goal variable `X`, which takes the other
columns and a count. Keras's own `serve` takes ids.
"""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence

import keras
import numpy as np
import tensorflow as tf

from keras_tprism.errors import TPrismError
from keras_tprism.layer import TPrismLayer
from keras_tprism.logic.terms import readable
from keras_tprism.ranking.scoring import layer_of
from keras_tprism.runtime.executable import Executable
from keras_tprism.runtime.keras_internals import on_export

_ON_TENSORFLOW = "Save the model, load it with KERAS_BACKEND=tensorflow, and call tp.export there."


def export(
    model: keras.Layer,
    path: str | os.PathLike[str],
    *,
    input_signature: Sequence[tf.TensorSpec | keras.InputSpec] | None = None,
    verbose: bool = False,
) -> None:
    """Writes a SavedModel that needs only TensorFlow.

    Its endpoint `serve` takes what the model takes. If the model is one `TPrismLayer` whose inputs
    are all symbols, `score` takes rows of names, and for each goal variable `X`, `top_X` takes the
    other columns and a count.

    Args:
        model: A model, or the layer.
        path: The folder to write.
        input_signature: The arguments of `serve`, for a model that has no `Input`.
        verbose: Whether to print the endpoints.

    Example:

    ```python
    tp.export(model, "served")
    served = tf.saved_model.load("served")
    served.top_O([["austria", "borders"]], 5)["names"]
    ```
    """
    if keras.backend.backend() != "tensorflow":
        raise TPrismError(f"tp.export needs the TensorFlow backend. {_ON_TENSORFLOW}")
    if not isinstance(model, keras.Layer):
        raise ValueError(f"model must be a Keras model or a TPrismLayer. Received: {model!r}")
    if input_signature is None:
        model = _with_inputs(model)
        input_signature = model.inputs if isinstance(model, keras.Sequential) else [model.input]
    archive = keras.export.ExportArchive()
    archive.track_and_add_endpoint("serve", model, list(input_signature))
    if layer := _layer_of_symbols(model):
        _add_named_endpoints(archive, model, layer)
    archive.write_out(os.fspath(path), verbose=verbose)


@on_export
def _extend_keras_export(model: keras.Model, archive: keras.export.ExportArchive | None) -> None:
    """Gives `model.export` the endpoints of `export`."""
    layer = _layer_of_symbols(model)
    if layer is not None and archive is not None:
        _add_named_endpoints(archive, model, layer)
    elif layer is not None:
        here = keras.backend.backend() == "tensorflow"
        warnings.warn(
            f"model.export cannot add the endpoints that take names under Keras "
            f"{keras.__version__} on {keras.backend.backend()}, so this export takes only ids. "
            + ("Use tp.export(model, path)." if here else _ON_TENSORFLOW),
            stacklevel=2,
        )


def _layer_of_rows(model: keras.Layer) -> TPrismLayer | None:
    """The layer, if the model is one layer that takes nothing but encoded rows."""
    try:
        layer = layer_of(model)
    except TPrismError:
        return None
    return None if layer.weighted or layer.program.goal.slots("dense") else layer


def _layer_of_symbols(model: keras.Layer) -> TPrismLayer | None:
    """The same, if the rows hold only symbols."""
    layer = _layer_of_rows(model)
    if layer and layer.program.goal.columns and not layer.program.goal.slots("structural"):
        return layer
    return None


def _with_inputs(model: keras.Layer) -> keras.Model:
    """The model if it knows its inputs, or else one that gives it encoded rows."""
    if getattr(model, "inputs", None):
        return model
    if (layer := _layer_of_rows(model)) is None:
        raise TPrismError(
            f"The inputs of {model.name} are not known. Put it in a model that starts with "
            "keras.Input, or call it once and pass input_signature=."
        )
    rows = keras.Input((len(layer.program.goal.columns),), dtype="int32", name="ids")
    return keras.Sequential([rows, model])


def _add_named_endpoints(
    archive: keras.export.ExportArchive, model: keras.Layer, layer: TPrismLayer
) -> None:
    try:
        names = Names(layer.executable())
    except TPrismError as error:
        warnings.warn(f"{error} The exported model takes only ids.", stacklevel=3)
        return
    archive.track(names.holder)
    text = tf.TensorSpec([None, len(layer.program.goal.columns)], "string", "rows")
    archive.add_endpoint("score", lambda rows: model(names.encode(rows)), [text])
    for name, (function, signature) in names.top_endpoints().items():
        archive.add_endpoint(name, function, signature)


class Names:
    """A layer's vocabularies as TensorFlow tables."""

    def __init__(self, executable: Executable) -> None:
        self._executable = executable
        self._goal = goal = executable.program.goal
        self._names: dict[int, tf.Tensor] = {}
        self._tables: dict[int, tf.lookup.StaticHashTable] = {}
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

    def encode(self, rows: tf.Tensor, without: int | None = None) -> tf.Tensor:
        """Rows of names as ids. The column of the slot `without` is absent, and becomes 0."""
        slots = [slot for slot in self._goal.columns if slot != without]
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
        goal = self._goal
        signature = [
            tf.TensorSpec([None, len(goal.columns) - 1], "string", "rows"),
            tf.TensorSpec([], "int32", "k"),
        ]
        shape = self._executable.program.output_shape
        labels = goal.slots("label")[-1:] if len(shape) == 1 else []
        slots = goal.slots("lookup") if shape == (1,) else labels
        return {f"top_{goal.variables[slot]}": (self._top(slot), signature) for slot in slots}

    def _top(self, slot: int) -> Callable:
        executable = self._executable
        candidates = np.arange(len(self._names[slot]), dtype=np.int32)
        if answers := executable.program.without_inverses(slot):
            candidates = executable.program.vocabulary(slot)[0].ids(answers).astype(np.int32)

        def top(rows: tf.Tensor, k: tf.Tensor) -> dict[str, tf.Tensor]:
            scores = executable.scores(self.encode(rows, slot), slot, tf.constant(candidates))
            best, places = tf.math.top_k(scores, tf.minimum(k, len(candidates)))
            names = tf.gather(self._names[slot], tf.gather(candidates, places))
            return {"names": names, "scores": best}

        return top
