"""Counts and compares cells as a layer does, which takes lists, and takes `10` for `"10"`."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd

from keras_tprism.data.numerals import number_of


def with_tuples(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with a tuple for each list or array, or itself if it can hold none."""
    for position, (_, cells) in enumerate(frame.items()):
        if cells.dtype == object and pd.api.types.infer_dtype(cells).startswith("mixed"):
            frame = frame.copy(deep=False)
            frame.isetitem(position, np.fromiter(map(_hashable, cells), object, len(cells)))
    return frame


def symbol_codes(columns: Iterable[pd.Series]) -> tuple[np.ndarray, int]:
    """Numbers the symbols of some columns, end to end, and counts them. An empty cell gets -1."""
    codes, distinct = pd.concat(columns).factorize()
    if not distinct.inferred_type.startswith("mixed"):
        return codes, len(distinct)
    place = {cell: n for n, cell in enumerate(distinct)}
    twins = [place.get(_with_numbers(cell), n) for cell, n in place.items()]
    merged, kept = pd.factorize(np.array(twins))
    return np.append(merged, -1)[codes], len(kept)


def _with_numbers(cell: object) -> object:
    if isinstance(cell, tuple):
        return tuple(map(_with_numbers, cell))
    number = number_of(cell)
    return cell if number is None else number


def _hashable(cell: object) -> object:
    cell = cell.tolist() if isinstance(cell, np.ndarray) else cell
    return tuple(map(_hashable, cell)) if isinstance(cell, list | tuple) else cell
