"""The true answers that a query already has."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from keras_tprism.logic.columns import Column, in_chunks
from keras_tprism.logic.graph import Ints
from keras_tprism.logic.vocabulary import Vocabulary
from keras_tprism.program.compiled import CompiledProgram
from keras_tprism.program.frames import goal_columns


def frames_of(known: Any) -> list[Any]:
    """One frame or stream of frames, or several, as a list."""
    if known is None:
        return []
    return [known] if hasattr(known, "shape") or isinstance(known, Iterator) else list(known)


def columns_in_order(compiled: CompiledProgram, frame: Any) -> list[Column]:
    return list(goal_columns(compiled.goal, frame)[1].values())


def known_tables(compiled: CompiledProgram, known: Any) -> Iterator[list[Column]]:
    """The known rows, a chunk at a time."""
    for frame in frames_of(known):
        for chunk in in_chunks(frame):
            yield columns_in_order(compiled, chunk)


class KnownAnswers:
    """Collects, from any number of known rows, only those that answer one of the queries."""

    def __init__(self, queries: Sequence[Column], column: int, candidates: Vocabulary) -> None:
        self._column, self._candidates = column, candidates
        self._asked = np.zeros(len(queries[0].codes), np.int64)
        self._keys: dict[int, tuple[Vocabulary, pd.Index]] = {}
        for n, own in enumerate(queries):
            if n != column:
                values = Vocabulary([]).extended(own.values)
                pairs = self._asked * len(own.values) + values.ids(own.values)[own.codes]
                self._asked, distinct = pd.factorize(pairs)
                self._keys[n] = values, pd.Index(distinct)
        self._width = {n: len(queries[n].values) for n in self._keys}
        self._found: list[Ints] = [np.zeros((2, 0), np.int64)]

    def add(self, table: Sequence[Column]) -> None:
        rows = np.arange(len(table[0].codes))
        query = np.zeros_like(rows)
        for n, (values, distinct) in self._keys.items():
            ids = values.ids(table[n].values)[table[n].codes[rows]]
            pairs = np.where(ids < 0, -1, query * self._width[n] + ids)
            query = distinct.get_indexer(pd.Index(pairs))
            rows, query = rows[query >= 0], query[query >= 0]
        given = table[self._column]
        codes, places = np.unique(given.codes[rows], return_inverse=True)
        answers = self._candidates.ids([given.values[code] for code in codes.tolist()])[places]
        self._found.append(np.stack([query, answers])[:, answers >= 0])

    def matrix(self) -> sparse.csr_array:
        """Queries by candidates: true where the query, with that candidate, is a known row."""
        rows, columns = np.concatenate(self._found, axis=1)
        shape = int(self._asked.max(initial=0)) + 1, self._candidates.count or 0
        entries = np.ones(len(rows), bool), (rows, columns)
        return sparse.csr_array(entries, shape=shape)[self._asked]
