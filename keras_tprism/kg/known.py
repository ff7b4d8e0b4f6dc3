"""The true answers that a query already has."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from keras_tprism.compiled import Compiled
from keras_tprism.equations.vocabulary import Vocabulary
from keras_tprism.relation import Column


def frames_of(known: Any) -> list[Any]:
    """One frame or several, as a list."""
    return [] if known is None else [known] if hasattr(known, "shape") else list(known)


def columns_in_order(compiled: Compiled, frame: Any) -> list[Column]:
    return list(compiled.columns(frame)[1].values())


def known_answers(
    queries: Sequence[Column],
    known: Sequence[Sequence[Column]],
    column: int,
    candidates: Vocabulary,
) -> sparse.csr_array:
    """Queries by candidates: true where the query, with that candidate, is a known row."""
    count = len(queries[0].codes)
    codes = np.zeros(count + sum(len(table[0].codes) for table in known), np.int64)
    for n, own in enumerate(queries):
        if n != column:
            values = Vocabulary([]).extended(own.values)
            ids = np.concatenate([values.ids(x[n].values)[x[n].codes] for x in (queries, *known)])
            codes = pd.factorize(codes * (len(own.values) + 1) + ids + 1)[0]
    asked = int(codes[:count].max(initial=-1)) + 1
    answers = [candidates.ids(table[column].values)[table[column].codes] for table in known]
    rows, columns = codes[count:], np.concatenate([np.zeros(0, np.int64), *answers])
    kept = (rows < asked) & (columns >= 0)
    entries = np.ones(int(kept.sum()), bool), (rows[kept], columns[kept])
    return sparse.csr_array(entries, shape=(asked, candidates.count or 0))[codes[:count]]
