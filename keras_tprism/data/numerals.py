"""The texts that spell a number. `logic/spelling.py` says what that means for symbols."""

from __future__ import annotations

import re

NUMERAL = re.compile(r"-?[0-9]{1,400}(\.[0-9]+)?(e[-+][0-9]+)?")


def number_of(cell: object) -> int | float | None:
    """The number that a cell is, or that it spells just as Python would write it."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, int | float) else None
    if not (match := NUMERAL.fullmatch(cell)):
        return None
    number = float(cell) if match.lastindex else int(cell)
    return number if repr(number) == cell else None
