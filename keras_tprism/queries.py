"""The value of one goal, asked for by its text."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from keras import ops

from keras_tprism import terms
from keras_tprism.errors import DataError
from keras_tprism.runner import Runner
from keras_tprism.runtime.engine import Engine
from keras_tprism.terms import Term


def is_ground(term: Term) -> bool:
    return not any(isinstance(part, terms.Var) for part in terms.subterms(term))


def prepare_for(runner: Runner, text: str, inputs: Mapping[str, Any]) -> dict[int, Term] | None:
    """Builds the layer. Returns the arguments by slot, if `text` is the layer's own goal."""
    goal, values = runner.compiled.goal, runner.compiled.arguments(text)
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
            not len(runner.compiled.equations.roots)
            and is_ground(tuple(row))
            and _is_data(tuple(row))
        ):
            runner.adopt(runner.compiled.adapted([_frame(runner, row)], zeros=True))
    runner.prepare(shapes)
    return values


def _is_data(term: Term) -> bool:
    return not any(isinstance(part, terms.Struct) for part in terms.subterms(term))


def _frame(runner: Runner, row: list[Term]) -> pd.DataFrame:
    goal = runner.compiled.goal
    return pd.DataFrame([row], columns=[goal.variables[s] for s in goal.columns], dtype=object)


def query(runner: Runner, text: str, inputs: Mapping[str, Any]) -> np.ndarray:
    """Runs no Prolog if the goal is the layer's own and needs no new search."""
    values, dtype = prepare_for(runner, text, inputs), runner.exact_dtype
    ids = None if values is None else _known_ids(runner, text, values)
    if values is not None and ids is not None and runner.engine is not None:
        dense = {
            slot: ops.convert_to_tensor(np.asarray(inputs[values[slot].name], dtype)[None])
            for slot in runner.compiled.goal.slots("dense")
        }
        run = runner.start(runner.engine, 1, ids, dense, dtype=dtype)
    else:
        equations, dense = runner.ground(text, inputs, labels=False)
        if equations.root_kind is None:
            kind = runner.compiled.equations.root_kind
            shape = runner.compiled.layout.shape(kind.axes) if values is not None and kind else ()
            return np.array(
                ops.convert_to_numpy(runner.ring.result(runner.ring.lift(ops.zeros(shape))))
            )
        run = runner.start(Engine(equations), 1, {}, dense, dtype=dtype)
    return np.array(ops.convert_to_numpy(run.output(runner.ring))[0])


def _known_ids(runner: Runner, text: str, values: dict[int, Term]) -> dict[int, Any] | None:
    compiled, ids = runner.compiled, {}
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
