"""Puts the entries of a Series or DataFrame in the order of a tensor's symbols."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Literal, TypeVar, cast

import numpy as np
import pandas as pd

from keras_tprism.equations.form import Layout, Tensor
from keras_tprism.errors import DataError
from keras_tprism.logic.terms import Struct, Term, readable
from keras_tprism.logic.vocabulary import Vocabulary
from keras_tprism.program import CompiledProgram
from keras_tprism.program.arguments import GivenTensor, are_positions
from keras_tprism.program.facts import with_constant

Labelled = TypeVar("Labelled", bound=pd.Series | pd.DataFrame)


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
    known = Vocabulary(list(symbols))
    return not are_positions(labels) and bool((known.ids(list(labels)) >= 0).any())


def aligned(name: str, value: Labelled, axis: Literal[0, 1], symbols: Sequence[Term]) -> Labelled:
    """In the symbols' order along an axis, if its labels name them."""
    labels = value.axes[axis]
    if not name_symbols(labels, symbols):
        return value
    places = Vocabulary(list(symbols)).ids(list(labels))
    if sorted(places) != list(range(len(symbols))):
        raise DataError(
            f"The labels for {name} must be {list(map(readable, symbols[:20]))}, each once and in "
            f"any order. Received: {list(labels[:20])}"
        )
    return cast(Labelled, value.take(np.argsort(places), axis=axis))


def with_aligned_rows(
    constants: Mapping[str, GivenTensor] | None, given: Mapping[str, Vocabulary]
) -> dict[str, GivenTensor]:
    """Each constant in the order of the symbols given for it, if its index names them."""
    tensors = dict(constants or {})
    for name, vocabulary in given.items():
        if isinstance(value := tensors.get(name), pd.Series | pd.DataFrame):
            tensors[name] = aligned(name, value, 0, vocabulary.symbols or ())
    return tensors


def last_labels(constants: Mapping[str, object] | None) -> dict[str, list[Term]]:
    """The labels along the last axis of each constant that has any, as they can be saved."""
    given = (constants or {}).items()
    axes = {name: x.axes[-1] for name, x in given if isinstance(x, pd.Series | pd.DataFrame)}
    return {name: list(map(_term, x)) for name, x in axes.items() if not are_positions(x)}


def _term(label: object) -> Term:
    if isinstance(label, np.generic):
        label = label.item()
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
        symbols = tensor.outcomes or (known and known.symbols) or ()
        index = pd.Index(labels.pop(name), dtype=object, tupleize_cols=False)
        places = pd.Series(range(len(index)), index)
        order = aligned(name, places, 0, symbols) if symbols else places
        if not order.is_monotonic_increasing:
            rows = Vocabulary(list(symbols), closed=True) if array.ndim == 1 else None
            program = with_constant(program, name, array[..., order.to_numpy()], rows)
        program = with_labels(program, labels)
    return program
