"""Combines the instances that share a head, and so answers a demand."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace

from keras import ops

from keras_tprism.equations.join_graph import JoinBody, Variable, is_total
from keras_tprism.runtime import reductions
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import xp
from keras_tprism.runtime.joined.bindings import Bindings, Context
from keras_tprism.runtime.joined.demands import Answers, Columns, Demand, Scheduler, Task, together
from keras_tprism.runtime.joined.instances import Instances
from keras_tprism.runtime.joined.tables import MOST_ROWS, Column, Table, Union
from keras_tprism.runtime.operands import as_size, stacked
from keras_tprism.runtime.operators import dropout_rate
from keras_tprism.runtime.products import Products
from keras_tprism.runtime.semirings import REAL

Segments = Sequence[Array | None]  # By body, each instance's head. None if they are the heads.


class Heads:
    """The relations of one batch."""

    def __init__(self, context: Context, products: Products) -> None:
        self._context, self._products = context, products
        self._scheduler = Scheduler()

    def run(self, tasks: Sequence[Task[Bindings]]) -> list[Bindings]:
        """Joins some bodies, and computes all that they ask for."""
        return self._scheduler.run(together(tasks), self._solve)

    def _solve(self, demand: Demand) -> Task[Answers]:
        node = demand.node
        joined = yield from together([self._bindings(body, demand) for body in node.bodies])
        opened = [p for p in node.parameters if p not in demand.bound]
        table, columns, segments = _heads_of(demand, joined, opened)
        leading = bool(opened) and _is_distinct(joined[0], demand, opened)
        values = self.combined(joined, segments, table, table.size, True, leading)
        proved = None
        certain = any(map(is_total, node.bodies)) or any(rows is None for rows in segments)
        if not opened and not certain:
            every = xp.concat(segments)
            proved = xp.placed(every, every, table.size) >= 0
        return self._with_earlier_noise(Answers(demand, table, columns, values, proved))

    def _bindings(self, body: JoinBody, demand: Demand) -> Task[Bindings]:
        bindings = Bindings(
            self._context, body, demand.ring, demand.table, demand.bound, demand.learns
        )
        yield from bindings.evaluate((yield from bindings.join()))
        return bindings

    def combined(
        self,
        joined: Sequence[Bindings],
        segments: Segments,
        heads: Table | None,
        count: Array,
        penalised: bool,
        leading: bool = False,
    ) -> Array:
        """The values of `count` heads, which are the rows of `heads` if that is given.

        Args:
            leading: Whether the first body's instances are the first heads, in order.
        """
        shares, sums = _attention(joined, segments, count), []
        for group in _groups(joined):
            parts = [Instances(joined[n], self._products, shares[n], penalised) for n in group]
            first, places = joined[group[0]], [segments[n] for n in group]
            if leading and group == [0] and places[0] is not None:
                sums.append(_leading_sum(first, parts[0].values(None), places, count))
            elif len(group) == 1 and places[0] is not None:
                total = _aggregated(first, [parts[0].values(heads)], places, count)
                sums.append(total if heads is None else parts[0].finish(total, heads))
            else:
                sums.append(_aggregated(first, [x.values(None) for x in parts], places, count))
        return sum(sums[1:], sums[0])

    def _with_earlier_noise(self, answers: Answers) -> Answers:
        """A dropout mask belongs to a ground goal, so one that is met again keeps its value."""
        demand, table = answers.demand, answers.table
        operators = (x for body in demand.node.bodies for x in body.product.rule.operators)
        if not self._context.batch.training or not any(map(dropout_rate, operators)):
            return answers
        for earlier in self._scheduler.earlier(demand):
            columns, size = answers.columns, earlier.table.size
            sides = [[x.table.ids(x.columns[p]) for p in columns] for x in (earlier, answers)]
            bounds = [column.bound for column in columns.values()]
            rows = Union([earlier.table, table], sides, bounds).places[1]
            rows = xp.where(rows < size, rows, size + xp.arange(table.size))
            answers = replace(
                answers, values=xp.take(stacked([earlier.values, answers.values]), rows)
            )
        return answers


def _groups(joined: Sequence[Bindings]) -> list[list[int]]:
    """The bodies that are aggregated together. Outside the real semiring, that is all of them."""
    if joined[0].ring is not REAL:
        return [list(range(len(joined)))]
    groups: defaultdict[Hashable, list[int]] = defaultdict(list)
    for n, bindings in enumerate(joined):
        rule = bindings.body.product.rule
        groups[-1 - n if rule.aggregate == "sum" else rule.site].append(n)
    return list(groups.values())


def _aggregated(first: Bindings, arrays: Sequence[Array], places: Segments, count: Array) -> Array:
    """By head, the aggregate of a group's instances. `first` is the group's first body."""
    ring, name = first.ring, first.body.product.rule.aggregate
    if len(arrays) == 1 and places[0] is None and name != "std":  # Each is a head of its own.
        return ring.add(arrays) if ring.tail else arrays[0]
    rows = xp.concat([_rows(x, count) for x in places])
    if ring is not REAL:
        return ring.segment(stacked(arrays), rows, count)
    if isinstance(arrays[0], reductions.Weighted):
        return arrays[0].aggregated(name, rows, count)
    return reductions.aggregated(name, stacked(arrays), rows, count)


def _leading_sum(body: Bindings, values: Array, places: Segments, count: Array) -> Array:
    """Like `_aggregated`, where the instances are the first heads. A plain sum only adds zeros."""
    if body.ring is not REAL or body.body.product.rule.aggregate != "sum":
        return _aggregated(body, [values], places, count)
    spare = [[0, as_size(count - body.table.size)]]
    return ops.pad(values, spare + [[0, 0]] * (len(values.shape) - 1))


def _rows(segments: Array | None, count: Array) -> Array:
    return xp.arange(count) if segments is None else segments


def _is_distinct(bindings: Bindings, demand: Demand, opened: Sequence[Variable]) -> bool:
    """Whether no two instances of a body share a head."""
    return bindings.table.key <= demand.table.columns().union(bindings.columns[p] for p in opened)


def _heads_of(
    demand: Demand, joined: Sequence[Bindings], opened: Sequence[Variable]
) -> tuple[Table, Columns, Segments]:
    """A table of the goals, its columns, and where each body's instances go."""
    asked, tables = demand.table, [bindings.table for bindings in joined]
    if not opened:
        return asked, demand.bound, [None if x is asked else x.rows_in(asked) for x in tables]
    found = {p: joined[0].columns[p] for p in opened}
    same = all(x.table is tables[0] and found.items() <= x.columns.items() for x in joined)
    if same and _is_distinct(joined[0], demand, opened):
        return tables[0], {**demand.bound, **found}, [None] * len(joined)
    sides = [[x.table.rows_in(asked), *map(x.ids, opened)] for x in joined]
    columns = {p: Column(column.bound) for p, column in found.items()}
    bounds = [MOST_ROWS, *(column.bound for column in columns.values())]
    union = Union(tables, sides, bounds)
    rows, *ids = union.columns()
    keys = ([*asked.key, *(x.columns[p] for p in opened)] for x in joined)
    estimate = sum(map(Table.estimate_of, tables, keys))
    own = dict(zip(columns.values(), ids, strict=True))
    table = Table(union.size, estimate, asked.key.union(own), own, {asked: rows})
    return table, {**demand.bound, **columns}, union.places


def _attention(
    joined: Sequence[Bindings], segments: Segments, count: Array
) -> list[dict[int, Array]]:
    """By body and factor, each instance's share of the attention of its head."""
    rivals = defaultdict(list)
    for n, bindings in enumerate(joined):
        for call in bindings.body.calls:
            if call.atom.use == "attention":
                rivals[call.atom.site].append((n, call.factor))
    shares: list[dict[int, Array]] = [{} for _ in joined]
    for members in rivals.values():
        logits = stacked([joined[n].found[f].at(joined[n].table) for n, f in members])
        rows = xp.concat([_rows(segments[n], count) for n, _ in members])
        softmax = reductions.softmax(logits, rows, count)
        parts = xp.split(softmax, [joined[n].table.size for n, _ in members])
        for (n, factor), part in zip(members, parts, strict=True):
            shares[n][factor] = part
    return shares
