"""Writes tables that people will open in a spreadsheet."""

from __future__ import annotations

import os
import re
import warnings
from typing import IO

import pandas as pd
from pandas.api.types import is_numeric_dtype

from keras_tprism.data.text import FilePath

_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@\uff1d\uff0b\uff0d\uff20]")
_NUMBER = re.compile(r"-[0-9]+(\.[0-9]+)?")


def write_csv(frame: pd.DataFrame, target: FilePath | IO[str], *, index: bool = False) -> None:
    """Writes a CSV file in which no name is taken for a formula.

    Text that starts with `=`, `+`, `-`, `@` or a control character gets an apostrophe in front,
    in the header too. Numbers are left alone. A file is UTF-8 with a byte-order mark, which
    Excel needs to show other scripts.

    Args:
        frame: The table.
        target: A path, or an open text stream such as `sys.stdout`.
        index: Whether to write the index as the first column.
    """
    if index:
        frame = frame.reset_index(allow_duplicates=True)
    elif frame.index.inferred_type == "string" and all(map(is_numeric_dtype, frame.dtypes)):
        message = "The file gets only numbers. To write the rows' names too, pass index=True."
        warnings.warn(message, stacklevel=2)
    safe = frame.rename(columns=_as_text)
    for position, dtype in enumerate(frame.dtypes):
        if not is_numeric_dtype(dtype):
            safe.isetitem(position, frame.iloc[:, position].astype(object).map(_as_text).array)
    if isinstance(target, str | os.PathLike):
        safe.to_csv(target, index=False, encoding="utf-8-sig", lineterminator="\r\n")
    else:
        # The csv module quotes a lone carriage return only if the line ending has one.
        text = safe.to_csv(index=False, lineterminator="\r\n")
        target.write(re.sub(r'("[^"]*")|\r(?=\n)', r"\1", text))


def _as_text(value: object) -> object:
    if isinstance(value, str) and _FORMULA.match(value) and not _NUMBER.fullmatch(value):
        return "'" + value
    return value
