"""Cells that hold lists, which pandas cannot count or compare."""

from __future__ import annotations

import numpy as np
import pandas as pd


def with_tuples(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with a tuple for each list or array, or itself if it can hold none."""
    for position, (_, cells) in enumerate(frame.items()):
        if cells.dtype == object and pd.api.types.infer_dtype(cells).startswith("mixed"):
            frame = frame.copy(deep=False)
            frame.isetitem(position, np.fromiter(map(_hashable, cells), object, len(cells)))
    return frame


def _hashable(cell: object) -> object:
    cell = cell.tolist() if isinstance(cell, np.ndarray) else cell
    return tuple(map(_hashable, cell)) if isinstance(cell, list | tuple) else cell
