"""The best proofs of a goal.

A proof chooses one ground clause for each goal, and one entry of each subgoal's value. What the
tensor atoms of a clause multiply to comes from the runtime; the choices are made here, in NumPy.
First each entry gets the highest and lowest value of its proofs. Those bounds are exact, so a
best-first search then meets the proofs in order and wastes no step.
"""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from keras_tprism.equations.form import Equations
from keras_tprism.errors import require_count
from keras_tprism.inspection.bounds import Bounds, Choice, Entry, Span, choices_of
from keras_tprism.inspection.text import ground_body, with_variables
from keras_tprism.inspection.variables import in_conjunction
from keras_tprism.logic.terms import Term, readable
from keras_tprism.runtime.executable import Executable

_SHOWN_STEPS = 40


@dataclass(frozen=True)
class ProofStep:
    """One ground clause of a proof.

    Attributes:
        goal: What it proves.
        entry: Which entry of that goal's value, by index: a symbol or a position.
        body: The clause's ground goals.
        factor: What it contributes, apart from its subgoals.
        depth: How far below the first goal it is.
        line: The clause's line in its file.
    """

    goal: str
    entry: dict[str, Term]
    body: tuple[str, ...]
    factor: float
    depth: int
    line: int


@dataclass(frozen=True, repr=False)
class Proof:
    """`steps` are in the order of a Prolog trace. `log_value`, the logarithm of the size of
    `value`, does not underflow."""

    value: float
    log_value: float
    steps: tuple[ProofStep, ...]

    @property
    def goals(self) -> list[str]:
        """Every ground goal in the clauses' bodies: facts, choices, tensor atoms and subgoals."""
        return [goal for step in self.steps for goal in step.body]

    def __repr__(self) -> str:
        lines = [f"value {self.value:.6g}" if self.value else f"log value {self.log_value:.6g}"]
        for step in self.steps[:_SHOWN_STEPS]:
            entry = (
                "[" + ",".join(f"{i}={x}" for i, x in step.entry.items()) + "]"
                if step.entry
                else ""
            )
            body = f" :- {in_conjunction(step.body)}" if step.body else ""
            lines.append(
                f"{'  ' * min(step.depth + 1, 12)}{step.goal}{entry}{body}.  % {step.factor:.4g}"
            )
        if len(self.steps) > _SHOWN_STEPS:
            lines.append(f"  and {len(self.steps) - _SHOWN_STEPS:,} more steps")
        return "\n".join(lines)


class Proofs(list[Proof]):
    """Proofs, the best first."""

    def __repr__(self) -> str:
        return "\n".join(f"{n}. {proof!r}" for n, proof in enumerate(self, 1)) or "no proof"


def best_proofs(
    executable: Executable, goal: str, inputs: Mapping[str, ArrayLike], top: int
) -> Proofs:
    require_count("top", top)
    batch = executable.ground(goal, inputs, labels=True)
    equations = batch.equations
    if equations.root_kind is None:
        return Proofs()
    bounds = Bounds(equations, choices_of(batch), batch.limits)
    return Proofs(itertools.islice(_search(equations, bounds), top))


class _Todo(NamedTuple):
    """An entry to prove, at the head of a linked list. `bounds` are those of the whole list."""

    node: int
    entry: Entry
    depth: int
    bounds: Span[float]
    rest: _Todo | None


class _Done(NamedTuple):
    """How an entry was proved, at the head of a linked list of the earlier steps."""

    todo: _Todo
    choice: Choice
    factor: float
    before: _Done | None


class _State(NamedTuple):
    """A part of a proof, with its product so far. The one that can end best sorts first."""

    rank: tuple[int, float]
    serial: int
    value: Span[float]
    todo: _Todo | None
    done: _Done | None


def _search(equations: Equations, bounds: Bounds) -> Iterator[Proof]:
    root, serials = int(equations.roots[0]), itertools.count()

    def push(rest: _Todo | None, node: int, entry: Entry, depth: int) -> _Todo:
        whole = bounds.at(node, entry) * (rest.bounds if rest else Span.ONE)
        return _Todo(node, entry, depth, whole, rest)

    def successors(state: _State, todo: _Todo) -> Iterator[tuple[int, _State]]:
        """Each way to prove the next entry, after the age of its youngest subgoal."""
        for choice, factor, below in bounds.options(todo.node, todo.entry):
            rest = todo.rest
            for child, entry in reversed(below):
                rest = push(rest, child, entry, todo.depth + 1)
            value = state.value * Span.of(factor)
            rank = (value * rest.bounds if rest else value).rank
            age = max((bounds.age(*pair) for pair in below), default=0)
            done = _Done(todo, choice, factor, state.done)
            yield age, _State(rank, next(serials), value, rest, done)

    starts = (push(None, root, entry, 0) for entry in bounds.entries(root))
    queue = [_State(todo.bounds.rank, next(serials), Span.ONE, todo, None) for todo in starts]
    heapq.heapify(queue)
    while queue:
        state = heapq.heappop(queue)
        while state.todo is not None:
            options = list(successors(state, state.todo))
            # Among equals, the oldest: that one does not lead back round a cycle.
            sign, size = min(x.rank for _, x in options)
            *_, state = min(
                (age, x.serial, x)
                for age, x in options
                if x.rank[0] == sign and x.rank[1] - size < 1e-9
            )
            for _, other in options:
                if other is not state:
                    heapq.heappush(queue, other)
        yield _proof(equations, state.value, state.done)


def _proof(equations: Equations, value: Span[float], done: _Done | None) -> Proof:
    found = []
    while done is not None:
        found.append(_step(equations, done))
        done = done.before
    logarithm = math.log(abs(value.high)) + value.scale
    with np.errstate(over="ignore"):
        return Proof(
            math.copysign(np.exp(logarithm), value.high), logarithm, tuple(reversed(found))
        )


def _step(equations: Equations, done: _Done) -> ProofStep:
    (node, entry, depth, _, _), choice, factor, _ = done
    graph, kind = equations.graph, equations.kinds[equations.node_kinds[node]]
    named = {}
    for index, axis, position in zip(kind.indices, kind.axes, entry, strict=True):
        symbols = getattr(equations.layout.vocabularies.get(axis), "symbols", None) or ()
        named[index] = readable(symbols[position]) if position < len(symbols) else position
    variables = equations.goal.variables
    body = ground_body(graph, choice.instance, variables)
    line = graph.rules[graph.rule_ids[choice.instance]].clause.line
    return ProofStep(
        with_variables(graph.labels[node], variables), named, body, factor, depth, line
    )
