"""Collects what the clauses ask of each predicate, so that each of its goals is computed once.

A clause is a generator: it yields demands, and is sent their answers. The highest predicate that is
asked for goes first, since by then every caller that could still ask for it has had its turn.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, TypeAlias, TypeVar

from keras_tprism.equations.join_graph import Node, Variable
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.joined.tables import Column, Table, Union
from keras_tprism.runtime.semirings import Real

Columns: TypeAlias = Mapping[Variable, Column]


@dataclass(frozen=True, eq=False)
class Demand:
    """The goals of a node whose `bound` parameters are as in some row of `table`.

    It `learns` unless the values only serve to choose the top ones, which passes no gradient.
    """

    node: Node
    ring: Real
    table: Table
    bound: Columns
    learns: bool


@dataclass(frozen=True, eq=False)
class Answers:
    """The goals that have a proof, of those asked for. `table` extends that of the demand.

    If no parameter was open, it is that very table, and `proved`, unless None, marks the goals.
    """

    demand: Demand
    table: Table
    columns: Columns
    values: Array
    proved: Array | None = None


@dataclass(frozen=True, eq=False)
class Reply:
    """Answers that include what a caller asked for.

    `rows` has a row of `answers.demand.table` for each row of `asked`, an ancestor of the caller's
    table. It is None if they are one table.
    """

    answers: Answers
    asked: Table
    bound: Columns
    rows: Array | None

    def demanded(self, table: Table) -> Array:
        """For each of the caller's rows, its row among the goals that were asked for."""
        return (
            table.rows_in(self.asked) if self.rows is None else table.spread(self.rows, self.asked)
        )


T = TypeVar("T")
Task: TypeAlias = Generator[Sequence[Demand], list[Reply], T]
Solve: TypeAlias = Callable[[Demand], Task[Answers]]


def together(tasks: Sequence[Task[T]]) -> Task[list[T]]:
    """Runs tasks side by side."""
    return (yield _Fork(tasks))  # type: ignore[misc, return-value]


@dataclass(frozen=True)
class _Fork:
    tasks: Sequence[Task[object]]


@dataclass(eq=False)
class _Waiting(Generic[T]):
    """A task, and what it waits for. `finish` takes its result."""

    task: Task[T]
    finish: Callable[[T], None]
    replies: list[object] = field(default_factory=list)
    missing: int = 0


Asked: TypeAlias = tuple[Demand, Callable[[Reply], None]]


class Scheduler:
    """Remembers each answer for the rest of the batch."""

    def __init__(self) -> None:
        self._ready: list[tuple[_Waiting, list[object] | None]] = []
        self._asked: list[Asked] = []
        self._running: set[Node] = set()
        self._known: defaultdict[tuple[Node, Real], list[Reply]] = defaultdict(list)

    def run(self, task: Task[T], solve: Solve) -> T:
        results: list[T] = []
        self._ready.append((_Waiting(task, results.append), None))
        while not results:
            if self._ready:
                self._advance(*self._ready.pop(0))
            elif not self._answer_known():
                self._start_highest(solve)
        return results[0]

    def earlier(self, demand: Demand) -> list[Answers]:
        """What has been computed of a node so far."""
        known = self._known[demand.node, demand.ring]
        return list(dict.fromkeys(reply.answers for reply in known))

    def _advance(self, waiting: _Waiting, sent: list[object] | None) -> None:
        try:
            wanted: _Fork | Sequence[Demand] = waiting.task.send(sent)  # type: ignore[arg-type]
        except StopIteration as stop:
            waiting.finish(stop.value)
            return
        parts: Sequence[Task[object] | Demand] = (
            wanted.tasks if isinstance(wanted, _Fork) else wanted
        )
        waiting.replies, waiting.missing = [None] * len(parts), len(parts)
        if not parts:
            self._ready.append((waiting, []))
        for n, part in enumerate(parts):
            if isinstance(part, Demand):
                self._asked.append((part, self._filler(waiting, n)))
            else:
                self._ready.append((_Waiting(part, self._filler(waiting, n)), None))

    def _filler(self, waiting: _Waiting, position: int) -> Callable[[object], None]:
        def fill(result: object) -> None:
            waiting.replies[position] = result
            waiting.missing -= 1
            if not waiting.missing:
                self._ready.append((waiting, waiting.replies))

        return fill

    def _answer_known(self) -> bool:
        """Serves the demands that lie within earlier ones, and says if there were any."""
        asked, self._asked = self._asked, []
        for demand, deliver in asked:
            ancestors = demand.table.ancestors()
            for reply in self._known[demand.node, demand.ring]:
                if reply.asked in ancestors and _serves(reply, demand):
                    deliver(reply)
                    break
            else:
                self._asked.append((demand, deliver))
        return len(self._asked) < len(asked)

    def _start_highest(self, solve: Solve) -> None:
        free = [demand for demand, _ in self._asked if demand.node not in self._running]
        first = max(free, key=lambda demand: (demand.node.level, -len(demand.bound)))
        alike = [x for x, _ in self._asked if _pattern(x) == _pattern(first)]
        merged, replies = _merged(alike)

        def finish(answers: Answers) -> None:
            self._running.remove(first.node)
            self._known[first.node, first.ring] += [reply(answers) for reply in replies]

        self._running.add(first.node)
        self._ready.append((_Waiting(solve(merged), finish), None))


def _serves(reply: Reply, demand: Demand) -> bool:
    """Scores that were computed for all rivals are computed again for the few that a top keeps.
    That costs far less than a gradient that passes through all of them."""
    wasteful = demand.learns and not reply.answers.demand.learns and demand.node.repeatable
    narrower = len(demand.bound) > len(reply.bound)
    return reply.bound.items() <= demand.bound.items() and not (wasteful and narrower)


def _pattern(demand: Demand) -> tuple[Node, Real, frozenset[Variable]]:
    return demand.node, demand.ring, frozenset(demand.bound)


def _merged(demands: Sequence[Demand]) -> tuple[Demand, list[Callable[[Answers], Reply]]]:
    """One demand for the distinct goals of several, and how each is to read its answers."""
    parts, learns = list[Demand](), any(demand.learns for demand in demands)
    for demand in demands:
        ancestors = demand.table.ancestors()
        if not any(part.table in ancestors and part.bound == demand.bound for part in parts):
            table = demand.table.projected(demand.bound.values())
            parts.append(replace(demand, table=table, learns=learns))

    def reply(part: Demand, rows: Array | None) -> Callable[[Answers], Reply]:
        return lambda answers: Reply(answers, part.table, part.bound, rows)

    if len(parts) == 1:
        return parts[0], [reply(parts[0], None)]
    bound = {variable: Column(column.bound) for variable, column in parts[0].bound.items()}
    sides = [[part.table.ids(part.bound[variable]) for variable in bound] for part in parts]
    union = Union([part.table for part in parts], sides, [x.bound for x in bound.values()])
    own = dict(zip(bound.values(), union.columns(), strict=True))
    table = Table(union.size, max(part.table.estimate for part in parts), own, own, {})
    merged = replace(parts[0], table=table, bound=bound)
    return merged, [reply(merged, None), *map(reply, parts, union.places)]
