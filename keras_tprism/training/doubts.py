"""Warns of a job that runs, but hardly as its user means it to."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping
from itertools import combinations
from typing import Any

import keras
import numpy as np
import pandas as pd

from keras_tprism.data.comparing import symbol_codes
from keras_tprism.data.doubts import JUDGED_ROWS, misplaced_relation
from keras_tprism.layer import TPrismLayer
from keras_tprism.logic.columns import row_name
from keras_tprism.program.roles import columns_named
from keras_tprism.training.settings import Settings

_FEW_COPIES, _FEW_STRANGERS, _SAMPLED = 0.1, 0.2, 200
_LOW_MRR = 0.02
_USER = 4  # Above these come `TrainingJob.of` or `run`, and `train`.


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


def warn_of_order(layer: TPrismLayer, wants_inverses: bool) -> None:
    program, names = layer.program, list(layer.roles)
    if set(layer.roles.values()) != {"lookup"} or len(names) < 3:
        return
    triple, symbols = program.triple, [program.vocabulary(n)[0] for n in range(len(names))]
    alike = [(a, b) for a, b in combinations(range(len(names)), 2) if symbols[a] is symbols[b]]
    if len(alike) == 1 and triple.relation in alike[0]:
        warnings.warn(
            f"Training predicts {' and '.join(names[n] for n in triple.ends)} of {layer.goal}, "
            f"though {' and '.join(names[n] for n in alike[0])} share their symbols. To predict "
            "those, call them S and O, and the relation R.",
            stacklevel=_USER,
        )
    elif wants_inverses and not triple.invertible:
        warnings.warn(
            f"The relations of {layer.goal} get no inverses, which usually help. For those, start "
            f"its arguments in the order {', '.join(names[n] for n in triple)}.",
            stacklevel=_USER,
        )


def warn_of_replaced_facts(triples_as: str | None, facts: Mapping[str, Any]) -> None:
    if triples_as in facts:
        warnings.warn(
            f"The training rows take the place of the facts that were given as {triples_as!r}. To "
            "use both, give those another name, or train on them too.",
            stacklevel=_USER,
        )


def warn_of_copies(rows: pd.DataFrame, valid: pd.DataFrame) -> None:
    if valid.empty:
        return
    near, sample = rows, valid.iloc[:: len(valid) // _SAMPLED + 1]

    def codes(column: int) -> tuple[np.ndarray, np.ndarray]:
        both = symbol_codes([near.iloc[:, column], sample.iloc[:, column]])[0]
        return both[: len(near)], both[len(near) :]

    for column in range(rows.shape[1]):  # Few rows are left to compare whole.
        near = near[np.isin(*codes(column))]
    trained, held = zip(*map(codes, range(rows.shape[1])), strict=True)
    copies = pd.MultiIndex.from_arrays(held).isin(pd.MultiIndex.from_arrays(trained))
    if (share := copies.mean()) > _FEW_COPIES:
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


def warn_of_idle_settings(given: Mapping[str, Any], settings: Settings, entities: int) -> None:
    """Of those that the user gave, and that only a sample of negatives has a use for."""
    for name in ("in_group", "reflexive"):
        if given.get(name) and settings.negatives >= entities:
            warnings.warn(
                f"`{name}` has no effect, as every entity is a negative. Pass fewer `negatives`.",
                stacklevel=_USER,
            )


def warn_of_strangers(layer: TPrismLayer, rows: np.ndarray, valid: pd.DataFrame) -> None:
    """Of entities whose weights are in none of the encoded training `rows`."""
    program, goal = layer.program, layer.program.goal
    if valid.empty or program.declarations.facts or "structural" in goal.roles:
        return
    symbols = {n: program.vocabulary(goal.columns[n])[0] for n in program.triple.ends}
    held, strange = layer.encode(valid), np.zeros(len(valid), bool)
    for n in (n for n in symbols if program.weights_by(symbols[n])):
        strange |= ~np.isin(held[:, n], rows[:, [m for m in symbols if symbols[m] is symbols[n]]])
    if strange.mean() > _FEW_STRANGERS:
        first = row_name(valid.index, int(strange.argmax()))
        warnings.warn(
            f"{strange.mean():.0%} of the validation rows, such as row {first!r}, have an entity "
            "that is in no training row. Its weights are not learned, which lowers the MRR.",
            stacklevel=_USER,
        )


def warn_of_guessing(mrr: float, entities: int, settings: Settings) -> None:
    chance = (math.log(entities) + np.euler_gamma) / entities
    if mrr < max(chance, min(2 * chance, _LOW_MRR)):
        weaker = "a lower `regularization`, " * bool(settings.regularization)
        warnings.warn(
            f"The validation MRR of {mrr:.4f} is hardly above that of guessing, {chance:.4f}. Try "
            f"{weaker}more time or another program.",
            stacklevel=_USER,
        )
