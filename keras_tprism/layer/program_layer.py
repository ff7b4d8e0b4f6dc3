"""All that a layer is told and asked outside a step."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, Self

import keras
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from keras_tprism import inspection
from keras_tprism.layer import answers, encoding, queries
from keras_tprism.layer.labelled_constants import warn_of_column_order
from keras_tprism.layer.objective import Objective
from keras_tprism.layer.renumbered import NumberingWatch
from keras_tprism.layer.state import LayerState
from keras_tprism.layer.unencoded import EncodingWatch
from keras_tprism.layer.weights import Weights
from keras_tprism.logic.columns import Frames, Rows
from keras_tprism.logic.terms import Term, readable
from keras_tprism.program import arguments
from keras_tprism.program.arguments import GivenTensor
from keras_tprism.program.compiled import CompiledProgram
from keras_tprism.program.facts import with_facts
from keras_tprism.runtime.executable import Executable
from keras_tprism.runtime.keras_internals import GrowingLayer

Unproved = Literal["error", "zero"]
Missing = Literal["error", "sum"]


class ProgramLayer(GrowingLayer):
    """The base of `TPrismLayer`, which makes these members and adds what Keras calls."""

    _state: LayerState
    _watch: EncodingWatch
    _numbering: NumberingWatch
    _objective: Objective | None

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
        self,
        *frames: Frames,
        unproved: Unproved = "error",
        facts: Mapping[str, Rows] | None = None,
        missing: Missing = "error",
    ) -> Self:
        """Learns symbols and goals from DataFrames with one column a goal variable.

        Calling it again adds to them. Ids and trained rows stay as they are; if a table grows,
        a model's optimizer starts afresh. `tp.iter_triples(path)` can stand for a frame, here and
        in `encode`, so that a large file is never in memory as text.

        Args:
            unproved: `"zero"` accepts goals that have no proof.
            facts: Facts whose symbols to learn, for a later `set_facts`.
            missing: `"sum"` accepts empty cells.
        """
        zeros = arguments.chosen("unproved", unproved, "zero")
        blanks = arguments.chosen("missing", missing, "sum")
        self._state.adopt(encoding.adapted(self.program, frames, facts or {}, zeros, blanks))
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
        missing: Missing = "error",
    ) -> np.ndarray:
        """The rows as `fit`, `evaluate` and `predict` take them: `int32`, one column a variable.

        Args:
            unproved: `"zero"` gives a goal with no proof the value zero.
            unknown: `"drop"` leaves out rows with an unknown symbol, and warns of their number.
            missing: `"sum"` sums over the values of an empty cell, or of an empty place in a list.
        """
        zeros = arguments.chosen("unproved", unproved, "zero")
        drop = arguments.chosen("unknown", unknown, "drop")
        blanks = arguments.chosen("missing", missing, "sum")
        compiled, ids = encoding.encoded(self.program, frame, zeros, drop, blanks)
        self._state.adopt(compiled)
        self._watch.ids_exist = True
        self._numbering.note(self.program, ids)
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
        self._mark_built()
        return value

    def answers(self, goal: str, /, **inputs: ArrayLike) -> pd.DataFrame:
        """The answers of a goal with variables, the most probable first. `_` is summed over.

        There is a column for each named variable, then `value`, which is `q` under any semiring,
        and `share`, which is `value` over its sum: the conditional distribution.
        """
        frame = answers.answers(self._state, goal, inputs)
        self._mark_built()
        return frame

    def sample(
        self, goal: str, /, n: int, seed: int | None = None, **inputs: ArrayLike
    ) -> pd.DataFrame:
        """`n` random answers of a goal, each as often as its share, with a column for each named
        variable. A program of switches runs forward, so its answers may be endless. A run that
        fails is drawn again, up to the limit `attempts`."""
        return answers.sample(self._state, goal, n, seed, inputs)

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
        """The joins and contractions of a batch of `rows` goals in order, with their cost.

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
        """Sets what `get_tensor` reads. The labels of a Series or DataFrame name the symbols or
        outcomes, and may name only some rows of a table. A whole constant is replaced, and may
        then have other rows."""
        if name in self.program.declarations.constants:
            return self._state.set_constant(name, value)
        weights = self._weights()
        tensor, row = weights.find(name)
        if isinstance(value, pd.Series | pd.DataFrame):
            warn_of_column_order(self.program, name, value)
            weights.set_labelled(tensor, row, value)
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
        self._mark_built()
        return self._state.weights
