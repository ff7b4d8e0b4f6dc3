"""The errors that this package raises."""

from __future__ import annotations

from typing import SupportsIndex


class TPrismError(Exception):
    """The base of every error that this package raises."""

    ag_pass_through = True  # Without it, TensorFlow's tracer would change the error's type.


class ProgramError(TPrismError):
    """A fault in a logic program, with its file, line and clause where they are known."""

    def __init__(
        self,
        message: str,
        file: str | None = None,
        line: int | None = None,
        clause: str | None = None,
    ) -> None:
        self.file, self.line, self.clause = file, line, clause
        place = ", ".join(part for part in (file, line and f"line {line}") if part)
        text = f"{place}: {message}" if place else message
        if clause:
            text += "\n    " + clause.strip().replace("\n", "\n    ")
        super().__init__(text)


class UnknownPredicate(ProgramError):
    """A clause calls `name/arity`, which neither the program nor the facts define.

    Attributes:
        near: The predicate of which it may be a misspelling.
        undefined: An error like this for each such predicate of the program, this one's first.
    """

    name: str
    arity: int
    near: str | None
    undefined: tuple[UnknownPredicate, ...]


class DataError(TPrismError, ValueError):
    """A fault in data. The message names the place; the attributes repeat it for programs."""

    def __init__(
        self, message: str, row: object = None, column: object = None, value: object = None
    ) -> None:
        self.row, self.column, self.value = row, column, value
        super().__init__(message)


class JoinTooLarge(TPrismError):
    """The joins of one batch would pass `Limits.join_size`."""


def require_count(name: str, value: object) -> None:
    """Refuses an argument that is not a positive integer."""
    if not (isinstance(value, SupportsIndex) and value.__index__() > 0):
        raise ValueError(f"{name} must be a positive integer. Received: {value!r}")
