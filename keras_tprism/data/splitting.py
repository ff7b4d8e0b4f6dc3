"""Splits facts into parts for training, validation and testing."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from itertools import compress
from numbers import Integral, Real
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from keras_tprism.data.column_names import role_order, role_positions
from keras_tprism.data.comparing import symbol_codes, with_tuples
from keras_tprism.data.covers import first_mentions, small_cover
from keras_tprism.data.request import excerpt
from keras_tprism.errors import DataError

Facts = TypeVar("Facts", pd.DataFrame, np.ndarray, list)


class Splits(NamedTuple, Generic[Facts]):
    """The three parts of a data set."""

    train: Facts
    valid: Facts
    test: Facts


def split(
    frame: Facts,
    valid: float = 0.1,
    test: float = 0.1,
    *,
    seed: int = 0,
    entity_columns: Sequence[Hashable] | None = None,
    shrink: bool = False,
) -> Splits[Facts]:
    """Holds out random facts, and keeps every entity and relation in the training part.

    Copies of a fact count once and go to the same part, so that no test fact is trained on.
    Rows keep their order and index. A warning names the relations that a held-out part lacks.

    Args:
        frame: The facts, a column an argument: a DataFrame, an array or a list of tuples. The
            parts are of the same kind.
        valid: The size of the validation part: a fraction, or a whole number of facts.
        test: The size of the test part, likewise.
        seed: The same seed gives the same parts.
        entity_columns: The columns that share one set of symbols. By default those named as
            subject and object, or else the first and third. Every other column has its own.
        shrink: Whether to hold out as much as is possible when the sizes are too large.

    Raises:
        DataError: If the sizes are too large. `value` holds how many facts can be held out.

    Example:

    ```python
    train, valid, test = split(triples, valid=0.05, test=500, seed=1)
    ```
    """
    table = with_tuples(_as_table(frame))
    shared, relation = _roles(list(table.columns), entity_columns)
    symbols = _symbols(table, shared)
    fact_of_row = _number_facts(symbols)
    facts = np.empty((fact_of_row.max(initial=-1) + 1, symbols.shape[1]), symbols.dtype)
    facts[fact_of_row] = symbols
    valid_size, test_size = _size("valid", valid, len(facts)), _size("test", test, len(facts))
    wanted = valid_size + test_size

    order = np.random.default_rng(seed).permutation(len(facts))
    spare = order[~first_mentions(facts.take(order, axis=0))]
    if len(spare) < wanted:
        spare = order[~small_cover(facts)[order]]
    if len(spare) < wanted:
        cause = _own_values(table, facts, shared, relation)
        if not shrink:
            raise DataError(
                f"Cannot hold out {wanted:,} of {len(facts):,} distinct facts and keep every "
                f"symbol in the training part. Up to {len(spare):,} are possible, for `valid` "
                f"and `test` together. {cause or 'Ask for fewer, or pass shrink=True.'}",
                value=len(spare),
            )
        if cause and entity_columns is None:
            warnings.warn(f"Only {len(spare):,} facts are held out. {cause}", stacklevel=2)
        valid_size, wanted = round(len(spare) * valid_size / wanted), len(spare)

    # The end of the order is the least thinned out by the facts that had to stay.
    held = spare[::-1][:wanted]
    part = np.zeros(len(facts), np.int8)
    part[held[:valid_size]] = 1
    part[held[valid_size:]] = 2
    masks = [part[fact_of_row] == index for index in range(3)]
    if relation is not None:
        _report_missing(table.iloc[:, relation], symbols[:, relation], masks)
        if entity_columns is None and facts.shape[1] > 3:
            _report_repeats(list(table.columns), facts, part, shared, relation)
    if isinstance(frame, pd.DataFrame | np.ndarray):
        return Splits(*(frame[mask] for mask in masks))
    return Splits(*(list(compress(frame, mask)) for mask in masks))


def _as_table(facts: object) -> pd.DataFrame:
    if isinstance(facts, pd.DataFrame):
        return facts
    if isinstance(facts, np.ndarray) and (facts.ndim == 2 or facts.dtype.names):
        return pd.DataFrame(facts)
    if isinstance(facts, list | tuple) and all(map(pd.api.types.is_list_like, facts)):
        for row, fact in enumerate(facts):
            if len(fact) != len(facts[0]):
                message = f"Row {row} has {len(fact)} cells, but row 0 has {len(facts[0])}."
                raise DataError(f"{message} Complete or remove it.", row)
        return pd.DataFrame(list(facts), dtype=object)
    shape = f" of shape {facts.shape}" if isinstance(facts, np.ndarray) else ""
    raise DataError(
        "Expected a DataFrame, a two-dimensional array or a list of tuples, with a fact a row. "
        f"Read a file with read_triples first. Received: {type(facts).__name__}{shape}"
    )


def _roles(
    names: list[Hashable], entity_columns: Sequence[Hashable] | None
) -> tuple[list[int], int | None]:
    """Returns the positions of the entities' columns, and of the relation's if it is known."""
    named = role_positions([str(name) for name in names])
    if entity_columns is not None:
        if not set(entity_columns) <= set(names):
            raise DataError(
                f"Expected `entity_columns` among {names}. Received: {entity_columns!r}"
            )
        return [names.index(name) for name in entity_columns], named.get(1)
    if order := role_order(names):
        return [order[0], order[2]], order[1]
    if len(named) == 3 or {"subject", "object"} <= set(names):
        return [named[0], named[2]], named.get(1)
    if len(names) < 3:
        return [], None
    if len(names) == 3 and 1 in named:
        return [index for index in range(3) if index != named[1]], named[1]
    return [0, 2], named.get(1, 1)


def _report_missing(relations: pd.Series, codes: np.ndarray, masks: list[np.ndarray]) -> None:
    """Warns of the relations that a held-out part lacks, since its metrics leave them out."""
    first = np.flatnonzero(~pd.Index(codes).duplicated())
    distinct = codes[first]
    gaps = []
    for name, mask in zip(Splits._fields[1:], masks[1:], strict=True):
        missing = relations.iloc[first[~np.isin(distinct, codes[mask])]].tolist()
        if missing and mask.any():
            gaps.append(
                f"`{name}` lacks {len(missing):,} of the {len(distinct):,} relations: "
                f"{excerpt(missing)}."
            )
    if gaps:
        warnings.warn(
            f"{' '.join(gaps)} Metrics on a part say nothing of the relations that it lacks. "
            "Hold out more facts, or try another `seed`.",
            stacklevel=3,
        )


def _own_values(
    table: pd.DataFrame, facts: np.ndarray, ends: list[int], relation: int | None
) -> str:
    """Blames a further column whose values, since each must be trained on, keep most facts back."""
    for position, name in enumerate(table.columns if table.shape[1] > 3 else ()):
        is_further = position not in (*ends, relation)
        if is_further and len(pd.unique(facts[:, position])) > len(facts) / 2:
            return (
                f"Most facts have their own value in the column {name!r}. If that is no argument "
                "of the facts, move it to the index, or drop it."
            )
    return ""


def _report_repeats(
    names: list[Hashable], facts: np.ndarray, part: np.ndarray, ends: list[int], relation: int
) -> None:
    """Warns of held-out facts that differ from a training fact only in further columns."""
    triples = _number_facts(facts[:, [*ends, relation]])
    if count := np.isin(triples[part > 0], triples[part == 0]).sum():
        further = [name for n, name in enumerate(names) if n not in (*ends, relation)]
        warnings.warn(
            f"{count:,} held-out facts differ from a training fact only in the columns {further}. "
            "If the model does not read those, move them to the index, or drop them. If it does, "
            f"pass entity_columns={[names[n] for n in ends]}.",
            stacklevel=3,
        )


def _size(name: str, size: float, total: int) -> int:
    if isinstance(size, Integral) and size >= 0:
        return int(size)
    if isinstance(size, Real) and 0 <= size < 1:
        return max(round(size * total), int(size > 0))
    raise DataError(
        f"Expected `{name}` to be a fraction from 0 to below 1, or a whole number of facts. "
        f"Received: {size!r}"
    )


def _symbols(frame: pd.DataFrame, shared: list[int]) -> np.ndarray:
    """Numbers the symbols of all columns in one range."""
    names: list[Hashable] = list(frame.columns)
    groups = [shared, *([index] for index in range(len(names)) if index not in shared)]
    symbols, offset = np.empty(frame.shape, np.int32), 0
    for group in filter(None, groups):
        codes, count = symbol_codes(frame.iloc[:, index] for index in group)
        if (codes < 0).any():
            member, position = divmod(int(codes.argmin()), len(frame))
            row, column = frame.index[position], names[group[member]]
            message = f"Row {row} has no value in the column {column!r}. Fill it in or remove it."
            raise DataError(message, row, column)
        symbols[:, group] = codes.reshape(len(group), len(frame)).T + offset
        offset += count
    return symbols


def _number_facts(symbols: np.ndarray) -> np.ndarray:
    """Gives equal rows equal numbers, from 0 without gaps."""
    numbers = np.zeros(len(symbols), np.int64)
    for column in symbols.T:
        width = int(column.max(initial=0)) + 1
        if (int(numbers.max(initial=0)) + 1) * width >= 2**63:
            numbers = np.unique(numbers, return_inverse=True)[1]
        numbers = numbers * width + column
    return np.unique(numbers, return_inverse=True)[1]
