"""Puts the entries of a Series or DataFrame in the order of a tensor's symbols."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import Literal, TypeVar

import numpy as np
import pandas as pd

from keras_tprism.equations.form import Layout, Tensor
from keras_tprism.errors import DataError
from keras_tprism.logic.terms import Term, readable
from keras_tprism.logic.vocabulary import Vocabulary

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
