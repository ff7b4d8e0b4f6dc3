from __future__ import annotations

import os
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import keras
import numpy as np
import pandas as pd
from keras import ops
from numpy.typing import ArrayLike

from keras_tprism import inspection
from keras_tprism.equations.form import Declarations
from keras_tprism.layer import encoding, queries
from keras_tprism.layer.config import arguments_of, config_of
from keras_tprism.layer.inputs import check_arguments, split_inputs
from keras_tprism.layer.objective import Objective
from keras_tprism.layer.state import LayerState, exact_dtype
from keras_tprism.layer.step import LayerStep
from keras_tprism.layer.unencoded import EncodingWatch
from keras_tprism.layer.weights import ByTensor, Weights
from keras_tprism.limits import Limits
from keras_tprism.logic import terms
from keras_tprism.logic.columns import Frames, Rows
from keras_tprism.logic.terms import Term, readable
from keras_tprism.program import arguments, saving
from keras_tprism.program.arguments import GivenSymbols, GivenTensor
from keras_tprism.program.compiled import CompiledProgram
from keras_tprism.program.compiling import compile_program
from keras_tprism.program.facts import with_facts, with_inverses
from keras_tprism.prolog import Source
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.executable import Executable
from keras_tprism.runtime.keras_internals import (
    GrowingLayer,
    asked_by_sequential,
    in_symbolic_scope,
)
from keras_tprism.runtime.operators import Operators
from keras_tprism.runtime.semirings import SEMIRINGS

Unproved = Literal["error", "zero"]


@keras.saving.register_keras_serializable(package="keras_tprism")
class TPrismLayer(GrowingLayer):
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
        What `encode` returns, then the dense inputs in order: a list, or one tensor alone.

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
        check_arguments(stored or program, source, loss, operators, semiring, hide, facts)
        self.semiring, self.weighted, self.seed = semiring, weighted, seed
        self.both_ways = both_ways
        self.seed_generator = keras.random.SeedGenerator(seed)
        known = Operators(operators or {})
        self.operator_layers = [x for x in known.given.values() if isinstance(x, keras.Layer)]
        if stored is not None:
            known.may_build = True
            compiled = saving.load(stored, known.shape)
        else:
            text = (
                Source.from_text(source) if source is not None else Source.from_file(program or "")
            )
            tables = arguments.facts(facts, hide if inverse else None, text, goal)
            inverted = (hide,) if inverse and hide else ()
            tables.update({name: with_inverses(tables[name]) for name in inverted})
            text = replace(text, facts=tables, limits=limits or Limits(), trusted=trusted)
            declarations = Declarations(
                arguments.index_ranges(index_ranges),
                arguments.constants(tensors, exact_dtype(self)),
                arguments.vocabularies(vocabularies, tensors),
                {name: terms.parse(value) for name, value in (constraints or {}).items()},
                tables,
                known.shape,
                text.limits,
                inverse,
                hide,
                inverted,
            )
            compiled = compile_program(text, goal, declarations)
        weights = Weights(
            compiled.declarations.constants,
            ByTensor("initializer", initializer, keras.initializers),
            ByTensor("regularizer", regularizer, keras.regularizers),
        )
        self._state = LayerState(self, compiled, weights, known, SEMIRINGS[semiring])
        self._watch = EncodingWatch(ids_exist=stored is not None)
        self._objective = loss and Objective(loss, compiled)

    @property
    def program(self) -> CompiledProgram:
        """The program as it stands, with its goal, equations and symbols. It is immutable."""
        return self._state.compiled

    @property
    def loss(self) -> keras.losses.Loss | None:
        """The loss that the layer applies itself."""
        return self._objective and self._objective.loss

    def executable(self) -> Executable:
        """The program with its weights, which are made if need be. Ranking, training, inspection
        and export are built on this and on `program` alone."""
        return self._state.executable()

    @property
    def goal(self) -> str:
        """The goal, such as `"rel(S,R,O)"`."""
        return self.program.goal.text

    @property
    def roles(self) -> dict[str, str]:
        """For each variable of the goal: `"lookup"`, `"structural"`, `"dense"` or `"label"`."""
        goal = self.program.goal
        return dict(zip(goal.variables, goal.roles, strict=True))

    @property
    def trusted(self) -> bool:
        """Whether new searches run outside the sandbox. It is False in a loaded layer."""
        return self.program.source.trusted

    @trusted.setter
    def trusted(self, value: bool) -> None:
        self.program.source.trusted = bool(value)

    def adapt(
        self, *frames: Frames, unproved: Unproved = "error", facts: Mapping[str, Rows] | None = None
    ) -> TPrismLayer:
        """Learns symbols and goals from DataFrames with one column a goal variable.

        Calling it again adds to them. Ids and trained rows stay as they are; if a table grows,
        a model's optimizer starts afresh. `tp.iter_triples(path)` can stand for a frame, here and
        in `encode`, so that a large file is never in memory as text.

        Args:
            unproved: `"zero"` accepts goals that have no proof.
            facts: Facts whose symbols to learn, for a later `set_facts`.
        """
        zeros = arguments.chosen("unproved", unproved, "zero")
        self._state.adopt(encoding.adapted(self.program, frames, facts or {}, zeros))
        if frames and self._objective and self._objective.opened:
            encoding.warn_of_self_proofs(self.program, frames[0])
        if self.built:
            self._state.prepare(wait=True)
        return self

    def encode(
        self,
        frame: Frames,
        *,
        unproved: Unproved = "error",
        unknown: Literal["error", "drop"] = "error",
    ) -> np.ndarray:
        """The rows as `fit`, `evaluate` and `predict` take them: `int32`, one column a variable.

        Args:
            unproved: `"zero"` gives a goal with no proof the value zero.
            unknown: `"drop"` leaves out rows with an unknown symbol, and warns of their number.
        """
        zeros = arguments.chosen("unproved", unproved, "zero")
        drop = arguments.chosen("unknown", unknown, "drop")
        compiled, ids = encoding.encoded(self.program, frame, zeros, drop)
        self._state.adopt(compiled)
        self._watch.ids_exist = True
        return ids

    def set_facts(self, name: str, frame: Rows) -> None:
        """Replaces the facts of a name, and keeps every weight. Encode rows again afterwards.

        Symbols that key no weight are then those of the new facts.
        """
        self._state.replace_data(with_facts(self.program, name, frame))

    def query(self, goal: str, /, **inputs: ArrayLike) -> np.ndarray:
        """The value of one ground goal, of any predicate. Dense inputs are given by variable:
        `layer.query("digit(X)", X=image)`."""
        value = queries.query(self._state, goal, inputs)
        self.built = True
        return value

    def explain(self, goal: str, /, top: int = 3, **inputs: ArrayLike) -> inspection.Proofs:
        """The `top` best proofs of one ground goal, with their values. For chains of facts in a
        large graph, see `tp.predict(..., explain=True)`."""
        return queries.proofs(self._state, goal, inputs, top)

    def draw(self, goal: str) -> inspection.Picture:
        """A picture of one ground goal's explanation graph."""
        return inspection.Picture.of(self.program.source, goal)

    def equations(self) -> inspection.EquationText:
        """The equations as text. Its `.latex` is LaTeX, which a notebook renders."""
        return inspection.equation_text(self.program)

    def plan(
        self, open: str | None = None, rows: int = 256, candidates: int | None = None
    ) -> inspection.Plan:
        """The contractions of a batch of `rows` goals in order, with their cost.

        Args:
            open: A lookup variable to open to `candidates` values, by default all of them.
        """
        return inspection.Plan.of(self.executable(), open, rows, candidates)

    def get_tensor(self, name: str) -> np.ndarray:
        """A tensor by its name in the program: `"w"`, a row `"v(a)"`, or a whole table `"v"`.
        Of a switch it gives the logits."""
        weights = self._weights()
        return weights.get(*weights.find(name))

    def set_tensor(self, name: str, value: GivenTensor) -> None:
        """Sets what `get_tensor` reads. A DataFrame sets the rows that its index names. A whole
        constant is replaced, and may then have other rows."""
        if name in self.program.declarations.constants:
            return self._state.set_constant(name, value)
        weights = self._weights()
        tensor, row = weights.find(name)
        if isinstance(value, pd.DataFrame) and tensor.keys and row is None:
            weights.set_by_symbol(tensor, value)
        else:
            weights.set(tensor, row, value)

    def embeddings(self, name: str) -> pd.DataFrame:
        """A table as a DataFrame indexed by symbol. Each row's tensor is flattened."""
        weights = self._weights()
        return weights.frame(weights.find(name)[0])

    def probabilities(self, switch: str) -> pd.Series | pd.DataFrame:
        """A switch's probabilities by outcome: of `"tr(s0)"`, or of all of `"tr"` by row."""
        return self._weights().probabilities(switch)

    def symbols(self, variable: str) -> list[Term]:
        """The symbols of a lookup or label variable, in order of id."""
        compiled = self.program
        vocabulary, bound = compiled.vocabulary(compiled.slot_of(variable, "lookup", "label"))
        return list(map(readable, vocabulary.names(bound or 0)))

    def _weights(self) -> Weights:
        self._state.prepare()
        self.built = True
        return self._state.weights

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

    def compute_output_shape(self, input_shape: Sequence | None) -> tuple[int | None, ...]:
        self.build(input_shape)
        table, dense, _ = self._split(input_shape)
        return (next(iter(dense.values()), table)[0], *self.program.output_shape)

    def compute_output_spec(self, inputs: Array, training: bool | None = None) -> keras.KerasTensor:
        shape = self.compute_output_shape(
            keras.tree.map_structure(lambda x: tuple(x.shape), inputs)
        )
        return keras.KerasTensor(shape, self._output_dtype)

    def call(self, inputs: Array, training: bool = False) -> Array:
        return xp.plain_python(self._call)(inputs, bool(training))

    def _call(self, inputs: Array, training: bool) -> Array:
        table, dense, weights = self._split(inputs)
        self._state.prepare({slot: tuple(x.shape[1:]) for slot, x in dense.items()})
        if in_symbolic_scope() and not self.supports_jit:  # Only the shapes are wanted.
            rows = ops.shape(next(iter(dense.values()), table))[0]
            if self._objective is not None:
                self.add_loss(ops.zeros(()))
            return ops.zeros((rows, *self.program.output_shape), self._output_dtype)
        self._watch.check(self.program)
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
        output, losses = step(table, dense, weights, training)
        for loss in losses:
            self.add_loss(loss)
        return output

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
