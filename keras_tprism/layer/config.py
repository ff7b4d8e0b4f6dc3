"""The layer as a Keras config, and back."""

from __future__ import annotations

import inspect
import warnings
from typing import Any

import keras

from keras_tprism.layer.state import LayerState
from keras_tprism.program import saving

_AS_THEY_ARE = ("name", "trainable", "semiring", "both_ways", "weighted", "seed")
_READ_BY_THE_LAYER = ("dtype", "activity_regularizer", "initializer", "regularizer")


def config_of(layer: keras.Layer, state: LayerState) -> dict[str, object]:
    serialize = keras.saving.serialize_keras_object
    _warn_of_lost_arguments(layer.loss)
    return {
        **{name: getattr(layer, name) for name in _AS_THEY_ARE},
        "dtype": keras.dtype_policies.serialize(layer.dtype_policy),
        "activity_regularizer": serialize(layer.activity_regularizer),
        "format_version": saving.FORMAT_VERSION,
        "compiled": saving.dump(state.compiled),
        "loss": serialize(layer.loss),
        "operators": [[name, serialize(x)] for name, x in state.operators.given.items()],
        "initializer": state.weights.initializer.config(),
        "regularizer": state.weights.regularizer.config(),
    }


def _warn_of_lost_arguments(loss: keras.losses.Loss | None) -> None:
    """Keras notes a layer's arguments by itself, but not those of a loss."""
    if loss is None or "get_config" in vars(type(loss)):
        return
    taken = inspect.signature(type(loss)).parameters.values()
    named = {x.name for x in taken if x.kind not in (x.VAR_POSITIONAL, x.VAR_KEYWORD)}
    if lost := sorted(named - {"dtype", *loss.get_config()}):
        warnings.warn(
            f"A saved model would lose {', '.join(lost)} of its loss {type(loss).__name__}. Give "
            "that class a get_config that adds its arguments to super().get_config().",
            stacklevel=2,
        )


def arguments_of(config: dict[str, Any]) -> dict[str, Any]:
    """Those that make the layer again."""
    deserialize = keras.saving.deserialize_keras_object
    saving.require_version(config.get("format_version"))
    return {
        **{name: config[name] for name in (*_AS_THEY_ARE, *_READ_BY_THE_LAYER)},
        "stored": config["compiled"],
        "loss": deserialize(config["loss"]),
        "operators": {name: deserialize(x) for name, x in config["operators"]},
    }
