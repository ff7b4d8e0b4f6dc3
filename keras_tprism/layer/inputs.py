"""Checks the layer's Keras arguments, and tells its inputs apart."""

from __future__ import annotations

from collections.abc import Mapping
from typing import cast

import keras

from keras_tprism.errors import DataError
from keras_tprism.logic.columns import Rows
from keras_tprism.logic.graph import Goal
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.semirings import SEMIRINGS


def check_arguments(
    program: object,
    source: object,
    loss: object,
    operators: Mapping[str, object] | None,
    semiring: str,
    hide: str | None,
    facts: Mapping[str, Rows] | None,
) -> None:
    if (program is None) == (source is None):
        raise ValueError("Give either a program's path or its text as source=, and not both.")
    if loss is not None and not isinstance(loss, keras.losses.Loss):
        raise ValueError(
            f"loss must be a loss object, such as tp.losses.SampledSoftmax(). Received: {loss!r}"
        )
    for name, operator in (operators or {}).items():
        if not callable(operator):
            raise ValueError(
                f"operators[{name!r}] must be a function or a Keras layer. Received: {operator!r}"
            )
    if semiring not in SEMIRINGS:
        raise ValueError(f"semiring must be one of {list(SEMIRINGS)}. Received: {semiring!r}")
    if hide is not None and hide not in (facts or {}):
        raise ValueError(f"hide must name one of the facts {list(facts or {})}. Received: {hide!r}")


def split_inputs(
    goal: Goal, weighted: bool, inputs: Array
) -> tuple[Array, dict[int, Array], Array]:
    """The encoded columns, the dense inputs by slot and the rows' weights, or their shapes."""
    several = isinstance(inputs, list | tuple) and not isinstance(inputs[0], int | None)
    parts, dense = list(inputs) if several else [inputs], goal.slots("dense")
    has_table = bool(goal.columns) or not dense
    names = ["layer.encode(frame)"] * has_table + [goal.variables[slot] for slot in dense]
    names += ["the rows' weights"] * weighted
    if len(parts) != len(names) or isinstance(inputs, dict):
        raise DataError(
            f"The goal {goal.text} takes the inputs [{', '.join(names)}], in this order. "
            f"Received: {'a dict' if isinstance(inputs, dict) else len(parts)}"
        )
    table = cast(Array, parts.pop(0) if has_table else None)
    if goal.columns:
        shape = tuple(table.shape if hasattr(table, "shape") else table)
        if (shape[1:] or (1,)) not in ((len(goal.columns),), (None,)):
            columns = ", ".join(goal.variables[slot] for slot in goal.columns)
            raise DataError(
                f"The goal {goal.text} takes {len(goal.columns)} columns ({columns}). Pass what "
                f"layer.encode(frame) returns{', before the dense inputs' * bool(dense)}. "
                f"Received: an input of shape {shape}"
            )
    return table, dict(zip(dense, parts, strict=False)), parts[-1] if weighted else None
