"""A compiled program with its weights: runs a batch, in a step or on request."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_tprism.compiled import Compiled, Shapes
from keras_tprism.equations.derive import FORGOTTEN_ADAPT
from keras_tprism.equations.form import Equations
from keras_tprism.errors import DataError
from keras_tprism.keras_hooks import Note, refresh_models, take_note
from keras_tprism.objective import Objective
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.call import Call
from keras_tprism.runtime.engine import Engine, Run
from keras_tprism.runtime.operands import Array
from keras_tprism.runtime.operators import Operators
from keras_tprism.runtime.semirings import REAL, SEMIRINGS, Log
from keras_tprism.weights import Weights, require_tensors


class Runner:
    """Kept apart from the layer, whose attributes Keras copies and searches for weights."""

    def __init__(
        self,
        layer: keras.Layer,
        compiled: Compiled,
        weights: Weights,
        operators: Operators,
        semiring: str,
        loss: keras.losses.Loss | None,
    ) -> None:
        self.layer, self.compiled, self.weights, self.operators = (
            layer,
            compiled,
            weights,
            operators,
        )
        self.ring = SEMIRINGS[semiring]
        self.objective = loss and Objective(loss, compiled.goal, compiled.setting.inverse)
        self.engine: Engine | None = None
        self._refused = False  # A trace that failed for want of weights cannot be tried again.
        layer.supports_jit = self._compiles()

    def _compiles(self) -> bool:
        """Whether every shape in a step follows from the batch size, as XLA needs."""
        return self.compiled.equations.unrolled and not self.compiled.equations.facts

    def adopt(self, compiled: Compiled) -> None:
        """Moves on to a new state of the program, and makes the weights and steps follow."""
        if compiled is self.compiled and (self.engine or not compiled.weights):
            return
        if compiled.weights:
            if compiled.equations.missing:
                raise compiled.equations.missing
            grown = self.weights.update(self.layer, compiled.layout)
            equations, codes = compiled.equations, compiled.codes
            used = self.engine is not None or self._refused
            if self.engine is None or grown or not self.engine.take_over(equations, codes):
                self.engine = Engine(equations, codes) if equations.root_kind else None
                if used:
                    refresh_models(self.layer, grown)
        self.compiled = compiled

    def prepare(self, shapes: Shapes | None = None, wait: bool = False) -> None:
        """Makes the weights. With `wait`, a layer that still needs `adapt` is left as it is."""
        compiled = self.compiled
        shapes = compiled.inputs if shapes is None else shapes
        if shapes != compiled.inputs:
            if compiled.weights and compiled.inputs:
                names = [compiled.goal.variables[slot] for slot in shapes]
                raise DataError(
                    f"The dense inputs {names} had the shapes {list(compiled.inputs.values())} "
                    f"when the layer was built. Received: {list(shapes.values())}"
                )
            compiled = replace(compiled, inputs=shapes).derived(grow=not compiled.weights)
        if wait and str(compiled.equations.missing) == FORGOTTEN_ADAPT:
            self.compiled = compiled
            return
        if not compiled.weights:
            if compiled.equations.missing and str(compiled.equations.missing) != FORGOTTEN_ADAPT:
                self.operators.may_build = True
                compiled = compiled.derived(grow=True)
            if compiled.equations.missing:
                self._refused = True
                raise compiled.equations.missing
            self._check_names(compiled)
            self.operators.may_build = True
            compiled = replace(compiled, weights=True)
        self.adopt(compiled)

    def _check_names(self, compiled: Compiled) -> None:
        """A misspelt name would leave a tensor silently trainable, or not regularised."""
        self.weights.initializer.check(compiled.layout)
        self.weights.regularizer.check(compiled.layout)
        require_tensors("constraints", compiled.setting.constraints, compiled.layout)
        mentions = compiled.program.mentions
        absent = [x for x in self.weights.constants if not mentions(x.partition("(")[0])]
        structural = compiled.goal.slots("structural")
        require_tensors(
            "tensors", absent if structural else self.weights.constants, compiled.layout
        )

    def ready(self) -> Engine:
        self.prepare()
        if self.engine is None:
            raise DataError("No goal that the layer has seen has a proof, so its shape is unknown.")
        return self.engine

    def output_shape(self) -> tuple[int | None, ...]:
        """Of one row, as far as it is known."""
        compiled = self.compiled
        kind = compiled.equations.root_kind
        if kind is not None:
            return tuple(map(compiled.layout.sizes.get, kind.axes)) or (1,)
        if compiled.goal.sketch is None:
            return (None,)
        return tuple(map(compiled.setting.ranges.get, compiled.goal.sketch)) or (1,)

    def start(
        self,
        engine: Engine,
        rows: Any,
        ids: Mapping[int, Array],
        inputs: Mapping[int, Array],
        **options: Any,
    ) -> Run:
        """Begins a call. Half precision is used only where no sum runs deep."""
        layer, equations = self.layer, engine.equations
        shallow = self.ring is REAL and equations.unrolled
        dtype = options.pop("dtype", layer.compute_dtype if shallow else self.exact_dtype)
        limits = self.compiled.program.limits
        store = self.weights.store
        return engine.start(
            Call(equations, store, self.operators, limits, dtype, rows, ids, inputs, **options)
        )

    @property
    def exact_dtype(self) -> str:
        return "float64" if self.layer.variable_dtype == "float64" else "float32"

    def inverted(self, ids: Mapping[int, Array]) -> dict[int, Array]:
        """The rows with subject and object swapped, and the relation's inverse."""
        first, relation, second = self.compiled.goal.columns[:3]
        turned = xp.take(ops.convert_to_tensor(self.compiled.inverse_ids(), "int32"), ids[relation])
        return {**ids, first: ids[second], relation: turned, second: ids[first]}

    def step(
        self, table: Array, inputs: dict[int, Array], weights: Array, training: bool
    ) -> tuple[Array, list[Array]]:
        """The layer's output for a batch, and its losses."""
        engine, compiled, setting = self.ready(), self.compiled, self.compiled.setting
        ids, valid = engine.checked(table) if compiled.goal.columns else ({}, None)
        rows = given = ops.shape(next(iter(inputs.values()), table))[0]
        if weights is not None:
            weights = ops.cast(ops.reshape(weights, (-1,)), self.exact_dtype)
        both_ways = setting.inverse and self.layer.both_ways and self.objective is not None
        if both_ways:
            ids = {slot: ops.concatenate([ids[slot], x]) for slot, x in self.inverted(ids).items()}
            inputs = {slot: ops.concatenate([x, x]) for slot, x in inputs.items()}
            rows, weights = 2 * rows, None if weights is None else ops.tile(weights, [2])
        hidden = {}
        if training and setting.hide is not None:
            versions = [ids, self.inverted(ids)] if setting.inverse else [ids]
            hidden[setting.hide] = [
                [own[slot] for slot in compiled.goal.columns] for own in versions
            ]
        seed = self.layer.seed_generator
        run = self.start(engine, rows, ids, inputs, training=training, seed=seed, hidden=hidden)
        output = run.output(self.ring)
        output = self._noted(ops.expand_dims(output, 1) if len(output.shape) == 1 else output)
        losses = self._penalties(run) if self.layer.trainable else []
        if self.objective is not None:
            losses.append(self.objective(compiled, run, self.ring, output, weights))
        output = output[:given] if both_ways else output
        if valid is not None and not xp.can_raise(valid):
            spoiled = ops.where(valid, 0.0, math.nan)
            losses = [loss + ops.cast(ops.sum(spoiled), loss.dtype) for loss in losses]
            spoiled = ops.reshape(spoiled, (-1,) + (1,) * (len(output.shape) - 1))
            output = output + ops.cast(spoiled, output.dtype)
        return self._noted(ops.cast(output, self.output_dtype)), losses

    @property
    def output_dtype(self) -> str:
        return self.layer.compute_dtype if self.ring is REAL else self.exact_dtype

    def _noted(self, output: Array) -> Array:
        equations = self.compiled.equations
        axes = equations.root_kind.axes if equations.root_kind else ()
        candidates = equations.layout.bounds.get(axes[-1]) if axes else None
        take_note(output, Note(isinstance(self.ring, Log), candidates))
        return output

    def _penalties(self, run: Run) -> list[Array]:
        """A table's regulariser on the rows that the goals looked up, as a mean over the goals."""
        penalties = []
        for name, found in run.call.looked_up:
            regularizer = self.weights.regularizer.get(self.compiled.layout.tensors[name])
            if regularizer is not None:
                penalty = regularizer(found.array)
                share = ops.cast(run.call.rows, penalty.dtype) if found.leading else 1
                penalties.append(penalty / share)
        return penalties

    def ground(self, goal: str, inputs: Mapping[str, Any], labels: bool) -> tuple[Equations, dict]:
        """The equations of one goal, and its dense inputs as a batch of one."""
        arrays = {name: np.asarray(array, self.exact_dtype) for name, array in inputs.items()}
        shapes = {name: array.shape for name, array in arrays.items()}
        equations = self.compiled.ground(goal, shapes, labels)
        if equations.missing:
            raise equations.missing
        names = equations.goal.variables
        dense = equations.goal.slots("dense")
        return equations, {slot: ops.convert_to_tensor(arrays[names[slot]][None]) for slot in dense}
