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
from typing import Any

import numpy as np

from keras_tprism.equations.form import Equations
from keras_tprism.inspection.bounds import Bounds, Choice, Span, choices_of
from keras_tprism.inspection.text import with_variables
from keras_tprism.logic.terms import readable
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
    entry: dict[str, Any]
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
            body = f" :- {', '.join(step.body)}" if step.body else ""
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


def best_proofs(executable: Executable, goal: str, inputs: Mapping[str, Any], top: int) -> Proofs:
    if top < 1:
        raise ValueError(f"top must be a positive integer. Received: {top!r}")
    batch = executable.ground(goal, inputs, labels=True)
    equations = batch.equations
    if equations.root_kind is None:
        return Proofs()
    bounds = Bounds(equations, choices_of(batch), batch.limits)
    return Proofs(itertools.islice(_search(equations, bounds), top))


def _search(equations: Equations, bounds: Bounds) -> Iterator[Proof]:
    """A state is the product so far, the entries still to prove, and the steps taken. The last
    two are linked lists, and each entry to prove carries the bounds of all that follow it."""
    root, order, queue = int(equations.roots[0]), itertools.count(), []

    def push(todo: Any, node: int, entry: tuple[int, ...], depth: int) -> tuple:
        return node, entry, depth, bounds.at(node, entry) * (todo[3] if todo else Span.ONE), todo

    for entry in bounds.entries(root):
        todo = push(None, root, entry, 0)
        queue.append((todo[3].rank, next(order), Span.ONE, todo, None))
    heapq.heapify(queue)
    while queue:
        _, _, value, todo, steps = heapq.heappop(queue)
        while todo is not None:
            node, entry, depth, _, rest = todo
            options: list[tuple[int, Any]] = []
            for choice, factor, below in bounds.options(node, entry):
                after = rest
                for child, its_entry in reversed(below):
                    after = push(after, child, its_entry, depth + 1)
                taken = value * Span.of(factor)
                rank = (taken * after[3] if after else taken).rank
                age = max((bounds.age(*pair) for pair in below), default=0)
                step = ((node, entry, choice, factor, depth), steps)
                options.append((age, (rank, next(order), taken, after, step)))
            # Among equals, the oldest: that one does not lead back round a cycle.
            best = min(state[0] for _, state in options)
            equals = [x for x in options if x[1][0][0] == best[0] and x[1][0][1] - best[1] < 1e-9]
            chosen = min(equals, key=lambda option: (option[0], option[1][1]))[1]
            for _, state in options:
                if state is not chosen:
                    heapq.heappush(queue, state)
            _, _, value, todo, steps = chosen
        yield _proof(equations, value, steps)


def _proof(equations: Equations, value: Span, steps: Any) -> Proof:
    found = []
    while steps is not None:
        step, steps = steps
        found.append(_step(equations, *step))
    logarithm = math.log(abs(value.high)) + value.scale
    with np.errstate(over="ignore"):
        return Proof(
            math.copysign(np.exp(logarithm), value.high), logarithm, tuple(reversed(found))
        )


def _step(
    equations: Equations,
    node: int,
    entry: tuple[int, ...],
    choice: Choice,
    factor: float,
    depth: int,
) -> ProofStep:
    graph, kind = equations.graph, equations.kinds[equations.node_kinds[node]]
    named = {}
    for index, axis, position in zip(kind.indices, kind.axes, entry, strict=True):
        symbols = getattr(equations.layout.vocabularies.get(axis), "symbols", None) or ()
        named[index] = readable(symbols[position]) if position < len(symbols) else position
    variables = equations.goal.variables
    body = tuple(with_variables(text, variables) for text in graph.bodies[choice.instance])
    line = graph.rules[graph.rule_ids[choice.instance]].clause.line
    return ProofStep(
        with_variables(graph.labels[node], variables), named, body, factor, depth, line
    )
