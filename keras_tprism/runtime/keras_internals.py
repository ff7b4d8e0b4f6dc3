"""Every reach into Keras's internals. Each has a test that notices a change in Keras."""

from __future__ import annotations

import gc
import sys
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from types import FrameType
from typing import Generic, TypeVar

import keras
from keras.src.backend.common.masking import get_keras_mask
from keras.src.backend.common.stateless_scope import get_stateless_scope
from keras.src.backend.common.symbolic_scope import in_symbolic_scope
from keras.src.losses.loss import unscale_loss_for_distribution
from keras.src.trainers.trainer import model_supports_jit

from keras_tprism.runtime.arrays import Array

__all__ = [
    "GrowingLayer",
    "Note",
    "Notes",
    "OpenOptimizer",
    "asked_by_sequential",
    "current_weights",
    "data_of_run",
    "fits_uncompiled",
    "forget_weight",
    "get_keras_mask",
    "has_sample_weights",
    "has_training_state",
    "in_symbolic_scope",
    "model_training_rows",
    "note_of",
    "on_export",
    "order_weights",
    "refresh_models",
    "take_note",
    "unscale_loss_for_distribution",
]

Gradients = Sequence[Array]
_Noted = TypeVar("_Noted")

_RUNS = {"fit", "evaluate", "predict", "train_on_batch", "test_on_batch", "predict_on_batch"}
_STEPS = {"train_step", "test_step"}
_MAKERS = {
    "fit": "make_train_function",
    "evaluate": "make_test_function",
    "predict": "make_predict_function",
}
_BEFORE_SIGNATURES = "_filter_and_track_resources"  # An archive's last step that allows endpoints.


def asked_by_sequential() -> bool:
    """Whether the caller's caller is `Sequential.build`, choosing a type for a missing `Input`."""
    frame = sys._getframe(2)
    return frame.f_code.co_name == "build" and isinstance(
        frame.f_locals.get("self"), keras.Sequential
    )


def data_of_run() -> object:
    """The `x` of the `fit`, `evaluate` or `predict` that is tracing or running a step, or None.
    A layer gets it only as a tensor of the input's type."""
    return next((names.get("x") for names in _running(_RUNS)), None)


def has_sample_weights() -> bool:
    """Whether the step that is traced or run has weights for its rows, or was meant to have.
    Keras hands them to no layer, and drops them before the step if there is no `y`."""
    return any(names.get("sample_weight") is not None for names in _running(_RUNS | _STEPS))


def fits_uncompiled() -> bool:
    """Whether a `fit` is running without XLA, though its model could have it and is not eager."""
    model = next((names["self"] for names in _running({"fit"})), None)
    if not isinstance(model, keras.Model):
        return False
    return not (model.jit_compile or model.run_eagerly) and model_supports_jit(model)


def _callers() -> Iterator[FrameType]:
    """The calls that led to the one that asks, the innermost first."""
    frame = sys._getframe(1).f_back
    while frame:
        yield frame
        frame = frame.f_back


def _running(methods: set[str]) -> Iterator[dict[str, object]]:
    """The variables of each call of these methods of a model, the innermost first."""
    calls = (frame.f_locals for frame in _callers() if frame.f_code.co_name in methods)
    return (names for names in calls if isinstance(names.get("self"), keras.Model))


def model_training_rows() -> keras.Model | None:
    """The model whose `train_step` is running, if that is Keras's own, and so hands the gradients
    straight to the optimizer, and if the optimizer takes them as rows."""
    own = keras.Model.train_step.__code__
    model = next((frame.f_locals["self"] for frame in _callers() if frame.f_code is own), None)
    optimizer = getattr(model, "optimizer", None)
    return model if isinstance(optimizer, OpenOptimizer) and optimizer._takes_rows else None


ExportListener = Callable[[keras.Model, "keras.export.ExportArchive | None"], None]

_export_listeners: list[ExportListener] = []
_announced: weakref.WeakSet[keras.export.ExportArchive] = weakref.WeakSet()


def on_export(listener: ExportListener) -> ExportListener:
    """Has `model.export` call the listener with the model and its archive, once `serve` is in it.
    The archive is None if it can take no more endpoints, or was not found."""
    _export_listeners.append(listener)
    return listener


def _announce_export(finishing: bool) -> None:
    """Keras has no hook for endpoints, so an export in progress is found on the stack."""
    inner: list[FrameType] = []
    for frame in _callers():
        if frame.f_code.co_name == "export" and _is_saving_a_model(frame):
            break
        inner.append(frame)
    else:
        return
    values = (x for each in inner for x in each.f_locals.values())
    archive = next((x for x in values if hasattr(type(x), "add_endpoint")), None)
    if archive is not None:
        if archive in _announced:
            return
        _announced.add(archive)
    in_time = finishing and any(x.f_code.co_name == _BEFORE_SIGNATURES for x in inner)
    for listener in _export_listeners:
        listener(frame.f_locals["self"], archive if in_time else None)


def _is_saving_a_model(frame: FrameType) -> bool:
    names = frame.f_locals
    return isinstance(names.get("self"), keras.Model) and names.get("format") == "tf_saved_model"


class GrowingLayer(keras.Layer):
    """A layer that may get and lose weights after it is built, and that hears of its export."""

    built: bool

    @property
    def supports_jit(self) -> bool:
        """Never on PyTorch, where `jit_compile` means Dynamo, which cannot follow a program.
        Keras then goes without, even for a file that was saved with it on another backend."""
        return self._compiles and keras.backend.backend() != "torch"

    @supports_jit.setter
    def supports_jit(self, compiles: bool) -> None:
        self._compiles = compiles

    def _lock_state(self) -> None:
        """Keras would refuse new weights from here on."""

    def _mark_built(self) -> None:
        """For weights that were made outside `build`. PyTorch's modules then see them too."""
        if not self.built:
            self.built = True
            self._post_build()

    def _trackable_children(self, *args: object, **kwargs: object) -> dict[str, object]:
        _announce_export(finishing=True)
        return super()._trackable_children(*args, **kwargs)

    @property
    def variables(self) -> list[keras.Variable]:
        if keras.backend.backend() != "tensorflow":  # There, an export asks for nothing else.
            _announce_export(finishing=False)
        return super().variables


class OpenOptimizer(keras.optimizers.Optimizer):
    """An optimizer that decays weights itself, and has a say in how gradients are clipped."""

    @property
    def _takes_rows(self) -> bool:
        """Whether row-sparse gradients reach `update_step`. Keras accumulates dense ones."""
        return not self.gradient_accumulation_steps

    def _index_of(self, variable: keras.Variable) -> int:
        """A weight's place in the list that `build` was given."""
        return self._get_variable_index(variable)

    def _decays(self, variable: keras.Variable) -> bool:
        return bool(self.weight_decay) and self._use_weight_decay(variable)

    def _is_overwritten(self, variable: keras.Variable) -> bool:
        """Whether Keras assigns a weight its gradient, so that it needs no state."""
        return self._overwrite_variable_with_gradient(variable)

    def _clipped(self, grads: Gradients, clip: Callable[[Gradients], Gradients]) -> Gradients:
        """The gradients to apply. `clip` is Keras's own clipping."""
        raise NotImplementedError

    def _clip_gradients(self, grads: Gradients) -> Gradients:
        return self._clipped(grads, super()._clip_gradients)

    def _apply_weight_decay(self, variables: Sequence[keras.Variable]) -> None:
        """Keras would decay every row of every weight."""


def forget_weight(layer: keras.Layer, weight: keras.Variable) -> None:
    """Takes a weight out of a layer."""
    layer._untrack_variable(weight)
    _list_parameters(layer)


def _list_parameters(layer: keras.Layer) -> None:
    """PyTorch clears only the gradients of listed weights. Keras lists them by path, so it misses
    one that takes another's place."""
    if hasattr(layer, "_torch_params"):
        layer._track_variables()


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
            for part in model._flatten_layers() if new_weights else ():
                _list_parameters(part)
            optimizer = getattr(model, "optimizer", None)
            if new_weights and optimizer is not None and optimizer.built:
                model.optimizer = type(optimizer).from_config(optimizer.get_config())
                model.optimizer.build(model.trainable_variables)
            if not layer.supports_jit and getattr(model, "_jit_compile", None):
                model.jit_compile = False
            for method, make in _MAKERS.items():  # A run makes its step only as it starts.
                if any(names["self"] is model for names in _running({method})):
                    getattr(model, make)()


@dataclass(frozen=True)
class Note:
    """What a loss in `compile` should know of the layer's output."""

    logarithm: bool
    candidates: int | None  # How many entries along the last axis stand for a symbol.
    refuse_zeros: Callable[[Array], None] | None = None  # In training, takes each row's logarithm.


class Notes(Generic[_Noted]):
    """Notes that stay with a tensor for as long as it lives, as Keras's masks do."""

    def __init__(self) -> None:
        self._by_id: dict[int, _Noted] = {}

    def take(self, tensor: Array, note: _Noted) -> None:
        self._by_id[id(tensor)] = note
        weakref.finalize(tensor, self._by_id.pop, id(tensor), None)

    def of(self, tensor: Array) -> _Noted | None:
        return self._by_id.get(id(tensor))


_outputs = Notes[Note]()
take_note, note_of = _outputs.take, _outputs.of
