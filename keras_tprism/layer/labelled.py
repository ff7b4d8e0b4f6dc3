"""Puts the entries of a Series or DataFrame in the order of a tensor's symbols."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from typing import Literal, TypeVar

import numpy as np
import pandas as pd

from keras_tprism.equations.form import Layout, Tensor
from keras_tprism.errors import DataError
from keras_tprism.logic.terms import Term, readable
from keras_tprism.logic.vocabulary import Vocabulary
from keras_tprism.program import CompiledProgram
from keras_tprism.program.facts import with_constant

Labelled = TypeVar("Labelled", pd.Series, pd.DataFrame)


def symbols_by_axis(tensor: Tensor, layout: Layout) -> list[Sequence[Term]]:
    """Of the axes of one row. An axis that is only numbered has none."""
    if tensor.outcomes is not None:
        return [tensor.outcomes]
    known = layout.vocabularies
    return [
        known[x].names(layout.bounds[x]) if x in known else () for x in tensor.axes[tensor.keys :]
    ]


def name_symbols(labels: pd.Index, symbols: Collection[Term]) -> bool:
    """Whether any label is a symbol. Those that pandas gives by default are only positions."""
    default = isinstance(labels, pd.RangeIndex) and labels.equals(pd.RangeIndex(len(labels)))
    return not default and bool((Vocabulary(list(symbols)).ids(list(labels)) >= 0).any())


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
    return value.take(np.argsort(places), axis=axis)


def last_labels(constants: Mapping[str, object] | None) -> dict[str, pd.Index]:
    """The labels along the last axis of each constant that has any."""
    given = (constants or {}).items()
    return {name: x.axes[-1] for name, x in given if isinstance(x, pd.Series | pd.DataFrame)}


def with_aligned_constants(
    program: CompiledProgram, labels: Mapping[str, pd.Index]
) -> CompiledProgram:
    """The same program, where the outcomes or symbols that `last_labels` name are in order."""
    for name in labels.keys() & program.layout.tensors.keys():
        tensor, array = program.layout.tensors[name], program.declarations.constants[name]
        known = program.layout.vocabularies.get(tensor.axes[-1])
        symbols = tensor.outcomes or (known and known.symbols) or ()
        places = pd.Series(range(len(labels[name])), labels[name])
        order = aligned(name, places, 0, symbols) if symbols else places
        if not order.is_monotonic_increasing:
            rows = Vocabulary(list(symbols), closed=True) if array.ndim == 1 else None
            program = with_constant(program, name, array[..., order.to_numpy()], rows)
    return program
