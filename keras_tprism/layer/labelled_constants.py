"""Keeps the constants that were given as a Series or DataFrame in the order of their labels."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from keras_tprism.layer.labelled import aligned, as_symbol, name_symbols, order_of
from keras_tprism.logic.terms import Term
from keras_tprism.logic.vocabulary import Vocabulary
from keras_tprism.program import CompiledProgram
from keras_tprism.program.arguments import GivenTensor, are_positions, vocabularies
from keras_tprism.program.facts import with_constant


def with_aligned_rows(
    constants: Mapping[str, GivenTensor] | None, given: Mapping[str, Vocabulary]
) -> dict[str, GivenTensor]:
    """Each constant in the order of the symbols given for it, if its index names them."""
    tensors = dict(constants or {})
    for name, vocabulary in given.items():
        if isinstance(value := tensors.get(name), pd.Series | pd.DataFrame):
            tensors[name] = aligned(name, value, 0, vocabulary.symbols or ())
    return tensors


def in_held_order(program: CompiledProgram, name: str, value: GivenTensor) -> GivenTensor:
    """A constant's new value in the order of the old, along each axis that has the same labels."""
    tensor, known = program.layout.tensors.get(name), program.layout.vocabularies
    if not (isinstance(value, pd.Series | pd.DataFrame) and tensor and tensor.axes):
        return value
    held, *others = map(known.get, tensor.axes)
    if value.ndim == 2 and not (tensor.outcomes or any(x and x.symbols for x in others)):
        value = aligned(name, value, 1, program.declarations.labels.get(name, ()), strict=False)
    if held is None or (held in others and are_positions(value.axes[-1])):
        return value  # Columns without labels have the order of the rows.
    own = vocabularies(None, {name: value}).get(name)
    places = held.places_in(own) if own else None
    return value if places is None else value.take(places)


def warn_of_default_indexes(program: CompiledProgram, given: Mapping[str, object]) -> None:
    """Beside a sorted or filtered part of its frame, such an index looks as if it named rows."""
    for name, tensor in program.layout.tensors.items():
        value = given.get(name)
        if not (isinstance(value, pd.Series | pd.DataFrame) and are_positions(value.index)):
            continue
        known = program.layout.vocabularies.get(tensor.axes[0]) if tensor.axes else None
        symbols = (known and known.symbols) or []
        ids = Vocabulary(count=len(value)).ids(symbols)
        if (ids >= 0).all() and (ids != np.arange(len(ids))).any():
            warnings.warn(
                f"{name} has pandas's default index, which names nothing. So its rows are taken in "
                f"turn for the symbols {symbols[:10]}. To go by its labels, pass "
                "frame.loc[symbols], and else an array.",
                stacklevel=3,
            )


def warn_of_column_order(
    program: CompiledProgram, name: str, value: pd.Series | pd.DataFrame
) -> None:
    """A weight meets the columns of a constant by position."""
    for constant, columns in program.declarations.labels.items():
        orders = (order_of(x, columns) for x in value.axes if len(x) == len(columns))
        if any(order is not None and (np.diff(order) < 0).any() for order in orders):
            warnings.warn(
                f"{name} takes these entries by position, but the columns of {constant} have their "
                f"labels in the order {columns[:10]}. Put them in that order.",
                stacklevel=3,
            )


def last_labels(constants: Mapping[str, object] | None) -> dict[str, list[Term]]:
    """The labels along the last axis of each constant that has any, as they can be saved."""
    given = (constants or {}).items()
    axes = {name: x.axes[-1] for name, x in given if isinstance(x, pd.Series | pd.DataFrame)}
    return {name: list(map(as_symbol, x)) for name, x in axes.items() if not are_positions(x)}


def with_labels(program: CompiledProgram, labels: Mapping[str, list[Term]]) -> CompiledProgram:
    return replace(program, declarations=replace(program.declarations, labels=labels))


def with_aligned_constants(program: CompiledProgram) -> CompiledProgram:
    """The same program, where each constant in use has the order of the outcomes, symbols or ids
    that its labels name. Only columns that name none of these keep their labels."""
    for name in program.declarations.labels.keys() & program.layout.tensors.keys():
        tensor, labels = program.layout.tensors[name], program.declarations.labels
        array = program.declarations.constants[name]
        known = program.layout.vocabularies.get(tensor.axes[-1])
        index = pd.Index(labels[name], dtype=object, tupleize_cols=False)
        order, ids = pd.Series(range(len(index)), index), range(len(index))
        if symbols := tensor.outcomes or (known and known.symbols) or ():
            order = aligned(name, order, 0, symbols)
        elif known and name_symbols(index, ids):
            order = aligned(name, order, 0, ids, strict=False)
        elif array.ndim > 1:
            continue
        program = with_labels(program, {key: x for key, x in labels.items() if key != name})
        if not order.is_monotonic_increasing:
            rows = Vocabulary(list(symbols), closed=True) if array.ndim == 1 else None
            program = with_constant(program, name, array[..., order.to_numpy()], rows)
    return program
