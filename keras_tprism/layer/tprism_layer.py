from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from dataclasses import replace
from typing import Any

import keras
from keras import ops

from keras_tprism.equations.form import Declarations
from keras_tprism.errors import TPrismError
from keras_tprism.layer.config import arguments_of, config_of
from keras_tprism.layer.inputs import (
    check_arguments,
    check_program,
    output_shape,
    split_inputs,
    split_masks,
)
from keras_tprism.layer.labelled_constants import (
    last_labels,
    warn_of_default_indexes,
    with_aligned_rows,
)
from keras_tprism.layer.objective import Objective
from keras_tprism.layer.program_layer import ProgramLayer
from keras_tprism.layer.renumbered import NumberingWatch
from keras_tprism.layer.state import LayerState, exact_dtype
from keras_tprism.layer.step import LayerStep
from keras_tprism.layer.unencoded import EncodingWatch
from keras_tprism.layer.weights import ByTensor, Weights
from keras_tprism.limits import Limits
from keras_tprism.logic import terms
from keras_tprism.logic.columns import Rows
from keras_tprism.program import arguments, saving
from keras_tprism.program.arguments import GivenSymbols, GivenTensor
from keras_tprism.program.compiling import compile_program
from keras_tprism.program.facts import given_facts
from keras_tprism.prolog import Source
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.keras_internals import (
    asked_by_sequential,
    fits_uncompiled,
    has_sample_weights,
    in_symbolic_scope,
)
from keras_tprism.runtime.operators import Operators
from keras_tprism.runtime.padding import mask_of
from keras_tprism.runtime.semirings import SEMIRINGS


@keras.saving.register_keras_serializable(package="keras_tprism")
class TPrismLayer(ProgramLayer):
    """A logic program as a layer. Its output is the value `q(G)` of each goal in the batch.

    ```python
    layer = TPrismLayer("distmult.pl", loss=tp.losses.NegativeSamplingHinge())
    layer.adapt(triples)
    model = keras.Sequential([layer])
    model.compile(optimizer=tp.optimizers.LazyAdam())
    model.fit(layer.encode(triples), batch_size=256)
    ```

    Args:
        program: The path of a program, or the name of a bundled one.
        goal: Such as `"rel(S,R,O)"`. Its named variables are the inputs. By default, the one
            tensor-valued predicate that no other calls.
        source: The program as text, in place of `program`.
        loss: A loss that the layer applies itself, so that `fit` needs no labels. Of a sampling
            loss, only the sampled scores are computed.
        index_ranges: Sizes by index, which override `set_index_range`.
        vocabularies: In place of `adapt`: for a table, a goal variable or an index, its number of
            ids or its symbols in order.
        tensors: Constants by name: arrays, SciPy sparse matrices, or DataFrames by symbol.
        facts: DataFrames by predicate name. Each row is a fact.
        operators: Functions or Keras layers by name. Each gets a batch of its clause's values.
        initializer: A Keras initializer for all tensors, or a dict of them by name.
        regularizer: Likewise. A table's applies to the rows that a batch looks up, as a mean over
            its goals.
        constraints: Constraints by tensor name, spelled as in `tensor_atom/3`.
        semiring: `"real"`; `"log"` for `log q(G)`; `"max"` for the best proof's value; or
            `"log_max"` for its logarithm.
        inverse: Whether each relation has a learned inverse. The layer's loss then trains on each
            row both ways, and subjects are ranked as objects of the inverse.
        both_ways: False leaves it to the data to hold both directions, as `Neighbourhoods` does.
        hide: The name of facts that hold the training goals. In training, a row's own fact is
            hidden from it. With `inverse`, these facts get their inverses, which are hidden too.
        weighted: Whether the layer's last input is a weight for each row, for its own loss.
        limits: A `Limits`.
        trusted: Whether the program may leave the sandbox. It is never saved.
        seed: Seeds sampling and dropout.

    Input shape:
        What `encode` returns, then the dense inputs in order: a list, or one tensor alone. A
        dense input may have axes of size `None`, and a mask along its first.

    Output shape:
        `(batch, 1)` for a scalar goal, else `(batch, *free indices)`.
    """

    def __init__(
        self,
        program: str | os.PathLike[str] | None = None,
        goal: str | None = None,
        *,
        source: str | None = None,
        loss: keras.losses.Loss | None = None,
        index_ranges: Mapping[str, int] | None = None,
        vocabularies: Mapping[str, GivenSymbols] | None = None,
        tensors: Mapping[str, GivenTensor] | None = None,
        facts: Mapping[str, Rows] | None = None,
        operators: Mapping[str, Callable] | None = None,
        initializer: keras.Initializer | str | Mapping[str, object] | None = None,
        regularizer: keras.Regularizer | str | Mapping[str, object] | None = None,
        constraints: Mapping[str, str] | None = None,
        semiring: str = "real",
        inverse: bool = False,
        both_ways: bool = True,
        hide: str | None = None,
        weighted: bool = False,
        limits: Limits | None = None,
        trusted: bool = False,
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        stored = kwargs.pop("stored", None)
        super().__init__(**{**kwargs, "autocast": False})
        check_arguments(loss, operators, semiring, hide, facts)
        self.semiring, self.weighted, self.seed = semiring, weighted, seed
        self.both_ways = both_ways
        self.seed_generator = keras.random.SeedGenerator(seed)
        known = Operators(operators or {})
        self.operator_layers = [x for x in known.given.values() if isinstance(x, keras.Layer)]
        if stored is not None:
            known.may_build = True
            compiled = saving.load(stored, known.shape)
        else:
            check_program(program, source, goal)
            text = (
                Source.from_text(source) if source is not None else Source.from_file(program or "")
            )
            text = replace(text, limits=limits or Limits(), trusted=trusted)
            tables = given_facts(text, goal, facts or {}, hide, inverse)
            text = replace(text, facts=tables)
            symbols = arguments.vocabularies(vocabularies, tensors)
            tensors = with_aligned_rows(tensors, {x: symbols[x] for x in vocabularies or ()})
            declarations = Declarations(
                arguments.index_ranges(index_ranges),
                arguments.constants(tensors, exact_dtype(self)),
                symbols,
                {name: terms.parse(value) for name, value in (constraints or {}).items()},
                tables,
                known.shape,
                text.limits,
                inverse,
                hide,
                (hide,) if inverse and hide else (),
                last_labels(tensors),
            )
            compiled = compile_program(text, goal, declarations)
            warn_of_default_indexes(compiled, tensors)
        weights = Weights(
            compiled.declarations.constants,
            ByTensor("initializer", initializer, keras.initializers),
            ByTensor("regularizer", regularizer, keras.regularizers),
        )
        self._state = LayerState(self, compiled, weights, known, SEMIRINGS[semiring])
        self._watch, self._numbering = EncodingWatch(ids_exist=stored is not None), NumberingWatch()
        self._objective = loss and Objective(loss, compiled)

    @property
    def compute_dtype(self) -> str:
        # A Sequential without an Input casts its data to this type, in which ids must stay exact.
        if asked_by_sequential() and not self.program.goal.slots("dense"):
            return "int32" if keras.backend.backend() == "jax" else "int64"
        return super().compute_dtype

    @property
    def _output_dtype(self) -> str:
        return self.compute_dtype if self.semiring == "real" else self._state.exact_dtype

    def _split(self, inputs: Array) -> tuple[Array, dict[int, Array], Array]:
        """The encoded columns, the dense inputs by slot and the rows' weights; or their shapes."""
        return split_inputs(self.program.goal, self.weighted, inputs)

    def build(self, input_shape: Sequence | None) -> None:
        shapes = None
        if input_shape is not None:
            shapes = {slot: tuple(shape[1:]) for slot, shape in self._split(input_shape)[1].items()}
        self._state.prepare(shapes, wait=True)

    def named_parameters(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, Array]]:
        """PyTorch's. Unbuilt, the layer would give an optimizer only its seed to train."""
        if not self.built and not self.program.goal.slots("dense"):
            self.build(None)
        return super().named_parameters(*args, **kwargs)

    def compute_output_shape(self, input_shape: Sequence | None) -> tuple[int | None, ...]:
        self.build(input_shape)
        table, dense, _ = self._split(input_shape)
        return (next(iter(dense.values()), table)[0], *output_shape(self.program, dense))

    def compute_mask(self, inputs: Array, previous_mask: Array = None) -> Array | None:
        equations = self.program.equations
        masks = split_masks(equations.goal, self._split(inputs)[1], previous_mask)
        return mask_of(equations, equations.root_kind, masks)

    def compute_output_spec(
        self, inputs: Array, training: bool | None = None, mask: Array = None
    ) -> keras.KerasTensor:
        shape = self.compute_output_shape(
            keras.tree.map_structure(lambda x: tuple(x.shape), inputs)
        )
        return keras.KerasTensor(shape, self._output_dtype)

    def call(self, inputs: Array, training: bool = False, mask: Array = None) -> Array:
        return xp.plain_python(self._call)(inputs, bool(training), mask)

    def _call(self, inputs: Array, training: bool, mask: Array) -> Array:
        table, dense, weights = self._split(inputs)
        self._state.prepare({slot: tuple(x.shape[1:]) for slot, x in dense.items()})
        if in_symbolic_scope() and not self.supports_jit:  # Only the shapes are wanted.
            rows = ops.shape(next(iter(dense.values()), table))[0]
            if self._objective is not None:
                self.add_loss(ops.zeros(()))
            shape = output_shape(self.program, {slot: ops.shape(x) for slot, x in dense.items()})
            return ops.zeros((rows, *shape), self._output_dtype)
        self._watch.check(self.program)
        self._warn_of_fit(training)
        if table is not None and not in_symbolic_scope():
            self._numbering.check(self.program, xp.is_concrete(table))
        if table is not None and len(table.shape) == 1:
            table = ops.expand_dims(table, 1)
        step = LayerStep(
            self.executable(),
            self._objective,
            self._state.weights.regularizer if self.trainable else None,
            self.program.declarations.inverse and self.both_ways and self._objective is not None,
            self.seed_generator,
            self._output_dtype,
        )
        masks = split_masks(self.program.goal, dense, mask)
        try:
            output, losses = step(table, dense, masks, weights, training)
        except xp.NEEDS_VALUES as error:
            if self.supports_jit:
                raise
            raise TPrismError(
                f"The shapes of {self.goal} depend on its batch, so supports_jit is False. Call "
                "the layer outside jax.jit and jax.vmap; jax.grad works."
            ) from error
        for loss in losses:
            self.add_loss(loss)
        return output

    def _warn_of_fit(self, training: bool) -> None:
        if training and self.trainable and (names := self.program.equations.unlearned):
            warnings.warn(
                f"Training cannot learn {', '.join(names)}: only top/3 reads "
                f"{'them' if names[1:] else 'it'}, and that passes no gradient. Multiply by the "
                "goal of top/3 too, as in top(K, X, score(X)), score(X).",
                stacklevel=1,
            )
        if self._objective is not None and has_sample_weights():
            warnings.warn(
                f"sample_weight and class_weight do not reach the loss of the layer '{self.name}'. "
                "To weight its rows, give it weighted=True and the weights as a second input.",
                stacklevel=1,
            )
        if keras.backend.backend() == "jax" and fits_uncompiled():
            warnings.warn(
                "This model has jit_compile=False, as a file from another backend may. On JAX that "
                "is very slow. Set model.jit_compile = True before its first fit.",
                stacklevel=1,
            )

    def get_config(self) -> dict[str, Any]:
        return config_of(self, self._state)

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> TPrismLayer:
        return cls(**arguments_of(config))

    def save_own_variables(self, store: MutableMapping[str, Array]) -> None:
        self._state.weights.save(store)
        store["seed"] = self.seed_generator.state

    def load_own_variables(self, store: MutableMapping[str, Array]) -> None:
        if len(store.keys()) > 2:
            self._weights().load(store)
        self.seed_generator.state.assign(store["seed"])
