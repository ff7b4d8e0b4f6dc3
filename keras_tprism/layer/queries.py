"""The value or the proofs of one goal, asked for by its text."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from keras import ops
from numpy.typing import ArrayLike

from keras_tprism.errors import DataError, ProgramError, TPrismError
from keras_tprism.inspection import Proofs, best_proofs
from keras_tprism.layer.state import LayerState
from keras_tprism.limits import Limits
from keras_tprism.logic import terms
from keras_tprism.logic.graph import Goal
from keras_tprism.logic.terms import Term, is_ground
from keras_tprism.program import CompiledProgram
from keras_tprism.program.roles import variables_of
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.overlap import warn_of_overlap
from keras_tprism.runtime.semirings import Log

_MOST_GROUND_NODES = 20_000


def prepare_for(
    state: LayerState, text: str, inputs: Mapping[str, ArrayLike], any_answer: bool = False
) -> dict[int, Term] | None:
    """Builds the layer. Returns the arguments by slot, if `text` is the layer's own goal.

    A new layer adapts to that goal. It may hold named variables only with `any_answer`.
    """
    goal, values = state.compiled.goal, state.compiled.arguments(text)
    shapes = None
    if values is not None:
        names = {slot: getattr(values[slot], "name", None) for slot in goal.slots("dense")}
        for slot, name in names.items():
            if name not in inputs:
                variable = goal.variables[slot]
                raise DataError(
                    f"{variable} is a dense input. Leave it a variable in the goal, and pass its "
                    f"array, as in {variable}=array."
                )
        shapes = {slot: np.shape(inputs[str(name)]) for slot, name in names.items()}
        row = tuple(values[slot] for slot in goal.columns)
        named = any(isinstance(x, terms.Var) and x != terms.ANY for x in terms.subterms(row))
        if not len(state.compiled.equations.roots) and (any_answer or not named):
            adapt_to(state, [row])
    state.prepare(shapes)
    return values


def adapt_to(state: LayerState, rows: list[tuple[Term, ...]]) -> None:
    """Adapts the layer to its own goal with these arguments, whose variables are summed over."""
    program = state.compiled
    names = variables_of(program.goal)
    frame = pd.DataFrame(list(map(terms.as_cell, rows)), columns=names, dtype=object)
    state.adopt(program.adapted([frame], zeros=True, blanks=True))


def query(state: LayerState, text: str, inputs: Mapping[str, ArrayLike]) -> np.ndarray:
    """Runs no Prolog if the goal is the layer's own and needs no new search."""
    values, executable = prepare_for(state, text, inputs), state.executable()
    program, ring = executable.program, executable.ring
    ids = None if values is None else _known_ids(state, text, values)
    if values is not None and ids is not None and program.equations.root_kind is not None:
        arrays = {slot: inputs[terms.show(values[slot])] for slot in program.goal.slots("dense")}
        dense = {n: np.asarray(array, executable.dtype)[None] for n, array in arrays.items()}
        batch = executable.batch(1, ids, {n: ops.convert_to_tensor(x) for n, x in dense.items()})
    else:
        batch = executable.ground(text, inputs, labels=False)
    if batch.equations.root_kind is None:
        shape = _unproved_shape(program, batch.equations.goal, is_own=values is not None)
        return np.array(ops.convert_to_numpy(ring.result(ring.lift(ops.zeros(shape)))))
    value = np.array(ops.convert_to_numpy(executable.start(batch).output(ring))[0])
    graph, logs = batch.equations.graph, isinstance(ring, Log)
    warn_of_overlap(executable.store, graph, value.ravel(), lambda _: text, logs)
    return value


def proofs(state: LayerState, text: str, inputs: Mapping[str, ArrayLike], top: int) -> Proofs:
    """A proof needs the whole search that joins avoid, so over many facts that is cut short."""
    values, executable = prepare_for(state, text, inputs), state.executable()
    program, limits = executable.program, executable.program.source.limits
    if not program.equations.graph.joins:
        return best_proofs(executable, text, inputs, top)
    if values is not None:
        _known_ids(state, text, values)  # To Prolog, a misspelt symbol merely has no facts.
    # The search grounds all that a top drops, which may be most of the graph.
    prunes = any(rule.construct == "top/3" for rule in program.equations.graph.rules)
    if prunes and limits.graph_size == Limits.graph_size:
        source = replace(program.source, limits=replace(limits, graph_size=_MOST_GROUND_NODES))
        executable = executable.running(replace(program, source=source))
    try:
        return best_proofs(executable, text, inputs, top)
    except ProgramError as error:
        if not any(limit in str(error) for limit in ("graph_size=", "search_seconds=")):
            raise
        raise ProgramError(
            f"the proofs of {text} reach too many facts to list. For the chains of facts behind an "
            f"answer, call tp.predict(layer, query, explain=True). The search stopped at: {error}"
        ) from None


def _unproved_shape(program: CompiledProgram, goal: Goal, is_own: bool) -> tuple[int, ...]:
    """The shape that a goal would have with a proof, from its like or else from its indices."""
    layout, kinds = program.layout, program.equations.kinds
    if is_own and program.equations.root_kind:
        return layout.shape(program.equations.root_kind.axes)
    term = terms.parse(goal.text)
    name, arity = (term.name, len(term.args)) if isinstance(term, terms.Struct) else (str(term), 0)
    predicate = f"{terms.show(name)}/{arity}"
    if len(shapes := {layout.shape(x.axes) for x in kinds if x.predicate == predicate}) == 1:
        return shapes.pop()
    sketch = program.goal.sketch if is_own and goal.sketch is None else goal.sketch
    if sketch is None and arity:  # No clause's head matches these arguments.
        general = terms.Struct(name, tuple(terms.Var(f"A{n}") for n in range(arity)))
        with suppress(ProgramError):
            sketch = program.source.search(terms.show(general)).goal.sketch
    sizes = [_size_of(program, index) for index in sketch or ()]
    if all(sizes):
        return tuple(sizes)
    with suppress(TPrismError):
        anything = terms.Struct(name, (terms.Var("_"),) * arity)
        proved = program.ground(terms.show(anything), {}, labels=False)
        if proved.root_kind is not None and not proved.missing:
            return proved.layout.shape(proved.root_kind.axes)
    raise DataError(
        f"The goal {goal.text} has no proof, so it is zero, but the size of its index "
        f"{(sketch or ())[sizes.index(0)]} is not known. Give it in index_ranges=.",
        value=goal.text,
    )


def _size_of(program: CompiledProgram, index: str) -> int:
    """An index's range, or the one size that it has in the layer, or 0."""
    products = (product for kind in program.equations.kinds for product in kind.products)
    sizes = {program.layout.sizes.get(x.axes[index], 0) for x in products if index in x.axes}
    return program.declarations.ranges.get(index, sizes.pop() if len(sizes) == 1 else 0)


def _known_ids(state: LayerState, text: str, values: dict[int, Term]) -> dict[int, Array] | None:
    compiled, ids = state.compiled, {}
    structural = compiled.goal.slots("structural")
    keys = tuple(values[slot] for slot in compiled.goal.slots("lookup", "structural"))
    if not is_ground(keys):
        return None
    for slot in compiled.goal.slots("lookup"):
        vocabulary, bound = compiled.vocabulary(slot)
        (ids[slot],) = vocabulary.ids([values[slot]], bound)
        if ids[slot] < 0:
            problem, name = vocabulary.complaint(values[slot], bound), compiled.goal.variables[slot]
            raise DataError(f"{text}, argument {name}: {problem}", None, name, values[slot])
    if structural:
        number = compiled.goals.get(terms.show(tuple(values[slot] for slot in structural)))
        if number is None:
            return None
        ids[structural[0]] = number
    return {slot: ops.convert_to_tensor([int(n)], "int32") for slot, n in ids.items()}
