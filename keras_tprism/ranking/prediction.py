"""The best candidates for an open argument."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import keras
import numpy as np
import pandas as pd

from keras_tprism.errors import DataError
from keras_tprism.inspection.reasons import Reasons
from keras_tprism.logic import terms
from keras_tprism.logic.columns import QUERY, Rows, Tables, as_frame
from keras_tprism.logic.terms import Term, is_ground, readable
from keras_tprism.program import CompiledProgram
from keras_tprism.program.frames import in_goal_order
from keras_tprism.program.roles import columns_named, variables_of
from keras_tprism.ranking.known import KnownAnswers, Symbols, add_known, at_most, listed
from keras_tprism.ranking.scoring import Scorer, layer_of

NO_CHAIN = "no chain of facts raises this score"
_CHAINS = 3


def predict(
    model: keras.Layer,
    query: str | Rows,
    k: int = 10,
    *,
    open: str | None = None,
    known: Tables = None,
    candidates: Sequence[Term] | None = None,
    explain: bool | int = False,
) -> pd.DataFrame:
    """The `k` best values of one argument, with their scores.

    ```python
    tp.predict(model, "rel(austria, borders, X)", known=train)
    tp.predict(model, frame[["subject", "relation"]], open="O")
    ```

    Args:
        model: A model of one `TPrismLayer`, or the layer.
        query: A goal with one variable, or a DataFrame of queries without the open column.
        open: For a DataFrame, the goal variable to fill in. By default the one that its columns do
            not name, or else the last.
        known: Facts to leave out, as a DataFrame or a list of them.
        candidates: The symbols to choose from, in place of all.
        explain: For a program whose facts are joined, how many chains of facts to give for each
            answer. True gives 3.

    Returns:
        A row for each answer: a column for each goal variable, then `score` and `rank`. For a
        DataFrame, the index repeats that of the queries. If they had the open column too, its
        values follow as `given`. With `explain`, `reason` is the best chain as text, and `chains`
        is a list of `Chain`s, the best first.
    """
    if not isinstance(explain, int | np.integer) or explain < 0:
        raise ValueError(
            f"explain must be True, False or a number of chains. Received: {explain!r}"
        )
    layer = layer_of(model)
    compiled = layer.executable().program
    names, given = variables_of(compiled.goal), None
    if isinstance(query, str):
        frame, open = _parsed(compiled, query, names)
    else:
        frame, open, given = _queries(compiled, as_frame(query), open)
    slot = compiled.slot_of(open, "lookup", "label", "structural")
    reasons = Reasons(layer.executable(), slot) if explain else None
    column, among = names.index(open), listed(candidates)
    frame.isetitem(column, 0)
    symbols = Symbols(compiled, frame, among)
    scorer = Scorer(layer, slot, among and symbols.distinct(column, among))
    found = KnownAnswers(symbols, column, scorer.symbols)
    add_known(symbols, known, [found])
    answers = found.matrix()
    k = at_most(k, scorer.symbols.count or 0)
    best, places = np.full((len(frame), k), np.nan), np.zeros((len(frame), k), np.int64)
    for rows, first, block, _ in scorer.blocks(frame):
        scores = np.where(answers[rows][:, first : first + block.shape[1]].toarray(), np.nan, block)
        top = np.argpartition(-scores, min(k, scores.shape[1]) - 1, axis=1)[:, :k]
        values = np.hstack([best[rows], np.take_along_axis(scores, top, axis=1)])
        ids = np.hstack([places[rows], top + first])
        order = np.lexsort((ids, -values), axis=1)[:, :k]
        best[rows], places[rows] = (np.take_along_axis(x, order, axis=1) for x in (values, ids))
    queries, ranks = np.nonzero(~np.isnan(best))
    result = frame.iloc[queries].set_axis(names, axis=1)
    held, chosen = scorer.symbols.symbols, places[queries, ranks].tolist()
    named: list = chosen if held is None else [readable(held[n]) for n in chosen]
    result[open] = named
    result = result.assign(score=best[queries, ranks], rank=ranks + 1)
    if given is not None:
        result["given"] = given.iloc[queries].to_numpy()
    if reasons is not None:
        table = compiled.encoded(result.iloc[:, : len(names)], zeros=True)[1]
        chains = [reasons.of(row, _CHAINS if explain is True else explain) for row in table]
        result["reason"] = [own[0].text if own else NO_CHAIN for own in chains]
        result["chains"] = pd.Series(chains, dtype=object).to_numpy()
    return result.reset_index(drop=True).infer_objects() if isinstance(query, str) else result


def _queries(
    compiled: CompiledProgram, frame: pd.DataFrame, open: str | None
) -> tuple[pd.DataFrame, str, pd.Series | None]:
    """The queries with every column of the goal, the open variable, and any values that it had."""
    goal, names = compiled.goal, variables_of(compiled.goal)
    if open is not None or not names:
        compiled.slot_of(str(open), "lookup", "label", "structural")
    if frame.shape[1] != len(names) - 1:
        frame, open = in_goal_order(goal, frame).copy(deep=False), open or names[-1]
        given = frame.iloc[:, names.index(open)].copy()
        return frame, open, given if given.notna().any() else None
    if (named := columns_named(goal, frame.columns)) is not None:
        (lacking,) = (name for n, name in enumerate(names) if n not in named)
        if open not in (None, lacking):
            raise DataError(
                f"The columns {list(frame.columns)} leave {lacking} of {goal.text} open, but "
                f"open={open!r}. Pass the columns of the other variables."
            )
        frame = frame.set_axis([names[n] for n in named], axis=1)
        return frame.reindex(columns=names, fill_value=0), lacking, None
    frame, open = frame.copy(deep=False), open or names[-1]
    frame.insert(names.index(open), "open argument", 0)
    return frame, open, None


def _parsed(compiled: CompiledProgram, query: str, names: list[str]) -> tuple[pd.DataFrame, str]:
    values = compiled.arguments(query)
    row = [] if values is None else [values[slot] for slot in compiled.goal.columns]
    variables = [n for n, value in enumerate(row) if not is_ground(value)]
    if len(variables) != 1 or not isinstance(row[variables[0]], terms.Var):
        raise DataError(
            f"Expected a goal like {compiled.goal.text} with exactly one variable. Put a name in "
            "single quotes unless it starts with a small letter and has only letters, digits and "
            f"underscores, as in 'New York' or '_hypernym'. Received: {query}",
            value=query,
        )
    name, slot = terms.show(row[variables[0]]), compiled.goal.columns[variables[0]]
    has_symbols = compiled.goal.roles[slot] != "structural"
    if len(name) > 1 and has_symbols and compiled.vocabulary(slot)[0].ids([name])[0] >= 0:
        message = f"{name} is read as the variable. To mean the symbol, write '{name}'."
        warnings.warn(message, stacklevel=3)
    return pd.DataFrame([row], [QUERY], names, dtype=object), names[variables[0]]
