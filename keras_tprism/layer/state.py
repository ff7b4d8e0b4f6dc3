"""The layer's program and weights, kept in step with each other."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace

import keras

from keras_tprism.equations.constructs import check_semiring
from keras_tprism.equations.derive import waits_for_adapt
from keras_tprism.errors import DataError, TPrismError
from keras_tprism.layer.inputs import fits
from keras_tprism.layer.labelled_constants import (
    in_held_order,
    last_labels,
    warn_of_default_indexes,
    with_aligned_constants,
    with_labels,
)
from keras_tprism.layer.weights import Weights, require_tensors
from keras_tprism.program import arguments
from keras_tprism.program.compiled import CompiledProgram, Shapes
from keras_tprism.program.facts import with_constant
from keras_tprism.runtime.choice import evaluator_for
from keras_tprism.runtime.executable import Executable
from keras_tprism.runtime.keras_internals import refresh_models
from keras_tprism.runtime.operators import Operators
from keras_tprism.runtime.semirings import REAL, Real


def exact_dtype(layer: keras.Layer) -> str:
    return "float64" if layer.variable_dtype == "float64" else "float32"


class LayerState:
    """Kept apart from the layer, whose attributes Keras copies and searches for weights."""

    def __init__(
        self,
        layer: keras.Layer,
        compiled: CompiledProgram,
        weights: Weights,
        operators: Operators,
        ring: Real,
    ) -> None:
        self._layer, self.compiled, self.weights = layer, compiled, weights
        self.operators, self.ring = operators, ring
        self.exact_dtype = exact_dtype(layer)
        self._executable: Executable | None = None
        self._refused = False  # A trace that failed for want of weights cannot be tried again.
        layer.supports_jit = evaluator_for(compiled.equations).compiles
        self.adopt(compiled)

    def adopt(self, compiled: CompiledProgram) -> None:
        """Moves on to a new state of the program, and makes the weights and steps follow."""
        if self.ring is not REAL:
            check_semiring(compiled.equations.graph)
        if compiled.goal.summed and self._layer.supports_jit:
            self._layer.supports_jit = False  # How many rows they make depends on the data.
            refresh_models(self._layer, new_weights=False)
        old = self._executable
        if compiled.weights and (old is None or compiled is not self.compiled):
            if compiled.equations.missing:
                self._refused = True
                raise compiled.equations.missing
            compiled = with_aligned_constants(compiled)
            if moved := compiled.declarations.constants is not self.weights.store.given:
                self.weights.store.set_constants(compiled.declarations.constants)
            grown = self.weights.update(self._layer, compiled.layout)
            if old is None or grown or moved or not old.take_over(compiled):
                self._executable = Executable(
                    compiled, self.weights.store, self.operators, self.ring, self.exact_dtype
                )
                if old is not None or self._refused:
                    refresh_models(self._layer, grown)
        self.compiled = compiled

    def replace_data(self, compiled: CompiledProgram) -> None:
        """Moves on to other facts or constants. The weights fit them as they are."""
        self.weights.store.set_constants(compiled.declarations.constants)
        self.compiled, self._executable = compiled, None  # The next use makes a new one.
        refresh_models(self._layer, new_weights=False)

    def set_constant(self, name: str, value: arguments.GivenTensor) -> None:
        value = in_held_order(self.compiled, name, value)
        array = arguments.constants({name: value}, self.exact_dtype)[name]
        symbols = arguments.vocabularies(None, {name: value}).get(name)
        labels = {key: x for key, x in self.compiled.declarations.labels.items() if key != name}
        compiled = with_labels(self.compiled, labels | last_labels({name: value}))
        compiled = with_constant(compiled, name, array, symbols)
        warn_of_default_indexes(compiled, {name: value})
        ready = compiled.weights and not compiled.equations.missing
        self.replace_data(with_aligned_constants(compiled) if ready else compiled)

    def prepare(self, shapes: Shapes | None = None, wait: bool = False) -> None:
        """Makes the weights. With `wait`, a layer that still needs `adapt` is left as it is."""
        compiled = self.compiled
        if shapes is not None and compiled.weights and compiled.inputs:
            compiled = self._widened(shapes)
        elif shapes is not None and shapes != compiled.inputs:
            compiled = replace(compiled, inputs=shapes).derived(grow=not compiled.weights)
        if wait and waits_for_adapt(compiled.equations):
            self.compiled = compiled
            return
        if not compiled.weights:
            if compiled.equations.missing and not waits_for_adapt(compiled.equations):
                self.operators.may_build = True
                compiled = compiled.derived(grow=True)
            if compiled.equations.missing:
                self._refused = True
                raise compiled.equations.missing
            self._check_names(compiled)
            self.operators.may_build = True
            compiled = replace(compiled, weights=True)
        self.adopt(compiled)

    def _widened(self, shapes: Shapes) -> CompiledProgram:
        """The program for inputs of these shapes. A size on which no tensor depends may change,
        and the steps that were traced for the old one stay as they are."""
        compiled = self.compiled
        if fits(compiled, shapes):
            return compiled
        if all(len(shape) == len(compiled.inputs[slot]) for slot, shape in shapes.items()):
            pairs = {x: zip(shapes[x], compiled.inputs[x], strict=True) for x in shapes}
            inputs = {x: tuple(a if a == b else None for a, b in pairs[x]) for x in shapes}
            with suppress(TPrismError):
                wider = replace(compiled, inputs=inputs).derived(grow=False)
                if not wider.equations.missing and fits(wider, shapes):
                    self.compiled = wider
                    self._executable = self._executable and self._executable.running(wider)
                    return wider
        names = [compiled.goal.variables[slot] for slot in shapes]
        raise DataError(
            f"The dense inputs {names} had the shapes {list(compiled.inputs.values())} "
            f"when the layer was built. Received: {list(shapes.values())}"
        )

    def _check_names(self, compiled: CompiledProgram) -> None:
        """A misspelt name would leave a tensor silently trainable, or not regularised."""
        self.weights.initializer.check(compiled.layout)
        self.weights.regularizer.check(compiled.layout)
        require_tensors("constraints", compiled.declarations.constraints, compiled.layout)
        mentions, constants = compiled.source.mentions, compiled.declarations.constants
        absent = [x for x in constants if not mentions(x.partition("(")[0])]
        structural = compiled.goal.slots("structural")
        require_tensors("tensors", absent if structural else constants, compiled.layout)

    def executable(self) -> Executable:
        self.prepare()
        assert self._executable is not None
        return self._executable
