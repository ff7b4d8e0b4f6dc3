"""What a caller asked to read, and the plain data that the file formats hand back."""

from __future__ import annotations

import importlib
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import TypedDict

from keras_tprism.errors import DataError

Blocks = Iterator[tuple[int, str]]  # text in whole lines, after the number of the first
Row = tuple[int, list[str]]  # a line's number and its cells
Chunk = dict[str, list[str]]  # some facts, by column

ROLES = ("subject", "relation", "object")
CHUNK_ROWS = 100_000


class Options(TypedDict, total=False):
    """The keyword arguments that go into a `Request`."""

    header: bool | None
    separator: str | None
    quoted: bool | None
    skip_lines: int
    sheet: str | None
    predicate: str | None


@dataclass(frozen=True)
class Request:
    """A file's name and the arguments of `read_triples` that say how to read it."""

    name: str
    columns: int | Sequence[str | int] = 3
    header: bool | None = None
    separator: str | None = None
    quoted: bool | None = None
    skip_lines: int = 0
    sheet: str | None = None
    predicate: str | None = None
    unit: str = "line"

    def __post_init__(self) -> None:
        if isinstance(self.columns, str) or self.count < 1:
            raise DataError(
                "Expected `columns` to be a number of columns, or a list of their names or "
                f"positions. Received: {self.columns!r}"
            )
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise DataError(
                "Expected `separator` to be one character, and no quote or line break. "
                f"Received: {self.separator!r}"
            )

    @property
    def count(self) -> int:
        """How many columns the result has."""
        return self.columns if isinstance(self.columns, int) else len(self.columns)

    @property
    def chosen(self) -> Sequence[str | int]:
        """The columns that the caller picked, if any."""
        return () if isinstance(self.columns, int) else self.columns

    @property
    def by_name(self) -> bool:
        """Whether the caller picked any column by its name."""
        return any(isinstance(column, str) for column in self.chosen)

    def result_names(self, titles: Sequence[str] = ()) -> list[str]:
        """Names the result's columns, given what the file calls them."""
        names = list(ROLES) if self.count >= 3 else []
        for index in range(len(names), self.count):
            title = titles[index] if titles else ""
            names.append(title if title and title not in names else f"column_{index + 1}")
        return names

    def error(
        self, line: int, message: str, column: object = None, value: object = None
    ) -> DataError:
        """Makes an error that starts with its place in the file."""
        return DataError(f"{self._place(line)}: {message}", line, column, value)

    def warn(self, line: int, message: str) -> None:
        """Tells the user of a guess about a place in the file."""
        warnings.warn(f"{self._place(line)}: {message}", stacklevel=2)

    def _place(self, line: int) -> str:
        return f"{self.name}, {self.unit} {line}" if line else self.name


def optional_library(module: str, request: Request) -> ModuleType:
    """Imports a library of the extra `files`."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"{request.name}: reading this format needs {module.partition('.')[0]}. "
            "Install it with: pip install 'keras-tprism[files]'"
        ) from None


@contextmanager
def reporting_damage(kind: str, name: str) -> Iterator[None]:
    """Turns whatever a library raises on a damaged file into a `DataError`."""
    try:
        yield
    except (DataError, MemoryError, Warning):
        raise
    except Exception as error:  # a damaged file fails in the zip, XML or Thrift layers, in any way
        raise DataError(
            f"{name}: cannot read it as {kind} ({error}). Copy or save it again."
        ) from error


def excerpt(value: object) -> str:
    """Quotes a value for a message, cut to a readable length."""
    text = repr(value)
    return text if len(text) <= 120 else text[:117] + "..."
