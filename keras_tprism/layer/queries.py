"""The value of one goal, asked for by its text."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from keras import ops

from keras_tprism.errors import DataError
from keras_tprism.layer.state import LayerState
from keras_tprism.logic import terms
from keras_tprism.logic.terms import Term, is_ground


def prepare_for(state: LayerState, text: str, inputs: Mapping[str, Any]) -> dict[int, Term] | None:
    """Builds the layer. Returns the arguments by slot, if `text` is the layer's own goal."""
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
        row = [values[slot] for slot in goal.columns]
        if (
            not len(state.compiled.equations.roots)
            and is_ground(tuple(row))
            and _is_data(tuple(row))
        ):
            state.adopt(state.compiled.adapted([_frame(state, row)], zeros=True))
    state.prepare(shapes)
    return values


def _is_data(term: Term) -> bool:
    return not any(isinstance(part, terms.Struct) for part in terms.subterms(term))


def _frame(state: LayerState, row: list[Term]) -> pd.DataFrame:
    goal = state.compiled.goal
    return pd.DataFrame([row], columns=[goal.variables[s] for s in goal.columns], dtype=object)


def query(state: LayerState, text: str, inputs: Mapping[str, Any]) -> np.ndarray:
    """Runs no Prolog if the goal is the layer's own and needs no new search."""
    values, executable = prepare_for(state, text, inputs), state.executable()
    program, ring = executable.program, executable.ring
    ids = None if values is None else _known_ids(state, text, values)
    if values is not None and ids is not None and program.equations.root_kind is not None:
        arrays = {slot: inputs[values[slot].name] for slot in program.goal.slots("dense")}
        dense = {n: np.asarray(array, executable.dtype)[None] for n, array in arrays.items()}
        batch = executable.batch(1, ids, {n: ops.convert_to_tensor(x) for n, x in dense.items()})
    else:
        batch = executable.ground(text, inputs, labels=False)
    if batch.equations.root_kind is None:
        kind = program.equations.root_kind
        shape = program.layout.shape(kind.axes) if values is not None and kind else ()
        return np.array(ops.convert_to_numpy(ring.result(ring.lift(ops.zeros(shape)))))
    return np.array(ops.convert_to_numpy(executable.start(batch).output(ring))[0])


def _known_ids(state: LayerState, text: str, values: dict[int, Term]) -> dict[int, Any] | None:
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
