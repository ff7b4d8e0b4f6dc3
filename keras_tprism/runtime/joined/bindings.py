"""Joins the conditions of one body, which gives a table with a row for each of its instances."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import and_

from keras_tprism.equations.form import variable_axis
from keras_tprism.equations.join_graph import Call, JoinBody, Lookup, Variable
from keras_tprism.equations.join_order import ANSWERS, JoinOrder
from keras_tprism.errors import JoinTooLarge
from keras_tprism.logic.graph import parameter
from keras_tprism.runtime import reductions
from keras_tprism.runtime.arrays import Array
from keras_tprism.runtime.backend import joining, xp
from keras_tprism.runtime.batch import Batch
from keras_tprism.runtime.joined.demands import Answers, Columns, Demand, Reply, Task
from keras_tprism.runtime.joined.facts import Relation
from keras_tprism.runtime.joined.tables import MOST_ROWS, Column, Table, Union, pairs
from keras_tprism.runtime.semirings import REAL, Real

BATCH_ROW: Variable = parameter(0)  # Goals that read a dense input or hidden facts differ by row.
_LEAST_WIDTH = 8  # A binding's own ids take the room of so many entries.


@dataclass(frozen=True, eq=False)
class Context:
    """What all the bodies of one batch share. `hidden` has facts' numbers, for each row."""

    batch: Batch
    order: JoinOrder
    relations: Mapping[str, Relation]
    hidden: Mapping[str, list[Array]]


@dataclass(frozen=True, eq=False)
class Found:
    """A subgoal's values. Each row of `home` has the value at its entry of `rows`, or its own."""

    values: Array
    home: Table
    rows: Array | None = None

    def at(self, table: Table) -> Array:
        if self.rows is None:
            return table.spread(self.values, self.home)
        return joining.repeated(self.values, table.spread(self.rows, self.home))


class Bindings:
    """Attributes:
    table: The instances so far.
    columns: The column of each variable that is bound.
    found: By factor, the values of the subgoals.
    """

    def __init__(
        self,
        context: Context,
        body: JoinBody,
        ring: Real,
        table: Table,
        bound: Columns,
        learns: bool,
    ) -> None:
        self.context, self.body, self.ring = context, body, ring
        self.table, self.columns = table, dict(bound)
        self._learns = learns
        self.found: dict[int, Found] = {}

    def ids(self, variable: Variable) -> Array:
        return self.table.ids(self.columns[variable])

    def join(self) -> Task[list[Call]]:
        """Binds every variable. Returns the subgoals that are left to `evaluate`."""
        bound = frozenset(self.columns).intersection(self.body.variables)
        order, left = self.context.order.of(self.body, bound), []
        assert order is not None
        if (log := self.context.batch.joins) is not None:
            log.append((self.body.product, order))
        for condition in order:
            complete = self.columns.keys() >= set(condition.variables.values())
            if isinstance(condition, Lookup):
                (self._fact if condition.kind == "fact" else self._test)(condition)
            elif complete and condition.atom.use in ("factor", "attention"):
                left.append(condition)
            else:
                yield from self.evaluate([condition])
        return left

    def evaluate(self, calls: Sequence[Call]) -> Task[None]:
        replies = yield [self._demand(call) for call in calls]
        for call, reply in zip(calls, replies, strict=True):
            if call.atom.use == "top":
                reply = replace(reply, answers=self._best(call, reply.answers))
            self._take(call, reply)

    def keep(self, mask: Array) -> None:
        self.table = self.table.subset(xp.nonzero(mask))

    def expand(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """`xp.spans`, unless its result would pass the limit."""
        batch, product = self.context.batch, self.body.product
        sizes, limit = batch.equations.layout.sizes, batch.limits.join_size
        shapes = [factor.indices for factor in product.factors if factor.kind == "subgoal"]
        widths = (
            math.prod(sizes.get(product.axes[i], 1) for i in x) for x in (*shapes, product.free)
        )
        most, clause = min(limit // max(_LEAST_WIDTH, *widths), MOST_ROWS - 1), product.rule.clause
        fits = xp.total(ends - starts) <= most
        error = JoinTooLarge(
            f"{clause.file}, line {clause.line}: the joins of {clause.head} give over {most:,} "
            f"instances in one batch, which passes the limit join_size={limit}. Keep only the best "
            "with top/3, use a smaller batch, or pass limits=tp.Limits(join_size=...)."
        )
        xp.require(fits, error)
        return xp.spans(starts, xp.where(fits, ends, starts))  # A traced step may run on a little.

    def column_for(self, variable: Variable) -> Column:
        bounds = self.context.batch.equations.layout.bounds
        return Column(
            max(bounds.get(variable_axis(self.body.product.rule, variable), MOST_ROWS), 1)
        )

    def _test(self, test: Lookup) -> None:
        variables = list(test.variables.values())
        sides = [self.ids(v) for v in variables if v in self.columns] + [*test.constants.values()]
        if len(sides) == 2:
            self.keep(sides[0] == sides[1] if test.kind == "same" else sides[0] != sides[1])
        elif test.constants:
            column = self.columns[variables[0]] = self.column_for(variables[0])
            rows = xp.arange(self.table.size)
            self.table = self.table.extended(rows, {column: rows * 0 + sides[0]}, 1)
        else:
            column = next(self.columns[v] for v in variables if v in self.columns)
            self.columns.update(dict.fromkeys(variables, column))

    def _fact(self, fact: Lookup) -> None:
        ids = {at: self.ids(v) for at, v in fact.variables.items() if v in self.columns}
        new = {v: at for at, v in reversed(list(fact.variables.items())) if at not in ids}
        repeats = [(at, new[v]) for at, v in fact.variables.items() if new.get(v, at) != at]
        index = self.context.relations[fact.relation].index(list(ids), fact.constants, repeats)
        rows, places = self.expand(*index.ranges(ids, self.table.size))
        tests = [
            xp.take(index.columns[at], places) == xp.take(ids[at], rows)
            for at in ids
            if at not in index.keys
        ]
        if hidden := self.context.hidden.get(fact.relation):
            numbers = xp.take(index.numbers, places)
            tests += [numbers != xp.take(xp.take(own, self.ids(BATCH_ROW)), rows) for own in hidden]
        if tests:
            kept = xp.nonzero(reduce(and_, tests))
            rows, places = xp.take(rows, kept), xp.take(places, kept)
        self.columns.update({v: Column(index.bounds[at]) for v, at in new.items()})
        own = {self.columns[v]: xp.take(index.columns[at], places) for v, at in new.items()}
        self.table = self.table.extended(rows, own, self.context.order.fan_out(fact, ids))

    def _demand(self, call: Call) -> Demand:
        node = call.node
        passed = ((p, v) for p, v in call.variables.items() if p not in call.rivals)
        bound = {p: self.columns[v] for p, v in passed if v in self.columns}
        if node.reads_inputs or not node.relations.isdisjoint(self.context.hidden):
            bound[BATCH_ROW] = self.columns[BATCH_ROW]
        below = self.context.batch.ring_below(self.body.product, self.ring)
        learns = self._learns and call.atom.use != "top"
        return Demand(node, below if call.atom.use == "factor" else REAL, self.table, bound, learns)

    def _best(self, call: Call, answers: Answers) -> Answers:
        """The highest answers for each binding of the other variables. They lose their values."""
        table, columns = answers.table, answers.columns
        first = {v: p for p, v in reversed(list(call.variables.items()))}
        for p, variable in call.variables.items():
            if p != first[variable]:
                equal = table.ids(columns[p]) == table.ids(columns[first[variable]])
                table = table.subset(xp.nonzero(equal))
        others = [column for p, column in columns.items() if p not in call.rivals]
        groups, keep = table.projected(others), call.atom.keep[not self.context.batch.training]
        scores = table.spread(answers.values, answers.table)
        ties = table.ids(columns[min(call.rivals)])
        rows = reductions.best(scores, table.rows_in(groups), ties, groups.size, keep)
        best = table.subset(rows, min(table.estimate, groups.estimate * keep))
        return Answers(answers.demand, best, columns, None)

    def _take(self, call: Call, reply: Reply) -> None:
        """Joins the answers to a call."""
        answers, table = reply.answers, self.table
        asked = answers.demand.bound
        bound = {p: v for p, v in call.variables.items() if v in self.columns}
        absent = call.atom.use == "absent"
        if len(asked) == len(answers.columns):
            found, mask = Found(answers.values, reply.asked, reply.rows), answers.proved
            mask = None if mask is None else replace(found, values=mask).at(table)
        elif answers.table in table.ancestors() and all(
            self.columns.get(v) is answers.columns[p] for p, v in call.variables.items()
        ):
            found, mask = Found(answers.values, answers.table), None  # These very goals led here.
        elif len(bound) == len(call.variables):
            rows = self._places(reply, bound)[1]  # Answers are distinct, so they keep their rows.
            mask = rows < answers.table.size
            self.keep(~mask if absent else mask)
            self.found[call.factor] = Found(
                answers.values, self.table, self.table.spread(rows, table)
            )
            return
        else:
            found, mask = self._produce(call, reply, bound), None
        if absent:
            self.keep(xp.arange(table.size) < 0 if mask is None else ~mask)
        elif mask is not None:
            self.keep(mask)
        self.found[call.factor] = found

    def _places(self, reply: Reply, bound: Mapping[Variable, Variable]) -> tuple[Array, ...]:
        """Numbers the values of bound arguments: how many, the caller's rows', and the answers'."""
        answers, table = reply.answers, self.table
        extra = [p for p in bound if p not in answers.demand.bound]
        sides = [
            [answers.table.rows_in(answers.demand.table)]
            + [answers.table.ids(answers.columns[p]) for p in extra],
            [reply.demanded(table)] + [self.ids(bound[p]) for p in extra],
        ]
        if not extra:
            return answers.demand.table.size, sides[1][0], sides[0][0]
        bounds = [MOST_ROWS, *(answers.columns[p].bound for p in extra)]
        union = Union([answers.table, table], sides, bounds)
        return union.size, *reversed(union.places)

    def _produce(self, call: Call, reply: Reply, bound: Mapping[Variable, Variable]) -> Found:
        answers, opened = reply.answers, [p for p in call.variables if p not in bound]
        if self.table is answers.demand.table and answers.demand.bound.keys() >= bound.keys():
            self.table, found = answers.table, Found(answers.values, answers.table)
            columns = {p: answers.columns[p] for p in opened}
        else:
            count, ours, theirs = self._places(reply, bound)
            starts, ends, order = pairs(ours, theirs, count)
            rows, places = self.expand(starts, ends)
            chosen = xp.take(order, places)
            columns = {p: Column(answers.columns[p].bound) for p in opened}
            own = {
                columns[p]: xp.take(answers.table.ids(answers.columns[p]), chosen) for p in opened
            }
            fan_out = min(answers.table.estimate / answers.demand.table.estimate, ANSWERS)
            self.table = self.table.extended(rows, own, fan_out)
            found = Found(answers.values, self.table, chosen)
        for p, column in columns.items():
            first = self.columns.setdefault(call.variables[p], column)
            if first is not column:
                self.keep(self.table.ids(first) == self.table.ids(column))
        return found
