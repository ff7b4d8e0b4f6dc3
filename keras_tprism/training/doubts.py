"""Warns of a job that will run, but hardly as its user means it to."""

from __future__ import annotations

import warnings

import keras
import pandas as pd

from keras_tprism.data.doubts import JUDGED_ROWS, misplaced_relation
from keras_tprism.layer import TPrismLayer
from keras_tprism.program.frames import columns_named

_FEW_COPIES, _SAMPLED = 0.1, 200
_USER = 4  # Above these come `TrainingJob.of` and `train`.


def warn_of_columns(layer: TPrismLayer, triples: pd.DataFrame) -> None:
    """If the goal links two of the same symbols, and the frame's labels do not tell its columns."""
    program, goal = layer.program, layer.program.goal
    if list(goal.roles) != ["lookup"] * 3 or columns_named(goal, triples.columns) is not None:
        return
    if program.vocabulary(0)[0] is not program.vocabulary(2)[0]:
        return
    columns = [list(map(str, cells)) for _, cells in triples.iloc[:JUDGED_ROWS].items()]
    if doubt := misplaced_relation(columns):
        order, sign = doubt
        warnings.warn(
            f"In these rows {sign} If so, pass frame.iloc[:, {list(order)}]. If not, name the "
            f"columns as the variables of {layer.goal}.",
            stacklevel=_USER,
        )


def warn_of_order(layer: TPrismLayer) -> None:
    program, names = layer.program, list(layer.roles)
    if set(layer.roles.values()) == {"lookup"} and not program.triple.in_order:
        warnings.warn(
            f"The relations of {layer.goal} get no inverses, which usually help. For those, write "
            f"the arguments in the order {', '.join(names[n] for n in program.triple)}.",
            stacklevel=_USER,
        )


def warn_of_copies(rows: pd.DataFrame, valid: pd.DataFrame) -> None:
    if valid.empty:
        return
    near, sample = rows, valid.iloc[:: len(valid) // _SAMPLED + 1]
    for column in range(rows.shape[1]):
        near = near[near.iloc[:, column].isin(sample.iloc[:, column])]
    trained, held = (list(map(str, x.to_numpy(object).tolist())) for x in (near, sample))
    if (share := pd.Series(held).isin(trained).mean()) > _FEW_COPIES:
        warnings.warn(
            f"About {share:.0%} of the validation rows are training rows too. Their MRR measures "
            "no prediction, and favours settings that learn by heart.",
            stacklevel=_USER,
        )


def warn_of_backend(layer: TPrismLayer) -> None:
    if keras.backend.backend() == "jax" and layer.program.equations.facts:
        warnings.warn(
            "JAX compiles a program that joins facts anew for nearly every batch, so one step can "
            "take a minute. Set KERAS_BACKEND to tensorflow or torch.",
            stacklevel=_USER,
        )
