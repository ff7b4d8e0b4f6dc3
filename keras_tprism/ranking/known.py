"""The true answers that a query already has."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from itertools import chain
from numbers import Real

import numpy as np
import pandas as pd
from scipy import sparse

from keras_tprism.errors import DataError
from keras_tprism.logic.columns import Column, Tables, as_term, frames_of, in_chunks
from keras_tprism.logic.graph import Ints
from keras_tprism.logic.terms import Term
from keras_tprism.logic.vocabulary import Vocabulary
from keras_tprism.program.compiled import CompiledProgram
from keras_tprism.program.frames import goal_columns


class Symbols:
    """Numbers the cells of a goal's columns as the model tells them apart.

    Args:
        queries: The rows that are asked about.
        candidates: Those that the user gave.
    """

    def __init__(
        self, compiled: CompiledProgram, queries: pd.DataFrame, candidates: Iterable[Term] | None
    ) -> None:
        self.goal = goal = compiled.goal
        self.queries = list(goal_columns(goal, queries)[1].values())
        self._vocabularies: list[tuple[Vocabulary, int | None]] = [
            (Vocabulary([]).extended(chain(column.values, candidates or ())), None)
            if goal.roles[slot] == "structural"
            else compiled.vocabulary(slot)
            for slot, column in zip(goal.columns, self.queries, strict=True)
        ]

    def ids(self, column: int, values: Sequence[Term]) -> Ints:
        """A number for each value, or -1 for one that cannot matter."""
        vocabulary, bound = self._vocabularies[column]
        return vocabulary.ids(values, bound)

    def rows(self, columns: Iterable[Column]) -> list[Ints]:
        return [self.ids(n, column.values)[column.codes] for n, column in enumerate(columns)]

    def look_alike(self, columns: Sequence[Column], rows: list[Ints]) -> tuple[Term, Term] | None:
        """A cell without a number, and the symbol that it may be meant as."""
        for (vocabulary, _), column, ids in zip(self._vocabularies, columns, rows, strict=True):
            unknown = (column.values[code] for code in np.unique(column.codes[ids < 0]))
            if pair := vocabulary.look_alike(unknown):
                return pair
        return None

    def distinct(self, column: int, candidates: Sequence[Term]) -> list[Term]:
        """The candidates as the model holds them, each once."""
        return list(dict.fromkeys(self._vocabularies[column][0].resolved(candidates)))

    def is_own(self, column: int, vocabulary: Vocabulary) -> bool:
        """Whether a vocabulary's ids are the numbers of this column."""
        return vocabulary is self._vocabularies[column][0] or vocabulary.symbols is None


def listed(candidates: Iterable[Term] | None) -> list[Term] | None:
    """The argument `candidates=` as terms."""
    if candidates is None:
        return None
    if isinstance(candidates, str | pd.DataFrame):
        kind = type(candidates).__name__
        raise DataError(f"candidates=: expected a list of symbols. Received: a {kind}")
    return list(map(as_term, candidates))


def at_most(k: float, count: int) -> int:
    """The argument `k=`, where there are so many answers."""
    if not (isinstance(k, Real) and k >= 1 and (k >= count or k == int(k))):
        raise ValueError(f"k must be a positive integer. Received: {k!r}")
    return int(min(k, count))


def add_known(symbols: Symbols, known: Tables, collectors: Sequence[KnownAnswers]) -> None:
    """Gives the known rows to each collector, a chunk at a time."""
    goal, frames = symbols.goal, frames_of(known)
    keys = [n for n, slot in enumerate(goal.columns) if goal.roles[slot] != "structural"]
    for number, frame in enumerate(frames):
        example, fits, twins = None, False, None
        for chunk in in_chunks(frame):
            columns = list(goal_columns(goal, chunk)[1].values())
            rows = symbols.rows(columns)
            for collector in collectors:
                collector.add(rows)
            twins = twins or symbols.look_alike(columns, rows)
            if len(chunk) and not fits:
                held = np.stack(rows) >= 0
                fits = bool(held[keys].all(axis=0).any() if keys else held.any())
                example = example or tuple(column.values[column.codes[0]] for column in columns)
        which = f"table {number + 1} of known=" if len(frames) > 1 else "known="
        if twins:
            warnings.warn(
                f"The model lacks {twins[0]!r} in {which}, so its rows filter nothing. If that is "
                f"meant as {twins[1]!r}, spell the names as the training rows do.",
                stacklevel=4,
            )
        elif example and not fits:
            warnings.warn(
                f"No row in {which} is made of the model's symbols, so it filters nothing. Its "
                f"first row is {example}. Check its columns, and that it is of the model's graph.",
                stacklevel=4,
            )


class KnownAnswers:
    """Collects, from any number of known rows, only those that answer one of the queries."""

    def __init__(self, symbols: Symbols, column: int, candidates: Vocabulary) -> None:
        self._column, self._count = column, candidates.count or 0
        self._candidates: pd.Index | None = None
        if not symbols.is_own(column, candidates):
            self._candidates = pd.Index(symbols.ids(column, candidates.symbols or []))
        queries = symbols.rows(symbols.queries)
        self._asked = np.zeros(len(queries[0]), np.int64)
        self._keys: dict[int, pd.Index] = {}
        for n, ids in enumerate(queries):
            if n != column:
                self._asked, distinct = pd.factorize(_pairs(self._asked, ids))
                self._keys[n] = pd.Index(distinct)
        self._found: list[Ints] = [np.zeros((2, 0), np.int64)]

    def places(self, ids: Ints) -> Ints:
        """The position of each symbol among the candidates, or -1."""
        if self._candidates is None:
            return np.where(ids < self._count, ids, -1)
        return self._candidates.get_indexer(pd.Index(ids))

    def add(self, table: Sequence[Ints]) -> None:
        rows = np.arange(len(table[0]))
        query = np.zeros_like(rows)
        for n, distinct in self._keys.items():
            query = distinct.get_indexer(pd.Index(_pairs(query, table[n][rows])))
            rows, query = rows[query >= 0], query[query >= 0]
        answers = self.places(table[self._column][rows])
        self._found.append(np.stack([query, answers])[:, answers >= 0])

    def matrix(self) -> sparse.csr_array:
        """Queries by candidates: true where the query, with that candidate, is a known row."""
        rows, columns = np.concatenate(self._found, axis=1)
        shape = int(self._asked.max(initial=0)) + 1, self._count
        entries = np.ones(len(rows), bool), (rows, columns)
        return sparse.csr_array(entries, shape=shape)[self._asked]


def _pairs(numbers: Ints, ids: Ints) -> Ints:
    return (numbers << 32) + ids
