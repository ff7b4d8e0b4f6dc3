"""The answers of a goal with variables: all of them with their values, or random draws."""

from __future__ import annotations

import itertools
import math
import random
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from keras import ops
from numpy.typing import ArrayLike
from scipy.special import softmax

from keras_tprism.errors import DataError, ProgramError
from keras_tprism.layer import queries
from keras_tprism.layer.state import LayerState
from keras_tprism.layer.weights import as_shares
from keras_tprism.logic import terms
from keras_tprism.logic.graph import EMPTY, Ints
from keras_tprism.logic.terms import Term
from keras_tprism.program.questions import Question, column, impossible
from keras_tprism.prolog import Draws
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.executable import Executable
from keras_tprism.runtime.overlap import warn_of_overlap
from keras_tprism.runtime.semirings import LOG, REAL, Real
from keras_tprism.runtime.summed import row_entries, vector_sizes

_BLOCK_ROWS, _BLOCK_ENTRIES = 2**14, 2**24
_SAFE = (1e-30, 1e30)  # Outside this range, sums are made again in the log semiring.
_FEWEST_DRAWS = 100  # The sampler learns from its runs how many proofs one can have.


@dataclass(frozen=True)
class _Answers:
    """A question, and the weights and dense inputs with which its answers are valued."""

    question: Question
    executable: Executable
    inputs: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, state: LayerState, text: str, inputs: Mapping[str, ArrayLike]) -> _Answers:
        queries.prepare_for(state, text, inputs, any_answer=True)
        executable = state.executable()
        executable = replace(executable, dtype=xp.widest(executable.dtype))
        question = Question.of(executable.program, text, {x: np.shape(inputs[x]) for x in inputs})
        goal = question.equations.goal
        _require_dense(text, inputs, [goal.variables[slot] for slot in goal.slots("dense")])
        arrays = {name: np.asarray(x, executable.dtype) for name, x in inputs.items()}
        return cls(question, executable, arrays)

    def extended(self, ids: Ints, shape: tuple[int, ...]) -> Ints:
        """Each row of ids, followed by each combination of ids for the next columns."""
        count, limit = math.prod(shape), self.executable.program.source.limits.graph_size
        if len(ids) * count > limit:
            raise ProgramError(
                f"{self.question.text} has {len(ids) * count:.3g} answers, which passes the limit "
                f"graph_size={limit}. Bind some variables, or sum over them with _."
            )
        more = np.stack(np.unravel_index(np.arange(count), shape), axis=1)
        return np.hstack([np.repeat(ids, count, axis=0), np.tile(more, (len(ids), 1))])

    def values(self, ids: Ints, ring: Real) -> np.ndarray:
        """Of answers whose first columns are given. The other lookups are summed over."""
        question, goal = self.question, self.question.equations.goal
        given = dict(zip(question.lookups, ids.T[1:], strict=False))
        summed = tuple(slot for slot in goal.slots("lookup") if slot not in given)
        given |= {slot: np.full(len(ids), EMPTY) for slot in summed}
        given |= dict.fromkeys(goal.slots("structural"), ids[:, 0])
        equations = replace(question.equations, goal=replace(goal, summed=summed))
        running = self.executable.running(replace(self.executable.program, equations=equations))
        repeats = math.prod(map(question.count, set(summed) - set(vector_sizes(equations))))
        size = len(ids)
        if goal.slots("lookup", "dense"):  # Or else the rows share all their work.
            size = min(_BLOCK_ROWS, _BLOCK_ENTRIES // (repeats * row_entries(equations)) + 1)
        parts = []
        for start in range(0, len(ids), size):
            rows = min(size, len(ids) - start)
            own = {n: ops.convert_to_tensor(x[start:][:rows], "int32") for n, x in given.items()}
            arrays = {n: self.inputs[goal.variables[n]][None] for n in goal.slots("dense")}
            inputs = {n: ops.convert_to_tensor(x.repeat(rows, 0)) for n, x in arrays.items()}
            batch = replace(running.batch(rows, own, inputs), ranged=ring is LOG)
            output = running.start(batch).output(ring)
            parts.append(ops.convert_to_numpy(output))
        return np.concatenate(parts).astype(np.float64)

    def distributions(self, ids: Ints, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The values of some answers in rows of `count`, and each one over the sum of its row."""
        values, question = self.values(ids, REAL).reshape(-1, count), self.question
        totals = values.sum(axis=1, keepdims=True)
        only_real = any(rule.construct for rule in question.equations.graph.rules)
        least, most = (0, np.inf) if only_real else _SAFE
        if ((least < abs(totals)) & (abs(totals) < most)).all():
            return values, values / totals
        with np.errstate(all="ignore"):
            logs = np.log(values) if only_real else self.values(ids, LOG).reshape(-1, count)
            values = np.exp(logs)
        if not (logs < np.inf).all():
            raise self.improper()
        if (logs == -np.inf).all():
            raise impossible(question.text, "each of its answers has the value 0")
        return values, softmax(logs, axis=1)

    def improper(self) -> DataError:
        return DataError(
            f"The values of {self.question.text} are no probabilities: some are negative, infinite "
            "or NaN. To rank scores, use tp.predict."
        )


def answers(state: LayerState, text: str, inputs: Mapping[str, ArrayLike]) -> pd.DataFrame:
    asked = _Answers.of(state, text, inputs)
    question, graph = asked.question, asked.question.equations.graph
    ids = asked.extended(np.zeros((1, 0), np.int64), question.shape)
    (values,), (shares,) = asked.distributions(ids, len(ids))

    def answer(n: int) -> str:
        cells = question.frame(ids[[n]]).to_dict("list").items()
        return " with ".join([text, *(f"{name} = {cell}" for name, (cell,) in cells)])

    warn_of_overlap(asked.executable.store, graph, values, answer)
    order = np.lexsort((-shares, -values))  # Values may have underflowed.
    if graph.joins or any(rule.construct == "top/3" for rule in graph.rules):
        order = order[shares[order] != 0]  # There, that is what a goal without a proof scores.
    return question.frame(ids[order]).assign(value=values[order], share=shares[order])


def sample(
    state: LayerState, text: str, count: int, seed: int | None, inputs: Mapping[str, ArrayLike]
) -> pd.DataFrame:
    for name, number in (("n", count), ("seed", 0 if seed is None else seed)):
        if not isinstance(number, int | np.integer) or number < 0:
            raise ValueError(f"{name} must be a whole number from 0 up. Received: {number!r}")
    rng = np.random.default_rng(random.getrandbits(64) if seed is None else seed)
    draws = _run_forward(state, text, count, rng)
    if draws is None:
        return _draw_by_value(_Answers.of(state, text, inputs), count, rng)
    _require_dense(text, inputs, [])
    if draws.unseen:
        warnings.warn(
            f"The layer has no weights for the switches {', '.join(draws.unseen[:5])}, so their "
            "outcomes were drawn with equal probability. To give it some, call layer.adapt with "
            "goals that use them.",
            stacklevel=3,
        )
    columns = {name: column(cells[:count]) for name, cells in draws.values.items()}
    return pd.DataFrame(columns, pd.RangeIndex(count))


def _require_dense(text: str, given: Iterable[str], dense: list[str]) -> None:
    for name in (x for x in given if x not in dense):
        raise DataError(
            f"{name}= is not a dense input of {text}, and no other keyword is read. Write evidence "
            "into the goal, in place of its variable.",
            value=name,
        )


def _run_forward(
    state: LayerState, text: str, count: int, rng: np.random.Generator
) -> Draws | None:
    """None if there is more to the goal's value than switches and fixed probabilities."""
    program, seed = state.compiled, int(rng.integers(2**31))
    spelled, values = program.spelled(text), program.arguments(text)
    if not len(program.equations.roots) and values is not None:
        # As `query` does, a new layer adapts to the goals that it is first asked about.
        if (draws := program.source.sample(spelled, (), _FEWEST_DRAWS, seed)) is None:
            return None
        names = list(map(terms.Var, draws.values))
        row = tuple(values[slot] for slot in program.goal.columns)
        found = (dict(zip(names, x, strict=True)) for x in zip(*draws.values.values(), strict=True))
        queries.adapt_to(state, [terms.parts(terms.substitute(row, x)) for x in found] or [row])
    state.prepare(wait=True)
    return program.source.sample(spelled, list(_switches(state)), max(count, _FEWEST_DRAWS), seed)


def _switches(state: LayerState) -> Iterator[tuple[Term, list[float]]]:
    """Each ground switch that the layer has, with its outcomes' probabilities."""
    layout = state.weights.layout
    for tensor in (x for x in layout.tensors.values() if x.outcomes is not None):
        shares = as_shares(tensor, state.weights.get(tensor, None).astype(np.float64))
        axes = tensor.axes[: tensor.keys]
        symbols = (layout.vocabularies[axis].names(layout.bounds[axis]) for axis in axes)
        variables = [x for x in terms.subterms(tensor.pattern) if isinstance(x, terms.Var)]
        for pairs in itertools.product(*map(enumerate, symbols)):
            keys = terms.parts(pairs[0][1]) if tensor.joint else [symbol for _, symbol in pairs]
            switch = terms.substitute(tensor.pattern, dict(zip(variables, keys, strict=True)))
            yield switch, shares[tuple(n for n, _ in pairs)].tolist()


def _draw_by_value(asked: _Answers, count: int, rng: np.random.Generator) -> pd.DataFrame:
    """Draws one column of the answers after another, each given those before it."""
    distinct, which = np.zeros((1, 0), np.int64), np.zeros(max(count, 1), np.int64)
    for size in asked.question.shape:
        ids = asked.extended(distinct, (size,))
        values, shares = asked.distributions(ids, size)
        if (values < 0).any():
            raise asked.improper()
        ends = shares.cumsum(axis=1)
        ends = ends / ends[:, -1:] + np.arange(len(distinct))[:, None]
        drawn = np.searchsorted(ends.ravel(), which + rng.random(len(which)), side="right")
        chosen, which = np.unique(drawn, return_inverse=True)
        distinct = ids[chosen]
    return asked.question.frame(distinct[which[:count]])
