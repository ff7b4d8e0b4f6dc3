"""Puts the entries of a Series or DataFrame in the order of a tensor's symbols."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Sequence
from typing import Literal, TypeVar, cast

import numpy as np
import pandas as pd

from keras_tprism.equations.form import Layout, Tensor
from keras_tprism.errors import DataError
from keras_tprism.logic.columns import as_term
from keras_tprism.logic.graph import Ints
from keras_tprism.logic.terms import Struct, Term, readable
from keras_tprism.logic.vocabulary import Vocabulary
from keras_tprism.program.arguments import are_positions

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
    known, cells = Vocabulary(list(symbols)), list(map(as_symbol, labels))
    places = known.ids(cells)
    return places if (places >= 0).any() else known.ids([_BITS.get(x, x) for x in cells])


def aligned(
    name: str, value: Labelled, axis: Literal[0, 1], symbols: Sequence[Term], strict: bool = True
) -> Labelled:
    """In the symbols' order along an axis, or else as it is, with a warning if its labels may be
    meant as names. If `strict`, labels that name any of the symbols must name all."""
    labels = value.axes[axis]
    if are_positions(labels) or not symbols:
        return value
    if (order := order_of(labels, symbols)) is not None:
        return cast(Labelled, value.take(order, axis=axis))
    wanted, given = list(map(readable, symbols[:20])), list(labels[:20])
    if strict and name_symbols(labels, symbols):
        raise DataError(
            f"The labels for {name} must be {wanted}, each once and in any order. Received: {given}"
        )
    if list(map(as_symbol, labels)) not in (list(symbols), list(range(len(labels)))):
        warnings.warn(
            f"The labels {given} are not {wanted}, so {name} takes the entries by position. If "
            "that is meant, pass an array.",
            stacklevel=1,
        )
    return value


def order_of(labels: pd.Index, symbols: Sequence[Term]) -> Ints | None:
    """Where each symbol is among the labels, if those are all the symbols, each once."""
    places = places_of(labels, symbols)
    return np.argsort(places) if sorted(places) == list(range(len(symbols))) else None


def as_symbol(label: object) -> Term:
    label = as_term(label)
    if isinstance(label, tuple):
        return tuple(map(as_symbol, label))
    is_term = isinstance(label, str | int | float | Struct) and label == label  # NaN is none.
    return cast(Term, label) if is_term else str(label)
