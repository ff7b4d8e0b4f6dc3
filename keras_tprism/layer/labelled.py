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
    known, cells = Vocabulary(list(symbols)), list(map(as_term, labels))
    places = known.ids(cells)
    return places if (places >= 0).any() else known.ids([_BITS.get(x, x) for x in cells])


def aligned(name: str, value: Labelled, axis: Literal[0, 1], symbols: Sequence[Term]) -> Labelled:
    """In the symbols' order along an axis, if its labels name them. A `range` stands for the ids
    of an axis that has no symbols."""
    labels = value.axes[axis]
    if are_positions(labels):
        return value
    places, shown = places_of(labels, symbols), list(map(readable, symbols[:20]))
    if symbols and sorted(places) == list(range(len(symbols))):
        return cast(Labelled, value.take(np.argsort(places), axis=axis))
    named, only_ids = (places >= 0).any(), isinstance(symbols, range)
    if named and not only_ids:
        raise DataError(
            f"The labels for {name} must be {shown}, each once and in any order. Received: "
            f"{list(labels[:20])}"
        )
    if named or (symbols and not only_ids and list(labels) != list(range(len(labels)))):
        warnings.warn(
            f"The labels {list(labels[:20])} are not {shown}, so {name} takes the entries by "
            "position. If that is meant, pass an array.",
            stacklevel=1,
        )
    return value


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
    """A constant's new value with its rows in the order of the old, if it has the same symbols."""
    tensor, known = program.layout.tensors.get(name), program.layout.vocabularies
    if not (isinstance(value, pd.Series | pd.DataFrame) and tensor and tensor.axes):
        return value
    held, *others = map(known.get, tensor.axes)
    if held is None or (held in others and are_positions(value.axes[-1])):
        return value  # Columns without labels have the order of the rows.
    own = vocabularies(None, {name: value}).get(name)
    places = held.places_in(own) if own else None
    return value if places is None else value.take(places)


def last_labels(constants: Mapping[str, object] | None) -> dict[str, list[Term]]:
    """The labels along the last axis of each constant that has any, as they can be saved."""
    given = (constants or {}).items()
    axes = {name: x.axes[-1] for name, x in given if isinstance(x, pd.Series | pd.DataFrame)}
    return {name: list(map(_term, x)) for name, x in axes.items() if not are_positions(x)}


def _term(label: object) -> Term:
    label = as_term(label)
    if isinstance(label, tuple):
        return tuple(map(_term, label))
    return label if isinstance(label, str | int | float | Struct) else str(label)


def with_labels(program: CompiledProgram, labels: Mapping[str, list[Term]]) -> CompiledProgram:
    return replace(program, declarations=replace(program.declarations, labels=labels))


def with_aligned_constants(program: CompiledProgram) -> CompiledProgram:
    """The same program, where each constant in use has the order of the outcomes or symbols that
    its labels name. It then has no more labels."""
    labels = dict(program.declarations.labels)
    for name in labels.keys() & program.layout.tensors.keys():
        tensor, array = program.layout.tensors[name], program.declarations.constants[name]
        known = program.layout.vocabularies.get(tensor.axes[-1])
        symbols = tensor.outcomes or (known and (known.symbols or range(array.shape[-1]))) or ()
        index = pd.Index(labels.pop(name), dtype=object, tupleize_cols=False)
        places = pd.Series(range(len(index)), index)
        order = aligned(name, places, 0, symbols) if symbols else places
        if not order.is_monotonic_increasing:
            rows = Vocabulary(list(symbols), closed=True) if array.ndim == 1 else None
            program = with_constant(program, name, array[..., order.to_numpy()], rows)
        program = with_labels(program, labels)
    return program
