"""The rank of each true answer among its rivals, and the metrics of those ranks."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from typing import Literal, TypedDict, Unpack

import keras
import numpy as np
import pandas as pd
from scipy import sparse

from keras_tprism.errors import DataError
from keras_tprism.logic.columns import Rows, Tables, as_frame, frames_of
from keras_tprism.logic.terms import Term
from keras_tprism.program.arguments import chosen
from keras_tprism.program.compiled import CompiledProgram
from keras_tprism.program.facts import share_among_facts
from keras_tprism.program.frames import in_goal_order
from keras_tprism.ranking.known import KnownAnswers, Symbols, add_known, listed
from keras_tprism.ranking.scoring import Block, Scorer, layer_of

HITS = (1, 3, 10)
_FEW_FACTS = 0.25


class RankingOptions(TypedDict, total=False):
    """The keyword arguments of `evaluate`."""

    filtered: bool | None
    side: str | Sequence[str]
    candidates: Sequence[Term] | None
    unknown: Literal["error", "drop"]


class Ranking:
    """Rows to rank, prepared once so that they can be ranked again as a model learns.
    See `evaluate` for the arguments."""

    def __init__(
        self,
        model: keras.Layer,
        rows: Rows,
        known: Tables = None,
        *,
        filtered: bool | None = None,
        side: str | Sequence[str] = "both",
        candidates: Sequence[Term] | None = None,
        unknown: Literal["error", "drop"] = "error",
    ) -> None:
        layer = layer_of(model)
        compiled, drop = layer.executable().program, chosen("unknown", unknown, "drop")
        goal, given = compiled.goal, as_frame(rows)
        frame = in_goal_order(goal, given)
        usable = compiled.encoded(frame, zeros=True, strict=not drop)[2]
        self.frame, self.dropped = frame[usable], int((~usable).sum()) if drop else None
        self._given, self._relation = given[usable], compiled.triple.relation
        if self.dropped:
            warnings.warn(
                f"Dropped {self.dropped} of {len(frame)} rows with unknown symbols.", stacklevel=3
            )
        if not len(self.frame):
            raise DataError("There are no rows to rank.")
        hide = compiled.declarations.hide
        if hide and (share := share_among_facts(compiled, hide, self.frame)) > _FEW_FACTS:
            warnings.warn(
                f"About {share:.0%} of these rows are among the model's facts {hide!r}. Only in "
                "training is a row hidden from itself, so their ranks measure no prediction.",
                stacklevel=3,
            )
        among = listed(candidates)
        self._symbols = symbols = Symbols(compiled, self.frame, among)
        own, prepared = symbols.rows(symbols.queries), {}
        for name, slot in _sides(compiled, side).items():
            column = goal.columns.index(slot)
            scorer = Scorer(layer, slot, among and symbols.distinct(column, among))
            answers = KnownAnswers(symbols, column, scorer.symbols)
            truth, cells = answers.places(own[column]), symbols.queries[column]
            if (truth < 0).any():
                wrong = int(cells.codes[np.argmin(truth)])
                raise cells.error(wrong, "the answer is not among the candidates.")
            prepared[name] = scorer, truth, answers
        if bool(frames_of(known)) if filtered is None else filtered:
            collectors = [answers for *_, answers in prepared.values()]
            for answers in collectors:
                answers.add(own)
            add_known(symbols, known, collectors)
        self._sides = {
            name: (scorer, truth, answers.matrix())
            for name, (scorer, truth, answers) in prepared.items()
        }

    def ranks(self) -> pd.DataFrame:
        """Each row's rank on each side. Ties get the mean of the ranks that they share."""
        return pd.DataFrame(
            {name: self._ranks(*side) for name, side in self._sides.items()}, self.frame.index
        )

    def _blocks(self, scorer: Scorer, truth: np.ndarray) -> Iterator[Block]:
        return scorer.blocks(self.frame, truth)

    def _ranks(self, scorer: Scorer, truth: np.ndarray, answers: sparse.csr_array) -> np.ndarray:
        ranks = np.ones(len(truth))
        for rows, first, scores, own in self._blocks(scorer, truth):
            assert own is not None
            ahead = [
                np.count_nonzero(row > x) + np.count_nonzero(row >= x)
                for row, x in zip(scores, own, strict=True)
            ]
            at, places = _no_rivals(answers[rows], truth[rows], first, scores.shape[1])
            values = scores[at, places]
            counted = np.bincount(at, (values > own[at]) * 1.0 + (values >= own[at]), len(own))
            ranks[rows] += (np.array(ahead) - counted) / 2
        return ranks

    def margins(self, count: int) -> np.ndarray:
        """For each side of each row, by how much its `count` best rivals outscore its answer.

        Where there are fewer rivals, the rest are minus infinity.
        """
        sides = np.full((len(self._sides), len(self.frame), count), -np.inf, np.float32)
        for best, (scorer, truth, answers) in zip(sides, self._sides.values(), strict=True):
            for rows, first, scores, own in self._blocks(scorer, truth):
                assert own is not None
                margins = np.hstack([scores - own[:, None], best[rows]])
                margins[_no_rivals(answers[rows], truth[rows], first, scores.shape[1])] = -np.inf
                best[rows] = np.partition(margins, -count, axis=1)[:, -count:]
        return sides.reshape(-1, count)

    def rows_with(self, ranks: pd.DataFrame) -> pd.DataFrame:
        """The rows as they were given, with a column for each side of `ranks`."""
        return self._given.assign(**{f"{name}_rank": ranks[name].to_numpy() for name in ranks})

    def by_value(self, ranks: pd.DataFrame, column: int | None = None) -> pd.DataFrame:
        """The metrics of `ranks` for each value of a column, by default the relation."""
        column = self._relation if column is None else column
        cells = self._symbols.queries[column]
        ids = self._symbols.ids(column % len(self._symbols.queries), cells.values)[cells.codes]
        keys = self.frame.iloc[:, column]
        names = keys.groupby(ids).transform("first").to_numpy()
        table = {key: {"rows": len(own), **_metrics(own)} for key, own in ranks.groupby(names)}
        return pd.DataFrame.from_dict(table, orient="index").rename_axis([keys.name])

    def metrics(self, ranks: pd.DataFrame | None = None) -> dict[str, float]:
        """Those of `ranks`, by default of the model as it is now."""
        metrics = _metrics(self.ranks() if ranks is None else ranks)
        return metrics if self.dropped is None else {**metrics, "dropped": self.dropped}


def _no_rivals(
    answers: sparse.csr_array, truth: np.ndarray, first: int, width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Where a block of scores has each row's own answer, and its other known ones."""
    known = answers.tocoo()
    others = known.col != truth[known.row]
    at = np.append(known.row[others], np.arange(len(truth)))
    places = np.append(known.col[others], truth) - first
    inside = (places >= 0) & (places < width)
    return at[inside], places[inside]


def _sides(program: CompiledProgram, side: str | Sequence[str]) -> dict[str, int]:
    goal, columns = program.goal, program.goal.columns
    if not columns:
        raise DataError(f"The goal {goal.text} has no column to rank.")
    triple = program.triple
    head, tail = columns[triple.subject], columns[triple.object]
    if side == "both":
        if labels := goal.slots("label"):
            return {"tail": labels[-1]}
        return {"tail": tail} if head == tail else {"head": head, "tail": tail}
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
        metrics[f"{prefix}mrr"] = float((1 / array).mean())
        metrics[f"{prefix}mean_rank"] = float(array.mean())
        metrics |= {f"{prefix}hits@{k}": float((array <= k).mean()) for k in HITS}
    return metrics


def evaluate(
    model: keras.Layer, rows: Rows, known: Tables = None, **options: Unpack[RankingOptions]
) -> dict[str, float]:
    """Ranks each row's subject and object among all candidates.

    Args:
        model: A model of one `TPrismLayer`, or the layer.
        rows: A DataFrame of true goals.
        known: Other true goals, as a DataFrame, `tp.iter_triples(path)` or a list of them. These
            and `rows` are not counted as rivals.
        filtered: False gives raw ranks. By default, True if `known` is given.
        side: `"both"`, `"head"`, `"tail"`, a goal variable, or a list of them. A goal with a label
            argument is ranked on that alone.
        candidates: The symbols to rank among, in place of all. An argument that the program
            inspects has no "all", so it needs them.
        unknown: `"drop"` leaves out rows with an unknown symbol, and counts them as `"dropped"`.

    Returns:
        `mrr`, `mean_rank`, `hits@1`, `hits@3` and `hits@10` over all the sides, and the same for
        each side, as `head_mrr`, `tail_mrr` and so on.
    """
    return Ranking(model, rows, known, **options).metrics()


def evaluate_by_relation(
    model: keras.Layer,
    rows: Rows,
    known: Tables = None,
    *,
    column: int = 1,
    **options: Unpack[RankingOptions],
) -> pd.DataFrame:
    """`evaluate` for each value of the goal's `column`, with its number of rows."""
    ranking = Ranking(model, rows, known, **options)
    return ranking.by_value(ranking.ranks(), column)


def ranks(
    model: keras.Layer, rows: Rows, known: Tables = None, **options: Unpack[RankingOptions]
) -> pd.DataFrame:
    """The rows with the ranks behind `evaluate`, whose arguments it takes.

    Returns:
        The rows with their index, and `head_rank` and `tail_rank`, or a column for each `side`.
        Tied candidates share their mean rank.

    Example:

    ```python
    tp.ranks(model, test, known=[train, valid]).nlargest(10, "tail_rank")
    ```
    """
    ranking = Ranking(model, rows, known, **options)
    return ranking.rows_with(ranking.ranks())
