"""The symbols whose embeddings are nearest to one symbol's."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import keras
import numpy as np
import pandas as pd

from keras_tprism.errors import DataError
from keras_tprism.layer import TPrismLayer
from keras_tprism.logic.columns import as_term
from keras_tprism.logic.terms import Term
from keras_tprism.logic.vocabulary import Vocabulary
from keras_tprism.ranking.known import at_most, listed
from keras_tprism.ranking.scoring import layer_of


def table_of(model: keras.Layer, table: str | None) -> pd.DataFrame:
    """A table by symbol. By default the first whose rows are the values of the goal's subject."""
    layer = layer_of(model)
    if table is not None:
        return layer.embeddings(table)
    compiled = layer.executable().program
    tables = [tensor for tensor in compiled.layout.tensors.values() if tensor.keys == 1]
    for slot in compiled.goal.slots("lookup")[:1]:
        if own := [tensor for tensor in compiled.tables_by(slot) if tensor.keys == 1]:
            return layer.embeddings(min(own, key=lambda tensor: tensor.rank == 0).name)
    raise DataError(f"Name one of the tables {[x.name for x in tables]} as `table`.")


def positions_in(frame: pd.DataFrame, symbols: Sequence[Term]) -> np.ndarray:
    """Where each symbol's row is. An unknown symbol is an error with near matches."""
    held, asked = Vocabulary(list(frame.index)), list(map(as_term, symbols))
    positions = held.ids(asked)
    if (positions < 0).any():
        wrong = asked[int(np.argmin(positions))]
        raise DataError(held.complaint(wrong), value=wrong)
    return positions


def neighbours(
    model: keras.Layer,
    symbol: Term,
    k: int = 10,
    *,
    table: str | None = None,
    metric: Literal["cosine", "euclidean"] = "cosine",
    candidates: Sequence[Term] | None = None,
) -> pd.DataFrame:
    """The `k` rows of a table that are nearest to a symbol's, without that row itself.

    Args:
        model: A model of one `TPrismLayer`, or the layer.
        symbol: A symbol as it stands in the data, such as `"New York"`.
        table: The table's name in the program. By default that of the goal's subjects.
        metric: `"cosine"` for one minus the cosine of the angle, or `"euclidean"`.
        candidates: The symbols to choose from, in place of all.

    Returns:
        The columns `symbol`, `distance` and `rank`, nearest first.

    Example:

    ```python
    tp.neighbours(model, "austria", 5)
    tp.neighbours(model, "borders", table="r")
    ```
    """
    if metric not in ("cosine", "euclidean"):
        raise ValueError(f'metric must be "cosine" or "euclidean". Received: {metric!r}')
    frame = table_of(model, table)
    try:
        (own,) = positions_in(frame, [symbol])
    except DataError:
        _name_its_table(layer_of(model), symbol)
        raise
    vectors = frame.to_numpy()
    if metric == "cosine":
        lengths = np.linalg.norm(vectors, axis=1)
        lengths[lengths == 0] = 1
        distances = np.clip(1 - vectors @ (vectors[own] / lengths[own]) / lengths, 0, 2)
    else:
        distances = np.linalg.norm(vectors - vectors[own], axis=1)
    among = listed(candidates)
    others = np.arange(len(frame)) if among is None else positions_in(frame, among)
    others = np.setdiff1d(others, [own])
    nearest = others[np.argsort(distances[others], kind="stable")[: at_most(k, len(others))]]
    return pd.DataFrame(
        {
            "symbol": list(frame.index[nearest]),
            "distance": distances[nearest],
            "rank": np.arange(1, len(nearest) + 1),
        }
    )


def _has_row(frame: pd.DataFrame, symbol: Term) -> bool:
    return bool(Vocabulary(list(frame.index)).ids([as_term(symbol)])[0] >= 0)


def _name_its_table(layer: TPrismLayer, symbol: Term) -> None:
    """Raises if another table has a row for a symbol."""
    for tensor in layer.program.layout.tensors.values():
        if tensor.keys == 1 and _has_row(layer.embeddings(tensor.name), symbol):
            message = f"{symbol!r} has its row in another table. Pass table={tensor.name!r}."
            raise DataError(message, value=symbol) from None
