"""The rank of each true answer among its rivals, and the metrics of those ranks."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from keras_tprism.errors import DataError
from keras_tprism.logic.columns import as_frame
from keras_tprism.logic.graph import Goal
from keras_tprism.program.arguments import chosen
from keras_tprism.ranking.known import KnownAnswers, columns_in_order, frames_of, known_tables
from keras_tprism.ranking.scoring import Scorer, layer_of

HITS = (1, 3, 10)


class Ranking:
    """Rows to rank, prepared once so that they can be ranked again as a model learns.
    See `evaluate` for the arguments."""

    def __init__(
        self,
        model: Any,
        rows: Any,
        known: Any = None,
        *,
        filtered: bool | None = None,
        side: str | Sequence[str] = "both",
        candidates: Sequence[Any] | None = None,
        unknown: Literal["error", "drop"] = "error",
    ) -> None:
        layer = layer_of(model)
        compiled, frame, drop = (
            layer.executable().program,
            as_frame(rows),
            chosen("unknown", unknown, "drop"),
        )
        usable = compiled.encoded(frame, zeros=True, strict=not drop)[2]
        self.frame, self.dropped = frame[usable], int((~usable).sum()) if drop else None
        if self.dropped:
            warnings.warn(
                f"Dropped {self.dropped} of {len(frame)} rows with unknown symbols.", stacklevel=3
            )
        if not len(self.frame):
            raise DataError("There are no rows to rank.")
        own = columns_in_order(compiled, self.frame)
        sides, others = _sides(compiled.goal, side), known_tables(compiled, known)
        filtered = bool(frames_of(known)) if filtered is None else filtered
        listed = None if candidates is None else list(candidates)
        inspected = listed is None and set(sides.values()) & set(compiled.goal.slots("structural"))
        tables = [own, *others] if inspected else itertools.chain([own], others)
        prepared = {}
        for name, slot in sides.items():
            column, among = compiled.goal.columns.index(slot), listed
            if among is None and compiled.goal.roles[slot] == "structural":
                among = [value for table in tables for value in table[column].values]
            scorer = Scorer(layer, slot, among)
            truth = scorer.symbols.ids(own[column].values)
            if (truth < 0).any():
                raise own[column].error(
                    int(np.argmin(truth)), "the answer is not among the candidates."
                )
            answers = KnownAnswers(own, column, scorer.symbols)
            prepared[name] = scorer, truth[own[column].codes], answers
        for table in tables if filtered else ():
            for *_, answers in prepared.values():
                answers.add(table)
        self._sides = {
            name: (scorer, truth, answers.matrix())
            for name, (scorer, truth, answers) in prepared.items()
        }

    def ranks(self) -> pd.DataFrame:
        """Each row's rank on each side. Ties get the mean of the ranks that they share."""
        return pd.DataFrame(
            {name: self._ranks(*side) for name, side in self._sides.items()}, self.frame.index
        )

    def _ranks(self, scorer: Scorer, truth: np.ndarray, answers: Any) -> np.ndarray:
        ranks = np.ones(len(truth))
        for rows, first, scores, own in scorer.blocks(self.frame, truth):
            ahead = [
                np.count_nonzero(row > x) + np.count_nonzero(row >= x)
                for row, x in zip(scores, own, strict=True)
            ]
            # Neither the answer itself nor another known one is a rival.
            left_out = answers[rows].tocoo()
            rivals = left_out.col != truth[rows][left_out.row]
            at = np.append(left_out.row[rivals], np.arange(len(own)))
            places = np.append(left_out.col[rivals], truth[rows]) - first
            inside = (places >= 0) & (places < scores.shape[1])
            at, values = at[inside], scores[at[inside], places[inside]]
            counted = np.bincount(at, (values > own[at]) * 1.0 + (values >= own[at]), len(own))
            ranks[rows] += (np.array(ahead) - counted) / 2
        return ranks

    def metrics(self) -> dict[str, float]:
        metrics = _metrics(self.ranks())
        return metrics if self.dropped is None else {**metrics, "dropped": self.dropped}


def _sides(goal: Goal, side: str | Sequence[str]) -> dict[str, int]:
    columns = goal.columns
    if not columns:
        raise DataError(f"The goal {goal.text} has no column to rank.")
    head, tail = columns[0], columns[min(2, len(columns) - 1)]
    if side == "both":
        labels = goal.slots("label")
        return (
            {"tail": labels[-1]}
            if labels
            else {"head": head, "tail": tail}
            if head != tail
            else {"tail": tail}
        )
    named = {"head": head, "subject": head, "tail": tail, "object": tail}
    named |= {goal.variables[slot]: slot for slot in columns}
    sides = [side] if isinstance(side, str) else list(side)
    if not sides or not set(sides) <= set(named):
        raise ValueError(f"side must be 'both', or among {list(named)}. Received: {side!r}")
    return {name: named[name] for name in sides}


def _metrics(ranks: pd.DataFrame) -> dict[str, float]:
    metrics = {}
    for prefix, values in {"": ranks, **{f"{name}_": ranks[name] for name in ranks}}.items():
        array = np.asarray(values)
        metrics[f"{prefix}mrr"], metrics[f"{prefix}mean_rank"] = (
            float((1 / array).mean()),
            float(array.mean()),
        )
        metrics |= {f"{prefix}hits@{k}": float((array <= k).mean()) for k in HITS}
    return metrics


def evaluate(model: Any, rows: Any, known: Any = None, **options: Any) -> dict[str, float]:
    """Ranks each row's subject and object among all candidates.

    Args:
        model: A model of one `TPrismLayer`, or the layer.
        rows: A DataFrame of true goals.
        known: Other true goals, as a DataFrame, `tp.iter_triples(path)` or a list of them. These
            and `rows` are not counted as rivals.
        filtered: False gives raw ranks. By default, True if `known` is given.
        side: `"both"`, `"head"`, `"tail"`, a goal variable, or a list of them. A goal with a label
            argument is ranked on that alone.
        candidates: The symbols to rank among, in place of all.
        unknown: `"drop"` leaves out rows with an unknown symbol, and counts them as `"dropped"`.

    Returns:
        `mrr`, `mean_rank`, `hits@1`, `hits@3` and `hits@10` over all the sides, and the same for
        each side, as `head_mrr`, `tail_mrr` and so on.
    """
    return Ranking(model, rows, known, **options).metrics()


def evaluate_by_relation(
    model: Any, rows: Any, known: Any = None, *, column: int = 1, **options: Any
) -> pd.DataFrame:
    """`evaluate` for each value of a column, by default the relation, with its number of rows."""
    ranking = Ranking(model, rows, known, **options)
    keys = ranking.frame.iloc[:, column]
    groups = ranking.ranks().groupby(keys.to_numpy())
    table = {key: {"rows": len(ranks), **_metrics(ranks)} for key, ranks in groups}
    return pd.DataFrame.from_dict(table, orient="index").rename_axis(keys.name)
