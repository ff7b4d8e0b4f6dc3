"""Checks a user's sizes, symbols, constants and facts, and puts them as the compiler takes them."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence, Sized
from typing import TypeAlias, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from keras_tprism.data.column_names import known_roles, role_order
from keras_tprism.equations.form import Constant
from keras_tprism.errors import DataError, require_count
from keras_tprism.logic import terms
from keras_tprism.logic.columns import Column, FactTable, Rows, as_frame, columns_of
from keras_tprism.logic.terms import Term
from keras_tprism.logic.vocabulary import Vocabulary
from keras_tprism.program.respelling import fact_columns
from keras_tprism.prolog import Source

GivenSymbols: TypeAlias = int | Sequence[Term] | np.ndarray | pd.Index | pd.Series  # Or a count.
GivenTensor: TypeAlias = ArrayLike | pd.DataFrame | pd.Series | sparse.sparray | sparse.spmatrix


def chosen(name: str, value: str, other: str) -> bool:
    """Whether an argument that is "error" by default has its `other` value."""
    if value not in ("error", other):
        raise ValueError(f'{name} must be "error" or "{other}". Received: {value!r}')
    return value == other


def index_ranges(given: Mapping[str, int] | None) -> dict[str, int]:
    for index, size in (given or {}).items():
        require_count(f"index_ranges[{index!r}]", size)
    return {terms.show(index): int(size) for index, size in (given or {}).items()}


def are_positions(labels: pd.Index) -> bool:
    """Whether they are those that pandas gives by default. It also keeps 1, 2, 3 as a range."""
    return isinstance(labels, pd.RangeIndex) and labels.equals(pd.RangeIndex(len(labels)))


def vocabularies(
    given: Mapping[str, GivenSymbols] | None, tensors: Mapping[str, GivenTensor] | None
) -> dict[str, Vocabulary]:
    """The user's vocabularies, and the index of each constant that is a DataFrame or Series."""
    labelled = {
        name: value.index
        for name, value in (tensors or {}).items()
        if isinstance(value, pd.DataFrame | pd.Series) and not are_positions(value.index)
    }
    own = {name: _vocabulary(f"vocabularies[{name!r}]", x) for name, x in (given or {}).items()}
    others = (name for name in labelled if name not in own)  # The first order wins.
    return own | {name: _vocabulary(f"tensors[{name!r}].index", labelled[name]) for name in others}


def _vocabulary(place: str, given: GivenSymbols) -> Vocabulary:
    if isinstance(given, int | np.integer) and given > 0:
        return Vocabulary(count=int(given), closed=True)
    if isinstance(given, str | set | frozenset) or not isinstance(given, Sized) or not len(given):
        raise ValueError(
            f"{place} must be a number of ids, or a list of symbols in order. Received: {given!r}"
        )
    (column,) = columns_of(pd.DataFrame({place: pd.Series(list(given), dtype=object)}))
    if len(column.values) < len(given):
        twice = int(np.argmax(np.bincount(column.codes) > 1))
        raise column.error(
            twice, f"the symbol {column.values[twice]!r} occurs twice. List it once."
        )
    return Vocabulary(column.values, closed=True)


def constants(given: Mapping[str, GivenTensor] | None, dtype: str) -> dict[str, Constant]:
    """Copies, so that the layer does not change when the user's arrays do."""
    arrays = {}
    for name, value in (given or {}).items():
        try:
            if sparse.issparse(value) and np.ndim(value) == 2:
                array = sparse.csr_array(value, dtype=dtype, copy=True)
                array.sum_duplicates()
                array.eliminate_zeros()
            else:
                array = np.array(dense(value), dtype)
        except (TypeError, ValueError) as error:
            raise DataError(f"tensors[{name!r}] must be an array of numbers: {error}") from error
        if np.isnan(array.data if sparse.issparse(array) else array).any():
            raise DataError(f"tensors[{name!r}] holds NaN. Fill or drop the missing values.")
        arrays[name] = array
    return arrays


def dense(value: GivenTensor) -> ArrayLike:
    return cast(sparse.sparray, value).toarray() if sparse.issparse(value) else value


def facts(
    given: Mapping[str, Rows] | None, triples: str | None, source: Source, asked: str | None
) -> dict[str, FactTable]:
    """Tables of facts for a program, in place of any of the same names that `source` has.

    Those named `triples` are rows of a goal with inverses, so their columns are taken by name.
    """
    tables = {}
    for name, table in (given or {}).items():
        try:
            columns = columns_of(as_frame(table))
        except DataError as error:
            raise DataError(
                f"facts[{name!r}]: {error}", error.row, error.column, error.value
            ) from None
        if not columns:
            raise DataError(f"facts[{name!r}] has no columns. Give it one for each argument.")
        warn_of_padding([value for column in columns for value in column.values])
        tables[name] = _in_order(name, columns, are_triples=name == triples)
    tables = fact_columns(source, asked, tables) if tables else {}
    return {name: FactTable.of(columns)[0] for name, columns in tables.items()}


def warn_of_padding(symbols: Sequence[Term]) -> None:
    """pandas reads `a, b` as `"a"` and `" b"`, which never meets the `"b"` of another line."""
    bare: dict[Term, str] = {x.strip(): x for x in symbols if isinstance(x, str) and x != x.strip()}
    if bare and (symbol := next((x for x in symbols if x in bare), None)) is not None:
        warnings.warn(
            f"{bare[symbol]!r} and {symbol!r} differ only in spaces, and are two symbols. If they "
            "are meant as one, strip the cells, as tp.read_triples does.",
            stacklevel=2,
        )


def _in_order(name: str, columns: list[Column], are_triples: bool) -> list[Column]:
    """Only facts with inverses have roles. The arguments of any others are the program's affair."""
    labels = [str(column.name) for column in columns]
    order = role_order(labels)
    if order is not None and are_triples:
        return [columns[n] for n in order]
    if order not in (None, [0, 1, 2]) and all(x.rank == 0 for x in known_roles(labels)):
        warnings.warn(
            f"facts[{name!r}] is taken by position, as {name}({', '.join(labels)}). Reorder the "
            "columns if the program wants another order, or else pass frame.to_numpy().",
            stacklevel=2,
        )
    return columns
