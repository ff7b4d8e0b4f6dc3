"""Puts the entries of a Series or DataFrame in the order of a tensor's symbols."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeVar, cast

import numpy as np
import pandas as pd

from keras_tprism.equations.form import Layout, Tensor
from keras_tprism.errors import DataError
from keras_tprism.logic.columns import as_term
from keras_tprism.logic.graph import Ints
from keras_tprism.logic.terms import Struct, Term, readable
from keras_tprism.logic.vocabulary import Vocabulary
from keras_tprism.program import CompiledProgram
from keras_tprism.program.arguments import GivenTensor, are_positions, vocabularies
from keras_tprism.program.facts import with_constant

Labelled = TypeVar("Labelled", bound=pd.Series | pd.DataFrame)

_BITS: dict[Term, Term] = {"true": 1, "false": 0}


def symbols_by_axis(tensor: Tensor, layout: Layout) -> list[Sequence[Term]]:
    """Of the axes of one row. An axis that is only numbered has none."""
    if tensor.outcomes is not None:
        return [tensor.outcomes]
    known = layout.vocabularies
    return [
        known[x].names(layout.bounds[x]) if x in known else () for x in tensor.axes[tensor.keys :]
    ]


def name_symbols(labels: pd.Index, symbols: Collection[Term]) -> bool:
    """Whether any label is a symbol."""
    return not are_positions(labels) and bool((places_of(labels, symbols) >= 0).any())


def places_of(labels: pd.Index, symbols: Collection[Term]) -> Ints:
    """Each label's place among the symbols, or -1. A bool is `true` or `false`, or else 1 or 0."""
    known, cells = Vocabulary(list(symbols)), list(map(_term, labels))
    places = known.ids(cells)
    return places if (places >= 0).any() else known.ids([_BITS.get(x, x) for x in cells])


def aligned(name: str, value: Labelled, axis: Literal[0, 1], symbols: Sequence[Term]) -> Labelled:
    """In the symbols' order along an axis. Labels that name any of them must name all."""
    labels = value.axes[axis]
    if name_symbols(labels, symbols) and _order(labels, symbols) is None:
        raise DataError(
            f"The labels for {name} must be {list(map(readable, symbols[:20]))}, each once and in "
            f"any order. Received: {list(labels[:20])}"
        )
    return _aligned_if_possible(name, value, axis, symbols)


def _aligned_if_possible(
    name: str, value: Labelled, axis: Literal[0, 1], symbols: Sequence[Term]
) -> Labelled:
    labels = value.axes[axis]
    if are_positions(labels) or not symbols:
        return value
    if (order := _order(labels, symbols)) is not None:
        return cast(Labelled, value.take(order, axis=axis))
    if list(map(_term, labels)) not in (list(symbols), list(range(len(labels)))):
        warnings.warn(
            f"The labels {list(labels[:20])} are not {list(map(readable, symbols[:20]))}, so "
            f"{name} takes the entries by position. If that is meant, pass an array.",
            stacklevel=1,
        )
    return value


def _order(labels: pd.Index, symbols: Sequence[Term]) -> Ints | None:
    """Where each symbol is among the labels, if those are all the symbols, each once."""
    places = places_of(labels, symbols)
    return np.argsort(places) if sorted(places) == list(range(len(symbols))) else None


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
        value = _aligned_if_possible(name, value, 1, program.declarations.labels.get(name, ()))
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
        orders = (_order(x, columns) for x in value.axes if len(x) == len(columns))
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
    return {name: list(map(_term, x)) for name, x in axes.items() if not are_positions(x)}


def _term(label: object) -> Term:
    label = as_term(label)
    if isinstance(label, tuple):
        return tuple(map(_term, label))
    is_term = isinstance(label, str | int | float | Struct) and label == label  # NaN is none.
    return cast(Term, label) if is_term else str(label)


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
            order = _aligned_if_possible(name, order, 0, ids)
        elif array.ndim > 1:
            continue
        program = with_labels(program, {key: x for key, x in labels.items() if key != name})
        if not order.is_monotonic_increasing:
            rows = Vocabulary(list(symbols), closed=True) if array.ndim == 1 else None
            program = with_constant(program, name, array[..., order.to_numpy()], rows)
    return program
