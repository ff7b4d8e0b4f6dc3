"""The few places where the layer must reach into Keras. Each has a test that notices a change."""

from __future__ import annotations

import gc
import sys
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import keras
from keras.src.backend.common.symbolic_scope import in_symbolic_scope
from keras.src.losses.loss import unscale_loss_for_distribution

__all__ = [
    "Note",
    "announce_export",
    "asked_by_sequential",
    "in_symbolic_scope",
    "note_of",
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
