"""The few places where the layer must reach into Keras. Each has a test that notices a change."""

from __future__ import annotations

import gc
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

import keras
from keras.src.backend.common.stateless_scope import get_stateless_scope
from keras.src.backend.common.symbolic_scope import in_symbolic_scope
from keras.src.losses.loss import unscale_loss_for_distribution

__all__ = [
    "GrowingLayer",
    "Note",
    "asked_by_sequential",
    "current_weights",
    "forget_weight",
    "has_training_state",
    "in_symbolic_scope",
    "note_of",
    "order_weights",
    "refresh_models",
    "take_note",
    "unscale_loss_for_distribution",
]


def asked_by_sequential() -> bool:
    """Whether the caller's caller is `Sequential.build`, choosing a type for a missing `Input`."""
    frame = sys._getframe(2)
    return frame.f_code.co_name == "build" and isinstance(
        frame.f_locals.get("self"), keras.Sequential
    )


EXPORT_LISTENERS: list[Callable[[keras.Model, Any], None]] = []


def announce_export() -> None:
    """Inside `model.export`, gives each listener the model and its `ExportArchive`."""
    frames, frame = {}, sys._getframe(1)
    while frame.f_back is not None:
        frames[frame.f_code.co_name], frame = frame, frame.f_back
    if not {"export_saved_model", "_filter_and_track_resources"} <= frames.keys():
        return
    names = frames["export_saved_model"].f_locals
    for listener in EXPORT_LISTENERS:
        listener(names["model"], names["export_archive"])


class GrowingLayer(keras.Layer):
    """A layer that may get and lose weights after it is built, and that hears of its export."""

    def _lock_state(self) -> None:
        """Keras would refuse new weights from here on."""

    def _trackable_children(self, save_type: str = "checkpoint", **kwargs: Any) -> Any:
        if save_type == "savedmodel":
            announce_export()
        return super()._trackable_children(save_type, **kwargs)


def forget_weight(layer: keras.Layer, weight: keras.Variable) -> None:
    """Takes a weight out of a layer."""
    layer._untrack_variable(weight)


def order_weights(layer: keras.Layer, weights: Sequence[keras.Variable]) -> None:
    """Puts a layer's trainable weights in this order, after any others."""
    order = {id(weight): n for n, weight in enumerate(weights)}
    layer._trainable_variables.sort(key=lambda weight: order.get(id(weight), -1))


def has_training_state(layer: keras.Layer) -> bool:
    """Whether a call in training draws random numbers or updates batch statistics."""
    return any(
        isinstance(part, keras.layers.BatchNormalization) or part._seed_generators
        for part in layer._flatten_layers()
    )


def current_weights() -> Callable[[], AbstractContextManager[None]]:
    """Makes contexts in which weights have their values of now, after JAX's step has moved on."""
    scope = get_stateless_scope()
    values = {
        key: keras.ops.stop_gradient(value) if keras.ops.is_tensor(value) else value
        for key, value in (scope.state_mapping.items() if scope else ())
    }

    @contextmanager
    def again() -> Iterator[None]:
        with keras.StatelessScope() as later:
            later.state_mapping.update(values)
            yield

    return again


def refresh_models(layer: keras.Layer, new_weights: bool) -> None:
    """Makes every model that holds `layer` trace its steps again.

    Keras keeps no link from a layer to its models, so they are found among the live objects.
    With `new_weights`, an optimizer that has state for the old ones starts afresh.
    """
    for model in gc.get_objects():
        if not (issubclass(type(model), keras.Model) and hasattr(model, "_layers")):
            continue
        if any(inner is layer for inner in model._flatten_layers()):
            model.train_function = model.test_function = model.predict_function = None
            optimizer = getattr(model, "optimizer", None)
            if new_weights and optimizer is not None and optimizer.built:
                model.optimizer = type(optimizer).from_config(optimizer.get_config())
                model.optimizer.build(model.trainable_variables)
            if not layer.supports_jit and getattr(model, "_jit_compile", None):
                model.jit_compile = False


@dataclass(frozen=True)
class Note:
    """What a loss in `compile` should know of the layer's output."""

    logarithm: bool
    candidates: int | None  # How many entries along the last axis stand for a symbol.


_notes: dict[int, Note] = {}


def take_note(tensor: Any, note: Note) -> None:
    """Attaches a note to a tensor for as long as it lives, as Keras does with masks."""
    _notes[id(tensor)] = note
    weakref.finalize(tensor, _notes.pop, id(tensor), None)


def note_of(tensor: Any) -> Note | None:
    return _notes.get(id(tensor))
