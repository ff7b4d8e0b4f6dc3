"""Checks a user's sizes, symbols, constants and facts, and puts them as the compiler takes them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from keras_tprism.errors import DataError
from keras_tprism.logic import terms
from keras_tprism.logic.columns import Column, FactTable, as_frame, columns_of
from keras_tprism.logic.vocabulary import Vocabulary, inverse


def chosen(name: str, value: str, other: str) -> bool:
    """Whether an argument that is "error" by default has its `other` value."""
    if value not in ("error", other):
        raise ValueError(f'{name} must be "error" or "{other}". Received: {value!r}')
    return value == other


def index_ranges(given: Mapping[str, int] | None) -> dict[str, int]:
    for index, size in (given or {}).items():
        if not isinstance(size, int | np.integer) or size < 1:
            raise ValueError(
                f"index_ranges[{index!r}] must be a positive integer. Received: {size!r}"
            )
    return {terms.show(index): int(size) for index, size in (given or {}).items()}


def vocabularies(
    given: Mapping[str, Any] | None, tensors: Mapping[str, Any] | None
) -> dict[str, Vocabulary]:
    """The user's vocabularies, and the index of each constant that is a DataFrame or Series."""
    labelled = {
        name: value.index
        for name, value in (tensors or {}).items()
        if isinstance(value, pd.DataFrame | pd.Series)
        and not isinstance(value.index, pd.RangeIndex)
    }
    return {name: _vocabulary(name, value) for name, value in {**labelled, **(given or {})}.items()}


def _vocabulary(name: str, given: Any) -> Vocabulary:
    if isinstance(given, int | np.integer) and given > 0:
        return Vocabulary(count=int(given), closed=True)
    if isinstance(given, str | set | frozenset) or not hasattr(given, "__len__") or not len(given):
        raise ValueError(
            f"vocabularies[{name!r}] must be a number of ids, or a list of symbols in order. "
            f"Received: {given!r}"
        )
    (column,) = columns_of(
        pd.DataFrame({f"vocabularies[{name!r}]": pd.Series(list(given), dtype=object)})
    )
    if len(column.values) < len(given):
        twice = int(np.argmax(np.bincount(column.codes) > 1))
        raise column.error(
            twice, f"the symbol {column.values[twice]!r} occurs twice. List it once."
        )
    return Vocabulary(column.values, closed=True)


def constants(given: Mapping[str, Any] | None, dtype: str) -> dict[str, Any]:
    """Copies, so that the layer does not change when the user's arrays do."""
    arrays = {}
    for name, value in (given or {}).items():
        try:
            if sparse.issparse(value) and value.ndim == 2:
                array = sparse.csr_array(value, dtype=dtype, copy=True)
                array.sum_duplicates()
                array.eliminate_zeros()
            else:
                array = np.array(value.toarray() if sparse.issparse(value) else value, dtype)
        except (TypeError, ValueError) as error:
            raise DataError(f"tensors[{name!r}] must be an array of numbers: {error}") from error
        if np.isnan(array.data if sparse.issparse(array) else array).any():
            raise DataError(f"tensors[{name!r}] holds NaN. Fill or drop the missing values.")
        arrays[name] = array
    return arrays


def facts(given: Mapping[str, Any] | None, with_inverses: str | None) -> dict[str, FactTable]:
    relations = {}
    for name, table in (given or {}).items():
        try:
            columns = columns_of(as_frame(table))
        except DataError as error:
            raise DataError(
                f"facts[{name!r}]: {error}", error.row, error.column, error.value
            ) from None
        if not columns:
            raise DataError(f"facts[{name!r}] has no columns. Give it one for each argument.")
        if name == with_inverses and len(columns) >= 3:
            columns = _both_ways(columns)
        relations[name] = FactTable.of(columns)[0]
    return relations


def _both_ways(columns: list[Column]) -> list[Column]:
    first, relation, second, *rest = columns
    inverses = Column(
        relation.name, list(map(inverse, relation.values)), relation.codes, relation.index
    )
    stacked = []
    for top, bottom in zip(columns, [second, inverses, first, *rest], strict=True):
        values = Vocabulary(top.values).extended(bottom.values)
        codes = np.append(top.codes, values.ids(bottom.values)[bottom.codes])
        stacked.append(Column(top.name, values.symbols or [], codes, pd.RangeIndex(len(codes))))
    return stacked
